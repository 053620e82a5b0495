//! Keeps a plan's meaning when Ballista cuts it into stages, plans parts of it again, and gives each task one partition.

use std::sync::Arc;

use datafusion::common::JoinType;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::config::ConfigOptions;
use datafusion::datasource::memory::MemorySourceConfig;
use datafusion::datasource::source::DataSourceExec;
use datafusion::error::Result;
use datafusion::logical_expr::expr::NullTreatment;
use datafusion::logical_expr::{Expr, LogicalPlan};
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::joins::{CrossJoinExec, HashJoinExec, NestedLoopJoinExec, PartitionMode};
use datafusion::physical_plan::windows::{BoundedWindowAggExec, WindowAggExec};
use datafusion::physical_plan::{ExecutionPlan, replace_children_if_necessary};
use serde::{Deserialize, Serialize};

use super::node::{Node, Role};

type Plan = Arc<dyn ExecutionPlan>;

/// Ballista broadcasts a side that is below this many bytes, which only a [`Hint::Broadcast`] claims to be.
pub(super) const BALLISTA_BROADCAST_THRESHOLD: usize = 2;

/// What a pass-through step claims about its rows, to steer the planners.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) enum Hint {
    /// The rows take one byte. Ballista would otherwise shuffle a join's side that the driver chose to broadcast, after
    /// the steps above were planned on the old partitions.
    Broadcast,
    /// The size of the rows is unknown. The scheduler would otherwise swap a join's sides, though a sort was moved
    /// below it.
    Probing,
    /// The rows must be in one partition. Ballista removes any coalescing of partitions that no step asks for.
    Gathered,
    /// Nothing is known of the values or the order of the rows. Such knowledge does not cross a shuffle, and a window
    /// checks as it starts that its rows are known to be sorted. Nor can a window then be reversed, which is not sent.
    /// A limit stays above it too; in a table in memory, Ballista would lose it.
    Opaque,
}

impl Hint {
    fn over(self, rows: &Plan) -> Result<Plan> {
        Ok(Node::plan(Arc::new(Role::Pass(self)), vec![rows.clone()])?)
    }
}

/// Names the part of `query` that would change its meaning when sent, if any. Neither DataFusion nor Ballista reports
/// these.
pub(super) fn unsendable(query: &LogicalPlan) -> Option<&'static str> {
    let mut found = None;
    let _ = query.apply_with_subqueries(|node| {
        // The scheduler drops the merge that such a limit counts on.
        if matches!(node, LogicalPlan::Limit(limit) if limit.skip.is_some() && limit.fetch.is_none()) {
            found = Some("an OFFSET without a LIMIT");
        }
        node.apply_expressions(|expr| {
            expr.apply(|expr| {
                match expr {
                    Expr::WindowFunction(call)
                        if call.params.filter.is_some()
                            || call.params.null_treatment == Some(NullTreatment::IgnoreNulls) =>
                    {
                        found = Some("a window function with FILTER or IGNORE NULLS");
                    }
                    Expr::GroupingSet(sets) if sets.distinct_expr().is_empty() => {
                        found = Some("GROUPING SETS with no column")
                    }
                    _ => {}
                }
                Ok(TreeNodeRecursion::Continue)
            })
        })
    });
    found
}

/// Whether a join's output can be computed from each partition of its probe side alone. Other joins return the build
/// side's unmatched rows, and so must see every partition.
fn splits_by_probe_side(join: JoinType) -> bool {
    matches!(join, JoinType::Inner | JoinType::Right | JoinType::RightSemi | JoinType::RightAnti | JoinType::RightMark)
}

/// The optimizer rule that adds hints. It runs after DataFusion has chosen the sides of each join, and before it adds
/// shuffles and sorts.
#[derive(Debug)]
pub(super) struct AddHints;

impl PhysicalOptimizerRule for AddHints {
    fn name(&self) -> &str {
        "staging"
    }

    fn schema_check(&self) -> bool {
        true
    }

    fn optimize(&self, plan: Plan, _: &ConfigOptions) -> Result<Plan> {
        Ok(plan.transform_up(|step| prepare(step).map(Transformed::yes))?.data)
    }
}

fn prepare(step: Plan) -> Result<Plan> {
    let hash = step.downcast_ref::<HashJoinExec>();
    let nested_loop = step.downcast_ref::<NestedLoopJoinExec>();
    let source = step.downcast_ref::<DataSourceExec>().map(DataSourceExec::data_source);
    let inputs = match (hash, &step.children()[..]) {
        (Some(join), _) if !splits_by_probe_side(*join.join_type()) && !join.null_aware => {
            return join.builder().with_partition_mode(PartitionMode::Partitioned).build_exec();
        }
        (_, [built, probing])
            if hash.is_some_and(|join| join.null_aware)
                || nested_loop.is_some_and(|join| !splits_by_probe_side(*join.join_type())) =>
        {
            vec![Plan::clone(built), Hint::Gathered.over(probing)?]
        }
        (_, [rows]) if step.is::<BoundedWindowAggExec>() || step.is::<WindowAggExec>() => {
            vec![Hint::Opaque.over(rows)?]
        }
        _ if source.is_some_and(|source| source.is::<MemorySourceConfig>()) => return Hint::Opaque.over(&step),
        _ => return Ok(step),
    };
    replace_children_if_necessary(step, inputs)
}

/// If `step` is a join in a finished plan, adds the hints that keep Ballista from changing its sides or its
/// partitioning.
pub(super) fn pin_join(step: Plan) -> Result<Plan> {
    let [built, probing] = step.children()[..] else { return Ok(step) };
    let gathered = built.downcast_ref::<CoalescePartitionsExec>().filter(|gathering| gathering.fetch().is_none());
    let rows = gathered.map_or(built, CoalescePartitionsExec::input);
    let built: Plan = match step.downcast_ref::<HashJoinExec>().map(HashJoinExec::partition_mode) {
        Some(PartitionMode::CollectLeft) => Arc::new(CoalescePartitionsExec::new(Hint::Broadcast.over(rows)?)),
        Some(_) => built.clone(),
        // Coalescing partitions ends a stage. Without it, each task would compute the side anew, and `random()` with
        // it.
        None if step.is::<NestedLoopJoinExec>() || step.is::<CrossJoinExec>() => {
            Arc::new(CoalescePartitionsExec::new(rows.clone()))
        }
        None => return Ok(step),
    };
    let inputs = vec![built, Hint::Probing.over(probing)?];
    replace_children_if_necessary(step, inputs)
}
