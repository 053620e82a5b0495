//! The values that rules compare columns with.

use std::cmp::Ordering;
use std::fmt;
use std::mem::discriminant;

use chrono::{DateTime, NaiveDate, NaiveDateTime, NaiveTime};

use crate::schema::{AcceptedTypes, Family};

/// A value written in a rule. It takes its exact type from the column it meets.
#[derive(Debug, Clone, PartialEq)]
pub enum Literal {
    /// `true` or `false`.
    Bool(bool),
    /// A number, in the digits it was written with, so that a decimal stays exact.
    Number(String),
    /// Text, a date or a timestamp.
    Text(String),
}

impl Literal {
    /// The instant that an ISO date or timestamp stands for, in UTC.
    pub fn instant(&self) -> Option<NaiveDateTime> {
        let Self::Text(text) = self else { return None };
        let text = text.replacen(' ', "T", 1);
        let zoned = DateTime::parse_from_rfc3339(&text).map(|instant| instant.naive_utc());
        let day = || text.parse::<NaiveDate>().map(|day| day.and_time(NaiveTime::MIN));
        zoned.or_else(|_| text.parse()).or_else(|_| day()).ok()
    }

    /// Orders two values of one kind. Values of different kinds have no order.
    pub(super) fn compare(&self, other: &Self) -> Option<Ordering> {
        if let Some((a, b)) = self.instant().zip(other.instant()) {
            return Some(a.cmp(&b));
        }
        match (self, other) {
            (Self::Number(a), Self::Number(b)) => match (a.parse::<i128>(), b.parse::<i128>()) {
                (Ok(a), Ok(b)) => Some(a.cmp(&b)),
                _ => a.parse::<f64>().ok()?.partial_cmp(&b.parse().ok()?),
            },
            (Self::Text(a), Self::Text(b)) => Some(a.cmp(b)),
            (Self::Bool(_) | Self::Number(_) | Self::Text(_), _) => None,
        }
    }
}

impl fmt::Display for Literal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Bool(value) => value.fmt(f),
            Self::Number(text) | Self::Text(text) => text.fmt(f),
        }
    }
}

/// The types of column that `values`, which are all of one kind, can be compared with.
pub(super) fn comparable_types(values: &[&Literal]) -> AcceptedTypes {
    match values.first() {
        Some(Literal::Number(_)) => {
            AcceptedTypes { families: &[Family::Number], reason: "this rule compares it with numbers" }
        }
        Some(Literal::Bool(_)) => {
            AcceptedTypes { families: &[Family::Bool], reason: "this rule compares it with booleans" }
        }
        Some(Literal::Text(_)) | None if values.iter().all(|value| value.instant().is_some()) => AcceptedTypes {
            families: &[Family::Text, Family::Date, Family::Timestamp],
            reason: "this rule compares it with dates",
        },
        Some(Literal::Text(_)) | None => AcceptedTypes {
            families: &[Family::Text],
            reason: "this rule compares it with text; write a number without quotes, and a date as \"2024-01-31\"",
        },
    }
}

/// Refuses a mix of numbers, booleans and text.
pub(super) fn check_one_kind(values: &[&Literal]) -> Result<(), String> {
    if values.windows(2).any(|pair| discriminant(pair[0]) != discriminant(pair[1])) {
        return Err("the values must be all numbers, or all in quotes".into());
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn text(text: &str) -> Literal {
        Literal::Text(text.into())
    }

    #[test]
    fn instants_are_compared_in_utc() {
        assert_eq!(text("2024-01-31").compare(&text("2024-01-31 01:00:00+01:00")), Some(Ordering::Equal));
    }

    #[test]
    fn whole_numbers_are_compared_exactly() {
        let odd = Literal::Number("9007199254740993".into());
        assert_eq!(odd.compare(&Literal::Number("9007199254740992".into())), Some(Ordering::Greater));
    }

    #[test]
    fn only_text_that_is_all_dates_suits_a_date_column() {
        assert!(comparable_types(&[&text("2024-01-31")]).accepts(Family::Date));
        assert!(!comparable_types(&[&text("2024-01-31"), &text("soon")]).accepts(Family::Date));
    }
}
