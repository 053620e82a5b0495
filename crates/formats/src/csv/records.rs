//! Cuts delimited text into records and cells. Records end in LF or CRLF, since a lone CR has been replaced by then.

use std::ops::Range;

use super::syntax::{Escape, Syntax};

/// The records of some text, without the blank ones.
#[derive(Default)]
pub(super) struct Records {
    pub(super) records: Vec<Record>,
    /// Where each cell is: in the text, or past its end in `unescaped`.
    cells: Vec<(u32, u32)>,
    unescaped: String,
    /// Whether a record of nothing but delimiters was left out.
    pub(super) had_bare_delimiters: bool,
    pub(super) has_quoted_cell: bool,
    /// Whether an escape was removed from a cell without quotes.
    pub(super) had_unquoted_escape: bool,
}

/// The position of one record in its text, and of its cells in [`Records`].
#[derive(Clone, Copy)]
pub(super) struct Record {
    start: u32,
    end: u32,
    first_cell: u32,
    pub(super) width: u32,
    pub(super) quoting: Quoting,
}

/// Whether the quotes of a record are well formed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Quoting {
    Valid,
    /// Text follows a closing quote.
    TextAfterQuote,
    Unclosed,
}

impl Record {
    pub(super) fn span(&self) -> Range<usize> {
        self.start as usize..self.end as usize
    }
}

impl Records {
    /// The cell at `position`, which must be below the record's width.
    #[inline(always)]
    pub(super) fn cell<'a>(&'a self, text: &'a str, record: &Record, position: usize) -> &'a str {
        let (start, end) = self.cells[record.first_cell as usize + position];
        let start = start as usize;
        let end = end as usize;
        if end <= text.len() { &text[start..end] } else { &self.unescaped[start - text.len()..end - text.len()] }
    }

    /// Whether the cell at `position` is written in quotes. That is known only if escapes count in quotes alone.
    pub(super) fn is_quoted(&self, text: &str, record: &Record, position: usize, quote: u8) -> bool {
        let (start, end) = self.cells[record.first_cell as usize + position];
        end as usize > text.len() || (start > record.start && text.as_bytes()[start as usize - 1] == quote)
    }

    /// Adds a cell whose content differs from its text.
    fn push_unescaped(&mut self, text: &str, content: &str) {
        let start = text.len() + self.unescaped.len();
        self.unescaped += content;
        self.cells.push((start as u32, (start + content.len()) as u32));
    }

    pub(super) fn cells<'a>(
        &'a self,
        text: &'a str,
        record: &'a Record,
    ) -> impl DoubleEndedIterator<Item = &'a str> + ExactSizeIterator {
        (0..record.width as usize).map(move |position| self.cell(text, record, position))
    }
}

/// The first `limit` records of `text`. With `keeps_blank`, blank ones are among them.
pub(super) fn split(syntax: Syntax, text: &str, limit: usize, keeps_blank: bool) -> Records {
    let splitter = Splitter { syntax };
    match syntax.escape {
        Escape::Everywhere(_) => splitter.split::<true>(text, limit, keeps_blank),
        Escape::None | Escape::InQuotes(_) => splitter.split::<false>(text, limit, keeps_blank),
    }
}

/// Whether a cell holds nothing. DOS ends a file with Ctrl-Z.
pub(super) fn is_blank(cell: &str) -> bool {
    cell.bytes().all(|byte| matches!(byte, b' ' | b'\t' | 0x1a))
}

#[derive(Clone, Copy)]
struct Splitter {
    syntax: Syntax,
}

