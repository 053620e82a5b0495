//! A source and a sink in memory, for tests of streams.

use std::sync::{Arc, Mutex};

use async_trait::async_trait;
use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::prelude::DataFrame;
use futures::future::BoxFuture;

use super::compare::{self, Found};
use crate::Locked;
use crate::connect::messages::{Message, Messages, SCHEMA};
use crate::connect::{Fetched, Sink, Source, Wanted};
use crate::error::Result;
use crate::handover::handover;

/// Messages that a test sends. Its clones share them.
///
/// [`Pipeline::read_from`](crate::Pipeline::read_from) puts it in the place of a broker.
#[derive(Debug, Clone, Default)]
pub struct MemorySource(Arc<Mutex<Vec<Sent>>>);

/// A message, and when it was sent.
type Sent = (Vec<u8>, i64);

/// Keeps each batch that it is given, once. Its clones share them.
#[derive(Debug, Clone, Default)]
pub struct MemorySink(Arc<Mutex<Vec<Taken>>>);

/// A batch's id, and its rows.
type Taken = (String, Vec<RecordBatch>);

impl MemorySource {
    /// Adds messages, all at one moment. Each is decoded as its entity says: by default, as JSON.
    pub fn send(&self, messages: impl IntoIterator<Item = impl AsRef<[u8]>>) {
        let now = chrono::Utc::now().timestamp_micros();
        self.0.locked().extend(messages.into_iter().map(|message| (message.as_ref().to_vec(), now)));
    }
}

#[async_trait]
impl Source for MemorySource {
    fn schema(&self) -> SchemaRef {
        SCHEMA.clone()
    }

    async fn read(&self, wanted: &Wanted) -> Result<Fetched> {
        let (sent, mut messages) = (self.0.locked(), Messages::default());
        let mut next: usize = wanted.cursor.as_deref().map_or(Ok(0), str::parse)?;
        while let Some((value, at)) = sent.get(next).filter(|_| messages.room(wanted.max_rows) > 0) {
            let (offset, timestamp) = (Some(next as i64), Some(*at));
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
        self.0.locked().iter().flat_map(|(_, rows)| rows.clone()).collect()
    }

    /// Asserts that those are the rows of `table`, in any order. Only the columns that it names are compared.
    #[track_caller]
    pub fn assert_rows(&self, table: &str) {
        let found = super::expect(Found::of_batches(&self.rows()));
        compare::assert_rows("the sink", table, found.as_ref());
    }

    fn keep<'a>(&'a self, id: &'a str, rows: DataFrame) -> BoxFuture<'a, Result<()>> {
        Box::pin(async move {
            let (rows, mut batches) = (rows.collect().await?, self.0.locked());
            if batches.iter().all(|(known, _)| known != id) {
                batches.push((id.to_owned(), rows));
            }
            Ok(())
        })
    }
}

impl Sink for MemorySink {
    handover!(write<'id>(id: &'id str, rows: DataFrame) -> Result<()> => keep);
}
