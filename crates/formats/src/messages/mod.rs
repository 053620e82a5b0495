//! Decodes messages into an entity's fields, with the same readers of values that JSON files have.

mod avro;
mod connect;
mod debezium;
mod logical;
mod records;
mod registry;

use std::collections::BTreeMap;
use std::sync::Arc;

use datafusion::arrow::array::{
    Array, ArrayRef, AsArray, BooleanArray, RecordBatch, StringArray, StringBuilder, new_null_array,
};
use datafusion::arrow::compute::{CastOptions, cast_with_options, concat, filter_record_batch, nullif};
use datafusion::arrow::datatypes::{DataType, Field, Fields, Int32Type, Int64Type, Schema, SchemaRef};
use kindling_base::error::Result;
use kindling_base::types;
use kindling_core::entity::Entity;
use kindling_core::schema::{Meta, Origin};
use kindling_core::source::{DELETED, Envelope};
use kindling_core::words::quoted;

use self::records::{Encodings, Record, Unread, Unwrapper};
use crate::fault::{Fault, INCOMPLETE};
use crate::files::listing::SourceFile;
use crate::scan::Scan;
use crate::text::ParseContext;
use crate::text::detector::FormatDetector;
use crate::text::record::{RecordBuilder, string};

/// A hidden column with the [`partition_name`] of each message.
pub const PARTITION: &str = "__kindling_partition";

const TOMBSTONE: &str = "the message has no value (a tombstone)";
const SCHEMA_ADVICE: &str = "; with no schema, Debezium's JSON tells neither a decimal's scale nor a time's unit, so set `schemas.enable` in its converter, or else its `decimal.handling.mode = string` and this source's `date_format`";

pub fn partition_name(topic: &str, number: i32) -> String {
    format!("{topic}/{number}")
}

/// Turns batches of raw messages into batches of an entity's columns.
pub struct Decoder {
    pub schema: SchemaRef,
    context: ParseContext,
    unwrapper: Unwrapper,
    origins: Vec<ColumnOrigin>,
    /// The fields that a record's keys are matched to.
    matched: Fields,
}

#[derive(Clone, Copy, PartialEq)]
enum ColumnOrigin {
    Record,
    /// The whole value, as text or bytes.
    Value,
    Meta(Meta),
    Deleted,
}

/// What the values of a batch's messages have given.
struct Contents {
    /// A column for each matched field.
    columns: Vec<ArrayRef>,
    is_delete: Vec<bool>,
    /// Whether each message is a row.
    is_row: Vec<bool>,
    errors: BTreeMap<usize, String>,
}

impl Decoder {
    /// With `tells_partitions`, its batches end in the column [`PARTITION`].
    pub fn new(scan: Scan, entity: &Entity, tells_partitions: bool) -> Result<Self> {
        let options = entity.source().map(|source| source.fetch_options.clone()).unwrap_or_default();
        let origin = |origin| match origin {
            Origin::Message(meta) => ColumnOrigin::Meta(meta),
            Origin::Named(DELETED) if options.tells_deletes() => ColumnOrigin::Deleted,
            Origin::Named(_) | Origin::File if options.payload.is_record() => ColumnOrigin::Record,
            Origin::Named(_) | Origin::File => ColumnOrigin::Value,
        };
        let origins: Vec<_> = entity.columns.iter().map(|column| origin(column.origin)).collect();
        let matched = scan.fields.iter().zip(&origins).filter(|(_, origin)| **origin == ColumnOrigin::Record);
        let matched: Fields = matched.map(|(field, _)| field.clone()).collect();
        let mut fields = scan.schema().fields().to_vec();
        fields.extend(tells_partitions.then(|| Arc::new(Field::new(PARTITION, DataType::Utf8, true))));
        Ok(Self {
            schema: Arc::new(Schema::new(fields)),
            unwrapper: Unwrapper::new(entity, &matched, &scan.runtime),
            // Each message stands alone, so none can tell what `03/04/2024` means in another.
            context: ParseContext {
                scan: Arc::new(scan),
                file: SourceFile::none(),
                detector: FormatDetector::empty(),
                presumes_point: true,
            },
            origins,
            matched,
        })
    }

