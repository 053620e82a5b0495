//! Runs a frame into data files, with one writer for each partition of its plan.

use datafusion::arrow::array::RecordBatch;
use datafusion::common::runtime::JoinSet;
use datafusion::execution::SendableRecordBatchStream;
use datafusion::prelude::DataFrame;
use deltalake::kernel::Add;
use futures::StreamExt;
use tokio_util::sync::CancellationToken;

use super::order::KeyOrder;
use super::writer::Writer;
use super::{Stage, Staged};
use crate::engine::frames;
use crate::error::{Result, guarded};

/// Small files let a merge rewrite little.
const FILE_BYTES: u64 = 32 << 20;

/// What one partition of the plan came to.
struct Part {
    files: Vec<Add>,
    /// Its writer, if that has too few rows for files of its own.
    slight: Option<Writer>,
    rows: u64,
    order: KeyOrder,
}

impl Stage {
    /// Streams `rows` into new files. On the way it notes whether `key` can be seen not to repeat.
    pub(crate) async fn write(&self, rows: DataFrame, key: &[String]) -> Result<Staged> {
        let rows = frames::arrange(rows, self.layout.schema.fields())?;
        self.write_partitions(rows.execute_stream_partitioned().await?, key).await
    }

    /// Writes `rows` with one writer, so that they fill as few files as can hold them.
    pub(crate) async fn write_as_one(&self, rows: DataFrame) -> Result<Vec<Add>> {
        let batches = frames::arrange(rows, self.layout.schema.fields())?.execute_stream().await?;
        self.write_partitions(vec![batches], &[]).await.map(|staged| staged.files)
    }

    /// The size that files are written to.
    pub(crate) fn file_bytes(&self) -> u64 {
        self.table.state().and_then(|state| state.table_config().target_file_size).map_or(FILE_BYTES, u64::from)
    }

    async fn write_partitions(&self, partitions: Vec<SendableRecordBatchStream>, key: &[String]) -> Result<Staged> {
        let (mut tasks, failed) = (JoinSet::new(), CancellationToken::new());
        for (at, batches) in partitions.into_iter().enumerate() {
            let (stage, key, failed) = (self.clone(), key.to_vec(), failed.clone());
            // The others stop at a failure, but are waited for, so that none writes after the sweep.
            tasks.spawn(async move {
                (at, guarded(stage.write_partition(batches, &key, &failed)).await.inspect_err(|_| failed.cancel()))
            });
        }
        let mut parts = tasks.join_all().await;
        parts.sort_by_key(|(at, _)| *at);
        let (mut files, mut shared, mut rows, mut orders) = (Vec::new(), Writer::new(self, key)?, 0, Vec::new());
        for part in parts.into_iter().map(|(_, part)| part).collect::<Result<Vec<_>>>()? {
            if let Some(slight) = part.slight {
                shared.absorb(slight).await?;
            }
            files.extend(part.files);
            rows += part.rows;
            orders.push(part.order);
        }
        files.extend(shared.finish().await?);
        Ok(Staged { files, rows, distinct: KeyOrder::all_distinct(orders) })
    }

    async fn write_partition(
        &self,
        mut batches: SendableRecordBatchStream,
        key: &[String],
        failed: &CancellationToken,
    ) -> Result<Part> {
        let (mut writer, mut rows, mut order) = (Writer::new(self, key)?, 0, KeyOrder::new(&self.layout.schema, key)?);
        let written = async {
            while let Some(Some(batch)) = failed.run_until_cancelled(batches.next()).await {
                let batch = RecordBatch::try_new(self.layout.schema.clone(), batch?.columns().to_vec())?;
                if batch.num_rows() > 0 {
                    rows += batch.num_rows() as u64;
                    order.see(&batch)?;
                    writer.write(&batch).await?;
                }
                // Encoding seldom waits, and a timeout or an interrupt can act only when it does.
                tokio::task::yield_now().await;
            }
            Ok(())
        };
        let written: Result<()> = written.await;
        if written.is_err() || failed.is_cancelled() {
            writer.abandon().await;
            return written.map(|()| Part { files: Vec::new(), slight: None, rows, order });
        }
        Ok(if writer.is_slight() {
            Part { files: Vec::new(), slight: Some(writer), rows, order }
        } else {
            Part { files: writer.finish().await?, slight: None, rows, order }
        })
    }
}
