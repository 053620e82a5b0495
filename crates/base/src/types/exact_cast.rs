//! Casts that never change a value in silence. Arrow's own turn 1.9 into 1.

use std::sync::Arc;

use chrono::DateTime;
use chrono_tz::Tz;
use datafusion::arrow::array::{
    Array, ArrayRef, AsArray, ListArray, MapArray, StructArray, TimestampMicrosecondArray, new_null_array,
};
use datafusion::arrow::buffer::OffsetBuffer;
use datafusion::arrow::compute::kernels::cmp::distinct;
use datafusion::arrow::compute::{CastOptions, cast, cast_with_options, concat};
use datafusion::arrow::datatypes::{
    DataType, Field, Fields, Float32Type, Float64Type, TimeUnit, TimestampMicrosecondType,
};
use datafusion::arrow::error::ArrowError;
use datafusion::prelude::Expr;
use kindling_core::schema::Family;
use serde::{Deserialize, Serialize};

use super::{display_value, family, header, null_as_text, storable, type_name};
use crate::error::{Error, ErrorKind, Result};
use crate::exec::{Function, kernel};

/// The start of the name of every function made by [`expr`].
pub const FUNCTION: &str = "fit_";

/// Whether values come from a pipe or a source. It decides whether decimals are rounded, and how nested fields are
/// matched.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum ValueOrigin {
    /// A pipe's result: decimals round to their scale, and nested fields go by name.
    Computed,
    /// A source's data: nothing is rounded, and nested fields go by their loose header.
    Read,
}

/// Checks that values of type `from` can be cast to the declared `to`, whatever they are.
pub fn check(name: &str, from: &DataType, to: &DataType, value_origin: ValueOrigin) -> Result<()> {
    let is_compatible = match (storable(from), to) {
        _ if holds_only_nulls(from) => true,
        (Some(DataType::List(_)), DataType::List(item)) => {
            return check(&format!("{name}[]"), item_type(from), item.data_type(), value_origin);
        }
        (Some(DataType::Struct(_)), DataType::Struct(wanted)) => {
            let DataType::Struct(found) = from else { return Ok(()) };
            for field in wanted {
                let name = format!("{name}.{}", field.name());
                match position(found, wanted, field, value_origin) {
                    Some(at) => check(&name, found[at].data_type(), field.data_type(), value_origin)?,
                    None if field.is_nullable() => {}
                    None => {
                        return Err(
                            ErrorKind::Plan.error(format!("`{name}` is missing; add it, or make it an `Option`"))
                        );
                    }
                }
            }
            true
        }
        (stored, _) if to.is_nested() => stored == storable(to),
        _ => family(from) == family(to) || (family(from), family(to)) == (Some(Family::Date), Some(Family::Timestamp)),
    };
    let from = type_name(from);
    let to = type_name(to);
    if is_compatible {
        Ok(())
    } else {
        Err(ErrorKind::Plan.error(format!("`{name}` is {from} where {to} is declared; cast it, or declare it {from}")))
    }
}

fn holds_only_nulls(ty: &DataType) -> bool {
    storable(ty) == Some(DataType::Null)
}

fn item_type(list: &DataType) -> &DataType {
    use DataType::{FixedSizeList, LargeList, LargeListView, List, ListView};
    match list {
        List(item) | LargeList(item) | FixedSizeList(item, _) | ListView(item) | LargeListView(item) => {
            item.data_type()
        }
        other => other,
    }
}

/// A name without its case, spaces and punctuation, so that `Order ID` is `order_id`.
pub fn normalized_name(name: &str) -> String {
    let letters: String = name.chars().filter(|c| c.is_alphanumeric()).flat_map(char::to_lowercase).collect();
    // `_id` and `@type` are what a system has added beside the user's own `id` and `type`.
    let sigil = name.trim().chars().next().filter(|first| matches!(first, '_' | '@' | '$'));
    if letters.is_empty() { name.trim().to_owned() } else { sigil.into_iter().chain(letters.chars()).collect() }
}

