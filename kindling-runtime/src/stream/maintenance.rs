//! Compacts and vacuums a stream's tables. Checkpoints come with the commits, every `delta.checkpointInterval`.

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::future::BoxFuture;
use kindling_base::error::Result;
use tokio_util::task::AbortOnDropHandle;

use crate::context::RunContext;
use crate::maintain;
use crate::write::compact::{Compacted, Compaction};

/// How many commits lie between two checks for small files.
const COMMITS_PER_COMPACTION: u32 = 8;
const VACUUM_INTERVAL: Duration = Duration::from_secs(3600);

/// The maintenance of one pipe's tables. Small files are compacted while batches run, and the result is committed
/// between two batches, so that the commits do not conflict.
pub(super) struct StreamMaintenance {
    index: usize,
    commits: u32,
    last_vacuum: Instant,
    staging: Option<AbortOnDropHandle<Result<Vec<Compacted>>>>,
}

impl StreamMaintenance {
    pub(super) fn new(index: usize) -> Self {
        Self { index, commits: 0, last_vacuum: Instant::now(), staging: None }
    }

    pub(super) async fn after_commit(&mut self, run: &Arc<RunContext>) {
        self.commits += 1;
        if self.staging.is_some() {
            return;
        }
        if self.last_vacuum.elapsed() > VACUUM_INTERVAL {
            self.last_vacuum = Instant::now();
            self.warn(run, maintain::vacuum_output(run, &run.project.graph.pipes()[self.index]).await);
        }
        // The first commit counts too, since a stream may be started often and stopped soon.
        if self.commits % COMMITS_PER_COMPACTION == 1 {
            self.staging = Some(AbortOnDropHandle::new(tokio::spawn(stage(run.clone(), self.index))));
        }
    }

    /// Commits a compaction that has been staged. With `wait`, it waits for one that is still being staged.
    pub(super) async fn commit_compaction(&mut self, run: &RunContext, wait: bool) {
        let Some(staging) = self.staging.take_if(|staging| wait || staging.is_finished()) else { return };
        let commit = async {
            for compacted in staging.await?? {
                let table = run.tables.open(&compacted.root()).await?;
                compacted.commit(&table).await?;
            }
            Ok(())
        };
        self.warn(run, run.interrupt.run_until_cancelled(commit).await.unwrap_or(Ok(())));
    }

    fn warn(&self, run: &RunContext, outcome: Result<()>) {
        if let Err(error) = outcome {
            tracing::warn!("{}: upkeep is put off: {error}", run.project.graph.pipes()[self.index].id);
        }
    }
}

fn stage(run: Arc<RunContext>, index: usize) -> BoxFuture<'static, Result<Vec<Compacted>>> {
    Box::pin(async move {
        let pipe = &run.project.graph.pipes()[index];
        let mut staged = Vec::new();
        for (table, key) in maintain::tables_of(&run, pipe, &run.output(pipe).await?).await? {
            if let Some(compaction) = Compaction::due(&table, &run.session)? {
                staged.push(compaction.stage(key).await?);
            }
        }
        Ok(staged)
    })
}
