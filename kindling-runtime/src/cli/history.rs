//! Prints past runs, and what they add up to.

use kindling_core::words::thousands;

use super::args::Format;
use super::output::{self, grid, moment};
use super::terminal;
use crate::error::Result;
use crate::history::trends::{DEPTH, Trend, Trends};
use crate::run::RunState;

/// The most values that a trend shows.
const SPARKS: usize = 12;

pub(super) async fn print(run: &RunState, limit: usize, format: Format) -> Result<()> {
    let records = run.history.runs(&run.pipes().map(|pipe| pipe.id.as_str()).collect(), limit.max(DEPTH)).await?;
    let trends = Trends::of(&records, limit);
    match format {
        Format::Json => output::json(&trends),
        Format::Csv => output::records(&trends.runs, format),
        Format::Table if records.is_empty() => Ok(terminal::print("No run has been recorded in this warehouse.\n")?),
        Format::Table => Ok(terminal::print(&readable(&trends))?),
    }
}

fn readable(trends: &Trends) -> String {
    let runs = trends.runs.iter().map(|run| {
        let [pipes, failed, written, dropped, quarantined] =
            [run.pipes, run.pipes_failed, run.rows_written, run.rows_dropped, run.rows_quarantined].map(thousands);
        let time = format!("{:.1}s", run.seconds);
        [
            moment(run.started_at),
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
            sparks(&trend.seconds, |last| format!("{last:.1}s")),
            sparks(&trend.volumes(), |last| thousands(last as u64)),
            sparks(&trend.percent_removed, |last| format!("{last:.1}%")),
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

/// The end of a series as small bars from zero, and its last value in words.
fn sparks(series: &[f64], spell: fn(f64) -> String) -> String {
    const BARS: [char; 8] = ['▁', '▂', '▃', '▄', '▅', '▆', '▇', '█'];
    let series = &series[series.len().saturating_sub(SPARKS)..];
    let greatest = series.iter().copied().fold(f64::MIN_POSITIVE, f64::max);
    let bars: String = series.iter().map(|value| BARS[(value / greatest * 7.0).round() as usize]).collect();
    series.last().map(|&last| format!("{bars} {}", spell(last))).unwrap_or_default()
}
