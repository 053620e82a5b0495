//! `stream`: runs the selected pipes in batches until it is stopped.

use std::process::ExitCode;

use clap::Args;
use kindling_base::error::Result;
use kindling_core::stream::Trigger;
use kindling_core::words::quoted;

use super::Command;
use crate::cli::args::{Format, PlanArgs, examples};
use crate::cli::interrupt::stop_on_signal;
use crate::cli::summary::{self, ReportedCommand};
use crate::context::options::Run;
use crate::pipeline::Pipeline;

/// Keep running pipes on what comes, until Ctrl-C or SIGTERM
#[derive(Args)]
#[command(after_help = examples(&[
    ("stream --trigger continuous", "Commit as fast as rows come"),
    ("stream raw.clicks+ --trigger available-now", "Catch up on one source, and stop"),
]))]
pub(in crate::cli) struct StreamArgs {
    #[command(flatten)]
    planned: PlanArgs,
    /// When pipes look for new rows: an interval, once, available-now or continuous
    #[arg(long, value_name = "WHEN", default_value = "1s", value_parser = str::parse::<Trigger>)]
    trigger: Trigger,
    /// The most pipes to have a batch in hand at once
    #[arg(long, value_name = "N")]
    jobs: Option<usize>,
}

impl Command for StreamArgs {
    fn prints_report(&self) -> bool {
        true
    }

    fn is_stream(&self) -> bool {
        true
    }

    async fn execute(self, pipeline: Pipeline, format: Format) -> Result<ExitCode> {
        stop_on_signal(&pipeline, "each pipe will finish the batch in hand");
        let stream = pipeline.stream(Run { jobs: self.jobs, ..self.planned.into() }, self.trigger).await?;
        tracing::info!("streaming {}", quoted(stream.status().iter().map(|health| &health.pipe)));
        summary::print(&stream.wait().await?, ReportedCommand::Run, format)
    }
}
