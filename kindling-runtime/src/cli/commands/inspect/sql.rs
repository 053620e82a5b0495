//! `sql`: runs a read-only query and prints its rows.

use std::process::ExitCode;

use clap::Args;
use kindling_base::error::Result;

use crate::cli::args::{Format, examples};
use crate::cli::commands::Command;
use crate::cli::output;
use crate::pipeline::Pipeline;

/// Run a query over entities, the history and the quarantine
#[derive(Args)]
#[command(after_help = examples(&[
    ("sql 'select count(*) from silver.orders'", "An entity, by id or by parameter name"),
    ("sql 'select * from kindling.runs'", "Past runs; their checks are in kindling.checks"),
    ("sql 'select * from quarantine.silver_orders.raw_orders'", "Rows that were moved aside"),
]))]
pub(in crate::cli) struct SqlArgs {
    /// A query that only reads
    query: String,
}

impl Command for SqlArgs {
    async fn execute(self, pipeline: Pipeline, format: Format) -> Result<ExitCode> {
        output::rows(vec![pipeline.sql(&self.query).await?], format, None).await?;
        Ok(ExitCode::SUCCESS)
    }
}
