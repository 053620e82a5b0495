//! Builds one column of single values from their text.

use std::ops::RangeInclusive;
use std::sync::Arc;

use chrono::{NaiveTime, TimeZone};
use datafusion::arrow::array::{
    ArrayRef, BinaryBuilder, BooleanBuilder, Date32Builder, Decimal128Builder, Float32Builder, Float64Builder,
    Int64Builder, StringViewBuilder, TimestampMicrosecondBuilder,
};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::DataType;

use super::dates::{self, Order, Written};
use super::numbers::{self, Inexact};
use super::{Cells, Problem, is_null_word};
use crate::error::Result;
use crate::types::spelled;

pub(crate) struct Leaf<'a> {
    cells: &'a Cells,
    ty: DataType,
    values: Values,
    /// The column's name in the survey, and the survey's answers once asked for.
    key: String,
    mark: Option<u8>,
    order: Option<Option<Order>>,
    /// Whether an option changes what the usual forms mean, so that there is no quick reading.
    careful: bool,
    /// Whether `1.234` is known to need no second look.
    trusts_point: bool,
}

enum Values {
    Bool(BooleanBuilder),
    Int(Int64Builder, RangeInclusive<i64>),
    Float32(Float32Builder),
    Float64(Float64Builder),
    /// With its scale, and the least value that has too many digits.
    Decimal(Decimal128Builder, u32, i128),
    Date(Date32Builder),
    Timestamp(TimestampMicrosecondBuilder),
    Text(StringViewBuilder),
    Binary(BinaryBuilder),
}

impl<'a> Leaf<'a> {
    pub(super) fn new(cells: &'a Cells, key: String, ty: &DataType, rows: usize) -> Self {
        let int = |min, max| Values::Int(Int64Builder::with_capacity(rows), min..=max);
        let values = match *ty {
            DataType::Boolean => Values::Bool(BooleanBuilder::with_capacity(rows)),
            DataType::Int8 => int(i8::MIN.into(), i8::MAX.into()),
            DataType::Int16 => int(i16::MIN.into(), i16::MAX.into()),
            DataType::Int32 => int(i32::MIN.into(), i32::MAX.into()),
            DataType::Int64 => int(i64::MIN, i64::MAX),
            DataType::Float32 => Values::Float32(Float32Builder::with_capacity(rows)),
            DataType::Float64 => Values::Float64(Float64Builder::with_capacity(rows)),
            DataType::Decimal128(precision, scale) => Values::Decimal(
                Decimal128Builder::with_capacity(rows).with_data_type(ty.clone()),
                scale as u32,
                10_i128.pow(precision.into()),
            ),
            DataType::Date32 => Values::Date(Date32Builder::with_capacity(rows)),
            DataType::Timestamp(..) => {
                Values::Timestamp(TimestampMicrosecondBuilder::with_capacity(rows).with_data_type(ty.clone()))
            }
            DataType::Binary => Values::Binary(BinaryBuilder::new()),
            _ => Values::Text(StringViewBuilder::with_capacity(rows)),
        };
        let options = &cells.reading.options.given;
        let careful =
            (ty.is_temporal() && options.date_format.is_some()) || (ty.is_numeric() && options.decimal == Some(b','));
        Self { cells, ty: ty.clone(), values, key, mark: None, order: None, careful, trusts_point: false }
    }

    pub(super) fn holds_text(&self) -> bool {
        matches!(self.values, Values::Text(_) | Values::Binary(_))
    }

    /// Adds the value that `text` stands for. After a problem, nothing was added.
    #[inline]
    pub(super) fn push(&mut self, text: &str) -> Result<(), Problem> {
        if self.cells.reading.options.given.null.iter().any(|null| null == text) {
            self.push_null();
        } else if self.careful || self.push_quickly(text).is_none() {
            return self.push_carefully(text.trim());
        }
        Ok(())
    }

    /// Adds a number in JSON's own syntax, which no convention touches.
    pub(super) fn push_json_number(&mut self, text: &str) -> Result<(), Problem> {
        match self.ty.is_numeric() && self.cells.reading.options.given.null.iter().all(|null| null != text) {
            true if self.push_quickly(text).is_some() => Ok(()),
            true => self.push_number(text),
            false => self.push(text),
        }
    }

