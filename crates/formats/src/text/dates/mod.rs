//! Dates and times as people write them.

#[cfg(test)]
mod tests;

use std::ops::Range;
use std::sync::LazyLock;

use chrono::format::{Parsed, StrftimeItems};
use chrono::{DateTime, Datelike, Month, NaiveDate, NaiveDateTime, NaiveTime};
use regex::Regex;

use super::Problem;

/// Which comes first in `01/02/2024`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum DateOrder {
    DayFirst,
    MonthFirst,
}

/// A date or a timestamp as it was written, before any timezone is applied.
pub(crate) struct WrittenDateTime {
    pub(crate) local: NaiveDateTime,
    /// Seconds east of UTC.
    pub(super) offset: Option<i32>,
}

static DATE: LazyLock<Regex> = LazyLock::new(|| {
    let pattern = r"(?ix) ^ (?: (?:mon|tue|wed|thu|fri|sat|sun)[a-z]* \.? ,? \s+ )?
        (?: ([0-9]{4}) ([0-9]{2}) ([0-9]{2})
          | ([0-9]{1,4} | [a-z]{3,9}) (?:st|nd|rd|th)? [-/.,\s]+ ([0-9]{1,2} | [a-z]{3,9}) (?:st|nd|rd|th)? [-/.,\s]+ ([0-9]{1,4}) )";
    Regex::new(pattern).expect("the pattern is valid")
});

static TIME: LazyLock<Regex> = LazyLock::new(|| {
    let pattern = r"(?ix) ^ (?: T | ,? \s+ (?:at\s+)? )
        (?: ([0-9]{1,2}) : ([0-9]{2}) (?: : ([0-9]{2}) )? | ([0-9]{2}) ([0-9]{2}) ([0-9]{2}) ) (?: [.,] ([0-9]+) )?
        \s* (?: ([ap]) \.? m \.? )? \s* (z | utc | gmt)? (?: ([+-]) ([0-9]{2}) :? ([0-9]{2})? )? $";
    Regex::new(pattern).expect("the pattern is valid")
});

#[inline]
fn two_digits(tens: u8, ones: u8) -> Option<u32> {
    (tens.is_ascii_digit() && ones.is_ascii_digit()).then(|| u32::from(tens & 15) * 10 + u32::from(ones & 15))
}

/// Parses a date such as `2024-01-31`.
#[inline]
pub(super) fn fast_date(text: &[u8]) -> Option<NaiveDate> {
    let [a, b, c, d, b'-', e, f, b'-', g, h] = *text else { return None };
    NaiveDate::from_ymd_opt((two_digits(a, b)? * 100 + two_digits(c, d)?) as i32, two_digits(e, f)?, two_digits(g, h)?)
}

/// Parses a date such as `2024-01-31` to days since 1970. From 1900 to 2100, a table has the first of each month.
#[inline]
pub(super) fn fast_days(text: &[u8]) -> Option<i32> {
    const YEARS: Range<i32> = 1900..2101;
    static MONTHS: LazyLock<Vec<i32>> = LazyLock::new(|| {
        let firsts = YEARS.flat_map(|year| (1..=12).filter_map(move |month| NaiveDate::from_ymd_opt(year, month, 1)));
        firsts.map(|first| first.to_epoch_days()).collect()
    });
    let [a, b, c, d, b'-', e, f, b'-', g, h] = *text else { return None };
    let year = two_digits(a, b)? * 100 + two_digits(c, d)?;
    let month = two_digits(e, f)?;
    let day = two_digits(g, h)? as i32;
    let at =
        year.checked_sub(YEARS.start as u32).filter(|_| (1..=12).contains(&month)).map(|years| years * 12 + month - 1);
    match at.and_then(|at| MONTHS.get(at as usize..)?.first_chunk()) {
        Some(&[first, next]) => (1..=next - first).contains(&day).then_some(first + day - 1),
        None => Some(fast_date(text)?.to_epoch_days()),
    }
}

