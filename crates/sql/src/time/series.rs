//! `generate_series` and `range` of times, as lists and as tables. DataFusion's take only nanoseconds.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, Int64Array, ListArray};
use datafusion::arrow::buffer::{NullBuffer, OffsetBuffer};
use datafusion::arrow::datatypes::{DataType, Field, IntervalMonthDayNano};
use datafusion::common::{DFSchema, Result, TableReference, UnnestOptions, exec_err};
use datafusion::functions_nested::range::{gen_series_udf, range_udf};
use datafusion::logical_expr::planner::{PlannedRelation, RelationPlanner, RelationPlannerContext, RelationPlanning};
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlanBuilder};
use datafusion::sql::sqlparser::ast::{FunctionArg, FunctionArgExpr, TableFactor};

use super::arguments::{
    LOCAL_TIME, expand_datafusion_call, interval_argument, is_date_or_timestamp, is_interval, time_argument,
    timestamp_like,
};
use super::interval::{intervals, length};
use super::values::{add_months, from_datetime, in_range, out_of_range, pairs, times, to_datetime};
use crate::define::texts::strict_cast;
use crate::define::{Arguments, Call, Kernel, Macro};
use crate::dialect::Dialect;

const SERIES: Kernel =
    Kernel { name: "kindling_time_series", returns: list_type, compute: |arguments| generate(arguments, true) };
const RANGE: Kernel =
    Kernel { name: "kindling_time_range", returns: list_type, compute: |arguments| generate(arguments, false) };

const NAMES: &[&str] = &["generate_series", "range"];

/// The most times that one batch of series may hold, since they are all in memory at once.
const MOST_TIMES: usize = 100_000_000;

pub(super) fn register(dialect: &mut Dialect) {
    dialect.functions.extend([SERIES, RANGE].map(Kernel::function));
    dialect.macros.extend(Macro { names: NAMES, arguments: 1..=3, expand: list }.functions());
    dialect.expr_rewrites.push(|expr, schema| expand_datafusion_call(expr, schema, "range", range_udf, list));
    dialect
        .expr_rewrites
        .push(|expr, schema| expand_datafusion_call(expr, schema, "generate_series", gen_series_udf, list));
    dialect.relation_planners.push(Arc::new(SeriesPlanner));
}

fn list_type(types: &[DataType]) -> DataType {
    DataType::new_list(types.first().map_or(LOCAL_TIME, timestamp_like), true)
}

/// DataFusion's functions are right for integers, and for dates, of which they give dates.
fn list(call: Call) -> Result<Expr> {
    if call.arguments.len() == 3 && call.types.iter().any(|ty| matches!(ty, DataType::Timestamp(..))) {
        return timestamps(call);
    }
    Ok(if call.name == "range" { range_udf() } else { gen_series_udf() }.call(call.arguments))
}

fn timestamps(call: Call) -> Result<Expr> {
    let kernel = if call.name == "range" { RANGE } else { SERIES };
    Ok(kernel.call(vec![time_argument(&call, 0)?, time_argument(&call, 1)?, interval_argument(&call, 2)?]))
}

/// Plans a series of times in `FROM` as the rows of its list.
#[derive(Debug)]
struct SeriesPlanner;

impl RelationPlanner for SeriesPlanner {
    fn plan_relation(
        &self,
        relation: TableFactor,
        context: &mut dyn RelationPlannerContext,
    ) -> Result<RelationPlanning> {
        let (Some(list), TableFactor::Table { name, alias, .. }) = (series_list(&relation, context), &relation) else {
            return Ok(RelationPlanning::Original(Box::new(relation)));
        };
        // The column and the table have the names that DataFusion gives them.
        let plan = LogicalPlanBuilder::empty(true)
            .project([list.alias("value")])?
            .unnest_column_with_options("value", UnnestOptions::new().with_preserve_nulls(false))?
            .alias(TableReference::bare(format!("{name}()")))?
            .build()?;
        Ok(RelationPlanning::Planned(Box::new(PlannedRelation::new(plan, alias.clone()))))
    }
}

