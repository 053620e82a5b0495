//! Prints a report.

use kindling_core::report::{CheckResult, CheckStatus, PipeReport, Report, Status};
use kindling_core::words::{counted, thousands};
use serde_json::json;

use super::args::Format;
use super::{output, terminal};
use crate::error::Result;

/// The command that a report is of.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Occasion {
    Run,
    /// `run --no-write`.
    Trial,
    Check,
    Validate,
}

pub(super) fn print(report: &Report, occasion: Occasion, format: Format) -> Result<()> {
    // Whoever reads standard error must learn why, wherever the results went.
    let printed = results(report, occasion, format);
    for pipe in report.pipes.iter().filter(|pipe| pipe.status == Status::Failed) {
        let message = pipe.message.as_deref().unwrap_or_default().replace('\n', "\n  ");
        terminal::tell(&format!("error: pipe `{}` failed: {message}\n", pipe.id));
    }
    if format != Format::Table {
        warnings(report).for_each(|warning| terminal::tell(&format!("warning: {warning}\n")));
    }
    printed
}

fn results(report: &Report, occasion: Occasion, format: Format) -> Result<()> {
    match format {
        Format::Table => terminal::print(&readable(report, occasion))?,
        Format::Json => output::json(report)?,
        Format::Csv if occasion == Occasion::Validate => {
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

fn readable(report: &Report, occasion: Occasion) -> String {
    let mut sections = Vec::new();
    if !report.pipes.is_empty() {
        sections.push(pipes(&report.pipes, occasion));
    }
    let noteworthy = |check: &&CheckResult| occasion == Occasion::Validate || check.status != CheckStatus::Passed;
    sections.push(report.all_checks().filter(noteworthy).map(check).collect());
    let skipped = report.pipes.iter().filter(|pipe| pipe.status == Status::Skipped);
    let skipped =
        skipped.map(|pipe| format!("skipped: {}: {}\n", pipe.id, pipe.message.as_deref().unwrap_or_default()));
    sections.push(skipped.chain(warnings(report).map(|warning| format!("warning: {warning}\n"))).collect());
    let quarantined = report.pipes.iter().filter(|pipe| pipe.rows_quarantined > 0 && occasion == Occasion::Run);
    sections.push(
        quarantined
            .map(|pipe| format!("quarantine: {}; see `quarantine show {}`\n", pipe.quarantine.join(", "), pipe.id))
            .collect(),
    );

    let checks = report.all_checks().count() as u64;
    let passed = report.all_checks().filter(|check| check.status == CheckStatus::Passed).count();
    let checks = format!("{passed} of {} passed", counted(checks, "check"));
    sections.push(match occasion {
        Occasion::Run => format!("Run {}: {checks}.\n", report.status),
        Occasion::Trial => format!("Run {}: {checks}. Nothing was written.\n", report.status),
        Occasion::Validate => format!("Validation {}: {checks}.\n", report.status),
        Occasion::Check if report.succeeded() => "No mistakes found.\n".into(),
        Occasion::Check => format!(
            "Mistakes found in {}.\n",
            counted(report.pipes.iter().filter(|pipe| pipe.status == Status::Failed).count() as u64, "pipe")
        ),
    });
    output::sections(sections)
}

fn pipes(pipes: &[PipeReport], occasion: Occasion) -> String {
    let row = |pipe: &PipeReport| {
        let [written, dropped, quarantined] =
            [pipe.rows_written, pipe.rows_dropped, pipe.rows_quarantined].map(thousands);
        let time = format!("{:.1}s", pipe.seconds);
        let mut row =
            [pipe.id.clone(), pipe.output.clone(), pipe.status.to_string(), written, dropped, quarantined, time];
        if occasion == Occasion::Check {
            row[3..].fill(String::new());
        }
        row
    };
    output::grid(["pipe", "output", "status", ">written", ">dropped", ">quarantined", ">time"], pipes.iter().map(row))
}

fn check(check: &CheckResult) -> String {
    let message = check.message.as_ref().map(|message| format!(": {message}")).unwrap_or_default();
    let samples: String = check.samples.iter().map(|row| format!("    {row}\n")).collect();
    format!("{}: {} on {}{message}\n{samples}", check.status, check.name, check.entity)
}
