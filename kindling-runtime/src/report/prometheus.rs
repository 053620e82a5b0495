//! The last run of each pipe, in Prometheus's text format, for the node exporter's textfile collector.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Write as _;
use std::io::Write as _;
use std::path::{Path, PathBuf};

use chrono::{DateTime, Utc};
use futures::future::BoxFuture;
use kindling_base::error::Result;
use kindling_core::graph::Graph;
use kindling_core::report::{CheckResult, CheckStatus, Report, Status};
use kindling_core::signal::Signal;

use super::{PendingRuns, Recorder};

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

/// Rewrites the metrics file after each run.
pub(super) struct TextFile {
    path: PathBuf,
    /// The `pipe` label of each declared pipe. Series of other pipes are removed from the file.
    pipes: BTreeSet<String>,
    pending: PendingRuns,
}

/// The values of the file, by metric name and labels.
#[derive(Default)]
struct Samples(BTreeMap<(String, String), String>);

impl TextFile {
    pub(super) fn new(path: PathBuf, graph: &Graph) -> Self {
        let pipes = graph.pipes().iter().map(|pipe| pipe.id.as_str()).chain([""]).map(|id| labels(&[("pipe", id)]));
        Self { path, pipes: pipes.collect(), pending: PendingRuns::default() }
    }

    fn write(&self, report: &Report, started_at: DateTime<Utc>) -> Result<()> {
        // A series that vanished would silence its alert, so what this run does not renew is kept.
        let mut samples = Samples::parse(&std::fs::read_to_string(&self.path).unwrap_or_default());
        let rechecked = report.pipes.iter().filter(|pipe| pipe.status == Status::Succeeded);
        let rechecked: BTreeSet<_> = rechecked.map(|pipe| labels(&[("pipe", &pipe.id)])).collect();
        samples.0.retain(|(metric, labels), _| {
            let pipe = labels.split(',').next().unwrap_or_default();
            self.pipes.contains(pipe) && !(metric.starts_with("check_") && rechecked.contains(pipe))
        });
        samples.add_run(report, started_at);

        // The file is renamed into place, so the collector never sees half of it. It gets the usual permissions, since
        // the collector may run as another user.
        let folder = self.path.parent().filter(|folder| *folder != Path::new("")).unwrap_or(Path::new("."));
        std::fs::create_dir_all(folder)?;
        let mut file = tempfile::Builder::new().make_in(folder, |path| std::fs::File::create_new(path))?;
        file.write_all(samples.text(&self.path.file_stem().unwrap_or_default().to_string_lossy()).as_bytes())?;
        Ok(file.persist(&self.path).map(drop).map_err(std::io::Error::from)?)
    }
}

impl Recorder for TextFile {
    fn destination(&self) -> String {
        format!("the metrics in {}", self.path.display())
    }

    fn on_signal(&self, signal: &Signal) {
        self.pending.on_signal(signal);
    }

    fn on_stream_totals(&self, report: &Report, since: DateTime<Utc>) {
        self.pending.on_stream_totals(report, since);
    }

    fn flush(&self) -> BoxFuture<'_, Result<()>> {
        Box::pin(async { self.pending.take().iter().try_for_each(|run| self.write(&run.report, run.started_at)) })
    }
}

impl Samples {
    fn parse(text: &str) -> Self {
        let sample = |line: &str| {
            let (metric, rest) = line.strip_prefix("kindling_")?.split_once('{')?;
            let (labels, value) = rest.rsplit_once("} ")?;
            let labels = labels.rsplit_once(",pipeline=\"").map_or(labels, |(own, _)| own);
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
            let own_labels = ("pipe", pipe.id.as_str());
            for status in [Status::Succeeded, Status::Unchanged, Status::Skipped, Status::Failed] {
                self.set(
                    "pipe_status",
                    &[own_labels, ("status", &status.to_string())],
                    u8::from(status == pipe.status),
                );
            }
            self.set("pipe_duration_seconds", &[own_labels], pipe.seconds);
            self.set("pipe_rows", &[own_labels, ("fate", "written")], pipe.rows_written);
            self.set("pipe_rows", &[own_labels, ("fate", "dropped")], pipe.rows_dropped);
            self.set("pipe_rows", &[own_labels, ("fate", "quarantined")], pipe.rows_quarantined);
            if matches!(pipe.status, Status::Succeeded | Status::Unchanged) {
                self.set(LAST_SUCCESS, &[own_labels], now.timestamp());
            }
        }
        report.all_checks().for_each(|check| self.add_check(check));
    }

    fn add_check(&mut self, check: &CheckResult) {
        let own_labels =
            [("pipe", check.pipe.as_deref().unwrap_or_default()), ("entity", &check.entity), ("check", &check.name)];
        for status in [CheckStatus::Passed, CheckStatus::Warning, CheckStatus::Failed, CheckStatus::Skipped] {
            let word = status.to_string();
            self.set(
                "check_status",
                &[&own_labels[..], &[("status", &word)]].concat(),
                u8::from(status == check.status),
            );
        }
        self.set("check_rows_checked", &own_labels, check.rows_checked);
        self.set("check_rows_failed", &own_labels, check.rows_failed);
    }

    /// The collector drops a series that two of its files have, so each is labelled with the name of the file, `pipeline`.
    fn text(&self, pipeline: &str) -> String {
        let pipeline = labels(&[("pipeline", pipeline)]);
        let mut text = String::new();
        for (name, help) in METRICS {
            let _ = writeln!(text, "# HELP kindling_{name} {help}\n# TYPE kindling_{name} gauge");
            for ((_, labels), value) in self.0.iter().filter(|((metric, _), _)| metric == name) {
                let comma = if labels.is_empty() { "" } else { "," };
                let _ = writeln!(text, "kindling_{name}{{{labels}{comma}{pipeline}}} {value}");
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_label_value_cannot_end_its_quotes_or_its_line() {
        let check = |value, escaped| assert_eq!(labels(&[("check", value)]), format!("check=\"{escaped}\""));
        check("", "");
        check("range(größe)", "range(größe)");
        check(r#"say "hi""#, r#"say \"hi\""#);
        check(r"^\d+\", r"^\\d+\\");
        check("two\nlines", r"two\nlines");
        check(r"not\na line", r"not\\na line");
        check("a\rb\tc\u{1b}", "a\u{fffd}b\u{fffd}c\u{fffd}");
    }

    #[test]
    fn labels_keep_their_order() {
        assert_eq!(labels(&[]), "");
        assert_eq!(labels(&[("pipe", "clean"), ("fate", "dropped")]), r#"pipe="clean",fate="dropped""#);
    }

    #[test]
    fn series_with_labels_are_read_back_as_they_were_written() {
        let mut samples = Samples::default();
        for name in ["plain", "a} 1", "{a,b}", "\"quoted\"\n\\"] {
            samples.set("check_rows_failed", &[("pipe", "clean"), ("check", name)], 3);
        }
        let text = samples.text("sales");
        assert!(
            text.contains("\nkindling_check_rows_failed{pipe=\"clean\",check=\"a} 1\",pipeline=\"sales\"} 3\n"),
            "{text}"
        );
        assert_eq!(Samples::parse(&text).0, samples.0);
    }
}
