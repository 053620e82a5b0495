//! Kindling's own listeners: the log, the history, and what the settings switch on for monitoring.
//!
//! They only hear signals. If one fails, that is a warning, and the run stands.

mod audit;
pub(crate) mod logs;
mod openlineage;
mod prometheus;

use std::fs::OpenOptions;
use std::io::Write;
use std::path::Path;
use std::sync::{Arc, Mutex};

use chrono::{DateTime, SecondsFormat, Utc};
use futures::future::BoxFuture;
use kindling_core::report::Report;
use kindling_core::signal::Signal;

use crate::Locked;
use crate::error::{Error, Result};
use crate::history::History;
use crate::notes::Notes;
use crate::project::Project;
use crate::signals::Listener;

/// A listener whose work takes time, and so is finished after the run.
trait Recorder: Send + Sync {
    /// Completes "cannot write …".
    fn what(&self) -> String;

    fn hear(&self, signal: &Signal);

    /// Takes what a stream has done `since` some moment, in place of the signals of its batches.
    fn interim(&self, report: &Report, since: DateTime<Utc>);

    /// Returns when all that was heard is written.
    fn flush(&self) -> BoxFuture<'_, Result<()>>;
}

/// All that keep a record of runs.
#[derive(Clone, Default)]
pub(crate) struct Recorders(Vec<Arc<dyn Recorder>>);

/// The listeners that write as they hear.
pub(crate) fn listeners(project: &Project, run_id: &str, notes: &Notes) -> Vec<Listener> {
    let checks = project.checks_log.clone().map(|path| logs::checks_file(path, notes.clone()));
    let audit = project.monitoring.audit_log.clone().map(|path| audit::listener(path, run_id, notes.clone()));
    [Some(Arc::new(logs::trace) as Listener), checks, audit].into_iter().flatten().collect()
}

impl Recorders {
    pub(crate) fn new(project: &Project, history: History) -> Result<Self> {
        let mut all: Vec<Arc<dyn Recorder>> = vec![Arc::new(Chronicle { history, ended: Ended::default() })];
        if let Some(path) = &project.monitoring.prometheus {
            all.push(Arc::new(prometheus::TextFile::new(path.clone(), &project.graph)));
        }
        if let Some(settings) = &project.monitoring.openlineage {
            all.push(Arc::new(openlineage::Emitter::new(project, settings)?));
        }
        Ok(Self(all))
    }

    pub(crate) fn hear(&self, signal: &Signal) {
        self.0.iter().for_each(|recorder| recorder.hear(signal));
    }

    pub(crate) fn interim(&self, report: &Report, since: DateTime<Utc>) {
        self.0.iter().for_each(|recorder| recorder.interim(report, since));
    }

    /// Has each finish its work, and returns a warning for each that could not.
    pub(crate) async fn flush(&self) -> Vec<String> {
        let flushes = self.0.iter().map(|recorder| async move {
            let error = crate::error::guarded(recorder.flush()).await.err()?;
            Some(error.within(format!("cannot write {}", recorder.what())).to_string())
        });
        futures::future::join_all(flushes).await.into_iter().flatten().collect()
    }
}

/// The runs that have ended and are not written yet, each with its start. A `validate` has no
/// start, and is not recorded.
#[derive(Default)]
struct Ended(Mutex<(Option<DateTime<Utc>>, Vec<Dated>)>);

type Dated = (Report, DateTime<Utc>);

impl Ended {
    fn hear(&self, signal: &Signal) {
        let (started, ended) = &mut *self.0.locked();
        match signal {
            Signal::BeforeRun(_) => *started = Some(Utc::now()),
            Signal::AfterRun(report) => ended.extend(started.take().map(|started| (report.clone(), started))),
            _ => {}
        }
    }

    /// The stream's own end is then no run of its own.
    fn interim(&self, report: &Report, since: DateTime<Utc>) {
        let (started, ended) = &mut *self.0.locked();
        *started = None;
        ended.push((report.clone(), since));
    }

    fn take(&self) -> Vec<Dated> {
        std::mem::take(&mut self.0.locked().1)
    }
}

struct Chronicle {
    history: History,
    ended: Ended,
}

impl Recorder for Chronicle {
    fn what(&self) -> String {
        "the history".into()
    }

    fn hear(&self, signal: &Signal) {
        self.ended.hear(signal);
    }

    fn interim(&self, report: &Report, since: DateTime<Utc>) {
        self.ended.interim(report, since);
    }

    fn flush(&self) -> BoxFuture<'_, Result<()>> {
        Box::pin(async move {
            for (report, started_at) in self.ended.take() {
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
    append().map_err(|error| Error::from(error).within(path.display()))
}
