//! Kindling's steps in a plan that is sent, and what an executor does for each.

use std::fmt;
use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::Statistics;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::error::Result as EngineResult;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::object_store::ObjectStoreExt;
use datafusion::object_store::path::Path;
use datafusion::physical_expr::{Distribution, PhysicalExpr};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    ChildStats, DisplayAs, DisplayFormatType, ExecutionPlan, ExecutionPlanProperties, PlanProperties, StatisticsArgs,
};
use futures::stream::BoxStream;
use futures::{StreamExt, TryFutureExt, TryStreamExt};
use kindling_base::error::{Error, ErrorKind, Result};
use kindling_base::exec::feed::{self, unordered};
use kindling_base::exec::remote::TaskEnvironment;
use kindling_base::exec::{sizes, wire};
use kindling_base::storage;
use kindling_base::warnings::Warnings;
use serde::{Deserialize, Serialize};

use super::codec::{AnyInputSplit, AnyRemoteTask};
use super::stages::Hint;
use super::tickets::{self, PartitionPosition};
use crate::judge::remote::GateSpec;

/// The prefixes of the files that tasks write in their job's folder.
pub(super) const WARNINGS_PREFIX: &str = "notes-";
pub(super) const OUTCOME_PREFIX: &str = "outcome-";
pub(super) const GATE_COUNTS_PREFIX: &str = "gate-";

/// What a [`Node`] does on an executor.
#[derive(Serialize, Deserialize)]
pub(super) enum Role {
    /// Reads the splits of an input. Each partition gets its split as a ticket.
    Read { job: WarehousePath, schema: SchemaRef, projection: Vec<usize> },
    /// Applies row rules to its first input. If it has a `number`, it writes its counts to a file for each partition
    /// that it has read to the end. The file is named after the partition's index, so a retried task replaces it.
    Gate { job: WarehousePath, spec: GateSpec, number: Option<usize> },
    /// Runs a task on each partition of its first input, and writes the outcome to a file named after the partition's
    /// index. It returns no row, which would be lost with its executor, since Ballista does not run a last stage again.
    RemoteTask { job: WarehousePath, task: AnyRemoteTask, warehouse_marker: WarehousePath },
    /// Passes rows on unchanged. Its hint steers how DataFusion and Ballista plan the steps around it.
    Pass(Hint),
}

/// A path in the warehouse that can be sent with a plan.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct WarehousePath(#[serde(with = "wire::path")] pub(super) Path);

/// A Kindling step in a plan that runs on a cluster.
pub(super) struct Node {
    pub(super) role: Arc<Role>,
    inputs: Vec<Arc<dyn ExecutionPlan>>,
    properties: Arc<PlanProperties>,
}

type Batches = BoxStream<'static, Result<RecordBatch>>;

pub(super) fn partitions(plan: &Arc<dyn ExecutionPlan>) -> usize {
    plan.output_partitioning().partition_count()
}

impl Node {
    pub(super) fn plan(role: Arc<Role>, inputs: Vec<Arc<dyn ExecutionPlan>>) -> Result<Arc<dyn ExecutionPlan>> {
        let input = inputs.first().ok_or("a step of a plan has no input")?;
        if inputs.iter().any(|other| partitions(other) != partitions(input)) {
            return Err(Error::msg("a task's tickets do not match its rows"));
        }
        let properties = match &*role {
            Role::Read { schema, .. } => unordered(schema.clone(), partitions(input)),
            Role::Gate { spec, .. } => spec.properties(input)?,
            Role::RemoteTask { .. } | Role::Pass(Hint::Opaque) => unordered(input.schema(), partitions(input)),
            Role::Pass(Hint::Broadcast | Hint::Probing | Hint::Gathered) => PlanProperties::clone(input.properties()),
        };
        Ok(Arc::new(Self { role, inputs, properties: Arc::new(properties) }))
    }

    /// Makes a step over `input` whose second input gives each partition its position.
    pub(super) fn with_positions(role: Arc<Role>, input: Arc<dyn ExecutionPlan>) -> Result<Arc<dyn ExecutionPlan>> {
        let positions = tickets::positions(partitions(&input))?;
        Self::plan(role, vec![input, positions])
    }
}