/// Where `field` is among `found`. What has the exact name of another of `wanted` is that one's.
fn position(found: &Fields, wanted: &Fields, field: &Field, value_origin: ValueOrigin) -> Option<usize> {
    let name = if value_origin == ValueOrigin::Read { header(field) } else { field.name() };
    let is_near = |other: &str| {
        normalized_name(other) == normalized_name(name) && wanted.iter().all(|sibling| header(sibling) != other)
    };
    let near = || found.iter().position(|other| value_origin == ValueOrigin::Read && is_near(other.name()));
    found.iter().position(|other| other.name() == name).or_else(near)
}

/// Casts `value`, of type `from`, to the storable form of the field `to`.
pub fn expr(value: Expr, from: &DataType, to: &Field, value_origin: ValueOrigin) -> Expr {
    let returns = storable(to.data_type()).map_or_else(|| to.data_type().clone(), null_as_text);
    if *from == returns {
        return value;
    }
    let name = format!("{FUNCTION}{}_{}", to.name(), type_name(&returns));
    kernel(name, returns, vec![value], ExactCast(to.clone(), value_origin))
}

/// The function behind [`expr`].
#[derive(Clone, Serialize, Deserialize)]
pub struct ExactCast(Field, ValueOrigin);

impl Function for ExactCast {
    fn call(&self, arrays: &[ArrayRef]) -> Result<ArrayRef> {
        let Self(to, value_origin) = self;
        array(&arrays[0], to.data_type(), *value_origin, None)
            .map_err(|error| error.within(format!("column `{}`", to.name())))
    }
}

/// Casts each of a source's values that can be cast. The others become null, and are returned with their rows. Times
/// with no zone are in `zone`, or else UTC.
pub fn each(values: &ArrayRef, to: &DataType, zone: Option<Tz>) -> Result<(ArrayRef, Vec<(usize, Error)>)> {
    let error = match array(values, to, ValueOrigin::Read, zone) {
        Ok(converted) => return Ok((converted, Vec::new())),
        Err(error) if values.is_empty() => return Err(error),
        Err(error) => error,
    };
    if values.len() == 1 {
        return Ok((new_null_array(&storable(to).map_or(DataType::Null, null_as_text), 1), vec![(0, error)]));
    }
    let half = values.len() / 2;
    let (first, mut failures) = each(&values.slice(0, half), to, zone)?;
    let (second, later) = each(&values.slice(half, values.len() - half), to, zone)?;
    failures.extend(later.into_iter().map(|(row, error)| (row + half, error)));
    Ok((concat(&[&first, &second])?, failures))
}

/// Casts every value to the storable form of `to`, or names the first that cannot be cast.
pub fn array(values: &ArrayRef, to: &DataType, value_origin: ValueOrigin, zone: Option<Tz>) -> Result<ArrayRef> {
    let target = storable(to).map_or_else(|| to.clone(), null_as_text);
    match (values.data_type(), to, &target) {
        (from, ..) if *from == target => Ok(values.clone()),
        (from, ..) if holds_only_nulls(from) => Ok(new_null_array(&target, values.len())),
        (DataType::Dictionary(_, plain), ..) => array(&cast(values, plain)?, to, value_origin, zone),
        (DataType::Struct(found), DataType::Struct(wanted), DataType::Struct(fields)) => {
            let record = values.as_struct();
            let (_, children) = record.flatten();
            let columns =
                wanted.iter().zip(fields).map(|(field, stored)| match position(found, wanted, field, value_origin) {
                    Some(at) => array(&children[at], field.data_type(), value_origin, zone),
                    None => Ok(new_null_array(stored.data_type(), values.len())),
                });
            Ok(Arc::new(StructArray::try_new(
                fields.clone(),
                columns.collect::<Result<_>>()?,
                record.nulls().cloned(),
            )?))
        }
        (DataType::List(_), DataType::List(item), DataType::List(field)) => {
            let list = values.as_list::<i32>();
            let first = list.offsets()[0] as usize;
            let last = list.offsets()[list.len()] as usize;
            let items = array(&list.values().slice(first, last - first), item.data_type(), value_origin, zone)?;
            let offsets = OffsetBuffer::from_lengths(list.offsets().lengths());
            Ok(Arc::new(ListArray::try_new(field.clone(), offsets, items, list.nulls().cloned())?))
        }
        (from, DataType::List(_), _) => {
            array(&cast(values, &super::list_of(item_type(from).clone(), true))?, to, value_origin, zone)
        }
        (DataType::Map(..), _, DataType::Map(entries, _)) => {
            let (map, DataType::Struct(pair)) = (values.as_map(), entries.data_type()) else {
                return Ok(values.clone());
            };
            let halves = [map.keys(), map.values()]
                .into_iter()
                .zip(pair)
                .map(|(half, field)| array(half, field.data_type(), value_origin, zone));
            let pairs = StructArray::try_new(pair.clone(), halves.collect::<Result<_>>()?, None)?;
            Ok(Arc::new(MapArray::try_new(entries.clone(), map.offsets().clone(), pairs, map.nulls().cloned(), false)?))
        }
        (DataType::Timestamp(_, None) | DataType::Date32 | DataType::Date64, DataType::Timestamp(..), _)
            if let Some(zone) = zone =>
        {
            from_local_times(values, zone)
        }
        _ => scalars(values, &target, value_origin),
    }
}

