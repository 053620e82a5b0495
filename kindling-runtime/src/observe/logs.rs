//! The listeners that every run has: `tracing` events, and the file of `checks.log`.

use std::fs::OpenOptions;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use kindling_core::report::{CheckResult, Report};
use kindling_core::signal::Signal;
use serde_json::json;

use crate::notes::Notes;
use crate::signals::Listener;

/// The target of the events that tell how checks ended.
pub(crate) const CHECKS: &str = "kindling_runtime::checks";

pub(super) fn listeners(checks_log: Option<PathBuf>, notes: &Notes) -> Vec<Listener> {
    let notes = notes.clone();
    let file = checks_log.map(|path| -> Listener {
        Arc::new(move |signal| {
            if let Signal::AfterRun(report) = signal
                && let Err(error) = append(&path, report)
            {
                notes.warn(format!("cannot write the log of checks, {}: {error}", path.display()));
            }
        })
    });
    std::iter::once(Arc::new(trace) as Listener).chain(file).collect()
}

fn trace(signal: &Signal) {
    let about = |check: &CheckResult| format!("{} on {}", check.name, check.entity);
    match signal {
        Signal::BeforePipe(pipe) => tracing::info!("{}: started", pipe.pipe),
        Signal::AfterPipe(pipe) => tracing::info!("{}: {}", pipe.id, pipe.status),
        Signal::ValidationPassed(check) => tracing::debug!(target: CHECKS, "{}: passed", about(check)),
        Signal::ValidationFailed(check) => {
            tracing::warn!(target: CHECKS, "{}: {}", about(check), check.message.as_deref().unwrap_or_default())
        }
        Signal::QualityMetrics(quality) => {
            tracing::info!("{}: quality {:.2}", quality.pipe, quality.score)
        }
        _ => {}
    }
}

fn append(path: &Path, report: &Report) -> std::io::Result<()> {
    let timestamp = chrono::Utc::now().to_rfc3339_opts(chrono::SecondsFormat::Micros, true);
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
    path.parent().map(std::fs::create_dir_all).transpose()?;
    // One write, so that the lines of two runs do not interleave.
    OpenOptions::new()
        .create(true)
        .append(true)
        .open(path)?
        .write_all(report.all_checks().map(line).collect::<String>().as_bytes())
}
