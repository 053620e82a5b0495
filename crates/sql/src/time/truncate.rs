//! Finds the start of the unit or the bin that a time is in.
//!
//! DataFusion's `date_trunc` and `date_bin` compute in nanoseconds, so after 2262 one fails and the other gives null.
//! See <https://github.com/apache/datafusion/issues/22209> and <https://github.com/apache/datafusion/issues/22211>.

use chrono::NaiveDate;
use datafusion::arrow::array::ArrayRef;
use datafusion::arrow::datatypes::{DataType, IntervalMonthDayNano};
use datafusion::common::{Result, ScalarValue, exec_err, plan_err};
use datafusion::functions::datetime;
use datafusion::logical_expr::{Expr, cast, lit, when};

use super::arguments::{
    LOCAL_TIME, argument, date_argument, expand_datafusion_call, has_other_zone, interval_argument, is_date,
    is_interval, is_text, is_time_of_day, time_argument, timestamp_like,
};
use super::interval::{intervals, length, of_units};
use super::parts::interval_part;
use super::unit::{Length, Unit};
use super::values::{
    DAY, add_months, constant_text, from_datetime, in_range, map_values, midnight, month_number, out_of_range, pairs,
    parsed, times, to_datetime, typed,
};
use crate::define::texts::literal_text;
use crate::define::{Arguments, Call, Kernel, Macro};
use crate::dialect::Dialect;

/// A watermark knows a window by the names of these two, and by the time being their second argument.
const DATE_TRUNC: Kernel = Kernel { name: "kindling_date_trunc", returns: result_type, compute: truncate_all };
const DATE_BIN: Kernel = Kernel { name: "kindling_date_bin", returns: result_type, compute: bin_all };

/// 3 January 2000, a Monday, and the first of that month.
const FIRST_MONDAY_OF_2000: i64 = 10_959 * DAY;
const START_OF_2000: i64 = 10_957 * DAY;

pub(super) fn register(dialect: &mut Dialect) {
    dialect.functions.extend([DATE_TRUNC, DATE_BIN].map(Kernel::function));
    dialect
        .expr_rewrites
        .push(|expr, schema| expand_datafusion_call(expr, schema, "date_trunc", datetime::date_trunc, date_trunc));
    dialect
        .expr_rewrites
        .push(|expr, schema| expand_datafusion_call(expr, schema, "date_bin", datetime::date_bin, date_bin));
    let macros = [
        Macro { names: &["date_trunc", "datetrunc"], arguments: 2..=2, expand: date_trunc },
        Macro { names: &["date_bin"], arguments: 2..=3, expand: date_bin },
        Macro { names: &["time_bucket"], arguments: 2..=3, expand: time_bucket },
        Macro { names: &["last_day"], arguments: 1..=2, expand: last_day },
    ];
    dialect.macros.extend(macros.into_iter().flat_map(Macro::functions));
}

fn result_type(types: &[DataType]) -> DataType {
    types.get(1).map_or(LOCAL_TIME, timestamp_like)
}

/// The name of a unit. A constant one is checked while the query is planned.
pub(super) fn unit_argument(call: &Call, at: usize) -> Result<Expr> {
    let unit = argument(call, at, "a unit such as 'day'", is_text)?;
    Ok(literal_text(&unit).map(Unit::parse).transpose()?.map_or(unit, |unit| lit(unit.name())))
}

fn date_trunc(call: Call) -> Result<Expr> {
    let unit = unit_argument(&call, 0)?;
    if is_time_of_day(&call.types[1]) || has_other_zone(&call.types[1]) {
        return Ok(datetime::date_trunc().call(vec![unit, call.arguments[1].clone()]));
    }
    Ok(DATE_TRUNC.call(vec![unit, time_argument(&call, 1)?]))
}

fn local_time(microseconds: i64) -> Expr {
    lit(ScalarValue::TimestampMicrosecond(Some(microseconds), None))
}

fn date_bin(call: Call) -> Result<Expr> {
    if is_time_of_day(&call.types[1]) {
        return Ok(datetime::date_bin().call(call.arguments));
    }
    let origin = match call.types.get(2) {
        // An origin without a zone is a local time in the zone of the times.
        Some(_) => cast(time_argument(&call, 2)?, timestamp_like(&call.types[1])),
        None => local_time(0),
    };
    Ok(DATE_BIN.call(vec![interval_argument(&call, 0)?, time_argument(&call, 1)?, origin]))
}

/// Its third argument is an origin, or an interval by which to move the usual origin.
fn time_bucket(call: Call) -> Result<Expr> {
    let width = interval_argument(&call, 0)?;
    let has_months = (interval_part("year", width.clone())? + interval_part("month", width.clone())?).gt(lit(0));
    let usual = when(has_months, local_time(START_OF_2000)).otherwise(local_time(FIRST_MONDAY_OF_2000))?;
    let origin = match call.types.get(2) {
        Some(ty) if is_interval(ty) => usual + call.arguments[2].clone(),
        Some(_) => time_argument(&call, 2)?,
        None => usual,
    };
    let start = DATE_BIN.call(vec![width, time_argument(&call, 1)?, origin]);
    Ok(if is_date(&call.types[1]) { cast(start, DataType::Date32) } else { start })
}

