//! Runs a project: decides the order, and takes each pipe from its inputs to its commit.

mod attempt;
mod cache;
mod compose;
mod connections;
mod deliver;
mod judgement;
pub(crate) mod maintain;
pub(crate) mod options;
mod outline;
mod plan;
mod publish;
pub(crate) mod query;
mod reader;
mod rehearsal;
mod retry;
mod schedule;
mod stored;
pub(crate) mod stream;
mod totals;
mod unchanged;
mod work;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex};

use datafusion::prelude::SessionContext;
use kindling_core::outline::Outline;
use kindling_core::pipe::Pipe;
use kindling_core::report::{CheckResult, CheckStatus, PipeReport, Report, Status};
use kindling_core::selection::Selection;
use kindling_core::signal::{PipeEvent, RunEvent, Signal};
use kindling_core::validation::At;
use tokio_util::sync::CancellationToken;
use tracing::Instrument;

pub(crate) use self::compose::INPUT_RULES_PRIORITY;
use self::options::Run;
use crate::cluster::Cluster;
use crate::commit::Output;
use crate::delta::Tables;
use crate::engine::meter::Meter;
use crate::engine::session::{Engine, Style};
use crate::error::{Kind, Result};
use crate::history::History;
use crate::intercept::context::Scope;
use crate::notes::Notes;
use crate::observe::{self, Recorders};
use crate::project::Project;
use crate::rules::Docket;
use crate::signals::Signals;
use crate::source::Inferred;
use crate::storage;

/// What the pipes of one run share.
pub(crate) struct RunState {
    pub(crate) project: Project,
    options: Run,
    pub(crate) selection: Selection,
    run_id: String,
    tables: Tables,
    connections: connections::Connections,
    engine: Engine,
    /// For the work that stays in this process: delivering to sinks, compacting, and looking at the quarantine.
    session: SessionContext,
    cluster: Option<Cluster>,
    params: Arc<BTreeMap<String, String>>,
    signals: Signals,
    recorders: Recorders,
    pub(crate) history: History,
    interrupt: CancellationToken,
    inferred: Inferred,
    views: Arc<cache::Views>,
    /// By pipe. A view makes no attempt, so its outline is kept from the rehearsal.
    view_outlines: Mutex<BTreeMap<String, Outline>>,
    /// The failed checks that `checks.on_failure` has let pass, each as its pipe, entity and name.
    tolerated: Mutex<BTreeSet<[String; 3]>>,
}

/// What a pipe is run for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Purpose {
    NewRows,
    Replay,
}

impl RunState {
    pub(crate) fn new(project: Project, options: Run, interrupt: CancellationToken) -> Result<Arc<Self>> {
        if options.jobs == Some(0) {
            return Err(Kind::Usage.error("`jobs` must be at least 1"));
        }
        let selection = Selection::new(&project.graph, &options.selectors).map_err(crate::Error::usage)?;
        let mut store = project.store();
        if options.no_write {
            store = storage::scratch_over(store)?;
        }
        let engine = project.engine(&store)?;
        let notes = Notes::default();
        project.warnings.iter().for_each(|warning| notes.warn(warning.clone()));
        let run_id = uuid::Uuid::now_v7().to_string();
        let cluster = match &options.cluster {
            Some(_) if options.no_write => {
                Err(Kind::Usage
                    .error("executors cannot keep their writes aside; leave out `--no-write` or `--cluster`"))
            }
            Some(_) if options.is_stream => {
                Err(Kind::Usage.error("a stream does not run on a cluster; leave out `cluster`, or run at intervals"))
            }
            Some(url) => {
                Cluster::new(url, &engine, store.clone(), storage::below(&project.scratch_root()?, &run_id)?).map(Some)
            }
            None => Ok(None),
        }?;
        let session = engine.plain_session();
        let tables = Tables::new(store);
        let history = History { tables: tables.clone(), root: project.own_root()?, session: session.clone() };
        let leaves_no_trace = options.no_write || project.setup.sealed;
        let recorders = if leaves_no_trace { Recorders::default() } else { Recorders::new(&project, history.clone())? };
        let mut listeners = observe::listeners(&project, &run_id, &notes);
        listeners.extend(project.setup.listeners.clone());
        // A stream's batches reach the recorders summed up.
        let (recording, is_stream) = (recorders.clone(), options.is_stream);
        listeners.push(Arc::new(move |signal| {
            if !is_stream || matches!(signal, Signal::BeforeRun(_) | Signal::AfterRun(_)) {
                recording.hear(signal);
            }
        }));
        options.params.iter().for_each(|(name, value)| crate::secrets::consider(name, value));
        Ok(Arc::new(Self {
            params: Arc::new(project.params.clone().into_iter().chain(options.params.clone()).collect()),
            signals: Signals::new(listeners, notes),
            run_id,
            recorders,
            history,
            inferred: Inferred::default(),
            views: Arc::default(),
            connections: Default::default(),
            view_outlines: Mutex::default(),
            tolerated: Mutex::default(),
            project,
            options,
            selection,
            tables,
            engine,
            session,
            cluster,
            interrupt,
        }))
    }

