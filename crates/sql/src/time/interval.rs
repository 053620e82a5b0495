//! Makes, scales and compares intervals.
//!
//! Arrow compares the months of two intervals, then their days, and then the rest, so 25 hours are less than a day.
//! PostgreSQL and DuckDB compare their lengths, with 30 days to a month.
//! See <https://github.com/apache/datafusion/issues/8468>.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, IntervalMonthDayNanoArray};
use datafusion::arrow::datatypes::{DataType, Float64Type, Int64Type, IntervalMonthDayNano};
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{DFSchema, Result, ScalarValue, exec_err};
use datafusion::functions::math;
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan, Operator, cast, lit};

use super::arguments::{DURATION, INTERVAL, is_interval, is_text, is_time_of_day, number_argument};
use super::unit::{Length, Unit};
use super::values::{DAY, map_values, out_of_range, pairs, primitives, times, typed};
use crate::define::{Arguments, Call, Kernel, Macro};
use crate::dialect::Dialect;

/// An interval times a number.
pub(super) const MULTIPLY: Kernel =
    Kernel { name: "kindling_multiply_interval", returns: scaled_type, compute: multiply };
pub(super) const DIVIDE: Kernel = Kernel { name: "kindling_divide_interval", returns: scaled_type, compute: divide };
/// Makes an interval of a duration or a time of day.
pub(super) const TO_INTERVAL: Kernel = Kernel {
    name: "kindling_to_interval",
    returns: |_| INTERVAL,
    compute: |arguments| Ok(Arc::new(intervals(arguments, 0)?)),
};
const LENGTH: Kernel = Kernel {
    name: "kindling_interval_length",
    returns: |_| DURATION,
    compute: |arguments| typed(arguments, map_values(&intervals(arguments, 0)?, length)?),
};

pub(super) const NANOSECONDS_PER_DAY: i64 = DAY * 1_000;

pub(super) fn register(dialect: &mut Dialect) {
    dialect.functions.extend([MULTIPLY, DIVIDE, TO_INTERVAL, LENGTH, LONGER, SHORTER].map(Kernel::function));
    dialect.expr_rewrites.push(compare_lengths);
    dialect.plan_rewrites.push(sort_by_lengths);
    let names = &[
        "to_microseconds",
        "to_milliseconds",
        "to_seconds",
        "to_minutes",
        "to_hours",
        "to_days",
        "to_weeks",
        "to_months",
        "to_quarters",
        "to_years",
        "to_decades",
        "to_centuries",
        "to_millennia",
    ];
    let macros = [
        Macro {
            names,
            arguments: 1..=1,
            expand: |call| counted(&call, 0, Unit::parse(call.name.trim_start_matches("to_"))?),
        },
        Macro { names: &["make_interval"], arguments: 0..=PARTS.len(), expand: make_interval },
    ];
    dialect.macros.extend(macros.into_iter().flat_map(Macro::functions));
}

/// The arguments of `make_interval`.
pub(super) const PARTS: [Unit; 7] =
    [Unit::Year, Unit::Month, Unit::Week, Unit::Day, Unit::Hour, Unit::Minute, Unit::Second];

fn make_interval(call: Call) -> Result<Expr> {
    let zero = literal(IntervalMonthDayNano::ZERO);
    (0..call.arguments.len()).try_fold(zero, |sum, at| {
        let is_left_out = call.arguments[at] == lit(0_i64);
        Ok(if is_left_out { sum } else { sum + counted(&call, at, PARTS[at])? })
    })
}

/// As many of `unit` as the argument at `at` says. Only seconds and milliseconds keep a fraction, as in DuckDB.
fn counted(call: &Call, at: usize, unit: Unit) -> Result<Expr> {
    let count = number_argument(call, at)?;
    let ty = &call.types[at];
    let is_kept = ty.is_integer() || ty.is_null() || matches!(unit, Unit::Second | Unit::Millisecond);
    Ok(of_units(unit, if is_kept { count } else { cast(math::trunc().call(vec![count]), DataType::Int64) }))
}

pub(super) fn of_units(unit: Unit, count: Expr) -> Expr {
    let one = match unit.length() {
        Length::Months(months) => IntervalMonthDayNano::new(months as i32, 0, 0),
        Length::Microseconds(length) => from_duration(length),
    };
    MULTIPLY.call(vec![literal(one), count])
}

fn literal(interval: IntervalMonthDayNano) -> Expr {
    lit(ScalarValue::IntervalMonthDayNano(Some(interval)))
}

/// Each 24 hours become a day.
pub(super) fn from_duration(microseconds: i64) -> IntervalMonthDayNano {
    IntervalMonthDayNano::new(0, (microseconds / DAY) as i32, microseconds % DAY * 1_000)
}

