//! Lets a filter pass a gate that need not see every row, so that it rules files out or reaches a database.
//!
//! Only comparisons of a column with constants pass. Any other filter might fail on a row that the gate removes.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::tree_node::Transformed;
use datafusion::logical_expr::utils::{conjunction, split_conjunction_owned};
use datafusion::logical_expr::{Expr, Filter, LogicalPlan, Operator};
use datafusion::optimizer::{ApplyOrder, OptimizerConfig, OptimizerRule};

use super::node::filterable_input;

#[derive(Debug)]
pub(crate) struct PushThroughGates;

impl OptimizerRule for PushThroughGates {
    fn name(&self) -> &str {
        "push_through_gates"
    }

    fn apply_order(&self) -> Option<ApplyOrder> {
        Some(ApplyOrder::TopDown)
    }

    fn rewrite(&self, plan: LogicalPlan, _: &dyn OptimizerConfig) -> Result<Transformed<LogicalPlan>> {
        let LogicalPlan::Filter(filter) = &plan else { return Ok(Transformed::no(plan)) };
        let Some(judged) = filterable_input(&filter.input) else { return Ok(Transformed::no(plan)) };
        let (passing, staying): (Vec<_>, Vec<_>) =
            split_conjunction_owned(filter.predicate.clone()).into_iter().partition(cannot_fail);
        let Some(passing) = conjunction(passing) else { return Ok(Transformed::no(plan)) };
        let filtered = LogicalPlan::Filter(Filter::try_new(passing, Arc::new(judged.clone()))?);
        let gate = filter.input.with_new_exprs(Vec::new(), vec![filtered])?;
        Ok(Transformed::yes(match conjunction(staying) {
            Some(staying) => LogicalPlan::Filter(Filter::try_new(staying, Arc::new(gate))?),
            None => gate,
        }))
    }
}

fn cannot_fail(expr: &Expr) -> bool {
    use Operator::{And, Eq, Gt, GtEq, Lt, LtEq, NotEq, Or};
    match expr {
        Expr::InList(test) => {
            test.expr.try_as_col().is_some() && test.list.iter().all(|item| item.as_literal().is_some())
        }
        Expr::BinaryExpr(test) if [And, Or].contains(&test.op) => cannot_fail(&test.left) && cannot_fail(&test.right),
        Expr::BinaryExpr(test) if [Eq, NotEq, Gt, GtEq, Lt, LtEq].contains(&test.op) => {
            test.left.try_as_col().is_some() && test.right.as_literal().is_some()
        }
        Expr::IsNull(value) | Expr::IsNotNull(value) | Expr::Not(value) => value.try_as_col().is_some(),
        Expr::Column(_) => true,
        _ => false,
    }
}
