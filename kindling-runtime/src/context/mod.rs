//! What the pipes of one run share: the project, the options, the open tables and the listeners.
//!
//! Nothing here plans or runs a pipe.

pub(crate) mod connections;
mod failure_policy;
pub(crate) mod options;
pub(crate) mod view_cache;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex};

use datafusion::prelude::SessionContext;
use kindling_base::error::{ErrorKind, Result};
use kindling_base::warnings::Warnings;
use kindling_base::{Locked, storage};
use kindling_core::entity::Entity;
use kindling_core::id::EntityId;
use kindling_core::lineage::PipeLineage;
use kindling_core::pipe::Pipe;
use kindling_core::report::{CheckResult, CheckStatus, PipeReport, Report, Status};
use kindling_core::selection::Selection;
use kindling_core::signal::{PipeEvent, RunEvent, Signal};
use kindling_core::words;
use tokio_util::sync::CancellationToken;

use self::failure_policy::FailurePolicy;
use self::options::Run;
use self::view_cache::ViewCache;
use crate::cluster::Cluster;
use crate::commit::Output;
use crate::declare::{self, Project};
use crate::delta::Tables;
use crate::engine::meter::Meter;
use crate::engine::session::{Engine, SessionOptions};
use crate::intercept::context::AttemptScope;
use crate::judge::GateList;
use crate::read::InferenceCache;
use crate::report::history::History;
use crate::report::{self, Recorders};
use crate::signals::Signals;

/// What the pipes of one run share.
pub(crate) struct RunContext {
    pub(crate) project: Project,
    pub(crate) options: Run,
    pub(crate) selection: Selection,
    /// The outputs that `restate` applies to.
    restated: Vec<EntityId>,
    pub(crate) run_id: String,
    pub(crate) tables: Tables,
    pub(crate) connections: connections::Connections,
    pub(crate) engine: Engine,
    /// The session for work that stays in this process: delivering to sinks, compacting, and looking at the quarantine.
    pub(crate) session: SessionContext,
    pub(crate) cluster: Option<Cluster>,
    pub(crate) params: Arc<BTreeMap<String, String>>,
    /// The parameters that any pipe has asked for.
    pub(crate) param_names_read: Arc<Mutex<BTreeSet<String>>>,
    /// For each output whose pipe has caught up, the time up to which it has all that its sources had.
    pub(crate) caught_up: Mutex<BTreeMap<EntityId, i64>>,
    pub(crate) signals: Signals,
    pub(crate) recorders: Recorders,
    pub(crate) history: History,
    pub(crate) interrupt: CancellationToken,
    pub(crate) inferred: InferenceCache,
    pub(crate) views: Arc<ViewCache>,
    /// The lineage of each view, by its pipe. A view makes no attempt, so its lineage is kept from the preflight.
    pub(crate) view_lineages: Mutex<BTreeMap<String, PipeLineage>>,
    pub(crate) failure_policy: FailurePolicy,
}

