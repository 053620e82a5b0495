//! A source and a sink in memory, for tests of streams.

use std::sync::{Arc, Mutex};

use async_trait::async_trait;
use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::prelude::DataFrame;
use futures::future::BoxFuture;
use kindling_base::Locked;
use kindling_base::delegate_async;
use kindling_base::error::Result;
use kindling_connectors::messages::{Message, Messages, SCHEMA};
use kindling_connectors::{Fetched, Sink, Source, Wanted};

use super::compare::{self, ActualRows};

/// Messages that a test sends. Its clones share them.
///
/// [`Pipeline::read_from`](crate::Pipeline::read_from) puts it in the place of a broker.
#[derive(Debug, Clone, Default)]
pub struct MemorySource(Arc<Mutex<Vec<SentMessage>>>);

/// A message that a test has sent.
#[derive(Debug)]
struct SentMessage {
    value: Vec<u8>,
    timestamp_micros: i64,
}

/// Keeps each batch that it is given, once. Its clones share them.
#[derive(Debug, Clone, Default)]
pub struct MemorySink(Arc<Mutex<Vec<WrittenBatch>>>);

/// A batch that a sink was given.
#[derive(Debug)]
struct WrittenBatch {
    id: String,
    rows: Vec<RecordBatch>,
}

impl MemorySource {
    /// Adds messages, all at one moment. Each is decoded as its entity says: by default, as JSON.
    pub fn send(&self, messages: impl IntoIterator<Item = impl AsRef<[u8]>>) {
        let now = chrono::Utc::now().timestamp_micros();
        self.0.locked().extend(
            messages.into_iter().map(|message| SentMessage { value: message.as_ref().to_vec(), timestamp_micros: now }),
        );
    }
}

#[async_trait]
impl Source for MemorySource {
    fn schema(&self) -> SchemaRef {
        SCHEMA.clone()
    }

    async fn read(&self, wanted: &Wanted) -> Result<Fetched> {
        let sent = self.0.locked();
        let mut messages = Messages::default();
        let mut next: usize = wanted.cursor.as_deref().map_or(Ok(0), str::parse)?;
        while let Some(SentMessage { value, timestamp_micros }) =
            sent.get(next).filter(|_| messages.room(wanted.max_rows) > 0)
        {
            let offset = Some(next as i64);
            let timestamp = Some(*timestamp_micros);
            messages.push(Message { value: Some(value), topic: "memory", offset, timestamp, ..Message::default() })?;
            next += 1;
        }
        let lag = sent.len().saturating_sub(next);
        Ok(Fetched::new(messages.finish()?, next.to_string()).more(lag > 0).lag(lag as u64))
    }
}

impl MemorySink {
    /// The rows that it has been given, in order.
    pub fn rows(&self) -> Vec<RecordBatch> {
        self.0.locked().iter().flat_map(|batch| batch.rows.clone()).collect()
    }

    /// Asserts that the sink was given the rows of `table`, in any order. Only the columns that `table` names are
    /// compared.
    #[track_caller]
    pub fn assert_rows(&self, table: &str) {
        let found = super::expect(ActualRows::of_batches(&self.rows()));
        compare::assert_rows("the sink", table, found.as_ref());
    }

    fn keep<'a>(&'a self, id: &'a str, rows: DataFrame) -> BoxFuture<'a, Result<()>> {
        Box::pin(async move {
            let rows = rows.collect().await?;
            let mut batches = self.0.locked();
            if batches.iter().all(|batch| batch.id != id) {
                batches.push(WrittenBatch { id: id.to_owned(), rows });
            }
            Ok(())
        })
    }
}

impl Sink for MemorySink {
    delegate_async!(write<'id>(id: &'id str, rows: DataFrame) -> Result<()> => keep);
}
