//! Counts the units between two times.

use std::sync::Arc;

use chrono::{Datelike, NaiveDateTime};
use datafusion::arrow::array::{ArrayRef, Float64Array, IntervalMonthDayNanoArray};
use datafusion::arrow::datatypes::{DataType, IntervalMonthDayNano};
use datafusion::common::Result;
use datafusion::functions::{datetime, math};
use datafusion::logical_expr::{Expr, lit, when};

use super::arguments::{INTERVAL, argument, clock_argument, date_argument, time_argument};
use super::truncate::unit_argument;
use super::unit::{Length, Unit};
use super::values::{
    DAY, add_months, from_datetime, in_range, map_values, month_number, pairs, parsed, times, to_datetime, typed,
};
use crate::define::{Arguments, Call, Kernel, Macro};
use crate::dialect::Dialect;

/// These three take a unit, a start and an end.
const BOUNDARIES: Kernel = Kernel {
    name: "kindling_date_diff",
    returns: |_| DataType::Int64,
    compute: |arguments| count_units(arguments, boundaries),
};
/// A month is whole on the last day of a shorter one, as in DuckDB.
pub(super) const WHOLE: Kernel = Kernel {
    name: "kindling_date_sub",
    returns: |_| DataType::Int64,
    compute: |arguments| count_units(arguments, |unit, start, end| whole_units(unit, start, end, true)),
};
/// A month is whole only once its day is reached, as in Spark and MySQL.
const ELAPSED: Kernel = Kernel {
    name: "kindling_timestampdiff",
    returns: |_| DataType::Int64,
    compute: |arguments| count_units(arguments, |unit, start, end| whole_units(unit, start, end, false)),
};
/// These two take an end and a start.
const MONTHS_BETWEEN: Kernel = Kernel {
    name: "kindling_months_between",
    returns: |_| DataType::Float64,
    compute: |arguments| Ok(Arc::new(compare::<_, Float64Array>(arguments, months_between)?)),
};
const AGE: Kernel = Kernel {
    name: "kindling_age",
    returns: |_| INTERVAL,
    compute: |arguments| Ok(Arc::new(compare::<_, IntervalMonthDayNanoArray>(arguments, age)?)),
};

pub(super) fn register(dialect: &mut Dialect) {
    dialect.functions.extend([BOUNDARIES, WHOLE, ELAPSED, MONTHS_BETWEEN, AGE].map(Kernel::function));
    let macros = [
        Macro {
            names: &["datediff", "date_diff"],
            arguments: 2..=3,
            expand: |call| match call.arguments.len() {
                2 => Ok(BOUNDARIES.call(vec![lit("day"), date_argument(&call, 1)?, date_argument(&call, 0)?])),
                _ => count(&call, BOUNDARIES),
            },
        },
        Macro { names: &["timestampdiff", "timestamp_diff"], arguments: 3..=3, expand: |call| count(&call, ELAPSED) },
        Macro { names: &["months_between"], arguments: 2..=3, expand: expand_months_between },
        Macro {
            names: &["age"],
            arguments: 1..=2,
            expand: |call| match call.arguments.len() {
                1 => Ok(AGE.call(vec![datetime::current_date().call(vec![]), time_argument(&call, 0)?])),
                _ => Ok(AGE.call(vec![time_argument(&call, 0)?, time_argument(&call, 1)?])),
            },
        },
    ];
    dialect.macros.extend(macros.into_iter().flat_map(Macro::functions));
}

pub(super) fn count(call: &Call, kernel: Kernel) -> Result<Expr> {
    Ok(kernel.call(vec![unit_argument(call, 0)?, clock_argument(call, 1)?, clock_argument(call, 2)?]))
}

/// Spark rounds it to eight places, unless a third argument is false.
fn expand_months_between(call: Call) -> Result<Expr> {
    let months = MONTHS_BETWEEN.call(vec![time_argument(&call, 0)?, time_argument(&call, 1)?]);
    let rounded = math::round().call(vec![months.clone(), lit(8)]);
    if call.arguments.len() == 2 {
        return Ok(rounded);
    }
    let is_rounded = argument(&call, 2, "a boolean", |ty| *ty == DataType::Boolean)?;
    when(is_rounded.clone(), rounded).when(!is_rounded, months).end()
}

fn count_units(arguments: &Arguments, count: fn(Unit, i64, i64) -> Result<i64>) -> Result<ArrayRef> {
    let starts = times(arguments, 1)?;
    let ends = times(arguments, 2)?;
    let rows = pairs(parsed(arguments, 0, Unit::parse)?, pairs(&starts, &ends));
    typed(arguments, map_values(rows, |(unit, (start, end))| count(unit, in_range(start)?, in_range(end)?))?)
}

