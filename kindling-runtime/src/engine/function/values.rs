//! The Rust types that a `#[function]` takes from Arrow arrays, and those that it makes arrays of.

use std::sync::Arc;

use chrono::{DateTime, NaiveDate, Utc};
use datafusion::arrow::array::{
    Array, ArrayRef, AsArray, BinaryArray, BooleanArray, BooleanBufferBuilder, ListArray, PrimitiveArray,
    StringViewArray, StringViewBuilder, StructArray,
};
use datafusion::arrow::buffer::{NullBuffer, OffsetBuffer};
use datafusion::arrow::datatypes::{
    ArrowPrimitiveType, DataType, Date32Type, Decimal128Type, Field, Float32Type, Float64Type, Int8Type, Int16Type,
    Int32Type, Int64Type, TimestampMicrosecondType,
};
use kindling_base::error::{Error, Result};
use kindling_base::types;
use kindling_core::schema::{ColumnType, Date, Decimal, Timestamp, Type};

/// The type of a parameter of a `#[function]`.
#[diagnostic::on_unimplemented(
    message = "a #[function] cannot take `{Self}`",
    label = "not a field type",
    note = "use bool, i8 to i64, f32, f64, &str, &[u8], Decimal<P, S>, Date, Timestamp, Vec<T>, Option<T>, or a struct with #[derive(Record)]"
)]
pub trait FunctionArgument<'a>: Sized {
    /// The type that arguments are cast to.
    const TYPE: Type;

    /// Reads a row of `values`. It gives `None` for a null that this type has no place for.
    fn reader(values: &'a dyn Array) -> impl Fn(usize) -> Option<Self>;

    /// The same for so many `rows` with no null. A loop over numbers then has no branch, and is vectorized.
    #[inline]
    fn dense_reader(values: &'a dyn Array, _rows: usize) -> impl Fn(usize) -> Option<Self> {
        Self::reader(values)
    }
}

/// The type that a `#[function]` returns.
#[diagnostic::on_unimplemented(
    message = "a #[function] cannot return `{Self}`",
    label = "not a field type",
    note = "use bool, i8 to i64, f32, f64, String, Vec<u8>, Decimal<P, S>, Date, Timestamp, Vec<T>, Option<T>, a struct with #[derive(Record)], or a Result of one"
)]
pub trait FunctionResult: Sized {
    /// The type of the column.
    const TYPE: Type;

    /// The column of `values`, with a null for each `None`.
    fn column(values: impl Iterator<Item = Option<Self>>) -> Result<ArrayRef>;
}

/// Whether each of `columns` has a value in every row.
pub fn has_no_nulls(columns: &[ArrayRef]) -> bool {
    columns.iter().all(|column| column.null_count() == 0)
}

/// The type that values of `ty` have in a plan.
pub(super) fn data_type(ty: Type) -> DataType {
    let declared = types::declared_type(ty);
    types::storable(&declared).unwrap_or(declared)
}

#[inline]
fn primitive_reader<T: ArrowPrimitiveType>(values: &dyn Array) -> impl Fn(usize) -> Option<T::Native> {
    let nulls = values.nulls().filter(|nulls| nulls.null_count() > 0);
    let values: &[T::Native] = values.as_primitive::<T>().values();
    move |row| nulls.is_none_or(|nulls| nulls.is_valid(row)).then(|| values[row])
}

/// Nulls are noted aside, which leaves a loop without any as plain as that of Arrow's own kernels.
#[inline]
fn primitive_column<T: ArrowPrimitiveType>(
    values: impl Iterator<Item = Option<T::Native>>,
    ty: Type,
) -> Result<ArrayRef> {
    let mut null_rows = Vec::new();
    let values = values.enumerate().map(|(row, value)| {
        value.unwrap_or_else(|| {
            null_rows.push(row);
            T::Native::default()
        })
    });
    let values: Vec<_> = values.collect();
    let nulls = (!null_rows.is_empty()).then(|| {
        let mut is_valid = BooleanBufferBuilder::new(values.len());
        is_valid.append_n(values.len(), true);
        null_rows.into_iter().for_each(|row| is_valid.set_bit(row, false));
        NullBuffer::new(is_valid.finish())
    });
    Ok(Arc::new(PrimitiveArray::<T>::new(values.into(), nulls).with_data_type(data_type(ty))))
}

