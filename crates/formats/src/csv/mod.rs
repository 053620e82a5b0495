//! CSV and other delimited text.

mod candidate;
mod dialect;
mod head;
mod records;
mod rows;
mod syntax;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use datafusion::arrow::datatypes::Field;
use kindling_base::error::Result;
use kindling_base::exec::feed::{self, Lazy};
use kindling_core::words::{counted, quoted};

use self::dialect::Dialect;
use self::head::Head;
use self::rows::Rows;
use crate::columns;
use crate::files::listing::SourceFile;
use crate::files::names;
use crate::format::{DecodedRecords, FileFormat, OpenedFile};
use crate::infer::FileColumns;
use crate::scan::Scan;
use crate::table::column_types::{self, ColumnType};
use crate::text::builder::ColumnBuilder;
use crate::text::chunks::{Chunk, TextReader};
use crate::text::detector::{self, FormatDetector, FormatVotes};
use crate::text::{ParseContext, line_ends};

const BLOCK_ROWS: usize = 128;

/// Delimited text, whose dialect is detected for each file.
pub(crate) struct CsvFormat;

impl FileFormat for CsvFormat {
    fn extensions(&self) -> &'static [&'static str] {
        &["csv", "tsv", "tab", "psv", "txt"]
    }

    fn open(&self, scan: &Arc<Scan>, file: &SourceFile) -> Result<OpenedFile> {
        let Some((dialect, chunks)) = open_text(scan, file)? else {
            return Ok(OpenedFile { headers: None, parts: Box::new(std::iter::empty()) });
        };
        let positions = columns::positions(&scan.fields, &dialect.headers)?;
        let detector = FormatDetector::new(chunk_votes(scan.clone(), file.clone(), positions.clone()));
        let context = ParseContext {
            scan: scan.clone(),
            file: file.clone(),
            detector,
            presumes_point: dialect.syntax.delimiter != b';',
        };
        let headers = Some(dialect.headers.clone());
        let decoder = Arc::new(ChunkDecoder { context, dialect, positions });
        let parts = chunks.map(move |chunk| {
            let decoder = decoder.clone();
            let chunk = chunk?;
            Ok(Box::new(std::iter::once_with(move || {
                decode(&decoder.context, &decoder.dialect, &decoder.positions, chunk)
            })) as Lazy<DecodedRecords>)
        });
        Ok(OpenedFile { headers, parts: Box::new(parts) })
    }

    fn infer_columns(&self, scan: &Scan, file: &SourceFile) -> Result<FileColumns> {
        infer_columns(scan, file)
    }

    fn rows_per_byte(&self, scan: &Scan, file: &SourceFile) -> Option<f64> {
        TextReader::open(scan, file).ok()?.lines_per_byte()
    }

    fn is_compressed(&self, file: &SourceFile) -> bool {
        names::is_packed(&file.key)
    }

    fn is_text(&self) -> bool {
        true
    }

    fn has_row_groups(&self) -> bool {
        false
    }

    fn is_columnar(&self) -> bool {
        false
    }
}

/// What the threads that decode the chunks of one file share.
struct ChunkDecoder {
    context: ParseContext,
    dialect: Dialect,
    /// For each wanted column, its position in a record.
    positions: Vec<Option<usize>>,
}

/// Detects the file's dialect, and gives the text of its rows. It is `None` if the file has no record.
fn open_text(scan: &Scan, file: &SourceFile) -> Result<Option<(Dialect, Lazy<Chunk>)>> {
    let mut text = TextReader::open(scan, file)?;
    match scan.options.given.skip_rows {
        Some(lines) => text.skip_lines(lines)?,
        None => text.skip_fence()?,
    }
    let first_lines = text.head();
    let head = Head {
        text: &first_lines,
        is_whole: text.is_all_in_head(),
        ends_in_return: text.newline == b'\r' || line_ends::are_all_lf_cr(first_lines.as_bytes()),
    };
    let Some(dialect) = dialect::detect(scan, file, head)? else {
        return Ok(None);
    };
    let syntax = dialect.syntax;
    let delimiter = dialect.syntax.delimiter.escape_ascii();
    tracing::debug!(
        "{}: {}, delimiter `{delimiter}`, {} above the rows, headers {}",
        file.display_path,
        text.describe(),
        counted(dialect.preamble, "line"),
        quoted(&dialect.headers)
    );
    text.skip_lines(dialect.preamble)?;
    Ok(Some((dialect, Box::new(text.chunks(move |bytes| syntax.boundary(bytes))))))
}

