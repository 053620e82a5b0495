//! Delta tables: their snapshots, files and commits, with nothing of pipes in it.

pub(crate) mod change_feed;
pub(crate) mod changes;
pub(crate) mod definition;
mod footer_check;
mod log_entry;
pub(crate) mod partition;
pub(crate) mod paths;
pub(crate) mod scan;
mod schema;
pub(crate) mod stats;
mod tables;
pub(crate) mod vectors;

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use datafusion::arrow::datatypes::SchemaRef;
use datafusion::object_store::path::Path;
use datafusion::prelude::{DataFrame, SessionContext};

use deltalake::DeltaTable;
use deltalake::kernel::{Action, Add, Remove, Transaction};
use deltalake::logstore::LogStoreRef;
use deltalake::protocol::{DeltaOperation, SaveMode};
use deltalake::table::state::DeltaTableState;
use kindling_base::error::{Error, ErrorKind, Result};
use kindling_base::exec::frames;
use kindling_base::storage::{self, Store};
use kindling_base::{Locked, types};

use self::log_entry::LogEntry;
pub(crate) use self::tables::Tables;

/// The location of a Delta table, and its snapshot if it exists.
#[derive(Clone)]
pub(crate) struct Table {
    pub(crate) tables: Tables,
    pub(crate) store: Store,
    pub(crate) root: Path,
    pub(crate) log: LogStoreRef,
    state: Option<Arc<DeltaTableState>>,
    transactions: TransactionVersions,
}

/// The transaction versions that a snapshot is known to have. Finding one reads the log.
type TransactionVersions = Arc<Mutex<HashMap<String, Option<i64>>>>;

/// The columns of a table, in storable types.
#[derive(Debug, Clone, PartialEq, serde::Serialize, serde::Deserialize)]
pub(crate) struct Layout {
    pub(crate) schema: SchemaRef,
    pub(crate) partition_columns: Vec<String>,
}

impl Table {
    /// The table at `version`, or else at its latest.
    pub(crate) async fn load(&self, version: Option<u64>) -> Result<Self> {
        let state = DeltaTableState::try_new(&self.log, version).await;
        let state = state.map_err(|error| Error::from(error).within(format!("cannot open the Delta table {self}")))?;
        Ok(Self { state: Some(Arc::new(state)), transactions: TransactionVersions::default(), ..self.clone() })
    }

    pub(crate) fn state(&self) -> Option<&DeltaTableState> {
        self.state.as_deref()
    }

    pub(crate) fn version(&self) -> Option<u64> {
        self.state().map(DeltaTableState::version)
    }

    /// The id that the table keeps until it is dropped.
    pub(crate) fn id(&self) -> Option<&str> {
        self.state().map(|state| state.metadata().id())
    }

    pub(crate) fn properties(&self) -> HashMap<String, String> {
        self.state().map(|state| state.metadata().configuration().clone()).unwrap_or_default()
    }

    pub(crate) fn layout(&self) -> Result<Option<Layout>> {
        let layout = |state: &DeltaTableState| {
            let schema = types::storable_schema(state.snapshot().arrow_schema().fields())?;
            Ok(Layout { schema, partition_columns: state.metadata().partition_columns().to_vec() })
        };
        self.state().map(layout).transpose()
    }

    /// The data files, oldest first.
    pub(crate) fn files(&self) -> Vec<Add> {
        #[expect(deprecated, reason = "the Arrow form that it points to cannot be committed")]
        let mut files: Vec<Add> =
            self.state().into_iter().flat_map(|state| state.log_data()).map(|file| file.add_action()).collect();
        files.sort_by(|a, b| (a.modification_time, &a.path).cmp(&(b.modification_time, &b.path)));
        files
    }

    /// Where a data file is, by its path in the log.
    pub(crate) fn locate(&self, file: &str) -> Result<Path> {
        paths::locate(&self.root, file)
    }

