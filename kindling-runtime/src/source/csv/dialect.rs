//! Tells from the first lines of a file how it is delimited and where its header is.

use std::collections::HashSet;

use super::records::{Quoting, Record, Records, Syntax};
use crate::error::{Kind, Result};
use crate::source::files::Reading;
use crate::source::listing::SourceFile;
use crate::types::fit::loose;
use crate::types::{header, holds_path};

const DELIMITERS: [u8; 4] = [b',', b';', b'\t', b'|'];
/// How many records are looked at. The header must be in the first half.
const SAMPLE: usize = 100;

#[derive(Debug, Clone)]
pub(super) struct Dialect {
    pub(super) syntax: Syntax,
    pub(super) headers: Vec<String>,
    /// The cells in each record. Those beyond the headers follow a trailing separator, and are empty.
    pub(super) width: usize,
    /// The lines above the first record.
    pub(super) preamble: u64,
    /// The rows above the header that were taken for titles, if they may be more than that.
    pub(super) titles: usize,
}

/// One way to read the head.
struct Candidate<'a> {
    syntax: Syntax,
    text: &'a str,
    sample: Records,
    header: usize,
    /// How many wanted columns the header names.
    named: usize,
}

/// `None` if the file has no record at all.
pub(super) fn detect(reading: &Reading, file: &SourceFile, head: &str, newline: u8) -> Result<Option<Dialect>> {
    let options = &reading.options.given;
    let first_line = head.split(char::from(newline)).next().unwrap_or_default();
    let announced = match first_line.trim_matches(['"', '\r']).as_bytes() {
        [b's' | b'S', b'e' | b'E', b'p' | b'P', b'=', delimiter] => Some(*delimiter),
        _ => None,
    };
    let text = if announced.is_some() { head.get(first_line.len() + 1..).unwrap_or_default() } else { head };
    let delimiters = options.delimiter.or(announced).map_or(DELIMITERS.to_vec(), |delimiter| vec![delimiter]);
    let candidates = delimiters
        .into_iter()
        .map(|delimiter| Candidate::new(reading, text, Syntax { delimiter, newline, padded: false }));
    // Among equals the last is taken, and a comma is likeliest.
    let Some(mut best) = candidates.rev().max_by_key(|candidate| candidate.score(reading)) else {
        return Ok(None);
    };
    let Some(&found) = best.sample.records.get(best.header) else { return Ok(None) };
    if best.syntax.delimiter != b' ' && best.is_padded(&found) {
        best = Candidate::new(reading, text, Syntax { padded: true, ..best.syntax });
    }
    let Some(found) = best.sample.records.get(best.header) else { return Ok(None) };
    let lines_to = |end: usize| {
        u64::from(announced.is_some()) + memchr::memchr_iter(newline, &text.as_bytes()[..end]).count() as u64
    };
    if options.headerless {
        let wanted = reading
            .fields
            .iter()
            .filter(|field| reading.declared && !holds_path(field))
            .map(|field| header(field).to_owned());
        let mut headers: Vec<_> = wanted.collect();
        if headers.len() > best.usual_width() {
            let folders = file.folder_values();
            headers.retain(|name| folders.iter().all(|(key, _)| loose(key) != loose(name)));
        }
        headers.extend((headers.len()..found.width as usize).map(|at| format!("column_{}", at + 1)));
        headers.truncate(best.usual_width().max(1));
        return Ok(Some(Dialect {
            syntax: best.syntax,
            width: headers.len(),
            headers,
            preamble: lines_to(0),
            titles: 0,
        }));
    }
    if found.quoting == Quoting::Unclosed {
        return Err(Kind::Refused
            .error(format!("line {}: a quote in the header is never closed", lines_to(found.span().start) + 1)));
    }
    let name = |(at, cell): (usize, &str)| {
        Some(cell.trim()).filter(|name| !name.is_empty()).map_or_else(|| format!("column_{}", at + 1), str::to_owned)
    };
    let named = best.filled_width(found);
    let (titles, rows) = (&best.sample.records[..best.header], &best.sample.records[best.header + 1..]);
    let are_doubtful = !reading.declared || titles.iter().any(|title| best.filled_width(title) * 2 > named);
    // A separator may end the header, the rows, or both.
    let usual = best.usual_width();
    let trailing = rows.iter().all(|row| best.filled_width(row) <= named || row.width as usize != usual);
    let agreed = rows.iter().filter(|row| row.width as usize == usual).count() * 10 >= rows.len() * 9;
    let width = if !rows.is_empty() && agreed && trailing && usual >= named { usual } else { found.width as usize };
    let kept = if trailing { named } else { found.width as usize };
    let headers = best.sample.cells(text, found).take(kept).enumerate().map(name).collect();
    Ok(Some(Dialect {
        syntax: best.syntax,
        headers,
        width,
        preamble: lines_to(found.span().end) + 1,
        titles: if are_doubtful { titles.len() } else { 0 },
    }))
}

