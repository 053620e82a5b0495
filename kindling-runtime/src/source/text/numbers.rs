//! Numbers as people write them.
//!
//! Each type has a quick reading for the form that programs write. Whatever that refuses is
//! first rewritten by [`plain`].

use super::Problem;

/// A whole number with nothing around it.
#[inline]
pub(super) fn quick_integer(text: &str) -> Option<i64> {
    let (negative, digits) = split_sign(text.as_bytes());
    if digits.is_empty() || digits.len() > 18 {
        return None;
    }
    let value = digits
        .iter()
        .try_fold(0_i64, |value, byte| byte.is_ascii_digit().then(|| value * 10 + i64::from(byte & 15)))?;
    Some(if negative { -value } else { value })
}

/// Digits with at most `scale` of them after a point, in units of the last place.
#[inline]
pub(super) fn quick_decimal(text: &str, scale: u32) -> Option<i128> {
    let (negative, digits) = split_sign(text.as_bytes());
    if digits.len() > 18 || !digits.last()?.is_ascii_digit() || scale > 18 {
        return None;
    }
    let (mut value, mut places) = (0_u64, None);
    for (at, byte) in digits.iter().enumerate() {
        match byte {
            b'0'..=b'9' => value = value * 10 + u64::from(byte & 15),
            b'.' if places.is_none() => places = Some((digits.len() - at - 1) as u32),
            _ => return None,
        }
    }
    let value = i128::from(value) * i128::from(10_u64.pow(scale.checked_sub(places.unwrap_or(0))?));
    Some(if negative { -value } else { value })
}

#[inline]
fn split_sign(bytes: &[u8]) -> (bool, &[u8]) {
    match bytes {
        [b'-', digits @ ..] => (true, digits),
        digits => (false, digits),
    }
}

/// Whether the text is like `1.234`, where the point may part thousands.
#[inline]
pub(super) fn may_be_grouped(text: &str) -> bool {
    matches!(split_sign(text.as_bytes()).1, [whole @ .., b'.', _, _, _] if matches!(whole, [b'1'..=b'9', ..] if whole.len() <= 3))
}

/// The decimal mark that `text` shows its file to use, if it shows one.
pub(super) fn mark_shown(text: &str) -> Option<u8> {
    let text = text.trim();
    let at = text.rfind(['.', ','])?;
    let plain = plain(text, || Err(Problem::Ambiguous(""))).ok()?;
    let last = text.as_bytes()[at];
    Some(if plain.contains('.') { last } else { other_mark(last) })
}

fn other_mark(mark: u8) -> u8 {
    if mark == b'.' { b',' } else { b'.' }
}

/// Rewrites a trimmed number with no grouping and a decimal point. `settle` is asked for the
/// decimal mark only if the number itself leaves that open, as `1,234` does.
pub(crate) fn plain(text: &str, settle: impl FnOnce() -> Result<u8, Problem>) -> Result<String, Problem> {
    let not_a_number = || Problem::Malformed("is not a number".into());
    // Accounts write a negative amount as `(7.00)` or `7.00-`.
    let bracketed = || text.strip_prefix('(')?.strip_suffix(')');
    let (sign, unsigned) = match text.strip_prefix(['-', '−']).or_else(bracketed).or_else(|| text.strip_suffix('-')) {
        Some(unsigned) => ("-", unsigned),
        None => ("", text.strip_prefix('+').unwrap_or(text)),
    };
    let (mantissa, exponent) = unsigned.split_at(unsigned.find(['e', 'E']).unwrap_or(unsigned.len()));
    let is_digits = |text: &str| text.bytes().all(|byte| byte.is_ascii_digit());
    let is_grouping = |c: char| matches!(c, '.' | ',' | ' ' | '\'' | '’' | '\u{a0}' | '\u{202f}' | '\u{2009}');
    let (whole, fraction) = match mantissa.rfind(['.', ',']) {
        None => (mantissa, None),
        Some(at) => {
            let (before, mark, after) = (&mantissa[..at], mantissa.as_bytes()[at], &mantissa[at + 1..]);
            let open = matches!(before.as_bytes(), [b'1'..=b'9', ..]) && before.len() <= 3 && after.len() == 3;
            let open = open && is_digits(before) && is_digits(after) && exponent.is_empty();
            let groups = before.as_bytes().contains(&mark) || (open && settle()? != mark);
            if groups { (mantissa, None) } else { (before, Some(after)) }
        }
    };
    let groups: Vec<&str> = whole.split(whole.chars().find(|c| is_grouping(*c)).unwrap_or('\n')).collect();
    let well_grouped = match groups[..] {
        [_] => true,
        // India groups by twos above the thousands.
        [first, ref middle @ .., last] => {
            let even = |size| middle.iter().all(|group| group.len() == size) && first.len() <= size;
            matches!(first.as_bytes(), [b'1'..=b'9', ..]) && last.len() == 3 && (even(3) || even(2))
        }
        [] => false,
    };
    let whole = groups.concat();
    let exponent_is_whole = exponent.is_empty() || exponent[1..].parse::<i32>().is_ok();
    let fraction_digits = fraction.unwrap_or_default();
    if !well_grouped
        || !is_digits(&whole)
        || !is_digits(fraction_digits)
        || whole.len() + fraction_digits.len() == 0
        || !exponent_is_whole
    {
        return Err(not_a_number());
    }
    Ok(format!("{sign}{whole}{}{fraction_digits}{exponent}", if fraction.is_some() { "." } else { "" }))
}

/// Why a number cannot be had exactly.
pub(super) enum Inexact {
    TooPrecise,
    TooLarge,
}

/// A number from [`plain`], in units of its `scale`th decimal place.
pub(super) fn exact(plain: &str, scale: u32) -> Result<i128, Inexact> {
    let (mantissa, exponent) = plain.split_once(['e', 'E']).unwrap_or((plain, "0"));
    let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
    let all = format!("{whole}{fraction}");
    let digits = all.trim_end_matches('0');
    if digits.trim_start_matches('-').is_empty() {
        return Ok(0);
    }
    let exponent = i64::from(exponent.parse::<i32>().map_err(|_| Inexact::TooLarge)?);
    let shift = exponent + i64::from(scale) + (all.len() - digits.len()) as i64 - fraction.len() as i64;
    if shift < 0 {
        return Err(Inexact::TooPrecise);
    }
    let unit = u32::try_from(shift).ok().and_then(|shift| 10_i128.checked_pow(shift));
    digits.parse::<i128>().ok().zip(unit).and_then(|(digits, unit)| digits.checked_mul(unit)).ok_or(Inexact::TooLarge)
}
