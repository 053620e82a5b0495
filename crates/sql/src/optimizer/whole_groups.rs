//! Keeps a filter above a step that reads whole groups of rows, where it would mean something else below.
//!
//! DataFusion's logical `PushDownFilter` moves every condition that reads only a step's keys, and a condition without any
//! column counts as one. But an aggregate without keys gives a row even for no input, and `random()` below a group drops
//! some of its rows instead of all or none.

use datafusion::common::tree_node::Transformed;
use datafusion::logical_expr::{Expr, LogicalPlan};
use datafusion::optimizer::Optimizer;

use super::wrapped_rule::wrap;

pub(super) fn guard_whole_groups(optimizer: &mut Optimizer) {
    wrap(optimizer, "push_down_filter", |plan, rule, config| {
        if must_stay(&plan) { Ok(Transformed::no(plan)) } else { rule.rewrite(plan, config) }
    });
}

/// Whether `plan` is a filter, or several in a row, that must stay where it is.
fn must_stay(plan: &LogicalPlan) -> bool {
    let (mut below, mut conditions) = (plan, Vec::new());
    while let LogicalPlan::Filter(filter) = below {
        conditions.push(&filter.predicate);
        below = &filter.input;
    }
    let is_volatile = || conditions.iter().any(|condition| condition.is_volatile());
    if let LogicalPlan::Aggregate(aggregate) = below {
        let keys = &aggregate.group_expr;
        return keys.is_empty() || keys.iter().any(|key| matches!(key, Expr::GroupingSet(_))) || is_volatile();
    }
    matches!(below, LogicalPlan::Window(_) | LogicalPlan::Distinct(_)) && is_volatile()
}
