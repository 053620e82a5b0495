//! SQL's timestamp types, and casts between times and text.

use std::sync::{Arc, LazyLock};

use chrono::{Datelike, NaiveDate, Utc};
use datafusion::arrow::array::{ArrayRef, Date32Array, Int64Array, StringViewArray};
use datafusion::arrow::compute::kernels::cast_utils::{Parser, string_to_datetime};
use datafusion::arrow::datatypes::{DataType, Date32Type, Field, FieldRef, Int64Type, IntervalMonthDayNano};
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{DFSchema, Result, ScalarValue, exec_err};
use datafusion::logical_expr::planner::TypePlanner;
use datafusion::logical_expr::{Expr, ExprSchemable, Operator, cast, lit, try_cast};
use datafusion::sql::sqlparser::ast::{self, TimezoneInfo};
use regex::Regex;

use super::arguments::{INTERVAL, LOCAL_TIME, instant_type, is_instant, is_interval, is_text, is_time_of_day};
use super::construct::from_epoch;
use super::interval::{TO_INTERVAL, intervals};
use super::values::{
    DAY, HOUR, MINUTE, SECOND, in_range, map_values, midnight, pairs, primitives, times, to_datetime, typed,
};
use super::zones::Zone;
use crate::define::texts::texts;
use crate::define::{Arguments, Kernel};
use crate::dialect::Dialect;

const TO_TEXT: Kernel = Kernel { name: "kindling_time_to_text", returns: |_| DataType::Utf8View, compute: to_text };
/// The second argument of both is a null of the type to read.
const FROM_TEXT: Kernel =
    Kernel { name: "kindling_text_to_time", returns: last_type, compute: |arguments| from_text(arguments, false) };
const TRY_FROM_TEXT: Kernel =
    Kernel { name: "kindling_try_text_to_time", returns: last_type, compute: |arguments| from_text(arguments, true) };
/// Rounds its second argument to a multiple of its first, in microseconds.
const ROUND: Kernel = Kernel { name: "kindling_round_time", returns: last_type, compute: round };

/// The names of the fields that SQL's timestamp types are planned as, by their digits after the point.
///
/// They tell a cast that was written in SQL from one that Arrow defines, which reads a number as microseconds.
const SQL_TYPES: [&str; 7] =
    ["timestamp(0)", "timestamp(1)", "timestamp(2)", "timestamp(3)", "timestamp(4)", "timestamp(5)", "timestamp(6)"];

pub(super) fn register(dialect: &mut Dialect) {
    dialect.type_planner = Some(Arc::new(TimestampTypes));
    dialect.functions.extend([TO_TEXT, FROM_TEXT, TRY_FROM_TEXT, ROUND].map(Kernel::function));
    dialect.expr_rewrites.extend([rewrite_cast, rewrite_concatenation]);
}

fn last_type(types: &[DataType]) -> DataType {
    types.last().cloned().unwrap_or(DataType::Null)
}

#[derive(Debug)]
struct TimestampTypes;

impl TypePlanner for TimestampTypes {
    fn plan_type_field(&self, sql_type: &ast::DataType) -> Result<Option<FieldRef>> {
        let (digits, ty) = match sql_type {
            ast::DataType::Timestamp(digits, TimezoneInfo::Tz | TimezoneInfo::WithTimeZone) => {
                (*digits, instant_type())
            }
            ast::DataType::Timestamp(digits, _)
            | ast::DataType::TimestampNtz(digits)
            | ast::DataType::Datetime(digits) => (*digits, LOCAL_TIME),
            ast::DataType::Custom(name, modifiers) => {
                let digits = modifiers.first().and_then(|digits| digits.parse().ok());
                match name.to_string().to_lowercase().as_str() {
                    "timestamp_tz" | "timestamp_ltz" | "timestampltz" => (digits, instant_type()),
                    "timestampntz" | "datetime2" => (digits, LOCAL_TIME),
                    _ => return Ok(None),
                }
            }
            _ => return Ok(None),
        };
        Ok(Some(Arc::new(Field::new(SQL_TYPES[digits.unwrap_or(6).min(6) as usize], ty, true))))
    }
}

