//! The units that times are truncated to, moved by and counted in.

use datafusion::common::{Result, plan_datafusion_err};

use super::values::{DAY, HOUR, MILLISECOND, MINUTE, SECOND};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Unit {
    Microsecond,
    Millisecond,
    Second,
    Minute,
    Hour,
    Day,
    Week,
    Month,
    Quarter,
    Year,
    Decade,
    Century,
    Millennium,
}

/// The length of a unit.
#[derive(Debug, Clone, Copy)]
pub(super) enum Length {
    Microseconds(i64),
    Months(i64),
}

/// Each unit's name, and then its other spellings.
const NAMES: [(Unit, &[&str]); 13] = [
    (Unit::Microsecond, &["microsecond", "microseconds", "us", "usec", "usecs"]),
    (Unit::Millisecond, &["millisecond", "milliseconds", "ms", "msec", "msecs"]),
    (Unit::Second, &["second", "seconds", "s", "ss", "sec", "secs"]),
    (Unit::Minute, &["minute", "minutes", "m", "mi", "min", "mins"]),
    (Unit::Hour, &["hour", "hours", "h", "hh", "hr", "hrs"]),
    (Unit::Day, &["day", "days", "d", "dd", "dayofmonth"]),
    (Unit::Week, &["week", "weeks", "w", "wk", "weekofyear", "isoweek", "weekiso"]),
    (Unit::Month, &["month", "months", "mm", "mon", "mons"]),
    (Unit::Quarter, &["quarter", "quarters", "q", "qtr", "qtrs"]),
    (Unit::Year, &["year", "years", "y", "yy", "yyyy", "yr", "yrs"]),
    (Unit::Decade, &["decade", "decades"]),
    (Unit::Century, &["century", "centuries"]),
    (Unit::Millennium, &["millennium", "millennia", "millenium"]),
];

impl Unit {
    pub(super) fn find(name: &str) -> Option<Self> {
        let is_spelling = |spelling: &&str| spelling.eq_ignore_ascii_case(name);
        NAMES.iter().find(|(_, spellings)| spellings.iter().any(is_spelling)).map(|(unit, _)| *unit)
    }

    pub(super) fn parse(name: &str) -> Result<Self> {
        Self::find(name).ok_or_else(|| {
            let known = NAMES.map(|(_, spellings)| spellings[0]).join(", ");
            plan_datafusion_err!("'{name}' is no unit of time; choose from: {known}")
        })
    }

    pub(super) fn name(self) -> &'static str {
        NAMES[self as usize].1[0]
    }

    pub(super) fn plural(self) -> &'static str {
        NAMES[self as usize].1[1]
    }

    pub(super) fn length(self) -> Length {
        match self {
            Self::Microsecond => Length::Microseconds(1),
            Self::Millisecond => Length::Microseconds(MILLISECOND),
            Self::Second => Length::Microseconds(SECOND),
            Self::Minute => Length::Microseconds(MINUTE),
            Self::Hour => Length::Microseconds(HOUR),
            Self::Day => Length::Microseconds(DAY),
            Self::Week => Length::Microseconds(7 * DAY),
            Self::Month => Length::Months(1),
            Self::Quarter => Length::Months(3),
            Self::Year => Length::Months(12),
            Self::Decade => Length::Months(120),
            Self::Century => Length::Months(1_200),
            Self::Millennium => Length::Months(12_000),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_checker_knows_every_spelling() {
        use kindling_resolver::{Kind, is_built_in};
        NAMES.iter().flat_map(|(_, names)| *names).for_each(|name| assert!(is_built_in(Kind::Unit, name), "{name}"));
    }

    #[test]
    fn each_unit_finds_its_own_names() {
        for (unit, spellings) in NAMES {
            assert_eq!(unit.name(), spellings[0]);
            assert!(spellings.iter().all(|spelling| Unit::find(&spelling.to_uppercase()) == Some(unit)), "{unit:?}");
        }
    }
}
