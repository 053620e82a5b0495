//! One pipe's loop: it runs a batch, and then waits for its trigger or for a commit upstream.

use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use futures::future::BoxFuture;
use kindling_base::error::{Error, ErrorKind, Result};
use kindling_core::pipe::Pipe;
use kindling_core::report::{CheckStatus, Status};
use kindling_core::stream::Trigger;

use super::Stream;
use super::maintenance::StreamMaintenance;
use crate::attempt::retry::{self, BatchResult};
use crate::context::RunContext;
use crate::context::options::{AttemptOptions, OnError, Purpose};

/// Under `continuous`, the first pause after a poll that found nothing. It doubles up to `MAX_IDLE_PAUSE`.
const MIN_IDLE_PAUSE: Duration = Duration::from_millis(5);
const MAX_IDLE_PAUSE: Duration = Duration::from_millis(100);
/// How often a pipe polls when all its inputs are written by this stream. Their commits wake it, but another process
/// may change them too.
const FALLBACK_POLL_INTERVAL: Duration = Duration::from_secs(1);
const MAX_BACKOFF: Duration = Duration::from_secs(30);

/// Runs the loop of the pipe at `index`. Returns an error if the pipe ends for any reason other than a failed batch.
pub(super) fn run(stream: Arc<Stream>, index: usize) -> BoxFuture<'static, Result<()>> {
    Box::pin(async move {
        let pipe = &stream.run.project.graph.pipes()[index];
        // If the stream's trigger is finite, it overrides the pipe's own, so that every pipe ends.
        let own = pipe.trigger.filter(|_| !stream.trigger.is_finite());
        let upstream = |index| {
            crate::run::upstream(&stream.run, index, &|index| stream.statuses.pipes().any(|known| known == index))
        };
        let mut worker = Worker {
            trigger: own.unwrap_or(stream.trigger),
            has_own_interval: matches!(own, Some(Trigger::Every(_))),
            upstream: upstream(index).into_iter().collect(),
            readers: stream.statuses.pipes().filter(|&other| upstream(other).contains(&index)).collect(),
            has_external_input: has_external_input(&stream.run, pipe),
            scans_database: scans_database(&stream.run, pipe),
            idle_pause: MIN_IDLE_PAUSE,
            maintenance: StreamMaintenance::new(index),
            stream: &stream,
            pipe,
            index,
        };
        let ended = worker.work().await;
        worker.maintenance.commit_compaction(&stream.run, true).await;
        ended
    })
}

/// Whether anything but the stream's own pipes can give `pipe` work.
fn has_external_input(run: &RunContext, pipe: &Pipe) -> bool {
    let graph = &run.project.graph;
    let needs = run.project.graph.needs(pipe);
    needs.is_empty()
        || needs.into_iter().any(|id| match graph.producer(id) {
            Some(view) if graph.entity(id).is_view() => has_external_input(run, view),
            _ => run.pipes().all(|pipe| pipe.output != *id),
        })
}

fn scans_database(run: &RunContext, pipe: &Pipe) -> bool {
    let graph = &run.project.graph;
    let polled =
        pipe.incremental_input().map_or_else(|| graph.needs(pipe).into_iter().collect(), |new| vec![&new.entity]);
    polled.into_iter().any(|id| match graph.producer(id) {
        Some(view) if graph.entity(id).is_view() => scans_database(run, view),
        _ => graph.entity(id).source().is_some_and(|source| source.format.is_database() && !source.is_log()),
    })
}

/// The state of one pipe's loop.
struct Worker<'a> {
    stream: &'a Stream,
    pipe: &'a Pipe,
    index: usize,
    trigger: Trigger,
    /// A pipe with an interval of its own is not woken by commits.
    has_own_interval: bool,
    upstream: Vec<usize>,
    readers: Vec<usize>,
    has_external_input: bool,
    /// Whether each poll has a server scan a table.
    scans_database: bool,
    /// The pause after the next poll that finds nothing.
    idle_pause: Duration,
    maintenance: StreamMaintenance,
}