    /// Does `work` with the run's cluster open, if it has one.
    pub(crate) async fn with_cluster<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        let Some(cluster) = &self.cluster else { return work.await };
        cluster.open().await?;
        let outcome = work.await;
        cluster.close().await;
        outcome
    }

    /// A scope for work that is no attempt at a pipe.
    fn scope(&self) -> Scope {
        self.scope_of(1, false, None)
    }

    fn scope_of(&self, attempt: u32, frugal: bool, meter: Option<Meter>) -> Scope {
        let (now, notes) = (chrono::Utc::now(), Notes::default());
        let remote = self.cluster.as_ref().map(|cluster| cluster.remote(notes.clone()));
        Scope {
            run_id: self.run_id.clone(),
            attempt,
            now,
            session: self.engine.session(now, Style { frugal, meter, remote }),
            params: self.params.clone(),
            params_read: Arc::default(),
            docket: Docket::new(),
            notes,
            signals: self.signals.clone(),
        }
    }

    /// The general parameters, then those of `pipe`, and then the run's.
    fn params_of(&self, pipe: &Pipe) -> Arc<BTreeMap<String, String>> {
        let all = self.project.params.iter().chain(&pipe.params).chain(&self.options.params);
        Arc::new(all.map(|(name, value)| (name.clone(), value.clone())).collect())
    }

    pub(crate) fn pipes(&self) -> impl Iterator<Item = &Pipe> {
        self.selection.pipes.iter().map(|&at| &self.project.graph.pipes()[at])
    }

    async fn output(&self, pipe: &Pipe) -> Result<Output> {
        let root = self.project.root(self.project.graph.entity(&pipe.output))?;
        Output::open(&self.tables, &root, self.project.quarantine_root(&pipe.output)?, self.options.may_lose()).await
    }

    fn jobs(&self) -> usize {
        self.options.jobs.unwrap_or_else(|| std::thread::available_parallelism().map_or(1, usize::from).max(4))
    }

    fn require_pipes(&self) -> Result<()> {
        if self.selection.pipes.is_empty() {
            return Err(Kind::Usage.error(
                "only sources are selected, and they have no pipe to run; put a `+` after one to run what reads it",
            ));
        }
        Ok(())
    }

    pub(crate) async fn run(self: Arc<Self>, purpose: Purpose) -> Result<Report> {
        self.require_pipes()?;
        let span = tracing::info_span!("run", id = self.run_id);
        let work = async {
            self.announce_run();
            let rehearsed = rehearsal::reports(&self, rehearsal::Depth::Columns).await;
            let report = if rehearsed.iter().any(|pipe| pipe.status == Status::Failed) {
                self.report(rehearsed.into_iter().map(|pipe| self.called_off(pipe)).collect(), Vec::new())
            } else {
                let mut checks = stored::judge_at(&self, At::Start).await;
                let pipes = schedule::run(&self, purpose).await;
                checks.extend(stored::judge_at(&self, At::End).await);
                self.report(pipes, checks)
            };
            self.finish(report).await
        };
        Ok(work.instrument(span).await)
    }

    /// The report of a pipe in a run that a mistake has stopped before it began.
    fn called_off(&self, mut pipe: PipeReport) -> PipeReport {
        if pipe.status != Status::Failed {
            (pipe.status, pipe.message) =
                (Status::Skipped, Some("nothing was run, because another pipe has a mistake".into()));
        }
        self.announce(&pipe);
        pipe
    }

    pub(crate) async fn check(self: Arc<Self>) -> Report {
        self.report(rehearsal::reports(&self, rehearsal::Depth::Everything).await, Vec::new())
    }

    pub(crate) async fn validate(self: Arc<Self>) -> Report {
        let checks = stored::judge_all(&self).await;
        self.finish(self.report(Vec::new(), checks)).await
    }

    /// Sends the last signal, and adds what went wrong in sending it.
    async fn finish(&self, mut report: Report) -> Report {
        self.signals.send(Signal::AfterRun(report.clone()));
        report.warnings.extend(self.recorders.flush().await);
        self.tables.settle().await;
        report.warnings.extend(self.signals.notes.take());
        report
    }

    fn report(&self, pipes: Vec<PipeReport>, checks: Vec<CheckResult>) -> Report {
        let mut report = Report::default();
        (report.run_id, report.pipes, report.checks, report.warnings) =
            (self.run_id.clone(), pipes, checks, self.signals.notes.take());
        if report.pipes.iter().any(|pipe| pipe.status == Status::Failed)
            || report.all_checks().any(|check| check.status == CheckStatus::Failed)
            || self.interrupt.is_cancelled()
        {
            report.status = Status::Failed;
        }
        report
    }

    fn announce_run(&self) {
        let event = RunEvent::new(self.run_id.clone(), self.pipes().map(|pipe| pipe.id.clone()).collect());
        self.signals.send(Signal::PlanGenerated(event.clone()));
        self.signals.send(Signal::BeforeRun(event));
    }

    fn announce_start(&self, pipe: &Pipe) {
        self.signals.send(Signal::BeforePipe(PipeEvent::new(
            self.run_id.clone(),
            pipe.id.clone(),
            pipe.output.to_string(),
            1,
        )));
    }

    /// Tells the listeners how a pipe ended.
    fn announce(&self, pipe: &PipeReport) {
        pipe.checks.iter().for_each(|check| self.announce_check(check));
        if pipe.status == Status::Failed {
            self.signals.send(Signal::PipeFailed(pipe.clone()));
        }
        self.signals.send(Signal::AfterPipe(pipe.clone()));
    }

    fn announce_check(&self, check: &CheckResult) {
        match check.status {
            CheckStatus::Passed => self.signals.send(Signal::ValidationPassed(check.clone())),
            CheckStatus::Skipped => {}
            _ => self.signals.send(Signal::ValidationFailed(check.clone())),
        }
    }
}

/// The report of a pipe that has done nothing.
fn idle(pipe: &Pipe, status: Status, message: Option<String>) -> PipeReport {
    let mut report = PipeReport::default();
    (report.id, report.output, report.status, report.message) =
        (pipe.id.clone(), pipe.output.to_string(), status, message);
    report
}