impl Splitter {
    /// `ESCAPES` says whether a cell without quotes may have escapes. It is a constant to keep the usual loop as short.
    fn split<const ESCAPES: bool>(self, text: &str, limit: usize, keeps_blank: bool) -> Records {
        const NOT_IN_UTF8: u8 = 0xff;
        let bytes = text.as_bytes();
        let quote = self.syntax.quote.unwrap_or(NOT_IN_UTF8);
        let mut all = Records {
            cells: Vec::with_capacity((bytes.len() / 6).min(limit.saturating_mul(16))),
            ..Records::default()
        };
        let mut at = 0;
        while at < bytes.len() && all.records.len() < limit {
            let start = at;
            let first_cell = all.cells.len();
            let mut quoting = Quoting::Valid;
            loop {
                while self.syntax.padded && bytes.get(at) == Some(&b' ') {
                    at += 1;
                }
                let end = if bytes.get(at) == Some(&quote) {
                    self.quoted_cell(text, at + 1, quote, &mut all, &mut quoting)
                } else if ESCAPES {
                    self.escaped_cell(text, at, &mut all)
                } else {
                    let end = self.cell_end(bytes, at);
                    let is_last = bytes.get(end) != Some(&self.syntax.delimiter);
                    all.cells.push((at as u32, if is_last { without_returns(bytes, at, end) } else { end } as u32));
                    end
                };
                at = end + 1;
                if bytes.get(end) != Some(&self.syntax.delimiter) {
                    break;
                }
            }
            let end = without_returns(bytes, start, at - 1) as u32;
            let record = Record {
                start: start as u32,
                end,
                first_cell: first_cell as u32,
                width: (all.cells.len() - first_cell) as u32,
                quoting,
            };
            // A lone `""` is how a file of one column writes a null.
            let blank = all.cells(text, &record).all(is_blank);
            if blank && !keeps_blank && quoting == Quoting::Valid && bytes[record.span()] != [quote, quote] {
                all.had_bare_delimiters |= record.width > 1;
                all.cells.truncate(first_cell);
            } else {
                all.records.push(record);
            }
        }
        all
    }

    /// Adds the cell whose content starts at `start`, and returns where it ends.
    fn quoted_cell(self, text: &str, start: usize, quote: u8, all: &mut Records, quoting: &mut Quoting) -> usize {
        let bytes = text.as_bytes();
        all.has_quoted_cell = true;
        let Some((close, escaped)) = self.syntax.closing_quote(bytes, start, quote) else {
            *quoting = Quoting::Unclosed;
            all.cells.push((start as u32, bytes.len() as u32));
            return bytes.len();
        };
        if escaped {
            all.push_unescaped(text, &self.syntax.unescape_quoted(&text[start..close], quote));
        } else {
            all.cells.push((start as u32, close as u32));
        }
        let end = self.cell_end(bytes, close + 1);
        if !bytes[close + 1..end].iter().all(|byte| matches!(byte, b' ' | b'\r')) {
            *quoting = Quoting::TextAfterQuote;
        }
        end
    }

    /// Adds the cell without quotes at `start`, in which an escape may hide a delimiter, and returns where it ends.
    fn escaped_cell(self, text: &str, start: usize, all: &mut Records) -> usize {
        let bytes = text.as_bytes();
        let mut end = start;
        let mut escaped_to = start;
        while bytes.get(end).is_some_and(|&byte| byte != self.syntax.delimiter && byte != b'\n') {
            let is_escape = Some(bytes[end]) == self.syntax.escape.byte();
            end = bytes.len().min(end + 1 + usize::from(is_escape));
            escaped_to = if is_escape { end } else { escaped_to };
        }
        let is_last = bytes.get(end) != Some(&self.syntax.delimiter);
        let content_end = if is_last { without_returns(bytes, escaped_to, end) } else { end };
        match (escaped_to > start).then(|| self.syntax.unescape_unquoted(&text[start..content_end])).flatten() {
            Some(content) => {
                all.had_unquoted_escape = true;
                all.push_unescaped(text, &content);
            }
            None => all.cells.push((start as u32, content_end as u32)),
        }
        end
    }

    /// The next delimiter or line break. Cells are too short for `memchr` to pay off, so this
    /// looks at eight bytes at a time.
    #[inline]
    fn cell_end(self, bytes: &[u8], mut at: usize) -> usize {
        const ONES: u64 = u64::from_ne_bytes([1; 8]);
        let equal_to = |word: u64, byte: u8| {
            let differences = word ^ (ONES * u64::from(byte));
            differences.wrapping_sub(ONES) & !differences & (ONES << 7)
        };
        while let Some(word) = bytes[at..].first_chunk() {
            let word = u64::from_le_bytes(*word);
            let found = equal_to(word, self.syntax.delimiter) | equal_to(word, b'\n');
            if found != 0 {
                return at + found.trailing_zeros() as usize / 8;
            }
            at += 8;
        }
        at + bytes[at..].iter().take_while(|&&byte| byte != self.syntax.delimiter && byte != b'\n').count()
    }
}

