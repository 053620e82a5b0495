//! Arrow types: those that declarations stand for, and those that Delta can store.
//!
//! A *declared* field says in its nullability whether a value is required, and in its metadata
//! where a source finds it. Rows always flow in *storable* types, where every field is
//! nullable, because DataFusion folds `IS NULL` to false on a field that is not.

mod arrange;
mod display;
pub mod exact_cast;
pub mod required;
pub mod text;

use std::collections::HashMap;
use std::sync::Arc;

use chrono::{DateTime, Utc};
use datafusion::arrow::datatypes::{DataType, Field, FieldRef, Fields, Schema, SchemaRef, TimeUnit};
use datafusion::common::ScalarValue;
use kindling_core::schema::{Column, Family, Origin, Type};

use crate::error::{ErrorKind, Result};

pub use self::arrange::arrange;
pub use self::display::{abridged, display_row, display_value};

const HEADER: &str = "kindling.header";
const FROM_PATH: &str = "kindling.file";

pub const TEXT: DataType = DataType::Utf8View;

pub fn timestamp() -> DataType {
    DataType::Timestamp(TimeUnit::Microsecond, Some("UTC".into()))
}

/// An instant as a value of [`timestamp`].
pub fn timestamp_value(instant: DateTime<Utc>) -> ScalarValue {
    ScalarValue::TimestampMicrosecond(Some(instant.timestamp_micros()), Some("UTC".into()))
}

pub fn list_of(item: DataType, optional: bool) -> DataType {
    DataType::List(Arc::new(Field::new("element", item, optional)))
}

/// The declared fields of some columns.
pub fn declared(columns: &[Column]) -> Fields {
    let field = |column: &Column| {
        let origin = match column.origin {
            Origin::Named(header) => (HEADER.to_owned(), header.to_owned()),
            Origin::File | Origin::Message(_) => (FROM_PATH.to_owned(), String::new()),
        };
        Field::new(column.name, declared_type(column.ty), column.optional).with_metadata(HashMap::from([origin]))
    };
    columns.iter().map(field).collect()
}

/// The Arrow type that a declared one stands for.
pub fn declared_type(ty: Type) -> DataType {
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
pub fn header(field: &Field) -> &str {
    field.metadata().get(HEADER).unwrap_or(field.name())
}

/// Whether a declared field holds the path of its row's file.
pub fn holds_path(field: &Field) -> bool {
    field.metadata().contains_key(FROM_PATH)
}

/// The nearest type that Delta can store, with every nested field nullable.
///
/// `Null` stays, so that a caller can give such a column the type it has elsewhere.
pub fn storable(ty: &DataType) -> Option<DataType> {
    use DataType::*;
    let nested = |field: &FieldRef| Some(Field::new(field.name(), null_as_text(storable(field.data_type())?), true));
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
pub fn null_as_text(ty: DataType) -> DataType {
    if ty.is_null() { TEXT } else { ty }
}

pub fn storable_field(field: &Field) -> Result<Field> {
    let name = field.name();
    let ty = field.data_type();
    let stored = storable(ty).ok_or_else(|| {
        ErrorKind::Plan.error(format!(
            "`{name}` is of type {ty}, which a Delta table cannot store; cast it to a number or to text"
        ))
    })?;
    Ok(Field::new(name, stored, true))
}

pub fn storable_schema(fields: &Fields) -> Result<SchemaRef> {
    let fields = fields.iter().map(|field| storable_field(field)).collect::<Result<Vec<_>>>()?;
    Ok(Arc::new(Schema::new(fields)))
}

pub fn family(ty: &DataType) -> Option<Family> {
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
pub fn type_name(ty: &DataType) -> String {
    match storable(ty) {
        Some(DataType::Boolean) => "bool".into(),
        Some(DataType::Utf8View) => "String".into(),
        Some(DataType::Binary) => "Vec<u8>".into(),
        Some(DataType::Date32) => "Date".into(),
        Some(DataType::Timestamp(..)) => "Timestamp".into(),
        Some(DataType::Decimal128(precision, scale)) => format!("Decimal<{precision}, {scale}>"),
        Some(DataType::List(item)) => format!("Vec<{}>", type_name(item.data_type())),
        Some(DataType::Struct(fields)) => {
            let fields: Vec<_> =
                fields.iter().map(|field| format!("{}: {}", field.name(), type_name(field.data_type()))).collect();
            format!("{{ {} }}", fields.join(", "))
        }
        Some(number) if number.is_numeric() => number.to_string().replace("Int", "i").replace("Float", "f"),
        _ => ty.to_string(),
    }
}

#[cfg(test)]
mod tests {
    use datafusion::arrow::datatypes::DataType::*;

    use super::*;

    #[track_caller]
    fn check(ty: DataType, expected: Option<DataType>) {
        assert_eq!(storable(&ty), expected, "{ty}");
    }

    fn record(ty: DataType, nullable: bool) -> DataType {
        Struct(vec![Field::new("x", ty, nullable)].into())
    }

    #[test]
    fn a_type_is_stored_as_the_nearest_that_delta_has() {
        check(UInt8, Some(Int16));
        check(UInt32, Some(Int64));
        check(LargeUtf8, Some(TEXT));
        check(Dictionary(Box::new(Int32), Box::new(Utf8)), Some(TEXT));
        check(Timestamp(TimeUnit::Nanosecond, None), Some(timestamp()));
        check(Decimal256(50, 4), Some(Decimal128(38, 4)));
        check(Decimal128(5, -2), Some(Decimal128(38, 0)));
        check(Null, Some(Null));
    }

    #[test]
    fn nested_fields_become_storable_and_nullable() {
        check(record(UInt16, false), Some(record(Int32, true)));
        check(DataType::new_large_list(Utf8, false), Some(list_of(TEXT, true)));
        check(list_of(Null, true), Some(list_of(TEXT, true)));
    }

    #[test]
    fn a_type_that_delta_lacks_is_not_storable_at_any_depth() {
        check(Duration(TimeUnit::Second), None);
        check(list_of(record(Time64(TimeUnit::Microsecond), true), true), None);
        check(Struct(Fields::empty()), None);
    }

    #[test]
    fn a_type_is_named_as_users_declare_it() {
        for (ty, expected) in [
            (Float32, "f32"),
            (UInt8, "i16"),
            (Decimal128(10, 2), "Decimal<10, 2>"),
            (list_of(record(Utf8, true), true), "Vec<{ x: String }>"),
        ] {
            assert_eq!(type_name(&ty), expected);
        }
    }
}
