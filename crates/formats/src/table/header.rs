//! Finds the header among the first rows of a table, and names the columns.

use std::collections::HashSet;

use kindling_base::error::{ErrorKind, Result};
use kindling_base::types::exact_cast::normalized_name;
use kindling_base::types::{abridged, header, holds_path};
use kindling_core::words::{counted, quoted};

use crate::files::listing::SourceFile;
use crate::scan::Scan;
use crate::text::{dates, is_null_word, numbers};

/// How many rows are sampled. The header must be in the first half.
pub(crate) const SAMPLE_ROWS: usize = 100;

/// The first rows of a table that are not blank, and which of them is the header.
pub(crate) struct Sample {
    pub(crate) rows: Vec<Vec<String>>,
    /// The position of the header, or 0 with `header = false`.
    pub(crate) header: usize,
    /// How many declared columns the header names.
    pub(crate) named: usize,
}

/// The columns of a table.
#[derive(Debug, Clone)]
pub(crate) struct Columns {
    pub(crate) headers: Vec<String>,
    /// The cells in each row. Those beyond the headers follow a trailing separator, and are empty.
    pub(crate) width: usize,
}

/// What a cell looks like, in any of the forms that are read.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Look {
    Empty,
    Number,
    Date,
    Bool,
    Text,
}

impl Sample {
    pub(crate) fn new(scan: &Scan, rows: Vec<Vec<String>>) -> Self {
        let mut sample = Self { rows, header: 0, named: 0 };
        let options = &scan.options.given;
        if !options.headerless {
            let searched = sample.rows.len().min(if options.skip_rows.is_some() { 1 } else { SAMPLE_ROWS / 2 });
            (sample.header, sample.named) =
                sample.by_name(scan, searched).unwrap_or_else(|| (sample.by_shape(searched), 0));
        }
        sample
    }

    /// The row that names the declared columns, and how many of them are named.
    fn by_name(&self, scan: &Scan, searched: usize) -> Option<(usize, usize)> {
        let declared = || scan.fields.iter().filter(|_| scan.declared);
        let wanted: HashSet<_> = declared().map(|field| normalized_name(header(field))).collect();
        let names = |row: &Vec<String>| {
            row.iter().map(|cell| normalized_name(cell)).filter(|name| wanted.contains(name)).collect()
        };
        let names: Vec<HashSet<_>> = self.rows[..searched].iter().filter(|_| scan.declared).map(names).collect();
        let best = names.iter().rev().max_by_key(|names| names.len())?;
        // Where exports were concatenated, a later header may name more columns. The first that names enough is chosen.
        let is_good_enough = |own: &HashSet<String>| {
            let required = declared().filter(|field| !field.is_nullable()).map(|field| normalized_name(header(field)));
            own.len() * 2 > best.len() && required.filter(|name| best.contains(name)).all(|name| own.contains(&name))
        };
        Some((names.iter().position(is_good_enough)?, best.len()))
    }

    fn by_shape(&self, searched: usize) -> usize {
        // A title fills few cells, all at the start of its row.
        let usual = most_common(self.rows.iter().skip(1).map(|row| filled_width(row)));
        let first = self.rows[..searched].iter().position(|row| filled_width(row) * 2 > usual).unwrap_or(0);
        // Details of an export, or the names of groups of columns, leave gaps. A true header may lack its first name.
        let has_gaps =
            |row: &[String]| row.len() < usual || row.iter().take(usual).skip(1).any(|cell| cell.trim().is_empty());
        let full = (first..searched).find(|&at| !has_gaps(&self.rows[at]));
        full.filter(|&at| at > first && self.is_plainly_header(at)).unwrap_or(first)
    }

    /// The rows below the header.
    pub(crate) fn below(&self) -> &[Vec<String>] {
        self.rows.get(self.header + 1..).unwrap_or_default()
    }

    /// Whether the row `at` is all words, with numbers, dates or booleans below one of them.
    pub(crate) fn is_plainly_header(&self, at: usize) -> bool {
        let row = &self.rows[at];
        let is_over_values = |column: usize| look(&row[column]) == Look::Text && self.look_below(at, column).is_some();
        !row.iter().any(|cell| look(cell).is_value()) && (0..row.len()).any(is_over_values)
    }

    /// The kind of value that nearly all cells of a column have below the row `at`, unless that is text.
    fn look_below(&self, at: usize, column: usize) -> Option<Look> {
        let looks = self.rows[at + 1..].iter().filter_map(|row| row.get(column)).map(|cell| look(cell));
        let looks: Vec<_> = looks.filter(|look| *look != Look::Empty).collect();
        let first = looks.iter().copied().find(|look| look.is_value())?;
        (looks.iter().filter(|look| **look == first).count() * 10 >= looks.len() * 9).then_some(first)
    }

    /// The cells of the header that are values like those below them, if it has no word above such values.
    fn values_in_header(&self) -> Vec<&str> {
        let row = &self.rows[self.header];
        let mut values = Vec::new();
        for (column, cell) in row.iter().enumerate() {
            match (look(cell), self.look_below(self.header, column)) {
                (Look::Empty, _) => {}
                (own, Some(below)) if own != below => return Vec::new(),
                (own, below) if own.is_value() && (below.is_some() || self.below().is_empty()) => {
                    values.push(cell.trim())
                }
                _ => {}
            }
        }
        values
    }

