//! Makes times from the clock, from their fields and from counts since 1970, and such counts from times.

use chrono::NaiveDate;
use datafusion::arrow::array::{Array, ArrayRef, AsArray, Int64Array};
use datafusion::arrow::compute;
use datafusion::arrow::datatypes::{DataType, Decimal128Type, Float64Type, Int64Type};
use datafusion::common::config::ConfigOptions;
use datafusion::common::{Result, exec_err, plan_err};
use datafusion::functions::datetime;
use datafusion::logical_expr::{Expr, cast, lit};

use super::arguments::{LOCAL_TIME, date_argument, instant_type, is_text, number_argument, time_argument};
use super::interval::of_units;
use super::patterns::{Notation, read_time};
use super::unit::Unit;
use super::values::{
    DAY, HOUR, MILLISECOND, MINUTE, SECOND, in_range, map_values, midnight, out_of_range, pairs, primitives, times,
    typed,
};
use crate::define::{Arguments, Call, Kernel, Macro};
use crate::dialect::Dialect;

/// The second argument of these three is the microseconds in the unit that is counted.
const FROM_EPOCH: Kernel =
    Kernel { name: "kindling_from_epoch", returns: |_| instant_type(), compute: |values| read_counts(values, false) };
const TRY_FROM_EPOCH: Kernel = Kernel {
    name: "kindling_try_from_epoch",
    returns: |_| instant_type(),
    compute: |values| read_counts(values, true),
};
const TO_EPOCH: Kernel = Kernel { name: "kindling_to_epoch", returns: |_| DataType::Int64, compute: write_counts };
const FROM_FIELDS: Kernel = Kernel { name: "kindling_make_timestamp", returns: |_| LOCAL_TIME, compute: from_fields };

pub(super) fn register(dialect: &mut Dialect) {
    dialect.functions.extend([FROM_EPOCH, TRY_FROM_EPOCH, TO_EPOCH, FROM_FIELDS].map(Kernel::function));
    let unary = |names, expand| Macro { names, arguments: 1..=1, expand };
    let macros = [
        Macro {
            names: &[
                "now",
                "current_timestamp",
                "get_current_timestamp",
                "transaction_timestamp",
                "statement_timestamp",
            ],
            arguments: 0..=0,
            expand: |_| Ok(now(instant_type())),
        },
        Macro { names: &["localtimestamp", "getdate", "sysdate"], arguments: 0..=0, expand: |_| Ok(now(LOCAL_TIME)) },
        Macro { names: &["today", "curdate"], arguments: 0..=0, expand: |_| Ok(datetime::current_date().call(vec![])) },
        Macro { names: &["make_timestamp", "timestamp_from_parts"], arguments: 1..=6, expand: make_timestamp },
        Macro {
            names: &["make_timestamptz"],
            arguments: 1..=6,
            expand: |call| Ok(cast(make_timestamp(call)?, instant_type())),
        },
        Macro {
            names: &["date_from_parts", "datefromparts"],
            arguments: 3..=3,
            expand: |call| Ok(datetime::make_date().call(call.arguments)),
        },
        Macro { names: &["unix_timestamp", "to_unix_timestamp"], arguments: 0..=2, expand: unix_timestamp },
        Macro { names: &["to_unixtime"], arguments: 1..=usize::MAX, expand: to_unixtime },
        unary(&["date"], |call| date_argument(&call, 0)),
        unary(&["timestamp_seconds"], |call| Ok(from_epoch(number_argument(&call, 0)?, SECOND, false))),
        unary(&["timestamp_millis"], |call| Ok(from_epoch(number_argument(&call, 0)?, MILLISECOND, false))),
        unary(&["timestamp_micros"], |call| Ok(from_epoch(number_argument(&call, 0)?, 1, false))),
        unary(&["unix_date"], |call| Ok(to_epoch(date_argument(&call, 0)?, DAY))),
        unary(&["unix_seconds"], |call| Ok(to_epoch(time_argument(&call, 0)?, SECOND))),
        unary(&["unix_millis"], |call| Ok(to_epoch(time_argument(&call, 0)?, MILLISECOND))),
        unary(&["unix_micros", "epoch_us"], |call| Ok(to_epoch(time_argument(&call, 0)?, 1))),
        unary(&["epoch_ms"], |call| match call.types[0].is_numeric() {
            true => Ok(cast(from_epoch(number_argument(&call, 0)?, MILLISECOND, false), LOCAL_TIME)),
            // DuckDB rounds to the nearest millisecond.
            false => Ok(to_epoch(time_argument(&call, 0)? + of_units(Unit::Microsecond, lit(500)), MILLISECOND)),
        }),
    ];
    dialect.macros.extend(macros.into_iter().flat_map(Macro::functions));
}