macro_rules! primitives {
    ($($rust:ty as $field:ty, $arrow:ty: $read:expr, $write:expr;)*) => {$(
        #[diagnostic::do_not_recommend]
        impl<'a> FunctionArgument<'a> for $rust {
            const TYPE: Type = <$field as ColumnType>::TYPE;

            #[inline]
            fn reader(values: &'a dyn Array) -> impl Fn(usize) -> Option<Self> {
                let read = primitive_reader::<$arrow>(values);
                move |row| read(row).and_then($read)
            }

            #[inline]
            fn dense_reader(values: &'a dyn Array, rows: usize) -> impl Fn(usize) -> Option<Self> {
                let values = &values.as_primitive::<$arrow>().values()[..rows];
                move |row| $read(values[row])
            }
        }

        #[diagnostic::do_not_recommend]
        impl FunctionResult for $rust {
            const TYPE: Type = <$field as ColumnType>::TYPE;

            #[inline]
            fn column(values: impl Iterator<Item = Option<Self>>) -> Result<ArrayRef> {
                primitive_column::<$arrow>(values.map(|value| value.map($write)), <$field as ColumnType>::TYPE)
            }
        }
    )*};
}

primitives! {
    i8 as i8, Int8Type: Some, i8::from;
    i16 as i16, Int16Type: Some, i16::from;
    i32 as i32, Int32Type: Some, i32::from;
    i64 as i64, Int64Type: Some, i64::from;
    f32 as f32, Float32Type: Some, f32::from;
    f64 as f64, Float64Type: Some, f64::from;
    Date as Date, Date32Type: |days| Some(Date::from_days(days)), Date::days;
    Timestamp as Timestamp, TimestampMicrosecondType: |micros| Some(Timestamp::from_micros(micros)), Timestamp::micros;
    NaiveDate as Date, Date32Type: NaiveDate::from_epoch_days, |day| day.to_epoch_days();
    DateTime<Utc> as Timestamp, TimestampMicrosecondType: DateTime::from_timestamp_micros, |time| time.timestamp_micros();
}

#[diagnostic::do_not_recommend]
impl<'a, const P: u8, const S: u8> FunctionArgument<'a> for Decimal<P, S> {
    const TYPE: Type = Type::Decimal(P, S);

    fn reader(values: &'a dyn Array) -> impl Fn(usize) -> Option<Self> {
        let read = primitive_reader::<Decimal128Type>(values);
        move |row| read(row).map(Self::from_unscaled)
    }
}

#[diagnostic::do_not_recommend]
impl<const P: u8, const S: u8> FunctionResult for Decimal<P, S> {
    const TYPE: Type = Type::Decimal(P, S);

    fn column(values: impl Iterator<Item = Option<Self>>) -> Result<ArrayRef> {
        let column =
            primitive_column::<Decimal128Type>(values.map(|value| value.map(Self::unscaled)), Type::Decimal(P, S))?;
        column.as_primitive::<Decimal128Type>().validate_decimal_precision(P)?;
        Ok(column)
    }
}

macro_rules! arguments {
    ($($rust:ty as $field:ty: $array:expr;)*) => {$(
        #[diagnostic::do_not_recommend]
        impl<'a> FunctionArgument<'a> for $rust {
            const TYPE: Type = <$field as ColumnType>::TYPE;

            #[inline]
            fn reader(values: &'a dyn Array) -> impl Fn(usize) -> Option<Self> {
                let values = $array(values);
                move |row| values.is_valid(row).then(|| values.value(row).into())
            }
        }
    )*};
}

arguments! {
    bool as bool: AsArray::as_boolean;
    &'a str as String: AsArray::as_string_view;
    String as String: AsArray::as_string_view;
    &'a [u8] as Vec<u8>: AsArray::as_binary::<i32>;
    Vec<u8> as Vec<u8>: AsArray::as_binary::<i32>;
}

#[inline]
fn text_column<T: AsRef<str>>(values: impl Iterator<Item = Option<T>>) -> StringViewArray {
    let mut texts = StringViewBuilder::with_capacity(values.size_hint().0);
    values.for_each(|text| texts.append_option(text));
    texts.finish()
}

