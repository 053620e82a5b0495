//! Makes a query into a job, or says why it must run on the driver.

use std::sync::Arc;

use ballista_core::config::{
    BALLISTA_CLIENT_GRPC_MAX_MESSAGE_SIZE, BALLISTA_SCHEDULER_MAX_PARTITIONS_PER_TASK, BallistaConfig,
};
use ballista_core::extension::{SessionConfigExt, SessionConfigHelperExt};
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::datasource::physical_plan::FileScanConfig;
use datafusion::datasource::source::DataSourceExec;
use datafusion::execution::{SessionState, SessionStateBuilder};
use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::empty::EmptyExec;
use datafusion::physical_plan::memory::LazyMemoryExec;
use datafusion::physical_planner::{DefaultPhysicalPlanner, PhysicalPlanner};
use futures::future::BoxFuture;

use super::codec::{AnyErrand, AnyPortion};
use super::job::{Counted, JobExec, Order};
use super::node::{Folder, Node, Role, partitions};
use super::{Cluster, MESSAGE_BYTES, build, stages, tickets};
use crate::engine::feed::FeedExec;
use crate::engine::remote::{Errand, Remote, Site};
use crate::engine::sizes;
use crate::error::{Error, Kind, Result};
use crate::rules::node::{GateExec, GatePlanner};
use crate::storage;

/// A query is cut by the size of what it reads, and not by the cluster's, so that a task's memory is bounded.
const BYTES_PER_TASK: usize = 64 << 20;
/// The scheduler keeps an entry for each pair of a task that writes a shuffle and one that reads it.
const TASKS_PER_STAGE: (usize, usize) = (4, 2000);
/// Every task fetches and builds a side that is broadcast.
const BROADCAST: (usize, usize) = (16 << 20, 500_000);

pub(super) struct Planner {
    pub(super) cluster: Cluster,
    pub(super) site: Site,
}

impl Remote for Planner {
    fn site(&self) -> &Site {
        &self.site
    }

    fn plan<'a>(
        &'a self,
        query: &'a LogicalPlan,
        state: &'a SessionState,
    ) -> BoxFuture<'a, Result<Option<Arc<dyn ExecutionPlan>>>> {
        Box::pin(async { Ok(self.order(query, state, None).await?.map(|order| Arc::new(JobExec::new(order)) as _)) })
    }

    fn run<'a>(
        &'a self,
        query: &'a LogicalPlan,
        state: &'a SessionState,
        errand: &'a dyn Errand,
    ) -> BoxFuture<'a, Result<Option<Vec<String>>>> {
        Box::pin(async move {
            let Some(order) = self.order(query, state, Some(errand)).await? else { return Ok(None) };
            order.outcomes().await.map(Some)
        })
    }
}

/// `state`, set to plan a query that reads so many `bytes` for a cluster.
fn for_cluster(state: &SessionState, bytes: usize) -> Result<SessionState> {
    let mut config = (state.config().clone())
        .with_option_extension(BallistaConfig::default())
        .with_target_partitions((bytes / BYTES_PER_TASK).clamp(TASKS_PER_STAGE.0, TASKS_PER_STAGE.1))
        .with_ballista_job_name(&build::own()?)
        .with_ballista_broadcast_join_threshold_bytes(stages::BALLISTAS_THRESHOLD)
        .set_usize(BALLISTA_CLIENT_GRPC_MAX_MESSAGE_SIZE, MESSAGE_BYTES)
        // The partitions of one task take files from each other, and then an attempt made again would see other rows.
        .set_usize(BALLISTA_SCHEDULER_MAX_PARTITIONS_PER_TASK, 1);
    let optimizer = &mut config.options_mut().optimizer;
    (optimizer.hash_join_single_partition_threshold, optimizer.hash_join_single_partition_threshold_rows) = BROADCAST;
    let mut rules = state.physical_optimizers().to_vec();
    let chosen = rules.iter().position(|rule| rule.name() == "join_selection").ok_or("no rule chooses joins")?;
    rules.insert(chosen + 1, Arc::new(stages::Staging));
    Ok(SessionStateBuilder::new_from_existing(state.clone())
        .with_config(config)
        .with_physical_optimizer_rules(rules)
        .build())
}

