//! Sessions, and the memory that a run's sessions share.

use std::sync::Arc;

use chrono::{DateTime, Utc};
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::Result as EngineResult;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::config::ConfigOptions;
use datafusion::execution::SessionStateBuilder;
use datafusion::execution::context::QueryPlanner;
use datafusion::execution::runtime_env::{RuntimeEnv, RuntimeEnvBuilder};
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::simplify::{ExprSimplifyResult, SimplifyContext};
use datafusion::logical_expr::{LogicalPlan, ScalarUDF, Volatility};
use datafusion::optimizer::{AnalyzerRule, OptimizerRule};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_planner::{DefaultPhysicalPlanner, ExtensionPlanner, PhysicalPlanner};
use datafusion::prelude::{Expr, SessionConfig, SessionContext};
use futures::future::BoxFuture;
use kindling_base::delegate_async;
use kindling_base::error::Result;
use kindling_base::exec::profile::Profile;
use kindling_base::exec::remote::{self, Remote};
use kindling_base::storage::{self, Store};

use super::joins;
use super::memory::Pool;
use super::meter::Meter;
use super::sql_place::PlannedQueries;

/// Makes sessions that share one store and one memory limit.
#[derive(Clone)]
pub(crate) struct Engine {
    runtime: Arc<RuntimeEnv>,
    pool: Arc<Pool>,
    extension: Extension,
    functions: Vec<ScalarUDF>,
}

/// The kinds of plan node and of table that DataFusion does not know.
#[derive(Clone)]
pub(crate) struct Extension {
    pub(crate) planner: Arc<dyn ExtensionPlanner + Send + Sync>,
    pub(crate) optimizer_rule: Arc<dyn OptimizerRule + Send + Sync>,
    /// Gives the profile of a kind of table that this folder does not know.
    pub(crate) profile: fn(&dyn TableProvider) -> Option<Profile>,
}

/// How a session differs from the plainest.
#[derive(Default)]
pub(crate) struct SessionOptions {
    /// Whether to use joins that can spill.
    pub(crate) low_memory: bool,
    pub(crate) meter: Option<Meter>,
    pub(crate) remote: Option<Arc<dyn Remote>>,
}

impl Engine {
    pub(crate) fn new(
        store: &Store,
        memory_limit: Option<u64>,
        extension: Extension,
        functions: Vec<ScalarUDF>,
    ) -> Result<Self> {
        let pool = Arc::new(Pool::new(memory_limit));
        let runtime = RuntimeEnvBuilder::new().with_memory_pool(pool.clone()).build_arc()?;
        runtime.register_object_store(storage::store_url().as_ref(), store.clone());
        Ok(Self { runtime, pool, extension, functions })
    }

    /// A session for work that is no pipe's, and stays in this process.
    pub(crate) fn plain_session(&self) -> SessionContext {
        self.session(Utc::now(), SessionOptions::default())
    }

    /// A plain session whose scans give the rows in the order in which they are stored.
    pub(crate) fn ordered_session(&self) -> SessionContext {
        let session = self.plain_session();
        session.state_ref().write().config_mut().options_mut().execution.target_partitions = 1;
        session
    }

