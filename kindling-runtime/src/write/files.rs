//! Writes a frame as Parquet files, with one writer for each of its partitions.

use std::collections::HashSet;
use std::num::NonZeroU64;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, RecordBatch};
use datafusion::arrow::row::{RowConverter, SortField};
use datafusion::common::runtime::JoinSet;
use datafusion::execution::SendableRecordBatchStream;
use datafusion::parquet::basic::Compression;
use datafusion::parquet::file::properties::{EnabledStatistics, WriterProperties};
use datafusion::parquet::schema::types::ColumnPath;
use datafusion::prelude::DataFrame;
use deltalake::datafile::writer::{DeltaWriter, WriterConfig};
use deltalake::kernel::Add;
use deltalake::table::config::TablePropertiesExt;
use futures::StreamExt;
use tokio_util::sync::CancellationToken;

use super::order::KeyOrder;
use super::{Stage, Staged};
use crate::engine::frames;
use crate::error::{Error, Result, guarded};

/// Small files and row groups keep memory low, and let a merge rewrite little.
const FILE_BYTES: u64 = 32 << 20;
const ROW_GROUP_ROWS: usize = 128 << 10;
/// A partition with fewer rows shares a file with the others like it.
const OWN_FILE_ROWS: usize = 32 << 10;
const OWN_FILE_BYTES: usize = 32 << 20;

/// What one partition of the plan came to.
struct Part {
    files: Vec<Add>,
    /// Rows that were too few for a file of their own.
    held: Vec<RecordBatch>,
    rows: u64,
    order: KeyOrder,
}

impl Stage {
    /// Streams `rows` into new files. On the way it notes whether `key` can be seen not to repeat.
    pub(crate) async fn write(&self, rows: DataFrame, key: &[String]) -> Result<Staged> {
        let rows = frames::arrange(rows, self.layout.schema.fields())?;
        self.write_partitions(rows.execute_stream_partitioned().await?, key).await
    }

    async fn write_partitions(&self, partitions: Vec<SendableRecordBatchStream>, key: &[String]) -> Result<Staged> {
        let (mut tasks, failed) = (JoinSet::new(), CancellationToken::new());
        for (at, batches) in partitions.into_iter().enumerate() {
            let (stage, order, failed) = (self.clone(), KeyOrder::new(&self.layout.schema, key)?, failed.clone());
            tasks.spawn(async move {
                (at, stage.write_partition(batches, order, &failed).await.inspect_err(|_| failed.cancel()))
            });
        }
        let mut parts = tasks.join_all().await;
        parts.sort_by_key(|(at, _)| *at);
        let (mut files, mut held, mut rows, mut orders) = (Vec::new(), Vec::new(), 0, Vec::new());
        for (_, part) in parts {
            let part = part?;
            files.extend(part.files);
            held.extend(part.held);
            rows += part.rows;
            orders.push(part.order);
        }
        if !held.is_empty() {
            let mut writer = self.writer(&held);
            let written = write_all(&mut writer, held).await;
            files.extend(self.close(writer, written).await?);
        }
        Ok(Staged { files, rows, distinct: KeyOrder::all_distinct(orders) })
    }

    /// Writes `rows` with one writer, so that they fill as few files as can hold them.
    pub(crate) async fn write_as_one(&self, rows: DataFrame) -> Result<Vec<Add>> {
        let batches = frames::arrange(rows, self.layout.schema.fields())?.execute_stream().await?;
        self.write_partitions(vec![batches], &[]).await.map(|staged| staged.files)
    }

    async fn write_partition(
        &self,
        mut batches: SendableRecordBatchStream,
        order: KeyOrder,
        failed: &CancellationToken,
    ) -> Result<Part> {
        let (mut part, mut writer) = (Part { files: Vec::new(), held: Vec::new(), rows: 0, order }, None);
        let written = guarded(async {
            let mut held_bytes = 0;
            while let Some(Some(batch)) = failed.run_until_cancelled(batches.next()).await {
                let batch = RecordBatch::try_new(self.layout.schema.clone(), batch?.columns().to_vec())?;
                if batch.num_rows() == 0 {
                    continue;
                }
                part.rows += batch.num_rows() as u64;
                part.order.see(&batch)?;
                held_bytes += batch.get_array_memory_size();
                part.held.push(batch);
                if part.rows >= OWN_FILE_ROWS as u64 || held_bytes >= OWN_FILE_BYTES {
                    let writer = writer.get_or_insert_with(|| self.writer(&part.held));
                    write_all(writer, std::mem::take(&mut part.held)).await?;
                }
                // Encoding seldom waits, and a timeout or an interrupt can act only when it does.
                tokio::task::yield_now().await;
            }
            Ok(())
        })
        .await;
        match writer {
            Some(writer) => part.files = self.close(writer, written).await?,
            None => written?,
        }
        Ok(part)
    }

    /// Closes the writer even if `written` is an error, since only then does it name its files.
    async fn close(&self, writer: DeltaWriter, written: Result<()>) -> Result<Vec<Add>> {
        let files = guarded(async { Ok(writer.close().await?) }).await;
        self.litter.note(files.iter().flatten().filter_map(|file| self.table.locate(&file.path).ok()));
        written.and(files.map_err(|error: Error| error.within(format!("cannot write to {}", self.table))))
    }

    fn writer(&self, first: &[RecordBatch]) -> DeltaWriter {
        let mut properties = WriterProperties::builder()
            .set_compression(Compression::SNAPPY)
            .set_statistics_enabled(EnabledStatistics::Chunk)
            .set_max_row_group_row_count(Some(ROW_GROUP_ROWS));
        if let Some(sample) = first.iter().max_by_key(|batch| batch.num_rows()) {
            for (field, _) in
                self.layout.schema.fields().iter().zip(sample.columns()).filter(|(_, values)| seldom_repeats(values))
            {
                properties =
                    properties.set_column_dictionary_enabled(ColumnPath::new(vec![field.name().clone()]), false);
            }
        }
        let config = self.table.state().map(|state| state.table_config().clone()).unwrap_or_default();
        let config = WriterConfig::new(
            Arc::clone(&self.layout.schema),
            self.layout.partition_columns.clone(),
            Some(properties.build()),
            config.target_file_size.or(NonZeroU64::new(FILE_BYTES)),
            None,
            config.num_indexed_cols(),
            None,
        );
        DeltaWriter::new(self.table.log.object_store(None), config)
    }

    /// The size that files are written to.
    pub(crate) fn file_bytes(&self) -> u64 {
        self.table.state().and_then(|state| state.table_config().target_file_size).map_or(FILE_BYTES, u64::from)
    }
}

async fn write_all(writer: &mut DeltaWriter, batches: Vec<RecordBatch>) -> Result<()> {
    for batch in batches {
        writer.write(&batch).await?;
    }
    Ok(())
}

/// Whether a dictionary would cost time and save no space.
fn seldom_repeats(values: &ArrayRef) -> bool {
    const SAMPLE: usize = 8192;
    let sample = values.slice(0, values.len().min(SAMPLE));
    let distinct = || {
        let rows = RowConverter::new(vec![SortField::new(values.data_type().clone())])
            .ok()?
            .convert_columns(std::slice::from_ref(&sample))
            .ok()?;
        Some(rows.iter().collect::<HashSet<_>>().len())
    };
    !values.data_type().is_nested() && distinct().is_some_and(|distinct| distinct * 2 > sample.len())
}
