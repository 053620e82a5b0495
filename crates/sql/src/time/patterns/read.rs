//! Reads a time from text, by a pattern.

use chrono::format::{Parsed, StrftimeItems};
use chrono::{NaiveDate, NaiveTime, Weekday};

use super::item::{Field, Item, Names, abbreviation};
use crate::time::values::{HOUR, MINUTE, SECOND, from_datetime, midnight};
use crate::time::zones::Zone;

/// What engines do differently when they read.
#[derive(Debug, Clone, Copy)]
pub(super) struct Rules {
    /// Whether any separator stands for any other, and the text may end before or after the pattern does.
    pub(super) is_lenient: bool,
    /// The year of a pattern that has none.
    pub(super) default_year: u32,
    /// The earliest year that two digits stand for.
    pub(super) earliest_short_year: u32,
}

impl Rules {
    pub(super) const POSTGRES: Self = Self { is_lenient: true, default_year: 1, earliest_short_year: 1970 };
    pub(super) const SPARK: Self = Self { is_lenient: false, default_year: 1970, earliest_short_year: 2000 };
    pub(super) const DUCKDB: Self = Self { is_lenient: false, default_year: 1900, earliest_short_year: 1969 };
}

pub(super) fn can_read(item: &Item) -> bool {
    use Field::{Century, IsoYear, JulianDay, MondayWeek, Quarter, SundayWeek, WeekOfMonth, WeekOfYear, Year};
    !matches!(
        item,
        Item::Number { field: Century | Quarter | WeekOfYear | WeekOfMonth | SundayWeek | MondayWeek | JulianDay, .. }
            | Item::Number { field: Year | IsoYear, digits: 1 | 3, .. }
    )
}

/// A `%Z` at the end of `pattern` reads the name of a zone, as in DataFusion.
pub(super) fn with_chrono(text: &str, pattern: &str) -> Option<i64> {
    if let Some(pattern) = pattern.trim_end().strip_suffix(" %Z") {
        let (text, zone) = text.trim_end().rsplit_once(' ')?;
        return Zone::parse(zone).ok()?.to_instant(with_chrono(text, pattern)?).ok();
    }
    // Elsewhere chrono would skip the name, and so give the wrong instant.
    if pattern.contains("%Z") {
        return None;
    }
    let mut parsed = Parsed::new();
    chrono::format::parse(&mut parsed, text, StrftimeItems::new(pattern)).ok()?;
    let offset = parsed.offset().unwrap_or(0);
    if parsed.hour_mod_12().is_some() && parsed.minute().is_none() {
        parsed.set_minute(0).ok()?;
    }
    let local = match parsed.hour_mod_12().is_some() || parsed.timestamp().is_some() {
        true => parsed.to_naive_datetime_with_offset(offset).ok()?,
        false => parsed.to_naive_date().ok()?.and_time(NaiveTime::MIN),
    };
    Some(from_datetime(local) - i64::from(offset) * SECOND)
}

pub(super) fn with_items(text: &str, items: &[Item], rules: Rules) -> Option<i64> {
    let mut reader =
        Reader { rest: text.trim(), rules, numbers: Vec::new(), is_afternoon: None, fraction: 0, zone: Zone::UTC };
    for item in items {
        if reader.rest.is_empty() && rules.is_lenient && !reader.numbers.is_empty() {
            break;
        }
        reader.read(item)?;
    }
    let may_remain = rules.is_lenient && !reader.rest.starts_with(|next: char| next.is_ascii_digit());
    if reader.rest.is_empty() || may_remain { reader.time() } else { None }
}

/// The text that is left to read, and the fields that have been read.
struct Reader<'a> {
    rest: &'a str,
    rules: Rules,
    numbers: Vec<(Field, u32)>,
    is_afternoon: Option<bool>,
    /// In microseconds.
    fraction: i64,
    zone: Zone,
}

