//! The parts of a pattern, and how each is written.

use std::fmt::{self, Write};

use chrono::{Datelike, NaiveDateTime, Timelike};

#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) enum Item {
    Text(char),
    /// A year of fewer than four digits loses its first ones.
    Number {
        field: Field,
        digits: usize,
        is_padded: bool,
    },
    /// `width` is what it is padded to with spaces.
    Name {
        names: Names,
        is_short: bool,
        case: Case,
        width: usize,
    },
    /// So many digits of the fraction of a second.
    Fraction(usize),
    /// The `st` or `th` after a number.
    Ordinal(Field, Case),
    /// An offset or the name of a zone. It holds the way that UTC is written.
    Zone(&'static str),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Field {
    Century,
    Year,
    IsoYear,
    Quarter,
    Month,
    IsoWeek,
    /// Sevens of days from 1 January.
    WeekOfYear,
    WeekOfMonth,
    /// Weeks from the year's first Sunday, with 0 for the days before it.
    SundayWeek,
    MondayWeek,
    Day,
    DayOfYear,
    JulianDay,
    /// The day of the week, with this number for Sunday.
    Weekday(u32),
    IsoWeekday,
    Hour,
    Hour12,
    Minute,
    Second,
    SecondOfDay,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Names {
    Months,
    Weekdays,
    HalvesOfDay,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Case {
    Upper,
    Lower,
    Unchanged,
}

impl Item {
    pub(super) const fn number(field: Field, digits: usize) -> Self {
        Self::Number { field, digits, is_padded: true }
    }

    pub(super) const fn name(names: Names, is_short: bool) -> Self {
        Self::Name { names, is_short, case: Case::Unchanged, width: 0 }
    }

    pub(super) fn without_padding(mut self) -> Self {
        match &mut self {
            Self::Number { is_padded, .. } => *is_padded = false,
            Self::Name { width, .. } => *width = 0,
            Self::Text(_) | Self::Fraction(_) | Self::Ordinal(..) | Self::Zone(_) => {}
        }
        self
    }

    pub(super) fn write(&self, time: NaiveDateTime, text: &mut String) -> fmt::Result {
        match *self {
            Self::Text(character) => text.write_char(character),
            Self::Number { field, digits, is_padded } => {
                let is_cut = matches!(field, Field::Year | Field::IsoYear) && digits < 4;
                let value = if is_cut { field.of(time) % 10_i64.pow(digits as u32) } else { field.of(time) };
                write!(text, "{value:0width$}", width = if is_padded { digits } else { 0 })
            }
            Self::Name { names, is_short, case, width } => {
                let name = names.of(time);
                write!(text, "{:width$}", case.apply(if is_short { abbreviation(name) } else { name }))
            }
            Self::Fraction(digits) => write!(text, "{:.digits$}", format!("{:09}", time.nanosecond())),
            Self::Ordinal(field, case) => text.write_str(&case.apply(match field.of(time) {
                number if (11..=13).contains(&(number % 100)) => "th",
                number if number % 10 == 1 => "st",
                number if number % 10 == 2 => "nd",
                number if number % 10 == 3 => "rd",
                _ => "th",
            })),
            Self::Zone(utc) => text.write_str(utc),
        }
    }
}

pub(super) fn abbreviation(name: &str) -> &str {
    name.get(..3).unwrap_or(name)
}

impl Field {
    fn of(self, time: NaiveDateTime) -> i64 {
        let weekday = time.weekday();
        match self {
            Self::Century => ((time.year() + 99) / 100).into(),
            Self::Year => time.year().into(),
            Self::IsoYear => time.iso_week().year().into(),
            Self::Quarter => time.quarter().into(),
            Self::Month => time.month().into(),
            Self::IsoWeek => time.iso_week().week().into(),
            Self::WeekOfYear => (time.ordinal0() / 7 + 1).into(),
            Self::WeekOfMonth => (time.day0() / 7 + 1).into(),
            Self::SundayWeek => ((time.ordinal0() + 7 - weekday.num_days_from_sunday()) / 7).into(),
            Self::MondayWeek => ((time.ordinal0() + 7 - weekday.num_days_from_monday()) / 7).into(),
            Self::Day => time.day().into(),
            Self::DayOfYear => time.ordinal().into(),
            Self::JulianDay => i64::from(time.num_days_from_ce()) + 1_721_425,
            Self::Weekday(sunday) => (weekday.num_days_from_sunday() + sunday).into(),
            Self::IsoWeekday => weekday.number_from_monday().into(),
            Self::Hour => time.hour().into(),
            Self::Hour12 => time.hour12().1.into(),
            Self::Minute => time.minute().into(),
            Self::Second => time.second().into(),
            Self::SecondOfDay => time.num_seconds_from_midnight().into(),
        }
    }
}

impl Names {
    pub(super) fn all(self) -> &'static [&'static str] {
        match self {
            Self::Months => &[
                "January",
                "February",
                "March",
                "April",
                "May",
                "June",
                "July",
                "August",
                "September",
                "October",
                "November",
                "December",
            ],
            Self::Weekdays => &["Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday"],
            Self::HalvesOfDay => &["AM", "PM"],
        }
    }

    fn of(self, time: NaiveDateTime) -> &'static str {
        let at = match self {
            Self::Months => time.month0(),
            Self::Weekdays => time.weekday().num_days_from_monday(),
            Self::HalvesOfDay => time.hour() / 12,
        };
        self.all()[at as usize]
    }
}

impl Case {
    fn apply(self, name: &str) -> String {
        match self {
            Self::Upper => name.to_uppercase(),
            Self::Lower => name.to_lowercase(),
            Self::Unchanged => name.to_owned(),
        }
    }
}
