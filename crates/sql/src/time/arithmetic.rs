//! `+`, `-`, `*` and `/` of times and intervals, and the functions that add to a time.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, IntervalUnit};
use datafusion::common::{DFSchema, Result, ScalarValue, plan_err};
use datafusion::logical_expr::planner::{ExprPlanner, PlannerResult, RawBinaryExpr};
use datafusion::logical_expr::{Expr, ExprSchemable, Operator, binary_expr, cast, lit};
use datafusion::sql::sqlparser::ast::BinaryOperator;

use super::arguments::{
    DURATION, INTERVAL, clock_argument, date_argument, is_date, is_date_or_timestamp, is_instant, is_interval, is_text,
    is_time_of_day, number_argument, time_argument, timestamp_like,
};
use super::difference;
use super::interval::{self, NANOSECONDS_PER_DAY, TO_INTERVAL, of_units};
use super::unit::Unit;
use crate::define::texts::literal_text;
use crate::define::{Call, Macro};
use crate::dialect::Dialect;
use crate::resolve::resolve_expression;

pub(super) fn register(dialect: &mut Dialect) {
    dialect.expr_planners.push(Arc::new(OperatorPlanner));
    dialect.expr_rewrites.push(rewrite_operator);
    let macros = [
        Macro { names: &["dateadd", "date_add"], arguments: 2..=3, expand: date_add },
        Macro { names: &["timestampadd", "timestamp_add", "timeadd"], arguments: 2..=3, expand: date_add },
        Macro { names: &["date_sub", "datesub", "timestamp_sub"], arguments: 2..=3, expand: date_sub },
        Macro { names: &["add_months"], arguments: 2..=2, expand: add_months },
    ];
    dialect.macros.extend(macros.into_iter().flat_map(Macro::functions));
}

fn whole_units(call: &Call, at: usize, unit: Unit) -> Result<Expr> {
    Ok(of_units(unit, cast(number_argument(call, at)?, DataType::Int64)))
}

fn date_add(call: Call) -> Result<Expr> {
    if call.arguments.len() == 2 {
        return move_time(&call, Operator::Plus);
    }
    let interval = match literal_text(&call.arguments[0]) {
        Some(unit) => whole_units(&call, 1, Unit::parse(unit)?)?,
        None if call.types[0].is_null() => lit(ScalarValue::IntervalMonthDayNano(None)),
        None => return plan_err!("`{0}` takes a constant unit first, as in {0}(day, 7, ordered)", call.name),
    };
    Ok(clock_argument(&call, 2)? + interval)
}

/// With three arguments, it is DuckDB's count of the whole units between two times.
fn date_sub(call: Call) -> Result<Expr> {
    if call.arguments.len() == 2 {
        move_time(&call, Operator::Minus)
    } else {
        difference::count(&call, difference::WHOLE)
    }
}

/// Moves a time by an interval, or a date by a number of days.
fn move_time(call: &Call, operator: Operator) -> Result<Expr> {
    Ok(match is_interval(&call.types[1]) {
        true => binary_expr(clock_argument(call, 0)?, operator, call.arguments[1].clone()),
        false => binary_expr(date_argument(call, 0)?, operator, whole_units(call, 1, Unit::Day)?),
    })
}

fn add_months(call: Call) -> Result<Expr> {
    let time = if is_date_or_timestamp(&call.types[0]) { time_argument(&call, 0) } else { date_argument(&call, 0) };
    Ok(time? + whole_units(&call, 1, Unit::Month)?)
}

/// Gives an operator its resolved type while the query is planned, where DataFusion would find another type or none.
#[derive(Debug)]
struct OperatorPlanner;

/// The operators as macros, which have the types of what they are resolved to.
const OPERATORS: Macro = Macro {
    names: &["plus", "minus", "times", "divided_by"],
    arguments: 2..=2,
    expand: |mut call| {
        let operator = match call.name {
            "plus" => Operator::Plus,
            "minus" => Operator::Minus,
            "times" => Operator::Multiply,
            _ => Operator::Divide,
        };
        Ok(binary_expr(call.arguments.remove(0), operator, call.arguments.remove(0)))
    },
};

