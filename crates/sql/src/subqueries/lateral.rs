//! A join whose right side reads the columns of its left.

use datafusion::common::Result;
use datafusion::logical_expr::{JoinType, LogicalPlan};

use super::correlation::{outer_columns, with_values};
use super::decorrelate::decorrelate;
use super::inline::{Inliner, OuterRows};
use crate::define::steps::{HelperNames, columns, filter, join, join_conditions, named_like, project};

pub(super) fn rewrite(plan: &LogicalPlan) -> Result<Option<LogicalPlan>> {
    let step = match plan {
        // This step only marks a lateral table. The outer references within it say as much.
        LogicalPlan::Subquery(lateral) => return Ok(Some(LogicalPlan::clone(&lateral.subquery))),
        LogicalPlan::Join(step) if !outer_columns(&step.right, step.left.schema()).is_empty() => step,
        _ => return Ok(None),
    };
    let left = &*step.left;
    let rows = match step.join_type {
        JoinType::Inner => Some(OuterRows::AnyNumber),
        JoinType::Left => Some(OuterRows::AtLeastOnce),
        JoinType::LeftSemi | JoinType::LeftAnti => None,
        // The sides of a set operation, or of a join that cannot be lateral, refer to a query further out.
        _ => return Ok(None),
    };
    if rows.is_none() && !step.on.is_empty() {
        return Ok(None);
    }
    let names = &mut HelperNames::unused_in(plan)?;
    let on = |values: &[_]| -> Result<Vec<_>> {
        join_conditions(step).into_iter().map(|condition| with_values(condition, step.right.schema(), values)).collect()
    };
    let finish = |joined, values| project(joined, named_like([columns(left), values].concat(), plan)).map(Some);

    if let Some(rows) = rows
        && let Some(mut inlined) = (Inliner { outer: left, onto: left, rows, names }).inline(&step.right)?
    {
        let on = on(&inlined.values)?;
        let could_lose_rows = inlined.is_unnested && !on.is_empty();
        inlined.conditions.extend(on);
        if rows == OuterRows::AnyNumber {
            return finish(filter(inlined.plan, inlined.conditions)?, inlined.values);
        }
        if !could_lose_rows {
            let values = inlined.values_or_nulls()?;
            return finish(inlined.plan, values);
        }
    }
    let right = decorrelate(&step.right, left, names)?;
    let conditions = [right.conditions, on(&right.values)?].concat();
    finish(join(left.clone(), right.plan, step.join_type, conditions)?, right.values)
}
