//! The one commit point.
//!
//! 1. Data files and quarantine files are written. Nobody can see them.
//! 2. A manifest is written under the next free number. It holds the cursor, and the quarantine's commits.
//! 3. The output is committed with that number as its transaction version. **Only this step counts.**
//! 4. The quarantine tables are committed with the same number. A run that finds this undone does it first.

pub(crate) mod fingerprint;
pub(crate) mod manifest;
pub(crate) mod quarantine;

use chrono::{DateTime, SubsecRound, TimeDelta, Utc};
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::object_store::path::Path;
use datafusion::prelude::SessionContext;
use deltalake::kernel::{Action, Add, Transaction};
use deltalake::protocol::SaveMode;
use kindling_base::error::{ErrorKind, Result};
use kindling_base::storage;

use self::manifest::Manifest;
use self::quarantine::QuarantineTables;
use crate::delta::changes::Changes;
use crate::delta::{Layout, Table, Tables, paths, stats};
use crate::write::{Stage, UncommittedFiles};

/// The application id of the Delta transaction. It belongs to the table and not to its pipe, so renaming a pipe rereads
/// nothing.
const APP_ID: &str = "kindling";

/// A pipe's table, with the manifest of its last commit.
#[derive(Clone)]
pub(crate) struct Output {
    pub(crate) table: Table,
    /// The folder of its quarantine tables.
    quarantine_root: Path,
    /// The last manifest's number, or zero.
    pub(crate) number: i64,
    pub(crate) last: Option<Manifest>,
}

/// What others have done to a table since its pipe last committed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum ExternalChange {
    None,
    Edited,
    /// The table was restored. That brings back rows, but not the transaction that says what they were built from.
    Restored,
}

/// Whether the last commit of a pipe to `table` was made while partitions of its messages were read unevenly.
pub(crate) async fn is_uneven(table: &Table) -> Result<bool> {
    let Some(number) = table.transaction(APP_ID).await? else { return Ok(false) };
    Ok(Manifest::load(table, number).await?.cursor.is_some_and(|cursor| cursor.is_uneven))
}

impl Output {
    /// Opens the table at `root` with its last manifest. With `ignore_lost_manifest`, one that is missing or damaged
    /// counts as none.
    pub(crate) async fn open(
        tables: &Tables,
        root: &Path,
        quarantine_root: Path,
        ignore_lost_manifest: bool,
    ) -> Result<Self> {
        let table = tables.open(root).await?;
        let number = table.transaction(APP_ID).await?;
        let last = match number {
            Some(number) => match Manifest::load(&table, number).await {
                Err(error) if ignore_lost_manifest && error.kind() == ErrorKind::Refused => None,
                loaded => Some(loaded?),
            },
            None => None,
        };
        Ok(Self { table, quarantine_root, number: number.unwrap_or(0), last })
    }

    pub(crate) fn quarantine(&self) -> QuarantineTables<'_> {
        QuarantineTables { output: self }
    }

    /// Writes and reads the files that are held beside the manifests, in the columns of `schema`.
    pub(crate) fn held_stage(
        &self,
        schema: SchemaRef,
        session: &SessionContext,
        uncommitted: &UncommittedFiles,
    ) -> Result<Stage> {
        let folder = self.table.tables.unopened(&manifest::held_folder(&self.table)?)?;
        Ok(Stage::new(folder, Layout { schema, partition_columns: Vec::new() }, session, uncommitted))
    }

    /// The time to give the next commit: `now`, or just after the last commit if the clock has gone back.
    pub(crate) fn next_commit_time(&self, now: DateTime<Utc>) -> DateTime<Utc> {
        let earliest = self.last.as_ref().map(|last| last.stamp + TimeDelta::microseconds(1));
        earliest.unwrap_or_default().max(now.trunc_subsecs(6))
    }

    pub(crate) async fn external_change(&self) -> Result<ExternalChange> {
        let Some(last) = &self.last else { return Ok(ExternalChange::None) };
        Ok(match Changes::since(&self.table, last.version).await? {
            Some(changes) if changes.restored && !changes.is_empty() => ExternalChange::Restored,
            Some(changes) if changes.is_empty() && !changes.redefined => ExternalChange::None,
            // Where the log has been cleaned, a different number of rows is all there is to go by.
            None if stats::rows(&self.table.files()) != last.rows => ExternalChange::Restored,
            Some(_) | None => ExternalChange::Edited,
        })
    }

    /// Saves the manifest and commits the output. After an error of kind `Conflict`, nothing was published.
    pub(crate) async fn publish(
        &self,
        actions: Vec<Action>,
        mut manifest: Manifest,
        uncommitted: &UncommittedFiles,
    ) -> Result<Self> {
        manifest.format = manifest::FORMAT;
        manifest.version = self.table.version().map_or(0, |version| version + 1);
        let number = manifest.save(&self.table, self.number + 1).await?;

        let mut referenced = vec![manifest::path(&self.table, number)?];
        referenced.extend(added_paths(&self.table.root, &actions)?);
        for (name, actions) in &manifest.quarantine.pending {
            referenced.extend(added_paths(&self.quarantine().path(name)?, actions)?);
        }
        referenced.extend(manifest.held_paths(&self.table)?);
        uncommitted.keep(&referenced);

        let removes = actions.iter().any(|action| matches!(action, Action::Remove(_)));
        let operation = crate::delta::write_operation(if removes { SaveMode::Overwrite } else { SaveMode::Append });
        let error = match self.table.commit(actions, operation, Some(Transaction::new(APP_ID, number))).await {
            Ok(table) => return Ok(Self { table, number, last: Some(manifest), ..self.clone() }),
            Err(error) => error,
        };
        // A commit can return an error after it succeeded, so look before concluding anything.
        let now = Self::open(&self.table.tables, &self.table.root, self.quarantine_root.clone(), false).await;
        let now = now.map_err(|_| {
            ErrorKind::InDoubt
                .error(format!("{error}; whether it took effect is not known, and the next run will find out"))
        })?;
        if now.last.as_ref().is_some_and(|last| (&last.run_id, last.stamp) == (&manifest.run_id, manifest.stamp)) {
            return Ok(now);
        }
        // Only a conflict is final. A request that timed out may still land, and must find its files.
        if error.kind() == ErrorKind::Conflict {
            let earlier = self.last.as_ref().map(|last| last.held_paths(&self.table)).transpose()?.unwrap_or_default();
            uncommitted.add(referenced.into_iter().filter(|path| !earlier.contains(path)));
        }
        Err(error)
    }
}

/// The files that `actions` bring to the table at `root`. Of a stored file that gets a deletion vector, only that is new.
fn added_paths(root: &Path, actions: &[Action]) -> Result<Vec<Path>> {
    let added = actions.iter().filter_map(|action| if let Action::Add(file) = action { Some(file) } else { None });
    let new_path = |file: &Add| match &file.deletion_vector {
        Some(vector) => paths::of_deletion_vector(vector)?.map(|path| paths::locate(root, &path)).transpose(),
        None => storage::below(root, &file.path).map(Some),
    };
    added.filter_map(|file| new_path(file).transpose()).collect()
}
