//! The characters that have a meaning in delimited text, and where they have it.
//!
//! A quote is special only at the start of a cell, so `5" nail` needs no escaping. [`Syntax::boundary`] and
//! [`super::records::split`] must agree on that, or chunks would end mid-record.

use memchr::{memchr, memchr2, memrchr};

use crate::text::line_ends;

/// The bytes that separate and enclose cells.
#[derive(Debug, Clone, Copy)]
pub(super) struct Syntax {
    pub(super) delimiter: u8,
    pub(super) quote: Option<u8>,
    pub(super) escape: Escape,
    /// Whether a space follows each delimiter, as in `a, b`.
    pub(super) padded: bool,
}

/// Where a character hides the one after it. A doubled quote stands for a quote in any case.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Escape {
    None,
    /// As Spark and DuckDB write it.
    InQuotes(u8),
    /// As Python and MySQL write it.
    Everywhere(u8),
}

impl Escape {
    pub(super) fn byte(self) -> Option<u8> {
        match self {
            Self::None => None,
            Self::InQuotes(byte) | Self::Everywhere(byte) => Some(byte),
        }
    }
}

impl Syntax {
    pub(super) const fn standard(delimiter: u8) -> Self {
        Self { delimiter, quote: Some(b'"'), escape: Escape::None, padded: false }
    }

    /// The end of a whole record near the end of `bytes`.
    pub(super) fn boundary(self, bytes: &[u8]) -> Option<usize> {
        let quick = match (self.quote, self.escape) {
            (_, Escape::Everywhere(_)) => None,
            (Some(quote), Escape::None | Escape::InQuotes(_)) => self.last_line_feed(bytes, quote),
            (None, Escape::None | Escape::InQuotes(_)) => memrchr(b'\n', bytes),
        };
        // A CR at the very end may be the start of a CRLF.
        let ends_line =
            |&at: &usize| bytes[at] == b'\n' || (at + 2 < bytes.len() && line_ends::is_lone_return(bytes, at));
        quick.or_else(|| self.separators(bytes).filter(ends_line).last()).map(|at| at + 1)
    }

    /// The last LF outside quotes. Only quotes and the last line break before each are looked at.
    fn last_line_feed(self, bytes: &[u8], quote: u8) -> Option<usize> {
        let mut at = 0;
        let mut last = None;
        loop {
            let next = memchr(quote, &bytes[at..]).map(|found| at + found);
            last = memrchr(b'\n', &bytes[at..next.unwrap_or(bytes.len())]).map(|found| at + found).or(last);
            let Some(next) = next else { return last };
            let before = bytes[..next].iter().rfind(|&&byte| !(self.padded && byte == b' '));
            at = match before {
                Some(&byte) if !self.is_separator(byte) => next + 1,
                _ => match self.closing_quote(bytes, next + 1, quote) {
                    Some((close, _)) => close + 1,
                    None => return last,
                },
            };
        }
    }

    fn is_separator(self, byte: u8) -> bool {
        byte == self.delimiter || matches!(byte, b'\n' | b'\r')
    }

    /// The position of each delimiter, LF and CR that is neither quoted nor escaped. It looks at every byte.
    fn separators(self, bytes: &[u8]) -> impl Iterator<Item = usize> {
        let mut at = 0;
        std::iter::from_fn(move || {
            let mut is_at_start = true;
            loop {
                let byte = *bytes.get(at)?;
                at += 1;
                if self.is_separator(byte) {
                    return Some(at - 1);
                } else if is_at_start && Some(byte) == self.quote {
                    at = self.closing_quote(bytes, at, byte).map_or(bytes.len(), |(close, _)| close + 1);
                } else if self.escape == Escape::Everywhere(byte) {
                    at += 1;
                }
                is_at_start &= self.padded && byte == b' ';
            }
        })
    }