/// Parses a timestamp such as `2024-01-31T12:00:00`, with any fraction and any offset.
#[inline]
pub(super) fn fast_timestamp(text: &[u8]) -> Option<WrittenDateTime> {
    let (date, [b'T' | b' ', a, b, b':', c, d, b':', e, f, rest @ ..]) = text.split_at_checked(10)? else {
        return None;
    };
    let (fraction, zone) = match rest {
        [b'.', rest @ ..] => rest.split_at(rest.iter().take_while(|byte| byte.is_ascii_digit()).count()),
        zone => (&[][..], zone),
    };
    let offset = match *zone {
        [] => None,
        [b'Z'] => Some(0),
        [sign @ (b'+' | b'-'), a, b, b':', c, d] => Some(offset(sign == b'-', two_digits(a, b)?, two_digits(c, d)?)?),
        _ => return None,
    };
    let time =
        NaiveTime::from_hms_micro_opt(two_digits(*a, *b)?, two_digits(*c, *d)?, two_digits(*e, *f)?, micros(fraction))?;
    Some(WrittenDateTime { local: fast_date(date)?.and_time(time), offset })
}

fn micros(fraction: &[u8]) -> u32 {
    (0..6).fold(0, |micros, at| micros * 10 + fraction.get(at).map_or(0, |digit| u32::from(digit & 15)))
}

fn offset(west: bool, hours: u32, minutes: u32) -> Option<i32> {
    (hours < 24 && minutes < 60).then(|| (hours * 3600 + minutes * 60) as i32 * if west { -1 } else { 1 })
}

/// Whether ISO text has a time, or `None` if it is no ISO date or timestamp.
pub(crate) fn iso_has_time(text: &str) -> Option<bool> {
    fast_date(text.as_bytes()).map(|_| false).or_else(|| fast_timestamp(text.as_bytes()).map(|_| true))
}

/// Whether trimmed text is a date in some order of its parts.
pub(crate) fn may_be_date(text: &str) -> bool {
    iso_has_time(text).is_some() || !matches!(parse(text, || Ok(None)), Err(Problem::Malformed(_)))
}

/// Reads `text` by the user's `strftime` pattern, after which a time may follow.
pub(crate) fn by_format(text: &str, format: &str) -> Option<WrittenDateTime> {
    let mut parsed = Parsed::new();
    let rest = chrono::format::parse_and_remainder(&mut parsed, text, StrftimeItems::new(format)).ok()?;
    // `%Y` would take the `24` of `01/02/24` for a year of the first century.
    if parsed.year().is_some_and(|year| year < 1000 && !text.contains(&format!("{year:04}"))) {
        return None;
    }
    match parsed.to_naive_datetime_with_offset(parsed.offset().unwrap_or(0)) {
        Ok(local) if !(0..=9999).contains(&local.year()) => None,
        Ok(local) => rest
            .is_empty()
            .then(|| WrittenDateTime { local, offset: parsed.offset().or(parsed.timestamp().map(|_| 0)) }),
        Err(_) if parsed.hour_mod_12().is_some() => None,
        Err(_) => with_time(parsed.to_naive_date().ok()?, rest),
    }
}

/// Reads a count since 1970, of which `units` make a second. It is `None` outside the years 1 to 9999.
pub(super) fn by_epoch(text: &str, units: i64) -> Option<WrittenDateTime> {
    const NANOS: i128 = 1_000_000_000;
    let (whole, fraction) = text.split_once('.').unwrap_or((text, ""));
    if !fraction.bytes().all(|byte| byte.is_ascii_digit()) {
        return None;
    }
    let fraction = i128::from(micros(fraction.as_bytes())) * if whole.starts_with('-') { -1000 } else { 1000 };
    let nanos = (i128::from(whole.parse::<i64>().ok()?) * NANOS + fraction) / i128::from(units);
    let instant = DateTime::from_timestamp_micros(nanos.div_euclid(1000).try_into().ok()?)?;
    (1..=9999).contains(&instant.year()).then(|| WrittenDateTime { local: instant.naive_utc(), offset: Some(0) })
}

/// The order of day and month that `text` implies, if only one order gives a date.
pub(super) fn implied_order(text: &str) -> Option<DateOrder> {
    let parts = DATE.captures(text.trim())?;
    let small = |group| parts.get(group).filter(|part| part.len() <= 2)?.as_str().parse::<u32>().ok();
    match (small(4)?, small(5)?) {
        (13..=31, 1..=12) => Some(DateOrder::DayFirst),
        (1..=12, 13..=31) => Some(DateOrder::MonthFirst),
        _ => None,
    }
}

