//! Decodes messages into an entity's fields, with the same readers of values that JSON files have.

use std::collections::BTreeMap;
use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, BinaryArray, RecordBatch, new_null_array};
use datafusion::arrow::compute::{CastOptions, cast_with_options, concat};
use datafusion::arrow::datatypes::{DataType, Int64Type, SchemaRef};
use kindling_core::entity::Entity;
use kindling_core::schema::{Meta, Origin};
use kindling_core::source::Payload;

use super::fault::Fault;
use super::files::Reading;
use super::listing::SourceFile;
use super::text::Cells;
use super::text::builder::Record;
use super::text::survey::Survey;
use crate::error::Result;
use crate::types;

const TOMBSTONE: &str = "the message has no value (a tombstone)";

pub(super) struct Decoder {
    pub(super) schema: SchemaRef,
    cells: Cells,
    payload: Payload,
    origins: Vec<Origin>,
}

impl Decoder {
    pub(super) fn new(reading: Reading, entity: &Entity) -> Result<Self> {
        let (schema, reading) = (reading.schema()?, Arc::new(reading));
        Ok(Self {
            schema,
            // Each message stands alone, so none can settle what another's `03/04/2024` means.
            cells: Cells { reading, file: SourceFile::none(), survey: Survey::of_nothing(), presumes_point: true },
            payload: entity.source().map(|source| source.intake.payload).unwrap_or_default(),
            origins: entity.columns.iter().map(|column| column.origin).collect(),
        })
    }

    /// `messages` are in the columns of [`crate::connect::messages::SCHEMA`].
    pub(super) fn decode(&self, messages: &RecordBatch) -> Result<RecordBatch> {
        let (values, rows) = (messages["value"].as_binary::<i32>(), messages.num_rows());
        let mut errors: BTreeMap<_, _> =
            (0..rows).filter(|&row| values.is_null(row)).map(|row| (row, TOMBSTONE.to_owned())).collect();
        let parsed = if self.payload == Payload::Json { self.parse(values, &mut errors)? } else { Vec::new() };
        let mut columns = Vec::new();
        for (at, (origin, field)) in self.origins.iter().zip(self.schema.fields()).enumerate() {
            let part = match origin {
                Origin::Message(Meta::Offset) if messages["offset"].null_count() > 0 => "sequence".to_owned(),
                Origin::Message(meta) => meta.to_string(),
                _ if self.payload == Payload::Json => {
                    columns.push(Some(parsed[at].clone()));
                    continue;
                }
                _ => "value".to_owned(),
            };
            let mut refuse = |row, problem: &str| {
                _ = errors.entry(row).or_insert_with(|| format!("column `{}`: {problem}", field.name()))
            };
            columns.push(Some(convert(&messages[&part], field.data_type(), 0, &mut refuse)?));
        }
        let fault = |row: usize, error| {
            let part = |name: &str| types::shown(&messages[name], row);
            let offsets = messages["offset"].as_primitive::<Int64Type>();
            let (file, line) = match offsets.is_valid(row) {
                true => (format!("{}/{}", part("topic"), part("partition")), Some(offsets.value(row))),
                false => (format!("{}/{}/{}", part("topic"), part("partition"), part("sequence")), None),
            };
            Fault { file, line, is_message: true, raw: lossless(values.value(row)), error }
        };
        self.cells.reading.assemble(&self.schema, &vec![None; columns.len()], (rows, columns, errors), fault)
    }

    fn parse(&self, values: &BinaryArray, errors: &mut BTreeMap<usize, String>) -> Result<Vec<ArrayRef>> {
        let mut record = Record::new(&self.cells, values.len());
        for (row, value) in values.iter().enumerate() {
            let problem = match simdutf8::basic::from_utf8(value.unwrap_or_default()) {
                Ok(json) => {
                    record.push(json).err().map(|flaw| flaw.into_message().unwrap_or_else(|error| error.to_string()))
                }
                Err(_) => {
                    record.push_nulls();
                    Some("the message is not UTF-8 text".to_owned())
                }
            };
            problem.into_iter().for_each(|problem| _ = errors.entry(row).or_insert(problem));
        }
        record.finish()
    }
}

/// `values`, which start at row `first`, as the type `to`. One that will not go is refused, and null.
fn convert(values: &ArrayRef, to: &DataType, first: usize, refuse: &mut dyn FnMut(usize, &str)) -> Result<ArrayRef> {
    let (strict, half) = (CastOptions { safe: false, ..CastOptions::default() }, values.len() / 2);
    match cast_with_options(values, to, &strict) {
        Ok(converted) => Ok(converted),
        Err(error) if half == 0 => {
            refuse(first, &format!("it is no {} ({error})", types::spelled(to)));
            Ok(new_null_array(to, values.len()))
        }
        Err(_) => {
            // A slice would still have the bytes of the rest, and be checked by them.
            let part = |start: usize, end: usize| {
                let rows: datafusion::arrow::array::UInt32Array = (start as u32..end as u32).collect();
                datafusion::arrow::compute::take(values, &rows, None)
            };
            let start = convert(&part(0, half)?, to, first, refuse)?;
            Ok(concat(&[&start, &convert(&part(half, values.len())?, to, first + half, refuse)?])?)
        }
    }
}

/// Bytes as text, with `\xNN` for each that is no part of a character.
fn lossless(bytes: &[u8]) -> String {
    bytes.utf8_chunks().map(|chunk| format!("{}{}", chunk.valid(), chunk.invalid().escape_ascii())).collect()
}
