//! Keeps a stream's tables in shape. Checkpoints come with the commits, every `delta.checkpointInterval`.

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::future::BoxFuture;
use tokio_util::task::AbortOnDropHandle;

use crate::error::Result;
use crate::run::RunState;
use crate::write::compact::{Compacted, Compaction};

/// After how many commits the small files are looked at.
const LOOK: u32 = 8;
const VACUUM: Duration = Duration::from_secs(3600);

/// Small files are joined beside the batches, and committed between two of them, so neither loses a race.
pub(super) struct Upkeep {
    at: usize,
    commits: u32,
    vacuumed: Instant,
    staging: Option<AbortOnDropHandle<Result<Vec<Compacted>>>>,
}

impl Upkeep {
    pub(super) fn new(at: usize) -> Self {
        Self { at, commits: 0, vacuumed: Instant::now(), staging: None }
    }

    pub(super) async fn after_commit(&mut self, run: &Arc<RunState>) {
        self.commits += 1;
        if self.staging.is_some() {
            return;
        }
        if self.vacuumed.elapsed() > VACUUM {
            self.vacuumed = Instant::now();
            self.warn(run, run.vacuum(&run.project.graph.pipes()[self.at]).await);
        }
        // The first commit counts too, since a stream may be started often and stopped soon.
        if self.commits % LOOK == 1 {
            self.staging = Some(AbortOnDropHandle::new(tokio::spawn(stage(run.clone(), self.at))));
        }
    }

    /// Commits what has been staged. With `wait`, also what is still being.
    pub(super) async fn settle(&mut self, run: &RunState, wait: bool) {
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

    fn warn(&self, run: &RunState, outcome: Result<()>) {
        if let Err(error) = outcome {
            tracing::warn!("{}: upkeep is put off: {error}", run.project.graph.pipes()[self.at].id);
        }
    }
}

fn stage(run: Arc<RunState>, at: usize) -> BoxFuture<'static, Result<Vec<Compacted>>> {
    Box::pin(async move {
        let (pipe, mut staged) = (&run.project.graph.pipes()[at], Vec::new());
        for (table, key) in run.tables_of(pipe, &run.output(pipe).await?).await? {
            if let Some(compaction) = Compaction::due(&table, &run.session)? {
                staged.push(compaction.stage(key).await?);
            }
        }
        Ok(staged)
    })
}
