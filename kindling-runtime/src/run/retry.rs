//! Makes attempts at a pipe until one ends it.

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::future::BoxFuture;
use kindling_core::pipe::Pipe;
use kindling_core::report::{PipeReport, Status};
use tokio_util::sync::CancellationToken;

use super::attempt::{Attempt, Manner};
use super::{Purpose, RunState, idle, totals};
use crate::Locked;
use crate::error::{Error, Kind};
use crate::incremental::Backlog;
use crate::intercept::chain::{Chain, Moment};

/// How often `Action::Retry` is granted to a pipe with fewer `retries`.
const ASKED_RETRIES: u32 = 3;
/// How often a pipe plans again because someone else committed first.
const REPLANS: u32 = 8;

/// What one batch came to, with all its attempts.
pub(super) struct Turn {
    pub(super) report: PipeReport,
    pub(super) error: Option<Error>,
    pub(super) backlog: Backlog,
    /// Whether the listeners were told of its start. In a stream they are only if there is work.
    pub(super) has_begun: bool,
    /// Whether it found nothing to do, even if it then failed for being stale.
    pub(super) was_idle: bool,
}

impl Turn {
    /// Whether a rule or an interceptor turned its rows away.
    pub(super) fn is_skipped(&self) -> bool {
        self.error.as_ref().is_some_and(|error| error.kind == Kind::Skip)
    }
}

/// Takes a pipe through as many batches as it needs to catch up.
pub(super) async fn run(run: Arc<RunState>, at: usize, purpose: Purpose, stop: CancellationToken) -> PipeReport {
    let pipe = &run.project.graph.pipes()[at];
    run.announce_start(pipe);
    if run.project.graph.entity(&pipe.output).is_view() {
        let mut report = idle(pipe, Status::Succeeded, Some("a view, which its readers compute".into()));
        report.outline = run.view_outlines.locked().remove(&pipe.id);
        return report;
    }
    let mut manner = Manner::new(purpose, run.options.full_refresh);
    let Turn { mut report, mut backlog, .. } = batch(&run, at, manner, &stop).await;
    manner.refresh = false;
    while backlog.more {
        let later = batch(&run, at, manner, &stop).await;
        totals::add(&mut report, later.report);
        backlog = later.backlog;
    }
    report
}

/// Makes attempts at one batch until one ends it.
pub(super) fn batch<'a>(
    run: &'a Arc<RunState>,
    at: usize,
    manner: Manner,
    stop: &'a CancellationToken,
) -> BoxFuture<'a, Turn> {
    Box::pin(attempts(run, &run.project.graph.pipes()[at], manner, stop))
}

async fn attempts(run: &Arc<RunState>, pipe: &Pipe, mut manner: Manner, stop: &CancellationToken) -> Turn {
    let (started, mut replans, mut has_begun) = (Instant::now(), 0, !run.options.is_stream);
    loop {
        let mut attempt = Attempt::new(run, pipe, manner, has_begun);
        let outcome = attempt.run(stop).await;
        has_begun = attempt.has_begun;
        let error = match outcome {
            Ok(status) => return attempt.into_turn(status, None, started),
            Err(error) => error,
        };
        tracing::debug!("{}: attempt {} ended: {error}", pipe.id, manner.number);
        match error.kind {
            Kind::Conflict if replans < REPLANS => replans += 1,
            Kind::Memory if !manner.frugal => manner.frugal = true,
            Kind::Refresh if !manner.refresh => manner.refresh = true,
            Kind::Interrupted if !run.interrupt.is_cancelled() => {
                return attempt.into_turn(
                    Status::Skipped,
                    Some(Kind::Interrupted.error("stopped, because another pipe failed")),
                    started,
                );
            }
            _ => {
                let error = consult(run, &mut attempt, error).await;
                let allowed = match error.kind {
                    Kind::Retry => pipe.retries.max(ASKED_RETRIES),
                    Kind::Other | Kind::Memory | Kind::Conflict | Kind::Unreachable => pipe.retries,
                    _ => 0,
                };
                if manner.number > allowed {
                    let status =
                        if matches!(error.kind, Kind::Skip | Kind::Absent) { Status::Skipped } else { Status::Failed };
                    let attempts = if manner.number > 1 && status == Status::Failed {
                        format!(" (after {} attempts)", manner.number)
                    } else {
                        String::new()
                    };
                    return attempt.into_turn(status, Some(error.and(&attempts)), started);
                }
                let pause = backoff(manner.number);
                tracing::warn!("{}: {error}; trying again in {}", pipe.id, humantime::format_duration(pause));
                stop.run_until_cancelled(tokio::time::sleep(pause)).await;
                manner.number += 1;
            }
        }
    }
}

/// Lets the interceptors say what a failure should become.
async fn consult(run: &RunState, attempt: &mut Attempt<'_>, error: Error) -> Error {
    if matches!(error.kind, Kind::Skip | Kind::Absent | Kind::Retry | Kind::Interrupted) {
        return error;
    }
    let chain = Chain::new(run.project.links[attempt.cx.pipe_id()].iter().cloned());
    chain.run(&mut attempt.cx, Moment::Failed(&error)).await.err().unwrap_or(error)
}

/// 200 ms after the first attempt, and twice as long after each further one, up to a minute.
pub(super) fn backoff(attempt: u32) -> Duration {
    Duration::from_millis(100 << attempt.min(10)).min(Duration::from_secs(60))
}