    #[inline]
    fn push_quickly(&mut self, text: &str) -> Option<()> {
        let unsure = || !self.trusts_point && numbers::may_be_grouped(text);
        match &mut self.values {
            Values::Text(values) => values.append_value(text),
            Values::Binary(values) => values.append_value(text),
            Values::Int(values, range) => {
                values.append_value(numbers::quick_integer(text).filter(|value| range.contains(value))?)
            }
            Values::Decimal(values, scale, limit) if !unsure() => {
                values.append_value(numbers::quick_decimal(text, *scale).filter(|value| value.abs() < *limit)?)
            }
            Values::Float64(values) if !unsure() => {
                values.append_value(lexical_core::parse(text.as_bytes()).ok().filter(|value: &f64| value.is_finite())?)
            }
            Values::Float32(values) if !unsure() => {
                values.append_value(lexical_core::parse(text.as_bytes()).ok().filter(|value: &f32| value.is_finite())?)
            }
            Values::Date(values) => values.append_value(dates::quick_days(text.as_bytes())?),
            Values::Timestamp(values) => {
                values.append_value(instant(self.cells, &dates::quick_timestamp(text.as_bytes())?).ok()?)
            }
            _ => return None,
        }
        Some(())
    }

    #[cold]
    fn push_carefully(&mut self, text: &str) -> Result<(), Problem> {
        let is = |words: &[&str]| words.iter().any(|word| text.eq_ignore_ascii_case(word));
        if is_null_word(text) || self.cells.reading.options.given.null.iter().any(|null| null == text) {
            self.push_null();
        } else if let Values::Bool(values) = &mut self.values {
            let (yes, no) = (is(&["true", "1", "yes", "y", "t"]), is(&["false", "0", "no", "n", "f"]));
            values.append_value(
                (yes || no)
                    .then_some(yes)
                    .ok_or_else(|| Problem::Malformed("is not true or false, yes or no, 1 or 0".into()))?,
            );
        } else if self.ty.is_temporal() {
            self.push_date(text)?;
        } else if self.ty.is_floating() && is(&["nan", "inf", "+inf", "-inf", "infinity", "+infinity", "-infinity"]) {
            self.push_number(text)?;
        } else {
            let given = self.cells.reading.options.given.decimal;
            if given.is_some_and(|given| numbers::mark_shown(text).is_some_and(|shown| shown != given)) {
                return Err(Problem::Malformed("does not have the decimal mark that `decimal` gives".into()));
            }
            let plain = numbers::plain(text, || self.settle_mark(text))?;
            self.push_number(&plain)?;
        }
        Ok(())
    }

    fn settle_mark(&mut self, text: &str) -> Result<u8, Problem> {
        let presumed = (self.cells.presumes_point && text.contains('.') && !self.ty.is_integer()).then_some(b'.');
        let mark = match (self.cells.reading.options.given.decimal, self.mark) {
            (Some(mark), _) | (_, Some(mark)) => Some(mark),
            (None, None) => self.cells.survey.mark(&self.key, presumed)?,
        };
        // A presumption about one `1.234` must not settle a later `1,234`.
        self.mark = mark
            .filter(|_| presumed.is_none() || self.cells.survey.mark(&self.key, None).is_ok_and(|told| told.is_some()));
        self.trusts_point |= mark == Some(b'.');
        mark.ok_or(Problem::Ambiguous(
            "may be a fraction or have thousands, and the other numbers in the file do not tell; say which mark is the decimal one, with `decimal = \".\"` or `decimal = \",\"`",
        ))
    }

