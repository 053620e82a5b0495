//! The Kinesis connector, which polls each shard. There is no lease table: the cursor says how far each shard is read.

mod service;
mod session;
mod shards;

use std::collections::BTreeMap;

use async_trait::async_trait;
use datafusion::arrow::datatypes::SchemaRef;
use kindling_base::error::Result;
use kindling_core::entity::Entity;
use kindling_core::source;
use serde::{Deserialize, Serialize};

use self::session::Session;
use crate::messages::SCHEMA;
use crate::registry::Connector;
use crate::{Fetched, Source, Wanted};

/// How far a stream has been read. It is stored as JSON.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
struct Cursor {
    /// The stream's name and creation time, which tell it from a later stream of the same name.
    stream: (String, i64),
    /// Unless `start` is `earliest`, when reading began, in milliseconds.
    since: Option<i64>,
    /// Every record that arrived before this second has been read. While nothing is read it moves in steps,
    /// since each move costs a commit.
    complete_to: Option<i64>,
    shards: BTreeMap<String, ShardPosition>,
}

/// How far one shard has been read.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
struct ShardPosition {
    /// The sequence number of the last record that was read.
    after: Option<String>,
    /// Whether it was closed by a split or a merge, and is read to its end.
    done: bool,
}

impl Cursor {
    /// Whether every record before the source's `end` has been read.
    fn has_reached_end(&self, source: &source::Source) -> bool {
        let end = source.fetch_options.end.as_ref().and_then(source::Bound::time);
        end.zip(self.complete_to).is_some_and(|(end, read)| end <= read * 1000)
    }
}

/// The connector that reads a Kinesis stream.
pub(crate) struct Kinesis {
    source: source::Source,
    /// The open session. A read that fails or is cancelled drops it.
    session: tokio::sync::Mutex<Option<Session>>,
}

impl Connector for Kinesis {
    fn new(_entity: &Entity, source: &source::Source) -> Self {
        Self { source: source.clone(), session: Default::default() }
    }
}

#[async_trait]
impl Source for Kinesis {
    fn schema(&self) -> SchemaRef {
        SCHEMA.clone()
    }

    async fn read(&self, wanted: &Wanted) -> Result<Fetched> {
        let cursor = crate::parse_cursor::<Cursor>(wanted)?;
        let mut kept = self.session.lock().await;
        let mut session = match kept.take().filter(|session| Some(&session.cursor) == cursor.as_ref()) {
            Some(session) => session,
            None => Session::open(&self.source, cursor).await?,
        };
        let fetched = session.read(&self.source, wanted).await?;
        *kept = Some(session);
        Ok(fetched)
    }
}