fn last_day(call: Call) -> Result<Expr> {
    let unit = match call.arguments.get(1) {
        None => Unit::Month,
        Some(_) if call.types[1].is_null() => return Ok(lit(ScalarValue::Date32(None))),
        Some(unit) => match literal_text(unit) {
            Some(name) => Unit::parse(name)?,
            None => return plan_err!("`last_day` takes a constant unit, as in last_day(ordered, 'quarter')"),
        },
    };
    let start = DATE_TRUNC.call(vec![lit(unit.name()), date_argument(&call, 0)?]);
    Ok(cast(start, DataType::Date32) + of_units(unit, lit(1)) - lit(1))
}

fn truncate_all(arguments: &Arguments) -> Result<ArrayRef> {
    let times = times(arguments, 1)?;
    let starts = match constant_text(arguments, 0)? {
        Some(name) => {
            let unit = Unit::parse(&name)?;
            times.try_unary(|time| truncate(unit, time))
        }
        None => map_values(pairs(parsed(arguments, 0, Unit::parse)?, &times), |(unit, time)| truncate(unit, time)),
    };
    typed(arguments, starts?)
}

/// Weeks start on Monday. Centuries and millennia start with a year that ends in 1, as in PostgreSQL.
fn truncate(unit: Unit, time: i64) -> Result<i64> {
    match unit.length() {
        Length::Microseconds(length) => Ok(time - (in_range(time)? - FIRST_MONDAY_OF_2000).rem_euclid(length)),
        Length::Months(length) => {
            let month = month_number(to_datetime(time)?);
            let origin = if matches!(unit, Unit::Century | Unit::Millennium) { 12 } else { 0 };
            let start = month - (month - origin).rem_euclid(length);
            let date = NaiveDate::from_ymd_opt(start.div_euclid(12) as i32, start.rem_euclid(12) as u32 + 1, 1);
            date.map(midnight).ok_or_else(out_of_range)
        }
    }
}

fn bin_all(arguments: &Arguments) -> Result<ArrayRef> {
    let widths = intervals(arguments, 0)?;
    let origins = times(arguments, 2)?;
    let starts = map_values(pairs(pairs(&widths, &origins), &times(arguments, 1)?), |((width, origin), time)| {
        bin(width, in_range(time)?, in_range(origin)?)
    });
    typed(arguments, starts?)
}

fn bin(width: IntervalMonthDayNano, time: i64, origin: i64) -> Result<i64> {
    let microseconds = length(width)?;
    if microseconds <= 0 {
        return exec_err!("the width of a bin must be a microsecond or more");
    }
    if width.months == 0 {
        return time.checked_sub((time - origin).rem_euclid(microseconds)).ok_or_else(out_of_range);
    }
    if width.days != 0 || width.nanoseconds != 0 {
        return exec_err!("the width of a bin cannot have both months and days or hours");
    }
    let origin = to_datetime(origin)?;
    let step = i64::from(width.months);
    let months = (month_number(to_datetime(time)?) - month_number(origin)).div_euclid(step) * step;
    let start = from_datetime(add_months(origin, months)?);
    if start <= time { Ok(start) } else { add_months(origin, months - step).map(from_datetime) }
}

#[cfg(test)]
mod tests {
    use datafusion::common::DFSchema;
    use datafusion::functions::datetime::expr_fn::date_trunc;

    use super::*;
    use crate::testing::{check, check_error};

    #[test]
    fn times_of_all_years_are_truncated() {
        check("date_trunc('hour', ts)", "2024-01-31T23:00:00Z: Timestamp(µs, \"UTC\")");
        check("date_trunc('Quarter', date '9999-12-31')", "9999-10-01T00:00:00: Timestamp(µs)");
        check("date_trunc('week', timestamp '0001-01-07 10:00')", "0001-01-01T00:00:00: Timestamp(µs)");
        check("date_trunc('century', day)", "2001-01-01T00:00:00: Timestamp(µs)");
        check("date_trunc('minute', time '10:20:30')", "10:20:00: Time64(ns)");
        check("date_trunc(null, null)", "null: Timestamp(µs)");
        check_error("select date_trunc('fortnight', ts) from t where false", "no unit of time");
    }

    #[test]
    fn a_frame_built_in_rust_gets_our_function() {
        let call = date_trunc(lit("day"), local_time(0));
        let resolved = crate::resolve::resolve_expression(call, &DFSchema::empty()).unwrap();
        assert_eq!(resolved, DATE_TRUNC.call(vec![lit("day"), local_time(0)]));
    }

    #[test]
    fn times_of_all_years_are_binned() {
        check("date_bin(interval '20 minutes', ts)", "2024-01-31T23:20:00Z: Timestamp(µs, \"UTC\")");
        check(
            "date_bin('1 hour', timestamp '9999-01-01 10:10', '0001-01-01 00:20')",
            "9999-01-01T09:20:00: Timestamp(µs)",
        );
        check("date_bin(interval '2 months', day, date '2030-01-31' + 1)", "2023-12-01T00:00:00: Timestamp(µs)");
        check("time_bucket(interval '1 week', day)", "2024-01-29: Date32");
        check("time_bucket(interval '5 months', day)", "2023-10-01: Date32");
        check("time_bucket(interval '1 day', ts, interval '2 hours')", "2024-01-31T02:00:00Z: Timestamp(µs, \"UTC\")");
        check_error("select date_bin(interval '0 days', ts) from t", "a microsecond or more");
    }

    #[test]
    fn a_unit_has_a_last_day() {
        check("last_day(day + 1)", "2024-02-29: Date32");
        check("last_day(ts, quarter)", "2024-03-31: Date32");
        check("last_day('9999-12-05')", "9999-12-31: Date32");
    }
}
