//! Writes and reads times by a pattern. Each engine's notation is translated to the same [`Item`]s.

mod item;
mod postgres;
mod read;
mod spark;
mod strftime;

use std::fmt::Write;
use std::rc::Rc;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, StringViewArray};
use datafusion::arrow::datatypes::DataType;
use datafusion::common::{Result, exec_datafusion_err, exec_err, plan_datafusion_err, plan_err};
use datafusion::functions::{core, datetime};
use datafusion::logical_expr::{Expr, cast, lit, try_cast};

use self::item::{Field, Item};
use self::read::Rules;
use super::arguments::{
    LOCAL_TIME, clock_argument, instant_type, is_date_or_timestamp, is_interval, is_text, text_argument, time_argument,
};
use super::construct::{from_epoch, to_epoch};
use super::values::{MILLISECOND, SECOND, constant_text, map_values, pairs, parsed, times, to_datetime, typed};
use crate::define::texts::{literal_text, texts};
use crate::define::{Arguments, Call, Kernel, Macro};
use crate::dialect::Dialect;

/// These three take a value, a pattern and the name of its notation.
const WRITE: Kernel = Kernel { name: "kindling_format_time", returns: |_| DataType::Utf8View, compute: write_all };
const READ: Kernel =
    Kernel { name: "kindling_parse_time", returns: |_| LOCAL_TIME, compute: |arguments| read_all(arguments, false) };
const TRY_READ: Kernel =
    Kernel { name: "kindling_try_parse_time", returns: |_| LOCAL_TIME, compute: |arguments| read_all(arguments, true) };

pub(super) fn register(dialect: &mut Dialect) {
    dialect.functions.extend([WRITE, READ, TRY_READ].map(Kernel::function));
    let reader = |names, expand| Macro { names, arguments: 1..=usize::MAX, expand };
    let macros = [
        Macro { names: &["to_char"], arguments: 1..=2, expand: |call| to_char(call, Notation::Postgres) },
        Macro { names: &["date_format"], arguments: 2..=2, expand: |call| to_char(call, Notation::Spark) },
        Macro { names: &["strftime"], arguments: 2..=2, expand: strftime },
        Macro { names: &["dayname", "monthname"], arguments: 1..=1, expand: name_of },
        Macro { names: &["strptime", "try_strptime"], arguments: 2..=usize::MAX, expand: strptime },
        reader(&["to_date", "try_to_date"], to_date),
        reader(&["to_timestamp", "try_to_timestamp", "to_timestamp_tz", "to_timestamp_ltz"], |call| {
            Ok(cast(to_timestamp(&call, SECOND)?, instant_type()))
        }),
        reader(&["to_timestamp_ntz", "try_to_timestamp_ntz"], |call| {
            Ok(cast(to_timestamp(&call, SECOND)?, LOCAL_TIME))
        }),
        reader(&["to_timestamp_seconds"], |call| to_whole_units(&call, SECOND)),
        reader(&["to_timestamp_millis"], |call| to_whole_units(&call, MILLISECOND)),
        reader(&["to_timestamp_micros"], |call| to_whole_units(&call, 1)),
        reader(&["to_timestamp_nanos"], |mut call| {
            if call.types[0].is_numeric() {
                call.arguments[0] = call.arguments[0].clone() / lit(1_000_i64);
            }
            to_whole_units(&call, 1)
        }),
    ];
    dialect.macros.extend(macros.into_iter().flat_map(Macro::functions));
}

/// How a function's patterns are written. Outside `Strftime`, a pattern with a `%` is chrono's, as in DataFusion.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Notation {
    Postgres,
    /// For the functions that both engines have. A pattern is Spark's only if it makes no sense as PostgreSQL's.
    PostgresOrSpark,
    Spark,
    Strftime,
}

impl Notation {
    const ALL: [Self; 4] = [Self::Postgres, Self::PostgresOrSpark, Self::Spark, Self::Strftime];

    fn literal(self) -> Expr {
        lit(format!("{self:?}"))
    }

    fn of_kernel(arguments: &Arguments) -> Result<Self> {
        let name = constant_text(arguments, 2)?.unwrap_or_default();
        let found = Self::ALL.into_iter().find(|notation| format!("{notation:?}") == name);
        found.ok_or_else(|| exec_datafusion_err!("'{name}' is no notation of patterns"))
    }

    fn compile(self, text: &str) -> Result<Pattern> {
        let with = |rules| move |items| Form::Items(items, rules);
        let form = match self {
            Self::Strftime => strftime::items(text).map(with(Rules::DUCKDB)),
            Self::Postgres | Self::PostgresOrSpark | Self::Spark if text.contains('%') => Ok(Form::Chrono),
            Self::Postgres => postgres::items(text).map(with(Rules::POSTGRES)),
            Self::Spark => spark::items(text).map(with(Rules::SPARK)),
            Self::PostgresOrSpark => {
                // PostgreSQL's lone `d` is the day of the week, which nobody reads a date by.
                let has_lone_d = |items: &Vec<Item>| items.contains(&Item::number(Field::Weekday(1), 1));
                let postgres = postgres::items(text);
                match spark::items(text) {
                    Ok(items) if postgres.as_ref().map_or(true, has_lone_d) => Ok(Form::Items(items, Rules::SPARK)),
                    Ok(_) | Err(_) => postgres.map(with(Rules::POSTGRES)),
                }
            }
        };
        let form = form.map_err(|problem| plan_datafusion_err!("in the pattern '{text}', {problem}"))?;
        Ok(Pattern { text: text.to_owned(), form })
    }