/// Reads times without a zone as times in `zone`. Of an hour that came twice, the first is taken.
fn from_local_times(values: &ArrayRef, zone: Tz) -> Result<ArrayRef> {
    let local_times = scalars(values, &DataType::Timestamp(TimeUnit::Microsecond, None), ValueOrigin::Read)?;
    let instant = |(row, micros): (usize, Option<i64>)| {
        let Some(micros) = micros else { return Ok(None) };
        let instant = DateTime::from_timestamp_micros(micros)
            .and_then(|clock| clock.naive_utc().and_local_timezone(zone).earliest());
        let instant = instant
            .ok_or_else(|| ErrorKind::Refused.error(format!("{} never was in {zone}", display_value(values, row))))?;
        Ok(Some(instant.timestamp_micros()))
    };
    let instants = local_times.as_primitive::<TimestampMicrosecondType>().iter().enumerate().map(instant);
    Ok(Arc::new(instants.collect::<Result<TimestampMicrosecondArray>>()?.with_data_type(super::timestamp())))
}

/// Casts values that are not nested, and fails at the first that the cast would change.
fn scalars(values: &ArrayRef, to: &DataType, value_origin: ValueOrigin) -> Result<ArrayRef> {
    let from = values.data_type();
    let converted = cast_with_options(values, to, &CastOptions { safe: true, ..CastOptions::default() })?;
    let cast_error = |row: usize, why: &str| {
        ErrorKind::Refused.error(format!("{} {why} {}", display_value(values, row), type_name(to)))
    };
    if converted.null_count() > values.logical_null_count()
        && let Some(row) = (0..values.len()).find(|&row| converted.is_null(row) && values.is_valid(row))
    {
        return Err(cast_error(row, "does not fit in"));
    }
    if (from, to) == (&DataType::Float64, &DataType::Float32) {
        let pairs = values.as_primitive::<Float64Type>().iter().zip(converted.as_primitive::<Float32Type>());
        if let Some(row) = pairs
            .into_iter()
            .position(|pair| matches!(pair, (Some(wide), Some(narrow)) if wide.is_finite() && narrow.is_infinite()))
        {
            return Err(cast_error(row, "does not fit in"));
        }
    }
    let must_be_exact =
        to.is_integer() || (value_origin == ValueOrigin::Read && matches!(to, DataType::Decimal128(..)));
    if must_be_exact
        && from.is_numeric()
        && !from.is_integer()
        && let Some(row) = first_changed(values, &converted)?
    {
        return Err(cast_error(row, "has more decimal places than"));
    }
    if value_origin == ValueOrigin::Read
        && matches!((from, to), (DataType::Int64 | DataType::UInt64, DataType::Float64))
        && let Some(row) = first_changed(values, &converted)?
    {
        return Err(cast_error(row, "has too many digits for"));
    }
    Ok(converted)
}

fn first_changed(values: &ArrayRef, converted: &ArrayRef) -> Result<Option<usize>, ArrowError> {
    let back = cast(converted, values.data_type())?;
    let changed = distinct(values, &back)?;
    // Arrow's comparison tells -0.0 from 0.0.
    Ok(changed.values().set_indices().find(|&row| !matches!(display_value(values, row).as_str(), "-0.0" | "-0")))
}

#[cfg(test)]
mod tests {
    use datafusion::arrow::array::{Float64Array, Int64Array};
    use datafusion::arrow::datatypes::DataType::{
        Date32, Decimal128, Float32, Float64, Int8, Int64, Null, Timestamp, UInt64,
    };
    use datafusion::arrow::datatypes::Int64Type;
    use datafusion::common::ScalarValue;

