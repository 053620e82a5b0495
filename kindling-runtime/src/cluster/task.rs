//! Wraps Ballista's task execution. It checks the build before each task, logs the outcome, and packs an error for the
//! driver.

use std::fmt;
use std::sync::Arc;
use std::time::Instant;

use async_trait::async_trait;
use ballista_core::JobId;
use ballista_core::serde::protobuf::ShuffleWritePartition;
use ballista_executor::execution_engine::{DefaultExecutionEngine, ExecutionEngine, QueryStageExecutor};
use datafusion::error::Result as EngineResult;
use datafusion::execution::TaskContext;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::metrics::MetricsSet;
use datafusion::prelude::SessionConfig;
use kindling_base::error::Error;
use tokio::runtime::Handle;
use tokio_util::task::AbortOnDropHandle;

use super::{build, failure};

/// The execution engine of an executor, which wraps each task in a [`Task`].
pub(super) struct TaskEngine {
    ballista: DefaultExecutionEngine,
    /// The runtime that runs the tasks. Ballista's own threads have too little stack for a long pipe.
    threads: Handle,
}

impl TaskEngine {
    pub(super) fn new(threads: Handle) -> Self {
        Self { ballista: DefaultExecutionEngine::new(), threads }
    }
}

impl ExecutionEngine for TaskEngine {
    fn create_query_stage_exec(
        &self,
        job: JobId,
        stage: usize,
        task: usize,
        partitions: Vec<usize>,
        plan: Arc<dyn ExecutionPlan>,
        folder: &str,
        config: &SessionConfig,
    ) -> EngineResult<Arc<dyn QueryStageExecutor>> {
        let name = format!("job {job}, stage {stage}, task {task}");
        let inner = self.ballista.create_query_stage_exec(job, stage, task, partitions, plan, folder, config)?;
        Ok(Arc::new(Task { inner, name, threads: self.threads.clone() }))
    }
}

/// One task of one stage of a job.
#[derive(Debug)]
struct Task {
    inner: Arc<dyn QueryStageExecutor>,
    name: String,
    threads: Handle,
}

#[async_trait]
impl QueryStageExecutor for Task {
    async fn execute_query_stage(
        &self,
        task: usize,
        context: Arc<TaskContext>,
    ) -> EngineResult<Vec<ShuffleWritePartition>> {
        build::admit("an executor", context.session_config())?;
        tracing::debug!("{self}: started");
        let inner = self.inner.clone();
        let started = Instant::now();
        let work = self.threads.spawn(async move { inner.execute_query_stage(task, context).await });
        let outcome = AbortOnDropHandle::new(work).await.map_err(Error::from).and_then(|outcome| Ok(outcome?));
        match &outcome {
            Ok(_) => tracing::info!("{self}: done in {:.2} s", started.elapsed().as_secs_f64()),
            Err(error) => tracing::warn!("{self}: {error}"),
        }
        outcome.map_err(failure::pack)
    }

    /// Returns one empty set. Under a union, the tasks of one stage have different steps, and the scheduler drops the status of a task
    /// with more or fewer metrics than the first, so that its job never ends.
    fn collect_plan_metrics(&self) -> Vec<MetricsSet> {
        vec![MetricsSet::new()]
    }
}

impl fmt::Display for Task {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.name)
    }
}
