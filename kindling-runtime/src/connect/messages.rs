//! The rows that every connector of messages gives. `source` decodes them into an entity's fields.

use std::collections::HashMap;
use std::sync::{Arc, LazyLock};

use datafusion::arrow::array::{
    ArrayRef, BinaryBuilder, Int32Builder, Int64Builder, ListArray, RecordBatch, StringBuilder, StructArray,
    TimestampMicrosecondBuilder,
};
use datafusion::arrow::buffer::OffsetBuffer;
use datafusion::arrow::datatypes::{DataType, Field, Fields, Schema, SchemaRef};

use crate::error::Result;
use crate::types;

/// A piece is decoded by one thread.
const PIECE_ROWS: usize = 8192;
/// A batch waits in memory, so it is full at this size, however few its messages.
const BATCH_BYTES: usize = 128 << 20;

pub(crate) static SCHEMA: LazyLock<SchemaRef> = LazyLock::new(|| {
    let columns = [
        ("value", DataType::Binary),
        ("key", DataType::Binary),
        ("topic", DataType::Utf8),
        ("partition", DataType::Int32),
        ("offset", DataType::Int64),
        ("sequence", DataType::Utf8),
        ("timestamp", types::timestamp()),
        ("headers", types::list_of(DataType::Struct(header_fields()), true)),
    ];
    let marked = HashMap::from([("kindling.messages".to_owned(), String::new())]);
    Arc::new(Schema::new_with_metadata(columns.map(|(name, ty)| Field::new(name, ty, true)).to_vec(), marked))
});

fn header_fields() -> Fields {
    vec![Field::new("key", DataType::Utf8, true), Field::new("value", DataType::Binary, true)].into()
}

#[derive(Default)]
pub(crate) struct Message<'a> {
    /// A tombstone has none.
    pub(crate) value: Option<&'a [u8]>,
    pub(crate) key: Option<&'a [u8]>,
    pub(crate) topic: &'a str,
    pub(crate) partition: i32,
    pub(crate) offset: Option<i64>,
    /// In place of an offset, where that is too long for an integer.
    pub(crate) sequence: Option<&'a str>,
    /// In microseconds.
    pub(crate) timestamp: Option<i64>,
    pub(crate) headers: Vec<(&'a str, Option<&'a [u8]>)>,
}

/// Gathers one batch.
#[derive(Default)]
pub(crate) struct Messages {
    pieces: Vec<RecordBatch>,
    rows: usize,
    bytes: usize,
    value: BinaryBuilder,
    key: BinaryBuilder,
    topic: StringBuilder,
    partition: Int32Builder,
    offset: Int64Builder,
    sequence: StringBuilder,
    timestamp: TimestampMicrosecondBuilder,
    header_counts: Vec<usize>,
    header_keys: StringBuilder,
    header_values: BinaryBuilder,
}

impl Messages {
    pub(crate) fn push(&mut self, message: Message<'_>) -> Result<()> {
        let size = |bytes: Option<&[u8]>| bytes.map_or(0, <[u8]>::len);
        self.value.append_option(message.value);
        self.key.append_option(message.key);
        self.topic.append_value(message.topic);
        self.partition.append_value(message.partition);
        self.offset.append_option(message.offset);
        self.sequence.append_option(message.sequence);
        self.timestamp.append_option(message.timestamp);
        self.header_counts.push(message.headers.len());
        for (key, value) in message.headers {
            self.header_keys.append_value(key);
            self.header_values.append_option(value);
            self.bytes += key.len() + size(value);
        }
        self.rows += 1;
        self.bytes += size(message.value) + size(message.key);
        if self.header_counts.len() == PIECE_ROWS { self.cut() } else { Ok(()) }
    }

    /// How many more it may take, if a batch has at most `max_rows`.
    pub(crate) fn room(&self, max_rows: usize) -> usize {
        if self.bytes < BATCH_BYTES { max_rows.saturating_sub(self.rows) } else { 0 }
    }

    fn cut(&mut self) -> Result<()> {
        let pairs: Vec<ArrayRef> = vec![Arc::new(self.header_keys.finish()), Arc::new(self.header_values.finish())];
        let pairs = Arc::new(StructArray::try_new(header_fields(), pairs, None)?);
        let item = Arc::new(Field::new("element", DataType::Struct(header_fields()), true));
        let columns: Vec<ArrayRef> = vec![
            Arc::new(self.value.finish()),
            Arc::new(self.key.finish()),
            Arc::new(self.topic.finish()),
            Arc::new(self.partition.finish()),
            Arc::new(self.offset.finish()),
            Arc::new(self.sequence.finish()),
            Arc::new(self.timestamp.finish().with_data_type(types::timestamp())),
            Arc::new(ListArray::try_new(item, OffsetBuffer::from_lengths(self.header_counts.drain(..)), pairs, None)?),
        ];
        self.pieces.push(RecordBatch::try_new(SCHEMA.clone(), columns)?);
        Ok(())
    }

    pub(crate) fn finish(mut self) -> Result<Vec<RecordBatch>> {
        if !self.header_counts.is_empty() {
            self.cut()?;
        }
        Ok(self.pieces)
    }
}