    fn compile_to_read(self, text: &str) -> Result<Pattern> {
        let pattern = self.compile(text)?;
        if pattern.has_item(|item| !read::can_read(item)) {
            return plan_err!(
                "the pattern '{text}' has a field that can only be written, such as a quarter or a century"
            );
        }
        Ok(pattern)
    }
}

struct Pattern {
    text: String,
    form: Form,
}

enum Form {
    Chrono,
    Items(Vec<Item>, Rules),
}

impl Pattern {
    fn has_item(&self, test: impl Fn(&Item) -> bool) -> bool {
        match &self.form {
            Form::Chrono => false,
            Form::Items(items, _) => items.iter().any(test),
        }
    }

    fn write(&self, time: i64) -> Result<String> {
        let time = to_datetime(time)?;
        let mut text = String::new();
        let written = match &self.form {
            Form::Chrono => write!(text, "{}", time.and_utc().format(&self.text)),
            Form::Items(items, _) => items.iter().try_for_each(|item| item.write(time, &mut text)),
        };
        written.map(|()| text).map_err(|_| exec_datafusion_err!("the pattern '{}' has an unknown % field", self.text))
    }

    fn read(&self, text: &str, is_exact: bool) -> Option<i64> {
        match &self.form {
            Form::Chrono => read::with_chrono(text, &self.text),
            Form::Items(items, rules) => {
                read::with_items(text, items, Rules { is_lenient: rules.is_lenient && !is_exact, ..*rules })
            }
        }
    }
}

fn to_char(mut call: Call, notation: Notation) -> Result<Expr> {
    let Some(pattern) = call.arguments.get(1) else { return Ok(cast(call.arguments.remove(0), DataType::Utf8View)) };
    if call.types[0].is_numeric() {
        return plan_err!(
            "`{}` writes dates and times; for a number, use round(x, 2) and cast it to varchar",
            call.name
        );
    }
    let is_chronos = literal_text(pattern).is_some_and(|pattern| pattern.contains('%') || pattern == "pretty");
    if call.types[0].is_temporal() && is_chronos {
        return Ok(datetime::to_char().call(call.arguments));
    }
    if is_interval(&call.types[0]) {
        return plan_err!("`{}` has no patterns for an interval; cast it to varchar, or extract its fields", call.name);
    }
    write_time(clock_argument(&call, 0)?, text_argument(&call, 1)?, notation)
}

/// DuckDB takes the time and the pattern in either order.
fn strftime(call: Call) -> Result<Expr> {
    let time_at = usize::from(is_date_or_timestamp(&call.types[1]));
    write_time(clock_argument(&call, time_at)?, text_argument(&call, 1 - time_at)?, Notation::Strftime)
}

fn name_of(call: Call) -> Result<Expr> {
    write_time(time_argument(&call, 0)?, lit(if call.name == "dayname" { "%A" } else { "%B" }), Notation::Strftime)
}

fn write_time(time: Expr, pattern: Expr, notation: Notation) -> Result<Expr> {
    literal_text(&pattern).map(|pattern| notation.compile(pattern)).transpose()?;
    Ok(WRITE.call(vec![time, pattern, notation.literal()]))
}

fn is_try(call: &Call) -> bool {
    call.name.starts_with("try_")
}

/// Reads the first argument by the first of the others that fits it.
pub(super) fn read_time(call: &Call, notation: Notation, null_if_unreadable: bool) -> Result<Expr> {
    let text = text_argument(call, 0)?;
    let mut attempts = Vec::new();
    for at in 1..call.arguments.len() {
        let pattern = text_argument(call, at)?;
        literal_text(&pattern).map(|pattern| notation.compile_to_read(pattern)).transpose()?;
        let is_last = at + 1 == call.arguments.len();
        let kernel = if is_last && !null_if_unreadable { READ } else { TRY_READ };
        attempts.push(kernel.call(vec![text.clone(), pattern, notation.literal()]));
    }
    Ok(if attempts.len() == 1 { attempts.remove(0) } else { core::coalesce().call(attempts) })
}

/// It gives an instant if a pattern reads an offset.
fn strptime(call: Call) -> Result<Expr> {
    let time = read_time(&call, Notation::Strftime, is_try(&call))?;
    let mut patterns =
        call.arguments[1..].iter().filter_map(|pattern| Notation::Strftime.compile(literal_text(pattern)?).ok());
    let has_zone = patterns.any(|pattern| pattern.has_item(|item| matches!(item, Item::Zone(_))));
    Ok(if has_zone { cast(time, instant_type()) } else { time })
}