    /// Names the columns, and reports the rows that are passed over. The sample must have a row.
    pub(crate) fn columns(&self, scan: &Scan, file: &SourceFile) -> Result<Columns> {
        let found = &self.rows[self.header];
        let rows = self.below();
        let usual = most_common(if rows.is_empty() { &self.rows[..] } else { rows }.iter().map(Vec::len));
        if scan.options.given.headerless {
            return Ok(in_declared_order(scan, file, found.len(), usual));
        }
        self.check_is_not_data(scan, file)?;
        let named = filled_width(found);
        let titles = &self.rows[..self.header];
        let may_be_data = |title: &Vec<String>| {
            filled_width(title) * 2 > named
                || (title.len() == found.len() && title.iter().any(|cell| look(cell).is_value()))
        };
        if titles.iter().any(|title| !scan.declared || may_be_data(title)) {
            let titles = counted(titles.len() as u64, "row");
            let warning = format!("{titles} above the header taken for a title; `skip_rows` says where the header is");
            scan.warn(file, "titles", &warning);
        }
        self.warn_of_second_header(scan, file);
        // A separator may end the header, the rows, or both.
        let trailing = rows.iter().all(|row| filled_width(row) <= named || row.len() != usual);
        let agreed = rows.iter().filter(|row| row.len() == usual).count() * 10 >= rows.len() * 9;
        let width = if !rows.is_empty() && agreed && trailing && usual >= named { usual } else { found.len() };
        let kept = if trailing { named } else { found.len() };
        let headers = found.iter().take(kept).enumerate().map(|(at, cell)| column_name(at, cell)).collect();
        Ok(Columns { headers, width })
    }

    fn check_is_not_data(&self, scan: &Scan, file: &SourceFile) -> Result<()> {
        let options = &scan.options.given;
        let values = if self.named > 0 || options.states_header { Vec::new() } else { self.values_in_header() };
        if values.is_empty() {
            return Ok(());
        }
        let doubt = format!(
            "the row taken for the header looks like data ({}); say `header = false` if it is data, or `header = true`",
            quoted(values.iter().take(5).map(|value| abridged(value)))
        );
        // Columns are often named by years, or numbered.
        let is_year = |value: &&str| matches!(value.parse(), Ok(1900..=2100));
        let is_numbered = values.len() > 1 && values.iter().zip(0..).all(|(value, number)| value.parse() == Ok(number));
        if values.iter().all(is_year) || is_numbered {
            scan.warn(file, "header", &doubt);
            return Ok(());
        }
        Err(ErrorKind::Refused.error(doubt))
    }

    /// A row of units would turn every column to text. With declared columns it is malformed instead.
    fn warn_of_second_header(&self, scan: &Scan, file: &SourceFile) {
        if !scan.declared && self.below().len() > 2 && self.is_plainly_header(self.header + 1) {
            let warning = "the row below the header has words where the others have values, so those columns are text; remove it if it is part of the header";
            scan.warn(file, "second header", warning);
        }
    }
}

impl Look {
    fn is_value(self) -> bool {
        matches!(self, Self::Number | Self::Date | Self::Bool)
    }
}

fn look(cell: &str) -> Look {
    let cell = cell.trim();
    if is_null_word(cell) {
        Look::Empty
    } else if cell.eq_ignore_ascii_case("true") || cell.eq_ignore_ascii_case("false") {
        Look::Bool
    } else if !cell.contains(|c: char| c.is_ascii_digit()) {
        Look::Text
    } else if numbers::normalize(cell, || Ok(b'.')).is_ok() {
        Look::Number
    } else if dates::may_be_date(cell) {
        Look::Date
    } else {
        Look::Text
    }
}

/// The columns of a table with no header, whose first row has `first_width` cells.
fn in_declared_order(scan: &Scan, file: &SourceFile, first_width: usize, usual_width: usize) -> Columns {
    let declared = scan.fields.iter().filter(|field| scan.declared && !holds_path(field));
    let mut headers: Vec<_> = declared.map(|field| header(field).to_owned()).collect();
    if headers.len() > usual_width {
        let folders = file.folder_values();
        headers.retain(|name| folders.iter().all(|(key, _)| normalized_name(key) != normalized_name(name)));
    }
    headers.extend((headers.len()..first_width).map(|at| column_name(at, "")));
    headers.truncate(usual_width.max(1));
    Columns { width: headers.len(), headers }
}

/// The name that a header's cell at the position `at` gives its column.
pub(super) fn column_name(at: usize, cell: &str) -> String {
    if cell.trim().is_empty() { format!("column_{}", at + 1) } else { cell.trim().to_owned() }
}

/// The width of a row without the empty cells at its end.
pub(crate) fn filled_width(row: &[String]) -> usize {
    row.iter().rposition(|cell| !cell.trim().is_empty()).map_or(0, |last| last + 1)
}

fn most_common(widths: impl Iterator<Item = usize>) -> usize {
    let widths: Vec<_> = widths.collect();
    widths.iter().copied().max_by_key(|width| widths.iter().filter(|other| *other == width).count()).unwrap_or(0)
}
