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
use kindling_base::error::{Error, ErrorKind, Result};
use kindling_base::exec::feed::FeedExec;
use kindling_base::exec::remote::{Remote, RemoteTask, TaskEnvironment};
use kindling_base::exec::sizes;
use kindling_base::storage;

use super::codec::{AnyInputSplit, AnyRemoteTask};
use super::job::{CountedGate, JobExec, JobRequest};
use super::node::{Node, Role, WarehousePath, partitions};
use super::{Cluster, MAX_MESSAGE_BYTES, build, stages, tickets};
use crate::judge::node::{GateExec, GatePlanner};

/// A query is cut by the size of what it reads, and not by the cluster's, so that a task's memory is bounded.
const BYTES_PER_TASK: usize = 64 << 20;
/// The scheduler keeps an entry for each pair of a task that writes a shuffle and one that reads it.
const MAX_TASKS_PER_STAGE: usize = 2000;
const MIN_TASKS_PER_STAGE: usize = 4;
/// Every task fetches and builds a side that is broadcast.
const MAX_BROADCAST_BYTES: usize = 16 << 20;
const MAX_BROADCAST_ROWS: usize = 500_000;

/// Plans a session's queries as jobs for a cluster.
pub(super) struct Planner {
    pub(super) cluster: Cluster,
    pub(super) environment: TaskEnvironment,
}

impl Remote for Planner {
    fn environment(&self) -> &TaskEnvironment {
        &self.environment
    }

    fn plan<'a>(
        &'a self,
        query: &'a LogicalPlan,
        state: &'a SessionState,
    ) -> BoxFuture<'a, Result<Option<Arc<dyn ExecutionPlan>>>> {
        Box::pin(async {
            Ok(self.request(query, state, None).await?.map(|request| Arc::new(JobExec::new(request)) as _))
        })
    }

    fn run<'a>(
        &'a self,
        query: &'a LogicalPlan,
        state: &'a SessionState,
        task: &'a dyn RemoteTask,
    ) -> BoxFuture<'a, Result<Option<Vec<String>>>> {
        Box::pin(async move {
            let Some(request) = self.request(query, state, Some(task)).await? else { return Ok(None) };
            request.outcomes().await.map(Some)
        })
    }
}

/// Returns `state` with the settings for planning, for a cluster, a query that reads so many `bytes`.
fn for_cluster(state: &SessionState, bytes: usize) -> Result<SessionState> {
    let mut config = (state.config().clone())
        .with_option_extension(BallistaConfig::default())
        .with_target_partitions((bytes / BYTES_PER_TASK).clamp(MIN_TASKS_PER_STAGE, MAX_TASKS_PER_STAGE))
        .with_ballista_job_name(&build::id()?)
        .with_ballista_broadcast_join_threshold_bytes(stages::BALLISTA_BROADCAST_THRESHOLD)
        .set_usize(BALLISTA_CLIENT_GRPC_MAX_MESSAGE_SIZE, MAX_MESSAGE_BYTES)
        // The partitions of one task take files from each other, and then an attempt made again would see other rows.
        .set_usize(BALLISTA_SCHEDULER_MAX_PARTITIONS_PER_TASK, 1);
    let optimizer = &mut config.options_mut().optimizer;
    optimizer.hash_join_single_partition_threshold = MAX_BROADCAST_BYTES;
    optimizer.hash_join_single_partition_threshold_rows = MAX_BROADCAST_ROWS;
    let mut rules = state.physical_optimizers().to_vec();
    let chosen = rules.iter().position(|rule| rule.name() == "join_selection").ok_or("no rule chooses joins")?;
    rules.insert(chosen + 1, Arc::new(stages::AddHints));
    Ok(SessionStateBuilder::new_from_existing(state.clone())
        .with_config(config)
        .with_physical_optimizer_rules(rules)
        .build())
}