fn rewrite_cast(expr: &Expr, schema: &DFSchema) -> Result<Option<Expr>> {
    let (value, field, is_try) = match expr {
        Expr::Cast(cast) => (&*cast.expr, &cast.field, false),
        Expr::TryCast(cast) => (&*cast.expr, &cast.field, true),
        _ => return Ok(None),
    };
    let to = field.data_type();
    if !to.is_temporal() && !to.is_string() {
        return Ok(None);
    }
    let from = value.get_type(schema)?;
    let recast = |value| if is_try { try_cast(value, to.clone()) } else { cast(value, to.clone()) };
    if let Some(digits) = SQL_TYPES.iter().position(|name| name == field.name()) {
        let time = recast(if from.is_numeric() { from_epoch(value.clone(), SECOND, is_try) } else { value.clone() });
        let step = 10_i64.pow(6 - digits as u32);
        return Ok(Some(if step == 1 { time } else { ROUND.call(vec![lit(step), time]) }));
    }
    if to.is_string() && has_own_text(&from) {
        return TO_TEXT.call(vec![value.clone()]).cast_to(to, schema).map(Some);
    }
    if *to == INTERVAL && matches!(from, DataType::Duration(_)) {
        return Ok(Some(TO_INTERVAL.call(vec![value.clone()])));
    }
    if !is_text(&from) || ![DataType::Date32, LOCAL_TIME, instant_type()].contains(to) {
        return Ok(None);
    }
    let Some(literal) = value.as_literal() else {
        let kernel = if is_try { TRY_FROM_TEXT } else { FROM_TEXT };
        return Ok(Some(kernel.call(vec![value.clone(), lit(ScalarValue::try_from(to)?)])));
    };
    // The cast of a literal that cannot be read stays, so that the optimizer refuses it before any row is read.
    let folded = literal.try_as_str().flatten().and_then(|text| match to {
        DataType::Timestamp(_, zone) => {
            Some(ScalarValue::TimestampMicrosecond(Some(timestamp_reader(to)(text)?), zone.clone()))
        }
        _ => Some(ScalarValue::Date32(Some(read_date(text)?))),
    });
    Ok(folded.map(lit))
}

/// Whether Arrow writes values of `ty` in another way than PostgreSQL and DuckDB do.
fn has_own_text(ty: &DataType) -> bool {
    matches!(ty, DataType::Timestamp(..)) || is_interval(ty) || is_time_of_day(ty)
}

fn rewrite_concatenation(expr: &Expr, schema: &DFSchema) -> Result<Option<Expr>> {
    let operands: Vec<&Expr> = match expr {
        Expr::BinaryExpr(binary) if binary.op == Operator::StringConcat => vec![&binary.left, &binary.right],
        Expr::ScalarFunction(call) if matches!(call.name(), "concat" | "concat_ws") => call.args.iter().collect(),
        _ => return Ok(None),
    };
    let types = operands.iter().map(|operand| operand.get_type(schema)).collect::<Result<Vec<_>>>()?;
    if !types.iter().any(has_own_text) || types.iter().any(DataType::is_nested) {
        return Ok(None);
    }
    let rewritten = expr.clone().map_children(|operand| {
        let is_time = has_own_text(&operand.get_type(schema)?);
        Ok(Transformed::yes(if is_time { TO_TEXT.call(vec![operand]) } else { operand }))
    });
    Ok(Some(rewritten?.data))
}

fn round(arguments: &Arguments) -> Result<ArrayRef> {
    let steps = primitives::<Int64Type>(&arguments.array(0)?)?;
    let rounded = map_values(pairs(&steps, &times(arguments, 1)?), |(step, time)| {
        let step = step.clamp(1, SECOND);
        Ok((in_range(time)? + step / 2).div_euclid(step) * step)
    });
    typed(arguments, rounded?)
}

fn to_text(arguments: &Arguments) -> Result<ArrayRef> {
    let ty = arguments.array(0)?.data_type().clone();
    let suffix = if is_instant(&ty) { "+00" } else { "" };
    let texts: StringViewArray = if matches!(ty, DataType::Timestamp(..)) {
        map_values(&times(arguments, 0)?, |time| {
            let date = to_datetime(time)?;
            let clock = clock_text(time.rem_euclid(DAY));
            Ok(format!("{:04}-{:02}-{:02} {clock}{suffix}", date.year(), date.month(), date.day()))
        })?
    } else {
        map_values(&intervals(arguments, 0)?, |interval| Ok(interval_text(interval)))?
    };
    Ok(Arc::new(texts))
}

