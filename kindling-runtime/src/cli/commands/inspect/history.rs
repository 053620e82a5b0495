//! `history`: prints past runs, with their trends and anomalies.

use std::process::ExitCode;

use clap::Args;
use kindling_base::error::Result;
use kindling_core::words::thousands;

use crate::cli::args::{Format, SelectorArgs, examples};
use crate::cli::commands::Command;
use crate::cli::output::{self, format_time, grid};
use crate::cli::terminal;
use crate::pipeline::Pipeline;
use crate::report::history::trends::{TREND_RUNS, Trend, Trends};

/// The most values that a sparkline shows.
const SPARKLINE_VALUES: usize = 12;

/// Show recent runs, each pipe's trends, the slowest pipes, and what is unusual
#[derive(Args)]
#[command(after_help = examples(&[("history clean_orders --limit 30", "One pipe's last 30 runs")]))]
pub(in crate::cli) struct HistoryArgs {
    #[command(flatten)]
    selected: SelectorArgs,
    /// The most runs to list
    #[arg(long, value_name = "N", default_value_t = 10)]
    limit: usize,
}

impl Command for HistoryArgs {
    async fn execute(self, pipeline: Pipeline, format: Format) -> Result<ExitCode> {
        let run = pipeline.begin(self.selected.into())?;
        let pipes = run.pipes().map(|pipe| pipe.id.as_str()).collect();
        let records = run.history.runs(&pipes, self.limit.max(TREND_RUNS)).await?;
        let trends = Trends::of(&records, self.limit);
        match format {
            Format::Json => output::json(&trends)?,
            Format::Csv => output::records(&trends.runs, format)?,
            Format::Table if records.is_empty() => terminal::print("No run has been recorded in this warehouse.\n")?,
            Format::Table => terminal::print(&render(&trends))?,
        }
        Ok(ExitCode::SUCCESS)
    }
}

fn render(trends: &Trends) -> String {
    let runs = trends.runs.iter().map(|run| {
        let [pipes, failed, written, dropped, quarantined] =
            [run.pipes, run.pipes_failed, run.rows_written, run.rows_dropped, run.rows_quarantined].map(thousands);
        let time = format!("{:.1}s", run.seconds);
        [
            format_time(run.started_at),
            run.status.to_string(),
            time,
            pipes,
            failed,
            written,
            dropped,
            quarantined,
            run.run_id.clone(),
        ]
    });
    let pipe = |trend: &Trend| {
        [
            trend.pipe.clone(),
            trend.last_status.to_string(),
            format!("{} of {}", trend.runs_failed, trend.runs),
            sparkline(&trend.seconds, |last| format!("{last:.1}s")),
            sparkline(&trend.volumes(), |last| thousands(last as u64)),
            sparkline(&trend.percent_removed, |last| format!("{last:.1}%")),
        ]
    };
    let slowest = trends.slowest.iter().filter_map(|id| trends.pipe(id));
    output::sections([
        grid(["started", "status", ">time", ">pipes", ">failed", ">written", ">dropped", ">quarantined", "run"], runs),
        grid(["pipe", "last", "failed runs", "time", "rows written", "rows removed"], trends.pipes.iter().map(pipe)),
        grid(
            ["slowest", ">median"],
            slowest.map(|trend| [trend.pipe.clone(), format!("{:.2}s", trend.median_seconds)]),
        ),
        trends.anomalies.iter().map(|anomaly| format!("unusual: {} {}\n", anomaly.pipe, anomaly.message)).collect(),
    ])
}

/// Draws the end of `series` as small bars that start at zero, followed by its last value.
fn sparkline(series: &[f64], format_value: fn(f64) -> String) -> String {
    const BARS: [char; 8] = ['▁', '▂', '▃', '▄', '▅', '▆', '▇', '█'];
    let series = &series[series.len().saturating_sub(SPARKLINE_VALUES)..];
    let greatest = series.iter().copied().fold(f64::MIN_POSITIVE, f64::max);
    let bars: String = series.iter().map(|value| BARS[(value / greatest * 7.0).round() as usize]).collect();
    series.last().map(|&last| format!("{bars} {}", format_value(last))).unwrap_or_default()
}
