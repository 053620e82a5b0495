//! The entry point from Rust. The command line is a thin layer over it.

use std::path::Path;
use std::sync::Arc;

use datafusion::logical_expr::ScalarUDF;
use datafusion::object_store::ObjectStore;
use datafusion::prelude::DataFrame;
use futures::FutureExt;
use futures::future::BoxFuture;
use kindling_base::error::{ErrorKind, Result};
use kindling_connectors::{Sink, Source};
use kindling_core::graph::Graph;
use kindling_core::report::Report;
use kindling_core::signal::Signal;
use kindling_core::stream::Trigger;
use tokio_util::sync::CancellationToken;

use crate::context::RunContext;
use crate::context::options::{Purpose, Run};
use crate::declare::registry::Registry;
use crate::declare::{Project, Setup, usage};
use crate::inspect::query::{self, Quarantined};
use crate::intercept::Interceptor;
use crate::intercept::chain::{InterceptorSide, NamedInterceptor};
use crate::maintain::{Maintain, Maintained};
use crate::slots::{self, PipeSlot};
use crate::stream::{self, StreamHandle};

/// The annotated entities and pipes of a program, and how to run them.
///
/// What is set here overrides the settings file. The methods that do work return boxed
/// futures, so that the engine is not compiled again in the caller's crate; they need Tokio.
#[derive(Clone)]
#[must_use]
pub struct Pipeline {
    pub(crate) registry: Arc<Registry>,
    pub(crate) setup: Setup,
    pub(crate) interrupt: CancellationToken,
}

impl Pipeline {
    /// Everything that is annotated in the program.
    pub fn discover() -> Result<Self> {
        Self::discover_in("")
    }

    /// What is annotated in `module` and below it, with the entities that it names.
    /// Pass `module_path!()` to keep many pipelines in one test binary.
    pub fn discover_in(module: &str) -> Result<Self> {
        let registry = Registry::discover(module);
        // The settings may yet declare pipes, but a module that was named must hold something.
        if !module.is_empty() && registry.entities.is_empty() && registry.code.transforms.is_empty() {
            return Err(crate::declare::no_pipes(module));
        }
        Graph::new(registry.entities.clone(), registry.pipes.clone()).map_err(usage)?;
        Ok(Self { registry: Arc::new(registry), setup: Setup::default(), interrupt: CancellationToken::new() })
    }

    /// The folder that holds the tables, or with the feature of its cloud an `s3://`, `az://`, `abfss://` or `gs://` URL.
    /// The default is `warehouse` in the current one.
    pub fn warehouse(mut self, path: impl AsRef<Path>) -> Self {
        self.setup.warehouse = Some(path.as_ref().to_string_lossy().into_owned());
        self
    }

    /// The settings file. The default is `settings.yaml` in the current folder, if it is there.
    pub fn settings(mut self, file: impl AsRef<Path>) -> Self {
        self.setup.settings = Some(file.as_ref().to_owned());
        self
    }

    /// The profile of the settings to use.
    pub fn profile(mut self, name: impl Into<String>) -> Self {
        self.setup.profile = Some(name.into());
        self
    }

    /// Reads the source `id` from another file, folder or glob, or from `kafka://brokers/topic` or `kinesis://stream`.
    pub fn source(mut self, id: impl Into<String>, location: impl AsRef<Path>) -> Self {
        self.setup.sources.push((id.into(), location.as_ref().to_string_lossy().into_owned()));
        self
    }

    /// Reads the source `id` from `source`, such as a [`MemorySource`](crate::testing::MemorySource) in a test.
    pub fn read_from(mut self, id: impl Into<String>, source: impl Source) -> Self {
        self.setup.connectors.push((id.into(), Arc::new(source)));
        self
    }

    /// Hands the batches of the sink or console `id` to `sink`.
    pub fn write_to(mut self, id: impl Into<String>, sink: impl Sink) -> Self {
        self.setup.sinks.push((id.into(), Arc::new(sink)));
        self
    }

    /// The memory that a run may use, in bytes. The default is four fifths of what the process has.
    pub fn memory_limit(mut self, bytes: u64) -> Self {
        self.setup.memory_limit = Some(bytes);
        self
    }

    /// Runs `interceptor` around each pipe whose id or output matches the glob `pattern`.
    pub fn interceptor<I: Interceptor>(mut self, pattern: impl Into<String>, interceptor: I) -> Self {
        let path = std::any::type_name::<I>().split('<').next().unwrap_or_default();
        let name = path.rsplit("::").next().map(str::to_owned);
        self.setup.interceptors.push((
            pattern.into(),
            NamedInterceptor { name, custom: true, side: InterceptorSide::Around, interceptor: Arc::new(interceptor) },
        ));
        self
    }

    /// Calls `listener` with each [`Signal`], on the thread where it arises, so it should be quick.
    /// If it panics, that is reported and the run goes on.
    pub fn listener(mut self, listener: impl Fn(&Signal) + Send + Sync + 'static) -> Self {
        self.setup.listeners.push(Arc::new(listener));
        self
    }

    /// Makes a function known to all SQL: `sql!`, rules and `add_columns`.
    pub fn udf(mut self, function: ScalarUDF) -> Self {
        self.setup.functions.push(function);
        self
    }