    fn push_number(&mut self, plain: &str) -> Result<(), Problem> {
        let too_large = || Problem::Malformed(format!("does not fit in {}", spelled(&self.ty)));
        let exact = |scale| {
            numbers::exact(plain, scale).map_err(|inexact| match inexact {
                Inexact::TooLarge => too_large(),
                Inexact::TooPrecise if self.ty.is_integer() => Problem::Malformed("is not a whole number".into()),
                Inexact::TooPrecise => {
                    Problem::Malformed(format!("has more decimal places than {}", spelled(&self.ty)))
                }
            })
        };
        let overflowed = |infinite: bool| infinite && plain.ends_with(|c: char| c.is_ascii_digit() || c == '.');
        match &mut self.values {
            Values::Int(values, range) => values.append_value(
                i64::try_from(exact(0)?).ok().filter(|value| range.contains(value)).ok_or_else(too_large)?,
            ),
            Values::Decimal(values, scale, limit) => values.append_value(
                Some(exact(*scale)?).filter(|value| value.unsigned_abs() < *limit as u128).ok_or_else(too_large)?,
            ),
            Values::Float32(values) => values.append_value(
                plain.parse().ok().filter(|value: &f32| !overflowed(value.is_infinite())).ok_or_else(too_large)?,
            ),
            Values::Float64(values) => values.append_value(
                plain.parse().ok().filter(|value: &f64| !overflowed(value.is_infinite())).ok_or_else(too_large)?,
            ),
            _ => {
                return Err(Problem::Malformed(format!("is a number where {} is declared", spelled(&self.ty))));
            }
        }
        Ok(())
    }

    fn push_date(&mut self, text: &str) -> Result<(), Problem> {
        let cells = self.cells;
        let written = match &cells.reading.options.given.date_format {
            // One format serves the whole source, so its other columns may still be ISO.
            Some(format) => dates::by_format(text, format)
                .or_else(|| {
                    dates::by_format(text, "%Y-%m-%d")
                        .filter(|_| dates::quick_date(text.as_bytes().get(..10).unwrap_or_default()).is_some())
                })
                .ok_or_else(|| Problem::Malformed(format!("is not a date of the form `{format}`")))?,
            None => dates::parse(text, || {
                if self.order.is_none() {
                    self.order = Some(cells.survey.order(&self.key)?);
                }
                Ok(self.order.flatten())
            })?,
        };
        match &mut self.values {
            Values::Timestamp(values) => values.append_value(instant(cells, &written)?),
            Values::Date(values) if written.local.time() == NaiveTime::MIN => {
                values.append_value(written.local.date().to_epoch_days())
            }
            _ => {
                return Err(Problem::Malformed("has a time, which a Date would lose (a Timestamp keeps it)".into()));
            }
        }
        Ok(())
    }

    pub(super) fn push_null(&mut self) {
        match &mut self.values {
            Values::Bool(values) => values.append_null(),
            Values::Int(values, _) => values.append_null(),
            Values::Float32(values) => values.append_null(),
            Values::Float64(values) => values.append_null(),
            Values::Decimal(values, ..) => values.append_null(),
            Values::Date(values) => values.append_null(),
            Values::Timestamp(values) => values.append_null(),
            Values::Text(values) => values.append_null(),
            Values::Binary(values) => values.append_null(),
        }
    }

    pub(super) fn finish(mut self) -> Result<ArrayRef> {
        Ok(match &mut self.values {
            Values::Bool(values) => Arc::new(values.finish()),
            Values::Int(values, _) => cast(&values.finish(), &self.ty)?,
            Values::Float32(values) => Arc::new(values.finish()),
            Values::Float64(values) => Arc::new(values.finish()),
            Values::Decimal(values, ..) => Arc::new(values.finish()),
            Values::Date(values) => Arc::new(values.finish()),
            Values::Timestamp(values) => Arc::new(values.finish()),
            Values::Text(values) => Arc::new(values.finish()),
            Values::Binary(values) => Arc::new(values.finish()),
        })
    }
}

/// Microseconds since 1970 in UTC.
#[inline]
fn instant(cells: &Cells, written: &Written) -> Result<i64, Problem> {
    let (None, Some(zone)) = (written.offset, cells.reading.options.timezone) else {
        return Ok(written.local.and_utc().timestamp_micros() - i64::from(written.offset.unwrap_or(0)) * 1_000_000);
    };
    let instants = zone.from_local_datetime(&written.local);
    if let chrono::LocalResult::Ambiguous(..) = instants {
        cells.reading.warn(
            &cells.file,
            "clocks",
            &format!("{} came twice in {zone}, as the clocks went back; the first is taken", written.local),
        );
    }
    instants
        .earliest()
        .map(|instant| instant.timestamp_micros())
        .ok_or_else(|| Problem::Malformed(format!("never was in {zone}, as the clocks went forward")))
}
