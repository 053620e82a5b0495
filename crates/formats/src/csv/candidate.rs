//! One way to read the first lines of a file, and how well it explains them.

use std::cmp::{Ordering, Reverse};

use kindling_base::types::holds_path;
use kindling_core::source::Character;

use super::head::Head;
use super::records::{Quoting, Record};
use super::syntax::{Escape, Syntax};
use crate::scan::Scan;
use crate::table::header::{SAMPLE_ROWS, Sample, filled_width};

/// The first records of a file, as one syntax would split them.
pub(super) struct Candidate {
    pub(super) syntax: Syntax,
    pub(super) sample: Sample,
    /// Where each row of the sample is in the head.
    pub(super) records: Vec<Record>,
    pub(super) quotes: Quotes,
    /// Whether escapes count outside quotes though nothing shows that they do.
    pub(super) presumes_unquoted_escapes: bool,
}

/// What is in doubt about a candidate's quotes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Quotes {
    Clear,
    /// Some cells are in single quotes, which may be part of their values.
    MayBeSingle,
    /// Cells without quotes have a backslash before each quote in them.
    MayBeEscaped,
}

/// How well a candidate explains the start of a file. Its fields are compared in their order.
#[derive(Default, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Score {
    matched_columns: usize,
    /// Whether the header has several cells, and at least half of the rows have as many.
    pub(super) is_tabular: bool,
    /// Whether the delimiter parts the header. If it does, rows that disagree are malformed, and not one column.
    parts_header: bool,
    /// The records that are the header or agree with it. A title explains nothing.
    explained: usize,
    disagreeing: Reverse<usize>,
}

impl Candidate {
    /// The best reading with `delimiter`. Padding, quotes and escapes are detected unless an option gives them.
    pub(super) fn with_delimiter(scan: &Scan, head: Head<'_>, delimiter: u8) -> Self {
        let options = &scan.options.given;
        let quote = options.quote.map_or(Some(b'"'), Character::byte);
        let escape = options.escape.and_then(Character::byte).filter(|escape| Some(*escape) != quote);
        let reach = if options.escape_unquoted == Some(true) { Escape::Everywhere } else { Escape::InQuotes };
        let syntax = Syntax { quote, escape: escape.map_or(Escape::None, reach), ..Syntax::standard(delimiter) };
        let mut best = Self::new(scan, head, syntax);
        if delimiter != b' ' && best.is_padded(scan, head) {
            best = Self::new(scan, head, Syntax { padded: true, ..syntax });
        }
        if options.quote.is_none() {
            best = best.or_with_single_quotes(scan, head);
        }
        if options.escape.is_none() {
            best = best.or_with_backslashes(scan, head);
        } else if let Some(escape) = escape.filter(|_| options.escape_unquoted.is_none()) {
            best = best.or_with_unquoted_escapes(scan, head, escape);
        }
        best
    }

    fn new(scan: &Scan, head: Head<'_>, syntax: Syntax) -> Self {
        head.with_records(syntax, SAMPLE_ROWS, |text, split| {
            let rows = split.records.iter().map(|record| split.cells(text, record).map(str::to_owned).collect());
            let sample = Sample::new(scan, rows.collect());
            Self { syntax, sample, records: split.records, quotes: Quotes::Clear, presumes_unquoted_escapes: false }
        })
    }

    /// Whether a space follows each delimiter of the header, or of every row if there is no header.
    fn is_padded(&self, scan: &Scan, head: Head<'_>) -> bool {
        let Some(header) = self.sample.rows.get(self.sample.header) else { return false };
        let filled = filled_width(header);
        let written = &head.text.as_bytes()[self.records[self.sample.header].span()];
        let is_padded = |row: &Vec<String>| row.get(1).is_none_or(|cell| cell.is_empty() || cell.starts_with(' '));
        filled > 1
            && header[1..filled].iter().all(|cell| cell.starts_with(' '))
            && (!scan.options.given.headerless || self.sample.below().iter().all(is_padded))
            && written.windows(2).any(|pair| pair == [self.syntax.delimiter, b' '])
    }

