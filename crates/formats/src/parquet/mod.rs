//! Parquet files, each matched to the wanted columns on its own.

mod footer;

use std::collections::BTreeMap;
use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::FieldRef;
use datafusion::parquet::arrow::arrow_reader::statistics::StatisticsConverter;
use datafusion::parquet::arrow::{ParquetRecordBatchStreamBuilder, ProjectionMask};
use futures::StreamExt;
use kindling_base::error::{Error, Result};
use kindling_base::exec::feed::{self, Lazy};
use kindling_base::exec::profile::{self, Profile};
use kindling_base::types;
use kindling_base::types::exact_cast::{self, ValueOrigin};

use self::footer::{footer, reader};
use crate::columns;
use crate::files::listing::SourceFile;
use crate::format::{DecodedRecords, FileFormat, OpenedFile};
use crate::infer::FileColumns;
use crate::scan::{Scan, storable_if_possible};

const BATCH_ROWS: usize = 8192;

/// Parquet files, which are decoded one row group at a time.
pub(crate) struct ParquetFormat;

impl FileFormat for ParquetFormat {
    fn extensions(&self) -> &'static [&'static str] {
        &["parquet", "parq", "pq"]
    }

    fn open(&self, scan: &Arc<Scan>, file: &SourceFile) -> Result<OpenedFile> {
        let footer = footer(scan, file)?;
        let found = footer.schema().fields();
        let headers: Vec<_> = found.iter().map(|field| field.name().clone()).collect();
        let positions = columns::positions(&scan.fields, &headers)?;
        for (field, at) in scan.fields.iter().zip(&positions).filter_map(|(field, at)| Some((field, (*at)?))) {
            let from = found[at].data_type();
            // No field type stands for a time of day or a duration, so a `String` takes its text.
            let is_shown_as_text =
                *field.data_type() == types::TEXT && from.is_temporal() && types::storable(from).is_none();
            if !is_shown_as_text && from != field.data_type() {
                exact_cast::check(field.name(), from, field.data_type(), ValueOrigin::Read)?;
            }
        }
        let mask = ProjectionMask::roots(footer.parquet_schema(), positions.iter().flatten().copied());
        let names: Arc<[_]> = positions.iter().map(|at| at.map(|at| headers[at].clone())).collect();

        let scan = scan.clone();
        let file = file.clone();
        let mut rows_before = 0;
        let parts = (0..footer.metadata().num_row_groups()).map(move |group| {
            let mut first_row = rows_before;
            rows_before += footer.metadata().row_group(group).num_rows() as u64;
            let builder = ParquetRecordBatchStreamBuilder::new_with_metadata(reader(&scan, &file), footer.clone());
            let builder =
                builder.with_row_groups(vec![group]).with_projection(mask.clone()).with_batch_size(BATCH_ROWS);
            let scan = scan.clone();
            let names = names.clone();
            Ok(feed::deferred(move || {
                let mut batches = builder.build()?;
                Ok(Box::new(std::iter::from_fn(move || {
                    let batch = scan.runtime.block_on(batches.next())?;
                    Some(batch.map_err(Error::from).and_then(|batch| decode(&scan, &names, batch, &mut first_row)))
                })) as Lazy<DecodedRecords>)
            }))
        });
        Ok(OpenedFile { headers: Some(headers), parts: Box::new(parts) })
    }

    fn infer_columns(&self, scan: &Scan, file: &SourceFile) -> Result<FileColumns> {
        let typed = footer(scan, file)?.schema().fields().iter().map(|field| storable_if_possible(field)).collect();
        Ok(FileColumns { typed, ..FileColumns::default() })
    }

    fn rows_per_byte(&self, scan: &Scan, file: &SourceFile) -> Option<f64> {
        let rows = footer(scan, file).ok()?.metadata().file_metadata().num_rows();
        Some(rows as f64 / self.uncompressed_size(file) as f64)
    }

    fn profile(&self, scan: &Scan, file: &SourceFile) -> Option<Profile> {
        let footer = footer(scan, file).ok()?;
        let groups = footer.metadata().row_groups();
        let range = |field: &FieldRef| {
            let bounds =
                StatisticsConverter::try_new(types::header(field), footer.schema(), footer.parquet_schema()).ok()?;
            profile::range(&bounds.row_group_mins(groups).ok()?, &bounds.row_group_maxes(groups).ok()?)
        };
        let rows = footer.metadata().file_metadata().num_rows() as u64;
        Some(Profile { rows, ranges: scan.fields.iter().map(range).collect() })
    }

    fn is_compressed(&self, _file: &SourceFile) -> bool {
        true
    }

    fn is_text(&self) -> bool {
        false
    }

    fn has_row_groups(&self) -> bool {
        true
    }

    fn is_columnar(&self) -> bool {
        true
    }
}

fn decode(scan: &Scan, names: &[Option<String>], batch: RecordBatch, rows_before: &mut u64) -> Result<DecodedRecords> {
    let mut errors = BTreeMap::new();
    let mut columns = Vec::new();
    for (field, name) in scan.fields.iter().zip(names) {
        let Some(values) = name.as_ref().and_then(|name| batch.column_by_name(name)) else {
            columns.push(None);
            continue;
        };
        let (converted, cast_errors) = exact_cast::each(values, field.data_type(), scan.options.timezone)?;
        for (row, error) in cast_errors {
            errors.entry(row).or_insert_with(|| format!("column `{}`: {error}", field.name()));
        }
        columns.push(Some(converted));
    }
    let first = *rows_before + 1;
    let rows = batch.num_rows();
    *rows_before += rows as u64;
    Ok(DecodedRecords {
        rows,
        columns,
        errors,
        locate: Box::new(move |row| (first + row as u64, types::display_row(&batch, row))),
    })
}
