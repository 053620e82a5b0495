//! Runs a frame into data files, with one writer for each partition of its plan.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::common::runtime::JoinSet;
use datafusion::execution::SendableRecordBatchStream;
use datafusion::prelude::DataFrame;
use deltalake::kernel::Add;
use futures::StreamExt;
use futures::future::BoxFuture;
use tokio_util::sync::CancellationToken;

use super::Litter;
use super::order::{KeyOrder, Runs};
use super::target::{Form, Target};
use super::writer::Writer;
use super::{Stage, Staged};
use crate::engine::remote::{self, Errand, Site};
use crate::error::{Result, guarded};
use crate::storage;
use crate::types;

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
        let rows = types::arrange(rows, self.layout.schema.fields())?;
        let target = self.target(key);
        match target.write_remotely(&rows).await? {
            Some(staged) => Ok(staged),
            None => target.write_partitions(rows.execute_stream_partitioned().await?).await,
        }
    }

    /// Writes `rows` with one writer, so that they fill as few files as can hold them. On a cluster they are
    /// written where they are.
    pub(crate) async fn write_as_one(&self, rows: DataFrame) -> Result<Vec<Add>> {
        let (rows, target) = (types::arrange(rows, self.layout.schema.fields())?, self.target(&[]));
        Ok(match target.write_remotely(&rows).await? {
            Some(staged) => staged.files,
            None => target.write_partitions(vec![rows.execute_stream().await?]).await?.files,
        })
    }
}

/// An executor writes the partition that it computes.
impl Errand for Form {
    fn run(&self, rows: SendableRecordBatchStream, site: Site) -> BoxFuture<'_, Result<String>> {
        Box::pin(async move {
            let target = Target { form: Arc::new(self.clone()), store: site.store, litter: Litter::default() };
            let staged = target.write_partitions(vec![rows]).await;
            if staged.is_err() {
                target.litter.sweep(&target.store).await;
            }
            Ok(serde_json::to_string(&staged?)?)
        })
    }
}

impl Target {
    /// `None` if the rows are computed here.
    async fn write_remotely(&self, rows: &DataFrame) -> Result<Option<Staged>> {
        let Some(remote) = remote::of(rows) else { return Ok(None) };
        let Some(parts) = remote.dispatch::<Staged>(rows, Form::clone(&self.form)).await? else { return Ok(None) };
        let (rows, keys) =
            (parts.iter().map(|part| part.rows).sum(), Runs::join(parts.iter().map(|part| part.keys.clone())));
        let files: Vec<_> = parts.into_iter().flat_map(|part| part.files).collect();
        self.litter
            .note(files.iter().map(|file| storage::below(&self.form.root, &file.path)).collect::<Result<Vec<_>>>()?);
        Ok(Some(Staged { files, rows, keys }))
    }

    async fn write_partitions(&self, partitions: Vec<SendableRecordBatchStream>) -> Result<Staged> {
        let (mut tasks, failed) = (JoinSet::new(), CancellationToken::new());
        for (at, batches) in partitions.into_iter().enumerate() {
            let (target, failed) = (self.clone(), failed.clone());
            // The others stop at a failure, but are waited for, so that none writes after the sweep.
            tasks.spawn(async move {
                (at, guarded(target.write_partition(batches, &failed)).await.inspect_err(|_| failed.cancel()))
            });
        }
        let mut parts = tasks.join_all().await;
        parts.sort_by_key(|(at, _)| *at);
        let (mut files, mut shared, mut rows, mut orders) = (Vec::new(), Writer::new(self)?, 0, Vec::new());
        for part in parts.into_iter().map(|(_, part)| part).collect::<Result<Vec<_>>>()? {
            if let Some(slight) = part.slight {
                shared.absorb(slight).await?;
            }
            files.extend(part.files);
            rows += part.rows;
            orders.push(part.order.runs);
        }
        files.extend(shared.finish().await?);
        Ok(Staged { files, rows, keys: Runs::join(orders) })
    }

    async fn write_partition(
        &self,
        mut batches: SendableRecordBatchStream,
        failed: &CancellationToken,
    ) -> Result<Part> {
        let (mut writer, mut rows, mut order) =
            (Writer::new(self)?, 0, KeyOrder::new(&self.form.layout.schema, &self.form.key)?);
        let written = async {
            while let Some(Some(batch)) = failed.run_until_cancelled(batches.next()).await {
                let batch = RecordBatch::try_new(self.form.layout.schema.clone(), batch?.columns().to_vec())?;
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
