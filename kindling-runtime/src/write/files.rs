//! Runs a frame into data files, with one writer for each partition of its plan.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::common::runtime::JoinSet;
use datafusion::execution::SendableRecordBatchStream;
use datafusion::prelude::DataFrame;
use deltalake::kernel::Add;
use futures::StreamExt;
use futures::future::BoxFuture;
use kindling_base::error::{Result, guarded};
use kindling_base::exec::remote::{self, RemoteTask, TaskEnvironment};
use kindling_base::storage;
use tokio_util::sync::CancellationToken;

use super::order::{KeyOrder, KeyRuns};
use super::target::{FileSpec, Target};
use super::writer::Writer;
use super::{Staged, UncommittedFiles};

/// The files and counts from writing one partition of the plan.
struct PartitionResult {
    files: Vec<Add>,
    /// The partition's writer, if it has too few rows for files of its own.
    small_writer: Option<Writer>,
    rows: u64,
    order: KeyOrder,
}

/// An executor writes the partition that it computes.
impl RemoteTask for FileSpec {
    fn run(&self, rows: SendableRecordBatchStream, environment: TaskEnvironment) -> BoxFuture<'_, Result<String>> {
        Box::pin(async move {
            let target = Target {
                spec: Arc::new(self.clone()),
                store: environment.store,
                uncommitted: UncommittedFiles::default(),
            };
            let staged = write_partitions(&target, vec![rows]).await;
            if staged.is_err() {
                target.uncommitted.delete_all(&target.store).await;
            }
            Ok(serde_json::to_string(&staged?)?)
        })
    }
}

/// Has the executors write `rows`, or returns `None` if the rows are computed in this process.
pub(super) async fn write_remotely(target: &Target, rows: &DataFrame) -> Result<Option<Staged>> {
    let Some(remote) = remote::of(rows) else { return Ok(None) };
    let Some(parts) = remote.dispatch::<Staged>(rows, FileSpec::clone(&target.spec)).await? else { return Ok(None) };
    let rows = parts.iter().map(|part| part.rows).sum();
    let keys = KeyRuns::join(parts.iter().map(|part| part.keys.clone()));
    let files: Vec<_> = parts.into_iter().flat_map(|part| part.files).collect();
    target
        .uncommitted
        .add(files.iter().map(|file| storage::below(&target.spec.root, &file.path)).collect::<Result<Vec<_>>>()?);
    Ok(Some(Staged { files, rows, keys }))
}

pub(super) async fn write_partitions(target: &Target, partitions: Vec<SendableRecordBatchStream>) -> Result<Staged> {
    let mut tasks = JoinSet::new();
    let failed = CancellationToken::new();
    for (at, batches) in partitions.into_iter().enumerate() {
        let target = target.clone();
        let failed = failed.clone();
        // After a failure the other tasks stop. They are waited for, so that none writes after the uncommitted files
        // are deleted.
        tasks.spawn(async move {
            (at, guarded(write_partition(&target, batches, &failed)).await.inspect_err(|_| failed.cancel()))
        });
    }
    let mut parts = tasks.join_all().await;
    parts.sort_by_key(|(at, _)| *at);
    let mut files = Vec::new();
    let mut shared = Writer::new(target)?;
    let mut rows = 0;
    let mut orders = Vec::new();
    for part in parts.into_iter().map(|(_, part)| part).collect::<Result<Vec<_>>>()? {
        if let Some(small_writer) = part.small_writer {
            shared.absorb(small_writer).await?;
        }
        files.extend(part.files);
        rows += part.rows;
        orders.push(part.order.runs);
    }
    files.extend(shared.finish().await?);
    Ok(Staged { files, rows, keys: KeyRuns::join(orders) })
}

async fn write_partition(
    target: &Target,
    mut batches: SendableRecordBatchStream,
    failed: &CancellationToken,
) -> Result<PartitionResult> {
    let mut writer = Writer::new(target)?;
    let mut rows = 0;
    let mut order = KeyOrder::new(&target.spec.layout.schema, &target.spec.key)?;
    let written = async {
        while let Some(Some(batch)) = failed.run_until_cancelled(batches.next()).await {
            let batch = RecordBatch::try_new(target.spec.layout.schema.clone(), batch?.columns().to_vec())?;
            if batch.num_rows() > 0 {
                rows += batch.num_rows() as u64;
                order.observe(&batch)?;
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
        return written.map(|()| PartitionResult { files: Vec::new(), small_writer: None, rows, order });
    }
    Ok(if writer.is_small() {
        PartitionResult { files: Vec::new(), small_writer: Some(writer), rows, order }
    } else {
        PartitionResult { files: writer.finish().await?, small_writer: None, rows, order }
    })
}
