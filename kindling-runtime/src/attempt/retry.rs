//! Makes attempts at a pipe until one ends it.

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::future::BoxFuture;
use kindling_base::Locked;
use kindling_base::error::{Error, ErrorKind};
use kindling_core::pipe::Pipe;
use kindling_core::report::{PipeReport, Status};
use tokio_util::sync::CancellationToken;

use super::{Attempt, after, totals};
use crate::context::options::{AttemptOptions, Purpose};
use crate::context::{RunContext, empty_report};
use crate::incremental::Backlog;
use crate::intercept::chain::{Chain, InterceptorPhase};

/// How often `Action::Retry` is granted to a pipe with fewer `retries`.
const MIN_INTERCEPTOR_RETRIES: u32 = 3;
/// How often a pipe plans again because someone else committed first.
const MAX_REPLANS: u32 = 8;

/// The outcome of one batch, after all its attempts.
pub(crate) struct BatchResult {
    pub(crate) report: PipeReport,
    pub(crate) error: Option<Error>,
    pub(crate) backlog: Backlog,
    /// The input rows that the output keeps for open groups.
    pub(crate) rows_held: u64,
    /// Whether the listeners were told of its start. In a stream they are only if there is work.
    pub(crate) has_begun: bool,
    /// Whether it found nothing to do, even if it then failed for being stale.
    pub(crate) was_idle: bool,
}

impl BatchResult {
    /// Whether a rule or an interceptor turned its rows away.
    pub(crate) fn is_skipped(&self) -> bool {
        self.error.as_ref().is_some_and(|error| error.kind() == ErrorKind::Skip)
    }
}

/// Takes a pipe through as many batches as it needs to catch up.
pub(crate) async fn run(run: Arc<RunContext>, at: usize, purpose: Purpose, stop: CancellationToken) -> PipeReport {
    let pipe = &run.project.graph.pipes()[at];
    run.announce_start(pipe);
    if run.project.graph.entity(&pipe.output).is_view() {
        let mut report = empty_report(pipe, Status::Succeeded, Some("a view, which its readers compute".into()));
        report.lineage = run.view_lineages.locked().remove(&pipe.id);
        return report;
    }
    let mut options = AttemptOptions::first(purpose, run.options.full_refresh);
    let BatchResult { mut report, mut backlog, .. } = batch(&run, at, options, &stop).await;
    options.refresh = false;
    while backlog.more {
        let later = batch(&run, at, options, &stop).await;
        totals::add(&mut report, later.report);
        backlog = later.backlog;
    }
    report
}

/// Makes attempts at one batch until one ends it, and then does what follows a batch.
pub(crate) fn batch<'a>(
    run: &'a Arc<RunContext>,
    at: usize,
    options: AttemptOptions,
    stop: &'a CancellationToken,
) -> BoxFuture<'a, BatchResult> {
    Box::pin(async move {
        let pipe = &run.project.graph.pipes()[at];
        let mut result = attempts(run, pipe, options, stop).await;
        after::follow(run, pipe, &mut result, stop).await;
        result
    })
}

async fn attempts(
    run: &Arc<RunContext>,
    pipe: &Pipe,
    mut options: AttemptOptions,
    stop: &CancellationToken,
) -> BatchResult {
    let started = Instant::now();
    let mut replans = 0;
    let mut has_begun = !run.options.is_stream;
    loop {
        let mut attempt = Attempt::new(run, pipe, options, has_begun);
        let outcome = attempt.run(stop).await;
        has_begun = attempt.has_begun;
        let error = match outcome {
            Ok(status) => return attempt.into_result(status, None, started),
            Err(error) => error,
        };
        tracing::debug!("{}: attempt {} ended: {error}", pipe.id, options.number);
        match error.kind() {
            ErrorKind::Conflict if replans < MAX_REPLANS => replans += 1,
            ErrorKind::Memory if !options.low_memory => options.low_memory = true,
            ErrorKind::Refresh if !options.refresh => options.refresh = true,
            // A rewritten plan joins old rows with new ones, and may fail on a pair that never was a row.
            ErrorKind::Other | ErrorKind::Plan if attempt.has_shortcut && !options.computes_all => {
                tracing::info!("{}: {error}; computing everything instead", pipe.id);
                options.computes_all = true;
            }
            ErrorKind::Interrupted if !run.interrupt.is_cancelled() => {
                return attempt.into_result(
                    Status::Skipped,
                    Some(ErrorKind::Interrupted.error("stopped, because another pipe failed")),
                    started,
                );
            }
            _ => {
                let error = run_error_interceptors(run, &mut attempt, error).await;
                let allowed = match error.kind() {
                    ErrorKind::Retry => pipe.retries.max(MIN_INTERCEPTOR_RETRIES),
                    ErrorKind::Other | ErrorKind::Memory | ErrorKind::Conflict | ErrorKind::Unreachable => pipe.retries,
                    _ => 0,
                };
                if options.number > allowed {
                    let status = if matches!(error.kind(), ErrorKind::Skip | ErrorKind::Absent) {
                        Status::Skipped
                    } else {
                        Status::Failed
                    };
                    let attempts = if options.number > 1 && status == Status::Failed {
                        format!(" (after {} attempts)", options.number)
                    } else {
                        String::new()
                    };
                    return attempt.into_result(status, Some(error.and(&attempts)), started);
                }
                let pause = backoff(options.number);
                tracing::warn!("{}: {error}; trying again in {}", pipe.id, humantime::format_duration(pause));
                stop.run_until_cancelled(tokio::time::sleep(pause)).await;
                options.number += 1;
            }
        }
    }
}

/// Calls the interceptors' `on_error`, and returns the error that the failure becomes.
async fn run_error_interceptors(run: &RunContext, attempt: &mut Attempt<'_>, error: Error) -> Error {
    if matches!(error.kind(), ErrorKind::Skip | ErrorKind::Absent | ErrorKind::Retry | ErrorKind::Interrupted) {
        return error;
    }
    let chain = Chain::new(run.project.interceptors[attempt.cx.pipe_id()].iter().cloned());
    chain.run(&mut attempt.cx, InterceptorPhase::Failed(&error)).await.err().unwrap_or(error)
}

/// The pause before the next attempt: 200 ms after the first attempt, and twice as long after each further one, up to a
/// minute.
pub(crate) fn backoff(attempt: u32) -> Duration {
    Duration::from_millis(100 << attempt.min(10)).min(Duration::from_secs(60))
}