macro_rules! results {
    ($($rust:ty as $field:ty: $collect:expr;)*) => {$(
        #[diagnostic::do_not_recommend]
        impl FunctionResult for $rust {
            const TYPE: Type = <$field as ColumnType>::TYPE;

            #[inline]
            fn column(values: impl Iterator<Item = Option<Self>>) -> Result<ArrayRef> {
                Ok(Arc::new($collect(values)))
            }
        }
    )*};
}

results! {
    bool as bool: BooleanArray::from_iter;
    &str as String: text_column;
    String as String: text_column;
    &[u8] as Vec<u8>: BinaryArray::from_iter;
    Vec<u8> as Vec<u8>: BinaryArray::from_iter;
}

#[diagnostic::do_not_recommend]
impl<'a, T: FunctionArgument<'a>> FunctionArgument<'a> for Option<T> {
    const TYPE: Type = T::TYPE;

    #[inline]
    fn reader(values: &'a dyn Array) -> impl Fn(usize) -> Option<Self> {
        let nulls = values.nulls();
        let read = T::reader(values);
        move |row| if nulls.is_some_and(|nulls| nulls.is_null(row)) { Some(None) } else { read(row).map(Some) }
    }
}

#[diagnostic::do_not_recommend]
impl<T: FunctionResult> FunctionResult for Option<T> {
    const TYPE: Type = T::TYPE;

    #[inline]
    fn column(values: impl Iterator<Item = Option<Self>>) -> Result<ArrayRef> {
        T::column(values.map(Option::flatten))
    }
}

#[diagnostic::do_not_recommend]
impl<T: FunctionResult, E: Into<Box<dyn std::error::Error + Send + Sync>>> FunctionResult for Result<T, E> {
    const TYPE: Type = T::TYPE;

    #[inline]
    fn column(values: impl Iterator<Item = Option<Self>>) -> Result<ArrayRef> {
        let mut first_error = None;
        let column = T::column(values.map(|value| value?.map_err(|error| _ = first_error.get_or_insert(error)).ok()));
        first_error.map_or(column, |error| Err(Error::other(error)))
    }
}

#[diagnostic::do_not_recommend]
impl<'a, T: FunctionArgument<'a>> FunctionArgument<'a> for Vec<T> {
    const TYPE: Type = Type::List { item: &T::TYPE, optional: true };

    fn reader(values: &'a dyn Array) -> impl Fn(usize) -> Option<Self> {
        let lists = values.as_list::<i32>();
        let read = T::reader(&**lists.values());
        let offsets = lists.value_offsets();
        move |row| {
            lists.is_valid(row).then(|| (offsets[row]..offsets[row + 1]).map(|at| read(at as usize)).collect())?
        }
    }
}

#[diagnostic::do_not_recommend]
impl<T: FunctionResult> FunctionResult for Vec<T> {
    const TYPE: Type = Type::List { item: &T::TYPE, optional: true };

    fn column(values: impl Iterator<Item = Option<Self>>) -> Result<ArrayRef> {
        let lists: Vec<_> = values.collect();
        let offsets = OffsetBuffer::from_lengths(lists.iter().map(|list| list.as_ref().map_or(0, Vec::len)));
        let nulls = lists.iter().map(Option::is_some).collect();
        let items: Vec<_> = lists.into_iter().flatten().flatten().map(Some).collect();
        let items = T::column(items.into_iter())?;
        let item = Field::new("element", items.data_type().clone(), true);
        Ok(Arc::new(ListArray::try_new(Arc::new(item), offsets, items, Some(nulls))?))
    }
}

/// The values of the field at `position` of some records.
pub fn record_field(records: &dyn Array, position: usize) -> &dyn Array {
    &**records.as_struct().column(position)
}

/// The records of type `ty` with the values of `fields`.
pub fn record_column(ty: Type, fields: Vec<ArrayRef>, is_valid: Vec<bool>) -> Result<ArrayRef> {
    let DataType::Struct(names) = data_type(ty) else { return Err(Error::msg("a record has fields")) };
    Ok(Arc::new(StructArray::try_new(names, fields, Some(is_valid.into()))?))
}
