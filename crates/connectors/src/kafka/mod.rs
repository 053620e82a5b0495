//! The Kafka connector. It assigns partitions itself, at the cursor's offsets. It joins no consumer group, and commits
//! no offsets to the broker.

mod assignment;
mod broker;
mod cursor;
mod native;
mod session;
mod target;

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use async_trait::async_trait;
use datafusion::arrow::datatypes::SchemaRef;
use kindling_base::Locked;
use kindling_base::error::Result;
use kindling_core::entity::Entity;
use kindling_core::source;

use self::cursor::Cursor;
use self::session::Session;
pub(crate) use self::target::KafkaTarget;
use crate::messages::SCHEMA;
use crate::registry::Connector;
use crate::{Fetched, Source, Wanted};

/// A topic, and the number of one of its partitions.
type PartitionId = (String, i32);
type Offsets = BTreeMap<PartitionId, i64>;

/// The connector that reads Kafka topics.
pub(crate) struct Kafka {
    source: Arc<source::Source>,
    /// The open session, which goes on fetching between batches. A read that fails or is cancelled drops it.
    session: Mutex<Option<Session>>,
}

impl Connector for Kafka {
    fn new(_entity: &Entity, source: &source::Source) -> Self {
        Self { source: Arc::new(source.clone()), session: Mutex::default() }
    }

    fn check(source: &source::Source) -> Result<()> {
        broker::check(source)
    }
}

#[async_trait]
impl Source for Kafka {
    fn schema(&self) -> SchemaRef {
        SCHEMA.clone()
    }

    async fn read(&self, wanted: &Wanted) -> Result<Fetched> {
        let cursor = Cursor::parse(wanted)?;
        let source = self.source.clone();
        let wanted = wanted.clone();
        let session = self.session.locked().take().filter(|session| Some(session.cursor()) == cursor.as_ref());
        let read = move || {
            let mut session = session.map_or_else(|| Session::open(source, cursor), Ok)?;
            session.read(&wanted).map(|fetched| (session, fetched))
        };
        let (session, fetched) = tokio::task::spawn_blocking(read).await??;
        *self.session.locked() = Some(session);
        Ok(fetched)
    }
}
