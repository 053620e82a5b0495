//! `maintain`: compacts and vacuums tables.

use std::process::ExitCode;
use std::time::Duration;

use clap::Args;
use kindling_base::error::Result;

use super::Command;
use crate::cli::args::{Format, SelectorArgs, examples};
use crate::cli::output;
use crate::maintain::Maintain;
use crate::pipeline::Pipeline;

/// Compact tables, and delete files that nothing needs
#[derive(Args)]
#[command(after_help = examples(&[("maintain --retain 2d --dry-run", "See what keeping two days would free")]))]
pub(in crate::cli) struct MaintainArgs {
    #[command(flatten)]
    selected: SelectorArgs,
    /// Only tell what would be done
    #[arg(long)]
    dry_run: bool,
    /// How long unused files are kept, such as 2d [default: the table's setting, or 7d]
    #[arg(long, value_name = "DURATION", value_parser = humantime::parse_duration)]
    retain: Option<Duration>,
}

impl Command for MaintainArgs {
    async fn execute(self, pipeline: Pipeline, format: Format) -> Result<ExitCode> {
        let Self { selected, dry_run, retain } = self;
        let mut options = retain.into_iter().fold(Maintain::all(), Maintain::retain);
        options.select = (!selected.select.is_empty()).then(|| selected.into());
        output::records(&pipeline.maintain(if dry_run { options.dry_run() } else { options }).await?, format)?;
        if dry_run {
            tracing::info!("this was a dry run; nothing was changed");
        }
        Ok(ExitCode::SUCCESS)
    }
}
