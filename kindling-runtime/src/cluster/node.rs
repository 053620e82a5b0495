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
use serde::{Deserialize, Serialize};

use super::codec::{AnyErrand, AnyPortion};
use super::stages::Hint;
use super::tickets::{self, Place};
use crate::engine::feed::{self, unordered};
use crate::engine::remote::Site;
use crate::engine::{sizes, wire};
use crate::error::{Error, Kind, Result};
use crate::notes::Notes;
use crate::rules::share::Charter;
use crate::storage;

/// The starts of the names that tasks leave in their job's folder.
pub(super) const NOTES: &str = "notes-";
pub(super) const OUTCOME: &str = "outcome-";
pub(super) const RECEIPT: &str = "gate-";

#[derive(Serialize, Deserialize)]
pub(super) enum Role {
    /// Reads the portions of a feed, which are its input's tickets.
    Read { job: Folder, schema: SchemaRef, projection: Vec<usize> },
    /// Judges its first input. If it has a `number` it counts, and leaves a receipt for each partition that it has read
    /// to the end. That is named after the partition's place, so an attempt that is made again replaces it.
    Gate { job: Folder, charter: Charter, number: Option<usize> },
    /// Runs an errand on each partition of its first input, and leaves the outcome in the same way. It gives no row,
    /// which would be lost with its executor, since Ballista does not run a last stage again.
    Errand { job: Folder, errand: AnyErrand, beacon: Folder },
    /// Passes rows on, and sways those who plan around it.
    Pass(Hint),
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Folder(#[serde(with = "wire::path")] pub(super) Path);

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
            Role::Gate { charter, .. } => charter.properties(input)?,
            Role::Errand { .. } | Role::Pass(Hint::Opaque) => unordered(input.schema(), partitions(input)),
            Role::Pass(_) => PlanProperties::clone(input.properties()),
        };
        Ok(Arc::new(Self { role, inputs, properties: Arc::new(properties) }))
    }

    /// A step over `input` that knows each partition's place.
    pub(super) fn placed(role: Arc<Role>, input: Arc<dyn ExecutionPlan>) -> Result<Arc<dyn ExecutionPlan>> {
        let places = tickets::places(partitions(&input))?;
        Self::plan(role, vec![input, places])
    }
}

/// Starts one partition of a step, from that partition of its one or two inputs.
async fn start(
    role: Arc<Role>,
    own: SchemaRef,
    (first, second): (SendableRecordBatchStream, Option<SendableRecordBatchStream>),
    context: Arc<TaskContext>,
) -> Result<Batches> {
    let store = context.runtime_env().object_store(storage::store_url())?;
    let runtime = tokio::runtime::Handle::current();
    let site = |job: &Folder| Site { store, runtime, notes: Notes::default(), scratch: job.0.clone() };
    let place = async { tickets::redeem::<Place>(second.ok_or("a task came without its place")?).await };
    match &*role {
        Role::Pass(_) => Ok(first.err_into().boxed()),
        Role::Read { job, projection, .. } => {
            let site = site(job);
            let feed = tickets::redeem::<AnyPortion>(first).await?.get().open(site.clone())?;
            let rows = feed::stream_of(feed, projection.clone(), own);
            Ok(followed_by(rows.err_into().boxed(), async move {
                let (name, notes) = (format!("{NOTES}{}", uuid::Uuid::new_v4()), site.notes.take_by_topic());
                if notes.is_empty() { Ok(()) } else { leave(&site, &name, &notes).await }
            }))
        }
        Role::Gate { job, charter, number } => {
            let (site, place, number) = (site(job), place.await?, *number);
            let share = Arc::new(charter.share(&first.schema(), number.is_some()));
            let sifter = share.clone();
            Ok(followed_by(first.map(move |batch| sifter.sift(&batch?)).boxed(), async move {
                let Some(number) = number else { return Ok(()) };
                let name = format!("{RECEIPT}{number}-{}", place.index);
                leave(&site, &name, &(number, place, share.receipt(&site).await?)).await
            }))
        }
        Role::Errand { job, errand, beacon } => {
            let (site, place) = (site(job), place.await?);
            if storage::found(site.store.head(&beacon.0).await)?.is_none() {
                return Err(Kind::Refused.error(
                    "an executor does not see the driver's warehouse; keep it in S3 or on a disk that all machines \
                     mount at one path, and give every executor the same `storage` settings",
                ));
            }
            let outcome = errand.get().run(first, site.clone()).await?;
            leave(&site, &format!("{OUTCOME}{}", place.index), &(place, outcome)).await?;
            Ok(futures::stream::empty().boxed())
        }
    }
}

/// `rows`, and then the work of `ending`, unless they failed.
fn followed_by(rows: Batches, ending: impl Future<Output = Result<()>> + Send + 'static) -> Batches {
    let step = |(mut rows, ending): (Batches, futures::future::BoxFuture<'static, Result<()>>)| async {
        match rows.try_next().await? {
            Some(batch) => Ok(Some((batch, (rows, ending)))),
            None => ending.await.map(|()| None),
        }
    };
    futures::stream::try_unfold((rows, Box::pin(ending) as _), step).boxed()
}

async fn leave(site: &Site, name: &str, value: &impl Serialize) -> Result<()> {
    Ok(site.store.put(&storage::below(&site.scratch, name)?, serde_json::to_vec(value)?.into()).await.map(drop)?)
}

impl ExecutionPlan for Node {
    fn name(&self) -> &str {
        match *self.role {
            Role::Read { .. } => "Read",
            Role::Gate { .. } => "Gate",
            Role::Errand { .. } => "Errand",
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
        (0..self.inputs.len()).map(|at| at == 0 && keeps_order).collect()
    }

    fn required_input_distribution(&self) -> Vec<Distribution> {
        match *self.role {
            Role::Pass(Hint::Gathered) => vec![Distribution::SinglePartition],
            _ => vec![Distribution::UnspecifiedDistribution; self.inputs.len()],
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
            ([rows, places], [_, whole]) if Arc::ptr_eq(places, whole) && partitions(rows) != partitions(places) => {
                Self::placed(self.role.clone(), rows.clone())?
            }
            _ => Self::plan(self.role.clone(), inputs)?,
        })
    }

    fn execute(&self, partition: usize, context: Arc<TaskContext>) -> EngineResult<SendableRecordBatchStream> {
        let execute = |input: &Arc<dyn ExecutionPlan>| input.execute(partition, context.clone());
        let inputs = (execute(&self.inputs[0])?, self.inputs.get(1).map(execute).transpose()?);
        let batches = start(self.role.clone(), self.schema(), inputs, context).try_flatten_stream();
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), batches.err_into())))
    }

    fn child_stats_requests(&self, partition: Option<usize>) -> Vec<ChildStats> {
        self.inputs.iter().map(|_| ChildStats::At(partition)).collect()
    }

    fn statistics_from_inputs(&self, inputs: &[Arc<Statistics>], _: &StatisticsArgs) -> EngineResult<Arc<Statistics>> {
        Ok(Arc::new(match *self.role {
            Role::Pass(Hint::Broadcast) => sizes::sized(&self.schema(), 1),
            Role::Pass(Hint::Opaque) => inputs[0].as_ref().clone().to_inexact(),
            _ => Statistics::new_unknown(&self.schema()),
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
