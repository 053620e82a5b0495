//! The last run of each pipe, in Prometheus's text format, for the node exporter's textfile collector.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Write as _;
use std::io::Write as _;
use std::path::{Path, PathBuf};

use chrono::{DateTime, Utc};
use futures::future::BoxFuture;
use kindling_core::graph::Graph;
use kindling_core::report::{CheckResult, CheckStatus, Report, Status};
use kindling_core::signal::Signal;

use super::{Ended, Recorder};
use crate::error::Result;

const LAST_SUCCESS: &str = "pipe_last_success_timestamp_seconds";
const METRICS: [(&str, &str); 10] = [
    ("run_succeeded", "1 if no pipe and no check failed in the last run."),
    ("run_timestamp_seconds", "When the last run began."),
    ("run_duration_seconds", "How long the last run took."),
    ("pipe_status", "1 for the status of the pipe's last run."),
    ("pipe_duration_seconds", "How long the pipe's last run took."),
    ("pipe_rows", "The rows that the pipe's last run wrote, dropped and quarantined."),
    (LAST_SUCCESS, "When the pipe last succeeded, or found nothing new."),
    ("check_status", "1 for the status of the check's last result."),
    ("check_rows_checked", "The rows that the check last judged."),
    ("check_rows_failed", "The rows that last broke the check."),
];

pub(super) struct TextFile {
    path: PathBuf,
    /// The first label of the series of each pipe that there is.
    pipes: BTreeSet<String>,
    ended: Ended,
}

/// Values by metric and labels.
#[derive(Default)]
struct Samples(BTreeMap<(String, String), String>);

impl TextFile {
    pub(super) fn new(path: PathBuf, graph: &Graph) -> Self {
        let pipes = graph.pipes().iter().map(|pipe| pipe.id.as_str()).chain([""]).map(|id| labels(&[("pipe", id)]));
        Self { path, pipes: pipes.collect(), ended: Ended::default() }
    }

    fn write(&self, report: &Report, started_at: DateTime<Utc>) -> Result<()> {
        // A series that vanished would silence its alert, so what this run does not renew is kept.
        let mut samples = Samples::parse(&std::fs::read_to_string(&self.path).unwrap_or_default());
        let judged_anew = report.pipes.iter().filter(|pipe| pipe.status == Status::Succeeded);
        let judged_anew: BTreeSet<_> = judged_anew.map(|pipe| labels(&[("pipe", &pipe.id)])).collect();
        samples.0.retain(|(metric, labels), _| {
            let pipe = labels.split(',').next().unwrap_or_default();
            self.pipes.contains(pipe) && !(metric.starts_with("check_") && judged_anew.contains(pipe))
        });
        samples.add_run(report, started_at);

        // The collector must never see half a file, and may be another user.
        let folder = self.path.parent().filter(|folder| *folder != Path::new("")).unwrap_or(Path::new("."));
        std::fs::create_dir_all(folder)?;
        let mut file = tempfile::Builder::new().make_in(folder, |path| std::fs::File::create_new(path))?;
        file.write_all(samples.text().as_bytes())?;
        Ok(file.persist(&self.path).map(drop).map_err(std::io::Error::from)?)
    }
}

impl Recorder for TextFile {
    fn what(&self) -> String {
        format!("the metrics in {}", self.path.display())
    }

    fn hear(&self, signal: &Signal) {
        self.ended.hear(signal);
    }

    fn interim(&self, report: &Report, since: DateTime<Utc>) {
        self.ended.interim(report, since);
    }

    fn flush(&self) -> BoxFuture<'_, Result<()>> {
        Box::pin(async { self.ended.take().iter().try_for_each(|(report, started)| self.write(report, *started)) })
    }
}

impl Samples {
    fn parse(text: &str) -> Self {
        let sample = |line: &str| {
            let (metric, rest) = line.strip_prefix("kindling_")?.split_once('{')?;
            let (labels, value) = rest.rsplit_once("} ")?;
            Some(((metric.to_owned(), labels.to_owned()), value.to_owned()))
        };
        Self(text.lines().filter_map(sample).collect())
    }

    fn set(&mut self, metric: &str, pairs: &[(&str, &str)], value: impl ToString) {
        self.0.insert((metric.to_owned(), labels(pairs)), value.to_string());
    }

    fn add_run(&mut self, report: &Report, started_at: DateTime<Utc>) {
        let now = Utc::now();
        self.set("run_succeeded", &[], u8::from(report.succeeded()));
        self.set("run_timestamp_seconds", &[], started_at.timestamp());
        self.set("run_duration_seconds", &[], (now - started_at).num_milliseconds() as f64 / 1000.0);
        for pipe in &report.pipes {
            let own = ("pipe", pipe.id.as_str());
            for status in [Status::Succeeded, Status::Unchanged, Status::Skipped, Status::Failed] {
                self.set("pipe_status", &[own, ("status", &status.to_string())], u8::from(status == pipe.status));
            }
            self.set("pipe_duration_seconds", &[own], pipe.seconds);
            self.set("pipe_rows", &[own, ("fate", "written")], pipe.rows_written);
            self.set("pipe_rows", &[own, ("fate", "dropped")], pipe.rows_dropped);
            self.set("pipe_rows", &[own, ("fate", "quarantined")], pipe.rows_quarantined);
            if matches!(pipe.status, Status::Succeeded | Status::Unchanged) {
                self.set(LAST_SUCCESS, &[own], now.timestamp());
            }
        }
        report.all_checks().for_each(|check| self.add_check(check));
    }

    fn add_check(&mut self, check: &CheckResult) {
        let own =
            [("pipe", check.pipe.as_deref().unwrap_or_default()), ("entity", &check.entity), ("check", &check.name)];
        for status in [CheckStatus::Passed, CheckStatus::Warning, CheckStatus::Failed, CheckStatus::Skipped] {
            let word = status.to_string();
            self.set("check_status", &[&own[..], &[("status", &word)]].concat(), u8::from(status == check.status));
        }
        self.set("check_rows_checked", &own, check.rows_checked);
        self.set("check_rows_failed", &own, check.rows_failed);
    }

    fn text(&self) -> String {
        let mut text = String::new();
        for (name, help) in METRICS {
            let _ = writeln!(text, "# HELP kindling_{name} {help}\n# TYPE kindling_{name} gauge");
            for ((_, labels), value) in self.0.iter().filter(|((metric, _), _)| metric == name) {
                let labels = if labels.is_empty() { String::new() } else { format!("{{{labels}}}") };
                let _ = writeln!(text, "kindling_{name}{labels} {value}");
            }
        }
        text
    }
}

fn labels(pairs: &[(&str, &str)]) -> String {
    // The format has an escape for a line feed, and none for other control characters.
    let escaped = |value: &str| {
        value.replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n").replace(char::is_control, "\u{fffd}")
    };
    pairs.iter().map(|(name, value)| format!("{name}=\"{}\"", escaped(value))).collect::<Vec<_>>().join(",")
}
