//! Keeps a join's `IS NOT DISTINCT FROM` apart from `=`.
//!
//! DataFusion makes keys of both, but has one flag for how all the keys of a join treat nulls. `EliminateCrossJoin` then
//! gives one join's flag to its neighbours, and a later `=` joins the keys that match nulls. So such conditions stay
//! filters while a pass of the optimizer runs, and become keys at its end.

use std::sync::Arc;

use datafusion::common::tree_node::Transformed;
use datafusion::common::{JoinType, NullEquality, Result};
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{LogicalPlan, Operator, binary_expr};
use datafusion::optimizer::extract_equijoin_predicate::ExtractEquijoinPredicate;
use datafusion::optimizer::{Optimizer, OptimizerConfig, OptimizerRule};

use super::wrapped_rule::{WrappedRule, wrap};

pub(super) fn guard_null_safe_joins(optimizer: &mut Optimizer) {
    let extract = Arc::new(ExtractEquijoinPredicate::new());
    wrap(optimizer, extract.name(), |plan, rule, config| {
        keys_to_filter(plan)?.transform_data(|plan| add_keys(plan, rule, config))?.transform_data(keys_to_filter)
    });
    optimizer.rules.push(Arc::new(WrappedRule(extract, add_keys)));
}

fn add_keys(
    plan: LogicalPlan,
    rule: &dyn OptimizerRule,
    config: &dyn OptimizerConfig,
) -> Result<Transformed<LogicalPlan>> {
    let matches_nulls = matches!(&plan, LogicalPlan::Join(join) if join.null_equality == NullEquality::NullEqualsNull);
    if matches_nulls { Ok(Transformed::no(plan)) } else { rule.rewrite(plan, config) }
}

fn keys_to_filter(plan: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
    let LogicalPlan::Join(mut join) = plan else { return Ok(Transformed::no(plan)) };
    // No rule mixes the keys of other joins, and the two sides of an `INTERSECT` may share their names.
    let shows_both_sides =
        matches!(join.join_type, JoinType::Inner | JoinType::Left | JoinType::Right | JoinType::Full);
    if join.null_equality == NullEquality::NullEqualsNothing || !shows_both_sides {
        return Ok(Transformed::no(LogicalPlan::Join(join)));
    }
    let tests = join.on.drain(..).map(|(left, right)| binary_expr(left, Operator::IsNotDistinctFrom, right));
    join.filter = conjunction(tests.chain(join.filter.take()));
    join.null_equality = NullEquality::NullEqualsNothing;
    Ok(Transformed::yes(LogicalPlan::Join(join)))
}
