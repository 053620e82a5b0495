//! Turns one value in Avro's binary encoding into JSON.
//!
//! `arrow-avro` decodes a run of messages into shared builders, so that one which is cut short spoils the next. It also
//! drops the names by which Debezium tells a time from a number.

use std::collections::HashMap;
use std::fmt::Write;

use serde_json::Value;

use super::logical::{self, Logical};

/// How deep values may nest. A schema may hold itself.
const MAX_DEPTH: usize = 64;
/// The most JSON that one message may make. Items that take no bytes could make any amount.
const MAX_JSON_BYTES: usize = 256 << 20;

/// A writer's schema.
#[derive(Debug, Default)]
pub(super) struct Schema {
    root: Option<Type>,
    /// The records, enums and fixed types, by their full names.
    named: HashMap<String, Type>,
}

#[derive(Debug)]
enum Type {
    Null,
    Boolean,
    Integer(Option<Logical>),
    Float,
    Double,
    /// Bytes, with their number if it is fixed.
    Bytes(Option<usize>, Option<Logical>),
    Text,
    Enum(Vec<String>),
    Array(Box<Type>),
    Map(Box<Type>),
    Union(Vec<Type>),
    /// Each field's name as a JSON key with its colon, and its type.
    Record(Vec<(String, Type)>),
    VariableDecimal,
    Named(String),
}

impl Schema {
    /// Parses `texts`, of which the last is the schema itself, and the others define names that it uses.
    pub(super) fn parse(texts: &[String]) -> Result<Self, String> {
        let mut schema = Self::default();
        for text in texts {
            let json = serde_json::from_str(text).map_err(|error| error.to_string())?;
            schema.root = Some(schema.parse_type(&json, "")?);
        }
        Ok(schema)
    }

    fn parse_type(&mut self, json: &Value, namespace: &str) -> Result<Type, String> {
        if let Value::Array(branches) = json {
            return branches
                .iter()
                .map(|branch| self.parse_type(branch, namespace))
                .collect::<Result<_, _>>()
                .map(Type::Union);
        }
        let Some(kind) = json.as_str().or(json["type"].as_str()) else {
            return self.parse_type(json.get("type").ok_or("a type is missing")?, namespace);
        };
        let logical = Logical::of_avro(json);
        Ok(match kind {
            "null" => Type::Null,
            "boolean" => Type::Boolean,
            "int" | "long" => Type::Integer(logical),
            "float" => Type::Float,
            "double" => Type::Double,
            "bytes" => Type::Bytes(None, logical),
            "string" => Type::Text,
            "array" => Type::Array(Box::new(self.parse_type(&json["items"], namespace)?)),
            "map" => Type::Map(Box::new(self.parse_type(&json["values"], namespace)?)),
            "record" | "error" | "enum" | "fixed" if json.is_object() => self.define(kind, json, namespace)?,
            name if self.named.contains_key(&full_name(name, namespace)) => Type::Named(full_name(name, namespace)),
            name if self.named.contains_key(name) => Type::Named(name.to_owned()),
            name => return Err(format!("it has no type `{name}`")),
        })
    }

    fn define(&mut self, kind: &str, json: &Value, namespace: &str) -> Result<Type, String> {
        let name = full_name(
            json["name"].as_str().ok_or("a name is missing")?,
            json["namespace"].as_str().unwrap_or(namespace),
        );
        let namespace = name.rsplit_once('.').map_or("", |(namespace, _)| namespace);
        let list = |key: &str| json[key].as_array().ok_or(format!("`{name}` has no `{key}`"));
        let logical = Logical::of_avro(json);
        self.named.insert(name.clone(), Type::Null);
        let defined = match kind {
            "fixed" => Type::Bytes(Some(json["size"].as_u64().ok_or("a size is missing")? as usize), logical),
            "enum" => Type::Enum(list("symbols")?.iter().map(Value::to_string).collect()),
            _ => {
                let field =
                    |field: &Value| Ok((format!("{}:", field["name"]), self.parse_type(&field["type"], namespace)?));
                let fields = list("fields")?.iter().map(field).collect::<Result<Vec<_>, String>>()?;
                let is_decimal = matches!(fields[..], [(_, Type::Integer(_)), (_, Type::Bytes(None, _))]);
                if is_decimal && logical == Some(Logical::VariableDecimal) {
                    Type::VariableDecimal
                } else {
                    Type::Record(fields)
                }
            }
        };
        self.named.insert(name.clone(), defined);
        Ok(Type::Named(name))
    }

    /// The JSON of the one value that `bytes` hold.
    pub(super) fn to_json(&self, bytes: &[u8]) -> Result<String, &'static str> {
        let mut reader = Reader { schema: self, bytes, json: String::with_capacity(4 * bytes.len()) };
        reader.value(self.root.as_ref().unwrap_or(&Type::Null), 0)?;
        if reader.bytes.is_empty() { Ok(reader.json) } else { Err("it goes on after its last field") }
    }
}

fn full_name(name: &str, namespace: &str) -> String {
    if name.contains('.') || namespace.is_empty() { name.to_owned() } else { format!("{namespace}.{name}") }
}

struct Reader<'a> {
    schema: &'a Schema,
    bytes: &'a [u8],
    json: String,
}