pub(super) fn intervals(arguments: &Arguments, at: usize) -> Result<IntervalMonthDayNanoArray> {
    let values = arguments.array(at)?;
    if matches!(values.data_type(), DataType::Duration(_)) || is_time_of_day(values.data_type()) {
        return Ok(times(arguments, at)?.unary(from_duration));
    }
    primitives(&values)
}

/// The microseconds in `interval`, with 30 days to a month.
pub(super) fn length(interval: IntervalMonthDayNano) -> Result<i64> {
    let days = i128::from(interval.months) * 30 + i128::from(interval.days);
    (days * i128::from(DAY) + i128::from(interval.nanoseconds / 1_000)).try_into().map_err(|_| out_of_range())
}

/// A duration stays one, so that `avg` and `sum` still take it.
fn scaled_type(types: &[DataType]) -> DataType {
    if matches!(types.first(), Some(DataType::Duration(_))) { DURATION } else { INTERVAL }
}

fn scaled_values(arguments: &Arguments, scaled: IntervalMonthDayNanoArray) -> Result<ArrayRef> {
    if arguments.returns == DURATION { typed(arguments, map_values(&scaled, length)?) } else { Ok(Arc::new(scaled)) }
}

fn multiply(arguments: &Arguments) -> Result<ArrayRef> {
    let intervals = intervals(arguments, 0)?;
    let factors = arguments.array(1)?;
    let products = if factors.data_type().is_integer() {
        map_values(pairs(&intervals, &primitives::<Int64Type>(&factors)?), |(interval, factor)| {
            let times = |part: i64| i128::from(part) * i128::from(factor);
            from_parts(times(interval.months.into()), times(interval.days.into()), times(interval.nanoseconds))
        })
    } else {
        map_values(pairs(&intervals, &primitives::<Float64Type>(&factors)?), |(interval, factor)| {
            scale(interval, |part| part * factor)
        })
    };
    scaled_values(arguments, products?)
}

fn divide(arguments: &Arguments) -> Result<ArrayRef> {
    let divisors = primitives::<Float64Type>(&arguments.array(1)?)?;
    let quotients = map_values(pairs(&intervals(arguments, 0)?, &divisors), |(interval, divisor)| {
        if divisor == 0.0 {
            return exec_err!("division of an interval by zero; divide by nullif(x, 0) to get null");
        }
        scale(interval, |part| part / divisor)
    });
    scaled_values(arguments, quotients?)
}

/// The fraction of a month becomes days, and that of a day becomes time. Both are rounded as PostgreSQL rounds them.
fn scale(interval: IntervalMonthDayNano, apply: impl Fn(f64) -> f64) -> Result<IntervalMonthDayNano> {
    let months = apply(interval.months.into());
    let days = apply(interval.days.into());
    let days_of_months = (months.fract() * 30e6).round() / 1e6;
    let rest = ((days.fract() + days_of_months.fract()) * DAY as f64).round() as i64;
    let time = apply(interval.nanoseconds as f64 / 1e3).round_ties_even();
    if ![months, days, time].iter().all(|part| part.abs() < 1e19) {
        return Err(out_of_range());
    }
    let whole_days = days as i128 + days_of_months as i128 + i128::from(rest / DAY);
    from_parts(months as i128, whole_days, (time as i128 + i128::from(rest % DAY)) * 1_000)
}

/// Nanoseconds hold 292 years, so a longer time is carried into the days.
fn from_parts(months: i128, days: i128, nanoseconds: i128) -> Result<IntervalMonthDayNano> {
    let day = i128::from(NANOSECONDS_PER_DAY);
    let carried = if i64::try_from(nanoseconds).is_ok() { 0 } else { nanoseconds / day };
    let narrow = |part: i128| i32::try_from(part).map_err(|_| out_of_range());
    Ok(IntervalMonthDayNano::new(narrow(months)?, narrow(days + carried)?, (nanoseconds - carried * day) as i64))
}

