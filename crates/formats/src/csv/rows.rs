//! Tells which records of a chunk are rows, and which of those are malformed. What is left out is reported.

use std::collections::BTreeMap;

use kindling_base::error::{ErrorKind, Result};
use kindling_base::types::holds_path;
use kindling_core::words::counted;

use super::dialect::{self, Dialect, Returns};
use super::records::{self, Quoting, Record, Records};
use super::syntax::Escape;
use crate::files::listing::SourceFile;
use crate::scan::Scan;
use crate::table::stray_rows;
use crate::text::chunks::Chunk;
use crate::text::line_ends;

const ESCAPE_ADVICE: &str =
    r#"if a backslash is an escape there, say `escape = "\\"` and, outside quotes, `escape_unquoted = true`"#;

/// The rows of one chunk.
pub(super) struct Rows {
    pub(super) chunk: Chunk,
    pub(super) split: Records,
    /// The errors of the rows that cannot be split into the expected cells.
    pub(super) errors: BTreeMap<usize, String>,
}

impl Rows {
    pub(super) fn new(scan: &Scan, file: &SourceFile, dialect: &Dialect, mut chunk: Chunk) -> Result<Self> {
        let split = split(dialect, &mut chunk);
        let mut rows = Self { chunk, split, errors: BTreeMap::new() };
        if dialect.width == 1 {
            rows.settle_blank_lines(scan, file);
        } else if rows.split.had_bare_delimiters && allows_empty_row(scan) {
            scan.warn(file, "empty rows", "rows whose cells are all empty are left out");
        }
        if dialect.syntax.escape != Escape::None && scan.options.given.escape.is_none() {
            rows.check_backslashes(dialect)?;
        } else if dialect.presumes_unquoted_escapes && rows.split.had_unquoted_escape {
            let warning = "escapes outside quotes are removed, though not every writer means them so; `escape_unquoted` says whether they count";
            scan.warn(file, "escapes", warning);
        }
        rows.judge(scan, file, dialect)?;
        if let Some(last) = rows.split.records.last().filter(|_| rows.chunk.last) {
            stray_rows::warn_of_totals(scan, file, rows.split.cells(&rows.chunk.text, last));
        }
        Ok(rows)
    }

    /// Calls `each` with the cell at `position` of every row that is not malformed.
    pub(super) fn each_cell(&self, position: usize, mut each: impl FnMut(&str)) {
        let valid = self.split.records.iter().enumerate().filter(|(row, _)| !self.errors.contains_key(row));
        valid.for_each(|(_, record)| each(self.split.cell(&self.chunk.text, record, position)));
    }

    fn line(&self, record: &Record) -> u64 {
        self.chunk.line + memchr::memchr_iter(b'\n', &self.chunk.text.as_bytes()[..record.span().start]).count() as u64
    }

    /// In a file of one column, an empty line is how most programs write a null. At the end it is likelier a slip.
    fn settle_blank_lines(&mut self, scan: &Scan, file: &SourceFile) {
        let text = &self.chunk.text;
        let records = &mut self.split.records;
        let is_blank = |record: &Record| records::is_blank(&text[record.span()]);
        let count = records.len();
        while self.chunk.last && records.pop_if(|last| is_blank(last)).is_some() {}
        if !allows_empty_row(scan) {
            records.retain(|record| !is_blank(record));
        } else if records.iter().any(is_blank) {
            scan.warn(file, "blank rows", "it has one column, so each blank line among the rows is read as a row");
        }
        if count - records.len() > usize::from(text.ends_with('\x1a')) {
            scan.warn(file, "blank lines", "it has one column, and blank lines that may stand for nulls are left out");
        }
    }

    /// Backslashes were detected in quotes. Outside them, one writer doubles a backslash and another does not.
    fn check_backslashes(&self, dialect: &Dialect) -> Result<()> {
        let text = &self.chunk.text;
        let Some(quote) = dialect.syntax.quote else { return Ok(()) };
        for record in self.split.records.iter().filter(|record| text[record.span()].contains('\\')) {
            let is_doubtful = |(position, cell): (usize, &str)| {
                cell.as_bytes().windows(2).any(|pair| pair == [b'\\', quote] || pair == b"\\\\")
                    && !self.split.is_quoted(text, record, position, quote)
            };
            if self.split.cells(text, record).enumerate().any(is_doubtful) {
                return Err(dialect::doubtful_backslash().at_line(self.line(record)));
            }
        }
        Ok(())
    }