    /// Puts a layer around the store, for tests that inject faults. It is no part of the API.
    #[doc(hidden)]
    pub fn wrap_store(
        mut self,
        wrap: impl Fn(Arc<dyn ObjectStore>) -> Arc<dyn ObjectStore> + Send + Sync + 'static,
    ) -> Self {
        self.setup.store_layer = Some(Arc::new(wrap));
        self
    }

    pub(crate) fn project(&self) -> Result<Project> {
        Project::new(&self.registry, &self.setup)
    }

    pub(crate) fn begin(&self, run: Run) -> Result<Arc<RunContext>> {
        RunContext::new(self.project()?, run, self.interrupt.clone())
    }

    /// Does `work` in a new run. The future borrows nothing, so it can be spawned.
    fn start<T: Send, F>(
        &self,
        run: Run,
        work: impl FnOnce(Arc<RunContext>) -> F + Send + 'static,
    ) -> BoxFuture<'static, Result<T>>
    where
        F: Future<Output = Result<T>> + Send,
    {
        let pipeline = self.clone();
        Box::pin(async move {
            let run = pipeline.begin(run)?;
            run.with_cluster(work(run.clone())).await
        })
    }

    /// Runs pipes. A pipe that fails is in the report; an error means that nothing could be started.
    pub fn run(&self, run: Run) -> BoxFuture<'static, Result<Report>> {
        self.start(run, |run| crate::run::run(run, Purpose::NewRows))
    }

    /// Starts to run pipes again and again, until it is stopped or `trigger` ends them. An error means
    /// that nothing was started: a pipe has a mistake, or another stream has one of the outputs.
    pub fn stream(&self, run: Run, trigger: Trigger) -> BoxFuture<'static, Result<StreamHandle>> {
        // The pipeline's interrupt only asks a stream to finish its batches, so the stream gets another token for
        // abandoning them.
        let finish = self.interrupt.child_token();
        let own = Self { interrupt: CancellationToken::new(), ..self.clone() };
        own.start(Run { is_stream: true, ..run }, move |run| stream::start(run, trigger, finish))
    }

    /// Plans each selected pipe on inputs without rows, and reports every mistake. It writes nothing.
    pub fn check(&self, run: Run) -> BoxFuture<'static, Result<Report>> {
        self.start(run, crate::run::check)
    }

    /// Judges the selected entities, as they are stored, by their rules. It writes nothing.
    pub fn validate(&self, run: Run) -> BoxFuture<'static, Result<Report>> {
        self.start(run, |run| crate::run::validate(run).map(Ok))
    }

    /// Plans a query that only reads. Entities go by their ids or their parameter names; there are
    /// also `kindling.runs`, `kindling.checks` and `quarantine.<output>.<entity>`.
    pub fn sql(&self, query: &str) -> BoxFuture<'static, Result<DataFrame>> {
        let query = query.to_owned();
        self.start(Run::all(), |run| async move { query::sql(&run, &query).await })
    }

    /// The rows that are still open in each quarantine table of the selected `pipes`.
    pub fn quarantined(&self, pipes: &str) -> BoxFuture<'static, Result<Vec<Quarantined>>> {
        self.start(Run::select(pipes), |run| async move { query::quarantines(&run).await })
    }

    /// Sends the open quarantined rows of the selected pipes, which must be incremental, through today's rules.
    pub fn replay(&self, run: Run) -> BoxFuture<'static, Result<Report>> {
        let refresh = run.full_refresh;
        self.start(run, move |run| async move {
            let project = &run.project;
            match run.pipes().find(|pipe| pipe.incremental.is_none() || project.write_of(pipe).replaces_all()) {
                Some(pipe) if pipe.follows_all => Err(ErrorKind::Usage.error(format!(
                    "`{}` follows every change to its rules and inputs, so there is nothing to replay; run it again",
                    pipe.id
                ))),
                Some(pipe) => Err(ErrorKind::Usage.error(format!(
                    "`{}` reads all of its input each time, so there is nothing to replay; run it again",
                    pipe.id
                ))),
                None if run.options.restate.is_some() => {
                    Err(ErrorKind::Usage.error("a replay takes no `restate`; give that to a run"))
                }
                None if refresh => {
                    Err(ErrorKind::Usage.error("a full refresh judges every row again, so there is nothing to replay"))
                }
                None => Ok(()),
            }?;
            crate::run::run(run, Purpose::Replay).await
        })
    }

    /// Drops the replication slots of the selected `pipes`, so that their servers keep no more log for them. Such a pipe
    /// can then go on only with a full refresh.
    pub fn drop_slots(&self, pipes: &str) -> BoxFuture<'static, Result<Vec<PipeSlot>>> {
        self.start(Run::select(pipes), |run| async move { slots::drop_all(&run).await })
    }

    /// Compacts the tables, and deletes the files that no reader in the pipeline still needs.
    pub fn maintain(&self, how: Maintain) -> BoxFuture<'static, Result<Vec<Maintained>>> {
        self.start(
            how.select.clone().unwrap_or_default(),
            |run| async move { crate::maintain::maintain(&run, &how).await },
        )
    }
}

impl std::fmt::Debug for Pipeline {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Pipeline")
            .field("pipes", &self.registry.pipes.iter().map(|pipe| &pipe.id).collect::<Vec<_>>())
            .finish_non_exhaustive()
    }
}
