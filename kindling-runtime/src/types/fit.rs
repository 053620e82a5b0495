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

use super::{family, header, settled, shown, spelled, storable};
use crate::engine::{Function, kernel};
use crate::error::{Error, Kind, Result};

/// The start of the name of every function made by [`expr`].
pub(crate) const FUNCTION: &str = "fit_";

/// Whose values are being fitted.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Whose {
    /// A pipe's result: decimals round to their scale, and nested fields go by name.
    Computed,
    /// A source's data: nothing is rounded, and nested fields go by their loose header.
    Read,
}

/// Checks that values of type `from` can be fitted to the declared `to`, whatever they are.
pub(crate) fn check(name: &str, from: &DataType, to: &DataType, whose: Whose) -> Result<()> {
    let suits = match (storable(from), to) {
        _ if holds_only_nulls(from) => true,
        (Some(DataType::List(_)), DataType::List(item)) => {
            return check(&format!("{name}[]"), item_type(from), item.data_type(), whose);
        }
        (Some(DataType::Struct(_)), DataType::Struct(wanted)) => {
            let DataType::Struct(found) = from else { return Ok(()) };
            for field in wanted {
                let name = format!("{name}.{}", field.name());
                match position(found, wanted, field, whose) {
                    Some(at) => check(&name, found[at].data_type(), field.data_type(), whose)?,
                    None if field.is_nullable() => {}
                    None => {
                        return Err(Kind::Plan.error(format!("`{name}` is missing; add it, or make it an `Option`")));
                    }
                }
            }
            true
        }
        (stored, _) if to.is_nested() => stored == storable(to),
        _ => family(from) == family(to) || (family(from), family(to)) == (Some(Family::Date), Some(Family::Timestamp)),
    };
    let (from, to) = (spelled(from), spelled(to));
    if suits {
        Ok(())
    } else {
        Err(Kind::Plan.error(format!("`{name}` is {from} where {to} is declared; cast it, or declare it {from}")))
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
pub(crate) fn loose(name: &str) -> String {
    let letters: String = name.chars().filter(|c| c.is_alphanumeric()).flat_map(char::to_lowercase).collect();
    // `_id` and `@type` are what a system has added beside the user's own `id` and `type`.
    let sigil = name.trim().chars().next().filter(|first| matches!(first, '_' | '@' | '$'));
    if letters.is_empty() { name.trim().to_owned() } else { sigil.into_iter().chain(letters.chars()).collect() }
}

/// Where `field` is among `found`. What has the exact name of another of `wanted` is that one's.
fn position(found: &Fields, wanted: &Fields, field: &Field, whose: Whose) -> Option<usize> {
    let name = if whose == Whose::Read { header(field) } else { field.name() };
    let is_near = |other: &str| loose(other) == loose(name) && wanted.iter().all(|sibling| header(sibling) != other);
    let near = || found.iter().position(|other| whose == Whose::Read && is_near(other.name()));
    found.iter().position(|other| other.name() == name).or_else(near)
}

/// Fits `value`, of type `from`, to the storable form of the field `to`.
pub(crate) fn expr(value: Expr, from: &DataType, to: &Field, whose: Whose) -> Expr {
    let returns = storable(to.data_type()).map_or_else(|| to.data_type().clone(), settled);
    if *from == returns {
        return value;
    }
    let name = format!("{FUNCTION}{}_{}", to.name(), spelled(&returns));
    kernel(name, returns, vec![value], Fit(to.clone(), whose))
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Fit(Field, Whose);

impl Function for Fit {
    fn call(&self, arrays: &[ArrayRef]) -> Result<ArrayRef> {
        let Self(to, whose) = self;
        array(&arrays[0], to.data_type(), *whose, None).map_err(|error| error.within(format!("column `{}`", to.name())))
    }
}

/// Fits each of a source's values that will go. The others become null, and are returned with their rows. Times with no
/// zone are in `zone`, or else UTC.
pub(crate) fn each(values: &ArrayRef, to: &DataType, zone: Option<Tz>) -> Result<(ArrayRef, Vec<(usize, Error)>)> {
    let error = match array(values, to, Whose::Read, zone) {
        Ok(fitted) => return Ok((fitted, Vec::new())),
        Err(error) if values.is_empty() => return Err(error),
        Err(error) => error,
    };
    if values.len() == 1 {
        return Ok((new_null_array(&storable(to).map_or(DataType::Null, settled), 1), vec![(0, error)]));
    }
    let half = values.len() / 2;
    let (first, mut misfits) = each(&values.slice(0, half), to, zone)?;
    let (second, later) = each(&values.slice(half, values.len() - half), to, zone)?;
    misfits.extend(later.into_iter().map(|(row, error)| (row + half, error)));
    Ok((concat(&[&first, &second])?, misfits))
}

/// Fits every value to the storable form of `to`, or names the first that will not go.
pub(crate) fn array(values: &ArrayRef, to: &DataType, whose: Whose, zone: Option<Tz>) -> Result<ArrayRef> {
    let target = storable(to).map_or_else(|| to.clone(), settled);
    match (values.data_type(), to, &target) {
        (from, ..) if *from == target => Ok(values.clone()),
        (from, ..) if holds_only_nulls(from) => Ok(new_null_array(&target, values.len())),
        (DataType::Dictionary(_, plain), ..) => array(&cast(values, plain)?, to, whose, zone),
        (DataType::Struct(found), DataType::Struct(wanted), DataType::Struct(fields)) => {
            let record = values.as_struct();
            let (_, children) = record.flatten();
            let columns =
                wanted.iter().zip(fields).map(|(field, stored)| match position(found, wanted, field, whose) {
                    Some(at) => array(&children[at], field.data_type(), whose, zone),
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
            let (first, last) = (list.offsets()[0] as usize, list.offsets()[list.len()] as usize);
            let items = array(&list.values().slice(first, last - first), item.data_type(), whose, zone)?;
            let offsets = OffsetBuffer::from_lengths(list.offsets().lengths());
            Ok(Arc::new(ListArray::try_new(field.clone(), offsets, items, list.nulls().cloned())?))
        }
        (from, DataType::List(_), _) => {
            array(&cast(values, &super::list_of(item_type(from).clone(), true))?, to, whose, zone)
        }
        (DataType::Map(..), _, DataType::Map(entries, _)) => {
            let (map, DataType::Struct(pair)) = (values.as_map(), entries.data_type()) else {
                return Ok(values.clone());
            };
            let halves = [map.keys(), map.values()]
                .into_iter()
                .zip(pair)
                .map(|(half, field)| array(half, field.data_type(), whose, zone));
            let pairs = StructArray::try_new(pair.clone(), halves.collect::<Result<_>>()?, None)?;
            Ok(Arc::new(MapArray::try_new(entries.clone(), map.offsets().clone(), pairs, map.nulls().cloned(), false)?))
        }
        (DataType::Timestamp(_, None) | DataType::Date32 | DataType::Date64, DataType::Timestamp(..), _)
            if let Some(zone) = zone =>
        {
            local(values, zone)
        }
        _ => scalars(values, &target, whose),
    }
}

/// Of an hour that came twice, the first is taken.
fn local(values: &ArrayRef, zone: Tz) -> Result<ArrayRef> {
    let clocks = scalars(values, &DataType::Timestamp(TimeUnit::Microsecond, None), Whose::Read)?;
    let instant = |(row, micros): (usize, Option<i64>)| {
        let Some(micros) = micros else { return Ok(None) };
        let instant = DateTime::from_timestamp_micros(micros)
            .and_then(|clock| clock.naive_utc().and_local_timezone(zone).earliest());
        let instant =
            instant.ok_or_else(|| Kind::Refused.error(format!("{} never was in {zone}", shown(values, row))))?;
        Ok(Some(instant.timestamp_micros()))
    };
    let instants = clocks.as_primitive::<TimestampMicrosecondType>().iter().enumerate().map(instant);
    Ok(Arc::new(instants.collect::<Result<TimestampMicrosecondArray>>()?.with_data_type(super::timestamp())))
}

fn scalars(values: &ArrayRef, to: &DataType, whose: Whose) -> Result<ArrayRef> {
    let from = values.data_type();
    let fitted = cast_with_options(values, to, &CastOptions { safe: true, ..CastOptions::default() })?;
    let misfit = |row: usize, why: &str| Kind::Refused.error(format!("{} {why} {}", shown(values, row), spelled(to)));
    if fitted.null_count() > values.logical_null_count()
        && let Some(row) = (0..values.len()).find(|&row| fitted.is_null(row) && values.is_valid(row))
    {
        return Err(misfit(row, "does not fit in"));
    }
    if (from, to) == (&DataType::Float64, &DataType::Float32) {
        let pairs = values.as_primitive::<Float64Type>().iter().zip(fitted.as_primitive::<Float32Type>());
        if let Some(row) = pairs
            .into_iter()
            .position(|pair| matches!(pair, (Some(wide), Some(narrow)) if wide.is_finite() && narrow.is_infinite()))
        {
            return Err(misfit(row, "does not fit in"));
        }
    }
    let must_be_exact = to.is_integer() || (whose == Whose::Read && matches!(to, DataType::Decimal128(..)));
    if must_be_exact
        && from.is_numeric()
        && !from.is_integer()
        && let Some(row) = first_changed(values, &fitted)?
    {
        return Err(misfit(row, "has more decimal places than"));
    }
    if whose == Whose::Read
        && matches!((from, to), (DataType::Int64 | DataType::UInt64, DataType::Float64))
        && let Some(row) = first_changed(values, &fitted)?
    {
        return Err(misfit(row, "has too many digits for"));
    }
    Ok(fitted)
}

fn first_changed(values: &ArrayRef, fitted: &ArrayRef) -> Result<Option<usize>, ArrowError> {
    let back = cast(fitted, values.data_type())?;
    let changed = distinct(values, &back)?;
    // Arrow's comparison tells -0.0 from 0.0.
    Ok(changed.values().set_indices().find(|&row| !matches!(shown(values, row).as_str(), "-0.0" | "-0")))
}
