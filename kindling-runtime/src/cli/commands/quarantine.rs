//! `quarantine`: lists, prints and replays quarantined rows.

use std::process::ExitCode;

use clap::{Args, Subcommand};
use kindling_base::error::{Error, Result};
use serde_json::json;

use super::Command;
use crate::cli::args::{Format, Params, PlanArgs, SelectorArgs, examples};
use crate::cli::interrupt::{COMMITS_FINISH, stop_on_signal};
use crate::cli::output;
use crate::cli::summary::{self, ReportedCommand};
use crate::inspect::query;
use crate::pipeline::Pipeline;

/// Look at quarantined rows, or send them through again
#[derive(Args)]
#[command(after_help = examples(&[("quarantine show clean_orders", "The rows, with their reasons")]))]
pub(in crate::cli) struct QuarantineArgs {
    #[command(subcommand)]
    action: Action,
}

impl Command for QuarantineArgs {
    fn prints_report(&self) -> bool {
        matches!(self.action, Action::Replay { .. })
    }

    async fn execute(self, pipeline: Pipeline, format: Format) -> Result<ExitCode> {
        match self.action {
            Action::List(selected) => {
                let mut records = Vec::new();
                for table in query::quarantines(&pipeline.begin(selected.into())?).await? {
                    let open = table.open.count().await?;
                    let all = table.all.count().await?;
                    records.push(json!({
                        "pipe": table.pipe,
                        "entity": table.entity,
                        "open_rows": open,
                        "closed_rows": all - open,
                        "table": table.path,
                    }));
                }
                output::records(&records, format)?;
                Ok(ExitCode::SUCCESS)
            }
            Action::Show { pipe } => {
                let tables = pipeline.quarantined(&pipe_id(&pipeline, &pipe)?).await?;
                output::rows(tables.into_iter().map(|table| table.open).collect(), format, None).await?;
                Ok(ExitCode::SUCCESS)
            }
            Action::Replay { pipe, params } => {
                let selected = SelectorArgs { select: vec![pipe_id(&pipeline, &pipe)?] };
                stop_on_signal(&pipeline, COMMITS_FINISH);
                let report = pipeline.replay(PlanArgs { selected, params }.into()).await?;
                summary::print(&report, ReportedCommand::Run, format)
            }
        }
    }
}

/// The subcommands of `quarantine`.
#[derive(Subcommand)]
enum Action {
    /// List the quarantine tables, with their open rows
    List(SelectorArgs),
    /// Print a pipe's open rows
    Show {
        /// A pipe's id, or its output's
        pipe: String,
    },
    /// Send an incremental pipe's open rows through today's rules
    Replay {
        /// A pipe's id, or its output's
        pipe: String,
        #[command(flatten)]
        params: Params,
    },
}

fn pipe_id(pipeline: &Pipeline, name: &str) -> Result<String> {
    Ok(pipeline.project()?.graph.find_pipe(name).map_err(Error::usage)?.id.clone())
}
