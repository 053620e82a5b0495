//! Cuts delimited text into records and cells.
//!
//! A quote is special only at the start of a cell, so `5" nail` needs no escaping.
//! [`Syntax::boundary`] and [`Syntax::split`] must agree on that, or chunks would end mid-record.

use std::ops::Range;

use memchr::{memchr, memrchr};

#[derive(Debug, Clone, Copy)]
pub(super) struct Syntax {
    pub(super) delimiter: u8,
    pub(super) newline: u8,
    /// Whether a space follows each delimiter, as in `a, b`.
    pub(super) padded: bool,
}

/// The records of some text, without the blank ones.
#[derive(Default)]
pub(super) struct Records {
    pub(super) records: Vec<Record>,
    /// Where each cell is: in the text, or past its end in `unescaped`.
    cells: Vec<(u32, u32)>,
    unescaped: String,
}

#[derive(Clone, Copy)]
pub(super) struct Record {
    start: u32,
    end: u32,
    first_cell: u32,
    pub(super) width: u32,
    pub(super) quoting: Quoting,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Quoting {
    Sound,
    /// Text follows a closing quote.
    Stray,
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
        let (start, end) = (start as usize, end as usize);
        if end <= text.len() { &text[start..end] } else { &self.unescaped[start - text.len()..end - text.len()] }
    }

    pub(super) fn cells<'a>(
        &'a self,
        text: &'a str,
        record: &'a Record,
    ) -> impl DoubleEndedIterator<Item = &'a str> + ExactSizeIterator {
        (0..record.width as usize).map(move |position| self.cell(text, record, position))
    }
}

impl Syntax {
    /// The end of the last whole record. Only quotes and the last line break are looked at.
    pub(super) fn boundary(self, bytes: &[u8]) -> Option<usize> {
        let (mut at, mut last) = (0, None);
        loop {
            let quote = memchr(b'"', &bytes[at..]).map(|found| at + found);
            last = memrchr(self.newline, &bytes[at..quote.unwrap_or(bytes.len())]).map(|found| at + found + 1).or(last);
            let Some(quote) = quote else { return last };
            let before = bytes[..quote].iter().rfind(|&&byte| !(self.padded && byte == b' '));
            at = match before {
                Some(&byte) if byte != self.delimiter && byte != self.newline => quote + 1,
                _ => match closing_quote(bytes, quote + 1) {
                    Some((close, _)) => close + 1,
                    None => return last,
                },
            };
        }
    }

    /// The first `limit` records of `text`.
    pub(super) fn split(self, text: &str, limit: usize) -> Records {
        let bytes = text.as_bytes();
        let mut all = Records {
            cells: Vec::with_capacity((bytes.len() / 6).min(limit.saturating_mul(16))),
            ..Records::default()
        };
        let mut at = 0;
        while at < bytes.len() && all.records.len() < limit {
            let (start, first_cell, mut quoting) = (at, all.cells.len(), Quoting::Sound);
            loop {
                while self.padded && bytes.get(at) == Some(&b' ') {
                    at += 1;
                }
                let end = if bytes.get(at) == Some(&b'"') {
                    self.quoted_cell(text, at + 1, &mut all, &mut quoting)
                } else {
                    let end = self.cell_end(bytes, at);
                    let is_last = bytes.get(end) != Some(&self.delimiter);
                    all.cells.push((at as u32, if is_last { without_returns(bytes, at, end) } else { end } as u32));
                    end
                };
                at = end + 1;
                if bytes.get(end) != Some(&self.delimiter) {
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
            // A lone `""` is how a file of one column writes a null. DOS ends a file with Ctrl-Z.
            let blank =
                all.cells(text, &record).all(|cell| cell.bytes().all(|byte| matches!(byte, b' ' | b'\t' | 0x1a)));
            if blank && quoting == Quoting::Sound && &text[record.span()] != "\"\"" {
                all.cells.truncate(first_cell);
            } else {
                all.records.push(record);
            }
        }
        all
    }

    /// Adds the cell whose content starts at `start`, and returns where it ends.
    fn quoted_cell(self, text: &str, start: usize, all: &mut Records, quoting: &mut Quoting) -> usize {
        let bytes = text.as_bytes();
        let Some((close, escaped)) = closing_quote(bytes, start) else {
            *quoting = Quoting::Unclosed;
            all.cells.push((start as u32, bytes.len() as u32));
            return bytes.len();
        };
        all.cells.push(if escaped {
            let from = text.len() + all.unescaped.len();
            all.unescaped += &text[start..close].replace("\"\"", "\"");
            (from as u32, (text.len() + all.unescaped.len()) as u32)
        } else {
            (start as u32, close as u32)
        });
        let end = self.cell_end(bytes, close + 1);
        if !bytes[close + 1..end].iter().all(|byte| matches!(byte, b' ' | b'\r')) {
            *quoting = Quoting::Stray;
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
            let found = equal_to(word, self.delimiter) | equal_to(word, self.newline);
            if found != 0 {
                return at + found.trailing_zeros() as usize / 8;
            }
            at += 8;
        }
        at + bytes[at..].iter().take_while(|&&byte| byte != self.delimiter && byte != self.newline).count()
    }
}

/// The quote that closes a cell, and whether doubled quotes came before it.
fn closing_quote(bytes: &[u8], mut at: usize) -> Option<(usize, bool)> {
    let mut escaped = false;
    loop {
        at += memchr(b'"', &bytes[at..])?;
        if bytes.get(at + 1) != Some(&b'"') {
            return Some((at, escaped));
        }
        (at, escaped) = (at + 2, true);
    }
}

#[inline]
fn without_returns(bytes: &[u8], start: usize, mut end: usize) -> usize {
    while end > start && bytes[end - 1] == b'\r' {
        end -= 1;
    }
    end
}
