//! Summaries, trends and anomalies, computed from the records of past runs.

use std::collections::BTreeMap;

use chrono::{DateTime, Utc};
use kindling_core::report::Status;
use kindling_core::words::{counted, thousands};
use serde::Serialize;

use super::PipeRun;

/// How many of a pipe's runs make its trend.
pub(crate) const TREND_RUNS: usize = 30;
/// With fewer earlier runs than this, nothing can be called unusual.
const MIN_EARLIER_RUNS: usize = 5;
/// How many pipes are listed as the slowest.
const SLOWEST_PIPES: usize = 5;

/// What `history` and the report show about past runs.
#[derive(Serialize)]
pub(crate) struct Trends {
    /// Newest first.
    pub(crate) runs: Vec<RunSummary>,
    pub(crate) pipes: Vec<Trend>,
    /// Pipe ids, by their median time.
    pub(crate) slowest: Vec<String>,
    pub(crate) anomalies: Vec<Anomaly>,
}

/// The totals of one run over its pipes.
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

/// The figures of one pipe over its past runs. Each series has the runs that succeeded, oldest first.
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

/// The last value of a series, and the median of the earlier values that it is far from.
#[derive(Clone, Copy)]
struct Outlier {
    value: f64,
    median: f64,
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
            slowest: slowest.iter().take(SLOWEST_PIPES).map(|trend| trend.pipe.clone()).collect(),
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
        let seconds = series(|run| run.seconds);
        let runs_failed = with(Status::Failed).count() as u64;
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

    /// Returns `rows_written` as floats, for statistics.
    pub(crate) fn volumes(&self) -> Vec<f64> {
        self.rows_written.iter().map(|&rows| rows as f64).collect()
    }

    /// Compares the time, the row count and the share of removed rows with earlier runs. A rise in any of the three is
    /// flagged. A fall is flagged only for the row count. Each has a floor, below which a change does not count.
    fn anomalies(&self) -> Vec<Anomaly> {
        let anomaly = |measure, Outlier { value, median }, message| Anomaly {
            pipe: self.pipe.clone(),
            measure,
            value,
            median,
            message,
        };
        let is_rise = |found: &Outlier| found.value > found.median;
        let slow = outlier(&self.seconds, 1.0).filter(is_rise).map(|found| {
            anomaly("seconds", found, format!("took {:.1}s, where {:.1}s is usual", found.value, found.median))
        });
        let volume = outlier(&self.volumes(), 10.0).map(|found| {
            let rows = counted(found.value as u64, "row");
            let usual = thousands(found.median as u64);
            anomaly("rows_written", found, format!("wrote {rows}, where {usual} is usual"))
        });
        let removed = outlier(&self.percent_removed, 1.0).filter(is_rise).map(|found| {
            let message = format!("lost {:.1}% of its rows to rules, where {:.1}% is usual", found.value, found.median);
            anomaly("percent_removed", found, message)
        });
        [slow, volume, removed].into_iter().flatten().collect()
    }
}

/// Returns the last value of `series` if it is far from the median of those before it. It must differ by more than
/// `floor`, than half the median, and than six median absolute deviations (four standard deviations, for normal data).
fn outlier(series: &[f64], floor: f64) -> Option<Outlier> {
    let (&last, earlier) = series.split_last().filter(|(_, earlier)| earlier.len() >= MIN_EARLIER_RUNS)?;
    let usual = median(earlier.to_vec());
    let spread = median(earlier.iter().map(|value| (value - usual).abs()).collect());
    ((last - usual).abs() > (6.0 * spread).max(usual / 2.0).max(floor))
        .then_some(Outlier { value: last, median: usual })
}

fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    match values.len() {
        0 => 0.0,
        count => values[(count - 1) / 2].midpoint(values[count / 2]),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Returns a record of `pipe` in the run `number`, which wrote 1,000 rows in ten seconds.
    fn record(pipe: &str, number: i64) -> PipeRun {
        PipeRun {
            run_id: format!("run-{number}"),
            started_at: DateTime::from_timestamp(number, 0).unwrap(),
            run_status: Status::Succeeded,
            run_seconds: 12.0,
            pipe: pipe.into(),
            output: "silver.orders".into(),
            status: Status::Succeeded,
            message: None,
            seconds: 10.0,
            rows_written: 1000,
            rows_dropped: 0,
            rows_quarantined: 0,
            version: None,
        }
    }

    #[test]
    fn the_median_is_the_middle_value_or_between_the_middle_two() {
        let check = |values: &[f64], expected| assert_eq!(median(values.to_vec()), expected, "{values:?}");
        check(&[], 0.0);
        check(&[7.0], 7.0);
        check(&[9.0, 1.0, 2.0], 2.0);
        check(&[4.0, 1.0, 100.0, 2.0], 3.0);
    }

    #[test]
    fn an_outlier_exceeds_the_floor_half_the_median_and_the_spread() {
        let check = |earlier: &[f64], last, usual| {
            let found = outlier(&[earlier, &[last]].concat(), 10.0);
            assert_eq!(found.map(|found| found.median), usual, "{last} after {earlier:?}");
        };
        check(&[100.0; 4], 9000.0, None);
        check(&[100.0; 5], 150.0, None);
        check(&[100.0; 5], 151.0, Some(100.0));
        check(&[100.0; 5], 49.0, Some(100.0));
        check(&[2.0; 5], 12.0, None);
        check(&[2.0; 5], 13.0, Some(2.0));
        check(&[60.0, 80.0, 100.0, 120.0, 140.0], 220.0, None);
        check(&[60.0, 80.0, 100.0, 120.0, 140.0], 221.0, Some(100.0));
        check(&[100.0, 100.0, 9000.0, 100.0, 100.0], 200.0, Some(100.0));
    }

    #[test]
    fn a_rise_in_any_figure_is_an_anomaly_and_a_fall_only_in_rows() {
        let check = |change: fn(&mut PipeRun), expected: &[&str]| {
            let mut records: Vec<_> =
                (0..6).map(|number| PipeRun { rows_dropped: 250, ..record("clean", number) }).collect();
            change(&mut records[5]);
            let anomalies = Trends::of(&records, 10).anomalies;
            let found: Vec<_> = anomalies.iter().map(|one| format!("{}: {}", one.measure, one.message)).collect();
            assert_eq!(found, expected);
        };
        check(|_| {}, &[]);
        check(|run| run.seconds = 30.0, &["seconds: took 30.0s, where 10.0s is usual"]);
        check(|run| run.seconds = 0.1, &[]);
        check(|run| run.rows_written = 5000, &["rows_written: wrote 5,000 rows, where 1,000 is usual"]);
        check(|run| run.rows_dropped = 0, &[]);
        check(
            |run| run.rows_quarantined = 750,
            &["percent_removed: lost 50.0% of its rows to rules, where 20.0% is usual"],
        );
        check(
            |run| run.rows_written = 0,
            &[
                "rows_written: wrote 0 rows, where 1,000 is usual",
                "percent_removed: lost 100.0% of its rows to rules, where 20.0% is usual",
            ],
        );
    }

    #[test]
    fn only_successes_make_a_series() {
        let records = [
            record("clean", 0),
            PipeRun { status: Status::Failed, seconds: 99.0, ..record("clean", 1) },
            PipeRun { seconds: 20.0, rows_written: 5, ..record("clean", 2) },
            PipeRun { status: Status::Unchanged, ..record("clean", 3) },
        ];
        let trends = Trends::of(&records, 10);
        let trend = trends.pipe("clean").unwrap();
        assert_eq!(trend.last_status, Status::Unchanged);
        assert_eq!(trend.runs, 3);
        assert_eq!(trend.runs_failed, 1);
        assert_eq!(trend.seconds, [10.0, 20.0]);
        assert_eq!(trend.rows_written, [1000, 5]);
        assert_eq!(trend.median_seconds, 15.0);
    }

    #[test]
    fn the_newest_runs_are_summed_and_the_slowest_pipes_come_first() {
        let records = [
            record("quick", 0),
            record("quick", 1),
            record("quick", 2),
            PipeRun { seconds: 60.0, ..record("slow", 2) },
            PipeRun { status: Status::Failed, rows_written: 0, ..record("broken", 2) },
        ];
        let trends = Trends::of(&records, 2);
        let runs: Vec<_> = trends
            .runs
            .iter()
            .map(|run| (run.run_id.as_str(), run.pipes, run.pipes_failed, run.rows_written))
            .collect();
        assert_eq!(runs, [("run-2", 3, 1, 2000), ("run-1", 1, 0, 1000)]);
        assert_eq!(trends.slowest, ["slow", "quick"]);
    }
}
