//! `extract`, `date_part`, and the functions that are named after one field.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, Float64Array, Int32Array};
use datafusion::arrow::datatypes::{DataType, IntervalMonthDayNano};
use datafusion::common::{Result, ScalarValue, plan_err};
use datafusion::functions::datetime;
use datafusion::logical_expr::planner::{ExprPlanner, PlannerResult};
use datafusion::logical_expr::{Expr, cast, lit};

use super::arguments::{clock_argument, expand_datafusion_call, is_interval};
use super::construct::to_epoch;
use super::interval::intervals;
use super::unit::Unit;
use super::values::{HOUR, MILLISECOND, MINUTE, SECOND, map_values, pairs, parsed};
use crate::define::texts::literal_text;
use crate::define::{Arguments, Call, Kernel, Macro};
use crate::dialect::Dialect;

const INTERVAL_PART: Kernel =
    Kernel { name: "kindling_interval_part", returns: |_| DataType::Int32, compute: interval_parts };
const INTERVAL_SECONDS: Kernel =
    Kernel { name: "kindling_interval_seconds", returns: |_| DataType::Float64, compute: interval_seconds };

const DATE_PART: Macro = Macro { names: &["date_part", "datepart"], arguments: 2..=2, expand: date_part };

/// The fields that are no units: each one's name, and then its other spellings.
const OTHER_FIELDS: [&[&str]; 10] = [
    &["dow", "dayofweek", "weekday"],
    &["isodow", "dayofweekiso", "dayofweek_iso"],
    &["doy", "dayofyear"],
    &["isoyear", "yearofweek", "yearofweekiso"],
    &["yearweek"],
    &["epoch"],
    &["epoch_second", "epoch_seconds"],
    &["epoch_millisecond", "epoch_milliseconds"],
    &["epoch_microsecond", "epoch_microseconds"],
    &["nanosecond", "nanoseconds"],
];

pub(super) fn register(dialect: &mut Dialect) {
    dialect.functions.extend([INTERVAL_PART, INTERVAL_SECONDS].map(Kernel::function));
    dialect.expr_planners.push(Arc::new(ExtractPlanner));
    dialect
        .expr_rewrites
        .push(|expr, schema| expand_datafusion_call(expr, schema, "date_part", datetime::date_part, date_part));
    let names = &[
        "millennium",
        "century",
        "decade",
        "year",
        "isoyear",
        "yearofweek",
        "quarter",
        "month",
        "week",
        "weekofyear",
        "weekiso",
        "yearweek",
        "day",
        "dayofmonth",
        "dayofweek",
        "dayofweekiso",
        "isodow",
        "dayofyear",
        "hour",
        "minute",
        "second",
        "millisecond",
        "microsecond",
        "epoch",
    ];
    let macros = [
        DATE_PART,
        Macro { names, arguments: 1..=1, expand: |call| extract(call.name, &call, 0) },
        Macro {
            names: &["weekday"],
            arguments: 1..=1,
            expand: |_| {
                plan_err!("engines number `weekday` differently; use dayofweek (Sunday is 0) or isodow (Monday is 1)")
            },
        },
    ];
    dialect.macros.extend(macros.into_iter().flat_map(Macro::functions));
}

#[derive(Debug)]
struct ExtractPlanner;

impl ExprPlanner for ExtractPlanner {
    fn plan_extract(&self, arguments: Vec<Expr>) -> Result<PlannerResult<Vec<Expr>>> {
        Ok(match DATE_PART.functions().next() {
            Some(function) => PlannerResult::Planned(function.call(arguments)),
            None => PlannerResult::Original(arguments),
        })
    }
}

/// The usual name of the field that `spelling` stands for.
pub(super) fn find_field(spelling: &str) -> Option<&'static str> {
    let other = OTHER_FIELDS.iter().find(|names| names.iter().any(|name| name.eq_ignore_ascii_case(spelling)));
    other.map(|names| names[0]).or_else(|| Unit::find(spelling).map(Unit::name))
}

fn date_part(call: Call) -> Result<Expr> {
    match literal_text(&call.arguments[0]) {
        Some(field) => extract(field.trim_matches(['\'', '"']), &call, 1),
        None if call.types[0].is_null() => Ok(lit(ScalarValue::Int32(None))),
        None => plan_err!("`{0}` takes a constant field first, as in {0}('year', ordered)", call.name),
    }
}