/// Reads a trimmed date, and its time if it has one. `order` gives the column's order, if known.
pub(super) fn parse(
    text: &str,
    order: impl FnOnce() -> Result<Option<DateOrder>, Problem>,
) -> Result<WrittenDateTime, Problem> {
    let not_a_date = || Problem::Malformed("is not a date (`date_format = \"…\"` describes another form)".into());
    if text.parse::<f64>().is_ok_and(|days| (10_000.0..100_000.0).contains(&days)) {
        let problem = "is not a date; it may be a spreadsheet's count of days since 1900 or 1904, so save the column formatted as dates";
        return Err(Problem::Malformed(problem.into()));
    }
    let found = DATE.captures(text).ok_or_else(not_a_date)?;
    let parts: Vec<&str> = found.iter().skip(1).flatten().map(|part| part.as_str()).collect();
    let is_word = |part: &str| part.starts_with(|c: char| c.is_ascii_alphabetic());
    let mut invalid_date = not_a_date();
    let (year, month, day) = match parts[..] {
        [year, month, day] if year.len() == 4 && !is_word(year) => (year, month, day),
        [.., year] if year.len() == 2 => {
            return Err(Problem::Ambiguous(
                "has a year of two digits, which leaves the order and the century open; settle them with a format such as `date_format = \"%d/%m/%y\"`",
            ));
        }
        [.., year] if year.len() != 4 => return Err(not_a_date()),
        [month, day, year] if is_word(month) => (year, month, day),
        [day, month, year] if is_word(month) || day.parse::<u32>().ok() == month.parse().ok() => (year, month, day),
        [first, second, year] => {
            let fits = |day: &str, month: &str| matches!((day.parse(), month.parse()), (Ok(1..=31), Ok(1..=12)));
            match order()? {
                Some(DateOrder::DayFirst) => {
                    invalid_date =
                        Problem::Malformed("is not a date with the day first, as the rest of its column is".into());
                    (year, second, first)
                }
                Some(DateOrder::MonthFirst) => {
                    invalid_date =
                        Problem::Malformed("is not a date with the month first, as the rest of its column is".into());
                    (year, first, second)
                }
                None if fits(first, second) || fits(second, first) => {
                    return Err(Problem::Ambiguous(
                        "is in a column that does not settle whether the day or the month comes first; say which with `date_format = \"%d/%m/%Y\"` or `\"%m/%d/%Y\"`",
                    ));
                }
                None => return Err(not_a_date()),
            }
        }
        _ => return Err(not_a_date()),
    };
    let date = || {
        let named = || {
            if month.eq_ignore_ascii_case("sept") { Some(Month::September) } else { month.parse().ok() }
        };
        let month = month.parse().ok().or_else(|| Some(named()?.number_from_month()))?;
        NaiveDate::from_ymd_opt(year.parse().ok()?, month, day.parse().ok()?)
    };
    with_time(date().ok_or(invalid_date)?, &text[found[0].len()..]).ok_or_else(not_a_date)
}

fn with_time(date: NaiveDate, text: &str) -> Option<WrittenDateTime> {
    if text.is_empty() {
        return Some(WrittenDateTime { local: date.and_time(NaiveTime::MIN), offset: None });
    }
    let parts = TIME.captures(text)?;
    let number = |group: usize| parts.get(group).and_then(|part| part.as_str().parse::<u32>().ok());
    let hour = number(1).or(number(4))?;
    let minute = number(2).or(number(5))?;
    let second = number(3).or(number(6)).unwrap_or(0);
    let hour = match parts.get(8) {
        Some(_) if !(1..=12).contains(&hour) => return None,
        Some(half) => hour % 12 + if half.as_str().eq_ignore_ascii_case("p") { 12 } else { 0 },
        None => hour,
    };
    let time = NaiveTime::from_hms_micro_opt(
        hour,
        minute,
        second,
        micros(parts.get(7).map_or(&[], |digits| digits.as_str().as_bytes())),
    )?;
    let offset = match parts.get(10) {
        Some(sign) => Some(offset(sign.as_str() == "-", number(11)?, number(12).unwrap_or(0))?),
        None => parts.get(9).map(|_| 0),
    };
    Some(WrittenDateTime { local: date.and_time(time), offset })
}