    /// A session in which `now()` is always `now`.
    pub(crate) fn session(
        &self,
        now: DateTime<Utc>,
        SessionOptions { low_memory, meter, remote }: SessionOptions,
    ) -> SessionContext {
        let mut config = SessionConfig::new();
        let options = config.options_mut();
        // An error then knows the line of the word at fault.
        options.sql_parser.collect_spans = true;
        // Spark's 96-bit timestamps would be read as nanoseconds, which wrap outside the years 1677 to 2262.
        options.execution.parquet.coerce_int96 = Some("us".into());
        // Scans are parallel already. Dealing batches out again would scatter rows that
        // arrived in order, and with them the files' statistics.
        options.optimizer.enable_round_robin_repartition = false;
        options.execution.sort_spill_reservation_bytes =
            (self.pool.size / 64 / options.execution.target_partitions).min(10 << 20);
        // One hash table that all partitions share spares the large side a shuffle, and keeps its order.
        let shared_table = (self.pool.size / 2).min(1 << 30);
        options.optimizer.hash_join_single_partition_threshold = shared_table / 2;
        options.optimizer.hash_join_single_partition_threshold_rows = shared_table / 24;
        if low_memory {
            options.optimizer.prefer_hash_join = false;
            // Each partition of each sort must hold a few batches at once. One would rule out the merge join.
            options.execution.target_partitions = 2;
            config = config.with_batch_size(1024);
        }
        if let Some(remote) = remote {
            // Both rest on state that the partitions of a plan share in memory.
            config = config.set_bool("datafusion.optimizer.enable_dynamic_filter_pushdown", false);
            config = config.set_bool("datafusion.optimizer.enable_physical_uncorrelated_scalar_subquery", false);
            config.set_extension(Arc::new(remote::Extension(remote)));
        }
        config.set_extension(Arc::new(PlannedQueries::default()));
        let builder = SessionStateBuilder::new()
            .with_config(config)
            .with_runtime_env(self.runtime.clone())
            .with_default_features();
        let state = kindling_sql::install(builder)
            .with_query_planner(Arc::new(Planner(self.extension.clone(), meter)))
            .with_optimizer_rule(self.extension.optimizer_rule.clone())
            .with_analyzer_rule(Arc::new(FreezeTime(now)))
            .build();
        let session = SessionContext::new_with_state(state);
        self.functions.iter().for_each(|function| session.register_udf(function.clone()));
        session
    }
}

struct Planner(Extension, Option<Meter>);

impl std::fmt::Debug for Planner {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Planner")
    }
}

impl QueryPlanner for Planner {
    delegate_async!(create_physical_plan<'p, 's>(plan: &'p LogicalPlan, session: &'s dyn Session) -> EngineResult<Arc<dyn ExecutionPlan>> => plan);
}

impl Planner {
    fn plan<'a>(
        &'a self,
        plan: &'a LogicalPlan,
        session: &'a dyn Session,
    ) -> BoxFuture<'a, EngineResult<Arc<dyn ExecutionPlan>>> {
        Box::pin(async move {
            let ordered = joins::ordered(plan, session, self.0.profile).await?;
            let (plan, session) =
                ordered.as_ref().map_or((plan, session), |(plan, state)| (plan, state as &dyn Session));
            if let Some(remote) = session.config().get_extension::<remote::Extension>()
                && let Some(state) = session.as_any().downcast_ref()
                && let Some(job) = remote.0.plan(plan, state).await?
            {
                return Ok(job);
            }
            let planner = DefaultPhysicalPlanner::with_extension_planners(vec![self.0.planner.clone()]);
            planner
                .create_physical_plan(plan, session)
                .await
                .inspect(|plan| self.1.iter().for_each(|meter| meter.watch(plan)))
        })
    }
}

/// DataFusion fixes `now()` for each query. A pipe may run several over the same rows, and must
/// not judge one row two ways.
#[derive(Debug)]
struct FreezeTime(DateTime<Utc>);

impl AnalyzerRule for FreezeTime {
    fn name(&self) -> &str {
        "freeze_time"
    }

    fn analyze(&self, plan: LogicalPlan, options: &ConfigOptions) -> EngineResult<LogicalPlan> {
        let freeze = |expr: Expr| match &expr {
            Expr::ScalarFunction(call)
                if call.args.is_empty() && call.func.signature().volatility == Volatility::Stable =>
            {
                let context = SimplifyContext::builder()
                    .with_config_options(Arc::new(options.clone()))
                    .with_query_execution_start_time(Some(self.0))
                    .build();
                Ok(match call.func.simplify(Vec::new(), &context)? {
                    ExprSimplifyResult::Simplified(frozen) => Transformed::yes(frozen),
                    ExprSimplifyResult::Original(_) => Transformed::no(expr),
                })
            }
            _ => Ok(Transformed::no(expr)),
        };
        let frozen = plan.transform_up_with_subqueries(|node| {
            let names = NamePreserver::new(&node);
            node.map_expressions(|expr| {
                let name = names.save(&expr);
                Ok(expr.transform_up(freeze)?.update_data(|expr| name.restore(expr)))
            })
        })?;
        Ok(frozen.data)
    }
}
