//! Chooses the sheet of a workbook that is read, and finds its header.

use kindling_base::error::{ErrorKind, Result};
use kindling_core::words::unknown;

use super::cell::Cell;
use super::workbook::{Row, Workbook};
use crate::files::listing::SourceFile;
use crate::files::names::listed;
use crate::scan::Scan;
use crate::table::header::{SAMPLE_ROWS, Sample};
use crate::table::stray_rows::{self, RepeatedHeader};

/// The table in a sheet.
pub(super) struct Table {
    pub(super) headers: Vec<String>,
    /// The rows below the header.
    pub(super) rows: Vec<Row>,
}

/// The rows of a sheet from `skip_rows` on.
struct Sheet {
    name: String,
    rows: Vec<Row>,
    sample: Sample,
}

impl Table {
    /// The table of `file`, or `None` if its sheet has no value.
    pub(super) fn read(scan: &Scan, file: &SourceFile) -> Result<Option<Self>> {
        if file.meta.size == 0 {
            return Ok(None);
        }
        let Some(Sheet { name, mut rows, sample }) = choose(scan, file)?.filter(|sheet| !sheet.rows.is_empty()) else {
            scan.warn(file, "empty", "there are no values in the sheet");
            return Ok(None);
        };
        let headers = sample.columns(scan, file)?.headers;
        tracing::debug!("{}: sheet `{name}`, headers {}", file.display_path, listed(&headers));
        rows.drain(..if scan.options.given.headerless { 0 } else { sample.header + 1 });
        let repeated_header = RepeatedHeader::new(scan, &headers);
        let mut kept = Vec::with_capacity(rows.len());
        for row in rows {
            let may_be_header =
                matches!(row.cells.first(), Some((_, Cell::Text(text))) if repeated_header.may_start_with(text));
            let texts = if may_be_header { row.texts(row.width().max(headers.len())) } else { Vec::new() };
            if !may_be_header
                || !repeated_header.is_left_out(scan, file, texts.iter().map(AsRef::as_ref), || row.number)?
            {
                kept.push(row);
            }
        }
        if let Some(last) = kept.last() {
            stray_rows::warn_of_totals(scan, file, last.texts(headers.len()).iter().map(AsRef::as_ref));
        }
        Ok(Some(Self { headers, rows: kept }))
    }
}

impl Sheet {
    fn load(scan: &Scan, workbook: &mut Workbook, name: &str) -> Result<Self> {
        let options = &scan.options.given;
        let mut rows = workbook.rows(name)?;
        rows.retain(|row| row.number > options.skip_rows.unwrap_or(0));
        // Empty columns left of a table are a margin. With no header, they may be declared columns with no values.
        let first_columns = rows.iter().filter_map(|row| Some(row.cells.first()?.0));
        let margin = first_columns.min().filter(|_| !options.headerless).unwrap_or(0);
        rows.iter_mut().flat_map(|row| &mut row.cells).for_each(|(column, _)| *column -= margin);
        let width = rows.iter().map(Row::width).max().unwrap_or(0);
        let texts = rows.iter().take(SAMPLE_ROWS).map(|row| row.texts(width).into_iter().map(Into::into).collect());
        let sample = Sample::new(scan, texts.collect());
        Ok(Self { name: name.to_owned(), rows, sample })
    }

    /// Whether it has several columns and rows, as notes and a cover do not.
    fn is_tabular(&self) -> bool {
        self.rows.iter().filter(|row| row.cells.len() > 1).count() > 1
    }
}

/// The sheet that `sheet` names, or else the only visible one that could hold the source's rows.
fn choose(scan: &Scan, file: &SourceFile) -> Result<Option<Sheet>> {
    let mut workbook = Workbook::open(scan, file)?;
    let all = workbook.sheet_names();
    let names = || all.iter().map(|(name, _)| name);
    if let Some(wanted) = &scan.options.given.sheet {
        let near = || names().find(|name| name.trim().to_lowercase() == wanted.trim().to_lowercase());
        let name = names().find(|name| *name == wanted).or_else(near);
        let name = name.ok_or_else(|| ErrorKind::Refused.error(unknown("sheet", wanted, names())))?;
        return Sheet::load(scan, &mut workbook, name).map(Some);
    }
    if all.is_empty() {
        return Err(ErrorKind::Refused.error("this workbook has no sheet of cells; fetch or save it again"));
    }
    let mut sheets = Vec::new();
    let mut hidden = Vec::new();
    for (name, is_visible) in &all {
        if *is_visible {
            sheets.extend(Some(Sheet::load(scan, &mut workbook, name)?).filter(|sheet| !sheet.rows.is_empty()));
        } else {
            hidden.push(name.clone());
        }
    }
    let filled: Vec<_> = sheets.iter().map(|sheet| sheet.name.clone()).chain(hidden).collect();
    let most_named = sheets.iter().map(|sheet| sheet.sample.named).max().unwrap_or(0);
    if sheets.len() > 1 {
        sheets.retain(|sheet| if most_named > 0 { sheet.sample.named * 2 > most_named } else { sheet.is_tabular() });
    }
    if sheets.len() != 1 && !filled.is_empty() {
        let problem = format!("it has the sheets {}; say which to read, with `sheet = \"…\"`", listed(&filled));
        return Err(ErrorKind::Refused.error(problem));
    }
    let chosen = sheets.pop();
    if let Some(sheet) = chosen.as_ref().filter(|_| filled.len() > 1) {
        let others: Vec<_> = filled.into_iter().filter(|name| *name != sheet.name).collect();
        let warning =
            format!("the sheet `{}` is read, and not {}; `sheet` says which to read", sheet.name, listed(&others));
        scan.warn(file, "sheets", &warning);
    }
    Ok(chosen)
}
