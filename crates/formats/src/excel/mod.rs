//! Workbooks: one sheet of each, with the rules for headers and text values that CSV has.

mod cell;
mod sheet;
#[cfg(test)]
mod tests;
mod workbook;

use std::collections::BTreeMap;
use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use kindling_base::error::{ErrorKind, Result};
use kindling_base::exec::feed::Lazy;

use self::cell::Cell;
use self::sheet::Table;
use crate::columns;
use crate::files::listing::SourceFile;
use crate::format::{DecodedRecords, FileFormat, OpenedFile};
use crate::infer::FileColumns;
use crate::scan::Scan;
use crate::table::column_types::{self, ColumnType};
use crate::text::ParseContext;
use crate::text::builder::ColumnBuilder;
use crate::text::detector::{self, FormatDetector, FormatVotes};

const BATCH_ROWS: usize = 8192;

/// Excel and OpenDocument workbooks. A sheet is held in memory while it is read.
pub(crate) struct ExcelFormat;

impl FileFormat for ExcelFormat {
    fn extensions(&self) -> &'static [&'static str] {
        &["xlsx", "xlsm", "xlsb", "xls", "ods"]
    }

    fn open(&self, scan: &Arc<Scan>, file: &SourceFile) -> Result<OpenedFile> {
        let Some(table) = read(scan, file)? else {
            return Ok(OpenedFile { headers: None, parts: Box::new(std::iter::empty()) });
        };
        let table = Arc::new(table);
        let positions = columns::positions(&scan.fields, &table.headers)?;
        let detector = FormatDetector::new(votes(scan.clone(), table.clone(), positions.clone()));
        let context = ParseContext { scan: scan.clone(), file: file.clone(), detector, presumes_point: true };
        let headers = Some(table.headers.clone());
        let rows = table.rows.len();
        let decoder = Arc::new(RowDecoder { context, table, positions });
        let parts = (0..rows).step_by(BATCH_ROWS).map(move |start| {
            let decoder = decoder.clone();
            Ok(Box::new(std::iter::once_with(move || decoder.decode(start..rows.min(start + BATCH_ROWS))))
                as Lazy<DecodedRecords>)
        });
        Ok(OpenedFile { headers, parts: Box::new(parts) })
    }

    fn infer_columns(&self, scan: &Scan, file: &SourceFile) -> Result<FileColumns> {
        let Some(table) = read(scan, file)? else { return Ok(FileColumns::default()) };
        let mut types = vec![ColumnType::default(); table.headers.len()];
        for (column, cell) in table.rows.iter().flat_map(|row| &row.cells) {
            types.get_mut(*column).into_iter().for_each(|column_type| cell.add_to(column_type, &scan.options.given));
        }
        column_types::file_columns(table.headers, types)
    }

    fn rows_per_byte(&self, _scan: &Scan, _file: &SourceFile) -> Option<f64> {
        None
    }

    fn is_compressed(&self, _file: &SourceFile) -> bool {
        true
    }

    fn is_text(&self) -> bool {
        false
    }

    fn has_row_groups(&self) -> bool {
        false
    }

    fn is_columnar(&self) -> bool {
        false
    }
}

/// The readers of the binary formats trust the offsets in a file, so a damaged one can make them panic.
fn read(scan: &Scan, file: &SourceFile) -> Result<Option<Table>> {
    catch_unwind(AssertUnwindSafe(|| Table::read(scan, file)))
        .unwrap_or_else(|_| Err(ErrorKind::Refused.error("this workbook is damaged; fetch or save it again")))
}

/// What the threads that decode the rows of one sheet share.
struct RowDecoder {
    context: ParseContext,
    table: Arc<Table>,
    /// For each wanted column, its position in a row.
    positions: Vec<Option<usize>>,
}

impl RowDecoder {
    fn decode(&self, range: Range<usize>) -> Result<DecodedRecords> {
        let scan = &self.context.scan;
        let rows = &self.table.rows[range.clone()];
        let width = self.table.headers.len();
        let too_wide = rows.iter().enumerate().filter(|(_, row)| row.width() > width);
        let mut errors: BTreeMap<_, _> = too_wide
            .map(|(at, row)| (at, format!("it has a value in column {}, and the header ends at {width}", row.width())))
            .collect();
        let mut columns = Vec::new();
        for (field, position) in scan.fields.iter().zip(&self.positions) {
            let Some(position) = *position else {
                columns.push(None);
                continue;
            };
            let mut builder = ColumnBuilder::new(&self.context, field, rows.len());
            for (at, row) in rows.iter().enumerate() {
                match row.cell(position).map(|cell| cell.push_to(&mut builder, field.data_type(), &scan.options.given))
                {
                    None => builder.push_null(),
                    Some(Ok(())) => {}
                    Some(Err(value_error)) => {
                        let message = value_error.into_message().map_err(|error| error.at_line(row.number))?;
                        errors.entry(at).or_insert(message);
                    }
                }
            }
            columns.push(Some(builder.finish()?));
        }
        let table = self.table.clone();
        let locate = move |at: usize| {
            let row = &table.rows[range.start + at];
            (row.number, row.texts(row.width()).join("\t"))
        };
        Ok(DecodedRecords { rows: rows.len(), columns, errors, locate: Box::new(locate) })
    }
}

/// The votes of the cells that hold text, on decimal marks and date orders.
fn votes(scan: Arc<Scan>, table: Arc<Table>, positions: Vec<Option<usize>>) -> Lazy<FormatVotes> {
    Box::new(std::iter::once_with(move || {
        let mut votes = FormatVotes::default();
        for (field, position) in scan.fields.iter().zip(positions) {
            if let Some(position) = position
                && let [(key, is_number)] = &detector::columns_to_detect("", field)[..]
            {
                for row in &table.rows {
                    if let Some(Cell::Text(text)) = row.cell(position) {
                        votes.observe(key, *is_number, text);
                    }
                }
            }
        }
        Ok(votes)
    }))
}
