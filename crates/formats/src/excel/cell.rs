//! One cell of a sheet, and its way into a column.

use std::borrow::Cow;

use calamine::{CellErrorType, Data, ExcelDateTime};
use chrono::{Datelike, NaiveDateTime, NaiveTime};
use datafusion::arrow::datatypes::DataType;
use kindling_core::source::ReadOptions;

use crate::infer::InferredType;
use crate::table::column_types::ColumnType;
use crate::text::builder::{ColumnBuilder, ValueError};

/// From here on, a float no longer holds every whole number.
const EXACT_INTEGERS: f64 = (1_u64 << 53) as f64;

/// A cell that is not empty. Text is read as a CSV cell is, and numbers and dates need no parsing.
#[derive(Debug, Clone)]
pub(super) enum Cell {
    Text(Box<str>),
    Number(f64),
    Date(NaiveDateTime),
    /// What the cell shows, and why that is no value.
    Unreadable(Box<(String, &'static str)>),
}

impl Cell {
    pub(super) fn new(data: Data) -> Option<Self> {
        Some(match data {
            Data::Empty => return None,
            Data::String(text) if text.is_empty() => return None,
            Data::String(text) | Data::DurationIso(text) => Self::Text(text.into()),
            Data::DateTimeIso(text) => {
                let date = || text.parse().ok().map(|date: chrono::NaiveDate| date.and_time(NaiveTime::MIN));
                text.parse().ok().or_else(date).map_or_else(|| Self::Text(text.as_str().into()), Self::Date)
            }
            Data::Bool(value) => Self::Text(value.to_string().into()),
            Data::Int(value) => Self::Number(value as f64),
            Data::Float(value) if value.is_finite() => Self::Number(value),
            Data::Float(value) => Self::Text(value.to_string().into()),
            Data::DateTime(serial) => Self::of_serial(serial),
            Data::Error(CellErrorType::NA) => Self::Text("#N/A".into()),
            Data::Error(error) => Self::unreadable(error, "is a spreadsheet error (`null` can list it)"),
        })
    }

    pub(super) fn unreadable(shown: impl ToString, problem: &'static str) -> Self {
        Self::Unreadable(Box::new((shown.to_string(), problem)))
    }

    /// A number that is formatted as a date, a time of day or a duration. The last two have no type, and become text.
    fn of_serial(serial: ExcelDateTime) -> Self {
        const MILLIS_PER_DAY: f64 = 86_400_000.0;
        let days = serial.as_f64();
        let no_date = || Self::unreadable(days, "is formatted as a date, and is no day of the years 1900 to 9999");
        if !(-1e7..1e7).contains(&days) {
            return no_date();
        }
        if serial.is_duration() || (0.0..1.0).contains(&days) {
            let millis = (days.abs() * MILLIS_PER_DAY).round() as u64;
            let sign = if days < 0.0 { "-" } else { "" };
            let fraction = if millis.is_multiple_of(1000) { String::new() } else { format!(".{:03}", millis % 1000) };
            let time = format!(
                "{sign}{:02}:{:02}:{:02}{fraction}",
                millis / 3_600_000,
                millis / 60_000 % 60,
                millis / 1000 % 60
            );
            return Self::Text(time.into());
        }
        // Spreadsheets count a 29 February 1900, which never was.
        let is_real = |date: &NaiveDateTime| date.year() <= 9999 && (date.year(), days.floor() as i64) != (1900, 60);
        serial.as_datetime().filter(is_real).map_or_else(no_date, Self::Date)
    }

    /// The cell as text. A fraction has the 15 digits that a spreadsheet shows, so that 0.1 + 0.2 is 0.3.
    pub(super) fn text(&self) -> Cow<'_, str> {
        match self {
            Self::Text(text) => Cow::Borrowed(text),
            Self::Number(number) if number.fract() == 0.0 => number.to_string().into(),
            Self::Number(number) => format!("{number:.14e}").parse().unwrap_or(*number).to_string().into(),
            Self::Date(local) if local.time() == NaiveTime::MIN => local.date().to_string().into(),
            Self::Date(local) => local.to_string().into(),
            Self::Unreadable(unreadable) => Cow::Borrowed(&unreadable.0),
        }
    }

    /// Adds the cell to a column of the type `ty`.
    pub(super) fn push_to(
        &self,
        builder: &mut ColumnBuilder<'_>,
        ty: &DataType,
        options: &ReadOptions,
    ) -> Result<(), ValueError> {
        match self {
            Self::Number(number) if ty.is_floating() => builder.push_json(&number.to_string()),
            Self::Number(number) if number.abs() >= EXACT_INTEGERS => builder
                .reject(&self.text(), "is a number too long for a workbook to keep its last digits; store it as text"),
            Self::Number(_) => builder.push_json(&self.text()),
            Self::Date(local) if ty.is_temporal() => builder.push_date(*local, &self.text()),
            Self::Unreadable(unreadable) if options.null.contains(&unreadable.0) => {
                builder.push_null();
                Ok(())
            }
            Self::Unreadable(unreadable) => builder.reject(&unreadable.0, unreadable.1),
            Self::Text(_) | Self::Date(_) => builder.push_cell(&self.text()),
        }
    }

    /// Lets the cell count towards the type of its column.
    pub(super) fn add_to(&self, column_type: &mut ColumnType, options: &ReadOptions) {
        match self {
            Self::Text(text) => column_type.add_cell(text, options, options.decimal == Some(b',')),
            Self::Number(_) if options.null.iter().any(|null| *null == self.text()) => {}
            Self::Number(number) if number.fract() == 0.0 && number.abs() < EXACT_INTEGERS => {
                column_type.add_typed(InferredType::Int)
            }
            Self::Number(_) => column_type.add_typed(InferredType::Float),
            Self::Date(local) if local.time() == NaiveTime::MIN => column_type.add_typed(InferredType::Date),
            Self::Date(_) => column_type.add_typed(InferredType::Timestamp),
            Self::Unreadable(_) => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use calamine::ExcelDateTimeType::{DateTime, TimeDelta};

    use super::*;

    #[test]
    fn a_serial_number_is_a_date_a_time_or_a_duration() {
        for (days, kind, is_1904, expected) in [
            (45322.5, DateTime, false, Some("2024-01-31 12:00:00")),
            (43860.0, DateTime, true, Some("2024-01-31")),
            (59.0, DateTime, false, Some("1900-02-28")),
            (0.375, DateTime, false, Some("09:00:00")),
            (1.5, TimeDelta, false, Some("36:00:00")),
            (60.0, DateTime, false, None),
            (3e6, DateTime, false, None),
            (-1e300, DateTime, false, None),
        ] {
            let cell = Cell::of_serial(ExcelDateTime::new(days, kind, is_1904));
            assert_eq!((!matches!(cell, Cell::Unreadable(_))).then(|| cell.text()).as_deref(), expected, "{days}");
        }
    }
}