impl ExprPlanner for OperatorPlanner {
    fn plan_binary_op(&self, raw: RawBinaryExpr, schema: &DFSchema) -> Result<PlannerResult<RawBinaryExpr>> {
        let (operator, name) = match raw.op {
            BinaryOperator::Plus => (Operator::Plus, "plus"),
            BinaryOperator::Minus => (Operator::Minus, "minus"),
            BinaryOperator::Multiply => (Operator::Multiply, "times"),
            BinaryOperator::Divide => (Operator::Divide, "divided_by"),
            _ => return Ok(PlannerResult::Original(raw)),
        };
        let is_temporal = |operand: &Expr| operand.get_type(schema).is_ok_and(|ty| ty.is_temporal());
        if !is_temporal(&raw.left) && !is_temporal(&raw.right) {
            return Ok(PlannerResult::Original(raw));
        }
        let plain = binary_expr(raw.left.clone(), operator, raw.right.clone());
        let planned_type = plain.get_type(schema).ok();
        let resolved_type = resolve_expression(plain, schema).and_then(|resolved| resolved.get_type(schema)).ok();
        // DataFusion would give a parameter the type of the other operand, and then fail to add two dates.
        let adds_parameter = operator == Operator::Plus && matches!(raw.right, Expr::Placeholder(_));
        let is_needed = resolved_type.is_some() && (resolved_type != planned_type || adds_parameter);
        Ok(match OPERATORS.functions().find(|function| is_needed && function.name() == name) {
            Some(function) => PlannerResult::Planned(function.call(vec![raw.left, raw.right])),
            None => PlannerResult::Original(raw),
        })
    }
}

fn rewrite_operator(expr: &Expr, schema: &DFSchema) -> Result<Option<Expr>> {
    let Expr::BinaryExpr(binary) = expr else { return Ok(None) };
    if !binary.op.is_numerical_operators() {
        return Ok(None);
    }
    let left_type = binary.left.get_type(schema)?;
    let right_type = binary.right.get_type(schema)?;
    if !left_type.is_temporal() && !right_type.is_temporal() {
        return Ok(None);
    }
    let left = Expr::clone(&binary.left);
    let right = Expr::clone(&binary.right);
    let is_number = |ty: &DataType| ty.is_numeric() || ty.is_null();
    let replacement = match binary.op {
        Operator::Multiply if is_interval(&left_type) && is_number(&right_type) => {
            interval::MULTIPLY.call(vec![left, right])
        }
        Operator::Multiply if is_number(&left_type) && is_interval(&right_type) => right * left,
        Operator::Divide if is_interval(&left_type) && is_number(&right_type) => {
            interval::DIVIDE.call(vec![left, right])
        }
        Operator::Plus if is_date_or_timestamp(&right_type) && !is_date_or_timestamp(&left_type) => right + left,
        Operator::Minus if is_date_or_timestamp(&left_type) && is_date_or_timestamp(&right_type) => {
            if is_date(&left_type) && is_date(&right_type) {
                return Ok(None);
            }
            let common = timestamp_like(if is_instant(&left_type) { &left_type } else { &right_type });
            left.cast_to(&common, schema)? - right.cast_to(&common, schema)?
        }
        Operator::Plus | Operator::Minus if is_date_or_timestamp(&left_type) => {
            move_by(left, binary.op, right, schema)?
        }
        Operator::Plus | Operator::Minus
            if is_interval(&left_type) && is_interval(&right_type) && left_type != right_type =>
        {
            binary_expr(TO_INTERVAL.call(vec![left]), binary.op, TO_INTERVAL.call(vec![right]))
        }
        _ => return Ok(None),
    };
    Ok((replacement != *expr).then_some(replacement))
}

/// Adds `amount` to a date or a timestamp, or subtracts it. A date stays one only if it cannot gain a time of day.
fn move_by(time: Expr, operator: Operator, amount: Expr, schema: &DFSchema) -> Result<Expr> {
    let time_type = time.get_type(schema)?;
    let amount_type = amount.get_type(schema)?;
    let is_added = operator == Operator::Plus;
    let amount = match &amount_type {
        DataType::Interval(_) if is_date(&time_type) && is_whole_days(&amount, schema) => amount,
        ty if matches!(ty, DataType::Interval(_)) || *ty == DURATION => {
            return Ok(binary_expr(time.cast_to(&timestamp_like(&time_type), schema)?, operator, amount));
        }
        ty if is_interval(ty) || is_time_of_day(ty) => TO_INTERVAL.call(vec![amount]),
        ty if ty.is_integer() && is_date(&time_type) => of_units(Unit::Day, amount),
        DataType::Null if is_added => lit(ScalarValue::IntervalMonthDayNano(None)),
        ty if is_text(ty) => {
            let is_interval_text = amount.as_literal().is_some_and(|text| text.cast_to(&INTERVAL).is_ok());
            cast(amount, if is_added || is_interval_text { INTERVAL } else { time_type })
        }
        _ => amount,
    };
    Ok(binary_expr(time, operator, amount))
}

