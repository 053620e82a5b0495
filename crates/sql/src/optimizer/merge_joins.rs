//! Keeps projections from being pushed below a sort-merge join that has a filter or a mark column.
//!
//! DataFusion leaves the filter reading the old positions, which gives wrong rows or a panic:
//! <https://github.com/apache/datafusion/issues/24414>. And it takes the mark for a column of the right side.

use std::sync::Arc;

use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::TreeNode;
use datafusion::common::{JoinType, Result};
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_optimizer::optimizer::PhysicalOptimizer;
use datafusion::physical_optimizer::projection_pushdown::ProjectionPushdown;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::joins::SortMergeJoinExec;

pub(super) fn guard_merge_joins(optimizer: &mut PhysicalOptimizer) {
    for rule in optimizer.rules.iter_mut().filter(|rule| rule.name() == ProjectionPushdown::new().name()) {
        *rule = Arc::new(GuardedProjectionPushdown);
    }
}

#[derive(Debug)]
struct GuardedProjectionPushdown;

impl PhysicalOptimizerRule for GuardedProjectionPushdown {
    fn optimize(&self, plan: Arc<dyn ExecutionPlan>, config: &ConfigOptions) -> Result<Arc<dyn ExecutionPlan>> {
        let is_at_risk = |join: &SortMergeJoinExec| {
            join.filter().is_some() || matches!(join.join_type(), JoinType::LeftMark | JoinType::RightMark)
        };
        if plan.exists(|step| Ok(step.downcast_ref().is_some_and(is_at_risk)))? {
            return Ok(plan);
        }
        ProjectionPushdown::new().optimize(plan, config)
    }

    fn name(&self) -> &str {
        "GuardedProjectionPushdown"
    }

    fn schema_check(&self) -> bool {
        true
    }
}

#[cfg(test)]
mod tests {
    use crate::testing::check_joins;

    #[test]
    fn a_filter_reads_columns_that_are_not_selected() {
        let tables = "(values (50, 7, 0), (2, 8, 0)) l(size, k, spare) join (values (9, 7), (9, 8)) r(least, k)";
        check_joins(&format!("select l.k, r.k from {tables} on l.k = r.k and size > least"), "7,7");
    }
}
