//! Exports to one file, which the store swaps in when it is whole.

use async_trait::async_trait;
use datafusion::arrow::array::{RecordBatch, StructArray};
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::execution::SendableRecordBatchStream;
use datafusion::object_store::ObjectStoreExt;
use datafusion::object_store::buffered::BufWriter;
use datafusion::object_store::path::Path;
use datafusion::parquet::arrow::ArrowWriter;
use datafusion::parquet::arrow::arrow_writer::ArrowWriterOptions;
use datafusion::parquet::basic::Compression;
use datafusion::parquet::file::properties::WriterProperties;
use futures::TryStreamExt;
use kindling_base::error::Result;
use kindling_base::storage::{self, Store};
use kindling_base::types::text::ValueWriter;
use kindling_connectors::export::{Position, Takes, Target, Update};
use kindling_core::export::{Export, ExportFormat};
use tokio::io::AsyncWriteExt;

use super::csv::CsvWriter;

/// A row group is written once it takes this much memory.
const ROW_GROUP_BYTES: usize = 64 << 20;

pub(super) struct FileTarget {
    store: Store,
    path: Path,
    export: Export,
}

enum Encoder {
    Csv(CsvWriter),
    Json,
    Parquet(Box<ArrowWriter<Vec<u8>>>),
}

impl FileTarget {
    pub(super) fn new(store: Store, export: &Export) -> Result<Self> {
        Ok(Self { store, path: storage::locate(&export.place)?, export: export.clone() })
    }

    async fn write(&self, mut rows: SendableRecordBatchStream, file: &mut BufWriter) -> Result<()> {
        let (mut encoder, start) = Encoder::new(&self.export, rows.schema())?;
        file.put(start.into()).await?;
        while let Some(batch) = rows.try_next().await? {
            file.put(encoder.encode(batch)?.into()).await?;
        }
        Ok(file.put(encoder.finish()?.into()).await?)
    }
}

#[async_trait]
impl Target for FileTarget {
    fn takes(&self) -> Takes {
        Takes::Whole
    }

    async fn begin(&mut self, noted: Option<Position>) -> Result<Option<Position>> {
        Ok(storage::found(self.store.head(&self.path).await)?.and(noted))
    }

    async fn finish(&mut self, update: Option<Update>) -> Result<()> {
        let Some(update) = update else { return Ok(()) };
        let mut file = BufWriter::new(self.store.clone(), self.path.clone());
        if let Err(error) = self.write(update.rows, &mut file).await {
            _ = file.abort().await;
            return Err(error);
        }
        Ok(file.shutdown().await?)
    }
}

impl Encoder {
    /// The encoder, and the bytes that the file starts with.
    fn new(export: &Export, schema: SchemaRef) -> Result<(Self, Vec<u8>)> {
        Ok(if export.format == ExportFormat::Parquet {
            let properties = WriterProperties::builder().set_compression(Compression::SNAPPY).build();
            // Arrow's own schema would have other readers use string views, which older ones lack.
            let options = ArrowWriterOptions::new().with_properties(properties).with_skip_arrow_metadata(true);
            (Self::Parquet(Box::new(ArrowWriter::try_new_with_options(Vec::new(), schema, options)?)), Vec::new())
        } else if export.format == ExportFormat::Json {
            (Self::Json, Vec::new())
        } else {
            let writer = CsvWriter { is_spreadsheet: export.is_spreadsheet };
            (Self::Csv(writer), writer.header(&schema))
        })
    }

    /// The bytes that can be written once `batch` is added.
    fn encode(&mut self, batch: RecordBatch) -> Result<Vec<u8>> {
        match self {
            Self::Csv(writer) => writer.lines(&batch),
            Self::Json => {
                let mut lines = Vec::new();
                let rows = batch.num_rows();
                let records = StructArray::from(batch);
                let mut writer = ValueWriter::json(&records)?;
                for row in 0..rows {
                    writer.write(row, &mut lines)?;
                    lines.push(b'\n');
                }
                Ok(lines)
            }
            Self::Parquet(writer) => {
                writer.write(&batch)?;
                if writer.memory_size() > ROW_GROUP_BYTES {
                    writer.flush()?;
                }
                Ok(std::mem::take(writer.inner_mut()))
            }
        }
    }

    fn finish(self) -> Result<Vec<u8>> {
        match self {
            Self::Csv(_) | Self::Json => Ok(Vec::new()),
            Self::Parquet(writer) => Ok(writer.into_inner()?),
        }
    }
}