impl<'a> Candidate<'a> {
    fn new(reading: &Reading, text: &'a str, syntax: Syntax) -> Self {
        let mut this = Self { syntax, text, sample: syntax.split(text, SAMPLE), header: 0, named: 0 };
        let options = &reading.options.given;
        if options.headerless {
            return this;
        }
        let wanted: HashSet<_> =
            reading.fields.iter().filter(|_| reading.declared).map(|field| loose(header(field))).collect();
        let names = |record: &Record| -> HashSet<_> {
            this.sample.cells(text, record).map(loose).filter(|cell| wanted.contains(cell)).collect()
        };
        let places = this.sample.records.iter().take(if options.skip_rows.is_some() { 1 } else { SAMPLE / 2 });
        let names: Vec<_> = places.clone().map(names).collect();
        // Where exports were joined, a later header may name more. The first that would do is the one.
        let would_do = |best: &HashSet<String>, own: &HashSet<String>| {
            let required = reading.fields.iter().filter(|field| !field.is_nullable()).map(|field| loose(header(field)));
            own.len() * 2 > best.len() && required.filter(|name| best.contains(name)).all(|name| own.contains(&name))
        };
        let best = names.iter().rev().max_by_key(|names| names.len());
        let by_name = best.and_then(|best| Some((names.iter().position(|own| would_do(best, own))?, best.len())));
        // A title fills few cells, all at the start of its row.
        let usual = commonest(this.sample.records.iter().skip(1).map(|record| this.filled_width(record)));
        let by_shape = || places.clone().position(|record| this.filled_width(record) * 2 > usual).unwrap_or(0);
        (this.header, this.named) = by_name.unwrap_or_else(|| (by_shape(), 0));
        this
    }

    /// Names count most. Then the header should have several cells, and the rows as many.
    fn score(&self, reading: &Reading) -> (usize, bool, usize, usize) {
        let Some((header, rows)) = self.sample.records.get(self.header..).and_then(<[Record]>::split_first) else {
            return (0, false, 0, 0);
        };
        let agreeing = rows.iter().filter(|row| {
            row.width.abs_diff(header.width) <= u32::from(header.width > 1) && row.quoting == Quoting::Sound
        });
        let agreeing = agreeing.count();
        let expected =
            reading.declared && reading.options.given.headerless && header.width as usize == reading.fields.len();
        (
            self.named + usize::from(expected),
            header.width > 1 && agreeing * 2 >= rows.len(),
            agreeing * 100 / rows.len().max(1),
            header.width as usize,
        )
    }

    /// The commonest width below the header.
    fn usual_width(&self) -> usize {
        let records = &self.sample.records;
        let rows = records.get(self.header + 1..).filter(|rows| !rows.is_empty()).unwrap_or(records);
        commonest(rows.iter().map(|record| record.width as usize))
    }

    /// The width of `record` without the empty cells at its end.
    fn filled_width(&self, record: &Record) -> usize {
        self.sample.cells(self.text, record).rposition(|cell| !cell.trim().is_empty()).map_or(0, |last| last + 1)
    }

    fn is_padded(&self, header: &Record) -> bool {
        let filled = self.filled_width(header);
        filled > 1 && self.sample.cells(self.text, header).take(filled).skip(1).all(|cell| cell.starts_with(' '))
    }
}

fn commonest(widths: impl Iterator<Item = usize>) -> usize {
    let widths: Vec<_> = widths.collect();
    widths.iter().copied().max_by_key(|width| widths.iter().filter(|other| *other == width).count()).unwrap_or(0)
}
