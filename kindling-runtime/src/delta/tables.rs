//! Opens tables, and keeps their snapshots, so that a stream reads each commit once.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use datafusion::object_store::path::Path;
use datafusion::object_store::{ObjectMeta, ObjectStoreExt};
use deltalake::DeltaTableBuilder;
use deltalake::logstore::LogStoreRef;
use deltalake::table::config::TablePropertiesExt;
use deltalake::table::state::DeltaTableState;
use kindling_base::Locked;
use kindling_base::error::Result;
use kindling_base::storage::{self, Store};
use tokio_util::task::TaskTracker;

use super::{Table, TransactionVersions};

/// The Delta tables of one store.
#[derive(Clone)]
pub(crate) struct Tables {
    pub(crate) store: Store,
    known: Arc<Mutex<HashMap<Path, Snapshot>>>,
    /// The checkpoints that are being written.
    checkpoints: TaskTracker,
}

/// The latest state of a table that has been read or committed.
#[derive(Clone)]
struct Snapshot {
    log: LogStoreRef,
    state: Arc<DeltaTableState>,
    transactions: TransactionVersions,
}

impl Tables {
    pub(crate) fn new(store: Store) -> Self {
        Self { store, known: Arc::default(), checkpoints: TaskTracker::new() }
    }

    /// The table at `root` with no snapshot. The store is not asked whether it exists.
    pub(crate) fn unopened(&self, root: &Path) -> Result<Table> {
        let url = storage::table_url(root)?;
        let log =
            DeltaTableBuilder::from_url(url.clone())?.with_storage_backend(self.store.clone(), url).build_storage()?;
        Ok(self.table(root, log, None, TransactionVersions::default()))
    }

    fn table(
        &self,
        root: &Path,
        log: LogStoreRef,
        state: Option<Arc<DeltaTableState>>,
        transactions: TransactionVersions,
    ) -> Table {
        Table { tables: self.clone(), store: self.store.clone(), root: root.clone(), log, state, transactions }
    }

    /// The table at `root` as it is now. It need not exist.
    pub(crate) async fn open(&self, root: &Path) -> Result<Table> {
        let known = self.known.locked().get(root).cloned();
        if let Some(Snapshot { log, mut state, mut transactions }) = known {
            let version = state.version();
            let (own, next) = futures::try_join!(self.commit_file(root, version), self.commit_file(root, version + 1))?;
            // A table that was dropped and made again has another file for this version. S3 gives its time only to the
            // second.
            let written = state.version_timestamp(version).map(|millis| millis / 1000);
            if own.is_some_and(|own| written.is_none_or(|written| written == own.last_modified.timestamp())) {
                if next.is_some() {
                    Arc::make_mut(&mut state).update(&log, None).await?;
                    transactions = TransactionVersions::default();
                }
                return Ok(self.cache(self.table(root, log, Some(state), transactions)));
            }
            self.known.locked().remove(root);
        }
        let table = self.unopened(root)?;
        Ok(if table.log.is_delta_table_location().await? { self.cache(table.load(None).await?) } else { table })
    }

    /// Caches the snapshot of `table`, unless a later one is known.
    pub(super) fn cache(&self, table: Table) -> Table {
        let mut known = self.known.locked();
        let is_later = |state: &&Arc<DeltaTableState>| {
            known.get(&table.root).is_none_or(|known| known.state.version() < state.version())
        };
        // A local table's first commit is made under a stand-in for its URL.
        let is_stand_in = table.log.root_url().scheme() == "memory" && !storage::is_remote(&table.root);
        if let Some(state) = table.state.as_ref().filter(is_later).filter(|_| !is_stand_in) {
            let snapshot =
                Snapshot { log: table.log.clone(), state: state.clone(), transactions: table.transactions.clone() };
            known.insert(table.root.clone(), snapshot);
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
            let handle = table.to_delta_table();
            let name = table.to_string();
            self.checkpoints.spawn(async move {
                if let Err(error) = deltalake::checkpoints::create_checkpoint(&handle, None).await {
                    tracing::warn!("cannot write a checkpoint of {name}: {}", kindling_base::error::Error::from(error));
                }
            });
        }
    }

    /// Waits for the checkpoints that have been started.
    pub(crate) async fn wait_for_checkpoints(&self) {
        self.checkpoints.close();
        self.checkpoints.wait().await;
    }

    async fn commit_file(&self, root: &Path, version: u64) -> Result<Option<ObjectMeta>> {
        storage::found(self.store.head(&storage::below(root, &format!("_delta_log/{version:020}.json"))?).await)
    }
}
