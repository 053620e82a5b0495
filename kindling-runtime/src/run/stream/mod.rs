//! A stream: each pipe makes the batches that a run would, in a loop of its own.

mod board;
pub(crate) mod lease;
mod upkeep;
mod worker;

use std::sync::Arc;
use std::time::Duration;

use chrono::Utc;
use futures::FutureExt;
use futures::future::{BoxFuture, join_all};
use kindling_core::report::{Report, Status};
use kindling_core::stream::{PipeHealth, Trigger};
use kindling_core::validation::At;
use tokio::sync::Semaphore;
use tokio::task::JoinHandle;
use tokio_util::sync::{CancellationToken, DropGuard};
use tracing::Instrument;

use self::board::Board;
use self::lease::Lease;
use super::{RunState, rehearsal, stored};
use crate::error::{Kind, Result};

/// How often what the batches came to is added to the history, and to whatever else records runs.
const RECORD: Duration = Duration::from_secs(60);
const LOG: Duration = Duration::from_secs(10);

/// A running stream. Dropping it has each pipe finish its batch and end.
#[must_use = "the stream stops when this is dropped"]
pub struct StreamHandle {
    stream: Arc<Stream>,
    task: JoinHandle<Report>,
    _finish: DropGuard,
}

struct Stream {
    run: Arc<RunState>,
    trigger: Trigger,
    board: Board,
    jobs: Semaphore,
    /// Asks for no more batches. The run's `interrupt` gives up those in hand.
    finish: CancellationToken,
}

impl StreamHandle {
    /// How each pipe is doing now.
    pub fn status(&self) -> Vec<PipeHealth> {
        self.stream.board.pipes().map(|at| self.stream.board.health(at)).collect()
    }

    /// Lets each pipe finish the batch in hand, and returns what the whole stream came to. A batch that
    /// has not begun to commit after `timeout` is given up, and the next start makes it again.
    pub fn stop(mut self, timeout: Duration) -> BoxFuture<'static, Result<Report>> {
        self.stream.finish.cancel();
        Box::pin(async move {
            if let Ok(ended) = tokio::time::timeout(timeout, &mut self.task).await {
                return Ok(ended?);
            }
            self.stream.run.interrupt.cancel();
            self.wait().await
        })
    }

    /// Waits until every pipe has completed or failed for good. Under an endless trigger, that may be never.
    pub fn wait(self) -> BoxFuture<'static, Result<Report>> {
        Box::pin(async move {
            let Self { task, _finish, .. } = self;
            Ok(task.await?)
        })
    }
}

impl std::fmt::Debug for StreamHandle {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("StreamHandle").field(&self.status()).finish()
    }
}

/// Finds the mistakes that a run would, claims each output, and sets the pipes going.
pub(crate) async fn start(run: Arc<RunState>, trigger: Trigger, finish: CancellationToken) -> Result<StreamHandle> {
    let trigger = trigger.checked().map_err(crate::Error::usage)?;
    if run.options.full_refresh || run.options.force || run.options.no_write {
        return Err(Kind::Usage.error("a stream takes no `full_refresh`, `force` or `no_write`; give those to a run"));
    }
    run.require_pipes()?;
    let mistakes = rehearsal::reports(&run, rehearsal::Depth::Columns)
        .await
        .into_iter()
        .filter(|pipe| pipe.status == Status::Failed);
    let mistakes: Vec<_> =
        mistakes.map(|pipe| format!("pipe `{}`: {}", pipe.id, pipe.message.unwrap_or_default())).collect();
    if !mistakes.is_empty() {
        return Err(Kind::Plan.error(mistakes.join("\n")));
    }
    let board = Board::new(&run);
    let mut leases = Vec::new();
    for at in board.pipes() {
        leases.push((at, Lease::claim(&run, &run.project.graph.pipes()[at]).await?));
    }
    let span = tracing::info_span!("run", id = run.run_id);
    let stream = Arc::new(Stream {
        jobs: Semaphore::new(run.jobs().min(Semaphore::MAX_PERMITS)),
        finish: finish.clone(),
        run,
        trigger,
        board,
    });
    stream.publish_health(&leases).await;
    let task = tokio::spawn(Box::pin(stream.clone().supervise(leases)).instrument(span));
    Ok(StreamHandle { stream, task, _finish: finish.drop_guard() })
}

impl Stream {
    async fn supervise(self: Arc<Self>, leases: Vec<(usize, Lease)>) -> Report {
        let (run, over) = (&self.run, CancellationToken::new());
        run.announce_run();
        run.signals.notes.take().iter().for_each(|warning| tracing::warn!("{warning}"));
        let work = async {
            let mut checks = stored::judge_at(run, At::Start).await;
            join_all(self.board.pipes().map(|at| {
                let (span, stream) = (tracing::info_span!("pipe", id = run.project.graph.pipes()[at].id), self.clone());
                let task = tokio::spawn(worker::run(self.clone(), at).instrument(span));
                async move { stream.board.end(at, task.await.map_err(crate::Error::from).and_then(|ended| ended).err()) }
            }))
            .await;
            checks.extend(stored::judge_at(run, At::End).await);
            over.cancel();
            checks
        };
        let pause = |time| over.run_until_cancelled(tokio::time::sleep(time)).map(|slept| slept.is_some());
        let beat = async {
            while pause(lease::BEAT).await {
                self.publish_health(&leases).await;
            }
            self.publish_health(&leases).await;
        };
        let log = async {
            while pause(LOG).await {
                self.board.log();
            }
        };
        let record = async {
            let mut since = Utc::now();
            while pause(RECORD).await {
                self.record(Vec::new(), std::mem::replace(&mut since, Utc::now())).await;
            }
            since
        };
        let (checks, (), (), since) = futures::join!(work, beat, log, record);
        self.record(checks.clone(), since).await;
        run.finish(run.report(self.board.totals(), checks)).await
    }

    /// Records the batches `since` the last time, as if they were one run.
    async fn record(&self, checks: Vec<kindling_core::report::CheckResult>, since: chrono::DateTime<Utc>) {
        let report = self.run.report(self.board.take_recent(), checks);
        self.run.recorders.interim(&report, since);
        report.warnings.iter().chain(&self.run.recorders.flush().await).for_each(|warning| tracing::warn!("{warning}"));
    }

    async fn publish_health(&self, leases: &[(usize, Lease)]) {
        join_all(leases.iter().map(|(at, lease)| async move {
            match lease.renew(self.board.health(*at), self.board.has_ended(*at)).await {
                Err(error) if error.kind == Kind::Refused => self.board.oust(*at, error),
                // The pipe's own batches tell of a lost store.
                other => other.unwrap_or_else(|error| tracing::debug!("cannot write a pipe's health: {error}")),
            }
        }))
        .await;
    }
}
