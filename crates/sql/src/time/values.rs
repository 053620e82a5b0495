//! Reads the arguments of kernels. A time is a count of microseconds since 1970.

use std::collections::HashMap;
use std::collections::hash_map::Entry;

use chrono::{DateTime, Datelike, Months, NaiveDate, NaiveDateTime, NaiveTime};
use datafusion::arrow::array::{Array, ArrayRef, AsArray, Int64Array, PrimitiveArray};

use datafusion::arrow::datatypes::{ArrowPrimitiveType, DataType, Int64Type, TimeUnit};
use datafusion::common::{DataFusionError, Result, exec_datafusion_err};

use super::arguments::{DURATION, is_time_of_day, timestamp_like};
use crate::define::Arguments;
use crate::define::texts::{strict_cast, texts};

pub(super) const MILLISECOND: i64 = 1_000;
pub(super) const SECOND: i64 = 1_000 * MILLISECOND;
pub(super) const MINUTE: i64 = 60 * SECOND;
pub(super) const HOUR: i64 = 60 * MINUTE;
pub(super) const DAY: i64 = 24 * HOUR;

/// How far from 1970 a time may be. It leaves room to add or subtract two times, and chrono can hold it.
const LIMIT: i64 = 100_000 * 365 * DAY;

pub(super) fn out_of_range() -> DataFusionError {
    exec_datafusion_err!("a date, timestamp or interval is out of range")
}

pub(super) fn in_range(time: i64) -> Result<i64> {
    if (-LIMIT..=LIMIT).contains(&time) { Ok(time) } else { Err(out_of_range()) }
}

pub(super) fn to_datetime(time: i64) -> Result<NaiveDateTime> {
    DateTime::from_timestamp_micros(in_range(time)?).map(|time| time.naive_utc()).ok_or_else(out_of_range)
}

pub(super) fn from_datetime(time: NaiveDateTime) -> i64 {
    time.and_utc().timestamp_micros()
}

pub(super) fn midnight(date: NaiveDate) -> i64 {
    from_datetime(date.and_time(NaiveTime::MIN))
}

/// The months from January of the year 0 to the month of `time`.
pub(super) fn month_number(time: NaiveDateTime) -> i64 {
    i64::from(time.year()) * 12 + i64::from(time.month0())
}

/// A day that the new month lacks becomes its last.
pub(super) fn add_months(time: NaiveDateTime, months: i64) -> Result<NaiveDateTime> {
    let count = Months::new(months.unsigned_abs().try_into().map_err(|_| out_of_range())?);
    if months < 0 { time.checked_sub_months(count) } else { time.checked_add_months(count) }.ok_or_else(out_of_range)
}

pub(super) fn primitives<T: ArrowPrimitiveType>(values: &dyn Array) -> Result<PrimitiveArray<T>> {
    Ok(strict_cast(values, &T::DATA_TYPE)?.as_primitive().clone())
}

/// The microseconds of an argument that is a date, a timestamp, a time of day or a duration.
pub(super) fn times(arguments: &Arguments, at: usize) -> Result<Int64Array> {
    let values = arguments.array(at)?;
    let in_microseconds = match values.data_type() {
        // Arrow would round towards 1970.
        DataType::Timestamp(TimeUnit::Nanosecond, _) => {
            return Ok(primitives::<Int64Type>(&values)?.unary(|nanoseconds| nanoseconds.div_euclid(1_000)));
        }
        DataType::Duration(_) => DURATION,
        ty if is_time_of_day(ty) => DataType::Time64(TimeUnit::Microsecond),
        ty => timestamp_like(ty),
    };
    primitives(&strict_cast(&values, &in_microseconds)?)
}

/// The text of an argument that is the same in every row, and is not null.
pub(super) fn constant_text(arguments: &Arguments, at: usize) -> Result<Option<String>> {
    let datum = arguments.datum(at)?;
    let (values, true) = datum.get() else { return Ok(None) };
    Ok(strict_cast(values, &DataType::Utf8View)?.as_string_view().iter().next().flatten().map(str::to_owned))
}

/// What `parse` makes of each row's text, such as a unit or a zone. It is called once for each distinct text.
pub(super) fn parsed<T: Clone>(
    arguments: &Arguments,
    at: usize,
    parse: impl Fn(&str) -> Result<T>,
) -> Result<Vec<Option<T>>> {
    if let Some(text) = constant_text(arguments, at)? {
        return Ok(vec![Some(parse(&text)?); arguments.rows]);
    }
    let texts = texts(arguments, at)?;
    let mut known = HashMap::new();
    let mut parse_once = |text| match known.entry(text) {
        Entry::Occupied(entry) => Ok(T::clone(entry.get())),
        Entry::Vacant(entry) => Ok(entry.insert(parse(text)?).clone()),
    };
    texts.iter().map(|text| text.map(&mut parse_once).transpose()).collect()
}

/// The values of two columns side by side, with a null where either has one.
pub(super) fn pairs<A, B>(
    first: impl IntoIterator<Item = Option<A>>,
    second: impl IntoIterator<Item = Option<B>>,
) -> impl Iterator<Item = Option<(A, B)>> {
    first.into_iter().zip(second).map(|(first, second)| first.zip(second))
}

/// Applies `compute` to each value that is not null.
pub(super) fn map_values<A, B, C: FromIterator<Option<B>>>(
    values: impl IntoIterator<Item = Option<A>>,
    mut compute: impl FnMut(A) -> Result<B>,
) -> Result<C> {
    values.into_iter().map(|value| value.map(&mut compute).transpose()).collect()
}

/// Gives microseconds the type that the kernel returns.
pub(super) fn typed(arguments: &Arguments, microseconds: Int64Array) -> Result<ArrayRef> {
    strict_cast(&microseconds, &arguments.returns)
}
