//! Parses single values as the servers write them. Sessions are set to ISO dates and to UTC.

use chrono::{Datelike, NaiveDate};

/// The days from the start of the common era to 1970.
const EPOCH_DAYS: i32 = 719_163;

/// Why a value cannot have a type.
#[derive(Debug, Clone, Copy)]
pub(super) enum Problem {
    NoPlace,
    TooLarge,
    TooPrecise,
    OtherDimensions,
}

impl Problem {
    pub(super) fn describe(self, value: &str, ty: &str) -> String {
        let problem = match self {
            Self::NoPlace => "has no place in",
            Self::TooLarge => "does not fit in",
            Self::TooPrecise => "has more decimal places than",
            Self::OtherDimensions => "has other dimensions than",
        };
        let advice = if matches!(self, Self::TooPrecise) {
            "round it in a `query`, or declare an `f64` or a `String`"
        } else {
            "a `String` field would take it"
        };
        format!("`{value}` {problem} {ty}; {advice}")
    }
}

pub(super) fn boolean(text: &[u8]) -> Result<bool, Problem> {
    match text {
        b"t" | b"1" => Ok(true),
        b"f" | b"0" => Ok(false),
        _ => Err(Problem::NoPlace),
    }
}

/// The number that up to 18 `digits` make.
#[inline]
fn plain(digits: &[u8]) -> Option<i64> {
    let is_short = (1..=18).contains(&digits.len());
    let add = |value: i64, digit: &u8| digit.is_ascii_digit().then(|| value * 10 + i64::from(digit - b'0'));
    if is_short { digits.iter().try_fold(0, add) } else { None }
}

/// An integer of the type whose greatest value is `max`.
#[inline]
pub(super) fn integer(text: &[u8], max: i64) -> Result<i64, Problem> {
    let value = match plain(text) {
        Some(value) => value,
        None => i64::try_from(decimal(text, 0)?).map_err(|_| Problem::TooLarge)?,
    };
    if (-max - 1..=max).contains(&value) { Ok(value) } else { Err(Problem::TooLarge) }
}

/// The number times 10 to the power of `scale`, which must be whole.
pub(super) fn decimal(text: &[u8], scale: i32) -> Result<i128, Problem> {
    let unsigned = text.strip_prefix(b"-");
    let text = unsigned.unwrap_or(text);
    let (mantissa, exponent) = match text.iter().position(|&byte| byte == b'e') {
        Some(at) => (&text[..at], utf8(&text[at + 1..])?.parse::<i16>().map_err(|_| Problem::NoPlace)?),
        None => (text, 0),
    };
    let point = mantissa.iter().position(|&byte| byte == b'.').unwrap_or(mantissa.len());
    // How many of the digits to come are before the point, once it has moved by the scale.
    let mut whole = point as i32 + i32::from(exponent) + scale;
    let mut value: u128 = 0;
    for &digit in mantissa.iter().filter(|&&byte| byte != b'.') {
        match digit {
            b'0'..=b'9' if whole > 0 && value >= 10_u128.pow(37) => return Err(Problem::TooLarge),
            b'0'..=b'9' if whole > 0 => value = value * 10 + u128::from(digit - b'0'),
            b'0' => {}
            b'1'..=b'9' => return Err(Problem::TooPrecise),
            _ => return Err(Problem::NoPlace),
        }
        whole -= 1;
    }
    if whole > 0 && value > 0 {
        value = 10_u128.checked_pow(whole as u32).and_then(|ten| ten.checked_mul(value)).ok_or(Problem::TooLarge)?;
    }
    let value = i128::try_from(value).map_err(|_| Problem::TooLarge)?;
    Ok(if unsigned.is_some() { -value } else { value })
}

fn utf8(text: &[u8]) -> Result<&str, Problem> {
    str::from_utf8(text).map_err(|_| Problem::NoPlace)
}

pub(super) fn float64(text: &[u8]) -> Result<f64, Problem> {
    let text = utf8(text)?;
    let value: f64 = text.parse().map_err(|_| Problem::NoPlace)?;
    let loses_digits = value.abs() > 9e15 && text.parse::<i128>().is_ok_and(|whole| whole != value as i128);
    if loses_digits || overflows(text, value.is_infinite()) { Err(Problem::TooLarge) } else { Ok(value) }
}

pub(super) fn float32(text: &[u8]) -> Result<f32, Problem> {
    let text = utf8(text)?;
    let value: f32 = text.parse().map_err(|_| Problem::NoPlace)?;
    if overflows(text, value.is_infinite()) { Err(Problem::TooLarge) } else { Ok(value) }
}

fn overflows(text: &str, is_infinite: bool) -> bool {
    is_infinite && !text.ends_with("Infinity")
}

/// The bytes of `\x00ff`.
pub(super) fn hex(text: &[u8]) -> Result<Vec<u8>, Problem> {
    let digit = |byte: u8| char::from(byte).to_digit(16).ok_or(Problem::NoPlace);
    let pairs = text.strip_prefix(b"\\x").ok_or(Problem::NoPlace)?.as_chunks().0;
    pairs.iter().map(|&[high, low]| Ok((digit(high)? * 16 + digit(low)?) as u8)).collect()
}

/// The days since 1970 of `2024-01-31`.
#[inline]
pub(super) fn date(text: &[u8]) -> Result<i32, Problem> {
    let [year @ .., b'-', m1, m2, b'-', d1, d2] = text else { return Err(Problem::NoPlace) };
    let year = plain(year).filter(|year| (1..=9999).contains(year));
    let date = || NaiveDate::from_ymd_opt(year? as i32, plain(&[*m1, *m2])? as u32, plain(&[*d1, *d2])? as u32);
    Ok(date().ok_or(Problem::NoPlace)?.num_days_from_ce() - EPOCH_DAYS)
}

/// The microseconds since 1970 of `2024-01-31 08:00:00.5+00`. The time, the fraction and the offset may be missing.
#[inline]
pub(super) fn timestamp(text: &[u8]) -> Result<i64, Problem> {
    let (day, time) = text.split_at_checked(10).ok_or(Problem::NoPlace)?;
    let micros = match time.strip_suffix(b"+00").unwrap_or(time) {
        [] => Some(0),
        time => time_of_day(time),
    };
    Ok(i64::from(date(day)?) * 86_400_000_000 + micros.ok_or(Problem::NoPlace)?)
}

fn time_of_day(text: &[u8]) -> Option<i64> {
    let [b' ', h1, h2, b':', m1, m2, b':', s1, s2, fraction @ ..] = text else { return None };
    let seconds = plain(&[*h1, *h2])? * 3600 + plain(&[*m1, *m2])? * 60 + plain(&[*s1, *s2])?;
    let micros = match fraction {
        [] => 0,
        [b'.', digits @ ..] if digits.len() <= 6 => plain(digits)? * 10_i64.pow(6 - digits.len() as u32),
        _ => return None,
    };
    Some(seconds * 1_000_000 + micros)
}
