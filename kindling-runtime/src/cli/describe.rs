//! Prints what an entity is, and how a pipe would be run.

use std::sync::Arc;

use datafusion::logical_expr::{Expr, LogicalPlan};
use kindling_core::report::Status;
use kindling_core::words::counted;
use serde_json::json;

use super::args::Format;
use super::output::{self, grid, moment};
use super::terminal;
use crate::error::Result;
use crate::hidden::is_internal;
use crate::inspect::{Description, Rule};
use crate::run::RunState;
use crate::secrets::redact;

pub(super) fn print(about: &Description, format: Format) -> Result<()> {
    match format {
        Format::Json => output::json(about),
        Format::Csv => output::records(&about.columns, format),
        Format::Table => Ok(terminal::print(&readable(about))?),
    }
}

fn readable(about: &Description) -> String {
    let listing = &about.listing;
    let list = |items: &[String]| (!items.is_empty()).then(|| items.join(", "));
    let how = [
        listing.write.map(|write| write.to_string()),
        about.incremental.as_ref().map(|id| format!("incremental on {id}")),
    ];
    let how = list(&how.into_iter().flatten().collect::<Vec<_>>()).map(|how| format!(" ({how})")).unwrap_or_default();
    let rows = about.rows.map(|rows| format!(", with {}", counted(rows, "row"))).unwrap_or_default();
    let last_run = about.last_run.as_ref().map(|run| {
        let what = run.message.clone().unwrap_or_else(|| format!("{} written", counted(run.rows_written, "row")));
        format!("{} at {}, in {:.1}s: {what}", run.status, moment(run.started_at), run.seconds)
    });
    let facts = [
        ("name", about.name.clone().filter(|name| listing.description.as_ref() != Some(name))),
        ("location", listing.location.clone()),
        ("pipe", listing.pipe.as_ref().map(|pipe| format!("{pipe}{how}"))),
        ("pipe name", about.pipe_name.clone()),
        ("inputs", list(&listing.inputs)),
        ("read by", list(&about.readers)),
        ("key", list(&about.merge_columns)),
        ("newest by", about.sequence_by.clone()),
        ("partitions", list(&about.partition_columns)),
        ("tags", list(&about.tags.iter().map(|(key, value)| format!("{key}={value}")).collect::<Vec<_>>())),
        ("version", about.version.map(|version| format!("{version}{rows}"))),
        ("last run", last_run.or(listing.pipe.as_ref().map(|_| "none yet".into()))),
    ];
    let columns = about.columns.iter().map(|column| {
        let sources = if column.sources == column.from { String::new() } else { column.sources.join(", ") };
        let required = if column.required { "yes" } else { "" };
        [
            column.name.clone(),
            if column.ty.starts_with('{') { "record".into() } else { column.ty.clone() },
            required.into(),
            column.from.join(", "),
            sources,
        ]
    });
    let rules = about.rules.iter();
    let rules = rules.map(|rule| [rule.name.clone(), rule.entity.clone(), rule.on_fail.to_string(), options(rule)]);
    let steps = about.interceptors.iter();
    let steps = steps.map(|step| [step.name.clone(), format!("{} the function", step.when), step.priority.to_string()]);
    let description = listing.description.as_ref().map(|text| format!("{text}\n")).unwrap_or_default();
    output::sections([
        format!("{} ({})\n{description}", listing.id, listing.kind),
        facts.into_iter().filter_map(|(label, fact)| Some(format!("{label:12}{}\n", fact?))).collect(),
        grid(["column", "type", "required", "from", "source"], columns),
        grid(["rule", "on", "on_fail", "options"], rules),
        grid(["interceptor", "runs", "priority"], steps),
        about.warnings.iter().map(|warning| format!("warning: {warning}\n")).collect(),
    ])
}

fn options(rule: &Rule) -> String {
    let options = [
        rule.max_failed.map(|most| format!("max_failed = {most}")),
        rule.when.as_ref().map(|sql| format!("when {sql}")),
        rule.sample.map(|share| format!("sample = {share}")),
        rule.at.map(|at| format!("at = {at}")),
        rule.constraint.then(|| "constraint".into()),
    ];
    options.into_iter().flatten().collect::<Vec<_>>().join(", ")
}

/// Prints each selected pipe's optimized plan, and returns whether none has a mistake.
pub(super) async fn explain(run: &Arc<RunState>, format: Format) -> Result<bool> {
    let (mut records, mut sections, mut is_sound) = (Vec::new(), Vec::new(), true);
    for (pipe, (report, rows)) in run.pipes().zip(run.plans().await) {
        let plan = rows.map(|rows| rows.into_optimized_plan()).transpose()?;
        let plan = plan.map(|plan| redact(steps(&plan, "").trim_end()).into_owned());
        let write = (!run.project.graph.entity(&pipe.output).is_view()).then(|| run.project.write_of(pipe));
        let new = pipe.incremental_input().map(|input| input.entity.as_str());
        let how = write.map_or("view".into(), |write| write.to_string())
            + &new.map(|id| format!(", of what is new in {id}")).unwrap_or_default();
        let body = plan.clone().or(report.message.clone()).unwrap_or_default().replace('\n', "\n  ");
        sections.push(format!("{} -> {} ({how})\n  {body}\n", pipe.id, pipe.output));
        records.push(json!({ "id": pipe.id, "output": report.output, "write": write, "incremental": new, "plan": plan, "message": report.message }));
        is_sound &= report.status != Status::Failed;
    }
    match format {
        Format::Table => terminal::print(&output::sections(sections))?,
        _ => output::records(&records, format)?,
    }
    Ok(is_sound)
}

/// A line for each step of `plan`, without those that only rename, and without Kindling's hidden columns.
fn steps(plan: &LogicalPlan, indent: &str) -> String {
    let line = match plan {
        LogicalPlan::SubqueryAlias(_) => None,
        LogicalPlan::Projection(projection) => {
            let columns = projection.expr.iter().zip(plan.schema().fields());
            let computed = columns.filter_map(|(expr, field)| match expr.clone().unalias() {
                Expr::Column(column) if column.name == *field.name() => None,
                _ if is_internal(field.name()) => None,
                _ => Some(expr.to_string()),
            });
            let computed: Vec<_> = computed.collect();
            (!computed.is_empty()).then(|| format!("Compute: {}", computed.join(", ")))
        }
        other => Some(other.display().to_string()),
    };
    let below = if line.is_some() { format!("{indent}  ") } else { indent.to_owned() };
    let line = line.map(|line| format!("{indent}{line}\n"));
    line.into_iter().chain(plan.inputs().into_iter().map(|input| steps(input, &below))).collect()
}
