//! Delta tables: their snapshots, files and commits, with nothing of pipes in it.

pub(crate) mod change_feed;
pub(crate) mod changes;
pub(crate) mod definition;
pub(crate) mod scan;
pub(crate) mod stats;
mod tables;

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use datafusion::arrow::datatypes::SchemaRef;
use datafusion::object_store::path::Path;
use deltalake::kernel::transaction::{CommitBuilder, CommitProperties, TableReference, TransactionError};
use deltalake::kernel::{Action, Add, Remove, Transaction};
use deltalake::logstore::LogStoreRef;
use deltalake::protocol::{DeltaOperation, SaveMode};
use deltalake::table::state::DeltaTableState;
use deltalake::{DeltaTable, DeltaTableError};

pub(crate) use self::tables::Tables;
use crate::Locked;
use crate::error::{Error, Kind, Result};
use crate::storage::{self, Store};
use crate::types;

/// The place of a Delta table, and its snapshot if it exists.
#[derive(Clone)]
pub(crate) struct Table {
    pub(crate) tables: Tables,
    pub(crate) store: Store,
    pub(crate) root: Path,
    pub(crate) log: LogStoreRef,
    state: Option<Arc<DeltaTableState>>,
    marks: Marks,
}

/// The transaction versions that a snapshot is known to have. Finding one reads the log.
type Marks = Arc<Mutex<HashMap<String, Option<i64>>>>;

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
        Ok(Self { state: Some(Arc::new(state)), marks: Marks::default(), ..self.clone() })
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

    /// Where a data file is. The log may give a URL in place of a relative path.
    pub(crate) fn locate(&self, file: &str) -> Result<Path> {
        match file.strip_prefix("file:") {
            Some(absolute) => Path::parse(absolute.trim_start_matches('/')).map_err(Error::other),
            None if file.contains("://") => storage::locate(file),
            None => storage::below(&self.root, file),
        }
    }

    /// The version that `app` last committed with.
    pub(crate) async fn transaction(&self, app: &str) -> Result<Option<i64>> {
        let known = self.marks.locked().get(app).copied();
        let (Some(state), None) = (self.state(), known) else { return Ok(known.flatten()) };
        let version = state.transaction_version(&self.log, app).await?;
        self.marks.locked().insert(app.to_owned(), version);
        Ok(version)
    }

    /// Commits on top of exactly this snapshot, or fails with [`Kind::Conflict`].
    ///
    /// Delta's own retries are off: they let a plain write pass a stranger's append, and let two
    /// writers both create the table. After any other error the commit may still have happened.
    pub(crate) async fn commit(
        &self,
        actions: Vec<Action>,
        operation: DeltaOperation,
        mark: Option<Transaction>,
    ) -> Result<Self> {
        let mut marks = self.marks.locked().clone();
        marks.extend(mark.iter().map(|mark| (mark.app_id.clone(), Some(mark.version))));
        let token = uuid::Uuid::new_v4().to_string();
        let properties = CommitProperties::default()
            .with_metadata([("kindling.commit".to_owned(), token.clone().into())])
            .with_max_retries(0)
            .with_create_checkpoint(false)
            // Clean-up lists the whole log, so it is left to `maintain`.
            .with_cleanup_expired_logs(Some(false))
            .with_application_transactions(mark.into_iter().collect());
        let snapshot = self.state().map(|state| state as &dyn TableReference);
        let commit = CommitBuilder::from(properties).with_actions(actions).build(snapshot, self.log.clone(), operation);
        let table = match commit.await {
            Ok(done) => {
                Self { state: Some(Arc::new(done.snapshot)), marks: Arc::new(Mutex::new(marks)), ..self.clone() }
            }
            Err(
                DeltaTableError::Transaction { source: TransactionError::MaxCommitAttempts(_) }
                | DeltaTableError::VersionAlreadyExists(_),
            ) => self.after_conflict(&token).await?,
            // It was refused a new table's first version, and then found none.
            Err(DeltaTableError::InvalidVersion(_)) if self.state.is_none() => self.after_conflict(&token).await?,
            Err(error) => return Err(Error::from(error).within(format!("cannot commit to {self}"))),
        };
        self.tables.checkpoint(&table);
        Ok(self.tables.keep(table))
    }

    /// The table as the commit with `token` left it, if that is the one which it ran into. A request is made again if its
    /// answer was lost. S3 also refuses it while another is under way, and that one may be its own first.
    async fn after_conflict(&self, token: &str) -> Result<Self> {
        let version = self.version().map_or(0, |version| version + 1);
        for pause in [0, 100, 400, 1500] {
            tokio::time::sleep(Duration::from_millis(pause)).await;
            let Some(entry) = self.log.read_commit_entry(version).await? else { continue };
            return match memchr::memmem::find(&entry, token.as_bytes()) {
                Some(_) => self.load(Some(version)).await,
                None => Err(Kind::Conflict
                    .error(format!("someone else keeps committing to {self}; run again when they have finished"))),
            };
        }
        Err(Kind::InDoubt.error(format!(
            "version {version} of {self} is taken, and cannot be read yet; the next run will find out whose it is"
        )))
    }

    /// The table as delta-rs's operations take it.
    pub(crate) fn handle(&self) -> DeltaTable {
        let mut table = DeltaTable::new(self.log.clone());
        table.state = self.state().cloned();
        table
    }
}

impl std::fmt::Display for Table {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&storage::shown(&self.root))
    }
}

/// The actions that swap `removed` for `added`. A compaction is no `data_change`.
pub(crate) fn swap(removed: &[Add], added: &[Add], data_change: bool) -> Vec<Action> {
    let now = chrono::Utc::now().timestamp_millis();
    let removes = removed.iter().map(|file| {
        Action::Remove(Remove {
            path: file.path.clone(),
            data_change,
            deletion_timestamp: Some(now),
            extended_file_metadata: Some(true),
            partition_values: Some(file.partition_values.clone()),
            size: Some(file.size),
            deletion_vector: file.deletion_vector.clone(),
            ..Remove::default()
        })
    });
    removes.chain(added.iter().map(|file| Action::Add(Add { data_change, ..file.clone() }))).collect()
}

pub(crate) fn write_operation(mode: SaveMode) -> DeltaOperation {
    DeltaOperation::Write { mode, partition_by: None, predicate: None }
}