/// How often a unit begins after `start` and up to `end`. Weeks are sevens of days, as in DuckDB.
fn boundaries(unit: Unit, start: i64, end: i64) -> Result<i64> {
    let crossed = |start: i64, end: i64, length| end.div_euclid(length) - start.div_euclid(length);
    Ok(match unit.length() {
        Length::Microseconds(_) if unit == Unit::Week => crossed(start, end, DAY) / 7,
        Length::Microseconds(length) => crossed(start, end, length),
        Length::Months(length) => crossed(month_number(to_datetime(start)?), month_number(to_datetime(end)?), length),
    })
}

fn whole_units(unit: Unit, start: i64, end: i64, last_day_completes: bool) -> Result<i64> {
    let length = match unit.length() {
        Length::Microseconds(length) => return Ok((end - start) / length),
        Length::Months(length) => length,
    };
    let earlier = to_datetime(start.min(end))?;
    let later = to_datetime(start.max(end))?;
    let months = month_number(later) - month_number(earlier);
    let is_short = match last_day_completes {
        true => add_months(earlier, months)? > later,
        false => time_in_month(earlier) > time_in_month(later),
    };
    Ok((months - i64::from(is_short)) / length * (end - start).signum())
}

fn compare<T, C: FromIterator<Option<T>>>(
    arguments: &Arguments,
    compute: fn(NaiveDateTime, NaiveDateTime) -> T,
) -> Result<C> {
    map_values(pairs(&times(arguments, 0)?, &times(arguments, 1)?), |(end, start)| {
        Ok(compute(to_datetime(end)?, to_datetime(start)?))
    })
}

/// The microseconds since the start of the month.
fn time_in_month(time: NaiveDateTime) -> i64 {
    i64::from(time.day0()) * DAY + from_datetime(time).rem_euclid(DAY)
}

/// It is whole for the same day of two months, or for their last days. Else a month has 31 days.
fn months_between(end: NaiveDateTime, start: NaiveDateTime) -> f64 {
    let months = (month_number(end) - month_number(start)) as f64;
    let is_last_day = |time: NaiveDateTime| time.day() == u32::from(time.num_days_in_month());
    if end.day() == start.day() || (is_last_day(end) && is_last_day(start)) {
        return months;
    }
    months + (time_in_month(end) - time_in_month(start)) as f64 / (31 * DAY) as f64
}

/// Subtracts field by field. Days are borrowed from the month of the earlier time, as in PostgreSQL.
fn age(end: NaiveDateTime, start: NaiveDateTime) -> IntervalMonthDayNano {
    if end < start {
        return age(start, end).wrapping_neg();
    }
    let mut months = month_number(end) - month_number(start);
    let mut rest = time_in_month(end) - time_in_month(start);
    if rest < 0 {
        months -= 1;
        rest += i64::from(start.num_days_in_month()) * DAY;
    }
    IntervalMonthDayNano::new(months as i32, (rest / DAY) as i32, rest % DAY * 1_000)
}

#[cfg(test)]
mod tests {
    use crate::testing::{check, check_error, check_query};

    #[test]
    fn datediff_counts_boundaries() {
        check("datediff('month', day, date '2024-02-01')", "1: Int64");
        check("datediff(year, day, '9999-01-01')", "7975: Int64");
        check("datediff(day, day, ts + interval '30 minutes')", "1: Int64");
        check("date_diff('hour', timestamp '1970-01-01 00:01', timestamp '1969-12-31 23:59')", "-1: Int64");
        check("datediff('week', day, day + 13)", "1: Int64");
        check("datediff(day, '2024-01-01')", "30: Int64");
        check("date_diff(ts, date '2023-12-31', month)", "1: Int64");
        check("datediff(null, day, null)", "null: Int64");
        check_query("select datediff(u, day, ts) from t, (values ('hour'), ('day')) v(u) order by 1", "0 | 23");
        check_error("select datediff('day', i, day) from t", "argument 2 of `datediff` must be a date");
    }

    #[test]
    fn other_functions_count_whole_units() {
        check("timestampdiff(hour, day, ts)", "23: Int64");
        check("timestampdiff(month, day, date '2024-02-29')", "0: Int64");
        check("date_sub('month', day, date '2024-02-29')", "1: Int64");
        check("date_sub('year', day, date '2021-02-01')", "-2: Int64");
    }

    #[test]
    fn months_have_fractions_or_days() {
        check("months_between(date '2024-04-30', day)", "3.0: Float64");
        check("months_between('1997-02-28 10:30:00', '1996-10-30')", "3.94959677: Float64");
        check_query("select age(date '2001-04-10', date '1957-06-13')::text", "43 years 9 months 27 days");
        check_query("select age(day, ts)::text from t", "-23:30:00");
    }
}
