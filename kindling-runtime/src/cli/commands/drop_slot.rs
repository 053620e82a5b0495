//! `drop-slot`: drops the replication slots of pipes.

use std::process::ExitCode;

use clap::Args;
use kindling_base::error::Result;

use super::Command;
use crate::cli::args::{Format, examples};
use crate::cli::output;
use crate::pipeline::Pipeline;

/// Drop a pipe's replication slot, so that PostgreSQL keeps no more log for it
#[derive(Args)]
#[command(after_help = examples(&[("drop-slot orders", "Before removing the pipe `orders`")]))]
pub(in crate::cli) struct DropSlotArgs {
    /// A pipe that reads a source with `changes`; it can then go on only with --full-refresh
    #[arg(value_name = "SELECT")]
    pipes: String,
}

impl Command for DropSlotArgs {
    async fn execute(self, pipeline: Pipeline, format: Format) -> Result<ExitCode> {
        output::records(&pipeline.drop_slots(&self.pipes).await?, format)?;
        Ok(ExitCode::SUCCESS)
    }
}