fn to_date(call: Call) -> Result<Expr> {
    let value = call.arguments[0].clone();
    Ok(match &call.types[..] {
        [ty] if ty.is_numeric() => datetime::to_date().call(vec![value]),
        [_] if is_try(&call) => try_cast(value, DataType::Date32),
        [ty, ..] if call.types.len() == 1 || is_date_or_timestamp(ty) => cast(value, DataType::Date32),
        _ => cast(read_time(&call, Notation::PostgresOrSpark, is_try(&call))?, DataType::Date32),
    })
}

/// A number counts from 1970, in units of `unit` microseconds.
fn to_timestamp(call: &Call, unit: i64) -> Result<Expr> {
    let value = call.arguments[0].clone();
    match &call.types[..] {
        [ty] if ty.is_numeric() => Ok(from_epoch(value, unit, is_try(call))),
        [ty] if is_text(ty) && is_try(call) => Ok(cast(try_cast(value, instant_type()), LOCAL_TIME)),
        [_] => time_argument(call, 0),
        _ => read_time(call, Notation::PostgresOrSpark, is_try(call)),
    }
}

fn to_whole_units(call: &Call, unit: i64) -> Result<Expr> {
    Ok(from_epoch(to_epoch(to_timestamp(call, unit)?, unit), unit, false))
}

fn write_all(arguments: &Arguments) -> Result<ArrayRef> {
    let notation = Notation::of_kernel(arguments)?;
    let patterns = parsed(arguments, 1, |pattern| notation.compile(pattern).map(Rc::new))?;
    let texts: StringViewArray =
        map_values(pairs(patterns, &times(arguments, 0)?), |(pattern, time)| pattern.write(time))?;
    Ok(Arc::new(texts))
}

fn read_all(arguments: &Arguments, null_if_unreadable: bool) -> Result<ArrayRef> {
    let notation = Notation::of_kernel(arguments)?;
    let patterns = parsed(arguments, 1, |pattern| notation.compile_to_read(pattern).map(Rc::new))?;
    let texts = texts(arguments, 0)?;
    let read = |(pattern, text): (Rc<Pattern>, &str)| match pattern.read(text, null_if_unreadable) {
        None if !null_if_unreadable => {
            exec_err!(
                "'{text}' is no time of the pattern '{}'; try_to_date, try_to_timestamp and try_strptime give null",
                pattern.text
            )
        }
        time => Ok(time),
    };
    typed(arguments, pairs(patterns, &texts).map(|row| row.map_or(Ok(None), read)).collect::<Result<_>>()?)
}

#[cfg(test)]
mod tests {
    use crate::testing::{check, check_error, check_query};

    #[test]
    fn patterns_with_a_percent_sign_are_chronos() {
        check_query("select to_char(ts, '%Y %H:%M%.3f'), date_format(day, '%d %b') from t", "2024 23:30.000,31 Jan");
        check_query("select to_timestamp('9999 31 12 10:00 +0200', '%Y %d %m %H:%M %z')", "9999-12-31T08:00:00Z");
        check_query("select to_timestamp('2020-01-02 10:00 Asia/Tokyo', '%F %R %Z')", "2020-01-02T01:00:00Z");
        check_query("select to_timestamp('86400', '%s')", "1970-01-02T00:00:00Z");
        check("to_date('7.3.1950 10:00', '%Y-%m-%d', '%d.%m.%Y %H:%M')", "1950-03-07: Date32");
        check("to_date('1950-03-0' || i, '%Y-%m-%d', '%d.%m.%Y')", "1950-03-07: Date32");
    }

    #[test]
    fn a_pattern_may_be_a_column() {
        check_query(
            "select to_char(day, p) from t, (values ('YYYY'), ('%m'), (null)) v(p) order by 1",
            "01 | 2024 | null",
        );
        check("to_char(null, null)", "null: Utf8View");
        check("to_date(null, null)", "null: Date32");
    }

    #[test]
    fn values_are_read_without_a_pattern() {
        check("to_timestamp('9999-12-31 10:00:00')", "9999-12-31T10:00:00Z: Timestamp(µs, \"UTC\")");
        check("to_timestamp(d)", "1970-01-01T00:00:04.550Z: Timestamp(µs, \"UTC\")");
        check_query(
            "select to_timestamp_millis(1500), to_timestamp_nanos(7000)",
            "1970-01-01T00:00:01.500Z,1970-01-01T00:00:00.000007Z",
        );
        check_query("select to_timestamp_seconds('3000-01-01 00:00:01.9')", "3000-01-01T00:00:01Z");
        check_query(
            "select try_to_timestamp(s), try_to_date(s), to_date(ts), to_date(j) from t",
            "null,null,2024-01-31,1970-01-04",
        );
    }

    #[test]
    fn what_has_no_pattern_is_refused() {
        check_error("select to_char(d, '999.99') from t", "for a number");
        check_error("select to_char(interval '1 day', 'HH24')", "interval");
        check_error("select to_date('2020 1', 'YYYY Q')", "can only be written");
    }
}