impl Planner {
    /// `None` if `query` reads nothing, or cannot be sent. The latter gets a warning.
    fn order<'a>(
        &'a self,
        query: &'a LogicalPlan,
        state: &'a SessionState,
        errand: Option<&'a dyn Errand>,
    ) -> BoxFuture<'a, Result<Option<Order>>> {
        Box::pin(async move {
            let bytes = sizes::bytes_read(query);
            if bytes == 0 {
                return Ok(None);
            }
            let order = match stages::unsendable(query) {
                Some(what) => Err(Kind::Refused.error(format!("Ballista cannot send {what}"))),
                None => {
                    let state = for_cluster(state, bytes)?;
                    let planner = DefaultPhysicalPlanner::with_extension_planners(vec![Arc::new(GatePlanner)]);
                    self.pack(planner.create_physical_plan(query, &state).await?, &state, errand)
                }
            };
            let warn = |error: &Error| {
                self.site.notes.warn(format!("a query ran on the driver, and not on the cluster: {}", obstacle(error)))
            };
            Ok(order.inspect_err(warn).ok())
        })
    }

    fn pack(&self, plan: Arc<dyn ExecutionPlan>, state: &SessionState, errand: Option<&dyn Errand>) -> Result<Order> {
        let job = Folder(storage::below(&self.site.scratch, &uuid::Uuid::now_v7().to_string())?);
        let mut gates = Vec::new();
        let mut plan = plan.transform_up(|step| Ok(Transformed::yes(portable(step, &job, &mut gates)?)))?.data;
        if let Some(errand) = errand {
            let (errand, beacon) = (AnyErrand::of(errand)?, Folder(self.cluster.beacon()?));
            plan = Node::placed(Arc::new(Role::Errand { job: job.clone(), errand, beacon }), plan)?;
        }
        Ok(Order {
            scheduler: self.cluster.scheduler.clone(),
            plan: self.cluster.codec.encode(plan.clone())?,
            settings: state.config().to_key_value_pairs(),
            site: Site { scratch: job.0, ..self.site.clone() },
            gates,
            schema: plan.schema(),
            partitions: partitions(&plan),
        })
    }
}

/// Why a plan could not be sent, in short. DataFusion's message goes on to print the whole plan.
fn obstacle(error: &Error) -> String {
    match error.to_string() {
        own if error.kind == Kind::Refused => own,
        other => match other.split_once("name: [").and_then(|(_, rest)| rest.split_once(']')) {
            Some((step, _)) => format!("Ballista cannot send its step {step}"),
            None => format!("Ballista cannot send it ({}…)", &other[..other.floor_char_boundary(200)]),
        },
    }
}

/// `step` as an executor can run it. The first copy of each gate that is still to count is added to `gates`.
fn portable(step: Arc<dyn ExecutionPlan>, job: &Folder, gates: &mut Vec<Counted>) -> Result<Arc<dyn ExecutionPlan>> {
    let only_here = |what: &dyn std::fmt::Debug| Kind::Refused.error(format!("only the driver can read {what:?}"));
    if let Some(FeedExec { feed, projection, .. }) = step.downcast_ref() {
        let portions = feed.portions(partitions(&step)).ok_or_else(|| only_here(feed))?;
        if portions.is_empty() {
            return Ok(Arc::new(EmptyExec::new(step.schema())));
        }
        let portions = portions.iter().map(|portion| AnyPortion::of(portion.as_ref())).collect::<Result<Vec<_>>>()?;
        let role = Role::Read { job: job.clone(), schema: step.schema(), projection: projection.clone() };
        return Node::plan(Arc::new(role), vec![tickets::issue(portions)?]);
    }
    if let Some(GateExec { gate, counted, .. }) = step.downcast_ref() {
        let input = step.children()[0].clone();
        let counts = *counted && gate.is_unclaimed() && gates.iter().all(|known| !Arc::ptr_eq(&known.gate, gate));
        let role = Role::Gate { job: job.clone(), charter: gate.charter(), number: counts.then_some(gates.len()) };
        gates.extend(counts.then(|| Counted { gate: gate.clone(), partitions: partitions(&input) }));
        return Node::placed(Arc::new(role), input);
    }
    if let Some(scan) = step.downcast_ref::<DataSourceExec>()
        && let Some(files) = scan.data_source().downcast_ref::<FileScanConfig>()
        && files.object_store_url != storage::store_url()
    {
        return Err(only_here(&files.object_store_url.as_str()));
    }
    // Its projection is not sent.
    if step.is::<LazyMemoryExec>() && step.schema().fields().is_empty() {
        return Err(Kind::Refused.error("Ballista cannot send a series whose column is not used"));
    }
    stages::settle(step).map_err(Error::from)
}
