//! Finds the records in JSON text, without parsing them.

use std::ops::Range;

/// How a file holds its records.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Framing {
    /// One record on each line, so that a broken record spoils no other. It holds the byte that ends a line.
    Lines(u8),
    /// One record after another, each over any number of lines.
    Sequence,
    /// The records are the items of one array.
    Array,
    /// The items of the lists that `records` names, with the text around them removed.
    Items,
}

impl Framing {
    /// `is_whole` says whether `head` is all of the file.
    pub(super) fn detect(head: &str, is_whole: bool, newline: u8) -> Self {
        let head = head.trim_start();
        let mut lines = head.split(['\n', '\r']).map(str::trim).filter(|line| !line.is_empty());
        let first_line = lines.next().unwrap_or_default();
        let first_value = serde_json::Deserializer::from_str(head).into_iter::<&serde_json::value::RawValue>().next();
        let length = first_value.as_ref().and_then(|value| Some(value.as_ref().ok()?.get().len()));
        if head.starts_with('[') {
            let is_bad_line =
                length == Some(first_line.len()) && lines.next().is_some_and(|next| next.starts_with('{'));
            return if is_bad_line { Self::Lines(newline) } else { Self::Array };
        }
        let is_sequence = match length {
            Some(length) if length < first_line.len() => first_line.ends_with(['}', ',', '{']),
            Some(length) => length > first_line.len(),
            // A line that is cut short can take in the next as its value, and the one after that is a syntax error.
            None if first_value.is_some_and(|value| value.is_err_and(|error| error.is_eof())) => {
                first_line == "{" || lines.nth(1).is_some() || (!is_whole && head.len() > first_line.len())
            }
            None => first_line == "{",
        };
        if is_sequence && head.starts_with('{') { Self::Sequence } else { Self::Lines(newline) }
    }

    /// The end of the last whole record.
    pub(super) fn boundary(self, bytes: &[u8]) -> Option<usize> {
        match self {
            Self::Lines(_) => memchr::memrchr(b'\n', bytes).or_else(|| memchr::memrchr(b'\r', bytes)).map(|at| at + 1),
            Self::Sequence | Self::Array | Self::Items => values(bytes)
                .take_while(|value| value.end < bytes.len() && bytes[value.start] != b']')
                .last()
                .map(|value| value.end),
        }
    }

    /// Where each record is. The bracket that closes an array counts as one.
    pub(super) fn split(self, text: &str) -> Vec<Range<usize>> {
        let Self::Lines(newline) = self else { return values(text.as_bytes()).collect() };
        let mut start = 0;
        let bytes = text.as_bytes();
        // Where lines end in LF, a CR is white space unless it stands between two records.
        let ends_line = |&at: &usize| {
            bytes[at] == b'\n' || newline == b'\r' || (bytes.get(at + 1) == Some(&b'{') && bytes[..at].ends_with(b"}"))
        };
        let lines = memchr::memchr2_iter(b'\n', b'\r', bytes).filter(ends_line).chain([text.len()]).map(|end| {
            let line = &text[start..end];
            let indent = line.len() - line.trim_start().len();
            let span = start + indent..start + indent + line.trim().len();
            start = end + 1;
            span
        });
        lines.filter(|line| !line.is_empty()).collect()
    }
}

/// The spans of values that are separated by commas or white space. The last may be cut short.
fn values(bytes: &[u8]) -> impl Iterator<Item = Range<usize>> {
    let mut at = 0;
    std::iter::from_fn(move || {
        let is_separator = |byte: &u8| byte.is_ascii_whitespace() || *byte == b',';
        let start = at + bytes[at..].iter().position(|byte| !is_separator(byte))?;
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
                && (matches!(byte, b'}' | b']') || bytes.get(at).is_none_or(|next| is_separator(next) || *next == b']'))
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

#[cfg(test)]
mod tests {
    use super::*;

    const LINES: Framing = Framing::Lines(b'\n');

    fn records(framing: Framing, text: &str) -> Vec<&str> {
        framing.split(text).into_iter().map(|span| &text[span]).collect()
    }

    #[track_caller]
    fn check_framing(head: &str, expected: Framing) {
        assert_eq!(Framing::detect(head, true, b'\n'), expected);
    }

    #[test]
    fn the_first_record_shows_the_framing() {
        check_framing("{\"a\":1}\n{\"a\":2}\n", LINES);
        check_framing("", LINES);
        check_framing(" [{\"a\":1},{\"a\":2}]", Framing::Array);
        check_framing("[\n{\"a\":1},\n{\"a\":2}\n]", Framing::Array);
        check_framing("{\n  \"a\": 1\n}\n{\n  \"a\": 2\n}\n", Framing::Sequence);
        check_framing("{\"a\":1}{\"a\":2}", Framing::Sequence);
        check_framing("{\"a\":1},\n{\"a\":2}\n", Framing::Sequence);
    }

    #[test]
    fn a_document_is_one_record_wherever_its_lines_break() {
        check_framing("{\"meta\": {}, \"rows\": [\n{\"a\":1}\n]}", Framing::Sequence);
        check_framing("{\"rows\": [\n{\"a\":1},\n{\"a\":2}\n", Framing::Sequence);
        assert_eq!(Framing::detect("{\"rows\": [\n", false, b'\n'), Framing::Sequence);
    }

    #[test]
    fn lines_may_end_in_several_ways() {
        assert_eq!(records(LINES, "{}\n{\"a\":\r1}\r{}\r\n"), ["{}", "{\"a\":\r1}", "{}"]);
        assert_eq!(records(Framing::Lines(b'\r'), "{}\r{}\n{}\r"), ["{}", "{}", "{}"]);
    }

    #[test]
    fn a_bad_first_line_does_not_change_the_framing() {
        check_framing("{\"a\":\n{\"a\":2}\n", LINES);
        check_framing("[1,2]\n{\"a\":2}\n", LINES);
    }

    #[test]
    fn lines_are_trimmed_and_blank_ones_are_left_out() {
        assert_eq!(records(LINES, " {\"a\":1}\r\n\n  \n{broken\n{}"), ["{\"a\":1}", "{broken", "{}"]);
    }

    #[test]
    fn brackets_in_strings_end_no_record() {
        assert_eq!(records(Framing::Sequence, r#"{"a":"}"} {"b":"\"{"}"#), [r#"{"a":"}"}"#, r#"{"b":"\"{"}"#]);
        assert_eq!(records(Framing::Array, r#"{"a":[1,"\\"]}, 12,null]"#), [r#"{"a":[1,"\\"]}"#, "12", "null", "]"]);
    }

    #[test]
    fn a_boundary_follows_the_last_record_that_is_surely_whole() {
        assert_eq!(LINES.boundary(b"{}\n{}\n{"), Some(6));
        assert_eq!(Framing::Sequence.boundary(b"{} {\"a\":{}"), Some(2));
        assert_eq!(Framing::Array.boundary(b"1,23"), Some(1));
        assert_eq!(Framing::Array.boundary(b"{}]\n"), Some(2));
        assert_eq!(Framing::Array.boundary(b"{\"a\":"), None);
    }

    #[test]
    fn cutting_at_a_boundary_changes_no_record() {
        let text = r#"{"a":"x\\"}, {"b":["]",{"c":"\""}]},123 ,"y,z",{}] "#;
        for read in 0..=text.len() {
            let cut = Framing::Array.boundary(&text.as_bytes()[..read]).unwrap_or(0);
            let halves = [records(Framing::Array, &text[..cut]), records(Framing::Array, &text[cut..])];
            assert_eq!(halves.concat(), records(Framing::Array, text), "after {read} bytes");
        }
    }
}
