//! Arrow types: those that declarations stand for, and those that Delta can store.
//!
//! A *declared* field says in its nullability whether a value is required, and in its metadata
//! where a source finds it. Rows always flow in *storable* types, where every field is
//! nullable, because DataFusion folds `IS NULL` to false on a field that is not.

mod arrange;
pub(crate) mod fit;
pub(crate) mod required;
mod shown;

use std::collections::HashMap;
use std::sync::Arc;

use chrono::{DateTime, Utc};
use datafusion::arrow::datatypes::{DataType, Field, FieldRef, Fields, Schema, SchemaRef, TimeUnit};
use datafusion::common::ScalarValue;
use kindling_core::schema::{Column, Family, Origin, Type};

pub(crate) use self::arrange::arrange;
pub(crate) use self::shown::{abridged, shown, shown_row};
use crate::error::{Kind, Result};

const HEADER: &str = "kindling.header";
const FROM_PATH: &str = "kindling.file";

pub(crate) const TEXT: DataType = DataType::Utf8View;

pub(crate) fn timestamp() -> DataType {
    DataType::Timestamp(TimeUnit::Microsecond, Some("UTC".into()))
}

/// An instant as a value of [`timestamp`].
pub(crate) fn stamp(instant: DateTime<Utc>) -> ScalarValue {
    ScalarValue::TimestampMicrosecond(Some(instant.timestamp_micros()), Some("UTC".into()))
}

pub(crate) fn list_of(item: DataType, optional: bool) -> DataType {
    DataType::List(Arc::new(Field::new("element", item, optional)))
}

/// The declared fields of some columns.
pub(crate) fn declared(columns: &[Column]) -> Fields {
    let field = |column: &Column| {
        let origin = match column.origin {
            Origin::Named(header) => (HEADER.to_owned(), header.to_owned()),
            Origin::File | Origin::Message(_) => (FROM_PATH.to_owned(), String::new()),
        };
        Field::new(column.name, declared_type(column.ty), column.optional).with_metadata(HashMap::from([origin]))
    };
    columns.iter().map(field).collect()
}

fn declared_type(ty: Type) -> DataType {
    match ty {
        Type::Bool => DataType::Boolean,
        Type::Int(8) => DataType::Int8,
        Type::Int(16) => DataType::Int16,
        Type::Int(32) => DataType::Int32,
        Type::Int(_) => DataType::Int64,
        Type::Float(32) => DataType::Float32,
        Type::Float(_) => DataType::Float64,
        Type::Decimal(precision, scale) => DataType::Decimal128(precision, scale as i8),
        Type::Text => TEXT,
        Type::Binary => DataType::Binary,
        Type::Date => DataType::Date32,
        Type::Timestamp => timestamp(),
        Type::List { item, optional } => list_of(declared_type(*item), optional),
        Type::Record(columns) => DataType::Struct(declared(columns)),
    }
}

/// The name that a source's data has for a declared field.
pub(crate) fn header(field: &Field) -> &str {
    field.metadata().get(HEADER).unwrap_or(field.name())
}

/// Whether a declared field holds the path of its row's file.
pub(crate) fn holds_path(field: &Field) -> bool {
    field.metadata().contains_key(FROM_PATH)
}

/// The nearest type that Delta can store, with every nested field nullable.
///
/// `Null` stays, so that a caller can give such a column the type it has elsewhere.
pub(crate) fn storable(ty: &DataType) -> Option<DataType> {
    use DataType::*;
    let nested = |field: &FieldRef| Some(Field::new(field.name(), settled(storable(field.data_type())?), true));
    Some(match ty {
        Null | Boolean | Int8 | Int16 | Int32 | Int64 | Float32 | Float64 => ty.clone(),
        // Delta would take an unsigned integer for the signed one of the same width.
        UInt8 => Int16,
        UInt16 => Int32,
        UInt32 | UInt64 => Int64,
        Float16 => Float32,
        Decimal32(precision, scale)
        | Decimal64(precision, scale)
        | Decimal128(precision, scale)
        | Decimal256(precision, scale) => {
            Decimal128(if *scale < 0 { 38 } else { (*precision).min(38) }, (*scale).clamp(0, 38))
        }
        Utf8 | LargeUtf8 | Utf8View => TEXT,
        Binary | LargeBinary | BinaryView | FixedSizeBinary(_) => Binary,
        Date32 | Date64 => Date32,
        Timestamp(..) => timestamp(),
        Dictionary(_, values) => storable(values)?,
        List(item) | LargeList(item) | FixedSizeList(item, _) | ListView(item) | LargeListView(item) => {
            list_of(nested(item)?.data_type().clone(), true)
        }
        Struct(fields) if !fields.is_empty() => Struct(fields.iter().map(nested).collect::<Option<_>>()?),
        Map(entries, _) => {
            let Struct(pair) = entries.data_type() else { return None };
            let key = nested(pair.first()?)?.with_name("key").with_nullable(false);
            let pair = Struct(Fields::from(vec![key, nested(pair.last()?)?.with_name("value")]));
            Map(Arc::new(Field::new("key_value", pair, false)), false)
        }
        _ => return None,
    })
}

/// A column of nothing but nulls is stored as text, for want of any other type.
pub(crate) fn settled(ty: DataType) -> DataType {
    if ty.is_null() { TEXT } else { ty }
}

pub(crate) fn storable_field(field: &Field) -> Result<Field> {
    let (name, ty) = (field.name(), field.data_type());
    let stored = storable(ty).ok_or_else(|| {
        Kind::Plan.error(format!(
            "`{name}` is of type {ty}, which a Delta table cannot store; cast it to a number or to text"
        ))
    })?;
    Ok(Field::new(name, stored, true))
}

pub(crate) fn storable_schema(fields: &Fields) -> Result<SchemaRef> {
    let fields = fields.iter().map(|field| storable_field(field)).collect::<Result<Vec<_>>>()?;
    Ok(Arc::new(Schema::new(fields)))
}

pub(crate) fn family(ty: &DataType) -> Option<Family> {
    Some(match storable(ty)? {
        DataType::Boolean => Family::Bool,
        DataType::Utf8View => Family::Text,
        DataType::Binary => Family::Binary,
        DataType::Date32 => Family::Date,
        DataType::Timestamp(..) => Family::Timestamp,
        DataType::List(_) => Family::List,
        DataType::Struct(_) | DataType::Map(..) => Family::Record,
        number if number.is_numeric() => Family::Number,
        _ => return None,
    })
}

/// A type as a user would declare it.
pub(crate) fn spelled(ty: &DataType) -> String {
    match storable(ty) {
        Some(DataType::Boolean) => "bool".into(),
        Some(DataType::Utf8View) => "String".into(),
        Some(DataType::Binary) => "Vec<u8>".into(),
        Some(DataType::Date32) => "Date".into(),
        Some(DataType::Timestamp(..)) => "Timestamp".into(),
        Some(DataType::Decimal128(precision, scale)) => format!("Decimal<{precision}, {scale}>"),
        Some(DataType::List(item)) => format!("Vec<{}>", spelled(item.data_type())),
        Some(DataType::Struct(fields)) => {
            let fields: Vec<_> =
                fields.iter().map(|field| format!("{}: {}", field.name(), spelled(field.data_type()))).collect();
            format!("{{ {} }}", fields.join(", "))
        }
        Some(number) if number.is_numeric() => number.to_string().replace("Int", "i").replace("Float", "f"),
        _ => ty.to_string(),
    }
}
