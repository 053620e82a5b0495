//! Computes only those groups of an aggregate that a join will ask for.
//!
//! A correlated subquery becomes a join with an aggregate of a whole table. If the keys on the join's other side all come
//! from a few rows of a small table, that table is read once more, to drop the other keys' rows before they are grouped.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{JoinConstraint, JoinType, NullEquality, Result};
use datafusion::logical_expr::{Aggregate, Expr, Join, LogicalPlan, LogicalPlanBuilder};

use super::estimate::Estimator;

/// The wanted keys are worth a join if they are no more than this share of all keys.
const MAX_SHARE_OF_KEYS: f64 = 0.2;
/// Their table is worth a second reading if it has no more than this share of the rows that are grouped.
const MAX_SHARE_OF_ROWS: f64 = 0.25;
const WANTED: &str = "__kindling_wanted";

/// A column of a filtered scan.
struct Keys<'a> {
    plan: &'a LogicalPlan,
    column: usize,
    table_rows: f64,
}

pub(super) fn narrow_aggregates(plan: LogicalPlan, estimator: &Estimator) -> Result<LogicalPlan> {
    let narrowed = plan.transform_up_with_subqueries(|step| {
        let LogicalPlan::Join(mut join) = step else { return Ok(Transformed::no(step)) };
        if join.null_aware || join.null_equality != NullEquality::NullEqualsNothing {
            return Ok(Transformed::no(LogicalPlan::Join(join)));
        }
        // Only a side whose unmatched rows are dropped may lose them early.
        let drops_right =
            matches!(join.join_type, JoinType::Inner | JoinType::Left | JoinType::LeftSemi | JoinType::LeftAnti);
        let drops_left = matches!(join.join_type, JoinType::Inner | JoinType::Right);
        for (left, right) in key_columns(&join) {
            if drops_right
                && let Some(plan) = narrowed(&join.right, right, &sources(&join.left, left, estimator), estimator)?
            {
                return Ok(Transformed::yes(LogicalPlan::Join(Join { right: Arc::new(plan), ..join })));
            }
            if drops_left
                && let Some(plan) = narrowed(&join.left, left, &sources(&join.right, right, estimator), estimator)?
            {
                join.left = Arc::new(plan);
                return Ok(Transformed::yes(LogicalPlan::Join(join)));
            }
        }
        Ok(Transformed::no(LogicalPlan::Join(join)))
    });
    Ok(narrowed?.data)
}

/// The position of the column of `plan` that `value` is, if it is one.
fn position(plan: &LogicalPlan, value: &Expr) -> Option<usize> {
    match value {
        Expr::Alias(alias) => position(plan, &alias.expr),
        _ => plan.schema().maybe_index_of_column(value.try_as_col()?),
    }
}

/// The pairs of plain columns that `join` compares, by their positions in its two inputs.
fn key_columns(join: &Join) -> Vec<(usize, usize)> {
    join.on.iter().filter_map(|(left, right)| position(&join.left, left).zip(position(&join.right, right))).collect()
}

/// The input of `plan`, and the column in it that `column` repeats, if `plan` only filters, picks and renames.
fn passed_on(plan: &LogicalPlan, column: usize) -> Option<(&LogicalPlan, usize)> {
    match plan {
        LogicalPlan::Filter(filter) if !filter.predicate.is_volatile() => Some((&filter.input, column)),
        LogicalPlan::SubqueryAlias(alias) => Some((&alias.input, column)),
        LogicalPlan::Projection(own) => Some((&own.input, position(&own.input, own.expr.get(column)?)?)),
        _ => None,
    }
}

/// The rows of the table that `plan` only filters, if a second reading is sure to give the same.
fn table_rows(plan: &LogicalPlan, column: usize, estimator: &Estimator) -> Option<f64> {
    match plan {
        LogicalPlan::TableScan(scan) => estimator.rows_with_statistics(scan).filter(|_| scan.fetch.is_none()),
        _ if plan.expressions().iter().any(|value| value.is_volatile() || has_subquery(value)) => None,
        _ => passed_on(plan, column).and_then(|(input, column)| table_rows(input, column, estimator)),
    }
}

