//! `run`: runs the selected pipes once, or prints their plans.

use std::process::ExitCode;
use std::sync::Arc;
use std::time::{Duration, Instant};

use clap::{Args, ValueEnum};
use datafusion::logical_expr::{Expr, LogicalPlan};
use kindling_base::error::{ErrorKind, Result};
use kindling_base::hidden::is_internal;
use kindling_base::secrets::redact;
use kindling_core::report::Status;
use serde_json::json;

use super::Command;
use crate::cli::args::{Format, PlanArgs, examples};
use crate::cli::interrupt::{COMMITS_FINISH, stop_on_signal};
use crate::cli::output::{self, exit_code};
use crate::cli::summary::{self, ReportedCommand};
use crate::cli::terminal;
use crate::context::RunContext;
use crate::context::options::{OnError, Run};
use crate::inspect::query;
use crate::pipeline::Pipeline;

/// After a run that took this long, a dev build mentions `--release`.
const SLOW_DEV_RUN: Duration = Duration::from_secs(5);

/// Run pipes
#[derive(Args)]
#[command(after_help = examples(&[
    ("run +gold.spend", "Run one pipe, after all that it needs"),
    ("run tag:team=shop --param day=2024-03-01", "Run by tag, with a parameter"),
    ("run silver.orders+ --full-refresh", "Rebuild a table, and all that depends on it"),
    ("run silver.orders+ --restate \"day >= '2024-03-01'\"", "Backfill some days, and run what depends on them"),
    ("run --no-write", "See what the rules would say"),
]))]
pub(in crate::cli) struct RunArgs {
    #[command(flatten)]
    planned: PlanArgs,
    /// Print each pipe's plan and strategy, and run nothing
    #[arg(long)]
    explain: bool,
    /// Rebuild each output from all of its input
    #[arg(long)]
    full_refresh: bool,
    /// Compute the named pipes' rows that match this condition again, from whole inputs
    #[arg(long, value_name = "SQL", conflicts_with_all = ["full_refresh", "explain"])]
    restate: Option<String>,
    /// Run unchanged pipes, let delete_missing pass its limit, and let a full refresh lose what it cannot read again
    #[arg(long)]
    force: bool,
    /// Leave the warehouse untouched
    #[arg(long)]
    no_write: bool,
    /// The most pipes to run at once
    #[arg(long, value_name = "N")]
    jobs: Option<usize>,
    /// What becomes of the other pipes when one fails
    #[arg(long, value_enum, default_value = "skip-dependents")]
    on_error: OnErrorFlag,
    /// Have the executors of a scheduler do the work: df://HOST:PORT
    #[arg(long, value_name = "URL", conflicts_with = "explain")]
    cluster: Option<String>,
}

impl Command for RunArgs {
    fn prints_report(&self) -> bool {
        true
    }

    async fn execute(self, pipeline: Pipeline, format: Format) -> Result<ExitCode> {
        let Self { planned, explain, full_refresh, restate, force, no_write, jobs, on_error, cluster } = self;
        let on_error = match on_error {
            OnErrorFlag::SkipDependents => OnError::SkipDependents,
            OnErrorFlag::FailFast => OnError::FailFast,
            OnErrorFlag::Continue => OnError::Continue,
        };
        let run = Run { full_refresh, restate, force, no_write, jobs, on_error, cluster, ..planned.into() };
        if explain {
            return print_plans(&pipeline.begin(run)?, format).await;
        }
        let reported = if no_write { ReportedCommand::RunWithoutWrite } else { ReportedCommand::Run };
        stop_on_signal(&pipeline, COMMITS_FINISH);
        let began = Instant::now();
        let report = pipeline.run(run).await?;
        if cfg!(debug_assertions) && began.elapsed() > SLOW_DEV_RUN {
            tracing::info!("this is a dev build; `cargo run --release` is many times as fast on large data");
        }
        summary::print(&report, reported, format)
    }
}

/// The values of `--on-error`. They mirror [`OnError`], so that clap stays out of the public API.
#[derive(Clone, Copy, ValueEnum)]
enum OnErrorFlag {
    /// Skip what depends on it, and run the rest
    SkipDependents,
    /// Stop every pipe that has not begun to commit
    FailFast,
    /// Run all the rest; what depends on it reads what is stored
    Continue,
}

/// Prints each selected pipe's optimized plan. The exit status is a failure if any pipe has a mistake.
async fn print_plans(run: &Arc<RunContext>, format: Format) -> Result<ExitCode> {
    let mut records = Vec::new();
    let mut sections = Vec::new();
    let mut all_planned = true;
    for (pipe, (report, rows)) in run.pipes().zip(query::plans(run).await) {
        let plan = rows.map(|rows| rows.into_optimized_plan()).transpose()?;
        let plan = plan.map(|plan| redact(plan_lines(&plan, "").trim_end()).into_owned());
        let write = (!run.project.graph.entity(&pipe.output).is_view()).then(|| run.project.write_of(pipe));
        let incremental = pipe.incremental_on();
        let mut mode = write.map_or("view".into(), |write| write.to_string());
        let mut strategy = None;
        let mut reason = None;
        let mut message = report.message;
        if pipe.follows_all && plan.is_some() {
            match query::strategy(run, pipe).await {
                Ok(None) => mode += ", unchanged while its inputs are",
                Ok(Some((chosen, why))) => {
                    mode += &format!(
                        ", strategy {chosen}{}",
                        why.as_ref().map(|why| format!(": {why}")).unwrap_or_default()
                    );
                    (strategy, reason) = (Some(chosen), why);
                }
                Err(error) => {
                    mode += &format!("; {error}");
                    all_planned &= error.kind() == ErrorKind::Absent;
                    message = Some(error.to_string());
                }
            }
        } else if let Some(input) = pipe.incremental_input() {
            mode += &format!(", of what is new in {}", input.entity);
        }
        let body = plan.clone().or(message.clone()).unwrap_or_default().replace('\n', "\n  ");
        sections.push(format!("{} -> {} ({mode})\n  {body}\n", pipe.id, pipe.output));
        records.push(json!({ "id": pipe.id, "output": report.output, "write": write, "incremental": incremental, "plan": plan, "message": message, "strategy": strategy, "strategy_reason": reason }));
        all_planned &= report.status != Status::Failed;
    }
    match format {
        Format::Table => terminal::print(&output::sections(sections))?,
        Format::Json | Format::Csv => output::records(&records, format)?,
    }
    Ok(exit_code(all_planned))
}

/// Renders a line for each step of `plan`. Steps that only rename, and Kindling's hidden columns, are left out.
fn plan_lines(plan: &LogicalPlan, indent: &str) -> String {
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
    let child_indent = if line.is_some() { format!("{indent}  ") } else { indent.to_owned() };
    let line = line.map(|line| format!("{indent}{line}\n"));
    line.into_iter().chain(plan.inputs().into_iter().map(|input| plan_lines(input, &child_indent))).collect()
}
