//! Rows among the data that may not be data: the header once more, and totals.

use kindling_base::error::{ErrorKind, Result};
use kindling_base::types::abridged;

use super::header::column_name;
use crate::files::listing::SourceFile;
use crate::scan::Scan;

/// Recognises the header where exports were joined and it comes again.
#[derive(Debug, Clone)]
pub(crate) struct RepeatedHeader {
    /// The headers in lower case. There are none if the table has no header.
    names: Vec<String>,
    /// The bytes that a header starts with.
    first_bytes: [bool; 256],
    starts_unnamed: bool,
}

impl RepeatedHeader {
    pub(crate) fn new(scan: &Scan, headers: &[String]) -> Self {
        let headers = if scan.options.given.headerless { &[] } else { headers };
        let mut first_bytes = [false; 256];
        for first in headers.iter().filter_map(|name| name.bytes().next()) {
            first_bytes[usize::from(first.to_ascii_lowercase())] = true;
            first_bytes[usize::from(first.to_ascii_uppercase())] = true;
        }
        Self {
            names: headers.iter().map(|name| name.to_ascii_lowercase()).collect(),
            first_bytes,
            starts_unnamed: headers.first() == Some(&column_name(0, "")),
        }
    }

    /// Whether a row with this first cell may be the header. It is asked of every row, and mostly looks at one byte.
    #[inline]
    pub(crate) fn may_start_with(&self, cell: &str) -> bool {
        match cell.as_bytes().first() {
            None => self.starts_unnamed,
            Some(&byte) if !self.first_bytes[usize::from(byte)] && !matches!(byte, b' ' | 0xef) => false,
            Some(_) => {
                let cell = without_mark(cell).trim();
                self.names.iter().any(|name| name.eq_ignore_ascii_case(cell))
            }
        }
    }

    /// Whether the row at `line` is the header, and is to be left out. The same names in another order are refused, since
    /// the rows below them would go to the wrong columns.
    pub(crate) fn is_left_out<'a>(
        &self,
        scan: &Scan,
        file: &SourceFile,
        cells: impl Iterator<Item = &'a str>,
        line: impl FnOnce() -> u64,
    ) -> Result<bool> {
        let mut names: Vec<_> = cells.map(without_mark).collect();
        while names.len() > self.names.len() && names.pop_if(|cell| cell.trim().is_empty()).is_some() {}
        let mut names: Vec<_> =
            names.iter().enumerate().map(|(at, cell)| column_name(at, cell).to_ascii_lowercase()).collect();
        if names == self.names {
            // With one column, a value may well equal the name by chance.
            let fate = if names.len() > 1 { "is left out" } else { "is kept as a row; remove it if it is none" };
            scan.warn(file, "repeated header", &format!("the header comes again, and {fate}"));
            return Ok(names.len() > 1);
        }
        let mut sorted = self.names.clone();
        sorted.sort();
        names.sort();
        if names == sorted {
            let problem =
                "the header comes again with its columns in another order; put each export in a file of its own";
            return Err(ErrorKind::Refused.error(problem).at_line(line()));
        }
        Ok(false)
    }
}

/// A file that was joined to another keeps its byte-order mark, which hides the quotes of its first cell.
fn without_mark(cell: &str) -> &str {
    cell.strip_prefix('\u{feff}').map_or(cell, |rest| rest.trim_matches('"'))
}

/// Warns if the last row of a table, with these cells, seems to sum up the others.
pub(crate) fn warn_of_totals<'a>(scan: &Scan, file: &SourceFile, cells: impl Iterator<Item = &'a str>) {
    const LABELS: [&str; 7] = ["total", "totals", "grand total", "subtotal", "sum", "summe", "gesamt"];
    let mut filled = cells.map(str::trim).filter(|cell| !cell.is_empty());
    let Some(label) = filled.next() else { return };
    if LABELS.iter().any(|known| label.trim_end_matches(':').eq_ignore_ascii_case(known)) && filled.next().is_some() {
        let warning = format!(
            "its last row starts with `{}`, and is read like any other; leave it out if it holds totals",
            abridged(label)
        );
        scan.warn(file, "totals", &warning);
    }
}