    fn or_with_single_quotes(self, scan: &Scan, head: Head<'_>) -> Self {
        let starts_quoted = |cell: &String| cell.starts_with('\'');
        if self.syntax.delimiter == b'\'' || !self.sample.rows.iter().flatten().any(starts_quoted) {
            return self;
        }
        let syntax = Syntax { quote: Some(b'\''), ..self.syntax };
        let double = head.try_out(self.syntax);
        let single = head.try_out(syntax);
        if single.bad_quotes > 0 || !single.has_quoted_cell {
            return self;
        }
        let first_row = &self.sample.rows[0];
        let has_quoted_header = head.text.trim_start().starts_with('\'')
            && !scan.options.given.headerless
            && first_row.iter().all(|cell| cell.is_empty() || (starts_quoted(cell) && cell.ends_with('\'')));
        if has_quoted_header || (single.faults < double.faults && !double.has_quoted_cell) {
            Self::new(scan, head, syntax)
        } else if !double.has_quoted_cell && single.faults == double.faults {
            Self { quotes: Quotes::MayBeSingle, ..self }
        } else {
            self
        }
    }

    /// Backslashes are taken for escapes only if that mends records, so that `"C:\"` in a standard file stays a path.
    fn or_with_backslashes(self, scan: &Scan, head: Head<'_>) -> Self {
        let is_possible = |quote| memchr::memmem::find(head.text.as_bytes(), &[b'\\', quote]).is_some();
        if self.syntax.delimiter == b'\\' || !self.syntax.quote.is_some_and(is_possible) {
            return self;
        }
        let syntax = Syntax { escape: Escape::InQuotes(b'\\'), ..self.syntax };
        let doubled = head.try_out(self.syntax);
        let escaped = head.try_out(syntax);
        if escaped.bad_quotes == 0 && escaped.faults < doubled.faults {
            Self::new(scan, head, syntax)
        } else if doubled.has_escaped_quote_outside_quotes {
            Self { quotes: Quotes::MayBeEscaped, ..self }
        } else {
            self
        }
    }

    /// A given escape counts outside quotes too, unless the records show that their writer left it alone there.
    fn or_with_unquoted_escapes(self, scan: &Scan, head: Head<'_>, escape: u8) -> Self {
        let syntax = Syntax { escape: Escape::Everywhere(escape), ..self.syntax };
        let in_quotes = head.try_out(self.syntax);
        let everywhere = head.try_out(syntax);
        let is_shown = match everywhere.faults.cmp(&in_quotes.faults) {
            Ordering::Greater => return self,
            Ordering::Equal if in_quotes.has_idle_escape => return self,
            Ordering::Equal => syntax.quote.is_none() || in_quotes.has_escaped_quote_outside_quotes,
            Ordering::Less => true,
        };
        Self { quotes: self.quotes, presumes_unquoted_escapes: !is_shown, ..Self::new(scan, head, syntax) }
    }

    /// Takes the first row for the header, if what lies below a supposed title is no table.
    pub(super) fn without_doubtful_titles(mut self, scan: &Scan) -> Self {
        if self.sample.named == 0 && !self.score(scan).is_tabular {
            self.sample.header = 0;
        }
        self
    }

    pub(super) fn score(&self, scan: &Scan) -> Score {
        let Some(header) = self.sample.rows.get(self.sample.header) else { return Score::default() };
        let rows = self.sample.below();
        let agrees = |(row, record): &(&Vec<String>, &Record)| {
            // A separator may end the header, the rows, or both.
            let has_trailing_separator = filled_width(row).max(filled_width(header)) <= row.len().min(header.len());
            record.quoting == Quoting::Valid
                && (row.len() == header.len() || (header.len() > 1 && has_trailing_separator))
        };
        let agreeing = rows.iter().zip(&self.records[self.sample.header + 1..]).filter(agrees).count();
        let is_valid = self.records[self.sample.header].quoting == Quoting::Valid;
        let declared = scan.fields.iter().filter(|field| !holds_path(field)).count();
        let has_declared_width = scan.declared && scan.options.given.headerless && header.len() == declared;
        let has_rows = !rows.is_empty() || self.sample.header == 0 || self.sample.named > 0;
        Score {
            matched_columns: self.sample.named + usize::from(has_declared_width),
            is_tabular: header.len() > 1 && is_valid && has_rows && agreeing * 2 >= rows.len(),
            parts_header: header.len() > 1,
            explained: agreeing + usize::from(is_valid),
            disagreeing: Reverse(rows.len() - agreeing),
        }
    }
}