    /// Decodes `messages`, which have the schema that all connectors of messages share. It may block.
    pub fn decode(&self, messages: &RecordBatch) -> Result<RecordBatch> {
        let is_record = self.unwrapper.options.payload.is_record();
        let contents = if is_record { self.read_records(messages)? } else { self.read_values(messages) };
        let Contents { columns: matched, is_delete, is_row, mut errors } = contents;
        let is_delete = BooleanArray::from(is_delete);
        let mut matched = matched.into_iter();
        let mut columns = Vec::new();
        for (origin, field) in self.origins.iter().zip(self.schema.fields()) {
            let part = match origin {
                ColumnOrigin::Record => {
                    columns.push(matched.next());
                    continue;
                }
                ColumnOrigin::Deleted => Arc::new(is_delete.clone()),
                ColumnOrigin::Value => messages["value"].clone(),
                ColumnOrigin::Meta(Meta::Offset) if messages["offset"].null_count() > 0 => messages["sequence"].clone(),
                ColumnOrigin::Meta(Meta::Key) if *field.data_type() != DataType::Binary => {
                    self.keys(messages, &mut errors)?
                }
                ColumnOrigin::Meta(meta) => messages[&meta.to_string()].clone(),
            };
            let mut reject = |row, problem: &str| {
                _ = errors.entry(row).or_insert_with(|| format!("column `{}`: {problem}", field.name()))
            };
            columns.push(Some(convert(&part, field.data_type(), 0, &mut reject)?));
        }
        errors.retain(|row, _| is_row[*row]);
        let scan = &self.context.scan;
        let constants = vec![None; columns.len()];
        let fault = |row, error| fault(messages, row, error);
        let batch = scan.assemble(&scan.schema(), &constants, messages.num_rows(), columns, errors, fault)?;
        let mut columns = batch.columns().to_vec();
        // A delete needs only its key.
        if let Some((at, _)) = batch.schema_ref().column_with_name(INCOMPLETE) {
            columns[at] = nullif(&columns[at], &is_delete)?;
        }
        columns.extend(self.schema.column_with_name(PARTITION).map(|_| partition_names(messages)));
        Ok(filter_record_batch(&RecordBatch::try_new(self.schema.clone(), columns)?, &is_row.into())?)
    }

    fn read_values(&self, messages: &RecordBatch) -> Contents {
        let rows = messages.num_rows();
        let deletes = self.unwrapper.options.tombstones.is_some();
        let is_tombstone = |row: &usize| messages["value"].is_null(*row);
        let problem = |row: usize| match deletes {
            true => messages["key"].is_null(row).then_some("it stands for a delete, and has no key"),
            false => Some(TOMBSTONE),
        };
        Contents {
            columns: Vec::new(),
            is_delete: (0..rows).map(|row| deletes && is_tombstone(&row)).collect(),
            is_row: vec![true; rows],
            errors: (0..rows).filter(is_tombstone).filter_map(|row| Some((row, problem(row)?.to_owned()))).collect(),
        }
    }

    fn read_records(&self, messages: &RecordBatch) -> Result<Contents> {
        let rows = messages.num_rows();
        let mut builder = RecordBuilder::of(&self.context, &self.matched, rows);
        let (mut is_delete, mut is_row, mut errors) = (vec![false; rows], vec![true; rows], BTreeMap::new());
        let mut encodings = Encodings::new();
        let keys = messages["key"].as_binary::<i32>();
        for (row, (key, value)) in keys.iter().zip(messages["value"].as_binary::<i32>()).enumerate() {
            let record = self.unwrapper.record(key, value, &mut encodings);
            if record.is_err() {
                builder.push_nulls();
            }
            match record {
                Ok(record) => {
                    is_delete[row] = record.is_delete;
                    errors.extend(self.push(&mut builder, &record, messages, row).map(|problem| (row, problem)));
                }
                Err(Unread::Malformed(problem)) => _ = errors.insert(row, problem),
                Err(Unread::Redundant) => is_row[row] = false,
                Err(Unread::Failed(error)) => return Err(error.in_entity(&self.context.scan.entity)),
            }
        }
        Ok(Contents { columns: builder.finish()?, is_delete, is_row, errors })
    }