impl<'a> Reader<'a> {
    fn read(&mut self, item: &Item) -> Option<()> {
        if !matches!(item, Item::Text(_)) {
            self.rest = self.rest.trim_start();
        }
        match *item {
            Item::Text(expected) => self.read_text(expected)?,
            Item::Number { field, digits, .. } => {
                let mut number: u32 = self.take(digits, |next| next.is_ascii_digit()).parse().ok()?;
                if matches!(field, Field::Year | Field::IsoYear) && digits == 2 {
                    let earliest = self.rules.earliest_short_year;
                    number = earliest + (number + 100 - earliest % 100) % 100;
                }
                self.set(field, number)?;
            }
            Item::Name { names, is_short, .. } => {
                let spellings = names.all().iter().map(|name| if is_short { abbreviation(name) } else { name });
                let at = spellings.into_iter().position(|name| self.skip(name))? as u32;
                match names {
                    Names::Months => self.set(Field::Month, at + 1)?,
                    Names::Weekdays => self.set(Field::IsoWeekday, at + 1)?,
                    Names::HalvesOfDay => self.is_afternoon = Some(at == 1),
                }
            }
            Item::Fraction(digits) => {
                let written = self.take(digits, |next| next.is_ascii_digit());
                self.fraction = written.parse::<i64>().ok()? * 10_i64.pow(9 - written.len() as u32) / 1_000;
            }
            Item::Ordinal(..) => ["st", "nd", "rd", "th"].iter().any(|suffix| self.skip(suffix)).then_some(())?,
            Item::Zone(_) => {
                let name = self.take(usize::MAX, |next| next.is_ascii_alphanumeric() || "+-:/_".contains(next));
                self.zone = Zone::parse(name).ok()?;
            }
        }
        Some(())
    }

    fn read_text(&mut self, expected: char) -> Option<()> {
        if let Some(rest) = self.rest.strip_prefix(expected) {
            self.rest = rest;
        } else if self.rules.is_lenient && !expected.is_alphanumeric() {
            // After a space, a sign belongs to the offset that follows.
            self.take(1, |next| !(next.is_ascii_alphanumeric() || expected == ' ' && "+-".contains(next)));
        } else if !(expected.is_whitespace() && self.rest.is_empty()) {
            return None;
        }
        Some(())
    }

    /// Takes up to `most` ASCII characters that pass `test`.
    fn take(&mut self, most: usize, test: impl Fn(char) -> bool) -> &'a str {
        let length = self.rest.chars().take(most).take_while(|next| next.is_ascii() && test(*next)).count();
        let (taken, rest) = self.rest.split_at(length);
        self.rest = rest;
        taken
    }

    /// Skips `word`, in any case, and tells whether it was there.
    fn skip(&mut self, word: &str) -> bool {
        let found = self.rest.split_at_checked(word.len()).filter(|(start, _)| start.eq_ignore_ascii_case(word));
        self.rest = found.map_or(self.rest, |(_, rest)| rest);
        found.is_some()
    }

    fn get(&self, field: Field) -> Option<u32> {
        self.numbers.iter().find(|(known, _)| *known == field).map(|(_, number)| *number)
    }

    /// Fails if the field was read before, with another value.
    fn set(&mut self, field: Field, number: u32) -> Option<()> {
        self.numbers.push((field, number));
        (self.get(field) == Some(number)).then_some(())
    }

    fn time(&self) -> Option<i64> {
        self.zone.to_instant(midnight(self.date()?) + self.clock()? + self.fraction).ok()
    }

    fn date(&self) -> Option<NaiveDate> {
        let year = self.get(Field::Year).or(self.get(Field::IsoYear)).unwrap_or(self.rules.default_year) as i32;
        let is_iso = self.get(Field::IsoYear).or(self.get(Field::IsoWeek)).is_some();
        match (self.get(Field::Month), self.get(Field::DayOfYear)) {
            (None, Some(day)) => NaiveDate::from_yo_opt(year, day),
            (None, None) if is_iso => {
                let weekday = Weekday::try_from(self.get(Field::IsoWeekday).unwrap_or(1).checked_sub(1)? as u8).ok()?;
                NaiveDate::from_isoywd_opt(year, self.get(Field::IsoWeek).unwrap_or(1), weekday)
            }
            (month, _) => NaiveDate::from_ymd_opt(year, month.unwrap_or(1), self.get(Field::Day).unwrap_or(1)),
        }
    }

    fn clock(&self) -> Option<i64> {
        if let Some(seconds) = self.get(Field::SecondOfDay) {
            return (seconds < 86_400).then_some(i64::from(seconds) * SECOND);
        }
        let hour = match self.get(Field::Hour12).or(self.get(Field::Hour).filter(|_| self.is_afternoon.is_some())) {
            Some(hour @ 1..=12) => hour % 12 + if self.is_afternoon == Some(true) { 12 } else { 0 },
            Some(_) => return None,
            None => self.get(Field::Hour).unwrap_or(0),
        };
        let minute = self.get(Field::Minute).unwrap_or(0);
        let second = self.get(Field::Second).unwrap_or(0);
        let clock = i64::from(hour) * HOUR + i64::from(minute) * MINUTE + i64::from(second) * SECOND;
        (hour < 24 && minute < 60 && second < 60).then_some(clock)
    }
}
