//! Prints the report of a run, a check or a validation.

use std::process::ExitCode;

use kindling_base::error::Result;
use kindling_core::report::{CheckResult, CheckStatus, PipeReport, Report, Status};
use kindling_core::words::{counted, thousands};
use serde_json::json;

use super::args::Format;
use super::{output, terminal};

/// The command that produced a report. It changes the columns and the closing line.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum ReportedCommand {
    Run,
    /// `run --no-write`.
    RunWithoutWrite,
    Check,
    Validate,
}

/// Prints `report`, and returns the exit status that it stands for, even if standard output has been closed.
pub(super) fn print(report: &Report, reported: ReportedCommand, format: Format) -> Result<ExitCode> {
    // Failures go to standard error even if the results could not be printed.
    let printed = results(report, reported, format);
    for pipe in report.pipes.iter().filter(|pipe| pipe.status == Status::Failed) {
        let message = pipe.message.as_deref().unwrap_or_default().replace('\n', "\n  ");
        terminal::print_error(&format!("error: pipe `{}` failed: {message}\n", pipe.id));
    }
    if format != Format::Table {
        warnings(report).for_each(|warning| terminal::print_error(&format!("warning: {warning}\n")));
    }
    match printed {
        Err(error) if !terminal::is_closed_pipe(&error) => Err(error),
        Ok(()) | Err(_) => Ok(output::exit_code(report.succeeded())),
    }
}

fn results(report: &Report, reported: ReportedCommand, format: Format) -> Result<()> {
    match format {
        Format::Table => terminal::print(&render(report, reported))?,
        Format::Json => output::json(report)?,
        Format::Csv if reported == ReportedCommand::Validate => {
            let record = |check: &CheckResult| json!({ "name": check.name, "entity": check.entity, "status": check.status, "rows_checked": check.rows_checked, "rows_failed": check.rows_failed, "message": check.message });
            output::records(&report.checks.iter().map(record).collect::<Vec<_>>(), format)?;
        }
        Format::Csv => {
            let mut records: Vec<_> = report.pipes.iter().map(|pipe| json!(pipe)).collect();
            records
                .iter_mut()
                .filter_map(|record| record.as_object_mut())
                .for_each(|record| _ = record.shift_remove("checks"));
            output::records(&records, format)?;
        }
    }
    Ok(())
}

fn warnings(report: &Report) -> impl Iterator<Item = String> {
    let of_pipes =
        report.pipes.iter().flat_map(|pipe| pipe.warnings.iter().map(|warning| format!("{}: {warning}", pipe.id)));
    report.warnings.iter().cloned().chain(of_pipes)
}

fn render(report: &Report, reported: ReportedCommand) -> String {
    let mut sections = Vec::new();
    if !report.pipes.is_empty() {
        sections.push(pipes(&report.pipes, reported));
    }
    sections.push(report.pipes.iter().filter(|pipe| pipe.status == Status::Succeeded).filter_map(changes).collect());
    let noteworthy =
        |check: &&CheckResult| reported == ReportedCommand::Validate || check.status != CheckStatus::Passed;
    sections.push(report.all_checks().filter(noteworthy).map(check).collect());
    let skipped = report.pipes.iter().filter(|pipe| pipe.status == Status::Skipped);
    let skipped =
        skipped.map(|pipe| format!("skipped: {}: {}\n", pipe.id, pipe.message.as_deref().unwrap_or_default()));
    sections.push(skipped.chain(warnings(report).map(|warning| format!("warning: {warning}\n"))).collect());
    let quarantined = report.pipes.iter().filter(|pipe| pipe.rows_quarantined > 0 && reported == ReportedCommand::Run);
    sections.push(
        quarantined
            .map(|pipe| format!("quarantine: {}; see `quarantine show {}`\n", pipe.quarantine.join(", "), pipe.id))
            .collect(),
    );

    let checks = report.all_checks().count() as u64;
    let passed = report.all_checks().filter(|check| check.status == CheckStatus::Passed).count();
    let checks = format!("{passed} of {} passed", counted(checks, "check"));
    sections.push(match reported {
        ReportedCommand::Run => format!("Run {}: {checks}.\n", report.status),
        ReportedCommand::RunWithoutWrite => format!("Run {}: {checks}. Nothing was written.\n", report.status),
        ReportedCommand::Validate => format!("Validation {}: {checks}.\n", report.status),
        ReportedCommand::Check if report.succeeded() => "No mistakes found.\n".into(),
        ReportedCommand::Check => format!(
            "Mistakes found in {}.\n",
            counted(report.pipes.iter().filter(|pipe| pipe.status == Status::Failed).count() as u64, "pipe")
        ),
    });
    output::sections(sections)
}

fn pipes(pipes: &[PipeReport], reported: ReportedCommand) -> String {
    let row = |pipe: &PipeReport| {
        let [written, dropped, quarantined] =
            [pipe.rows_written, pipe.rows_dropped, pipe.rows_quarantined].map(thousands);
        let time = format!("{:.1}s", pipe.seconds);
        let mut row =
            [pipe.id.clone(), pipe.output.clone(), pipe.status.to_string(), written, dropped, quarantined, time];
        if reported == ReportedCommand::Check {
            row[3..].fill(String::new());
        }
        row
    };
    output::grid(["pipe", "output", "status", ">written", ">dropped", ">quarantined", ">time"], pipes.iter().map(row))
}

/// A line on the strategy of a pipe and on what it deleted, if there is either.
fn changes(pipe: &PipeReport) -> Option<String> {
    let reason = pipe.strategy_reason.as_ref().map(|reason| format!(", since {reason}")).unwrap_or_default();
    let strategy = pipe.strategy.map(|strategy| format!("strategy {strategy}{reason}"));
    let deleted = (pipe.rows_deleted > 0).then(|| format!("{} deleted", counted(pipe.rows_deleted, "row")));
    let parts: Vec<_> = strategy.into_iter().chain(deleted).collect();
    (!parts.is_empty()).then(|| format!("{}: {}\n", pipe.id, parts.join("; ")))
}

fn check(check: &CheckResult) -> String {
    let message = check.message.as_ref().map(|message| format!(": {message}")).unwrap_or_default();
    let samples: String = check.samples.iter().map(|row| format!("    {row}\n")).collect();
    format!("{}: {} on {}{message}\n{samples}", check.status, check.name, check.entity)
}
