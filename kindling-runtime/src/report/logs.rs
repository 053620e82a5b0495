//! Writes signals as `tracing` events, and check results to the file that the setting `checks.log` names.

use std::path::PathBuf;
use std::sync::Arc;

use kindling_base::warnings::Warnings;
use kindling_core::report::{CheckResult, PipeReport, Report};
use kindling_core::signal::Signal;
use kindling_core::words::counted;
use serde_json::json;

use crate::signals::Listener;

/// The `tracing` target of the events for check results.
pub(crate) const CHECKS_TARGET: &str = "kindling_runtime::checks";

/// The `tracing` target of the events for the start and the end of a pipe.
pub(crate) const PIPES_TARGET: &str = "kindling_runtime::pipes";

pub(super) fn checks_file(path: PathBuf, warnings: Warnings) -> Listener {
    Arc::new(move |signal| {
        if let Signal::AfterRun(report) = signal
            && let Err(error) = super::append(&path, &lines(report))
        {
            warnings.warn(format!("cannot write the log of checks, {error}"));
        }
    })
}

pub(super) fn trace(signal: &Signal) {
    let about = |check: &CheckResult| format!("{} on {}", check.name, check.entity);
    match signal {
        Signal::BeforePipe(pipe) => tracing::info!(target: PIPES_TARGET, "{}: started", pipe.pipe),
        Signal::AfterPipe(pipe) => tracing::info!(target: PIPES_TARGET, "{}: {}", pipe.id, outcome_text(pipe)),
        Signal::ValidationPassed(check) => tracing::debug!(target: CHECKS_TARGET, "{}: passed", about(check)),
        Signal::ValidationFailed(check) => {
            tracing::warn!(target: CHECKS_TARGET, "{}: {}", about(check), check.message.as_deref().unwrap_or_default())
        }
        Signal::QualityMetrics(quality) => {
            tracing::info!("{}: quality {:.2}", quality.pipe, quality.score)
        }
        _ => {}
    }
}

/// Describes how a pipe ended, in a few words.
pub(crate) fn outcome_text(pipe: &PipeReport) -> String {
    match pipe.version {
        Some(_) => format!("{}, {} in {:.1}s", pipe.status, counted(pipe.rows_written, "row"), pipe.seconds),
        None => pipe.status.to_string(),
    }
}

fn lines(report: &Report) -> String {
    let timestamp = super::now();
    let line = |check: &CheckResult| {
        let details = json!({
            "run_id": report.run_id,
            "pipe": check.pipe,
            "rows_checked": check.rows_checked,
            "rows_failed": check.rows_failed,
            "samples": check.samples,
        });
        let message = check.message.as_deref().unwrap_or("passed");
        let line = json!({ "status": check.status, "check_name": check.name, "table_name": check.entity, "message": message, "timestamp": timestamp, "details": details });
        format!("{line}\n")
    };
    report.all_checks().map(line).collect()
}