impl<'a> Reader<'a> {
    fn value(&mut self, ty: &'a Type, depth: usize) -> Result<(), &'static str> {
        if depth > 3 * MAX_DEPTH || self.json.len() > MAX_JSON_BYTES {
            return Err("it is too deep or too large");
        }
        match ty {
            Type::Null => self.json.push_str("null"),
            Type::Boolean => {
                let [byte] = self.fixed()?;
                self.json.push_str(["false", "true"].get(usize::from(byte)).ok_or("a boolean is neither 0 nor 1")?);
            }
            Type::Integer(logical) => {
                let number = self.integer()?;
                logical::write_integer(&mut self.json, number, *logical);
            }
            Type::Float => self.fixed().map(f32::from_le_bytes).map(|number| self.float(number, number.is_finite()))?,
            Type::Double => {
                self.fixed().map(f64::from_le_bytes).map(|number| self.float(number, number.is_finite()))?
            }
            Type::Bytes(size, logical) => {
                let bytes = self.sized(*size)?;
                logical::write_bytes(&mut self.json, bytes, *logical);
            }
            Type::Text => self.text()?,
            Type::Enum(symbols) => {
                let symbol = self.one_of(symbols)?;
                self.json.push_str(symbol);
            }
            Type::Union(branches) => {
                let branch = self.one_of(branches)?;
                self.value(branch, depth + 1)?;
            }
            Type::Array(item) => self.blocks(['[', ']'], |reader| reader.value(item, depth + 1))?,
            Type::Map(value) => self.blocks(['{', '}'], |reader| {
                reader.text()?;
                reader.json.push(':');
                reader.value(value, depth + 1)
            })?,
            Type::Record(fields) => {
                self.json.push('{');
                for (key, ty) in fields {
                    self.json.push_str(key);
                    self.value(ty, depth + 1)?;
                    self.json.push(',');
                }
                self.close('}');
            }
            Type::VariableDecimal => {
                let (scale, bytes) = (self.integer()?, self.sized(None)?);
                logical::write_bytes(&mut self.json, bytes, Some(Logical::Decimal { scale }));
            }
            Type::Named(name) => self.value(&self.schema.named[name], depth + 1)?,
        }
        Ok(())
    }

    /// Reads the items of an array or a map. A block with a negative count also gives its size.
    fn blocks(
        &mut self,
        [open, close]: [char; 2],
        item: impl Fn(&mut Self) -> Result<(), &'static str>,
    ) -> Result<(), &'static str> {
        self.json.push(open);
        while let count @ (..=-1 | 1..) = self.integer()? {
            if count < 0 {
                self.integer()?;
            }
            for _ in 0..count.unsigned_abs() {
                item(self)?;
                self.json.push(',');
            }
        }
        self.close(close);
        Ok(())
    }

    fn close(&mut self, bracket: char) {
        if self.json.ends_with(',') {
            self.json.pop();
        }
        self.json.push(bracket);
    }

    fn float(&mut self, number: impl std::fmt::Debug, is_finite: bool) {
        let quote = if is_finite { "" } else { "\"" };
        _ = write!(self.json, "{quote}{number:?}{quote}");
    }

    fn text(&mut self) -> Result<(), &'static str> {
        let text = std::str::from_utf8(self.sized(None)?).map_err(|_| "a string is not UTF-8")?;
        logical::write_text(&mut self.json, text);
        Ok(())
    }

    fn one_of<T>(&mut self, choices: &'a [T]) -> Result<&'a T, &'static str> {
        usize::try_from(self.integer()?)
            .ok()
            .and_then(|at| choices.get(at))
            .ok_or("a union or an enum has no such choice")
    }

    /// Reads a number in seven bits a byte, low ones first, whose lowest bit is the sign.
    fn integer(&mut self) -> Result<i64, &'static str> {
        let mut bits = 0_u64;
        for shift in (0..64).step_by(7) {
            let [byte] = self.fixed()?;
            bits |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return Ok((bits >> 1) as i64 ^ -((bits & 1) as i64));
            }
        }
        Err("a number is too long")
    }

    /// Reads `size` bytes, or else as many as the next number says.
    fn sized(&mut self, size: Option<usize>) -> Result<&'a [u8], &'static str> {
        let size = size.map_or_else(|| self.integer().map(|size| size as usize), Ok)?;
        self.bytes.split_off(..size).ok_or("it is cut short")
    }

    fn fixed<const N: usize>(&mut self) -> Result<[u8; N], &'static str> {
        self.sized(Some(N))?.try_into().map_err(|_| "it is cut short")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LIST: &str = r#"{"type": "record", "name": "List", "namespace": "n", "fields": [
        {"name": "values", "type": {"type": "array", "items": "long"}}, {"name": "next", "type": ["null", "List"]}]}"#;

    fn read(schema: &str, bytes: &[u8]) -> Result<String, &'static str> {
        Schema::parse(&[schema.to_owned()]).unwrap().to_json(bytes)
    }

    #[test]
    fn a_record_may_hold_itself_and_a_block_may_give_its_size() {
        let json = read(LIST, &[3, 6, 1, 0x80, 1, 0, 2, 0, 0]).unwrap();
        assert_eq!(json, r#"{"values":[-1,64],"next":{"values":[],"next":null}}"#);
    }

    #[test]
    fn a_damaged_message_is_an_error() {
        assert_eq!(read(LIST, &[2]), Err("it is cut short"));
        assert_eq!(read(LIST, &[0, 0, 0]), Err("it goes on after its last field"));
        assert_eq!(read(LIST, &[0, 4]), Err("a union or an enum has no such choice"));
        assert_eq!(read(LIST, &[0, 2].repeat(1000)), Err("it is too deep or too large"));
        assert_eq!(read(r#""string""#, &[1]), Err("it is cut short"));
        assert_eq!(read(r#""long""#, &[0xff; 11]), Err("a number is too long"));
    }

    #[test]
    fn a_name_must_be_defined_before_it_is_used() {
        assert_eq!(Schema::parse(&[r#""n.List""#.into()]).unwrap_err(), "it has no type `n.List`");
        assert!(Schema::parse(&[LIST.into(), r#""n.List""#.into()]).is_ok());
    }
}