/// The list for `relation`, if that is a series of times whose arguments need no other table.
fn series_list(relation: &TableFactor, context: &mut dyn RelationPlannerContext) -> Option<Expr> {
    let TableFactor::Table { name, args: Some(call), with_ordinality: false, .. } = relation else { return None };
    let series = Macro { names: NAMES, arguments: 3..=3, expand: timestamps };
    let function = series.functions().find(|function| function.name().eq_ignore_ascii_case(&name.to_string()))?;
    let schema = DFSchema::empty();
    let arguments = call.args.iter().map(|argument| match argument {
        FunctionArg::Unnamed(FunctionArgExpr::Expr(value)) => context.sql_to_expr(value.clone(), &schema).ok(),
        _ => None,
    });
    let arguments: Vec<_> = arguments.collect::<Option<_>>()?;
    let is_time =
        |argument: &Expr| argument.get_type(&schema).is_ok_and(|ty| is_date_or_timestamp(&ty) || is_interval(&ty));
    (arguments.iter().any(is_time) && !arguments.iter().any(Expr::contains_outer)).then(|| function.call(arguments))
}

fn generate(arguments: &Arguments, includes_end: bool) -> Result<ArrayRef> {
    let starts = times(arguments, 0)?;
    let ends = times(arguments, 1)?;
    let mut values = Vec::new();
    let mut lengths = Vec::new();
    let mut is_valid = Vec::new();
    for row in pairs(pairs(&starts, &ends), &intervals(arguments, 2)?) {
        let before = values.len();
        if let Some(((start, end), step)) = row {
            append_series(&mut values, in_range(start)?, in_range(end)?, step)?;
            if !includes_end && values[before..].last() == Some(&end) {
                values.pop();
            }
        }
        lengths.push(values.len() - before);
        is_valid.push(row.is_some());
    }
    let ty = timestamp_like(arguments.array(0)?.data_type());
    let values = strict_cast(&Int64Array::from(values), &ty)?;
    let item = Arc::new(Field::new_list_field(ty, true));
    Ok(Arc::new(ListArray::try_new(
        item,
        OffsetBuffer::from_lengths(lengths),
        values,
        Some(NullBuffer::from(is_valid)),
    )?))
}

/// Each time is a step after the one before it, so a series from the 31st stays on the 28th after February.
fn append_series(values: &mut Vec<i64>, start: i64, end: i64, step: IntervalMonthDayNano) -> Result<()> {
    let rest = length(IntervalMonthDayNano { months: 0, ..step })?;
    let direction = length(step)?.signum();
    if direction == 0 || rest.signum() == -direction || i64::from(step.months.signum()) == -direction {
        return exec_err!("the step of a series must not be zero, or have both positive and negative parts");
    }
    let expected = ((end - start) / length(step)?).max(0) as usize;
    if values.len().saturating_add(expected) > MOST_TIMES {
        return exec_err!("a series may have {MOST_TIMES} times at most; take a longer step or a nearer end");
    }
    let mut time = start;
    while (time - end).signum() != direction {
        values.push(time);
        if step.months != 0 {
            time = from_datetime(add_months(to_datetime(time)?, step.months.into())?);
        }
        time = in_range(time.checked_add(rest).ok_or_else(out_of_range)?)?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use crate::testing::{check_error, check_query};

    #[test]
    fn a_table_of_times_reaches_all_years() {
        check_query(
            "select value from generate_series(date '9999-12-30', date '9999-12-31', interval '1 day')",
            "9999-12-30T00:00:00 | 9999-12-31T00:00:00",
        );
        check_query(
            "select x::date from range(timestamp '2021-03-31', timestamp '2021-01-28', interval '-1 month') as r(x)",
            "2021-03-31 | 2021-02-28",
        );
        check_query("select count(*) from generate_series(now() - interval '1 day', now(), '1 hour')", "25");
        check_query("select count(*) from generate_series((select day from t), null, interval '1 day')", "0");
        check_query("select sum(value) from generate_series(1, 5, 2)", "9");
        check_error("select * from range(now(), now(), interval '0 days')", "must not be zero");
        check_error("select * from range(date '0001-01-01', date '9999-01-01', interval '1 second')", "at most");
    }

    #[test]
    fn a_list_has_dates_or_timestamps() {
        check_query("select range(day, ts, interval '12 hours') from t", "[2024-01-31T00:00:00, 2024-01-31T12:00:00]");
        check_query("select generate_series(day, day + 1, interval '1 day') from t", "[2024-01-31, 2024-02-01]");
        check_query("select range(j) from t", "[0, 1, 2]");
    }
}
