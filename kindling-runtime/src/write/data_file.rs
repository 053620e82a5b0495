//! One data file on its way to the store, and the action that will add it to the table.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use datafusion::arrow::array::{Array, RecordBatch};
use datafusion::arrow::compute::SortOptions;
use datafusion::arrow::compute::sort;
use datafusion::arrow::datatypes::{DataType, Field, SchemaRef};
use datafusion::common::ScalarValue;
use datafusion::object_store::buffered::BufWriter;
use datafusion::parquet::arrow::arrow_reader::statistics::StatisticsConverter;
use datafusion::parquet::file::metadata::ParquetMetaData;
use deltalake::kernel::Add;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde::Serialize;
use serde_json::value::{RawValue, to_raw_value};
use tokio::io::AsyncWriteExt;

use super::PART;
use super::parquet::ParquetFile;
use super::target::Target;
use crate::error::Result;
use crate::storage;

/// The value of each partition column, in their order.
pub(super) type Partition = Vec<Option<String>>;

pub(super) struct DataFile {
    schema: SchemaRef,
    parquet: ParquetFile,
    upload: BufWriter,
    add: Add,
    /// The columns whose statistics go into the log.
    indexed: Vec<usize>,
}

#[derive(Default, Serialize)]
#[serde(rename_all = "camelCase")]
struct Stats<'a> {
    num_records: i64,
    min_values: BTreeMap<&'a str, Box<RawValue>>,
    max_values: BTreeMap<&'a str, Box<RawValue>>,
    null_count: BTreeMap<&'a str, u64>,
}

impl DataFile {
    /// `schema` is the table's, without its partition columns.
    pub(super) fn create(
        Target { form, store, litter }: &Target,
        schema: SchemaRef,
        partition: &Partition,
    ) -> Result<Self> {
        const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.');
        // Readers take the values from the log, so a long one may be cut to fit a folder's name.
        let escaped = |text: &str| utf8_percent_encode(&text[..text.floor_char_boundary(40)], ESCAPED).to_string();
        let values: HashMap<_, _> = form.layout.partition_columns.iter().cloned().zip(partition.clone()).collect();
        let folder = |column: &String| {
            format!(
                "{}={}/",
                escaped(column),
                escaped(values[column].as_deref().unwrap_or("__HIVE_DEFAULT_PARTITION__"))
            )
        };
        let folders: String = form.layout.partition_columns.iter().map(folder).collect();
        let path = format!("{folders}{PART}{}.snappy.parquet", uuid::Uuid::now_v7());
        let location = storage::below(&form.root, &path)?;
        litter.note([location.clone()]);

        Ok(Self {
            indexed: (0..schema.fields().len())
                .filter(|&at| at < form.indexed_columns || form.key.contains(schema.field(at).name()))
                .collect(),
            parquet: ParquetFile::new(schema.clone())?,
            upload: BufWriter::with_capacity(Arc::clone(store), location, 5 << 20),
            add: Add {
                path,
                partition_values: values,
                modification_time: chrono::Utc::now().timestamp_millis(),
                data_change: true,
                ..Add::default()
            },
            schema,
        })
    }

    pub(super) fn size(&self) -> u64 {
        self.parquet.size()
    }

    pub(super) async fn row_group(&mut self, batches: Vec<RecordBatch>) -> Result<()> {
        let bytes = self.parquet.row_group(&batches)?;
        drop(batches);
        Ok(self.upload.put(bytes.into()).await?)
    }

    pub(super) async fn close(mut self) -> Result<Add> {
        let (bytes, footer) = self.parquet.finish()?;
        self.upload.put(bytes.into()).await?;
        self.upload.shutdown().await?;
        let mut stats = Stats { num_records: footer.file_metadata().num_rows(), ..Stats::default() };
        for field in self.indexed.iter().map(|&at| self.schema.field(at)).filter(|field| !field.data_type().is_nested())
        {
            stats.add(field, &self.schema, &footer)?;
        }
        Ok(Add { size: self.parquet.size() as i64, stats: Some(serde_json::to_string(&stats)?), ..self.add })
    }
}

impl<'a> Stats<'a> {
    fn add(&mut self, field: &'a Field, schema: &SchemaRef, footer: &ParquetMetaData) -> Result<()> {
        let (name, groups) = (field.name().as_str(), footer.row_groups());
        let column = StatisticsConverter::try_new(name, schema, footer.file_metadata().schema_descr())?;
        self.null_count.insert(name, column.row_group_null_counts(groups)?.iter().flatten().sum());
        for (bounds, descending, all) in [
            (&mut self.min_values, false, column.row_group_mins(groups)?),
            (&mut self.max_values, true, column.row_group_maxes(groups)?),
        ] {
            let sorted = sort(&all, Some(SortOptions { descending, nulls_first: false }))?;
            if sorted.null_count() < sorted.len() {
                bounds.extend(as_json(ScalarValue::try_from_array(&sorted, 0)?, descending).map(|bound| (name, bound)));
            }
        }
        Ok(())
    }
}

/// A bound as the log has it, unless some reader would get it wrong.
fn as_json(value: ScalarValue, upper: bool) -> Option<Box<RawValue>> {
    let plain_year = |text: String| text.starts_with(|c: char| c.is_ascii_digit()).then_some(text);
    let text = || Some(value.cast_to(&DataType::Utf8).ok()?.try_as_str()??.to_owned());
    match &value {
        // The log has milliseconds.
        ScalarValue::TimestampMicrosecond(micros, _) => {
            let instant =
                chrono::DateTime::from_timestamp_micros((*micros)?.checked_add(if upper { 999 } else { 0 })?)?;
            to_raw_value(&plain_year(instant.format("%FT%T%.3fZ").to_string())?).ok()
        }
        ScalarValue::Date32(_) => to_raw_value(&plain_year(text()?)?).ok(),
        ScalarValue::Utf8View(text) => to_raw_value(text).ok(),
        // Some readers pass a decimal through a float, which keeps 15 digits.
        ScalarValue::Decimal128(..) => RawValue::from_string(text().filter(|digits| digits.len() <= 15)?).ok(),
        // Parquet's bounds for floats leave out NaN, which engines order above all.
        _ => RawValue::from_string(text().filter(|_| value.data_type().is_integer())?).ok(),
    }
}