/// A field of the argument at `at`.
fn extract(spelling: &str, call: &Call, at: usize) -> Result<Expr> {
    let Some(field) = find_field(spelling) else {
        let others = OTHER_FIELDS.map(|names| names[0]).join(", ");
        return plan_err!(
            "'{spelling}' is no field of a time; choose a unit such as year or hour, or one of: {others}"
        );
    };
    if is_interval(&call.types[at]) {
        return interval_part(field, call.arguments[at].clone());
    }
    let time = clock_argument(call, at)?;
    let part = |field: &str| datetime::date_part().call(vec![lit(field), time.clone()]);
    Ok(match field {
        "decade" => part("year") / lit(10),
        "century" => (part("year") + lit(99)) / lit(100),
        "millennium" => (part("year") + lit(999)) / lit(1_000),
        "yearweek" => part("isoyear") * lit(100) + part("week"),
        "epoch_second" => to_epoch(time, SECOND),
        "epoch_millisecond" => to_epoch(time, MILLISECOND),
        "epoch_microsecond" => to_epoch(time, 1),
        _ => part(field),
    })
}

pub(super) fn interval_part(field: &str, interval: Expr) -> Result<Expr> {
    match field {
        "epoch" => Ok(INTERVAL_SECONDS.call(vec![interval])),
        "nanosecond" => Ok(cast(interval_part("microsecond", interval)?, DataType::Int64) * lit(1_000_i64)),
        _ if Unit::find(field).is_some() => Ok(INTERVAL_PART.call(vec![lit(field), interval])),
        _ => plan_err!("an interval has no field '{field}'; 'epoch' gives its length in seconds"),
    }
}

fn interval_parts(arguments: &Arguments) -> Result<ArrayRef> {
    let intervals = intervals(arguments, 1)?;
    let rows = pairs(parsed(arguments, 0, Unit::parse)?, &intervals);
    Ok(Arc::new(map_values::<_, _, Int32Array>(rows, |(unit, interval)| Ok(part_of(unit, interval)))?))
}

fn part_of(unit: Unit, interval: IntervalMonthDayNano) -> i32 {
    let time = interval.nanoseconds / 1_000;
    match unit {
        Unit::Microsecond => (time % MINUTE) as i32,
        Unit::Millisecond => (time % MINUTE / MILLISECOND) as i32,
        Unit::Second => (time % MINUTE / SECOND) as i32,
        Unit::Minute => (time % HOUR / MINUTE) as i32,
        Unit::Hour => (time / HOUR) as i32,
        Unit::Day => interval.days,
        Unit::Week => interval.days / 7,
        Unit::Month => interval.months % 12,
        Unit::Quarter => interval.months % 12 / 3 + 1,
        Unit::Year => interval.months / 12,
        Unit::Decade => interval.months / 120,
        Unit::Century => interval.months / 1_200,
        Unit::Millennium => interval.months / 12_000,
    }
}

/// A year has 365.25 days here, and a month beside the years has 30.
fn interval_seconds(arguments: &Arguments) -> Result<ArrayRef> {
    let seconds: Float64Array = intervals(arguments, 0)?.unary(|interval| {
        let days = f64::from(interval.months / 12) * 365.25 + f64::from(interval.months % 12 * 30);
        ((days + f64::from(interval.days)) * 86_400e6 + interval.nanoseconds as f64 / 1e3) / 1e6
    });
    Ok(Arc::new(seconds))
}

#[cfg(test)]
mod tests {
    use crate::testing::{check, check_error, check_query};

    #[test]
    fn the_checker_knows_every_field() {
        use kindling_resolver::{Kind, is_built_in};
        super::OTHER_FIELDS.into_iter().flatten().for_each(|name| assert!(is_built_in(Kind::Unit, name), "{name}"));
    }

    #[test]
    fn times_have_fields() {
        let sunday = "from (select timestamp '9999-01-03 04:05:06.5' as x)";
        check_query(
            &format!("select year(x), isoyear(x), week(x), yearweek(x), quarter(x) {sunday}"),
            "9999,9998,53,999853,1",
        );
        check_query(&format!("select dayofweek(x), isodow(x), dayofyear(x), day(x) {sunday}"), "0,7,3,3");
        check_query(&format!("select hour(x), minute(x), second(x), millisecond(x) {sunday}"), "4,5,6,6500");
        check_query("select extract(century from day), decade(day), millennium(date '2000-12-31') from t", "21,202,2");
        check("extract(epoch from date '9999-12-31')", "253402214400.0: Float64");
        check("extract(years from '0001-02-03')", "1: Int32");
        check("date_part(epoch_second, ts)", "1706743800: Int64");
        check("month(null)", "null: Int32");
        check("year(ts) = 2024", "true: Boolean");
        check_error("select date_part('age', ts) from t", "no field");
        check_error("select weekday(day) from t", "isodow");
    }

    #[test]
    fn intervals_and_differences_have_fields() {
        let gap = "from (select ts - timestamp '1900-01-01 00:00:00.25' as x from t)";
        check_query(&format!("select day(x), hour(x), minute(x), second(x) {gap}"), "45320,23,29,59");
        check_query(&format!("select extract(epoch from x) {gap}"), "3915732599.75");
        check("extract(month from interval '14 months')", "2: Int32");
        check("epoch(interval '1 year 1 month')", "34149600.0: Float64");
        check_error("select extract(dow from interval '1 day')", "an interval has no field");
    }
}