/// Starts one partition of a step, from that partition of its one or two inputs.
async fn start(
    role: Arc<Role>,
    output_schema: SchemaRef,
    first: SendableRecordBatchStream,
    second: Option<SendableRecordBatchStream>,
    context: Arc<TaskContext>,
) -> Result<Batches> {
    let store = context.runtime_env().object_store(storage::store_url())?;
    let runtime = tokio::runtime::Handle::current();
    let environment =
        |job: &WarehousePath| TaskEnvironment { store, runtime, warnings: Warnings::default(), scratch: job.0.clone() };
    let position = async { tickets::read::<PartitionPosition>(second.ok_or("a task came without its place")?).await };
    match &*role {
        Role::Pass(_) => Ok(first.err_into().boxed()),
        Role::Read { job, projection, .. } => {
            let environment = environment(job);
            let feed = tickets::read::<AnyInputSplit>(first).await?.get().open(environment.clone())?;
            let rows = feed::stream_of(feed, projection.clone(), output_schema);
            Ok(followed_by(rows.err_into().boxed(), async move {
                let name = format!("{WARNINGS_PREFIX}{}", uuid::Uuid::new_v4());
                let warnings = environment.warnings.take_by_topic();
                if warnings.is_empty() { Ok(()) } else { write_task_file(&environment, &name, &warnings).await }
            }))
        }
        Role::Gate { job, spec, number } => {
            let environment = environment(job);
            let position = position.await?;
            let number = *number;
            let share = Arc::new(spec.partition(&first.schema(), number.is_some()));
            let gate_partition = share.clone();
            Ok(followed_by(first.map(move |batch| gate_partition.filter_batch(&batch?)).boxed(), async move {
                let Some(number) = number else { return Ok(()) };
                let name = format!("{GATE_COUNTS_PREFIX}{number}-{}", position.index);
                write_task_file(&environment, &name, &(number, position, share.counts(&environment).await?)).await
            }))
        }
        Role::RemoteTask { job, task, warehouse_marker } => {
            let environment = environment(job);
            let position = position.await?;
            if storage::found(environment.store.head(&warehouse_marker.0).await)?.is_none() {
                return Err(ErrorKind::Refused.error(
                    "an executor does not see the driver's warehouse; keep it in S3 or on a disk that all machines \
                     mount at one path, and give every executor the same `storage` settings",
                ));
            }
            let outcome = task.get().run(first, environment.clone()).await?;
            write_task_file(&environment, &format!("{OUTCOME_PREFIX}{}", position.index), &(position, outcome)).await?;
            Ok(futures::stream::empty().boxed())
        }
    }
}

/// Yields `rows`, and then awaits `ending`, unless reading them failed.
fn followed_by(rows: Batches, ending: impl Future<Output = Result<()>> + Send + 'static) -> Batches {
    let step = |(mut rows, ending): (Batches, futures::future::BoxFuture<'static, Result<()>>)| async {
        match rows.try_next().await? {
            Some(batch) => Ok(Some((batch, (rows, ending)))),
            None => ending.await.map(|()| None),
        }
    };
    futures::stream::try_unfold((rows, Box::pin(ending) as _), step).boxed()
}

async fn write_task_file(environment: &TaskEnvironment, name: &str, value: &impl Serialize) -> Result<()> {
    Ok(environment
        .store
        .put(&storage::below(&environment.scratch, name)?, serde_json::to_vec(value)?.into())
        .await
        .map(drop)?)
}

impl ExecutionPlan for Node {
    fn name(&self) -> &str {
        match *self.role {
            Role::Read { .. } => "Read",
            Role::Gate { .. } => "Gate",
            Role::RemoteTask { .. } => "RemoteTask",
            Role::Pass(_) => "Pass",
        }
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        self.inputs.iter().collect()
    }

    fn maintains_input_order(&self) -> Vec<bool> {
        let keeps_order = matches!(*self.role, Role::Gate { .. } | Role::Pass(Hint::Probing | Hint::Broadcast));
        (0..self.inputs.len()).map(|index| index == 0 && keeps_order).collect()
    }

    fn required_input_distribution(&self) -> Vec<Distribution> {
        match *self.role {
            Role::Pass(Hint::Gathered) => vec![Distribution::SinglePartition],
            Role::Read { .. }
            | Role::Gate { .. }
            | Role::RemoteTask { .. }
            | Role::Pass(Hint::Broadcast | Hint::Probing | Hint::Opaque) => {
                vec![Distribution::UnspecifiedDistribution; self.inputs.len()]
            }
        }
    }

    fn benefits_from_input_partitioning(&self) -> Vec<bool> {
        vec![false; self.inputs.len()]
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> EngineResult<TreeNodeRecursion>,
    ) -> EngineResult<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn with_new_children(self: Arc<Self>, inputs: Vec<Arc<dyn ExecutionPlan>>) -> EngineResult<Arc<dyn ExecutionPlan>> {
        Ok(match (&inputs[..], &self.inputs[..]) {
            // The scheduler may change the number of partitions before it cuts the plan into tasks.
            ([rows, positions], [_, old_positions])
                if Arc::ptr_eq(positions, old_positions) && partitions(rows) != partitions(positions) =>
            {
                Self::with_positions(self.role.clone(), rows.clone())?
            }
            _ => Self::plan(self.role.clone(), inputs)?,
        })
    }

    fn execute(&self, partition: usize, context: Arc<TaskContext>) -> EngineResult<SendableRecordBatchStream> {
        let execute = |input: &Arc<dyn ExecutionPlan>| input.execute(partition, context.clone());
        let first = execute(&self.inputs[0])?;
        let second = self.inputs.get(1).map(execute).transpose()?;
        let batches = start(self.role.clone(), self.schema(), first, second, context).try_flatten_stream();
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), batches.err_into())))
    }

    fn child_stats_requests(&self, partition: Option<usize>) -> Vec<ChildStats> {
        self.inputs.iter().map(|_| ChildStats::At(partition)).collect()
    }

    fn statistics_from_inputs(&self, inputs: &[Arc<Statistics>], _: &StatisticsArgs) -> EngineResult<Arc<Statistics>> {
        Ok(Arc::new(match *self.role {
            Role::Pass(Hint::Broadcast) => sizes::statistics(&self.schema(), 1),
            Role::Pass(Hint::Opaque) => inputs[0].as_ref().clone().to_inexact(),
            Role::Read { .. }
            | Role::Gate { .. }
            | Role::RemoteTask { .. }
            | Role::Pass(Hint::Probing | Hint::Gathered) => Statistics::new_unknown(&self.schema()),
        }))
    }
}

impl fmt::Debug for Node {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl DisplayAs for Node {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(self, f)
    }
}
