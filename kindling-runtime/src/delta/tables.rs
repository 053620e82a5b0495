//! Opens tables, and keeps their snapshots, so that a stream reads each commit once.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use datafusion::object_store::path::Path;
use datafusion::object_store::{ObjectMeta, ObjectStoreExt};
use deltalake::DeltaTableBuilder;
use deltalake::logstore::LogStoreRef;
use deltalake::table::config::TablePropertiesExt;
use deltalake::table::state::DeltaTableState;
use tokio_util::task::TaskTracker;

use super::{Marks, Table};
use crate::Locked;
use crate::error::Result;
use crate::storage::{self, Store};

/// The Delta tables of one store.
#[derive(Clone)]
pub(crate) struct Tables {
    pub(crate) store: Store,
    known: Arc<Mutex<HashMap<Path, Snapshot>>>,
    /// The checkpoints that are being written.
    checkpoints: TaskTracker,
}

type Snapshot = (LogStoreRef, Arc<DeltaTableState>, Marks);

impl Tables {
    pub(crate) fn new(store: Store) -> Self {
        Self { store, known: Arc::default(), checkpoints: TaskTracker::new() }
    }

    /// The place of a table, with no look at whether there is one.
    pub(crate) fn place(&self, root: &Path) -> Result<Table> {
        let url = storage::table_url(root)?;
        let log =
            DeltaTableBuilder::from_url(url.clone())?.with_storage_backend(self.store.clone(), url).build_storage()?;
        Ok(self.table(root, log, None, Marks::default()))
    }

    fn table(&self, root: &Path, log: LogStoreRef, state: Option<Arc<DeltaTableState>>, marks: Marks) -> Table {
        Table { tables: self.clone(), store: self.store.clone(), root: root.clone(), log, state, marks }
    }

    /// The table at `root` as it is now. It need not exist.
    pub(crate) async fn open(&self, root: &Path) -> Result<Table> {
        let known = self.known.locked().get(root).cloned();
        if let Some((log, mut state, mut marks)) = known {
            let version = state.version();
            let (own, next) = futures::try_join!(self.commit_file(root, version), self.commit_file(root, version + 1))?;
            // A table that was dropped and made again has another file for this version. S3 tells only the second.
            let written = state.version_timestamp(version).map(|millis| millis / 1000);
            if own.is_some_and(|own| written.is_none_or(|written| written == own.last_modified.timestamp())) {
                if next.is_some() {
                    Arc::make_mut(&mut state).update(&log, None).await?;
                    marks = Marks::default();
                }
                return Ok(self.keep(self.table(root, log, Some(state), marks)));
            }
            self.known.locked().remove(root);
        }
        let table = self.place(root)?;
        Ok(if table.log.is_delta_table_location().await? { self.keep(table.load(None).await?) } else { table })
    }

    /// Notes the snapshot of `table`, unless a later one is known.
    pub(super) fn keep(&self, table: Table) -> Table {
        let mut known = self.known.locked();
        let is_later = |state: &&Arc<DeltaTableState>| {
            known.get(&table.root).is_none_or(|(_, known, _)| known.version() < state.version())
        };
        // A local table's first commit is made under a stand-in for its URL.
        let is_stand_in = table.log.root_url().scheme() == "memory" && !storage::is_remote(&table.root);
        if let Some(state) = table.state.as_ref().filter(is_later).filter(|_| !is_stand_in) {
            known.insert(table.root.clone(), (table.log.clone(), state.clone(), table.marks.clone()));
        }
        drop(known);
        table
    }

    /// Starts a checkpoint if the commit that made `table` is due one. It takes as long as ten small
    /// batches, and none needs to wait for it. If it fails, readers replay more of the log until the next.
    pub(super) fn checkpoint(&self, table: &Table) {
        let is_due = |state: &DeltaTableState| {
            (state.version() + 1).is_multiple_of(state.table_config().checkpoint_interval().get())
        };
        if table.state().is_some_and(is_due) {
            let (handle, name) = (table.handle(), table.to_string());
            self.checkpoints.spawn(async move {
                if let Err(error) = deltalake::checkpoints::create_checkpoint(&handle, None).await {
                    tracing::warn!("cannot write a checkpoint of {name}: {}", crate::Error::from(error));
                }
            });
        }
    }

    /// Waits for the checkpoints that have been started.
    pub(crate) async fn settle(&self) {
        self.checkpoints.close();
        self.checkpoints.wait().await;
    }

    async fn commit_file(&self, root: &Path, version: u64) -> Result<Option<ObjectMeta>> {
        storage::found(self.store.head(&storage::below(root, &format!("_delta_log/{version:020}.json"))?).await)
    }
}
