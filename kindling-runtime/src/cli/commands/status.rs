//! `status`: prints the health that each streamed pipe last wrote to its lease.

use std::process::ExitCode;

use clap::Args;
use kindling_base::error::Result;

use super::Command;
use crate::cli::args::{Format, SelectorArgs, examples};
use crate::cli::output::{self, exit_code};
use crate::pipeline::Pipeline;
use crate::stream::lease;

/// Show how each streamed pipe is doing; exits with 1 if any is stalled or failed
#[derive(Args)]
#[command(after_help = examples(&[("status --format json", "For a health check")]))]
pub(in crate::cli) struct StatusArgs {
    #[command(flatten)]
    selected: SelectorArgs,
}

impl Command for StatusArgs {
    async fn execute(self, pipeline: Pipeline, format: Format) -> Result<ExitCode> {
        let run = pipeline.begin(self.selected.into())?;
        let pipes = lease::status(&run).await?;
        output::records(&pipes, format)?;
        Ok(exit_code(pipes.iter().all(|pipe| pipe.health.is_healthy())))
    }
}
