//! The type that a column's values suggest.

use datafusion::arrow::datatypes::{DataType, Field};
use kindling_base::types;
use kindling_core::source::ReadOptions;
use serde::{Deserialize, Serialize};

use super::align;
use crate::text::{dates, is_null_word, numbers};

/// The narrowest type that holds every value seen. An incremental pipe stores it, so that a
/// later file is read the same way.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum InferredType {
    #[default]
    Nothing,
    Bool,
    Int,
    /// Integers too long for a float to hold exactly.
    Long,
    Float,
    Date,
    Timestamp,
    Text,
    List(Box<InferredType>),
    Record(Vec<(String, InferredType)>),
}

impl InferredType {
    /// The type of a cell. With `commas`, it may have a decimal comma.
    pub(crate) fn of_cell(cell: &str, commas: bool) -> Self {
        let cell = cell.trim();
        if is_null_word(cell) {
            Self::Nothing
        } else if cell.eq_ignore_ascii_case("true") || cell.eq_ignore_ascii_case("false") {
            Self::Bool
        } else if let Some(number) = Self::of_number(cell, commas) {
            number
        } else {
            Self::of_text(cell)
        }
    }

    /// The type of a number. It is `None` unless the number prints as the same text: `007`, `+33` and `12E3` are codes.
    pub(crate) fn of_number(text: &str, commas: bool) -> Option<Self> {
        let unsigned = text.strip_prefix('-').unwrap_or(text);
        match unsigned.as_bytes() {
            b"NaN" | b"inf" | b"Infinity" => return Some(Self::Float),
            [b'0', b'0'..=b'9', ..] => return None,
            [b'0'..=b'9' | b'.', ..] => {}
            _ => return None,
        }
        if unsigned.bytes().all(|byte| byte.is_ascii_digit()) {
            return text.parse::<i64>().ok().map(|_| if unsigned.len() > 15 { Self::Long } else { Self::Int });
        }
        let has_point_or_exponent = || unsigned.contains(['.', '-', '+']) && is_float(text);
        let with_comma = || {
            commas
                && text.contains(',')
                && numbers::normalize(text, || Ok(b','))
                    .is_ok_and(|normalized| normalized.contains('.') && is_float(&normalized))
        };
        (has_point_or_exponent() || with_comma()).then_some(Self::Float)
    }

    /// The type of text that has the form of the user's `date_format`. An epoch format would fit every id and
    /// count, so it types no column.
    pub(crate) fn by_format(text: &str, options: &ReadOptions) -> Option<Self> {
        let format = options.date_format.as_ref().filter(|_| !options.has_epoch_format())?;
        let written = dates::by_format(text.trim(), format)?;
        Some(if text.contains(':') || written.local.time() != chrono::NaiveTime::MIN {
            Self::Timestamp
        } else {
            Self::Date
        })
    }

    pub(crate) fn of_text(text: &str) -> Self {
        match dates::iso_has_time(text) {
            Some(true) => Self::Timestamp,
            Some(false) => Self::Date,
            None => Self::Text,
        }
    }

    /// Widens this type to hold the values of `other` too.
    pub(crate) fn join(&mut self, other: Self) {
        *self = match (std::mem::take(self), other) {
            (Self::Nothing, one) | (one, Self::Nothing) => one,
            (Self::List(mut item), Self::List(other)) => {
                item.join(*other);
                Self::List(item)
            }
            (Self::Record(mut fields), Self::Record(others)) => {
                for (at, (name, other)) in
                    align(fields.iter().map(|field| &field.0), others.iter().map(|other| &other.0))
                        .into_iter()
                        .zip(others)
                {
                    match at {
                        Some(at) => fields[at].1.join(other),
                        None => fields.push((name, other)),
                    }
                }
                Self::Record(fields)
            }
            (a, b) if a == b => a,
            (Self::Int, wider @ (Self::Long | Self::Float)) | (wider @ (Self::Long | Self::Float), Self::Int) => wider,
            (Self::Date, Self::Timestamp) | (Self::Timestamp, Self::Date) => Self::Timestamp,
            _ => Self::Text,
        };
    }

    /// The Arrow type. A column that has had no value is text for now, and takes another type when values come.
    pub(super) fn data_type(&self) -> DataType {
        match self {
            Self::Bool => DataType::Boolean,
            Self::Int | Self::Long => DataType::Int64,
            Self::Float => DataType::Float64,
            Self::Date => DataType::Date32,
            Self::Timestamp => types::timestamp(),
            Self::List(item) => types::list_of(item.data_type(), true),
            Self::Record(fields) if !fields.is_empty() => DataType::Struct(
                fields.iter().map(|(name, inferred)| Field::new(name.as_str(), inferred.data_type(), true)).collect(),
            ),
            Self::Nothing | Self::Text | Self::Record(_) => types::TEXT,
        }
    }

