//! Keeps filters from being pushed through a step that has two columns of one name, as a join often has.
//!
//! DataFusion's physical `FilterPushdown` finds a filter's columns again by their names (`FilterRemapper::try_remap`). So
//! it takes the first column of a name for the second, and gives wrong rows.

use std::collections::HashSet;
use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_optimizer::optimizer::PhysicalOptimizer;
use datafusion::physical_plan::ExecutionPlan;

type Plan = Arc<dyn ExecutionPlan>;

pub(super) fn guard_filter_pushdown(optimizer: &mut PhysicalOptimizer) {
    for rule in optimizer.rules.iter_mut().filter(|rule| rule.name().starts_with("FilterPushdown")) {
        *rule = Arc::new(GuardedFilterPushdown(rule.clone()));
    }
}

/// Runs the rule on each of the largest parts of a plan in which no step has a name twice.
#[derive(Debug)]
struct GuardedFilterPushdown(Arc<dyn PhysicalOptimizerRule + Send + Sync>);

fn has_duplicate_names(step: &Plan) -> bool {
    let schema = step.schema();
    let mut names = HashSet::new();
    !schema.fields().iter().all(|field| names.insert(field.name()))
}

impl PhysicalOptimizerRule for GuardedFilterPushdown {
    fn optimize(&self, plan: Plan, config: &ConfigOptions) -> Result<Plan> {
        let optimized = plan.transform_down(|part| {
            if part.exists(|step| Ok(has_duplicate_names(step)))? {
                return Ok(Transformed::no(part));
            }
            Ok(Transformed::new(self.0.optimize(part, config)?, true, TreeNodeRecursion::Jump))
        });
        Ok(optimized?.data)
    }

    fn name(&self) -> &str {
        "GuardedFilterPushdown"
    }

    fn schema_check(&self) -> bool {
        true
    }
}
