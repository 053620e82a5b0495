//! One data file on its way to the store, and the action that will add it to the table.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::object_store::buffered::BufWriter;
use deltalake::kernel::Add;
use kindling_base::error::Result;
use kindling_base::storage;
use kindling_parquet::ParquetFile;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use tokio::io::AsyncWriteExt;

use super::FILE_PREFIX;
use super::target::Target;
use crate::delta::stats::encode::StatsEncoder;

/// The value of each partition column, in their order.
pub(super) type Partition = Vec<Option<String>>;

/// A Parquet file that is being encoded and uploaded.
pub(super) struct DataFile {
    parquet: ParquetFile,
    upload: BufWriter,
    add: Add,
    stats: StatsEncoder,
}

impl DataFile {
    /// `schema` is the table's, without its partition columns.
    pub(super) fn create(
        Target { spec, store, uncommitted }: &Target,
        schema: SchemaRef,
        partition: &Partition,
    ) -> Result<Self> {
        const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.');
        // Readers take the values from the log, so a long one may be cut to fit a folder's name.
        let escaped = |text: &str| utf8_percent_encode(&text[..text.floor_char_boundary(40)], ESCAPED).to_string();
        let values: HashMap<_, _> = spec.layout.partition_columns.iter().cloned().zip(partition.clone()).collect();
        let folder = |column: &String| {
            format!(
                "{}={}/",
                escaped(column),
                escaped(values[column].as_deref().unwrap_or("__HIVE_DEFAULT_PARTITION__"))
            )
        };
        let folders: String = spec.layout.partition_columns.iter().map(folder).collect();
        let path = format!("{folders}{FILE_PREFIX}{}.snappy.parquet", uuid::Uuid::now_v7());
        let location = storage::below(&spec.root, &path)?;
        uncommitted.add([location.clone()]);

        let is_indexed = |at: &usize| *at < spec.indexed_columns || spec.key.contains(schema.field(*at).name());
        Ok(Self {
            stats: StatsEncoder::new(schema.clone(), (0..schema.fields().len()).filter(is_indexed).collect()),
            parquet: ParquetFile::new(schema)?,
            upload: BufWriter::with_capacity(Arc::clone(store), location, 5 << 20),
            add: Add {
                path,
                partition_values: values,
                modification_time: chrono::Utc::now().timestamp_millis(),
                data_change: true,
                ..Add::default()
            },
        })
    }

    pub(super) fn size(&self) -> u64 {
        self.parquet.size()
    }

    pub(super) async fn row_group(&mut self, batches: Vec<RecordBatch>) -> Result<()> {
        batches.iter().for_each(|rows| self.stats.observe(rows));
        let bytes = self.parquet.row_group(&batches)?;
        drop(batches);
        Ok(self.upload.put(bytes.into()).await?)
    }

    pub(super) async fn close(mut self) -> Result<Add> {
        let (bytes, footer) = self.parquet.finish()?;
        self.upload.put(bytes.into()).await?;
        self.upload.shutdown().await?;
        Ok(Add { size: self.parquet.size() as i64, stats: Some(self.stats.encode(&footer)?), ..self.add })
    }
}