/// Whether `interval` is known to be whole days or months, whatever the row.
fn is_whole_days(interval: &Expr, schema: &DFSchema) -> bool {
    let is_whole = |interval: &Expr| is_whole_days(interval, schema);
    match interval {
        Expr::Literal(value, _) => matches!(
            value.cast_to(&INTERVAL),
            Ok(ScalarValue::IntervalMonthDayNano(value))
                if value.is_none_or(|value| value.nanoseconds % NANOSECONDS_PER_DAY == 0)
        ),
        Expr::Cast(cast) => is_whole(&cast.expr),
        Expr::Negative(operand) => is_whole(operand),
        Expr::BinaryExpr(binary) if matches!(binary.op, Operator::Plus | Operator::Minus) => {
            is_whole(&binary.left) && is_whole(&binary.right)
        }
        Expr::Case(case) => {
            case.when_then_expr.iter().map(|(_, result)| result).chain(&case.else_expr).all(|result| is_whole(result))
        }
        Expr::ScalarFunction(call) if call.name() == interval::MULTIPLY.name => matches!(
            &call.args[..],
            [one, count] if is_whole(one) && count.get_type(schema).is_ok_and(|ty| ty.is_integer() || ty.is_null())
        ),
        _ => interval.get_type(schema).is_ok_and(|ty| ty == DataType::Interval(IntervalUnit::YearMonth)),
    }
}

#[cfg(test)]
mod tests {
    use crate::testing::{check, check_error, check_query};

    #[test]
    fn a_date_stays_a_date_for_whole_days() {
        check("day + interval '1 month'", "2024-02-29: Date32");
        check("day - interval '2 months' * j", "2023-07-31: Date32");
        check("i * interval '1 week' + day", "2024-03-20: Date32");
        check("day + case when i > 0 then interval '1 day' else interval '1 year' end", "2024-02-01: Date32");
        check("day + 2000000", "7499-11-24: Date32");
        check("j + day - 1", "2024-02-02: Date32");
        check("day + n", "null: Date32");
        check("day + null", "null: Date32");
        check("date '9999-12-31' - date '0001-01-01'", "3652058: Int64");
    }

    #[test]
    fn a_date_keeps_the_hours_that_are_added() {
        check("day + interval '1 hour'", "2024-01-31T01:00:00: Timestamp(µs)");
        check("day - interval '1 day' * f", "2024-01-28T12:00:00: Timestamp(µs)");
        check("date '9999-12-31' + time '10:30:00'", "9999-12-31T10:30:00: Timestamp(µs)");
        check("day + (ts - day)", "2024-01-31T23:30:00: Timestamp(µs)");
        check_query("select day + x from t, (values (interval '90 minutes')) v(x)", "2024-01-31T01:30:00");
        check_query("values (date '2020-05-05' + interval '1 hour')", "2020-05-05T01:00:00");
    }

    #[test]
    fn timestamps_move_through_all_years() {
        check("ts + interval '7000 years'", "9024-01-31T23:30:00Z: Timestamp(µs, \"UTC\")");
        check("ts - interval '1 hour' * 10000000", "0883-04-16T07:30:00Z: Timestamp(µs, \"UTC\")");
        check("ts + '1 hour'", "2024-02-01T00:30:00Z: Timestamp(µs, \"UTC\")");
        check_query("select cast(date '9999-12-31' - ts as varchar) from t", "2913142 days 00:30:00");
        check_query("select cast(ts - '2024-01-30' + interval '1 day' as varchar) from t", "2 days 23:30:00");
        check_error("select day + 2000000000 from t", "overflow");
        check_error("select ts + interval '1 month' * 2000000000 from t", "out of range");
    }

    #[test]
    fn functions_add_units() {
        check("dateadd(month, j, day)", "2024-04-30: Date32");
        check("dateadd('hour', -i, day)", "2024-01-30T17:00:00: Timestamp(µs)");
        check("timestampadd(quarter, 1, ts)", "2024-04-30T23:30:00Z: Timestamp(µs, \"UTC\")");
        check("date_add(day, i)", "2024-02-07: Date32");
        check("date_sub(day, interval 1 year)", "2023-01-31: Date32");
        check("date_sub('2020-03-01', 1)", "2020-02-29: Date32");
        check("add_months(day, -2)", "2023-11-30: Date32");
        check("dateadd(day, null, null)", "null: Timestamp(µs)");
        check_error("select dateadd('fortnight', 1, day) from t", "no unit of time");
    }
}