/// It calls DataFusion's `now`, by which a plan is known to depend on the time.
fn now(ty: DataType) -> Expr {
    cast(datetime::now(&ConfigOptions::default()).call(vec![]), ty)
}

/// The instant that is `count` units after the start of 1970. `unit` is in microseconds.
pub(super) fn from_epoch(count: Expr, unit: i64, null_if_too_large: bool) -> Expr {
    if null_if_too_large { TRY_FROM_EPOCH } else { FROM_EPOCH }.call(vec![count, lit(unit)])
}

/// The whole units from the start of 1970 to `time`, rounded down.
pub(super) fn to_epoch(time: Expr, unit: i64) -> Expr {
    TO_EPOCH.call(vec![time, lit(unit)])
}

fn unix_timestamp(call: Call) -> Result<Expr> {
    let time = match call.arguments.len() {
        0 => now(instant_type()),
        2 if is_text(&call.types[0]) => read_time(&call, Notation::Spark, false)?,
        _ => time_argument(&call, 0)?,
    };
    Ok(to_epoch(time, SECOND))
}

fn to_unixtime(call: Call) -> Result<Expr> {
    Ok(match call.arguments.len() {
        1 if call.types[0].is_numeric() => datetime::to_unixtime().call(call.arguments),
        1 => to_epoch(time_argument(&call, 0)?, SECOND),
        _ => to_epoch(read_time(&call, Notation::PostgresOrSpark, false)?, SECOND),
    })
}

fn make_timestamp(call: Call) -> Result<Expr> {
    let mut numbers = (0..call.arguments.len()).map(|at| number_argument(&call, at)).collect::<Result<Vec<_>>>()?;
    match numbers.len() {
        1 => Ok(cast(from_epoch(numbers.remove(0), 1, false), LOCAL_TIME)),
        6 => Ok(FROM_FIELDS.call(numbers)),
        _ => plan_err!("`{}` takes a year, month, day, hour, minute and second, or microseconds since 1970", call.name),
    }
}

fn read_counts(arguments: &Arguments, null_if_too_large: bool) -> Result<ArrayRef> {
    let counts = arguments.array(0)?;
    let units = primitives::<Int64Type>(&arguments.array(1)?)?;
    let products: Vec<Option<i128>> = if counts.data_type().is_floating() {
        // The whole part is multiplied as an integer, since a float cannot hold the microseconds of a distant year.
        map_values(pairs(&primitives::<Float64Type>(&counts)?, &units), |(count, unit)| {
            let whole = if count.is_finite() { count as i128 } else { i128::MAX };
            Ok(whole.saturating_mul(unit.into()).saturating_add((count.fract() * unit as f64).round() as i128))
        })?
    } else if counts.data_type().is_decimal() {
        // A count that has too many digits for this type becomes null, and is then out of range like any large one.
        let millionths = compute::cast(&counts, &DataType::Decimal128(38, 6))?;
        let millionths = millionths.as_primitive::<Decimal128Type>().iter().enumerate();
        let counts = millionths.map(|(row, count)| counts.is_valid(row).then(|| count.unwrap_or(i128::MAX)));
        map_values(pairs(counts, &units), |(count, unit)| Ok(count.saturating_mul(unit.into()).div_euclid(1_000_000)))?
    } else {
        map_values(pairs(&primitives::<Int64Type>(&counts)?, &units), |(count, unit)| {
            Ok(i128::from(count) * i128::from(unit))
        })?
    };
    let narrow = |product: i128| match product.try_into().map_err(|_| out_of_range()).and_then(in_range) {
        Err(_) if null_if_too_large => Ok(None),
        time => time.map(Some),
    };
    typed(arguments, products.into_iter().map(|product| product.map_or(Ok(None), narrow)).collect::<Result<_>>()?)
}