    /// The name of a column that had no value in `earlier`, and now has values that are not text.
    pub fn newly_typed(&self, earlier: &Self) -> Option<&str> {
        let (Self::Record(fields), Self::Record(earlier)) = (self, earlier) else { return None };
        let has_changed = |now: &Self, before: &Self| before.has_no_value() && now.data_type() != before.data_type();
        let mut pairs = fields.iter().zip(earlier);
        let found = pairs.find(|((_, now), (_, before))| has_changed(now, before) || now.newly_typed(before).is_some());
        found.map(|((name, _), _)| name.as_str())
    }

    fn has_no_value(&self) -> bool {
        matches!(self, Self::List(item) if item.has_no_value())
            || *self == Self::Nothing
            || *self == Self::Record(Vec::new())
    }

    /// Makes times of the numbers in those columns that are times in `known`. The first release inferred times from an
    /// epoch format, and a pipe that it began goes on with them.
    pub(super) fn keep_times_of(&mut self, known: &Self) {
        match (self, known) {
            (number @ (Self::Int | Self::Long | Self::Float), Self::Date | Self::Timestamp) => {
                *number = Self::Timestamp
            }
            (Self::List(item), Self::List(known)) => item.keep_times_of(known),
            (Self::Record(fields), Self::Record(known)) => {
                let positions = align(known.iter().map(|field| &field.0), fields.iter().map(|field| &field.0));
                for ((_, field), at) in fields.iter_mut().zip(positions) {
                    at.into_iter().for_each(|at| field.keep_times_of(&known[at].1));
                }
            }
            _ => {}
        }
    }
}

/// Whether `text` is a number that a float holds without losing a digit.
pub(crate) fn is_float(text: &str) -> bool {
    fn digits(text: &str) -> impl Iterator<Item = u8> + Clone {
        let mantissa = text.split(['e', 'E']).next().unwrap_or_default();
        mantissa.trim_matches(['-', '0', '.']).bytes().filter(u8::is_ascii_digit)
    }
    let Ok(float) = text.parse::<f64>() else { return false };
    let count = digits(text).count();
    let has_same_digits = |printed: String| digits(&printed).eq(digits(text));
    count == 0 && float == 0.0
        || float.is_normal() && count <= f64::DIGITS as usize
        || float.is_finite()
            && count > 0
            && (has_same_digits(format!("{float:e}")) || has_same_digits(format!("{float:.*e}", count - 1)))
}

#[cfg(test)]
mod tests {
    use super::InferredType::{Bool, Date, Float, Int, Long, Nothing, Text, Timestamp};
    use super::*;

    /// Checks the type of a column of `cells`, in both of their orders.
    #[track_caller]
    fn check(cells: &[&str], expected: InferredType) {
        let mut forward = Nothing;
        let mut backward = Nothing;
        cells.iter().for_each(|cell| forward.join(InferredType::of_cell(cell, false)));
        cells.iter().rev().for_each(|cell| backward.join(InferredType::of_cell(cell, false)));
        assert_eq!(forward, expected, "{cells:?}");
        assert_eq!(backward, expected, "{cells:?}");
    }

    #[test]
    fn a_column_gets_the_narrowest_type_of_its_cells() {
        check(&["", "NA", "null", "\\N"], Nothing);
        check(&["true", "FALSE", ""], Bool);
        check(&["0", " -12 ", "N/A"], Int);
        check(&["1", "9223372036854775807"], Long);
        check(&["1", "2.5", "1e-3", "NaN"], Float);
        check(&["2024-01-31"], Date);
        check(&["2024-01-31", "2024-01-31T10:00:00Z"], Timestamp);
        check(&["1", "true"], Text);
        check(&["1", "2024-01-31"], Text);
    }

    #[test]
    fn a_type_that_would_lose_something_is_not_inferred() {
        for cell in ["007", "+33", "12E3", "9223372036854775808", "0.12345678901234567891", "1.0e999", "01/02/2024"] {
            check(&[cell], Text);
        }
        check(&["9007199254740993", "0.5"], Text);
        check(&["0.30000000000000004"], Float);
    }

    #[test]
    fn a_decimal_comma_counts_only_where_it_is_expected() {
        assert_eq!(InferredType::of_cell("1.234,5", true), Float);
        assert_eq!(InferredType::of_cell("1,5", false), Text);
    }

    #[test]
    fn a_column_without_values_takes_its_type_later() {
        let column = |inferred| InferredType::Record(vec![("id".into(), Int), ("fee".into(), inferred)]);
        let mut inferred = column(Nothing);
        assert_eq!(Nothing.data_type(), DataType::Utf8View);
        inferred.join(column(Float));
        assert_eq!(inferred, column(Float));
        assert_eq!(inferred.newly_typed(&column(Nothing)), Some("fee"));
        assert_eq!(column(Text).newly_typed(&column(Nothing)), None);
    }

    #[test]
    fn a_stored_time_stays_one_under_an_epoch_format() {
        let columns = |at| InferredType::Record(vec![("id".into(), Int), ("at".into(), at)]);
        let mut inferred = columns(Int);
        inferred.keep_times_of(&columns(Timestamp));
        assert_eq!(inferred, columns(Timestamp));
    }
}
