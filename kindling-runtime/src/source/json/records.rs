//! Finds the records in JSON text, without parsing them.

use std::ops::Range;

/// How a file holds its records.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Framing {
    /// One on each line, so a broken one spoils no other.
    Lines(u8),
    /// One after another, each over any number of lines.
    Sequence,
    /// As the items of one array.
    Array,
}

impl Framing {
    pub(super) fn detect(head: &str, newline: u8) -> Self {
        let head = head.trim_start();
        let mut lines = head.split(char::from(newline)).map(str::trim).filter(|line| !line.is_empty());
        let first_line = lines.next().unwrap_or_default();
        let first_value = serde_json::Deserializer::from_str(head).into_iter::<&serde_json::value::RawValue>().next();
        let fills_line = first_value.and_then(Result::ok).map(|value| value.get().len() == first_line.len());
        match fills_line {
            _ if head.starts_with('[')
                && !lines.next().is_some_and(|next| next.starts_with('{') && fills_line == Some(true)) =>
            {
                Self::Array
            }
            Some(false) if head.starts_with('{') && (first_line.ends_with(['}', ',']) || !first_line.contains('}')) => {
                Self::Sequence
            }
            None if first_line == "{" => Self::Sequence,
            _ => Self::Lines(newline),
        }
    }

    /// The end of the last whole record.
    pub(super) fn boundary(self, bytes: &[u8]) -> Option<usize> {
        match self {
            Self::Lines(newline) => memchr::memrchr(newline, bytes).map(|at| at + 1),
            _ => values(bytes)
                .take_while(|value| value.end < bytes.len() && bytes[value.start] != b']')
                .last()
                .map(|value| value.end),
        }
    }

    /// Where each record is. The bracket that closes an array counts as one.
    pub(super) fn split(self, text: &str) -> Vec<Range<usize>> {
        let Self::Lines(newline) = self else { return values(text.as_bytes()).collect() };
        let mut start = 0;
        let lines = memchr::memchr_iter(newline, text.as_bytes()).chain([text.len()]).map(|end| {
            let line = &text[start..end];
            let indent = line.len() - line.trim_start().len();
            let span = start + indent..start + indent + line.trim().len();
            start = end + 1;
            span
        });
        lines.filter(|line| !line.is_empty()).collect()
    }
}

/// Values that are parted by commas or white space. The last may be cut short.
fn values(bytes: &[u8]) -> impl Iterator<Item = Range<usize>> {
    let mut at = 0;
    std::iter::from_fn(move || {
        let parts = |byte: &u8| byte.is_ascii_whitespace() || *byte == b',';
        let start = at + bytes[at..].iter().position(|byte| !parts(byte))?;
        let mut depth = 0_usize;
        at = start;
        while at < bytes.len() {
            let byte = bytes[at];
            at = if byte == b'"' { string_end(bytes, at + 1) } else { at + 1 };
            match byte {
                b'{' | b'[' => depth += 1,
                b'}' | b']' => depth = depth.saturating_sub(1),
                _ => {}
            }
            if depth == 0
                && (matches!(byte, b'}' | b']') || bytes.get(at).is_none_or(|next| parts(next) || *next == b']'))
            {
                break;
            }
        }
        Some(start..at)
    })
}

fn string_end(bytes: &[u8], mut at: usize) -> usize {
    while let Some(found) = bytes.get(at..).and_then(|rest| memchr::memchr2(b'"', b'\\', rest)) {
        if bytes[at + found] == b'"' {
            return at + found + 1;
        }
        at += found + 2;
    }
    bytes.len()
}
