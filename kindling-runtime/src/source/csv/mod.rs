//! CSV and its kin.

mod dialect;
mod records;

use std::collections::BTreeMap;
use std::sync::Arc;

use datafusion::arrow::datatypes::Field;
use kindling_core::words::{counted, quoted};

use self::dialect::Dialect;
use self::records::{Quoting, Record, Records};
use super::columns;
use super::files::{Decoded, Opened, Reading};
use super::infer::Guess;
use super::listing::SourceFile;
use super::text::Cells;
use super::text::builder::Builder;
use super::text::chunks::{Chunk, Text};
use super::text::survey::{self, Evidence, Survey};
use crate::engine::feed::{self, Lazy};
use crate::error::{Kind, Result};

const BLOCK_ROWS: usize = 128;

pub(super) fn open(reading: &Arc<Reading>, file: &SourceFile) -> Result<Opened> {
    let Some((dialect, chunks)) = start(reading, file)? else {
        return Ok(Opened { headers: None, parts: Box::new(std::iter::empty()) });
    };
    let positions = columns::positions(&reading.fields, &dialect.headers)?;
    let survey = Survey::new(evidence(reading.clone(), file.clone(), positions.clone()));
    let cells = Cells {
        reading: reading.clone(),
        file: file.clone(),
        survey,
        presumes_point: dialect.syntax.delimiter != b';',
    };
    let headers = Some(dialect.headers.clone());
    let shared = Arc::new((cells, dialect, positions));
    let parts = chunks.map(move |chunk| {
        let (shared, chunk) = (shared.clone(), chunk?);
        Ok(Box::new(std::iter::once_with(move || decode(&shared.0, &shared.1, &shared.2, chunk))) as Lazy<Decoded>)
    });
    Ok(Opened { headers, parts: Box::new(parts) })
}

/// The file's dialect, and the text of its rows.
fn start(reading: &Reading, file: &SourceFile) -> Result<Option<(Dialect, Lazy<Chunk>)>> {
    let mut text = Text::open(reading, file)?;
    text.skip_lines(reading.options.given.skip_rows.unwrap_or(0))?;
    let Some(dialect) = dialect::detect(reading, file, &text.head(), text.newline)? else {
        return Ok(None);
    };
    let (syntax, delimiter) = (dialect.syntax, dialect.syntax.delimiter.escape_ascii());
    tracing::debug!(
        "{}: {}, delimiter `{delimiter}`, {} above the rows, headers {}",
        file.shown,
        text.form(),
        counted(dialect.preamble, "line"),
        quoted(&dialect.headers)
    );
    if dialect.titles > 0 {
        let titles = counted(dialect.titles as u64, "row");
        reading.warn(
            file,
            "titles",
            &format!("{titles} above the header taken for a title; `skip_rows` says where the header is"),
        );
    }
    text.skip_lines(dialect.preamble)?;
    Ok(Some((dialect, Box::new(text.chunks(move |bytes| syntax.boundary(bytes))))))
}

/// The chunk's records, and what is wrong with those whose cells cannot be told apart.
fn split(dialect: &Dialect, chunk: &Chunk) -> Result<(Records, BTreeMap<usize, String>)> {
    let (text, split) = (&chunk.text, dialect.syntax.split(&chunk.text, usize::MAX));
    // Such a record has swallowed others, so it must not pass for one bad row.
    let lines = |bytes: &[u8]| memchr::memchr_iter(dialect.syntax.newline, bytes).count() as u64;
    let is_runaway = |record: &&Record| match record.quoting {
        Quoting::Sound => false,
        Quoting::Stray => lines(&text.as_bytes()[record.span()]) > 0,
        Quoting::Unclosed => true,
    };
    if let Some(record) = split.records.iter().find(is_runaway) {
        let line = chunk.line + lines(&text.as_bytes()[..record.span().start]);
        return Err(Kind::Refused.error(format!(
            "line {line}: a quote is never closed, so the rows after it cannot be told apart; close it, or double it"
        )));
    }
    let named = dialect.headers.len();
    let flaw = |record: &Record| {
        let width = record.width as usize;
        if record.quoting == Quoting::Stray {
            Some("text follows a closing quote (a quote inside quotes is written twice)".to_owned())
        } else if width != dialect.width
            || (width > named && split.cells(text, record).skip(named).any(|cell| !cell.trim().is_empty()))
        {
            Some(format!(
                "it has {} where {} are expected",
                counted(width as u64, "field"),
                if width == dialect.width { named } else { dialect.width }
            ))
        } else {
            chunk.damage(&text[record.span()])
        }
    };
    let errors = split.records.iter().enumerate().filter_map(|(row, record)| Some((row, flaw(record)?))).collect();
    Ok((split, errors))
}

