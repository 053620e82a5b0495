//! Takes the framing, the wrapper and the envelope off a message, and leaves a JSON object with the row's values.

use std::borrow::Cow;
use std::collections::HashMap;

use datafusion::arrow::datatypes::Fields;
use kindling_base::error::{Error, Result};
use kindling_base::types::header;
use kindling_core::entity::Entity;
use kindling_core::source::{Envelope, FetchOptions};
use tokio::runtime::Handle;

use super::connect::{self, Encoding};
use super::debezium::Change;
use super::logical;
use super::registry::{self, Registry};
use crate::text::record::string;

/// Why a message has given no row.
pub(super) enum Unread {
    Malformed(String),
    /// It is a tombstone that follows a change event which has told of the delete.
    Redundant,
    Failed(Error),
}

impl<T: Into<String>> From<T> for Unread {
    fn from(problem: T) -> Self {
        Self::Malformed(problem.into())
    }
}

/// The row of one message.
pub(super) struct Record<'a> {
    pub(super) json: Cow<'a, str>,
    pub(super) is_delete: bool,
    /// Whether it is a change event in JSON without a schema, whose times and decimals may not be readable.
    pub(super) lacks_schema: bool,
}

/// What is known of a source's messages.
pub(super) struct Unwrapper {
    pub(super) options: FetchOptions,
    registry: Option<Registry>,
    /// Whether a column is named like a part of Kafka Connect's wrapper, which then stays on.
    keeps_wrapper: bool,
    declared: Encoding,
    /// The name of the column that a key of one value fills.
    key_column: Option<String>,
}

/// The encodings of the wrappers' schemas, by their text. Every message repeats its schema.
pub(super) type Encodings<'a> = HashMap<&'a str, Encoding>;

impl Unwrapper {
    pub(super) fn new(entity: &Entity, fields: &Fields, runtime: &Handle) -> Self {
        let options = entity.source().map(|source| source.fetch_options.clone()).unwrap_or_default();
        let key = fields.iter().find(|field| entity.merge_columns == [field.name().clone()]);
        Self {
            registry: options.registry.as_ref().map(|url| Registry::new(url, runtime.clone())),
            keeps_wrapper: options.envelope == Envelope::None
                && fields
                    .iter()
                    .any(|field| ["schema", "payload"].iter().any(|part| header(field).eq_ignore_ascii_case(part))),
            declared: Encoding::of_declared(fields),
            key_column: key.map(|field| header(field).to_owned()),
            options,
        }
    }

    pub(super) fn record<'a>(
        &self,
        key: Option<&'a [u8]>,
        value: Option<&'a [u8]>,
        encodings: &mut Encodings<'a>,
    ) -> Result<Record<'a>, Unread> {
        let plain = |json, is_delete| Record { json, is_delete, lacks_schema: false };
        let content = value.map(|value| self.json(value, encodings)).transpose()?;
        let is_debezium = self.options.envelope == Envelope::Debezium;
        let Some((json, has_schema)) = content.filter(|(json, _)| json != "null" || !self.options.tells_deletes())
        else {
            return match self.options.tombstones {
                Some(_) => Ok(plain(self.key_record(key, encodings)?.into(), true)),
                None if is_debezium => Err(Unread::Redundant),
                None => Err(super::TOMBSTONE.into()),
            };
        };
        if !is_debezium {
            return Ok(plain(json, false));
        }
        let change = Change::parse(&json)?;
        let row = match change.row() {
            Some(row) if has_schema => change.with_details(row),
            Some(row) => change.with_details(&self.declared.decode(row)),
            None => change.with_details(&self.key_record(key, encodings)?),
        };
        Ok(Record { json: row.into(), is_delete: change.is_delete(), lacks_schema: !has_schema })
    }

    /// The JSON that `bytes` hold, and whether a schema has decoded its values.
    fn json<'a>(&self, bytes: &'a [u8], encodings: &mut Encodings<'a>) -> Result<(Cow<'a, str>, bool), Unread> {
        if let Some(registry) = &self.registry {
            return Ok((registry.to_json(bytes).map_err(Unread::Failed)??.into(), true));
        }
        if registry::unframe(bytes).is_some() {
            return Err(
                "it starts as a schema registry's messages do; for Avro, set `format = avro` and `registry`".into()
            );
        }
        Ok(self.unwrapped(simdutf8::basic::from_utf8(bytes).map_err(|_| "the message is not UTF-8 text")?, encodings))
    }

    fn unwrapped<'a>(&self, json: &'a str, encodings: &mut Encodings<'a>) -> (Cow<'a, str>, bool) {
        match connect::unwrap(json).filter(|_| !self.keeps_wrapper) {
            None => (json.into(), false),
            Some(("null", payload)) => (payload.into(), false),
            Some((schema, payload)) => {
                let parse = || Encoding::of_schema(&serde_json::from_str(schema).unwrap_or_default());
                (encodings.entry(schema).or_insert_with(parse).decode(payload).into(), true)
            }
        }
    }

    /// An object with the values of a message's key.
    fn key_record<'a>(&self, key: Option<&'a [u8]>, encodings: &mut Encodings<'a>) -> Result<String, Unread> {
        let key = key.ok_or("it stands for a delete, and has no key")?;
        let mut json = String::new();
        match (self.avro_key(key).transpose()?, std::str::from_utf8(key)) {
            (Some(decoded), _) => json = decoded,
            (None, Ok(text)) if text.starts_with('{') => {
                json = match self.unwrapped(text, encodings) {
                    (json, false) if self.options.envelope == Envelope::Debezium => self.declared.decode(&json),
                    (json, _) => json.into_owned(),
                }
            }
            (None, Ok(text)) if self.registry.is_none() && string(text).is_some() => json = text.to_owned(),
            (None, _) => logical::write_bytes(&mut json, key, None),
        }
        if json.starts_with('{') && !json.starts_with(crate::text::builder::BYTES_PREFIX) {
            return Ok(json);
        }
        Ok(self
            .key_column
            .as_ref()
            .map_or("{}".into(), |column| format!("{{{}:{json}}}", serde_json::Value::from(column.as_str()))))
    }

    /// The JSON of a key that is in Avro. The keys of Avro values are often plain text.
    pub(super) fn avro_key(&self, key: &[u8]) -> Option<Result<String, Unread>> {
        let registry = self.registry.as_ref().filter(|_| registry::unframe(key).is_some())?;
        Some(
            registry
                .to_json(key)
                .map_err(Unread::Failed)
                .and_then(|json| json.map_err(|problem| format!("its key: {problem}").into())),
        )
    }
}
