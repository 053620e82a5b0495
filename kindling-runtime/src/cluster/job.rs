//! A job as the driver sees it: a plan with no inputs, whose rows come from the cluster.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

use ballista_core::serde::protobuf::KeyValuePair;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::error::Result as EngineResult;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::object_store::{ObjectMeta, ObjectStoreExt};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties};
use futures::{StreamExt, TryFutureExt, TryStreamExt};
use kindling_base::error::{ErrorKind, Result};
use kindling_base::exec::feed::{self, unordered};
use kindling_base::exec::remote::TaskEnvironment;
use kindling_base::exec::spool::Spool;
use serde::de::DeserializeOwned;

use super::client::{self, Scheduler};
use super::node::{GATE_COUNTS_PREFIX, OUTCOME_PREFIX, WARNINGS_PREFIX};
use super::tickets::{PartitionPosition, in_partition_order};
use crate::judge::Gate;
use crate::judge::remote::GateCounts;

const CONCURRENT_REQUESTS: usize = 16;
/// How many times a job is run while its result is lost with an executor.
const ATTEMPTS: usize = 3;

/// A serialized plan, with all that the driver needs to submit it and collect its results.
pub(super) struct JobRequest {
    pub(super) scheduler: Scheduler,
    pub(super) plan: Vec<u8>,
    pub(super) settings: Vec<KeyValuePair>,
    /// The environment of the tasks. Its scratch folder is the job's own.
    pub(super) environment: TaskEnvironment,
    /// The gates that count, by their numbers.
    pub(super) gates: Vec<CountedGate>,
    pub(super) schema: SchemaRef,
    /// The number of output partitions, as planned on the driver.
    pub(super) partitions: usize,
}

/// A gate whose counts the tasks of a job report, and how many partitions it was planned with.
pub(super) struct CountedGate {
    pub(super) gate: Arc<Gate>,
    pub(super) partitions: usize,
}

impl JobRequest {
    /// Runs a remote task, and returns each partition's outcome.
    pub(super) async fn outcomes(&self) -> Result<Vec<String>> {
        self.scheduler.submit(self.plan.clone(), self.settings.clone()).await?.finish().await?;
        let each =
            in_partition_order(self.read(&self.collect_task_files().await?, OUTCOME_PREFIX).await?, self.partitions);
        Ok(each.ok_or("the cluster has lost a task's outcome; run again")?)
    }

    /// Runs a query. Its rows are spooled until all have arrived, so that it can still be run again.
    async fn rows(self: Arc<Self>) -> Result<SendableRecordBatchStream> {
        let mut attempts = 0;
        loop {
            // The result is deleted when the job is dropped.
            let mut job = self.scheduler.submit(self.plan.clone(), self.settings.clone()).await?;
            let parts = futures::stream::iter(job.finish().await?);
            let rows = Spool::new(self.schema.clone());
            attempts += 1;
            match parts.map(Ok).try_for_each_concurrent(CONCURRENT_REQUESTS, |part| client::fetch(part, &rows)).await {
                Err(lost) if lost.kind() == ErrorKind::Unreachable && attempts < ATTEMPTS => {
                    tracing::warn!("{lost}; computing it again")
                }
                Err(error) => return Err(error),
                Ok(()) => {
                    self.collect_task_files().await?;
                    return Ok(feed::stream_of(rows, (0..self.schema.fields().len()).collect(), self.schema.clone()));
                }
            }
        }
    }

    /// Collects the warnings and the gate counts that the tasks wrote, and returns all their files. A gate that was not
    /// read to its end gets no counts from this job.
    async fn collect_task_files(&self) -> Result<Vec<ObjectMeta>> {
        let files: Vec<_> = self.environment.store.list(Some(&self.environment.scratch)).try_collect().await?;
        for warnings in self.read::<BTreeMap<String, String>>(&files, WARNINGS_PREFIX).await? {
            warnings.into_iter().for_each(|(topic, message)| self.environment.warnings.warn_once(topic, message));
        }
        let mut gate_counts = self.read::<(usize, PartitionPosition, GateCounts)>(&files, GATE_COUNTS_PREFIX).await?;
        for (number, CountedGate { gate, partitions }) in self.gates.iter().enumerate() {
            let own = gate_counts
                .extract_if(.., |(gate, ..)| *gate == number)
                .map(|(_, position, counts)| (position, counts));
            if let Some(all) = in_partition_order(own.collect(), *partitions) {
                gate.add_remote_counts(all, &self.environment);
            }
        }
        Ok(files)
    }

    async fn read<T: DeserializeOwned>(&self, files: &[ObjectMeta], prefix: &str) -> Result<Vec<T>> {
        let mut reads = Vec::new();
        for file in files.iter().filter(|file| file.location.filename().is_some_and(|name| name.starts_with(prefix))) {
            reads.push(async {
                Ok(serde_json::from_slice(&self.environment.store.get(&file.location).await?.bytes().await?)?)
            });
        }
        futures::stream::iter(reads).buffered(CONCURRENT_REQUESTS).try_collect().await
    }
}

/// The step that runs a job on the cluster and yields its rows.
pub(super) struct JobExec {
    request: Arc<JobRequest>,
    properties: Arc<PlanProperties>,
}

impl JobExec {
    pub(super) fn new(request: JobRequest) -> Self {
        Self { properties: Arc::new(unordered(request.schema.clone(), 1)), request: Arc::new(request) }
    }
}

impl ExecutionPlan for JobExec {
    fn name(&self) -> &str {
        "JobExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        Vec::new()
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> EngineResult<TreeNodeRecursion>,
    ) -> EngineResult<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn with_new_children(self: Arc<Self>, _: Vec<Arc<dyn ExecutionPlan>>) -> EngineResult<Arc<dyn ExecutionPlan>> {
        Ok(self)
    }

    fn execute(&self, _: usize, _: Arc<TaskContext>) -> EngineResult<SendableRecordBatchStream> {
        let batches = self.request.clone().rows().err_into().try_flatten_stream();
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), batches)))
    }
}

impl fmt::Debug for JobExec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "JobExec: on {}", self.request.scheduler)
    }
}

impl DisplayAs for JobExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(self, f)
    }
}