fn compare_lengths(expr: &Expr, schema: &DFSchema) -> Result<Option<Expr>> {
    use Operator::{Eq, Gt, GtEq, IsDistinctFrom, IsNotDistinctFrom, Lt, LtEq, NotEq};
    let operands: Vec<&Expr> = match expr {
        Expr::BinaryExpr(binary)
            if matches!(binary.op, Eq | NotEq | Lt | LtEq | Gt | GtEq | IsDistinctFrom | IsNotDistinctFrom) =>
        {
            vec![&binary.left, &binary.right]
        }
        Expr::Between(range) => vec![&range.expr, &range.low, &range.high],
        Expr::InList(test) => std::iter::once(&*test.expr).chain(&test.list).collect(),
        Expr::ScalarFunction(call) if matches!(call.name(), "greatest" | "least") => call.args.iter().collect(),
        _ => return Ok(None),
    };
    let types = operands.iter().map(|operand| operand.get_type(schema)).collect::<Result<Vec<_>>>()?;
    let is_misordered = |ty: &DataType| matches!(ty, DataType::Interval(_)) || is_text(ty);
    if !types.iter().any(is_interval)
        || !types.iter().any(is_misordered)
        || !types.iter().all(|ty| is_interval(ty) || is_text(ty) || ty.is_null())
    {
        return Ok(None);
    }
    // The greatest of several intervals must keep its months, which a length has lost.
    if let Expr::ScalarFunction(call) = expr {
        let kernel = if call.name() == "greatest" { LONGER } else { SHORTER };
        return Ok(call.args.iter().cloned().reduce(|first, second| kernel.call(vec![first, second])));
    }
    Ok(Some(expr.clone().map_children(|operand| Ok(Transformed::yes(LENGTH.call(vec![operand]))))?.data))
}

const LONGER: Kernel =
    Kernel { name: "kindling_longer_interval", returns: |_| INTERVAL, compute: |arguments| choose(arguments, i64::ge) };
const SHORTER: Kernel = Kernel {
    name: "kindling_shorter_interval",
    returns: |_| INTERVAL,
    compute: |arguments| choose(arguments, i64::le),
};

/// One of two intervals, by their lengths. A null is passed over.
fn choose(arguments: &Arguments, is_first: fn(&i64, &i64) -> bool) -> Result<ArrayRef> {
    let firsts = intervals(arguments, 0)?;
    let seconds = intervals(arguments, 1)?;
    let chosen = firsts.iter().zip(&seconds).map(|pair| match pair {
        (Some(first), Some(second)) => {
            Ok(Some(if is_first(&length(first)?, &length(second)?) { first } else { second }))
        }
        (first, second) => Ok(first.or(second)),
    });
    Ok(Arc::new(chosen.collect::<Result<IntervalMonthDayNanoArray>>()?))
}

fn sort_by_lengths(plan: &LogicalPlan) -> Result<Option<LogicalPlan>> {
    let LogicalPlan::Sort(sort) = plan else { return Ok(None) };
    let mut sorted = sort.clone();
    for key in &mut sorted.expr {
        if matches!(key.expr.get_type(sort.input.schema())?, DataType::Interval(_)) {
            key.expr = LENGTH.call(vec![key.expr.clone()]);
        }
    }
    Ok((sorted.expr != sort.expr).then_some(LogicalPlan::Sort(sorted)))
}

#[cfg(test)]
mod tests {
    use crate::testing::{check, check_error, check_query};

    #[track_caller]
    fn check_interval(expression: &str, expected: &str) {
        check_query(&format!("select cast({expression} as varchar) from t"), expected);
    }

    #[test]
    fn an_interval_is_scaled() {
        check_interval("interval '1 day 2 hours' * j", "3 days 06:00:00");
        check_interval("-i * interval '1 month'", "-7 months");
        check_interval("interval '1 month' * f", "2 months 15 days");
        check_interval("interval '1 day' / i", "03:25:42.857143");
        check_interval("(ts - day) * 2", "1 day 23:00:00");
        check_interval("interval '1 day' * n", "null");
        check_interval("null * interval '1 day'", "null");
        check_error("select interval '1 day' / (i - 7) from t", "nullif");
        check_error("select interval '1 day' * 1e300", "out of range");
        check_error("select interval '1 hour' * 9223372036854775807", "out of range");
    }

    #[test]
    fn an_interval_is_made_of_counts() {
        check_interval("to_hours(d)", "04:00:00");
        check_interval("to_seconds(d)", "00:00:04.55");
        check_interval("make_interval(1, 2, 0, j)", "1 year 2 months 3 days");
    }

    #[test]
    fn intervals_are_compared_by_length() {
        check("interval '25 hours' > interval '1 day'", "true: Boolean");
        check("interval '1 month' in (interval '30 days')", "true: Boolean");
        check("ts - date '2024-01-01' > interval '1 day'", "true: Boolean");
        check("ts - date '2024-01-01' between interval '4 weeks' and interval '2 months'", "true: Boolean");
        check_interval("greatest(interval '1 day', interval '30 hours', null)", "30:00:00");
        check_interval("least(ts - day, interval '1 month')", "23:30:00");
        check_query(
            "select k from (values (1, interval '30 hours'), (2, interval '1 day')) v(k, x) order by x",
            "2 | 1",
        );
    }
}
