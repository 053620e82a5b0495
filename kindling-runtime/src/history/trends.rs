//! What the records of past runs add up to.

use std::collections::BTreeMap;

use chrono::{DateTime, Utc};
use kindling_core::report::Status;
use kindling_core::words::thousands;
use serde::Serialize;

use super::PipeRun;

/// How many of a pipe's runs make its trend.
pub(crate) const DEPTH: usize = 30;
/// With fewer earlier runs than this, nothing can be called unusual.
const ENOUGH: usize = 5;
const SLOWEST: usize = 5;

#[derive(Serialize)]
pub(crate) struct Trends {
    /// Newest first.
    pub(crate) runs: Vec<RunSummary>,
    pub(crate) pipes: Vec<Trend>,
    /// Pipe ids, by their median time.
    pub(crate) slowest: Vec<String>,
    pub(crate) anomalies: Vec<Anomaly>,
}

#[derive(Serialize)]
pub(crate) struct RunSummary {
    pub(crate) run_id: String,
    pub(crate) started_at: DateTime<Utc>,
    pub(crate) status: Status,
    pub(crate) seconds: f64,
    pub(crate) pipes: u64,
    pub(crate) pipes_failed: u64,
    pub(crate) rows_written: u64,
    pub(crate) rows_dropped: u64,
    pub(crate) rows_quarantined: u64,
}

/// One pipe's past. The series are those of the runs that succeeded, oldest first.
#[derive(Serialize)]
pub(crate) struct Trend {
    pub(crate) pipe: String,
    pub(crate) last_status: Status,
    /// The runs in which it succeeded or failed.
    pub(crate) runs: u64,
    pub(crate) runs_failed: u64,
    pub(crate) median_seconds: f64,
    pub(crate) seconds: Vec<f64>,
    pub(crate) rows_written: Vec<u64>,
    pub(crate) percent_removed: Vec<f64>,
}

/// A figure of a pipe's last success that is far from those before it.
#[derive(Serialize)]
pub(crate) struct Anomaly {
    pub(crate) pipe: String,
    pub(crate) measure: &'static str,
    pub(crate) value: f64,
    pub(crate) median: f64,
    pub(crate) message: String,
}

impl Trends {
    /// `records` are oldest first. At most `runs` runs are summed up.
    pub(crate) fn of(records: &[PipeRun], runs: usize) -> Self {
        let mut by_pipe: BTreeMap<&str, Vec<&PipeRun>> = BTreeMap::new();
        let mut by_run: BTreeMap<_, Vec<&PipeRun>> = BTreeMap::new();
        for record in records {
            by_pipe.entry(&record.pipe).or_default().push(record);
            by_run.entry((record.started_at, &record.run_id)).or_default().push(record);
        }
        let pipes: Vec<_> = by_pipe.values().map(|records| Trend::of(records)).collect();
        let mut slowest: Vec<_> = pipes.iter().filter(|trend| !trend.seconds.is_empty()).collect();
        slowest.sort_by(|a, b| b.median_seconds.total_cmp(&a.median_seconds));
        Self {
            runs: by_run.values().rev().take(runs).map(|records| RunSummary::of(records)).collect(),
            slowest: slowest.iter().take(SLOWEST).map(|trend| trend.pipe.clone()).collect(),
            anomalies: pipes.iter().flat_map(Trend::anomalies).collect(),
            pipes,
        }
    }

    pub(crate) fn pipe(&self, id: &str) -> Option<&Trend> {
        self.pipes.iter().find(|trend| trend.pipe == id)
    }
}

impl RunSummary {
    fn of(pipes: &[&PipeRun]) -> Self {
        let total = |figure: fn(&PipeRun) -> u64| pipes.iter().map(|pipe| figure(pipe)).sum();
        Self {
            run_id: pipes[0].run_id.clone(),
            started_at: pipes[0].started_at,
            status: pipes[0].run_status,
            seconds: pipes[0].run_seconds,
            pipes: pipes.len() as u64,
            pipes_failed: total(|pipe| u64::from(pipe.status == Status::Failed)),
            rows_written: total(|pipe| pipe.rows_written),
            rows_dropped: total(|pipe| pipe.rows_dropped),
            rows_quarantined: total(|pipe| pipe.rows_quarantined),
        }
    }
}

impl Trend {
    fn of(records: &[&PipeRun]) -> Self {
        let with = |status| records.iter().filter(move |record| record.status == status);
        let series = |figure: fn(&PipeRun) -> f64| with(Status::Succeeded).map(|run| figure(run)).collect::<Vec<_>>();
        let (seconds, runs_failed) = (series(|run| run.seconds), with(Status::Failed).count() as u64);
        Self {
            pipe: records[0].pipe.clone(),
            last_status: records[records.len() - 1].status,
            runs: seconds.len() as u64 + runs_failed,
            runs_failed,
            median_seconds: median(seconds.clone()),
            seconds,
            rows_written: with(Status::Succeeded).map(|run| run.rows_written).collect(),
            percent_removed: series(PipeRun::percent_removed),
        }
    }

    /// `rows_written`, for statistics.
    pub(crate) fn volumes(&self) -> Vec<f64> {
        self.rows_written.iter().map(|&rows| rows as f64).collect()
    }

    /// Only a change in rows is odd both ways. The floors keep small figures from counting.
    fn anomalies(&self) -> Vec<Anomaly> {
        let found =
            |measure, (value, median), message| Anomaly { pipe: self.pipe.clone(), measure, value, median, message };
        let rising = |(value, median): &(f64, f64)| value > median;
        let slow = outlier(&self.seconds, 1.0).filter(rising).map(|found_as @ (value, median)| {
            found("seconds", found_as, format!("took {value:.1}s, where {median:.1}s is usual"))
        });
        let volume = outlier(&self.volumes(), 10.0).map(|found_as @ (value, median)| {
            let (rows, usual) = (kindling_core::words::counted(value as u64, "row"), thousands(median as u64));
            found("rows_written", found_as, format!("wrote {rows}, where {usual} is usual"))
        });
        let removed = outlier(&self.percent_removed, 1.0).filter(rising).map(|found_as @ (value, median)| {
            found(
                "percent_removed",
                found_as,
                format!("lost {value:.1}% of its rows to rules, where {median:.1}% is usual"),
            )
        });
        [slow, volume, removed].into_iter().flatten().collect()
    }
}

/// The last value and the median of those before it, if it is far from them: by more than `floor`,
/// half the median, and six median deviations, which for normal data are four standard ones.
fn outlier(series: &[f64], floor: f64) -> Option<(f64, f64)> {
    let (&last, earlier) = series.split_last().filter(|(_, earlier)| earlier.len() >= ENOUGH)?;
    let usual = median(earlier.to_vec());
    let spread = median(earlier.iter().map(|value| (value - usual).abs()).collect());
    ((last - usual).abs() > (6.0 * spread).max(usual / 2.0).max(floor)).then_some((last, usual))
}

fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    match values.len() {
        0 => 0.0,
        count => values[(count - 1) / 2].midpoint(values[count / 2]),
    }
}
