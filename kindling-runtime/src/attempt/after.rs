//! What follows a pipe's batch, whether or not it committed. None of it can undo the commit or make another.

use std::sync::Arc;
use std::time::Instant;

use kindling_base::error::{ErrorKind, Result};
use kindling_base::warnings::Warnings;
use kindling_core::pipe::Pipe;
use kindling_core::report::Status;
use tokio_util::sync::CancellationToken;

use super::retry::{BatchResult, backoff};
use crate::context::RunContext;
use crate::{export, slots};

/// Lets a database forget the log that is committed, and brings the exports up to date. If one fails, the pipe has failed.
pub(super) async fn follow(run: &Arc<RunContext>, pipe: &Pipe, result: &mut BatchResult, stop: &CancellationToken) {
    let report = &mut result.report;
    let started = Instant::now();
    if report.version.is_some()
        && let Some(Err(error)) = stop.run_until_cancelled(slots::acknowledge(run, pipe)).await
    {
        report.warnings.push(format!("the server keeps the log of this batch until the next: {error}"));
    }
    // A run exports once, when it has caught up.
    let is_due = report.status != Status::Failed && (run.options.is_stream || !result.backlog.more);
    if !is_due || run.project.graph.entity(&pipe.output).exports.is_empty() {
        return;
    }
    let warnings = Warnings::default();
    let exported = stop.run_until_cancelled(export_with_retries(run, pipe, &warnings)).await;
    let stopped =
        || Err(ErrorKind::Interrupted.error("stopped before its exports had its rows; the next run catches them up"));
    report.warnings.extend(warnings.take());
    report.seconds = ((report.seconds + started.elapsed().as_secs_f64()) * 1000.0).round() / 1000.0;
    if let Err(error) = exported.unwrap_or_else(stopped) {
        report.status = Status::Failed;
        report.message = Some(error.to_string());
        result.error = Some(error.in_pipe(&pipe.id));
        result.backlog.more = false;
    }
}

async fn export_with_retries(run: &Arc<RunContext>, pipe: &Pipe, warnings: &Warnings) -> Result<()> {
    for attempt in 1..=pipe.retries {
        match export::follow(run, pipe, warnings).await {
            Err(error) if error.is_transient() => tracing::warn!("{}: {error}; trying again", pipe.id),
            ended => return ended,
        }
        tokio::time::sleep(backoff(attempt)).await;
    }
    export::follow(run, pipe, warnings).await
}