fn has_subquery(value: &Expr) -> bool {
    let is_subquery = |part: &Expr| matches!(part, Expr::ScalarSubquery(_) | Expr::Exists(_) | Expr::InSubquery(_));
    value.contains_outer() || value.exists(|part| Ok(is_subquery(part))).unwrap_or(true)
}

/// The columns of filtered scans that each have every value of a `column` of `plan`, nulls aside.
fn sources<'a>(plan: &'a LogicalPlan, column: usize, estimator: &Estimator) -> Vec<Keys<'a>> {
    if let Some(table_rows) = table_rows(plan, column, estimator) {
        return vec![Keys { plan, column, table_rows }];
    }
    let LogicalPlan::Join(join) = plan else {
        return passed_on(plan, column).map_or(Vec::new(), |(input, column)| sources(input, column, estimator));
    };
    let width = join.left.schema().fields().len();
    let is_matched = matches!(join.join_type, JoinType::Inner | JoinType::LeftSemi);
    if !is_matched && !matches!(join.join_type, JoinType::Left | JoinType::LeftAnti) {
        return Vec::new();
    }
    let pairs = if is_matched { key_columns(join) } else { Vec::new() };
    let (lefts, rights): (Vec<_>, Vec<_>) = match column.checked_sub(width) {
        None => (vec![column], pairs.iter().filter(|pair| pair.0 == column).map(|pair| pair.1).collect()),
        Some(own) => (pairs.iter().filter(|pair| pair.1 == own).map(|pair| pair.0).collect(), vec![own]),
    };
    let lefts = lefts.into_iter().flat_map(|column| sources(&join.left, column, estimator));
    lefts.chain(rights.into_iter().flat_map(|column| sources(&join.right, column, estimator))).collect()
}

/// `plan` without the groups whose `column` is not among some keys, if it is an aggregate and that pays.
fn narrowed(plan: &LogicalPlan, column: usize, choices: &[Keys], estimator: &Estimator) -> Result<Option<LogicalPlan>> {
    let LogicalPlan::Aggregate(aggregate) = plan else {
        let Some((input, column)) = passed_on(plan, column) else { return Ok(None) };
        let Some(input) = narrowed(input, column, choices, estimator)? else { return Ok(None) };
        return Ok(Some(plan.clone().map_children(|_| Ok(Transformed::yes(input.clone())))?.data));
    };
    let has_sets = aggregate.group_expr.iter().any(|key| matches!(key, Expr::GroupingSet(_)));
    let Some(key) = aggregate.group_expr.get(column).filter(|key| !has_sets && !key.is_volatile()) else {
        return Ok(None);
    };
    let grouped = estimator.of(&aggregate.input);
    let all_keys = grouped.domain(key, aggregate.input.schema()).size;
    let worthy = choices.iter().filter(|keys| keys.table_rows <= grouped.rows * MAX_SHARE_OF_ROWS);
    let worthy = worthy.map(|keys| (estimator.of(keys.plan).rows, keys));
    let fewest = worthy.min_by(|a, b| a.0.total_cmp(&b.0));
    let Some((_, keys)) = fewest.filter(|(rows, keys)| *rows <= all_keys.min(keys.table_rows) * MAX_SHARE_OF_KEYS)
    else {
        return Ok(None);
    };
    let wanted = Expr::from(keys.plan.schema().qualified_field(keys.column)).alias(WANTED);
    let wanted = LogicalPlanBuilder::from(keys.plan.clone()).project([wanted])?.build()?;
    let on = vec![(key.clone().unalias(), Expr::from(wanted.schema().qualified_field(0)))];
    let input = Join::try_new(
        aggregate.input.clone(),
        Arc::new(wanted),
        on,
        None,
        JoinType::LeftSemi,
        JoinConstraint::On,
        NullEquality::NullEqualsNothing,
        false,
    )?;
    let mut aggregate: Aggregate = aggregate.clone();
    aggregate.input = Arc::new(LogicalPlan::Join(input));
    Ok(Some(LogicalPlan::Aggregate(aggregate)))
}
