//! Builds one column from values in a server's text form.

use std::sync::Arc;

use datafusion::arrow::array::{
    ArrayBuilder, ArrayRef, BinaryBuilder, BooleanBuilder, Date32Builder, Decimal128Builder, Float32Builder,
    Float64Builder, Int64Builder, ListArray, NullBufferBuilder, StringViewBuilder, TimestampMicrosecondBuilder,
    new_null_array,
};
use datafusion::arrow::buffer::OffsetBuffer;
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{DataType, FieldRef};
use kindling_base::error::Result;

use super::array::{self, Item};
use super::scalars::{self, Problem};

/// The values of one column so far.
pub(super) enum Builder {
    Bool(BooleanBuilder),
    /// Integers of `ty`, the greatest of which is `max`.
    Int {
        values: Int64Builder,
        ty: DataType,
        max: i64,
    },
    Float32(Float32Builder),
    Float64(Float64Builder),
    /// Decimals whose digits, without the point, are below `limit`.
    Decimal {
        values: Decimal128Builder,
        scale: i8,
        limit: u128,
    },
    Text(StringViewBuilder),
    Bytes {
        values: BinaryBuilder,
        is_hex: bool,
    },
    Date(Date32Builder),
    Timestamp(TimestampMicrosecondBuilder),
    List(Box<ListBuilder>),
    /// A type that no column has, so that the field is one without a column.
    Nulls {
        ty: DataType,
        rows: usize,
    },
}

pub(super) struct ListBuilder {
    field: FieldRef,
    items: Builder,
    /// Where each list ends among the items, after a zero.
    ends: Vec<i32>,
    nulls: NullBufferBuilder,
}

impl Builder {
    /// A builder for the storable type `ty`.
    pub(super) fn new(ty: &DataType, is_hex: bool) -> Self {
        let int = |max| Self::Int { values: Int64Builder::new(), ty: ty.clone(), max };
        match ty {
            DataType::Boolean => Self::Bool(BooleanBuilder::new()),
            DataType::Int8 => int(i8::MAX.into()),
            DataType::Int16 => int(i16::MAX.into()),
            DataType::Int32 => int(i32::MAX.into()),
            DataType::Int64 => int(i64::MAX),
            DataType::Float32 => Self::Float32(Float32Builder::new()),
            DataType::Float64 => Self::Float64(Float64Builder::new()),
            DataType::Decimal128(precision, scale) => Self::Decimal {
                values: Decimal128Builder::new().with_data_type(ty.clone()),
                scale: *scale,
                limit: 10_u128.pow((*precision).into()),
            },
            DataType::Utf8View => Self::Text(StringViewBuilder::new().with_fixed_block_size(64 << 10)),
            DataType::Binary => Self::Bytes { values: BinaryBuilder::new(), is_hex },
            DataType::Date32 => Self::Date(Date32Builder::new()),
            DataType::Timestamp(..) => Self::Timestamp(TimestampMicrosecondBuilder::new().with_data_type(ty.clone())),
            DataType::List(field) => Self::List(Box::new(ListBuilder {
                field: field.clone(),
                items: Self::new(field.data_type(), is_hex),
                ends: vec![0],
                nulls: NullBufferBuilder::new(0),
            })),
            _ => Self::Nulls { ty: ty.clone(), rows: 0 },
        }
    }

