//! The rows that every connector of messages gives. The formats crate decodes them into an entity's fields.

use std::borrow::Cow;
use std::collections::HashMap;
use std::sync::{Arc, LazyLock};

use datafusion::arrow::array::{
    ArrayRef, BinaryBuilder, Int32Builder, Int64Builder, ListArray, RecordBatch, StringBuilder, StructArray,
    TimestampMicrosecondBuilder,
};
use datafusion::arrow::buffer::OffsetBuffer;
use datafusion::arrow::datatypes::{DataType, Field, Fields, Schema, SchemaRef};
use kindling_base::error::Result;
use kindling_base::types;

/// The most messages in one record batch, which one thread decodes.
const RECORD_BATCH_ROWS: usize = 8192;
/// A batch waits in memory, so it is full at this size, however few its messages.
const BATCH_BYTES: usize = 128 << 20;

/// The columns of raw messages. A source with exactly this schema has its rows decoded as messages.
pub static SCHEMA: LazyLock<SchemaRef> = LazyLock::new(|| {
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
    let metadata = HashMap::from([("kindling.messages".to_owned(), String::new())]);
    Arc::new(Schema::new_with_metadata(columns.map(|(name, ty)| Field::new(name, ty, true)).to_vec(), metadata))
});

fn header_fields() -> Fields {
    vec![Field::new("key", DataType::Utf8, true), Field::new("value", DataType::Binary, true)].into()
}

/// One message, borrowed from the client that received it.
#[derive(Default)]
pub struct Message<'a> {
    /// The payload. A tombstone has none.
    pub value: Option<&'a [u8]>,
    pub key: Option<&'a [u8]>,
    pub topic: &'a str,
    pub partition: i32,
    pub offset: Option<i64>,
    /// The message's position, where that is too long for `offset`.
    pub sequence: Option<&'a str>,
    /// The message's time, in microseconds since 1970.
    pub timestamp: Option<i64>,
    pub headers: Vec<Header<'a>>,
}

/// A header's name and value.
pub type Header<'a> = (Cow<'a, str>, Option<&'a [u8]>);

/// A partition or a shard, as it stands after a batch.
#[derive(Debug, Clone)]
pub struct Partition {
    pub topic: String,
    pub number: i32,
    /// Whether it has messages that are not read yet.
    pub is_waiting: bool,
}

/// Collects the messages of one batch into record batches.
#[derive(Default)]
pub struct Messages {
    record_batches: Vec<RecordBatch>,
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
    pub fn push(&mut self, message: Message<'_>) -> Result<()> {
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
            self.header_keys.append_value(&key);
            self.header_values.append_option(value);
            self.bytes += key.len() + size(value);
        }
        self.rows += 1;
        self.bytes += size(message.value) + size(message.key);
        if self.header_counts.len() == RECORD_BATCH_ROWS { self.flush() } else { Ok(()) }
    }

    /// How many more messages it may take, if a batch has at most `max_rows`.
    pub fn room(&self, max_rows: usize) -> usize {
        if self.bytes < BATCH_BYTES { max_rows.saturating_sub(self.rows) } else { 0 }
    }

    fn flush(&mut self) -> Result<()> {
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
        self.record_batches.push(RecordBatch::try_new(SCHEMA.clone(), columns)?);
        Ok(())
    }

    pub fn finish(mut self) -> Result<Vec<RecordBatch>> {
        if !self.header_counts.is_empty() {
            self.flush()?;
        }
        Ok(self.record_batches)
    }
}
