//! `report`: writes the HTML report to a file.

use std::path::PathBuf;
use std::process::ExitCode;

use clap::Args;
use kindling_base::error::{Error, Result};
use serde_json::json;

use crate::cli::args::{Format, PlanArgs, examples};
use crate::cli::commands::Command;
use crate::cli::{output, terminal};
use crate::context::options::Run;
use crate::inspect::page;
use crate::pipeline::Pipeline;

/// Write one HTML page with the graph, columns, checks and quarantined rows
#[derive(Args)]
#[command(after_help = examples(&[("report +gold.spend --out spend.html", "One table, and what it is made from")]))]
pub(in crate::cli) struct ReportArgs {
    #[command(flatten)]
    planned: PlanArgs,
    /// The file to write
    #[arg(long, value_name = "FILE", default_value = "report.html")]
    out: PathBuf,
}

impl Command for ReportArgs {
    async fn execute(self, pipeline: Pipeline, format: Format) -> Result<ExitCode> {
        let Self { planned, out } = self;
        let run = Run::from(planned);
        let selectors = run.selectors.iter().map(|selector| format!("+{selector}")).collect();
        let with_upstream = Run { selectors, ..run.clone() };
        let page = page::render(&pipeline.begin(run)?, &pipeline.begin(with_upstream)?).await?;
        let saved = out.parent().map_or(Ok(()), std::fs::create_dir_all).and_then(|()| std::fs::write(&out, page));
        saved.map_err(|error| Error::from(error).within(format!("cannot write {}", out.display())))?;
        match format {
            Format::Table => terminal::print(&format!("{}\n", out.display()))?,
            Format::Json | Format::Csv => output::records(&[json!({ "file": out.to_string_lossy() })], format)?,
        }
        Ok(ExitCode::SUCCESS)
    }
}