    use super::ValueOrigin::{Computed, Read};
    use super::*;
    use crate::types::{TEXT, list_of, timestamp};

    /// Casts one value, written as `text` of the type `from`. It gives the new value, or the error.
    fn cast_one(text: &str, from: DataType, to: DataType, origin: ValueOrigin, zone: Option<Tz>) -> String {
        let values = ScalarValue::try_from_string(text.into(), &from).unwrap().to_array().unwrap();
        array(&values, &to, origin, zone)
            .map_or_else(|error| error.to_string(), |converted| display_value(&converted, 0))
    }

    #[test]
    fn a_cast_keeps_the_value_or_names_it() {
        for (text, from, to, origin, expected) in [
            ("127", Int64, Int8, Computed, "127"),
            ("128", Int64, Int8, Computed, "128 does not fit in i8"),
            ("9223372036854775808", UInt64, Int64, Read, "9223372036854775808 does not fit in i64"),
            ("2", Float64, Int64, Computed, "2"),
            ("-0.0", Float64, Int64, Computed, "0"),
            ("1.9", Float64, Int64, Computed, "1.9 has more decimal places than i64"),
            ("1e300", Float64, Float32, Computed, "1e300 does not fit in f32"),
            ("1.230", Decimal128(10, 3), Decimal128(10, 2), Read, "1.23"),
            ("1.236", Decimal128(10, 3), Decimal128(10, 2), Computed, "1.24"),
            ("1.236", Decimal128(10, 3), Decimal128(10, 2), Read, "1.236 has more decimal places than Decimal<10, 2>"),
            ("9007199254740993", Int64, Float64, Read, "9007199254740993 has too many digits for f64"),
        ] {
            assert_eq!(cast_one(text, from, to, origin, None), expected);
        }
    }

    #[test]
    fn a_time_without_a_zone_is_read_in_the_given_one() {
        for (text, expected) in [
            ("2024-01-15T12:00:00", "2024-01-15T11:00:00Z"),
            ("2024-10-27T02:30:00", "2024-10-27T00:30:00Z"),
            ("2024-03-31T02:30:00", "2024-03-31T02:30:00 never was in Europe/Berlin"),
        ] {
            let from = Timestamp(TimeUnit::Microsecond, None);
            assert_eq!(cast_one(text, from, timestamp(), Read, Some(Tz::Europe__Berlin)), expected);
        }
    }

    #[test]
    fn each_value_that_cannot_be_cast_becomes_null_and_is_reported() {
        let values: ArrayRef = Arc::new(Float64Array::from(vec![Some(1.0), Some(1.5), None, Some(4.0), Some(0.1)]));
        let (converted, failures) = each(&values, &Int64, None).unwrap();
        assert_eq!(converted.as_primitive::<Int64Type>(), &Int64Array::from(vec![Some(1), None, None, Some(4), None]));
        assert_eq!(failures.iter().map(|(row, _)| *row).collect::<Vec<_>>(), [1, 4]);
    }

    #[test]
    fn types_are_compatible_within_a_family() {
        let record = |name: &str| DataType::Struct(vec![Field::new(name, Int64, false)].into());
        for (from, to, origin, expected) in [
            (Float64, Int8, Computed, None),
            (Date32, timestamp(), Computed, None),
            (Null, Date32, Computed, None),
            (timestamp(), Date32, Computed, Some("`x` is Timestamp where Date is declared")),
            (list_of(TEXT, true), list_of(Int64, true), Computed, Some("`x[]` is String where i64 is declared")),
            (record("Order ID"), record("order_id"), Read, None),
            (record("Order ID"), record("order_id"), Computed, Some("`x.order_id` is missing")),
        ] {
            let message = check("x", &from, &to, origin).err().map(|error| error.to_string());
            assert_eq!(message.as_deref().and_then(|message| message.split(';').next()), expected);
        }
    }

    #[test]
    fn names_are_compared_without_case_and_punctuation() {
        for (name, expected) in [(" Order-ID ", "orderid"), ("_id", "_id"), ("@Type", "@type"), ("%", "%")] {
            assert_eq!(normalized_name(name), expected);
        }
    }
}
