//! `validate`: checks stored entities against their rules.

use std::process::ExitCode;

use clap::Args;
use kindling_base::error::Result;

use super::Command;
use crate::cli::args::{Format, PlanArgs, examples};
use crate::cli::summary::{self, ReportedCommand};
use crate::pipeline::Pipeline;

/// Judge stored entities by their rules
#[derive(Args)]
#[command(after_help = examples(&[("validate 'gold.*'", "Judge one layer")]))]
pub(in crate::cli) struct ValidateArgs {
    #[command(flatten)]
    planned: PlanArgs,
}

impl Command for ValidateArgs {
    fn prints_report(&self) -> bool {
        true
    }

    async fn execute(self, pipeline: Pipeline, format: Format) -> Result<ExitCode> {
        summary::print(&pipeline.validate(self.planned.into()).await?, ReportedCommand::Validate, format)
    }
}
