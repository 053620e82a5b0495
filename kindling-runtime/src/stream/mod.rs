//! A stream: each pipe makes the batches that a run would, in a loop of its own.

pub(crate) mod lease;
mod maintenance;
mod statuses;
mod worker;

use std::sync::Arc;
use std::time::Duration;

use chrono::Utc;
use futures::FutureExt;
use futures::future::{BoxFuture, join_all};
use kindling_base::error::{ErrorKind, Result};
use kindling_core::report::{Report, Status};
use kindling_core::stream::{PipeHealth, Trigger};
use kindling_core::validation::At;
use tokio::sync::Semaphore;
use tokio::task::JoinHandle;
use tokio_util::sync::{CancellationToken, DropGuard};
use tracing::Instrument;

use self::lease::Lease;
use self::statuses::StreamStatuses;
use crate::context::RunContext;
use crate::plan::preflight;
use crate::run::stored_rules;

/// How often the totals of the batches are written to the history and the other recorders.
const RECORD_INTERVAL: Duration = Duration::from_secs(60);
/// How often the totals of the batches are logged.
const LOG_INTERVAL: Duration = Duration::from_secs(10);

/// A running stream. Dropping it has each pipe finish its batch and end.
#[must_use = "the stream stops when this is dropped"]
pub struct StreamHandle {
    stream: Arc<Stream>,
    task: JoinHandle<Report>,
    _finish: DropGuard,
}

/// The state that a stream's workers and its handle share.
struct Stream {
    run: Arc<RunContext>,
    trigger: Trigger,
    statuses: StreamStatuses,
    jobs: Semaphore,
    /// When cancelled, no pipe starts another batch. The run's `interrupt` also abandons the batches in progress.
    finish: CancellationToken,
}

impl StreamHandle {
    /// How each pipe is doing now.
    pub fn status(&self) -> Vec<PipeHealth> {
        self.stream.statuses.pipes().map(|index| self.stream.statuses.health(index)).collect()
    }

    /// Lets each pipe finish its current batch, and returns the report of the whole stream. A batch that has not begun
    /// to commit after `timeout` is abandoned, and the next start makes it again.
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

/// Checks the pipes as a run would, claims a lease on each output, and starts the workers.
pub(crate) async fn start(run: Arc<RunContext>, trigger: Trigger, finish: CancellationToken) -> Result<StreamHandle> {
    let trigger = trigger.checked().map_err(kindling_base::error::Error::usage)?;
    if run.options.full_refresh || run.options.force || run.options.no_write {
        return Err(
            ErrorKind::Usage.error("a stream takes no `full_refresh`, `force` or `no_write`; give those to a run")
        );
    }
    run.require_pipes()?;
    let mistakes = preflight::reports(&run, preflight::Depth::BeforeRun)
        .await
        .into_iter()
        .filter(|pipe| pipe.status == Status::Failed);
    let mistakes: Vec<_> =
        mistakes.map(|pipe| format!("pipe `{}`: {}", pipe.id, pipe.message.unwrap_or_default())).collect();
    if !mistakes.is_empty() {
        return Err(ErrorKind::Plan.error(mistakes.join("\n")));
    }
    let statuses = StreamStatuses::new(&run);
    let mut leases = Vec::new();
    for index in statuses.pipes() {
        leases.push((index, Lease::claim(&run, &run.project.graph.pipes()[index]).await?));
    }
    let span = tracing::info_span!("run", id = run.run_id);
    let stream = Arc::new(Stream {
        jobs: Semaphore::new(run.jobs().min(Semaphore::MAX_PERMITS)),
        finish: finish.clone(),
        run,
        trigger,
        statuses,
    });
    stream.publish_health(&leases).await;
    let task = tokio::spawn(Box::pin(stream.clone().supervise(leases)).instrument(span));
    Ok(StreamHandle { stream, task, _finish: finish.drop_guard() })
}

impl Stream {
    async fn supervise(self: Arc<Self>, leases: Vec<(usize, Lease)>) -> Report {
        let run = &self.run;
        let workers_done = CancellationToken::new();
        run.announce_run();
        run.signals.warnings.take().iter().for_each(|warning| tracing::warn!("{warning}"));
        let work = async {
            let mut checks = stored_rules::judge_at(run, At::Start).await;
            join_all(self.statuses.pipes().map(|index| {
                let span = tracing::info_span!("pipe", id = run.project.graph.pipes()[index].id);
                let stream = self.clone();
                let work = match stored_rules::blocker(run, &run.project.graph.pipes()[index], &checks) {
                    Some(failure) => std::future::ready(Err(ErrorKind::Refused.error(failure))).boxed(),
                    None => worker::run(self.clone(), index),
                };
                let task = tokio::spawn(work.instrument(span));
                async move {
                    let ended = task.await.map_err(kindling_base::error::Error::from).and_then(|ended| ended);
                    stream.statuses.end(index, &run.project.graph.pipes()[index], ended.err())
                }
            }))
            .await;
            checks.extend(stored_rules::judge_at(run, At::End).await);
            workers_done.cancel();
            checks
        };
        let pause = |time| workers_done.run_until_cancelled(tokio::time::sleep(time)).map(|slept| slept.is_some());
        let heartbeat = async {
            while pause(lease::HEARTBEAT_INTERVAL).await {
                self.publish_health(&leases).await;
            }
            self.publish_health(&leases).await;
        };
        let log = async {
            while pause(LOG_INTERVAL).await {
                self.statuses.log();
            }
        };
        let record = async {
            let mut since = Utc::now();
            while pause(RECORD_INTERVAL).await {
                self.record(Vec::new(), std::mem::replace(&mut since, Utc::now())).await;
            }
            since
        };
        let (checks, (), (), since) = futures::join!(work, heartbeat, log, record);
        self.record(checks.clone(), since).await;
        run.warn_of_unread_params();
        run.finish(run.report(self.statuses.totals(), checks)).await
    }

    /// Records the batches `since` the last time, as if they were one run.
    async fn record(&self, checks: Vec<kindling_core::report::CheckResult>, since: chrono::DateTime<Utc>) {
        let mut report = self.run.report(self.statuses.take_recent(), checks);
        // A pipe that has ended, or waits to try again, has no batch among them.
        if self.statuses.pipes().any(|index| !self.statuses.health(index).is_healthy()) {
            report.status = Status::Failed;
        }
        self.run.recorders.on_stream_totals(&report, since);
        report.warnings.iter().chain(&self.run.recorders.flush().await).for_each(|warning| tracing::warn!("{warning}"));
    }

    async fn publish_health(&self, leases: &[(usize, Lease)]) {
        join_all(leases.iter().map(|(index, lease)| async move {
            match lease.renew(self.statuses.health(*index), self.statuses.has_ended(*index)).await {
                Err(error) if error.kind() == ErrorKind::Refused => self.statuses.lose_lease(*index, error),
                // If the store cannot be reached, the pipe's own batches report that.
                other => other.unwrap_or_else(|error| tracing::debug!("cannot write a pipe's health: {error}")),
            }
        }))
        .await;
    }
}