#[inline]
fn without_returns(bytes: &[u8], start: usize, mut end: usize) -> usize {
    while end > start && bytes[end - 1] == b'\r' {
        end -= 1;
    }
    end
}

#[cfg(test)]
mod tests {
    use super::*;

    const COMMA: Syntax = Syntax::standard(b',');

    fn rows(syntax: Syntax, text: &str) -> Vec<Vec<String>> {
        let split = split(syntax, text, usize::MAX, false);
        split.records.iter().map(|record| split.cells(text, record).map(str::to_owned).collect()).collect()
    }

    #[track_caller]
    fn check(syntax: Syntax, text: &str, expected: &[&[&str]]) {
        assert_eq!(rows(syntax, text), expected);
    }

    #[test]
    fn cells_end_at_delimiters_and_line_breaks() {
        check(COMMA, "a,b\n1,2", &[&["a", "b"], &["1", "2"]]);
        check(COMMA, "a,b\r\n1,\r\n", &[&["a", "b"], &["1", ""]]);
        check(COMMA, "1234567,12345678,123456789,é€", &[&["1234567", "12345678", "123456789", "é€"]]);
        check(Syntax { padded: true, ..COMMA }, "a,  \"b,c\"\n", &[&["a", "b,c"]]);
    }

    #[test]
    fn a_quote_is_special_only_at_the_start_of_a_cell() {
        check(COMMA, "\"a,b\",\"c\nd\"\r\n", &[&["a,b", "c\nd"]]);
        check(COMMA, "\"say \"\"hi\"\"\",\"\"\"\"\n", &[&["say \"hi\"", "\""]]);
        check(COMMA, "5\" nail,x\ny,z\n", &[&["5\" nail", "x"], &["y", "z"]]);
    }

    #[test]
    fn blank_records_are_left_out() {
        check(COMMA, "\na\n \t\n,,\nb\n\x1a", &[&["a"], &["b"]]);
        check(COMMA, "a\n\"\"\n", &[&["a"], &[""]]);
    }

    #[test]
    fn bad_quoting_is_marked_on_its_record() {
        let split = split(COMMA, "\"a\" ,b\n\"a\"x,b\n\"a,b\nc\n", usize::MAX, false);
        let quoting: Vec<_> = split.records.iter().map(|record| record.quoting).collect();
        assert_eq!(quoting, [Quoting::Valid, Quoting::TextAfterQuote, Quoting::Unclosed]);
    }

    #[test]
    fn another_quote_or_none_may_be_given() {
        check(Syntax { quote: Some(b'\''), ..COMMA }, "'a,''b',\"c\n", &[&["a,'b", "\"c"]]);
        check(Syntax { quote: None, ..COMMA }, "\"a,b\"\n", &[&["\"a", "b\""]]);
    }

    #[test]
    fn an_escape_hides_the_special_character_after_it() {
        let escaped = Syntax { escape: Escape::Everywhere(b'\\'), ..COMMA };
        check(escaped, r#""a\"b\\","c""d\e""#, &[&[r#"a"b\"#, r#"c"d\e"#]]);
        check(escaped, "a\\,b,\\\"c\\\nd\\\r\r\n", &[&["a,b", "\"c\nd\r"]]);
        check(escaped, r"\N,\\host\share,\é,end\", &[&[r"\N", r"\\host\share", r"\é", r"end\"]]);
    }

    #[test]
    fn cutting_at_a_boundary_changes_no_record() {
        let text = "a,\"b\nc\"\n5\" nail,\"x\"\"\ny\"\r\n\n\"\",z\\\nd, \"e\nf\"\n\"g\\\"\n\",h\nlast,\"\n\"";
        let escaped = [Escape::InQuotes(b'\\'), Escape::Everywhere(b'\\')].map(|escape| Syntax { escape, ..COMMA });
        for syntax in
            [COMMA, Syntax { padded: true, ..COMMA }, Syntax { quote: None, ..COMMA }].into_iter().chain(escaped)
        {
            for read in 0..=text.len() {
                let cut = syntax.boundary(&text.as_bytes()[..read]).unwrap_or(0);
                let halves = [rows(syntax, &text[..cut]), rows(syntax, &text[cut..])];
                assert_eq!(halves.concat(), rows(syntax, text), "{syntax:?} after {read} bytes");
            }
        }
    }
}
