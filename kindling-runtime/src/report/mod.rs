//! Kindling's own listeners: the log, the history, and what the settings switch on for monitoring.
//!
//! They only observe signals. If one fails, the run gets a warning and keeps its status.

mod audit;
pub(crate) mod history;
pub(crate) mod logs;
mod openlineage;
mod prometheus;

use std::fs::OpenOptions;
use std::io::Write;
use std::path::Path;
use std::sync::{Arc, Mutex};

use chrono::{DateTime, SecondsFormat, Utc};
use futures::future::BoxFuture;
use kindling_base::Locked;
use kindling_base::error::{Error, Result};
use kindling_base::warnings::Warnings;
use kindling_core::report::Report;
use kindling_core::signal::Signal;

use self::history::History;
use crate::declare::Project;
use crate::signals::Listener;

/// A listener whose work takes time, and so is finished after the run.
trait Recorder: Send + Sync {
    /// Names what it writes, to complete the warning "cannot write …".
    fn destination(&self) -> String;

    fn on_signal(&self, signal: &Signal);

    /// Takes the totals of a stream's batches `since` the last call, in place of the signals of each batch.
    fn on_stream_totals(&self, report: &Report, since: DateTime<Utc>);

    /// Returns when everything that it has received is written.
    fn flush(&self) -> BoxFuture<'_, Result<()>>;
}

/// The recorders of one run: the history, and those that the settings switch on.
#[derive(Clone, Default)]
pub(crate) struct Recorders(Vec<Arc<dyn Recorder>>);

/// Returns the listeners that write each signal at once, and so need no flush.
pub(crate) fn listeners(project: &Project, run_id: &str, warnings: &Warnings) -> Vec<Listener> {
    let checks = project.checks_log.clone().map(|path| logs::checks_file(path, warnings.clone()));
    let audit = project.monitoring.audit_log.clone().map(|path| audit::listener(path, run_id, warnings.clone()));
    [Some(Arc::new(logs::trace) as Listener), checks, audit].into_iter().flatten().collect()
}

impl Recorders {
    pub(crate) fn new(project: &Project, history: History) -> Result<Self> {
        let mut all: Vec<Arc<dyn Recorder>> =
            vec![Arc::new(HistoryRecorder { history, pending: PendingRuns::default() })];
        if let Some(path) = &project.monitoring.prometheus {
            all.push(Arc::new(prometheus::TextFile::new(path.clone(), &project.graph)));
        }
        if let Some(settings) = &project.monitoring.openlineage {
            all.push(Arc::new(openlineage::Emitter::new(project, settings)?));
        }
        Ok(Self(all))
    }

    pub(crate) fn on_signal(&self, signal: &Signal) {
        self.0.iter().for_each(|recorder| recorder.on_signal(signal));
    }

    pub(crate) fn on_stream_totals(&self, report: &Report, since: DateTime<Utc>) {
        self.0.iter().for_each(|recorder| recorder.on_stream_totals(report, since));
    }

    /// Flushes each recorder, and returns a warning for each that failed.
    pub(crate) async fn flush(&self) -> Vec<String> {
        let flushes = self.0.iter().map(|recorder| async move {
            let error = kindling_base::error::guarded(recorder.flush()).await.err()?;
            Some(error.within(format!("cannot write {}", recorder.destination())).to_string())
        });
        futures::future::join_all(flushes).await.into_iter().flatten().collect()
    }
}

/// The runs that have ended and are not written yet.
#[derive(Default)]
struct PendingRuns {
    /// When the current run began. `validate` signals no start, so it is not recorded.
    started_at: Mutex<Option<DateTime<Utc>>>,
    ended: Mutex<Vec<EndedRun>>,
}

/// The report of a run, and when the run began.
struct EndedRun {
    report: Report,
    started_at: DateTime<Utc>,
}

impl PendingRuns {
    fn on_signal(&self, signal: &Signal) {
        if let Signal::BeforeRun(_) = signal {
            *self.started_at.locked() = Some(Utc::now());
        } else if let Signal::AfterRun(report) = signal
            && let Some(started_at) = self.started_at.locked().take()
        {
            self.ended.locked().push(EndedRun { report: report.clone(), started_at });
        }
    }

    /// Adds a stream's totals as one run. It forgets the stream's start, so that its end is not recorded as another.
    fn on_stream_totals(&self, report: &Report, since: DateTime<Utc>) {
        *self.started_at.locked() = None;
        self.ended.locked().push(EndedRun { report: report.clone(), started_at: since });
    }

    fn take(&self) -> Vec<EndedRun> {
        std::mem::take(&mut *self.ended.locked())
    }
}

/// Adds each run to the history's tables.
struct HistoryRecorder {
    history: History,
    pending: PendingRuns,
}

impl Recorder for HistoryRecorder {
    fn destination(&self) -> String {
        "the history".into()
    }

    fn on_signal(&self, signal: &Signal) {
        self.pending.on_signal(signal);
    }

    fn on_stream_totals(&self, report: &Report, since: DateTime<Utc>) {
        self.pending.on_stream_totals(report, since);
    }

    fn flush(&self) -> BoxFuture<'_, Result<()>> {
        Box::pin(async move {
            for EndedRun { report, started_at } in self.pending.take() {
                self.history.record(&report, started_at).await?;
            }
            Ok(())
        })
    }
}

fn now() -> String {
    Utc::now().to_rfc3339_opts(SecondsFormat::Micros, true)
}

/// Adds `lines` to a file in one write, so that those of two runs do not interleave.
fn append(path: &Path, lines: &str) -> Result<()> {
    let append = || {
        path.parent().map(std::fs::create_dir_all).transpose()?;
        OpenOptions::new().create(true).append(true).open(path)?.write_all(lines.as_bytes())
    };
    append().map_err(|error| Error::from(error).in_file(path.display()))
}
