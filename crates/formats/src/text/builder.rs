//! Builds a column of any type from cells or from JSON.
//!
//! Every push adds exactly one value, a null if it fails, so that a bad record needs no undoing.

use std::sync::Arc;

use chrono::NaiveDateTime;
use datafusion::arrow::array::{ArrayRef, ListArray, NullBufferBuilder, StructArray};
use datafusion::arrow::buffer::OffsetBuffer;
use datafusion::arrow::datatypes::{DataType, Field};
use kindling_base::error::{ErrorKind, Result};
use kindling_base::types::{self, abridged, header};
use serde_json::value::RawValue;

use super::dates::WrittenDateTime;
use super::detector::column_key;
use super::leaf::Leaf;
use super::record::{RecordBuilder, string};
use super::{ParseContext, Problem, is_null_word};

/// How bytes that are no text start in the JSON that is made of a message. Their hexadecimal digits follow.
pub(crate) const BYTES_PREFIX: &str = r#"{"__kindling_bytes":""#;

/// Builds one column, or one field or list item within a column.
pub(crate) struct ColumnBuilder<'a> {
    name: String,
    shape: Shape<'a>,
    /// The user's words for null.
    nulls: &'a [String],
}

/// The builders that a single value, a list or a record needs.
enum Shape<'a> {
    Leaf(Leaf<'a>),
    List { item: Box<ColumnBuilder<'a>>, lengths: Vec<usize>, present: NullBufferBuilder },
    Record { fields: RecordBuilder<'a>, present: NullBufferBuilder },
}

/// A value that could not be read, with its column and the reason.
pub(crate) struct ValueError(Box<LocatedProblem>);

/// The content of a [`ValueError`], which is boxed to keep the result of each push small.
struct LocatedProblem {
    /// The column and the value, as a message names them.
    place: String,
    problem: Problem,
}

impl ValueError {
    pub(super) fn new(column: &str, value: &str, problem: Problem) -> Self {
        let place = if column.is_empty() { String::new() } else { format!("column `{column}`: ") };
        Self(Box::new(LocatedProblem { place: format!("{place}`{}`", abridged(value)), problem }))
    }

    /// The error of the record, or `Err` if the problem makes the whole file unreadable.
    pub(crate) fn into_message(self) -> Result<String> {
        let LocatedProblem { place, problem } = *self.0;
        match problem {
            Problem::Malformed(problem) => Ok(format!("{place} {problem}")),
            Problem::Ambiguous(problem) => Err(ErrorKind::Refused.error(format!("{place} {problem}"))),
            Problem::Failed(error) => Err(*error),
        }
    }
}

impl<'a> ColumnBuilder<'a> {
    pub(crate) fn new(context: &'a ParseContext, field: &Field, rows: usize) -> Self {
        Self::nested(context, field.name().clone(), column_key("", header(field)), field.data_type(), rows)
    }

    pub(super) fn nested(context: &'a ParseContext, name: String, key: String, ty: &DataType, rows: usize) -> Self {
        let present = NullBufferBuilder::new(rows);
        let shape = match ty {
            DataType::List(item) => Shape::List {
                item: Box::new(Self::nested(context, name.clone(), key, item.data_type(), rows)),
                lengths: Vec::new(),
                present,
            },
            DataType::Struct(fields) => Shape::Record {
                fields: RecordBuilder::nested(context, &format!("{name}."), &key, fields, rows),
                present,
            },
            _ => Shape::Leaf(Leaf::new(context, key, ty, rows)),
        };
        Self { name, shape, nulls: &context.scan.options.given.null }
    }

    /// Adds a CSV cell. One for a list or a record holds JSON.
    #[inline]
    pub(crate) fn push_cell(&mut self, cell: &str) -> Result<(), ValueError> {
        match &mut self.shape {
            Shape::Leaf(leaf) if !cell.is_empty() => leaf.push(cell).map_err(|problem| self.fail(cell, problem)),
            Shape::Leaf(_) | Shape::List { .. } | Shape::Record { .. }
                if is_null_word(cell.trim()) || self.nulls.iter().any(|null| null == cell.trim()) =>
            {
                self.push_null();
                Ok(())
            }
            Shape::Leaf(_) | Shape::List { .. } | Shape::Record { .. } => match serde_json::from_str::<&RawValue>(cell)
            {
                Ok(json) => self.push_json(json.get()),
                Err(_) => Err(self.fail(cell, Problem::Malformed("is not valid JSON".into()))),
            },
        }
    }

    /// Adds a date that needs no parsing, to a column of dates or timestamps. `text` shows it in an error.
    pub(crate) fn push_date(&mut self, local: NaiveDateTime, text: &str) -> Result<(), ValueError> {
        let Shape::Leaf(leaf) = &mut self.shape else { return self.push_cell(text) };
        leaf.push_written(&WrittenDateTime { local, offset: None }).map_err(|problem| self.fail(text, problem))
    }

    /// Adds a null in place of `value`, and gives the error that says why.
    pub(crate) fn reject(&mut self, value: &str, problem: &str) -> Result<(), ValueError> {
        Err(self.fail(value, Problem::Malformed(problem.into())))
    }

    /// Adds a valid JSON value.
    pub(crate) fn push_json(&mut self, json: &str) -> Result<(), ValueError> {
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
            (Shape::Leaf(leaf), Some(b'{')) if let Some(bytes) = bytes_in(json) => leaf.push_bytes(&bytes),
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
    pub(super) fn fail(&mut self, value: &str, problem: Problem) -> ValueError {
        self.push_null();
        ValueError::new(&self.name, value, problem)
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

fn bytes_in(json: &str) -> Option<Vec<u8>> {
    let digits = json.strip_prefix(BYTES_PREFIX)?.strip_suffix("\"}")?;
    (0..digits.len()).step_by(2).map(|at| u8::from_str_radix(digits.get(at..at + 2)?, 16).ok()).collect()
}
