//! Makes attempts at a pipe until one ends it.

use std::sync::Arc;
use std::time::{Duration, Instant};

use kindling_core::report::{PipeReport, Status};
use kindling_core::signal::{PipeEvent, Signal};
use tokio_util::sync::CancellationToken;

use super::attempt::{Attempt, Manner};
use super::{Purpose, RunState, idle};
use crate::Locked;
use crate::error::{Error, Kind};
use crate::intercept::chain::{Chain, Moment};

/// How often `Action::Retry` is granted to a pipe with fewer `retries`.
const ASKED_RETRIES: u32 = 3;
/// How often a pipe plans again because someone else committed first.
const REPLANS: u32 = 8;

pub(super) async fn run(run: Arc<RunState>, at: usize, purpose: Purpose, stop: CancellationToken) -> PipeReport {
    let (pipe, started) = (&run.project.graph.pipes()[at], Instant::now());
    run.signals.send(Signal::BeforePipe(PipeEvent::new(
        run.run_id.clone(),
        pipe.id.clone(),
        pipe.output.to_string(),
        1,
    )));
    if !run.project.graph.entity(&pipe.output).is_table() {
        let mut report = idle(pipe, Status::Succeeded, Some("a view, which its readers compute".into()));
        report.outline = run.view_outlines.locked().remove(&pipe.id);
        return report;
    }
    let mut manner = Manner { purpose, number: 1, refresh: run.options.full_refresh, frugal: false };
    let mut replans = 0;
    loop {
        let mut attempt = Attempt::new(&run, pipe, manner);
        let outcome = attempt.run(&stop).await;
        let error = match outcome {
            Ok(status) => return attempt.into_report(status, None, started),
            Err(error) => error,
        };
        tracing::debug!("{}: attempt {} ended: {error}", pipe.id, manner.number);
        match error.kind {
            Kind::Conflict if replans < REPLANS => replans += 1,
            Kind::Memory if !manner.frugal => manner.frugal = true,
            Kind::Refresh if !manner.refresh => manner.refresh = true,
            Kind::Interrupted if !run.interrupt.is_cancelled() => {
                return attempt.into_report(
                    Status::Skipped,
                    Some("stopped, because another pipe failed".into()),
                    started,
                );
            }
            _ => {
                let error = consult(&run, &mut attempt, error).await;
                let allowed = match error.kind {
                    Kind::Retry => pipe.retries.max(ASKED_RETRIES),
                    Kind::Other | Kind::Memory | Kind::Conflict => pipe.retries,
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
                    return attempt.into_report(status, Some(format!("{error}{attempts}")), started);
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
fn backoff(attempt: u32) -> Duration {
    Duration::from_millis(100 << attempt.min(10)).min(Duration::from_secs(60))
}
