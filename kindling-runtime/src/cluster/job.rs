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
use serde::de::DeserializeOwned;

use super::client::{self, Scheduler};
use super::node::{NOTES, OUTCOME, RECEIPT};
use super::tickets::{Place, complete};
use crate::engine::feed::{self, unordered};
use crate::engine::remote::Site;
use crate::engine::spool::Spool;
use crate::error::{Kind, Result};
use crate::rules::Gate;
use crate::rules::share::Receipt;

const REQUESTS_AT_ONCE: usize = 16;
/// How often a job is run while its result is lost with an executor.
const TRIES: usize = 3;

pub(super) struct Order {
    pub(super) scheduler: Scheduler,
    pub(super) plan: Vec<u8>,
    pub(super) settings: Vec<KeyValuePair>,
    /// Its scratch folder is the job's own.
    pub(super) site: Site,
    /// The gates that count, by their numbers.
    pub(super) gates: Vec<Counted>,
    pub(super) schema: SchemaRef,
    /// As it was planned.
    pub(super) partitions: usize,
}

pub(super) struct Counted {
    pub(super) gate: Arc<Gate>,
    pub(super) partitions: usize,
}

impl Order {
    /// Runs an errand, and gives each partition's outcome.
    pub(super) async fn outcomes(&self) -> Result<Vec<String>> {
        self.scheduler.submit(self.plan.clone(), self.settings.clone()).await?.finish().await?;
        let each = complete(self.read(&self.take_in().await?, OUTCOME).await?, self.partitions);
        Ok(each.ok_or("the cluster has lost a task's outcome; run again")?)
    }

    /// Runs a query. Its rows are put aside until all have come, so that it can still be run again.
    async fn rows(self: Arc<Self>) -> Result<SendableRecordBatchStream> {
        let mut tries = 0;
        loop {
            // The result is deleted when the job is dropped.
            let mut job = self.scheduler.submit(self.plan.clone(), self.settings.clone()).await?;
            let (parts, rows) = (futures::stream::iter(job.finish().await?), Spool::new(self.schema.clone()));
            tries += 1;
            match parts.map(Ok).try_for_each_concurrent(REQUESTS_AT_ONCE, |part| client::fetch(part, &rows)).await {
                Err(lost) if lost.kind == Kind::Unreachable && tries < TRIES => {
                    tracing::warn!("{lost}; computing it again")
                }
                Err(error) => return Err(error),
                Ok(()) => {
                    self.take_in().await?;
                    return Ok(feed::stream_of(rows, (0..self.schema.fields().len()).collect(), self.schema.clone()));
                }
            }
        }
    }

    /// Takes in the warnings and the receipts that the tasks have left, and gives all their files. A gate that was
    /// not read to its end stays unclaimed.
    async fn take_in(&self) -> Result<Vec<ObjectMeta>> {
        let files: Vec<_> = self.site.store.list(Some(&self.site.scratch)).try_collect().await?;
        for notes in self.read::<BTreeMap<String, String>>(&files, NOTES).await? {
            notes.into_iter().for_each(|(topic, message)| self.site.notes.warn_once(topic, message));
        }
        let mut receipts = self.read::<(usize, Place, Receipt)>(&files, RECEIPT).await?;
        for (number, Counted { gate, partitions }) in self.gates.iter().enumerate() {
            let own = receipts.extract_if(.., |(gate, ..)| *gate == number).map(|(_, place, receipt)| (place, receipt));
            if let Some(all) = complete(own.collect(), *partitions) {
                gate.settle(all, &self.site);
            }
        }
        Ok(files)
    }

    async fn read<T: DeserializeOwned>(&self, files: &[ObjectMeta], prefix: &str) -> Result<Vec<T>> {
        let mut reads = Vec::new();
        for file in files.iter().filter(|file| file.location.filename().is_some_and(|name| name.starts_with(prefix))) {
            reads.push(async {
                Ok(serde_json::from_slice(&self.site.store.get(&file.location).await?.bytes().await?)?)
            });
        }
        futures::stream::iter(reads).buffered(REQUESTS_AT_ONCE).try_collect().await
    }
}

pub(super) struct JobExec {
    order: Arc<Order>,
    properties: Arc<PlanProperties>,
}

impl JobExec {
    pub(super) fn new(order: Order) -> Self {
        Self { properties: Arc::new(unordered(order.schema.clone(), 1)), order: Arc::new(order) }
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
        let batches = self.order.clone().rows().err_into().try_flatten_stream();
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), batches)))
    }
}

impl fmt::Debug for JobExec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "JobExec: on {}", self.order.scheduler)
    }
}

impl DisplayAs for JobExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(self, f)
    }
}
