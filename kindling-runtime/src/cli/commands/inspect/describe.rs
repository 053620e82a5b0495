//! `describe`: prints all that is known about one entity.

use std::collections::BTreeSet;
use std::process::ExitCode;

use clap::Args;
use kindling_base::error::{Error, Result};
use kindling_core::words::counted;

use crate::cli::args::{Format, Params, PlanArgs, SelectorArgs, examples};
use crate::cli::commands::Command;
use crate::cli::output::{self, format_time, grid};
use crate::cli::terminal;
use crate::inspect::{self, Description, Rule};
use crate::pipeline::Pipeline;

/// Show an entity's columns and where they come from, its rules, interceptors and last run
#[derive(Args)]
#[command(after_help = examples(&[("describe silver.orders --format json", "The same, for a program")]))]
pub(in crate::cli) struct DescribeArgs {
    /// An entity's id or parameter name, or its pipe's id
    id: String,
    #[command(flatten)]
    params: Params,
}

impl Command for DescribeArgs {
    async fn execute(self, pipeline: Pipeline, format: Format) -> Result<ExitCode> {
        let id = pipeline.project()?.graph.find_entity_or_output(&self.id).map_err(Error::usage)?.clone();
        let selected = SelectorArgs { select: vec![format!("+{id}")] };
        let run = pipeline.begin(PlanArgs { selected, params: self.params }.into())?;
        for about in inspect::describe(&run, &BTreeSet::from([id])).await? {
            match format {
                Format::Json => output::json(&about)?,
                Format::Csv => output::records(&about.columns, format)?,
                Format::Table => terminal::print(&render(&about))?,
            }
        }
        Ok(ExitCode::SUCCESS)
    }
}

fn render(about: &Description) -> String {
    let listing = &about.listing;
    let list = |items: &[String]| (!items.is_empty()).then(|| items.join(", "));
    let mode = [
        listing.write.map(|write| write.to_string()),
        about.incremental.as_ref().map(|id| format!("incremental on {id}")),
    ];
    let mode =
        list(&mode.into_iter().flatten().collect::<Vec<_>>()).map(|mode| format!(" ({mode})")).unwrap_or_default();
    let rows = about.rows.map(|rows| format!(", with {}", counted(rows, "row"))).unwrap_or_default();
    let last_run = about.last_run.as_ref().map(|run| {
        let outcome = run.message.clone().unwrap_or_else(|| format!("{} written", counted(run.rows_written, "row")));
        format!("{} at {}, in {:.1}s: {outcome}", run.status, format_time(run.started_at), run.seconds)
    });
    let checked = match &about.compile_time.remedy {
        Some(remedy) => format!("open, so not checked at compile time; {remedy}"),
        None => format!("{}, and checked at compile time", about.compile_time.columns),
    };
    let facts = [
        ("name", about.name.clone().filter(|name| listing.description.as_ref() != Some(name))),
        ("location", listing.location.clone()),
        ("pipe", listing.pipe.as_ref().map(|pipe| format!("{pipe}{mode}"))),
        ("pipe name", about.pipe_name.clone()),
        ("inputs", list(&listing.inputs)),
        ("read by", list(&about.readers)),
        ("key", list(&about.merge_columns)),
        ("newest by", about.sequence_by.clone()),
        ("partitions", list(&about.partition_columns)),
        ("exported to", list(&about.exports)),
        ("tags", list(&about.tags.iter().map(|(key, value)| format!("{key}={value}")).collect::<Vec<_>>())),
        ("columns", Some(checked)),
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
