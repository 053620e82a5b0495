//! Numbers as people write them.
//!
//! Each type has a fast path for the form that programs write. Any other text is first rewritten by [`normalize`].

use super::Problem;

/// Parses a whole number of at most 18 digits, with no spaces or grouping.
#[inline]
pub(super) fn fast_integer(text: &str) -> Option<i64> {
    let (negative, digits) = split_sign(text.as_bytes());
    if digits.is_empty() || digits.len() > 18 {
        return None;
    }
    let value = digits
        .iter()
        .try_fold(0_i64, |value, byte| byte.is_ascii_digit().then(|| value * 10 + i64::from(byte & 15)))?;
    Some(if negative { -value } else { value })
}

/// Parses digits with at most `scale` of them after a point, in units of the last place.
#[inline]
pub(super) fn fast_decimal(text: &str, scale: u32) -> Option<i128> {
    let (negative, digits) = split_sign(text.as_bytes());
    if digits.len() > 18 || !digits.last()?.is_ascii_digit() || scale > 18 {
        return None;
    }
    let mut value = 0_u64;
    let mut places = None;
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

/// Whether the text is like `1.234`, where the point may separate thousands.
#[inline]
pub(super) fn may_be_grouped(text: &str) -> bool {
    matches!(split_sign(text.as_bytes()).1, [whole @ .., b'.', _, _, _] if matches!(whole, [b'1'..=b'9', ..] if whole.len() <= 3))
}

/// The decimal mark that `text` implies, unless it has none or is ambiguous.
pub(super) fn implied_mark(text: &str) -> Option<u8> {
    let text = text.trim();
    let at = text.rfind(['.', ','])?;
    let normalized = normalize(text, || Err(Problem::Ambiguous(""))).ok()?;
    let last = text.as_bytes()[at];
    Some(if normalized.contains('.') { last } else { other_mark(last) })
}

fn other_mark(mark: u8) -> u8 {
    if mark == b'.' { b',' } else { b'.' }
}

/// Rewrites a trimmed number with no grouping and a decimal point. `decimal_mark` is called only if the number is
/// ambiguous, as `1,234` is.
pub(crate) fn normalize(text: &str, decimal_mark: impl FnOnce() -> Result<u8, Problem>) -> Result<String, Problem> {
    let not_a_number = || Problem::Malformed("is not a number".into());
    let narrow = (!text.is_ascii()).then(|| text.chars().map(without_full_width).collect::<String>());
    let text = narrow.as_deref().unwrap_or(text);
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
            let before = &mantissa[..at];
            let mark = mantissa.as_bytes()[at];
            let after = &mantissa[at + 1..];
            let is_ambiguous = matches!(before.as_bytes(), [b'1'..=b'9', ..]) && before.len() <= 3 && after.len() == 3;
            let is_ambiguous = is_ambiguous && is_digits(before) && is_digits(after) && exponent.is_empty();
            let groups = before.as_bytes().contains(&mark) || (is_ambiguous && decimal_mark()? != mark);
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

/// East Asian keyboards type digits, signs and marks in full-width forms.
fn without_full_width(c: char) -> char {
    if ('＋'..='９').contains(&c) { char::from(b'+' + (u32::from(c) - u32::from('＋')) as u8) } else { c }
}

/// Why a number cannot be stored exactly.
pub(super) enum Inexact {
    TooPrecise,
    TooLarge,
}

/// Converts a number from [`normalize`] to units of its `scale`th decimal place.
pub(super) fn exact(normalized: &str, scale: u32) -> Result<i128, Inexact> {
    let (mantissa, exponent) = normalized.split_once(['e', 'E']).unwrap_or((normalized, "0"));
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

#[cfg(test)]
mod tests {
    use super::*;

    #[track_caller]
    fn check(text: &str, decimal_mark: u8, expected: Option<&str>) {
        assert_eq!(normalize(text, || Ok(decimal_mark)).ok().as_deref(), expected);
    }

    #[test]
    fn grouping_is_removed() {
        for mark in [b'.', b','] {
            check("1,234.5", mark, Some("1234.5"));
            check("1.234,5", mark, Some("1234.5"));
            check("1.234.567", mark, Some("1234567"));
            check("1 234,5", mark, Some("1234.5"));
            check("1\u{202f}234", mark, Some("1234"));
            check("1'234.50", mark, Some("1234.50"));
            check("12,34,567", mark, Some("1234567"));
            check("0,123", mark, Some("0.123"));
            check("1,5e3", mark, Some("1.5e3"));
        }
    }

    #[test]
    fn the_decimal_mark_decides_an_ambiguous_number() {
        check("1,234", b'.', Some("1234"));
        check("1,234", b',', Some("1.234"));
        check("1.234", b',', Some("1234"));
    }

    #[test]
    fn a_sign_may_be_written_as_in_accounts() {
        for text in ["-7.00", "−7.00", "(7.00)", "7.00-"] {
            check(text, b'.', Some("-7.00"));
        }
        check("+7", b'.', Some("7"));
        check("－１，２３４．５", b'.', Some("-1234.5"));
    }

    #[test]
    fn other_text_is_no_number() {
        for text in ["", "-", ".", "e5", "1e", "1e1.5", "--1", "$5", "1,23,4", "1.2.3", "12 34", "1,234 567.8", "١٢"]
        {
            check(text, b'.', None);
        }
    }

    #[test]
    fn only_an_unambiguous_number_implies_a_mark() {
        assert_eq!(implied_mark("1,5"), Some(b','));
        assert_eq!(implied_mark(" 1,234.5 "), Some(b'.'));
        assert_eq!(implied_mark("1.234.567"), Some(b','));
        assert_eq!(implied_mark("1.234"), None);
        assert_eq!(implied_mark("1234"), None);
    }

    #[test]
    fn the_fast_paths_take_only_what_cannot_overflow_or_round() {
        assert_eq!(fast_integer("-999999999999999999"), Some(-999_999_999_999_999_999));
        assert_eq!(fast_integer("007"), Some(7));
        for text in ["", "-", "+1", "1 ", "1.0", "9999999999999999999"] {
            assert_eq!(fast_integer(text), None, "{text}");
        }
        assert_eq!(fast_decimal("-12.5", 2), Some(-1250));
        assert_eq!(fast_decimal(".5", 1), Some(5));
        assert_eq!(fast_decimal("999999999999999999", 18), Some(999_999_999_999_999_999 * 10_i128.pow(18)));
        for text in ["", "1.", "1.234", "1.2.3", "1e2"] {
            assert_eq!(fast_decimal(text, 2), None, "{text}");
        }
    }

    #[test]
    fn an_exact_number_is_never_rounded() {
        assert_eq!(exact("1.2300", 2).ok(), Some(123));
        assert_eq!(exact("-1.5e3", 0).ok(), Some(-1500));
        assert_eq!(exact("1200e-2", 0).ok(), Some(12));
        assert_eq!(exact("-0.0e999", 0).ok(), Some(0));
        assert_eq!(exact("-9223372036854775808", 0).ok(), Some(i64::MIN.into()));
        assert!(matches!(exact("1.234", 2), Err(Inexact::TooPrecise)));
        assert!(matches!(exact("1e39", 0), Err(Inexact::TooLarge)));
    }
}