impl Planner {
    /// Plans the job for `query`. Returns `None` if it reads nothing, or with a warning if it cannot be sent.
    fn request<'a>(
        &'a self,
        query: &'a LogicalPlan,
        state: &'a SessionState,
        task: Option<&'a dyn RemoteTask>,
    ) -> BoxFuture<'a, Result<Option<JobRequest>>> {
        Box::pin(async move {
            let bytes = sizes::bytes_read(query);
            if bytes == 0 {
                return Ok(None);
            }
            let request = match stages::unsendable(query) {
                Some(what) => Err(ErrorKind::Refused.error(format!("Ballista cannot send {what}"))),
                None => {
                    let state = for_cluster(state, bytes)?;
                    let planner = DefaultPhysicalPlanner::with_extension_planners(vec![Arc::new(GatePlanner)]);
                    self.serialize_job(planner.create_physical_plan(query, &state).await?, &state, task)
                }
            };
            let warn = |error: &Error| {
                self.environment
                    .warnings
                    .warn(format!("a query ran on the driver, and not on the cluster: {}", unsendable_reason(error)))
            };
            Ok(request.inspect_err(warn).ok())
        })
    }

    fn serialize_job(
        &self,
        plan: Arc<dyn ExecutionPlan>,
        state: &SessionState,
        task: Option<&dyn RemoteTask>,
    ) -> Result<JobRequest> {
        let job = WarehousePath(storage::below(&self.environment.scratch, &uuid::Uuid::now_v7().to_string())?);
        let mut gates = Vec::new();
        let mut plan = plan.transform_up(|step| Ok(Transformed::yes(for_executor(step, &job, &mut gates)?)))?.data;
        if let Some(task) = task {
            let task = AnyRemoteTask::of(task)?;
            let warehouse_marker = WarehousePath(self.cluster.warehouse_marker()?);
            plan = Node::with_positions(Arc::new(Role::RemoteTask { job: job.clone(), task, warehouse_marker }), plan)?;
        }
        Ok(JobRequest {
            scheduler: self.cluster.scheduler.clone(),
            plan: self.cluster.codec.encode(plan.clone())?,
            settings: state.config().to_key_value_pairs(),
            environment: TaskEnvironment { scratch: job.0, ..self.environment.clone() },
            gates,
            schema: plan.schema(),
            partitions: partitions(&plan),
        })
    }
}

/// Why a plan could not be sent, in short. DataFusion's message goes on to print the whole plan.
fn unsendable_reason(error: &Error) -> String {
    match error.to_string() {
        own if error.kind() == ErrorKind::Refused => own,
        other => match other.split_once("name: [").and_then(|(_, rest)| rest.split_once(']')) {
            Some((step, _)) => format!("Ballista cannot send its step {step}"),
            None => format!("Ballista cannot send it ({}…)", &other[..other.floor_char_boundary(200)]),
        },
    }
}

/// Rewrites `step` so that an executor can run it. The first copy of each gate that is still to count is added to
/// `gates`.
fn for_executor(
    step: Arc<dyn ExecutionPlan>,
    job: &WarehousePath,
    gates: &mut Vec<CountedGate>,
) -> Result<Arc<dyn ExecutionPlan>> {
    let driver_only =
        |what: &dyn std::fmt::Debug| ErrorKind::Refused.error(format!("only the driver can read {what:?}"));
    if let Some(FeedExec { feed, projection, .. }) = step.downcast_ref() {
        let splits = feed.splits(partitions(&step)).ok_or_else(|| driver_only(feed))?;
        if splits.is_empty() {
            return Ok(Arc::new(EmptyExec::new(step.schema())));
        }
        let splits = splits.iter().map(|split| AnyInputSplit::of(split.as_ref())).collect::<Result<Vec<_>>>()?;
        let role = Role::Read { job: job.clone(), schema: step.schema(), projection: projection.clone() };
        return Node::plan(Arc::new(role), vec![tickets::to_plan(splits)?]);
    }
    if let Some(GateExec { gate, counted, .. }) = step.downcast_ref() {
        let input = step.children()[0].clone();
        let counts = *counted && gate.is_unclaimed() && gates.iter().all(|known| !Arc::ptr_eq(&known.gate, gate));
        let role = Role::Gate { job: job.clone(), spec: gate.spec(), number: counts.then_some(gates.len()) };
        gates.extend(counts.then(|| CountedGate { gate: gate.clone(), partitions: partitions(&input) }));
        return Node::with_positions(Arc::new(role), input);
    }
    if let Some(scan) = step.downcast_ref::<DataSourceExec>()
        && let Some(files) = scan.data_source().downcast_ref::<FileScanConfig>()
    {
        if files.object_store_url != storage::store_url() {
            return Err(driver_only(&files.object_store_url.as_str()));
        }
        if crate::delta::scan::uses_positions(files) {
            return Err(ErrorKind::Refused.error("Ballista cannot send a scan with deletion vectors"));
        }
    }
    // The projection of a generated series is not serialized.
    if step.is::<LazyMemoryExec>() && step.schema().fields().is_empty() {
        return Err(ErrorKind::Refused.error("Ballista cannot send a series whose column is not used"));
    }
    stages::pin_join(step).map_err(Error::from)
}