impl RunContext {
    pub(crate) fn new(project: Project, options: Run, interrupt: CancellationToken) -> Result<Arc<Self>> {
        if options.jobs == Some(0) {
            return Err(ErrorKind::Usage.error("`jobs` must be at least 1"));
        }
        let selection =
            Selection::new(&project.graph, &options.selectors).map_err(kindling_base::error::Error::usage)?;
        let restated = restated_outputs(&project, &options)?;
        let mut store = project.store();
        if options.no_write {
            store = storage::scratch_over(store)?;
        }
        let engine = project.engine(&store)?;
        let warnings = Warnings::default();
        project.warnings.iter().for_each(|warning| warnings.warn(warning.clone()));
        let run_id = uuid::Uuid::now_v7().to_string();
        let cluster = match &options.cluster {
            Some(_) if options.no_write => Err(ErrorKind::Usage
                .error("executors cannot keep their writes aside; leave out `--no-write` or `--cluster`")),
            Some(_) if options.is_stream => {
                Err(ErrorKind::Usage
                    .error("a stream does not run on a cluster; leave out `cluster`, or run at intervals"))
            }
            Some(url) => {
                Cluster::new(url, &engine, store.clone(), storage::below(&project.scratch_root()?, &run_id)?).map(Some)
            }
            None => Ok(None),
        }?;
        let session = engine.plain_session();
        let tables = Tables::new(store);
        let history = History { tables: tables.clone(), root: project.own_root()?, session: session.clone() };
        let leaves_no_trace = options.no_write || project.setup.isolated;
        let recorders = if leaves_no_trace { Recorders::default() } else { Recorders::new(&project, history.clone())? };
        let mut listeners = report::listeners(&project, &run_id, &warnings);
        listeners.extend(project.setup.listeners.clone());
        // A stream's batches reach the recorders summed up.
        let recording = recorders.clone();
        let is_stream = options.is_stream;
        listeners.push(Arc::new(move |signal| {
            if !is_stream || matches!(signal, Signal::BeforeRun(_) | Signal::AfterRun(_)) {
                recording.on_signal(signal);
            }
        }));
        options.params.iter().for_each(|(name, value)| kindling_base::secrets::register_if_secret(name, value));
        Ok(Arc::new(Self {
            params: Arc::new(project.params.clone().into_iter().chain(options.params.clone()).collect()),
            signals: Signals::new(listeners, warnings),
            run_id,
            recorders,
            history,
            inferred: InferenceCache::default(),
            views: Arc::default(),
            connections: Default::default(),
            view_lineages: Mutex::default(),
            param_names_read: Arc::default(),
            caught_up: Mutex::default(),
            failure_policy: FailurePolicy::new(project.on_failure),
            project,
            options,
            selection,
            restated,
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
    pub(crate) fn scope(&self) -> AttemptScope {
        self.scope_of(1, false, None)
    }

    pub(crate) fn scope_of(&self, attempt: u32, low_memory: bool, meter: Option<Meter>) -> AttemptScope {
        let now = chrono::Utc::now();
        let warnings = Warnings::default();
        let remote = self.cluster.as_ref().map(|cluster| cluster.remote(warnings.clone()));
        AttemptScope {
            run_id: self.run_id.clone(),
            attempt,
            now,
            session: self.engine.session(now, SessionOptions { low_memory, meter, remote }),
            params: self.params.clone(),
            params_read: Arc::default(),
            names_read_in_run: self.param_names_read.clone(),
            gates: GateList::new(),
            warnings,
            signals: self.signals.clone(),
        }
    }

    /// The general parameters, then those of `pipe`, and then the run's.
    pub(crate) fn params_of(&self, pipe: &Pipe) -> Arc<BTreeMap<String, String>> {
        let all = self.project.params.iter().chain(&pipe.params).chain(&self.options.params);
        Arc::new(all.map(|(name, value)| (name.clone(), value.clone())).collect())
    }

    /// The condition of the rows that `pipe` is to compute again, if any.
    pub(crate) fn restate_of(&self, pipe: &Pipe) -> Option<&str> {
        self.options.restate.as_deref().filter(|_| self.restated.contains(&pipe.output))
    }

    /// The time up to which the table `entity` has all that its sources had, in microseconds, if this run writes it.
    pub(crate) fn complete_until(&self, entity: &Entity) -> Option<i64> {
        let is_written = entity.is_table() && self.pipes().any(|pipe| pipe.output == entity.id);
        is_written.then(|| self.caught_up.locked().get(&entity.id).copied().unwrap_or(0))
    }

    pub(crate) fn pipes(&self) -> impl Iterator<Item = &Pipe> {
        self.selection.pipes.iter().map(|&at| &self.project.graph.pipes()[at])
    }

    pub(crate) async fn output(&self, pipe: &Pipe) -> Result<Output> {
        let root = self.project.root(self.project.graph.entity(&pipe.output))?;
        Output::open(&self.tables, &root, self.project.quarantine_root(&pipe.output)?, self.options.may_lose_data())
            .await
    }

    pub(crate) fn jobs(&self) -> usize {
        self.options.jobs.unwrap_or_else(|| std::thread::available_parallelism().map_or(1, usize::from).max(4))
    }

    /// Fails if the pipeline has no pipe at all.
    pub(crate) fn require_any_pipe(&self) -> Result<()> {
        if self.project.graph.pipes().is_empty() { Err(declare::no_pipes("")) } else { Ok(()) }
    }

    /// Warns of each `--param` that no pipe has asked for, which is most likely a typo.
    pub(crate) fn warn_of_unread_params(&self) {
        let read = self.param_names_read.locked();
        for name in self.options.params.keys().filter(|name| !read.contains(*name)) {
            let names: Vec<_> = read.iter().collect();
            let hint = words::nearest(name, &names).map(|nearest| format!("; did you mean `{nearest}`?"));
            self.signals.warnings.warn(format!("no pipe read the parameter `{name}`{}", hint.unwrap_or_default()));
        }
    }

    pub(crate) fn require_pipes(&self) -> Result<()> {
        self.require_any_pipe()?;
        if self.selection.pipes.is_empty() {
            return Err(ErrorKind::Usage.error(
                "only sources are selected, and they have no pipe to run; put a `+` after one to run what reads it",
            ));
        }
        Ok(())
    }

    /// Sends the last signal, and adds what went wrong in sending it.
    pub(crate) async fn finish(&self, mut report: Report) -> Report {
        self.signals.send(Signal::AfterRun(report.clone()));
        report.warnings.extend(self.recorders.flush().await);
        self.tables.wait_for_checkpoints().await;
        report.warnings.extend(self.signals.warnings.take());
        report
    }

    pub(crate) fn report(&self, pipes: Vec<PipeReport>, checks: Vec<CheckResult>) -> Report {
        let mut report = Report::default();
        report.run_id = self.run_id.clone();
        report.pipes = pipes;
        report.checks = checks;
        report.warnings = self.signals.warnings.take();
        if report.pipes.iter().any(|pipe| pipe.status == Status::Failed)
            || report.all_checks().any(|check| check.status == CheckStatus::Failed)
            || self.interrupt.is_cancelled()
        {
            report.status = Status::Failed;
        }
        report
    }

    pub(crate) fn announce_run(&self) {
        let event = RunEvent::new(self.run_id.clone(), self.pipes().map(|pipe| pipe.id.clone()).collect());
        self.signals.send(Signal::PlanGenerated(event.clone()));
        self.signals.send(Signal::BeforeRun(event));
    }

    pub(crate) fn announce_start(&self, pipe: &Pipe) {
        self.signals.send(Signal::BeforePipe(PipeEvent::new(
            self.run_id.clone(),
            pipe.id.clone(),
            pipe.output.to_string(),
            1,
        )));
    }

    /// Tells the listeners how a pipe ended.
    pub(crate) fn announce(&self, pipe: &PipeReport) {
        pipe.checks.iter().for_each(|check| self.announce_check(check));
        if pipe.status == Status::Failed {
            self.signals.send(Signal::PipeFailed(pipe.clone()));
        }
        self.signals.send(Signal::AfterPipe(pipe.clone()));
    }

    pub(crate) fn announce_check(&self, check: &CheckResult) {
        match check.status {
            CheckStatus::Passed => self.signals.send(Signal::ValidationPassed(check.clone())),
            CheckStatus::Skipped => {}
            _ => self.signals.send(Signal::ValidationFailed(check.clone())),
        }
    }
}

/// The tables that the selectors of a run with `restate` name. Those that a `+` adds only run.
fn restated_outputs(project: &Project, options: &Run) -> Result<Vec<EntityId>> {
    if options.restate.is_none() {
        return Ok(Vec::new());
    }
    if options.full_refresh || options.is_stream {
        return Err(ErrorKind::Usage.error("`restate` goes with neither a full refresh nor a stream; leave one out"));
    }
    let named: Vec<_> = options.selectors.iter().map(|selector| selector.trim_matches('+').to_owned()).collect();
    let mut tables = Selection::new(&project.graph, &named)
        .map_err(kindling_base::error::Error::usage)?
        .entities
        .into_iter()
        .collect::<Vec<_>>();
    tables.retain(|id| project.graph.entity(id).is_table());
    if named.is_empty() || tables.is_empty() {
        return Err(ErrorKind::Usage
            .error("`restate` needs the name of a pipe that writes a table, as in `run PIPE --restate SQL`"));
    }
    Ok(tables)
}

/// The report of a pipe that has done nothing.
pub(crate) fn empty_report(pipe: &Pipe, status: Status, message: Option<String>) -> PipeReport {
    let mut report = PipeReport::default();
    report.id = pipe.id.clone();
    report.output = pipe.output.to_string();
    report.status = status;
    report.message = message;
    report
}