    /// The version that `app` last committed with.
    pub(crate) async fn transaction(&self, app: &str) -> Result<Option<i64>> {
        let known = self.transactions.locked().get(app).copied();
        let (Some(state), None) = (self.state(), known) else { return Ok(known.flatten()) };
        let version = state.transaction_version(&self.log, app).await?;
        self.transactions.locked().insert(app.to_owned(), version);
        Ok(version)
    }

    /// Commits on top of exactly this snapshot, or fails with [`ErrorKind::Conflict`].
    ///
    /// It is never tried on a later snapshot, which would let it pass another writer's append. After any other error the
    /// commit may still have happened.
    pub(crate) async fn commit(
        &self,
        actions: Vec<Action>,
        operation: DeltaOperation,
        transaction: Option<Transaction>,
    ) -> Result<Self> {
        let mut transactions = self.transactions.locked().clone();
        transactions
            .extend(transaction.iter().map(|transaction| (transaction.app_id.clone(), Some(transaction.version))));
        let entry = LogEntry::new(self, actions, operation, transaction)?;
        let version = entry.store(self).await.map_err(|error| match error.kind() {
            ErrorKind::Conflict | ErrorKind::InDoubt => error,
            _ => error.within(format!("cannot commit to {self}")),
        })?;
        let mut table = match self.state().cloned() {
            Some(mut state) => {
                state.update(&self.log, Some(version)).await?;
                Self { state: Some(Arc::new(state)), ..self.clone() }
            }
            None => self.load(Some(version)).await?,
        };
        table.transactions = Arc::new(Mutex::new(transactions));
        self.tables.checkpoint(&table);
        Ok(self.tables.cache(table))
    }

    /// The table as delta-rs's operations take it.
    pub(crate) fn to_delta_table(&self) -> DeltaTable {
        let mut table = DeltaTable::new(self.log.clone());
        table.state = self.state().cloned();
        table
    }

    /// All rows, if the table exists.
    pub(crate) async fn frame(&self, session: &SessionContext) -> Result<Option<DataFrame>> {
        match self.layout()? {
            Some(layout) => Ok(Some(self.scan(session, &layout, self.files()).await?)),
            None => Ok(None),
        }
    }

    /// The rows of `files`, in the columns of `layout`.
    pub(crate) async fn scan(&self, session: &SessionContext, layout: &Layout, files: Vec<Add>) -> Result<DataFrame> {
        frames::retain(scan::with_paths(self, session, layout, files).await?, |name| {
            name != scan::PATH && name != scan::ROW
        })
    }

    /// Whether delta-rs must read `file`, from a snapshot that holds it.
    pub(crate) fn needs_snapshot(&self, file: &Add) -> bool {
        self.maps_columns() || (file.deletion_vector.is_some() && !vectors::can_mark(file))
    }

    /// Whether its files may have other names for its columns.
    fn maps_columns(&self) -> bool {
        let mapping = self.state().and_then(|state| state.metadata().configuration().get("delta.columnMapping.mode"));
        mapping.is_some_and(|mode| mode != "none")
    }
}

impl std::fmt::Display for Table {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&storage::display_path(&self.root))
    }
}

/// The actions that remove the files `removed` and add the files `added`. A compaction is no `data_change`.
pub(crate) fn file_actions(removed: &[Add], added: &[Add], data_change: bool) -> Vec<Action> {
    let now = chrono::Utc::now().timestamp_millis();
    let removes = removed.iter().map(|file| {
        Action::Remove(Remove {
            path: file.path.clone(),
            data_change,
            deletion_timestamp: Some(now),
            extended_file_metadata: Some(true),
            partition_values: Some(file.partition_values.clone()),
            size: Some(file.size),
            tags: file.tags.clone(),
            deletion_vector: file.deletion_vector.clone(),
            ..Remove::default()
        })
    });
    removes.chain(added.iter().map(|file| Action::Add(Add { data_change, ..file.clone() }))).collect()
}

pub(crate) fn write_operation(mode: SaveMode) -> DeltaOperation {
    DeltaOperation::Write { mode, partition_by: None, predicate: None }
}