fn clock_text(microseconds: i64) -> String {
    let sign = if microseconds < 0 { "-" } else { "" };
    let time = microseconds.abs();
    let clock = format!("{sign}{:02}:{:02}:{:02}", time / HOUR, time % HOUR / MINUTE, time % MINUTE / SECOND);
    match time % SECOND {
        0 => clock,
        fraction => format!("{clock}.{}", format!("{fraction:06}").trim_end_matches('0')),
    }
}

fn interval_text(interval: IntervalMonthDayNano) -> String {
    let counts = [(interval.months / 12, "year"), (interval.months % 12, "month"), (interval.days, "day")];
    let mut parts: Vec<_> = counts
        .into_iter()
        .filter(|(count, _)| *count != 0)
        .map(|(count, unit)| format!("{count} {unit}{}", if count.unsigned_abs() == 1 { "" } else { "s" }))
        .collect();
    if interval.nanoseconds != 0 || parts.is_empty() {
        parts.push(clock_text(interval.nanoseconds / 1_000));
    }
    parts.join(" ")
}

fn from_text(arguments: &Arguments, null_if_unreadable: bool) -> Result<ArrayRef> {
    fn read_all<T, C: FromIterator<Option<T>>>(
        texts: &StringViewArray,
        read: fn(&str) -> Option<T>,
        required: Option<&str>,
    ) -> Result<C> {
        let read_one = |text| match (read(text), required) {
            (None, Some(kind)) => {
                exec_err!("cannot read '{text}' as a {kind}; give to_{kind} its pattern, or use try_cast")
            }
            (time, _) => Ok(time),
        };
        texts.iter().map(|text| text.map_or(Ok(None), read_one)).collect()
    }

    let texts = texts(arguments, 0)?;
    if arguments.returns == DataType::Date32 {
        return Ok(Arc::new(read_all::<_, Date32Array>(&texts, read_date, (!null_if_unreadable).then_some("date"))?));
    }
    let read = timestamp_reader(&arguments.returns);
    typed(arguments, read_all::<_, Int64Array>(&texts, read, (!null_if_unreadable).then_some("timestamp"))?)
}

/// The day as it is written, whatever time and offset follow it.
fn read_date(text: &str) -> Option<i32> {
    let text = text.trim();
    if text.len() > 10 && string_to_datetime(&Utc, text).is_ok() {
        return Date32Type::parse(text.get(..10)?);
    }
    Date32Type::parse(text).or_else(|| Some((read_loosely(text)?.day / DAY) as i32))
}

fn timestamp_reader(to: &DataType) -> fn(&str) -> Option<i64> {
    if is_instant(to) { read_instant } else { read_local_time }
}

/// The time as it is written, whatever offset or zone follows it.
fn read_local_time(text: &str) -> Option<i64> {
    let text = text.trim();
    let may_have_zone = text.bytes().skip(11).any(|byte| !matches!(byte, b'0'..=b'9' | b':' | b'.' | b'Z'));
    let written = may_have_zone.then(|| read_loosely(text)).flatten();
    written.map(|written| written.day + written.clock).or_else(|| read_instant(text))
}

/// A time with an offset or a zone is converted to UTC.
fn read_instant(text: &str) -> Option<i64> {
    let text = text.trim();
    let exact = string_to_datetime(&Utc, text).ok().map(|time| time.timestamp_micros());
    exact
        .or_else(|| read_loosely(text).and_then(|written| written.zone.to_instant(written.day + written.clock).ok()))
        .or_else(|| i64::from(Date32Type::parse(text)?).checked_mul(DAY))
}

/// The parts of a timestamp's text.
struct WrittenTime {
    day: i64,
    clock: i64,
    zone: Zone,
}

