//! `check`: plans the selected pipes on inputs without rows.

use std::process::ExitCode;

use clap::Args;
use kindling_base::error::Result;

use super::Command;
use crate::cli::args::{Format, PlanArgs, examples};
use crate::cli::summary::{self, ReportedCommand};
use crate::pipeline::Pipeline;

/// Plan every pipe without reading rows, and report all mistakes
#[derive(Args)]
#[command(after_help = examples(&[("check --profile prod", "Check with production's settings")]))]
pub(in crate::cli) struct CheckArgs {
    #[command(flatten)]
    planned: PlanArgs,
}

impl Command for CheckArgs {
    fn prints_report(&self) -> bool {
        true
    }

    async fn execute(self, pipeline: Pipeline, format: Format) -> Result<ExitCode> {
        summary::print(&pipeline.check(self.planned.into()).await?, ReportedCommand::Check, format)
    }
}
