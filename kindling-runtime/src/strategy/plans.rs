//! Small steps for rebuilding a plan around other rows.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{Column, DFSchema};
use datafusion::logical_expr::{Join, JoinType, LogicalPlan, Projection, Sort, Union};
use datafusion::prelude::Expr;
use kindling_base::error::{Error, ErrorKind, Result};
use kindling_base::hidden::internal;

/// The error which says that only computing everything is right, and why.
pub(super) fn needs_all(reason: impl std::fmt::Display) -> Error {
    ErrorKind::Refresh.error(reason)
}

/// The result of `attempt`, or `None` if it needs everything.
pub(super) fn if_possible<T>(attempt: Result<T>) -> Result<Option<T>> {
    match attempt {
        Err(error) if error.kind() == ErrorKind::Refresh => Ok(None),
        attempt => attempt.map(Some),
    }
}

/// The error for a `step` that a change cannot be followed through.
pub(super) fn blocked_by(step: &LogicalPlan) -> Error {
    let name = match step {
        LogicalPlan::Limit(_) | LogicalPlan::Sort(Sort { fetch: Some(_), .. }) => "a LIMIT",
        LogicalPlan::Aggregate(_) => "a grouping",
        LogicalPlan::Join(_) => "a join",
        LogicalPlan::Unnest(_) => "an UNNEST",
        LogicalPlan::RecursiveQuery(_) => "a recursive query",
        _ => "a step of its plan",
    };
    needs_all(format!("the changed rows go through {name}, after which any row may differ"))
}

pub(super) fn project(input: LogicalPlan, exprs: Vec<Expr>) -> Result<LogicalPlan> {
    Ok(LogicalPlan::Projection(Projection::try_new(exprs, Arc::new(input))?))
}

pub(super) fn columns(schema: &DFSchema) -> impl Iterator<Item = Expr> {
    schema.columns().into_iter().map(Expr::Column)
}

/// `value` under the name and the table of `column`.
pub(super) fn named(value: Expr, column: Column) -> Expr {
    value.alias_qualified(column.relation, column.name)
}

/// The `step`, which has one input, over `input` instead.
pub(super) fn over(step: &LogicalPlan, input: LogicalPlan) -> Result<LogicalPlan> {
    let replaced = step.clone().map_children(|_| Ok(Transformed::yes(input.clone())))?;
    Ok(replaced.data.recompute_schema()?)
}

/// A join of `left` and `right` on the condition of `join`.
pub(super) fn join_like(
    join: &Join,
    left: LogicalPlan,
    right: LogicalPlan,
    join_type: JoinType,
) -> Result<LogicalPlan> {
    let join = Join { left: Arc::new(left), right: Arc::new(right), join_type, ..join.clone() };
    Ok(LogicalPlan::Join(join).recompute_schema()?)
}

/// The rows of all `parts`, whose columns are matched by position and get the `names`. It is `None` if there is no part.
pub(super) fn union(parts: Vec<LogicalPlan>, names: Vec<Column>) -> Result<Option<LogicalPlan>> {
    // The two sides of a join may have columns of one name, and a union may not.
    let numbered = |part: LogicalPlan| {
        let exprs = columns(part.schema()).enumerate().map(|(at, column)| column.alias(internal(at))).collect();
        project(part, exprs).map(Arc::new)
    };
    let parts = parts.into_iter().map(numbered).collect::<Result<Vec<_>>>()?;
    let all = match &parts[..] {
        [] => return Ok(None),
        [only] => LogicalPlan::clone(only),
        _ => LogicalPlan::Union(Union::try_new_with_loose_types(parts)?),
    };
    let exprs = columns(all.schema()).zip(names).map(|(value, name)| named(value, name)).collect();
    project(all, exprs).map(Some)
}

/// `plan` with what `replacement` gives in place of each step that it gives something for.
pub(super) fn replace(
    plan: LogicalPlan,
    replacement: impl Fn(&LogicalPlan) -> Result<Option<LogicalPlan>>,
) -> Result<LogicalPlan> {
    let replaced = plan.transform_down_up_with_subqueries(
        |step| {
            Ok(match replacement(&step)? {
                Some(other) => Transformed::new(other, true, TreeNodeRecursion::Jump),
                None => Transformed::no(step),
            })
        },
        |step| step.recompute_schema().map(Transformed::yes),
    );
    Ok(replaced?.data)
}