/// Reads what Arrow refuses: single digits, slashes, no seconds, `24:00`, and a time at which a zone's clocks change.
fn read_loosely(text: &str) -> Option<WrittenTime> {
    static FORM: LazyLock<Regex> = LazyLock::new(|| {
        let date = "([0-9]{4})[-/]([0-9]{1,2})[-/]([0-9]{1,2})";
        let clock = r"([0-9]{1,2}):([0-5]?[0-9])(?::([0-5]?[0-9])(?:\.([0-9]{0,6})[0-9]*)?)?";
        Regex::new(&format!("^{date}(?:[ Tt]+{clock} *([-+A-Za-z].*)?)?$")).expect("the expression is valid")
    });
    let parts = FORM.captures(text)?;
    let part = |at| parts.get(at).map_or("", |part| part.as_str());
    let number = |at| part(at).parse::<u32>().unwrap_or(0);
    let day = midnight(NaiveDate::from_ymd_opt(number(1) as i32, number(2), number(3))?);
    let fraction = i64::from(number(7)) * 10_i64.pow(6 - part(7).len() as u32);
    let clock = i64::from(number(4) * 3_600 + number(5) * 60 + number(6)) * SECOND + fraction;
    let zone = if part(8).is_empty() { Zone::UTC } else { Zone::parse(part(8)).ok()? };
    (clock <= DAY).then_some(WrittenTime { day, clock, zone })
}

#[cfg(test)]
mod tests {
    use crate::testing::{check, check_error, check_query};

    #[test]
    fn timestamp_types_hold_all_years() {
        check("timestamp '9999-12-31 23:59:59.999999'", "9999-12-31T23:59:59.999999: Timestamp(µs)");
        check("timestamptz '0001-01-01 05:00:00+02'", "0001-01-01T03:00:00Z: Timestamp(µs, \"UTC\")");
        check("cast(day as datetime)", "2024-01-31T00:00:00: Timestamp(µs)");
        check("ts::timestamp_ntz", "2024-01-31T23:30:00: Timestamp(µs)");
        check("day::timestamp_ltz", "2024-01-31T00:00:00Z: Timestamp(µs, \"UTC\")");
        check("'2020-01-01 10:00:00.6'::timestamp(0)", "2020-01-01T10:00:01: Timestamp(µs)");
        check("cast(timestamp '1969-12-31 23:00:00' as date)", "1969-12-31: Date32");
        check("cast(i as timestamp)", "1970-01-01T00:00:07: Timestamp(µs)");
        check("try_cast(1e300 as timestamp)", "null: Timestamp(µs)");
    }

    #[test]
    fn text_is_read_as_the_engines_read_it() {
        check("cast('2020-3-' || i || ' 9:05' as timestamp)", "2020-03-07T09:05:00: Timestamp(µs)");
        check("timestamp ' 2020/03/07 24:00 '", "2020-03-08T00:00:00: Timestamp(µs)");
        check("timestamptz '2020-03-07 10:00 Asia/Tokyo'", "2020-03-07T01:00:00Z: Timestamp(µs, \"UTC\")");
        check("cast('2020-03-0' || i || ' 23:00:00-05' as date)", "2020-03-07: Date32");
        check("'2020-03-07T23:00:00-05:00'::timestamp", "2020-03-07T23:00:00: Timestamp(µs)");
        check("try_cast('2020-03-0' || i || ' 23:00:00.5+02' as timestamp)", "2020-03-07T23:00:00.500: Timestamp(µs)");
        check("to_timestamp('2020-03-07T23:00:00-05:00')", "2020-03-08T04:00:00Z: Timestamp(µs, \"UTC\")");
        check("try_to_timestamp('2020-03-07T23:00:00-05:00')", "2020-03-08T04:00:00Z: Timestamp(µs, \"UTC\")");
        check("unix_seconds('1970-01-01T00:00:00-01:00')", "3600: Int64");
        check("ts > '2024-01-31 23:00'", "true: Boolean");
        check("try_cast(s as timestamp)", "null: Timestamp(µs)");
        check("try_cast('2023-02-29' as date)", "null: Date32");
        check_error("select cast(s as date) from t", "cannot read 'abc' as a date");
    }

    #[test]
    fn text_is_written_as_the_engines_write_it() {
        check("cast(ts as varchar)", "2024-01-31 23:30:00+00: Utf8View");
        check_query("select 'at ' || timestamp '0099-01-02 03:04:05.60'", "at 0099-01-02 03:04:05.6");
        check_query("select concat(ts, '/', day) from t", "2024-01-31 23:30:00+00/2024-01-31");
        check_query("select time '10:00:00.5'::text, (day - ts)::text from t", "10:00:00.5,-23:30:00");
    }
}