fn decode(
    context: &ParseContext,
    dialect: &Dialect,
    positions: &[Option<usize>],
    chunk: Chunk,
) -> Result<DecodedRecords> {
    let Rows { chunk, split, mut errors } = Rows::new(&context.scan, &context.file, dialect, chunk)?;
    let rows = split.records.len();
    let mut is_valid = vec![true; rows];
    errors.keys().for_each(|&row| is_valid[row] = false);
    let builder = |(field, position): (&Arc<Field>, &Option<usize>)| {
        position.map(|at| (at, ColumnBuilder::new(context, field, rows)))
    };
    let mut builders: Vec<_> = context.scan.fields.iter().zip(positions).map(builder).collect();
    let mut file_error = None;
    // A column at a time keeps each loop to one type, and a block at a time keeps its text in the cache.
    'blocks: for block in (0..rows).step_by(BLOCK_ROWS).map(|start| start..rows.min(start + BLOCK_ROWS)) {
        for (position, builder) in builders.iter_mut().flatten() {
            for ((record, is_valid), row) in
                split.records[block.clone()].iter().zip(&is_valid[block.clone()]).zip(block.clone())
            {
                if !is_valid {
                    builder.push_null();
                } else if let Err(value_error) = builder.push_cell(split.cell(&chunk.text, record, *position)) {
                    match value_error.into_message() {
                        Ok(message) => _ = errors.entry(row).or_insert(message),
                        Err(error) => {
                            file_error = Some((row, error));
                            break 'blocks;
                        }
                    }
                }
            }
        }
    }
    let records = split.records;
    let mut locate = chunk.locator(b'\n', move |row| records[row].span());
    match file_error {
        Some((row, error)) => Err(error.at_line(locate(row).0)),
        None => {
            let columns = builders.into_iter().map(|builder| builder.map(|(_, builder)| builder.finish()).transpose());
            Ok(DecodedRecords { rows, columns: columns.collect::<Result<_>>()?, errors, locate })
        }
    }
}

/// Reads `file` again, for the votes of each chunk on decimal marks and date orders.
fn chunk_votes(scan: Arc<Scan>, file: SourceFile, positions: Vec<Option<usize>>) -> Lazy<FormatVotes> {
    feed::deferred(move || {
        let Some((dialect, chunks)) = open_text(&scan, &file)? else {
            return Ok(Box::new(std::iter::empty()));
        };
        Ok(Box::new(chunks.map(move |chunk| {
            let rows = Rows::new(&scan, &file, &dialect, chunk?)?;
            let mut votes = FormatVotes::default();
            for (field, position) in scan.fields.iter().zip(&positions) {
                if let Some(position) = position
                    && let [(key, is_number)] = &detector::columns_to_detect("", field)[..]
                {
                    rows.each_cell(*position, |cell| votes.observe(key, *is_number, cell));
                }
            }
            Ok(votes)
        })))
    })
}

/// Infers the type of each column from all of its values in `file`.
fn infer_columns(scan: &Scan, file: &SourceFile) -> Result<FileColumns> {
    let Some((dialect, chunks)) = open_text(scan, file)? else { return Ok(FileColumns::default()) };
    let options = &scan.options.given;
    let commas = options.decimal.map_or(dialect.syntax.delimiter == b';', |mark| mark == b',');
    let mut types = vec![ColumnType::default(); dialect.headers.len()];
    for chunk in chunks {
        let rows = Rows::new(scan, file, &dialect, chunk?)?;
        for (position, column_type) in types.iter_mut().enumerate() {
            rows.each_cell(position, |cell| column_type.add_cell(cell, options, commas));
        }
    }
    column_types::file_columns(dialect.headers, types)
}
