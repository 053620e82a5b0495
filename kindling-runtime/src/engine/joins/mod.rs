//! Orders a plan's joins by the sizes of its tables, and has each build its hash table from the smaller side.
//!
//! DataFusion keeps joins in the order in which they are written. It does choose their sides, but takes a join of a fact
//! with a dimension to be as small as the dimension, and then holds the facts in memory.

mod estimate;
mod graph;
mod selectivity;
mod wanted_groups;

use std::sync::Arc;

use datafusion::catalog::{Session, TableProvider};
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{JoinType, Result};
use datafusion::datasource::source_as_provider;
use datafusion::execution::SessionState;
use datafusion::logical_expr::{Expr, Join, LogicalPlan, Projection};
use datafusion::optimizer::OptimizerRule;
use datafusion::optimizer::optimize_projections::OptimizeProjections;
use kindling_base::error::Error;
use kindling_base::exec::feed::FeedTable;
use kindling_base::exec::profile::Profile;

use self::estimate::Estimator;
use self::graph::JoinGraph;

/// The optimized `plan` with its joins in order, and a session that leaves their sides alone. It is `None` if the plan has
/// fewer than two joins, or reads a table of unknown size.
pub(super) async fn ordered(
    plan: &LogicalPlan,
    session: &dyn Session,
    profile_of: fn(&dyn TableProvider) -> Option<Profile>,
) -> Result<Option<(LogicalPlan, SessionState)>> {
    let mut joins = Vec::new();
    let mut tables: Vec<Arc<dyn TableProvider>> = Vec::new();
    plan.apply_with_subqueries(|node| {
        match node {
            LogicalPlan::Join(join) => joins.push(join.join_type),
            LogicalPlan::TableScan(scan) => tables.extend(source_as_provider(&scan.source)),
            _ => {}
        }
        Ok(TreeNodeRecursion::Continue)
    })?;
    // The sides of a mark join can be swapped only in the physical plan.
    let has_marks = joins.iter().any(|join| matches!(join, JoinType::LeftMark | JoinType::RightMark));
    let state = session.as_any().downcast_ref::<SessionState>();
    let Some(state) = state.filter(|_| joins.len() > 1 && !has_marks) else { return Ok(None) };
    let profiled = move || {
        let mut estimator = Estimator::default();
        for table in tables {
            if !estimator.knows(&table) {
                let feed = table.downcast_ref::<FeedTable>().map(|feed| feed.0.profile());
                estimator.add(&table, feed.or_else(|| profile_of(table.as_ref()))?);
            }
        }
        Some(estimator)
    };
    let Some(estimator) = tokio::task::spawn_blocking(profiled).await.map_err(Error::from)? else { return Ok(None) };
    // A step cannot be built if two inputs that were apart have a column of one name. The written order then stays.
    let reordered = wanted_groups::narrow_aggregates(plan.clone(), &estimator)
        .and_then(|plan| reorder(plan, &estimator))
        .and_then(|plan| Ok(OptimizeProjections::new().rewrite(plan, state)?.data));
    let Ok(plan) = reordered.inspect_err(|error| tracing::debug!("the joins stay in their order: {error}")) else {
        return Ok(None);
    };
    let mut state = state.clone();
    state.config_mut().options_mut().optimizer.join_reordering = false;
    Ok(Some((plan, state)))
}

fn reorder(plan: LogicalPlan, estimator: &Estimator) -> Result<LogicalPlan> {
    let within = |plan| reorder(plan, estimator).map(Transformed::yes);
    if let Some(mut graph) = JoinGraph::of(&plan) {
        graph.change_inputs(|input| reorder(input, estimator))?;
        return with_columns_of(&plan, graph.into_plan(estimator)?);
    }
    match plan.map_subqueries(within)?.data.map_children(within)?.data {
        LogicalPlan::Join(join) => with_columns_of(&LogicalPlan::Join(join.clone()), oriented(join, estimator)?),
        other => Ok(other),
    }
}

/// `join` with its smaller input on the left, where the hash table is built.
fn oriented(join: Join, estimator: &Estimator) -> Result<LogicalPlan> {
    if join.null_aware || estimator.of(&join.left).bytes() <= estimator.of(&join.right).bytes() {
        return Ok(LogicalPlan::Join(join));
    }
    let Join { left, right, on, filter, join_type, join_constraint, null_equality, .. } = join;
    let on = on.into_iter().map(|(left, right)| (right, left)).collect();
    Join::try_new(right, left, on, filter, join_type.swap(), join_constraint, null_equality, false)
        .map(LogicalPlan::Join)
}

/// `plan` with the columns of `original`, in their order.
fn with_columns_of(original: &LogicalPlan, plan: LogicalPlan) -> Result<LogicalPlan> {
    let columns = original.schema().columns();
    if plan.schema().columns() == columns {
        return Ok(plan);
    }
    Projection::try_new(columns.into_iter().map(Expr::Column).collect(), Arc::new(plan)).map(LogicalPlan::Projection)
}