    /// Adds `record` to the columns, and says what is wrong with it.
    fn push(
        &self,
        builder: &mut RecordBuilder<'_>,
        record: &Record<'_>,
        messages: &RecordBatch,
        row: usize,
    ) -> Option<String> {
        if let Err(error) = builder.push(&record.json) {
            let problem = error.into_message().unwrap_or_else(|error| error.to_string());
            return Some(problem + if record.lacks_schema { SCHEMA_ADVICE } else { "" });
        }
        if self.unwrapper.options.envelope == Envelope::Debezium
            && !record.is_delete
            && let Some(at) = debezium::unavailable(&record.json, &self.matched)
        {
            let name = self.matched[at].name();
            return Some(format!(
                "column `{name}`: the database's log left its value out; set the table's `REPLICA IDENTITY FULL`"
            ));
        }
        if !builder.has_matched && !record.is_delete && !self.matched.is_empty() {
            let scan = &self.context.scan;
            let names = quoted(self.matched.iter().map(|field| types::header(field)));
            let fault = fault(messages, row, format!("the message has none of {names}, so its row is all nulls"));
            scan.warnings.warn_once(
                format!("{} no columns", scan.entity),
                format!("{}: {}", scan.entity, Fault { line: None, ..fault }),
            );
        }
        None
    }

    /// The messages' keys, with those in Avro as JSON, or as plain text if they are one string.
    fn keys(&self, messages: &RecordBatch, errors: &mut BTreeMap<usize, String>) -> Result<ArrayRef> {
        if self.unwrapper.options.registry.is_none() {
            return Ok(messages["key"].clone());
        }
        let mut keys = datafusion::arrow::array::BinaryBuilder::new();
        for (row, key) in messages["key"].as_binary::<i32>().iter().enumerate() {
            match key.and_then(|key| self.unwrapper.avro_key(key)) {
                None => keys.append_option(key),
                Some(Ok(json)) => keys.append_value(string(&json).as_deref().unwrap_or(&json)),
                Some(Err(Unread::Failed(error))) => return Err(error.in_entity(&self.context.scan.entity)),
                Some(Err(Unread::Redundant)) => keys.append_null(),
                Some(Err(Unread::Malformed(problem))) => {
                    errors.entry(row).or_insert(problem);
                    keys.append_null();
                }
            }
        }
        Ok(Arc::new(keys.finish()))
    }
}

fn fault(messages: &RecordBatch, row: usize, error: String) -> Fault {
    let part = |name: &str| types::display_value(&messages[name], row);
    let offsets = messages["offset"].as_primitive::<Int64Type>();
    let (file, line) = match offsets.is_valid(row) {
        true => (format!("{}/{}", part("topic"), part("partition")), Some(offsets.value(row))),
        false => (format!("{}/{}/{}", part("topic"), part("partition"), part("sequence")), None),
    };
    Fault { file, line, is_message: true, raw: escaped_text(messages["value"].as_binary::<i32>().value(row)), error }
}

fn partition_names(messages: &RecordBatch) -> ArrayRef {
    let topics: &StringArray = messages["topic"].as_string();
    let mut names = StringBuilder::new();
    let mut last = (None, String::new());
    for (row, number) in messages["partition"].as_primitive::<Int32Type>().values().iter().enumerate() {
        let partition = Some((topics.value(row), *number));
        if last.0 != partition {
            last = (partition, partition_name(topics.value(row), *number));
        }
        names.append_value(&last.1);
    }
    Arc::new(names.finish())
}

/// Casts `values`, which start at row `first`, to the type `to`. A value that cannot be cast is passed to `reject` and
/// becomes null.
fn convert(values: &ArrayRef, to: &DataType, first: usize, reject: &mut dyn FnMut(usize, &str)) -> Result<ArrayRef> {
    let strict = CastOptions { safe: false, ..CastOptions::default() };
    let half = values.len() / 2;
    match cast_with_options(values, to, &strict) {
        Ok(converted) => Ok(converted),
        Err(error) if half == 0 => {
            reject(first, &format!("it is no {} ({error})", types::type_name(to)));
            Ok(new_null_array(to, values.len()))
        }
        Err(_) => {
            // A slice would keep the bytes of the other rows, and the cast would check those too.
            let part = |start: usize, end: usize| {
                let rows: datafusion::arrow::array::UInt32Array = (start as u32..end as u32).collect();
                datafusion::arrow::compute::take(values, &rows, None)
            };
            let start = convert(&part(0, half)?, to, first, reject)?;
            Ok(concat(&[&start, &convert(&part(half, values.len())?, to, first + half, reject)?])?)
        }
    }
}

/// Bytes as text, with `\xNN` for each that is no part of a character.
fn escaped_text(bytes: &[u8]) -> String {
    bytes.utf8_chunks().map(|chunk| format!("{}{}", chunk.valid(), chunk.invalid().escape_ascii())).collect()
}