    /// Adds the value of `text`. After an error, the caller adds a null.
    #[inline]
    pub(super) fn push(&mut self, text: &[u8]) -> Result<(), Problem> {
        match self {
            Self::Bool(values) => values.append_value(scalars::boolean(text)?),
            Self::Int { values, max, .. } => values.append_value(scalars::integer(text, *max)?),
            Self::Float32(values) => values.append_value(scalars::float32(text)?),
            Self::Float64(values) => values.append_value(scalars::float64(text)?),
            Self::Decimal { values, scale, limit } => match scalars::decimal(text, (*scale).into())? {
                value if value.unsigned_abs() < *limit => values.append_value(value),
                _ => return Err(Problem::TooLarge),
            },
            Self::Text(values) => values.append_value(str::from_utf8(text).map_err(|_| Problem::NoPlace)?),
            Self::Bytes { values, is_hex: true } => values.append_value(scalars::hex(text)?),
            Self::Bytes { values, is_hex: false } => values.append_value(text),
            Self::Date(values) => values.append_value(scalars::date(text)?),
            Self::Timestamp(values) => values.append_value(scalars::timestamp(text)?),
            Self::List(list) => list.push(text)?,
            Self::Nulls { .. } => return Err(Problem::NoPlace),
        }
        Ok(())
    }

    pub(super) fn push_null(&mut self) {
        match self {
            Self::Bool(values) => values.append_null(),
            Self::Int { values, .. } => values.append_null(),
            Self::Float32(values) => values.append_null(),
            Self::Float64(values) => values.append_null(),
            Self::Decimal { values, .. } => values.append_null(),
            Self::Text(values) => values.append_null(),
            Self::Bytes { values, .. } => values.append_null(),
            Self::Date(values) => values.append_null(),
            Self::Timestamp(values) => values.append_null(),
            Self::List(list) => list.end(false),
            Self::Nulls { rows, .. } => *rows += 1,
        }
    }

    fn len(&self) -> usize {
        match self {
            Self::Bool(values) => values.len(),
            Self::Int { values, .. } => values.len(),
            Self::Float32(values) => values.len(),
            Self::Float64(values) => values.len(),
            Self::Decimal { values, .. } => values.len(),
            Self::Text(values) => values.len(),
            Self::Bytes { values, .. } => values.len(),
            Self::Date(values) => values.len(),
            Self::Timestamp(values) => values.len(),
            Self::List(list) => list.ends.len() - 1,
            Self::Nulls { rows, .. } => *rows,
        }
    }

    /// Takes the values out.
    pub(super) fn finish(&mut self) -> Result<ArrayRef> {
        Ok(match self {
            Self::Bool(values) => Arc::new(values.finish()),
            Self::Int { values, ty, .. } => cast(&values.finish(), ty)?,
            Self::Float32(values) => Arc::new(values.finish()),
            Self::Float64(values) => Arc::new(values.finish()),
            Self::Decimal { values, .. } => Arc::new(values.finish()),
            Self::Text(values) => Arc::new(values.finish()),
            Self::Bytes { values, .. } => Arc::new(values.finish()),
            Self::Date(values) => Arc::new(values.finish()),
            Self::Timestamp(values) => Arc::new(values.finish()),
            Self::List(list) => {
                let offsets = OffsetBuffer::new(std::mem::replace(&mut list.ends, vec![0]).into());
                Arc::new(ListArray::try_new(list.field.clone(), offsets, list.items.finish()?, list.nulls.finish())?)
            }
            Self::Nulls { ty, rows } => new_null_array(ty, std::mem::take(rows)),
        })
    }
}

impl ListBuilder {
    fn push(&mut self, text: &[u8]) -> Result<(), Problem> {
        let is_nested = matches!(self.items, Builder::List(_));
        for item in array::items(text).ok_or(Problem::NoPlace)? {
            match item {
                // An inner list that fails is ended, so that its items do not pass to the next.
                Item::Array(text) if is_nested => self.items.push(text).inspect_err(|_| self.items.push_null())?,
                Item::Value(text) if !is_nested => self.items.push(&text)?,
                Item::Null if !is_nested => self.items.push_null(),
                Item::Array(_) | Item::Value(_) | Item::Null => return Err(Problem::OtherDimensions),
            }
        }
        self.end(true);
        Ok(())
    }

    fn end(&mut self, is_valid: bool) {
        self.ends.push(self.items.len() as i32);
        self.nulls.append(is_valid);
    }
}