impl Worker<'_> {
    async fn work(&mut self) -> Result<()> {
        let Stream { run, statuses, finish, .. } = self.stream;
        let is_finite = self.trigger.is_finite();
        if is_finite && !self.await_upstream().await? {
            return Ok(());
        }
        let mut options =
            AttemptOptions { waits_for_recent_files: !is_finite, ..AttemptOptions::first(Purpose::NewRows, false) };
        let mut failures = 0;
        let mut idle_checks = Vec::new();
        loop {
            let is_last =
                is_finite || (!self.has_external_input && self.upstream.iter().all(|&index| statuses.has_ended(index)));
            let Some(Ok(job)) = finish.run_until_cancelled(self.stream.jobs.acquire()).await else { return Ok(()) };
            statuses.begin(self.index)?;
            let began = Instant::now();
            let result = retry::batch(run, self.index, options, &run.interrupt).await;
            drop(job);
            self.publish_result(&result, &mut idle_checks);
            if result.report.version.is_some() {
                self.maintenance.after_commit(run).await;
            }
            self.maintenance.commit_compaction(run, false).await;

            if let Some(error) = &result.error
                && (result.report.status == Status::Failed || result.is_skipped())
            {
                failures += 1;
                let Some(pause) = self.after_failure(&result, error, failures) else { return Ok(()) };
                finish.run_until_cancelled(tokio::time::sleep(pause)).await;
                options.as_of = SystemTime::now();
                continue;
            }
            failures = 0;
            if result.backlog.more && self.trigger != Trigger::Once {
                continue;
            }
            if is_last || result.backlog.has_ended {
                return Ok(());
            }
            let pause = self.pause(&result, began.elapsed());
            let was_woken = tokio::select! {
                () = finish.cancelled() => return Ok(()),
                () = statuses.wakeup(self.index).notified(), if !self.has_own_interval => true,
                () = tokio::time::sleep(pause) => false,
            };
            // Only an interval is a reason to run on inputs that have not changed, as a plan with `now()` would.
            options.trusts_unchanged_inputs = was_woken || self.trigger == Trigger::Continuous;
            options.as_of = SystemTime::now();
        }
    }

    /// How long to wait after so many `failures` in a row, or `None` if the pipe ends with this one.
    fn after_failure(&self, result: &BatchResult, error: &Error, failures: u32) -> Option<Duration> {
        let has_failed = result.report.status == Status::Failed;
        if self.trigger.is_finite() || (has_failed && !result.was_idle && !error.is_transient()) {
            tracing::error!("{}: {}: {error}", self.pipe.id, result.report.status);
            if has_failed && self.stream.run.options.on_error == OnError::FailFast {
                self.stream.finish.cancel();
            }
            return None;
        }
        let pause = retry::backoff(failures).min(MAX_BACKOFF);
        tracing::warn!("{}: {error}; trying again in {}", self.pipe.id, humantime::format_duration(pause));
        Some(pause)
    }

    /// How long to wait after a batch that `took` so long and left no backlog, unless the pipe is woken first.
    fn pause(&mut self, result: &BatchResult, took: Duration) -> Duration {
        match self.trigger {
            Trigger::Every(interval) => interval.saturating_sub(took),
            _ if !self.has_external_input => FALLBACK_POLL_INTERVAL,
            _ if self.scans_database => took.max(FALLBACK_POLL_INTERVAL),
            _ if result.report.version.is_some() => {
                self.idle_pause = MIN_IDLE_PAUSE;
                Duration::ZERO
            }
            _ => {
                let pause = self.idle_pause;
                self.idle_pause = (pause * 2).min(MAX_IDLE_PAUSE);
                // Listing a large folder is slow, and polling should not take most of the time.
                if self.idle_pause == MAX_IDLE_PAUSE { pause.max(took.min(FALLBACK_POLL_INTERVAL) * 4) } else { pause }
            }
        }
    }

    /// Waits until the upstream pipes with finite triggers have ended. Returns `false` if the stream stopped first.
    async fn await_upstream(&self) -> Result<bool> {
        let Stream { run, statuses, finish, trigger, .. } = self.stream;
        let pipes = run.project.graph.pipes();
        for &index in self
            .upstream
            .iter()
            .filter(|&&index| trigger.is_finite() || pipes[index].trigger.is_some_and(Trigger::is_finite))
        {
            while !statuses.has_ended(index) {
                if finish.run_until_cancelled(statuses.wakeup(self.index).notified()).await.is_none() {
                    return Ok(false);
                }
            }
            if statuses.has_failed(index) && run.options.on_error != OnError::Continue {
                return Err(ErrorKind::Skip.error(format!("`{}` failed", pipes[index].id)));
            }
        }
        Ok(true)
    }

    /// Passes a batch's result to the statuses and the listeners, and wakes the pipes downstream. After a poll that
    /// found nothing, listeners get the checks only if their statuses differ from `idle_checks`, which holds those of
    /// the last such poll.
    fn publish_result(&self, result: &BatchResult, idle_checks: &mut Vec<CheckStatus>) {
        let Stream { run, statuses, .. } = self.stream;
        statuses.record_batch(self.index, result);
        let check_statuses = result.report.checks.iter().map(|check| check.status).collect();
        if result.has_begun || result.report.status == Status::Failed {
            run.announce(&result.report);
        } else if std::mem::replace(idle_checks, check_statuses) != *idle_checks {
            result.report.checks.iter().for_each(|check| run.announce_check(check));
        }
        if result.report.version.is_some() {
            self.readers.iter().for_each(|&index| statuses.wakeup(index).notify_one());
        }
    }
}
