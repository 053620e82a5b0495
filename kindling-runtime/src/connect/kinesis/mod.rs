//! Kinesis, by polling each shard. There is no lease table: the cursor says how far each is read.

mod service;
mod session;

use std::collections::BTreeMap;

use async_trait::async_trait;
use datafusion::arrow::datatypes::SchemaRef;
use kindling_core::source;
use serde::{Deserialize, Serialize};

use self::session::Session;
use super::messages::SCHEMA;
use super::{Fetched, Source, Wanted};
use crate::error::Result;

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
struct Cursor {
    /// The stream's name and when it was made, by which another of that name is told from it.
    stream: (String, i64),
    /// With `start = latest`, when reading began, in milliseconds.
    since: Option<i64>,
    /// All that arrived before this second is read. It moves in steps, since each costs a commit.
    complete_to: Option<i64>,
    shards: BTreeMap<String, Place>,
}

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
struct Place {
    /// The sequence number of the last record that was read.
    after: Option<String>,
    /// Whether it was closed by a split or a merge, and is read to its end.
    done: bool,
}

pub(super) struct Kinesis {
    source: source::Source,
    /// A read that fails or is cut short drops it.
    session: tokio::sync::Mutex<Option<Session>>,
}

impl Kinesis {
    pub(super) fn new(source: &source::Source) -> Self {
        Self { source: source.clone(), session: Default::default() }
    }
}

#[async_trait]
impl Source for Kinesis {
    fn schema(&self) -> SchemaRef {
        SCHEMA.clone()
    }

    async fn read(&self, wanted: &Wanted) -> Result<Fetched> {
        let (cursor, mut kept) = (super::decode::<Cursor>(wanted)?, self.session.lock().await);
        let mut session = match kept.take().filter(|session| Some(&session.cursor) == cursor.as_ref()) {
            Some(session) => session,
            None => Session::open(&self.source, cursor).await?,
        };
        let fetched = session.read(&self.source, wanted).await?;
        *kept = Some(session);
        Ok(fetched)
    }
}
