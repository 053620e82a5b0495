//! A subquery that is used as a value gives null for no row, and fails for several.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray};
use datafusion::arrow::datatypes::Int64Type;
use datafusion::common::{DFSchema, Result, exec_err};
use datafusion::functions_aggregate::expr_fn::{count, first_value};
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, Subquery, ident, lit};

use crate::define::steps::{HelperNames, columns};
use crate::define::{Arguments, Kernel};
use crate::dialect::Dialect;

/// Takes a value and the number of rows that it is the first of.
const ONLY_VALUE: Kernel =
    Kernel { name: "kindling_only_value", returns: |types| types[0].clone(), compute: only_value };

pub(super) fn register(dialect: &mut Dialect) {
    dialect.functions.push(ONLY_VALUE.function());
    dialect.expr_rewrites.push(count_rows);
}

fn only_value(arguments: &Arguments) -> Result<ArrayRef> {
    let counts = arguments.array(1)?;
    if counts.as_primitive_opt::<Int64Type>().is_some_and(|counts| counts.iter().flatten().any(|rows| rows > 1)) {
        return exec_err!("a subquery that is used as a value gave more than one row; aggregate it, or add `limit 1`");
    }
    arguments.array(0)
}

/// As a join, a subquery of several rows would repeat the outer row. And DataFusion takes the value of a column
/// without nulls never to be null, though the subquery may be empty.
fn count_rows(expr: &Expr, _: &DFSchema) -> Result<Option<Expr>> {
    let Expr::ScalarSubquery(subquery) = expr else { return Ok(None) };
    let plan = &*subquery.subquery;
    let [field] = &plan.schema().fields()[..] else { return Ok(None) };
    let is_safe = field.is_nullable() || !subquery.outer_ref_columns.is_empty();
    if has_one_row(plan) || (is_safe && plan.max_rows().is_some_and(|rows| rows <= 1)) {
        return Ok(None);
    }
    let mut names = HelperNames::unused_in(plan)?;
    let value = names.next();
    let rows = names.next();
    let aggregates = [first_value(columns(plan).remove(0), Vec::new()).alias(&value), count(lit(1)).alias(&rows)];
    let checked = LogicalPlanBuilder::from(plan.clone())
        .aggregate(Vec::<Expr>::new(), aggregates)?
        .project([ONLY_VALUE.call(vec![ident(value), ident(rows)]).alias(field.name())])?;
    Ok(Some(Expr::ScalarSubquery(Subquery { subquery: Arc::new(checked.build()?), ..subquery.clone() })))
}

fn has_one_row(plan: &LogicalPlan) -> bool {
    match plan {
        LogicalPlan::Projection(step) => has_one_row(&step.input),
        LogicalPlan::SubqueryAlias(step) => has_one_row(&step.input),
        LogicalPlan::Aggregate(step) => step.group_expr.is_empty(),
        LogicalPlan::EmptyRelation(step) => step.produce_one_row,
        _ => false,
    }
}