fn write_counts(arguments: &Arguments) -> Result<ArrayRef> {
    let units = primitives::<Int64Type>(&arguments.array(1)?)?;
    let counts = map_values(pairs(&times(arguments, 0)?, &units), |(time, unit)| {
        time.checked_div_euclid(unit).ok_or_else(out_of_range)
    });
    typed(arguments, counts?)
}

fn from_fields(arguments: &Arguments) -> Result<ArrayRef> {
    let field = |at| primitives::<Int64Type>(&arguments.array(at)?);
    let days: Int64Array = map_values(pairs(pairs(&field(0)?, &field(1)?), &field(2)?), |((year, month), day)| {
        let date = || NaiveDate::from_ymd_opt(year.try_into().ok()?, month.try_into().ok()?, day.try_into().ok()?);
        date().map_or_else(|| exec_err!("there is no date {year}-{month}-{day}"), |date| Ok(midnight(date)))
    })?;
    let seconds = primitives::<Float64Type>(&arguments.array(5)?)?;
    let clocks: Int64Array = map_values(pairs(pairs(&field(3)?, &field(4)?), &seconds), |((hour, minute), second)| {
        if !(0..24).contains(&hour) || !(0..60).contains(&minute) || !(0.0..=60.0).contains(&second) {
            return exec_err!("there is no time {hour}:{minute}:{second}");
        }
        Ok(hour * HOUR + minute * MINUTE + (second * 1e6).round() as i64)
    })?;
    typed(arguments, map_values(pairs(&days, &clocks), |(day, clock)| in_range(day + clock))?)
}

#[cfg(test)]
mod tests {
    use crate::testing::{check, check_error, check_query};

    #[test]
    fn the_clock_gives_microseconds() {
        check("nullif(current_timestamp, now())", "null: Timestamp(µs, \"UTC\")");
        check("nullif(getdate(), localtimestamp)", "null: Timestamp(µs)");
        check("today() = current_date and now() + interval '5000 years' > ts", "true: Boolean");
        check_query("select count(*) from (values (now()), (timestamp '9999-12-31'))", "2");
    }

    #[test]
    fn times_are_made_of_fields() {
        check("make_timestamp(9000, j, i, 4, 5, d)", "9000-03-07T04:05:04.550: Timestamp(µs)");
        check("make_timestamp(2020, 1, n, 0, 0, 0)", "null: Timestamp(µs)");
        check("date(ts)", "2024-01-31: Date32");
        check_error("select make_timestamp(2023, 2, 29, 0, 0, 0)", "no date 2023-2-29");
        check_error("select make_timestamp(2023, 2, 1, 25, 0, 0)", "no time 25:0:0");
    }

    #[test]
    fn times_are_counted_from_1970() {
        check("unix_timestamp(timestamp '1969-12-31 23:59:59.5')", "-1: Int64");
        check("unix_timestamp('02/01/1970', 'dd/MM/yyyy')", "86400: Int64");
        check("epoch_ms(timestamp '1970-01-01 00:00:00.0016')", "2: Int64");
        check("to_unixtime('9999-12-31')", "253402214400: Int64");
        check("epoch_ms(epoch_ms(ts) + 5)", "2024-01-31T23:30:00.005: Timestamp(µs)");
        check("timestamp_seconds(253402214400.000001)", "9999-12-31T00:00:00.000001Z: Timestamp(µs, \"UTC\")");
        check("timestamp_seconds(-f)", "1969-12-31T23:59:57.500Z: Timestamp(µs, \"UTC\")");
        check_error("select timestamp_seconds(9223372036854775807)", "out of range");
    }
}
