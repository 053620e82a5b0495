//! Builds a column of any type from cells or from JSON.
//!
//! Every push adds exactly one value, a null if it fails, so that a bad record needs no undoing.

use std::borrow::Cow;
use std::collections::HashMap;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, ListArray, NullBufferBuilder, StructArray};
use datafusion::arrow::buffer::OffsetBuffer;
use datafusion::arrow::datatypes::{DataType, Field, Fields};
use serde::Deserialize;
use serde::de::{Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;

use super::leaf::Leaf;
use super::survey::column_key;
use super::{Cells, Problem, is_null_word};
use crate::error::{Kind, Result};
use crate::source::columns;
use crate::types::{self, abridged, header};

pub(crate) struct Builder<'a> {
    name: String,
    shape: Shape<'a>,
    /// The user's words for null.
    nulls: &'a [String],
}

enum Shape<'a> {
    Leaf(Leaf<'a>),
    List { item: Box<Builder<'a>>, lengths: Vec<usize>, present: NullBufferBuilder },
    Record { fields: Record<'a>, present: NullBufferBuilder },
}

/// The fields of JSON objects, found by key.
pub(crate) struct Record<'a> {
    fields: Fields,
    builders: Vec<Builder<'a>>,
    /// The field that each spelling of a key stands for.
    keys: HashMap<String, Option<usize>>,
    filled: Vec<bool>,
    /// Whether any object has had each field.
    pub(crate) seen: Vec<bool>,
}

/// A value that was not read, and its place.
pub(crate) struct Flaw(Box<(String, Problem)>);

impl Flaw {
    fn new(column: &str, value: &str, problem: Problem) -> Self {
        let place = if column.is_empty() { String::new() } else { format!("column `{column}`: ") };
        Self(Box::new((format!("{place}`{}`", abridged(value)), problem)))
    }

    /// What is wrong with the record, or an error if the whole file is in doubt.
    pub(crate) fn into_message(self) -> Result<String> {
        match *self.0 {
            (place, Problem::Malformed(problem)) => Ok(format!("{place} {problem}")),
            (place, Problem::Ambiguous(problem)) => Err(Kind::Refused.error(format!("{place} {problem}"))),
            (_, Problem::Failed(error)) => Err(*error),
        }
    }
}

impl<'a> Builder<'a> {
    pub(crate) fn new(cells: &'a Cells, field: &Field, rows: usize) -> Self {
        Self::nested(cells, field.name().clone(), column_key("", header(field)), field.data_type(), rows)
    }

    fn nested(cells: &'a Cells, name: String, key: String, ty: &DataType, rows: usize) -> Self {
        let present = NullBufferBuilder::new(rows);
        let shape = match ty {
            DataType::List(item) => Shape::List {
                item: Box::new(Self::nested(cells, name.clone(), key, item.data_type(), rows)),
                lengths: Vec::new(),
                present,
            },
            DataType::Struct(fields) => {
                Shape::Record { fields: Record::nested(cells, &format!("{name}."), &key, fields, rows), present }
            }
            _ => Shape::Leaf(Leaf::new(cells, key, ty, rows)),
        };
        Self { name, shape, nulls: &cells.reading.options.given.null }
    }

    /// Adds a CSV cell. One for a list or a record holds JSON.
    #[inline]
    pub(crate) fn push_cell(&mut self, cell: &str) -> Result<(), Flaw> {
        match &mut self.shape {
            Shape::Leaf(leaf) if !cell.is_empty() => leaf.push(cell).map_err(|problem| self.fail(cell, problem)),
            _ if is_null_word(cell.trim()) || self.nulls.iter().any(|null| null == cell.trim()) => {
                self.push_null();
                Ok(())
            }
            _ => match serde_json::from_str::<&RawValue>(cell) {
                Ok(json) => self.push_json(json.get()),
                Err(_) => Err(self.fail(cell, Problem::Malformed("is not valid JSON".into()))),
            },
        }
    }

    /// Adds a valid JSON value.
    fn push_json(&mut self, json: &str) -> Result<(), Flaw> {
        let expected = |what: &str| Problem::Malformed(format!("is not {what}"));
        let pushed = match (&mut self.shape, json.as_bytes().first()) {
            (_, Some(b'n')) => {
                self.push_null();
                Ok(())
            }
            (Shape::Leaf(leaf), Some(b'"')) => {
                string(json).map_or_else(|| Err(expected("valid Unicode")), |text| leaf.push(&text))
            }
            (_, Some(b'"')) if string(json).is_some_and(|text| self.nulls.iter().any(|null| *null == text)) => {
                self.push_null();
                Ok(())
            }
            (Shape::Leaf(leaf), Some(b'-' | b'0'..=b'9')) => leaf.push_json_number(json),
            (Shape::Leaf(leaf), Some(b'[' | b'{')) if !leaf.holds_text() => Err(expected("a single value")),
            (Shape::Leaf(leaf), _) => leaf.push(json),
            (Shape::List { item, lengths, present }, Some(b'[')) => {
                let items: Vec<&RawValue> = serde_json::from_str(json).unwrap_or_default();
                lengths.push(items.len());
                present.append_non_null();
                return items.iter().map(|json| item.push_json(json.get())).fold(Ok(()), Result::and);
            }
            (Shape::List { .. }, _) => Err(expected("a list")),
            (Shape::Record { fields, present }, Some(b'{')) => {
                present.append_non_null();
                return fields.push(json);
            }
            (Shape::Record { .. }, _) => Err(expected("an object")),
        };
        pushed.map_err(|problem| self.fail(json, problem))
    }

    #[cold]
    fn fail(&mut self, value: &str, problem: Problem) -> Flaw {
        self.push_null();
        Flaw::new(&self.name, value, problem)
    }

    pub(crate) fn push_null(&mut self) {
        match &mut self.shape {
            Shape::Leaf(leaf) => leaf.push_null(),
            Shape::List { lengths, present, .. } => {
                lengths.push(0);
                present.append_null();
            }
            Shape::Record { fields, present } => {
                fields.push_nulls();
                present.append_null();
            }
        }
    }

    pub(crate) fn finish(self) -> Result<ArrayRef> {
        Ok(match self.shape {
            Shape::Leaf(leaf) => leaf.finish()?,
            Shape::List { item, lengths, mut present } => {
                let items = item.finish()?;
                let field = Arc::new(Field::new("element", items.data_type().clone(), true));
                Arc::new(ListArray::try_new(field, OffsetBuffer::from_lengths(lengths), items, present.finish())?)
            }
            Shape::Record { fields, mut present } => {
                let stored = types::storable_schema(&fields.fields)?.fields().clone();
                Arc::new(StructArray::try_new(stored, fields.finish()?, present.finish())?)
            }
        })
    }
}

impl<'a> Record<'a> {
    pub(crate) fn new(cells: &'a Cells, rows: usize) -> Self {
        Self::nested(cells, "", "", &cells.reading.fields, rows)
    }

    fn nested(cells: &'a Cells, prefix: &str, key: &str, fields: &Fields, rows: usize) -> Self {
        let builder = |field: &Arc<Field>| {
            Builder::nested(
                cells,
                format!("{prefix}{}", field.name()),
                column_key(key, header(field)),
                field.data_type(),
                rows,
            )
        };
        let unset = vec![false; fields.len()];
        Self {
            fields: fields.clone(),
            builders: fields.iter().map(builder).collect(),
            keys: HashMap::new(),
            filled: unset.clone(),
            seen: unset,
        }
    }

    /// Adds one value to each field, from text that should be a JSON object.
    pub(crate) fn push(&mut self, json: &str) -> Result<(), Flaw> {
        self.filled.fill(false);
        let mut outcome = Ok(());
        let parsed = entries(json, |key, value| {
            let Some(at) = self.position(key) else { return };
            let pushed = match std::mem::replace(&mut self.filled[at], true) {
                false => self.builders[at].push_json(value),
                true => Err(Flaw::new(
                    &self.builders[at].name,
                    key,
                    Problem::Malformed("is the second key for this column".into()),
                )),
            };
            if outcome.is_ok() {
                outcome = pushed;
            }
        });
        for ((builder, filled), seen) in self.builders.iter_mut().zip(&self.filled).zip(&mut self.seen) {
            *seen |= filled;
            if !filled {
                builder.push_null();
            }
        }
        parsed.map_err(|error| {
            let cause = error.to_string();
            let cause = cause.split(" at line ").next().unwrap_or_default();
            Flaw::new("", json, Problem::Malformed(format!("is not a JSON object ({cause})")))
        })?;
        outcome
    }

    fn position(&mut self, key: &str) -> Option<usize> {
        if let Some(known) = self.keys.get(key) {
            return *known;
        }
        let position = columns::field_for(&self.fields, key);
        *self.keys.entry(key.to_owned()).or_insert(position)
    }

    pub(crate) fn push_nulls(&mut self) {
        self.builders.iter_mut().for_each(Builder::push_null);
    }

    pub(crate) fn finish(self) -> Result<Vec<ArrayRef>> {
        self.builders.into_iter().map(Builder::finish).collect()
    }
}

#[derive(Deserialize)]
struct Borrowed<'a>(#[serde(borrow)] Cow<'a, str>);

/// The text of a JSON string.
pub(crate) fn string(json: &str) -> Option<Cow<'_, str>> {
    serde_json::from_str::<Borrowed>(json).ok().map(|text| text.0)
}

/// Calls `each` with every key of a JSON object and the text of its value.
pub(crate) fn entries(json: &str, each: impl FnMut(&str, &str)) -> serde_json::Result<()> {
    struct Entries<F>(F);

    impl<'de, F: FnMut(&str, &str)> Visitor<'de> for Entries<F> {
        type Value = ();

        fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
            f.write_str("an object")
        }

        fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<(), A::Error> {
            while let Some((key, value)) = map.next_entry::<Borrowed, &RawValue>()? {
                self.0(&key.0, value.get());
            }
            Ok(())
        }
    }

    let mut parser = serde_json::Deserializer::from_str(json);
    parser.deserialize_map(Entries(each))?;
    parser.end()
}
