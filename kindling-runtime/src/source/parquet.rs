//! Parquet files, each matched to the wanted columns on its own.

use std::collections::BTreeMap;
use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::{Fields, TimeUnit};
use datafusion::datasource::file_format::parquet::transform_schema_to_view;
use datafusion::datasource::physical_plan::parquet::Int96Coercer;
use datafusion::parquet::arrow::arrow_reader::{ArrowReaderMetadata, ArrowReaderOptions};
use datafusion::parquet::arrow::{ParquetRecordBatchStreamBuilder, ProjectionMask};
use deltalake::logstore::parquet_reader::ParquetObjectReader;
use futures::StreamExt;

use super::columns;
use super::files::{Decoded, Opened, Reading};
use super::listing::SourceFile;
use crate::engine::feed::{self, Lazy};
use crate::error::{Error, Result};
use crate::types;
use crate::types::fit::{self, Whose};

const BATCH_ROWS: usize = 8192;

fn reader(reading: &Reading, file: &SourceFile) -> ParquetObjectReader {
    ParquetObjectReader::new(reading.store.clone(), file.meta.location.clone()).with_file_size(file.meta.size)
}

fn footer(reading: &Reading, file: &SourceFile) -> Result<ArrowReaderMetadata> {
    let footer = reading
        .runtime
        .block_on(ArrowReaderMetadata::load_async(&mut reader(reading, file), ArrowReaderOptions::new()));
    let footer = footer.map_err(|error| Error::from(error).within("this is not a whole Parquet file"))?;
    // Text is read without a copy. Spark's 96-bit timestamps would overflow as nanoseconds after 2262.
    let schema = transform_schema_to_view(footer.schema());
    let micros = Int96Coercer::new(footer.parquet_schema(), &schema, &TimeUnit::Microsecond);
    let schema = micros.with_timezone(Some("UTC".into())).coerce().unwrap_or(schema);
    Ok(ArrowReaderMetadata::try_new(footer.metadata().clone(), ArrowReaderOptions::new().with_schema(Arc::new(schema)))
        .unwrap_or(footer))
}

pub(super) fn rows(reading: &Reading, file: &SourceFile) -> Result<i64> {
    Ok(footer(reading, file)?.metadata().file_metadata().num_rows())
}

pub(super) fn fields(reading: &Reading, file: &SourceFile) -> Result<Fields> {
    Ok(footer(reading, file)?.schema().fields().clone())
}

pub(super) fn open(reading: &Arc<Reading>, file: &SourceFile) -> Result<Opened> {
    let footer = footer(reading, file)?;
    let found = footer.schema().fields();
    let headers: Vec<_> = found.iter().map(|field| field.name().clone()).collect();
    let positions = columns::positions(&reading.fields, &headers)?;
    for (field, at) in reading.fields.iter().zip(&positions).filter_map(|(field, at)| Some((field, (*at)?))) {
        fit::check(field.name(), found[at].data_type(), field.data_type(), Whose::Read)?;
    }
    let mask = ProjectionMask::roots(footer.parquet_schema(), positions.iter().flatten().copied());
    let names: Arc<[_]> = positions.iter().map(|at| at.map(|at| headers[at].clone())).collect();

    let (reading, file, mut rows_before) = (reading.clone(), file.clone(), 0);
    let parts = (0..footer.metadata().num_row_groups()).map(move |group| {
        let mut first_row = rows_before;
        rows_before += footer.metadata().row_group(group).num_rows() as u64;
        let builder = ParquetRecordBatchStreamBuilder::new_with_metadata(reader(&reading, &file), footer.clone());
        let builder = builder.with_row_groups(vec![group]).with_projection(mask.clone()).with_batch_size(BATCH_ROWS);
        let (reading, names) = (reading.clone(), names.clone());
        Ok(feed::deferred(move || {
            let mut batches = builder.build()?;
            Ok(Box::new(std::iter::from_fn(move || {
                let batch = reading.runtime.block_on(batches.next())?;
                Some(batch.map_err(Error::from).and_then(|batch| decode(&reading, &names, batch, &mut first_row)))
            })) as Lazy<Decoded>)
        }))
    });
    Ok(Opened { headers: Some(headers), parts: Box::new(parts) })
}

fn decode(reading: &Reading, names: &[Option<String>], batch: RecordBatch, rows_before: &mut u64) -> Result<Decoded> {
    let mut errors = BTreeMap::new();
    let mut columns = Vec::new();
    for (field, name) in reading.fields.iter().zip(names) {
        let Some(values) = name.as_ref().and_then(|name| batch.column_by_name(name)) else {
            columns.push(None);
            continue;
        };
        let (fitted, misfits) = fit::each(values, field.data_type(), reading.options.timezone)?;
        for (row, error) in misfits {
            errors.entry(row).or_insert_with(|| format!("column `{}`: {error}", field.name()));
        }
        columns.push(Some(fitted));
    }
    let (first, rows) = (*rows_before + 1, batch.num_rows());
    *rows_before += rows as u64;
    Ok(Decoded {
        rows,
        columns,
        errors,
        locate: Box::new(move |row| (first + row as u64, types::shown_row(&batch, row))),
    })
}
