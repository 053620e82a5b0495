//! Puts code of ours around one of the rules of DataFusion's logical optimizer.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::tree_node::Transformed;
use datafusion::logical_expr::LogicalPlan;
use datafusion::optimizer::{ApplyOrder, Optimizer, OptimizerConfig, OptimizerRule};

/// Rewrites one step, with or without the help of the rule.
type Wrapper = fn(LogicalPlan, &dyn OptimizerRule, &dyn OptimizerConfig) -> Result<Transformed<LogicalPlan>>;

/// Has `wrapper` called in place of the rule with this `name`.
pub(super) fn wrap(optimizer: &mut Optimizer, name: &str, wrapper: Wrapper) {
    for rule in optimizer.rules.iter_mut().filter(|rule| rule.name() == name) {
        *rule = Arc::new(WrappedRule(rule.clone(), wrapper));
    }
}

#[derive(Debug)]
pub(super) struct WrappedRule(pub(super) Arc<dyn OptimizerRule + Send + Sync>, pub(super) Wrapper);

impl OptimizerRule for WrappedRule {
    fn name(&self) -> &str {
        self.0.name()
    }

    fn apply_order(&self) -> Option<ApplyOrder> {
        self.0.apply_order()
    }

    fn rewrite(&self, plan: LogicalPlan, config: &dyn OptimizerConfig) -> Result<Transformed<LogicalPlan>> {
        self.1(plan, self.0.as_ref(), config)
    }
}
