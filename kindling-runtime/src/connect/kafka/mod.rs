//! Kafka. Partitions are assigned by hand, at the cursor's offsets; no group is joined, and the
//! broker stores nothing for us.

mod broker;
mod session;

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use async_trait::async_trait;
use datafusion::arrow::datatypes::SchemaRef;
use kindling_core::source;

pub(super) use self::broker::check;
use self::session::Session;
use super::messages::SCHEMA;
use super::{Fetched, Source, Wanted};
use crate::Locked;
use crate::error::Result;

/// For each topic and partition, the next offset to read. This is the cursor.
type Offsets = BTreeMap<String, BTreeMap<i32, i64>>;

pub(super) struct Kafka {
    source: Arc<source::Source>,
    /// It goes on fetching between batches. A read that fails or is cut short drops it.
    session: Mutex<Option<Session>>,
}

impl Kafka {
    pub(super) fn new(source: &source::Source) -> Self {
        Self { source: Arc::new(source.clone()), session: Mutex::default() }
    }
}

#[async_trait]
impl Source for Kafka {
    fn schema(&self) -> SchemaRef {
        SCHEMA.clone()
    }

    async fn read(&self, wanted: &Wanted) -> Result<Fetched> {
        let (cursor, source, wanted) = (super::decode::<Offsets>(wanted)?, self.source.clone(), wanted.clone());
        let session = self.session.locked().take().filter(|session| Some(&session.offsets) == cursor.as_ref());
        let read = move || {
            let mut session = session.map_or_else(|| Session::open(source, cursor), Ok)?;
            session.read(&wanted).map(|fetched| (session, fetched))
        };
        let (session, fetched) = tokio::task::spawn_blocking(read).await??;
        *self.session.locked() = Some(session);
        Ok(fetched)
    }
}