/// Calls `each` with the cell at `position` of every sound record.
fn each_cell(
    chunk: &Chunk,
    (split, errors): &(Records, BTreeMap<usize, String>),
    position: usize,
    mut each: impl FnMut(&str),
) {
    let sound = split.records.iter().enumerate().filter(|(row, _)| !errors.contains_key(row));
    sound.for_each(|(_, record)| each(split.cell(&chunk.text, record, position)));
}

fn decode(cells: &Cells, dialect: &Dialect, positions: &[Option<usize>], chunk: Chunk) -> Result<Decoded> {
    let (split, mut errors) = split(dialect, &chunk)?;
    let rows = split.records.len();
    let mut sound = vec![true; rows];
    errors.keys().for_each(|&row| sound[row] = false);
    let builder =
        |(field, position): (&Arc<Field>, &Option<usize>)| position.map(|at| (at, Builder::new(cells, field, rows)));
    let mut builders: Vec<_> = cells.reading.fields.iter().zip(positions).map(builder).collect();
    let mut doubt = None;
    // A column at a time keeps each loop to one type, and a block at a time keeps its text in the cache.
    'blocks: for block in (0..rows).step_by(BLOCK_ROWS).map(|start| start..rows.min(start + BLOCK_ROWS)) {
        for (position, builder) in builders.iter_mut().flatten() {
            for ((record, sound), row) in
                split.records[block.clone()].iter().zip(&sound[block.clone()]).zip(block.clone())
            {
                if !sound {
                    builder.push_null();
                } else if let Err(flaw) = builder.push_cell(split.cell(&chunk.text, record, *position)) {
                    match flaw.into_message() {
                        Ok(message) => _ = errors.entry(row).or_insert(message),
                        Err(error) => {
                            doubt = Some((row, error));
                            break 'blocks;
                        }
                    }
                }
            }
        }
    }
    let records = split.records;
    let mut locate = chunk.locator(dialect.syntax.newline, move |row| records[row].span());
    match doubt {
        Some((row, error)) => Err(error.within(format!("line {}", locate(row).0))),
        None => {
            let columns = builders.into_iter().map(|builder| builder.map(|(_, builder)| builder.finish()).transpose());
            Ok(Decoded { rows, columns: columns.collect::<Result<_>>()?, errors, locate })
        }
    }
}

fn evidence(reading: Arc<Reading>, file: SourceFile, positions: Vec<Option<usize>>) -> Lazy<Evidence> {
    feed::deferred(move || {
        let Some((dialect, chunks)) = start(&reading, &file)? else {
            return Ok(Box::new(std::iter::empty()));
        };
        Ok(Box::new(chunks.map(move |chunk| {
            let (chunk, mut evidence) = (chunk?, Evidence::default());
            let records = split(&dialect, &chunk)?;
            for (field, position) in reading.fields.iter().zip(&positions) {
                if let (Some(position), [(key, is_number)]) = (position, &survey::surveyed("", field)[..]) {
                    each_cell(&chunk, &records, *position, |cell| evidence.observe(key, *is_number, cell));
                }
            }
            Ok(evidence)
        })))
    })
}

pub(super) fn guess(reading: &Reading, file: &SourceFile) -> Result<Guess> {
    let Some((dialect, chunks)) = start(reading, file)? else { return Ok(Guess::Nothing) };
    let options = &reading.options.given;
    let commas = options.decimal.map_or(dialect.syntax.delimiter == b';', |mark| mark == b',');
    let mut guesses = vec![Guess::Nothing; dialect.headers.len()];
    for chunk in chunks {
        let chunk = chunk?;
        let records = split(&dialect, &chunk)?;
        for (position, guess) in guesses.iter_mut().enumerate() {
            each_cell(&chunk, &records, position, |cell| {
                if *guess != Guess::Text && options.null.iter().all(|null| null != cell) {
                    guess.join(Guess::by_format(cell, options).unwrap_or_else(|| Guess::of_cell(cell, commas)));
                }
            });
        }
    }
    if let Some(twice) = dialect
        .headers
        .iter()
        .find(|name| dialect.headers.iter().filter(|other| other.eq_ignore_ascii_case(name)).count() > 1)
    {
        return Err(Kind::Refused.error(format!("two columns have the header `{twice}`; rename or remove one")));
    }
    Ok(Guess::Record(dialect.headers.into_iter().zip(guesses).collect()))
}
