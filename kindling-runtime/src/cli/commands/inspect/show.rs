//! `show`: prints the rows of one entity, or of one of Kindling's own tables.

use std::process::ExitCode;

use clap::Args;
use kindling_base::error::Result;

use crate::cli::args::{Format, examples};
use crate::cli::commands::Command;
use crate::cli::output;
use crate::context::options::Run;
use crate::inspect::query;
use crate::pipeline::Pipeline;

/// How many rows a table shows when there is no `--limit`.
const PREVIEW_ROWS: usize = 40;

/// Print an entity's rows
#[derive(Args)]
#[command(after_help = examples(&[("show silver.orders --version 3 --limit 5", "A few rows, as they were")]))]
pub(in crate::cli) struct ShowArgs {
    /// An entity's id or parameter name, or its pipe's id
    id: String,
    /// The most rows to print [default: 40 in a table, and otherwise all]
    #[arg(long, value_name = "N")]
    limit: Option<usize>,
    /// An earlier version of a Delta table
    #[arg(long, value_name = "N")]
    version: Option<u64>,
}

impl Command for ShowArgs {
    async fn execute(self, pipeline: Pipeline, format: Format) -> Result<ExitCode> {
        let Self { id, limit, version } = self;
        // A pipe stands for its output. Any other name may be one of Kindling's own tables.
        let id = pipeline.project()?.graph.find_entity_or_output(&id).map_or(id, ToString::to_string);
        let rows = query::read(&pipeline.begin(Run::all())?, &id, version).await?;
        let preview_rows = (format == Format::Table && limit.is_none()).then_some(PREVIEW_ROWS);
        output::rows(vec![rows.limit(0, limit)?], format, preview_rows).await?;
        Ok(ExitCode::SUCCESS)
    }
}