    /// Finds the malformed records, and removes the header where it comes again.
    fn judge(&mut self, scan: &Scan, file: &SourceFile, dialect: &Dialect) -> Result<()> {
        let text = &self.chunk.text;
        let mut errors = BTreeMap::new();
        let mut headers = Vec::new();
        for (at, record) in self.split.records.iter().enumerate() {
            if let Some(error) = self.record_error(dialect, record)? {
                errors.insert(at - headers.len(), error);
            } else if dialect.repeated_header.may_start_with(self.split.cell(text, record, 0))
                && dialect
                    .repeated_header
                    .is_left_out(scan, file, self.split.cells(text, record), || self.line(record))?
            {
                headers.push(record.span().start);
            }
        }
        if !headers.is_empty() {
            self.split.records.retain(|record| headers.binary_search(&record.span().start).is_err());
        }
        self.errors = errors;
        Ok(())
    }

    #[inline]
    fn record_error(&self, dialect: &Dialect, record: &Record) -> Result<Option<String>> {
        let text = &self.chunk.text;
        let named = dialect.headers.len();
        let width = record.width as usize;
        if record.quoting != Quoting::Valid {
            return self.quote_error(dialect, record).map(Some);
        }
        if width != dialect.width
            || (width > named && self.split.cells(text, record).skip(named).any(|cell| !cell.trim().is_empty()))
        {
            return Ok(Some(width_error(dialect, &text[record.span()], width)));
        }
        Ok(self.chunk.encoding_error(&text[record.span()]))
    }

    /// A record with an unclosed quote has swallowed others, so it fails the file and does not count as one bad row.
    #[cold]
    fn quote_error(&self, dialect: &Dialect, record: &Record) -> Result<String> {
        let written = &self.chunk.text[record.span()];
        let advice = may_be_escaped(dialect, written).then_some(ESCAPE_ADVICE);
        if record.quoting == Quoting::Unclosed || written.contains('\n') {
            let advice = advice.unwrap_or(r#"close it, double it, or say `quote = ""` if the file has no quoting"#);
            let problem = format!("a quote is never closed, so the rows after it cannot be told apart; {advice}");
            return Err(ErrorKind::Refused.error(problem).at_line(self.line(record)));
        }
        Ok(format!("text follows a closing quote ({})", advice.unwrap_or("a quote inside quotes is written twice")))
    }
}

/// Splits the chunk, after making an LF of each CR that ends a record. Looking for those costs a pass over the text,
/// so a file that began without any gets that pass only once a record does not fit.
fn split(dialect: &Dialect, chunk: &mut Chunk) -> Records {
    let split = |text: &str| records::split(dialect.syntax, text, usize::MAX, dialect.width == 1);
    if dialect.returns == Returns::Unseen && dialect.width > 1 {
        let found = split(&chunk.text);
        let fits = |record: &Record| record.width as usize == dialect.width && record.quoting == Quoting::Valid;
        if found.records.iter().all(fits) || !line_ends::has_lone_return(chunk.text.as_bytes()) {
            return found;
        }
    }
    if line_ends::has_lone_return(chunk.text.as_bytes()) {
        let width = Some(dialect.width).filter(|&width| width > 1 && dialect.returns != Returns::EndLines);
        chunk.text = dialect.syntax.with_line_feeds(&chunk.text, width);
    }
    split(&chunk.text)
}

#[cold]
fn width_error(dialect: &Dialect, written: &str, width: usize) -> String {
    let expected = if width == dialect.width { dialect.headers.len() } else { dialect.width };
    let advice = if may_be_escaped(dialect, written) {
        format!(" ({ESCAPE_ADVICE})")
    } else if expected == 1 {
        " (`delimiter` says what parts the columns)".into()
    } else {
        String::new()
    };
    format!("it has {} where {expected} are expected{advice}", counted(width as u64, "field"))
}

fn may_be_escaped(dialect: &Dialect, written: &str) -> bool {
    let syntax = dialect.syntax;
    let is_escaped = |pair: &[u8]| pair[0] == b'\\' && (Some(pair[1]) == syntax.quote || pair[1] == syntax.delimiter);
    !matches!(syntax.escape, Escape::Everywhere(_)) && written.as_bytes().windows(2).any(is_escaped)
}

/// Whether a row of nothing but nulls could be data.
fn allows_empty_row(scan: &Scan) -> bool {
    scan.fields.iter().all(|field| field.is_nullable() || holds_path(field))
}