    /// `text` with an LF for each CR that ends a record by itself. No other byte changes or moves.
    ///
    /// If `width` is given, a line that has so many cells as it stands keeps a CR inside a cell as part of its value.
    pub(super) fn with_line_feeds(self, text: &str, width: Option<usize>) -> String {
        let bytes = text.as_bytes();
        let mut unified = String::with_capacity(text.len());
        let mut returns = Vec::new();
        let mut cells = 1;
        for at in self.separators(bytes).chain([bytes.len()]) {
            if bytes.get(at) == Some(&self.delimiter) {
                cells += 1;
            } else if bytes.get(at) == Some(&b'\r') {
                returns.extend(line_ends::is_lone_return(bytes, at).then_some(at));
            } else {
                let starts_cell = |at: usize| text[at + 1..].trim_start_matches(' ').bytes().next() == self.quote;
                let is_in_value = width == Some(cells) && returns.iter().all(|&at| !starts_cell(at));
                for at in returns.drain(..).filter(|_| !is_in_value) {
                    unified += &text[unified.len()..at];
                    unified.push('\n');
                }
                cells = 1;
            }
        }
        unified += &text[unified.len()..];
        unified
    }

    /// The quote that closes a cell, and whether doubled quotes or escapes came before it.
    #[inline]
    pub(super) fn closing_quote(self, bytes: &[u8], mut at: usize, quote: u8) -> Option<(usize, bool)> {
        let mut escaped = false;
        loop {
            at += match self.escape.byte() {
                None => memchr(quote, &bytes[at..])?,
                Some(escape) => memchr2(quote, escape, bytes.get(at..)?)?,
            };
            if bytes[at] == quote && bytes.get(at + 1) != Some(&quote) {
                return Some((at, escaped));
            }
            at += 2;
            escaped = true;
        }
    }

    /// The value of a cell, from the text between its quotes. An escape before an ordinary character stays.
    pub(super) fn unescape_quoted(self, text: &str, quote: u8) -> String {
        let mut value = String::with_capacity(text.len());
        let mut rest = text;
        while let Some(at) = memchr2(quote, self.escape.byte().unwrap_or(quote), rest.as_bytes()) {
            let hides_next = rest.as_bytes().get(at + 1).is_some_and(|&next| self.is_special(next));
            let kept = at + usize::from(hides_next);
            value += &rest[..at];
            value += &rest[kept..=kept];
            rest = &rest[kept + 1..];
        }
        value + rest
    }

    /// The value of a cell without quotes. It is `None` if an escape stands before an ordinary character, as in `\N` or
    /// `C:\data`, since its writer has then not escaped the cell.
    pub(super) fn unescape_unquoted(self, text: &str) -> Option<String> {
        let escape = char::from(self.escape.byte()?);
        let mut value = String::with_capacity(text.len());
        let mut chars = text.chars();
        while let Some(next) = chars.next() {
            let is_special = |hidden: &char| u8::try_from(*hidden).is_ok_and(|byte| self.is_special(byte));
            value.push(if next == escape { chars.next().filter(is_special)? } else { next });
        }
        Some(value)
    }

    fn is_special(self, byte: u8) -> bool {
        self.is_separator(byte) || [self.quote, self.escape.byte()].contains(&Some(byte))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const COMMA: Syntax = Syntax::standard(b',');

    #[test]
    fn a_boundary_is_never_inside_quotes() {
        assert_eq!(COMMA.boundary(b"a,b\nc,d"), Some(4));
        assert_eq!(COMMA.boundary(b"a,b\n\"c\nd"), Some(4));
        assert_eq!(COMMA.boundary(b"5\" x\nc"), Some(5));
        assert_eq!(COMMA.boundary(b"\"a\nb\",c"), None);
        assert_eq!(COMMA.boundary(b"a\r\"b\nc\"\r\"d\re"), Some(8));
        assert_eq!(COMMA.boundary(b"a\rbc\r"), Some(2));
    }

    #[test]
    fn a_lone_return_ends_a_record_unless_the_record_is_whole_with_it() {
        assert_eq!(COMMA.with_line_feeds("a,b\r\"c\rd\",e\r\nf,g\r", None), "a,b\n\"c\rd\",e\r\nf,g\n");
        assert_eq!(COMMA.with_line_feeds("a,b\rc\nd,e\rf,g\n\rh,i", Some(2)), "a,b\rc\nd,e\nf,g\n\rh,i");
    }
}
