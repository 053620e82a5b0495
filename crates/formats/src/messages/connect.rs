//! JSON as Kafka Connect writes it: bytes in Base64, times as numbers, and perhaps a `schema` beside the `payload`.

use std::collections::HashMap;

use base64::prelude::{BASE64_STANDARD, Engine};
use datafusion::arrow::datatypes::{DataType, Fields};
use kindling_base::types::header;
use serde_json::Value;
use serde_json::value::RawValue;

use super::logical::{self, Logical};
use crate::text::record::{entries, string};

/// Which values within a JSON value are encoded.
#[derive(Debug, Clone)]
pub(super) enum Encoding {
    Plain,
    Logical(Logical),
    Bytes,
    List(Box<Encoding>),
    Map(Box<Encoding>),
    Record(HashMap<String, Encoding>),
}

/// The `schema` and the `payload` of an object that has just those keys.
pub(super) fn unwrap(json: &str) -> Option<(&str, &str)> {
    let first_key = json.trim_start().strip_prefix('{')?.trim_start();
    if !first_key.starts_with("\"schema\"") && !first_key.starts_with("\"payload\"") {
        return None;
    }
    let parts: HashMap<&str, &RawValue> = serde_json::from_str(json).ok()?;
    let (schema, payload) = (parts.get("schema")?.get(), parts.get("payload")?.get());
    (parts.len() == 2 && (schema == "null" || schema.starts_with('{'))).then_some((schema, payload))
}

impl Encoding {
    /// The encoding that a `schema` of Kafka Connect describes.
    pub(super) fn of_schema(schema: &Value) -> Self {
        let logical = schema["name"].as_str().and_then(|name| Logical::of_connect(name, &schema["parameters"]));
        let field = |field: &Value| Some((field["field"].as_str()?.to_owned(), Self::of_schema(field)));
        logical.map(Self::Logical).unwrap_or_else(|| match schema["type"].as_str().unwrap_or_default() {
            "bytes" => Self::Bytes,
            "array" => Self::List(Box::new(Self::of_schema(&schema["items"]))),
            "map" => Self::Map(Box::new(Self::of_schema(&schema["values"]))),
            "struct" => Self::Record(schema["fields"].as_array().into_iter().flatten().filter_map(field).collect()),
            _ => Self::Plain,
        })
    }

    /// As much of Debezium's encoding as the declared `fields` tell. They do not tell a time's unit or a decimal's scale.
    pub(super) fn of_declared(fields: &Fields) -> Self {
        fn of(ty: &DataType) -> Encoding {
            match ty {
                DataType::Date32 => Encoding::Logical(Logical::Date),
                DataType::Binary => Encoding::Bytes,
                DataType::List(item) => Encoding::List(Box::new(of(item.data_type()))),
                DataType::Struct(fields) => Encoding::of_declared(fields),
                _ if ty.is_numeric() => Encoding::Logical(Logical::VariableDecimal),
                _ => Encoding::Plain,
            }
        }
        Self::Record(fields.iter().map(|field| (header(field).to_owned(), of(field.data_type()))).collect())
    }

    /// `json` with its values decoded. One that is not in its encoding stays, for the reader of its column to judge.
    pub(super) fn decode(&self, json: &str) -> String {
        let mut decoded = String::with_capacity(json.len());
        self.write(&mut decoded, json);
        decoded
    }

    fn write(&self, out: &mut String, json: &str) {
        let start = out.len();
        if self.try_write(out, json).is_none() {
            out.truncate(start);
            out.push_str(json);
        }
    }

    fn try_write(&self, out: &mut String, json: &str) -> Option<()> {
        let base64 = |text: &str| BASE64_STANDARD.decode(text).ok();
        match self {
            Self::Plain => return None,
            Self::Bytes => logical::write_bytes(out, &base64(&string(json)?)?, None),
            Self::Logical(decimal @ Logical::Decimal { .. }) => {
                logical::write_bytes(out, &base64(&string(json)?)?, Some(*decimal))
            }
            Self::Logical(Logical::VariableDecimal) => {
                let parts: Value = serde_json::from_str(Some(json).filter(|json| json.starts_with('{'))?).ok()?;
                let decimal = Logical::Decimal { scale: parts["scale"].as_i64()? };
                logical::write_bytes(out, &base64(parts["value"].as_str()?)?, Some(decimal));
            }
            Self::Logical(logical) => logical::write_integer(out, json.parse().ok()?, Some(*logical)),
            Self::List(item) => {
                let items: Vec<&RawValue> = serde_json::from_str(json).ok()?;
                out.extend(["[", &items.iter().map(|json| item.decode(json.get())).collect::<Vec<_>>().join(","), "]"]);
            }
            Self::Map(value) => write_object(out, json, |_| Some(value))?,
            Self::Record(fields) => write_object(out, json, |key| fields.get(key))?,
        }
        Some(())
    }
}

fn write_object<'a>(out: &mut String, json: &str, encoding_of: impl Fn(&str) -> Option<&'a Encoding>) -> Option<()> {
    let mut separator = "";
    out.push('{');
    let entry = |key: &str, value: &str| {
        out.push_str(std::mem::replace(&mut separator, ","));
        logical::write_text(out, key);
        out.push(':');
        encoding_of(key).unwrap_or(&Encoding::Plain).write(out, value);
    };
    entries(json, entry).ok()?;
    out.push('}');
    Some(())
}
