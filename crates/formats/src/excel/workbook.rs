//! Opens a workbook, and loads the cells of its sheets.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::io::{Cursor, Read};

use bytes::Bytes;
use calamine::{Data, DataRef, Ods, Reader, SheetType, SheetVisible, Sheets, Xls, Xlsb, Xlsx};
use kindling_base::error::{Error, ErrorKind, Result};
use zip::ZipArchive;

use super::cell::Cell;
use crate::files::listing::SourceFile;
use crate::files::packed;
use crate::scan::Scan;

/// The most columns that a sheet has in any spreadsheet program.
const COLUMN_LIMIT: u32 = 1 << 14;

/// A workbook in memory, whose sheets have not been read.
pub(super) struct Workbook {
    sheets: Sheets<Cursor<Bytes>>,
    /// The most bytes that it may unpack to.
    limit: u64,
}

/// A row that has a value.
pub(super) struct Row {
    /// Its number in the sheet, from 1.
    pub(super) number: u64,
    /// Its cells with their columns, in that order. Empty ones take no room, however far apart the others are.
    pub(super) cells: Vec<(usize, Cell)>,
}

impl Row {
    pub(super) fn cell(&self, column: usize) -> Option<&Cell> {
        self.cells.binary_search_by_key(&column, |(column, _)| *column).ok().map(|at| &self.cells[at].1)
    }

    /// The columns up to its last cell that is not blank.
    pub(super) fn width(&self) -> usize {
        let is_filled = |(_, cell): &&(usize, Cell)| !matches!(cell, Cell::Text(text) if text.trim().is_empty());
        self.cells.iter().rfind(is_filled).map_or(0, |(column, _)| column + 1)
    }

    /// The text of its first `width` cells.
    pub(super) fn texts(&self, width: usize) -> Vec<Cow<'_, str>> {
        (0..width).map(|column| self.cell(column).map(Cell::text).unwrap_or_default()).collect()
    }
}

impl Workbook {
    /// The first bytes tell the kind of workbook, whatever the file is called.
    pub(super) fn open(scan: &Scan, file: &SourceFile) -> Result<Self> {
        let limit = scan.options.max_unpacked.unwrap_or(packed::ALLOWED_BYTES);
        if file.meta.size > limit {
            return Err(packed::too_large(limit));
        }
        let mut bytes = Vec::new();
        scan.byte_reader(file)?.read_to_end(&mut bytes).map_err(packed::read_error)?;
        let bytes = Bytes::from(bytes);
        let content = Cursor::new(bytes.clone());
        let sheets = match bytes[..] {
            [b'P', b'K', ..] => {
                let archive = ZipArchive::new(content.clone()).map_err(unreadable)?;
                // The `zip` crate fails a part that unpacks to more than it states.
                let size = |at| archive.by_index_data(at).map_or(0, |entry| u128::from(entry.size()));
                if (0..archive.len()).map(size).sum::<u128>() > u128::from(limit) {
                    return Err(packed::too_large(limit));
                }
                if archive.index_for_name("xl/workbook.bin").is_some() {
                    Sheets::Xlsb(Xlsb::new(content).map_err(unreadable)?)
                } else if archive.index_for_name("content.xml").is_some() {
                    Sheets::Ods(Ods::new(content).map_err(unreadable)?)
                } else {
                    Sheets::Xlsx(Xlsx::new(content).map_err(unreadable)?)
                }
            }
            [0xd0, 0xcf, 0x11, 0xe0, ..] => Sheets::Xls(Xls::new(content).map_err(|error| {
                ErrorKind::Refused.error(format!(
                    "this workbook is protected by a password, or damaged ({error}); save it again without one"
                ))
            })?),
            _ => {
                let problem = "this is not a workbook; save it as .xlsx, or read it with `csv = \"…\"` if it is text";
                return Err(ErrorKind::Refused.error(problem));
            }
        };
        Ok(Self { sheets, limit })
    }

    /// The names of the sheets that hold cells, each with whether it is visible.
    pub(super) fn sheet_names(&self) -> Vec<(String, bool)> {
        let sheets = self.sheets.sheets_metadata().iter().filter(|sheet| sheet.typ == SheetType::WorkSheet);
        sheets.map(|sheet| (sheet.name.clone(), sheet.visible == SheetVisible::Visible)).collect()
    }

    /// The rows of the sheet `name` that are not blank, in their order.
    pub(super) fn rows(&mut self, name: &str) -> Result<Vec<Row>> {
        let mut grid = Grid { rows: BTreeMap::new(), bytes: 0, limit: self.limit };
        if let Sheets::Xlsx(workbook) = &mut self.sheets {
            let mut cells = workbook.worksheet_cells_reader(name).map_err(unreadable)?;
            while let Some(cell) = cells.next_cell_with_formula_metadata().map_err(unreadable)? {
                let value = match cell.value {
                    DataRef::Empty if cell.formula.is_some() => Some(Cell::unreadable(
                        "=…",
                        "is a formula whose value was never saved (open the workbook in a spreadsheet and save it)",
                    )),
                    value => Cell::new(Data::from(value)),
                };
                grid.add(cell.pos, value)?;
            }
        } else {
            let range = self.sheets.worksheet_range(name).map_err(unreadable)?;
            let (top, left) = range.start().unwrap_or_default();
            for (row, column, data) in range.used_cells() {
                grid.add((top + row as u32, left + column as u32), Cell::new(data.clone()))?;
            }
        }
        let row = |(at, mut cells): (u32, Vec<(usize, Cell)>)| {
            cells.sort_by_key(|(column, _)| *column);
            Row { number: u64::from(at) + 1, cells }
        };
        Ok(grid.rows.into_iter().map(row).filter(|row| row.width() > 0).collect())
    }
}

/// The cells of a sheet as they are loaded. One stored text may fill any number of them, so their size is counted.
struct Grid {
    rows: BTreeMap<u32, Vec<(usize, Cell)>>,
    bytes: u64,
    limit: u64,
}

impl Grid {
    fn add(&mut self, (row, column): (u32, u32), cell: Option<Cell>) -> Result<()> {
        let Some(cell) = cell else { return Ok(()) };
        self.bytes += size_of::<Cell>() as u64 + if let Cell::Text(text) = &cell { text.len() as u64 } else { 0 };
        if self.bytes > self.limit {
            return Err(packed::too_large(self.limit));
        }
        if column >= COLUMN_LIMIT {
            return Err(unreadable("a cell lies beyond the last column"));
        }
        self.rows.entry(row).or_default().push((column as usize, cell));
        Ok(())
    }
}

fn unreadable(cause: impl std::fmt::Display) -> Error {
    ErrorKind::Refused.error(format!("this is not a whole workbook ({cause}); fetch or save it again"))
}
