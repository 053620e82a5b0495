//! The one commit point.
//!
//! 1. Data files and quarantine files are written. Nobody can see them.
//! 2. A manifest is written under the next free number. It holds the cursor, and the quarantine's commits.
//! 3. The output is committed with that number as its transaction version. **Only this step counts.**
//! 4. The quarantine tables are committed with the same number. A run that finds this undone does it first.

pub(crate) mod manifest;
pub(crate) mod quarantine;

use chrono::{DateTime, SubsecRound, TimeDelta, Utc};
use datafusion::object_store::path::Path;
use deltalake::kernel::{Action, Transaction};
use deltalake::protocol::SaveMode;

use self::manifest::Manifest;
use crate::delta::{Table, Tables, stats};
use crate::error::{Kind, Result};
use crate::storage;
use crate::write::Litter;

/// The transaction belongs to the table and not to its pipe, so renaming a pipe rereads nothing.
const APP: &str = "kindling";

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
pub(crate) enum Meddling {
    None,
    Edited,
    /// A restore brings back rows, but not the transaction that says what they were built from.
    Restored,
}

impl Output {
    /// With `forget`, a manifest that cannot be read is no obstacle.
    pub(crate) async fn open(tables: &Tables, root: &Path, quarantine_root: Path, forget: bool) -> Result<Self> {
        let table = tables.open(root).await?;
        let number = table.transaction(APP).await?;
        let last = match number {
            Some(number) => match Manifest::load(&table, number).await {
                Err(error) if forget && error.kind == Kind::Refused => None,
                loaded => Some(loaded?),
            },
            None => None,
        };
        Ok(Self { table, quarantine_root, number: number.unwrap_or(0), last })
    }

    /// A moment for the next commit: `now`, unless the clock has gone back.
    pub(crate) fn stamp(&self, now: DateTime<Utc>) -> DateTime<Utc> {
        let earliest = self.last.as_ref().map(|last| last.stamp + TimeDelta::microseconds(1));
        earliest.unwrap_or_default().max(now.trunc_subsecs(6))
    }

    pub(crate) async fn meddling(&self) -> Result<Meddling> {
        let Some(last) = &self.last else { return Ok(Meddling::None) };
        Ok(match self.table.changes_since(last.version).await? {
            Some(changes) if changes.restored && !changes.is_empty() => Meddling::Restored,
            Some(changes) if changes.is_empty() && !changes.redefined => Meddling::None,
            // Where the log has been cleaned, a different number of rows is all there is to go by.
            None if stats::rows(&self.table.files()) != last.rows => Meddling::Restored,
            _ => Meddling::Edited,
        })
    }

    /// Takes steps 2 and 3. After an error of kind `Conflict`, nothing was published.
    pub(crate) async fn publish(&self, actions: Vec<Action>, mut manifest: Manifest, litter: &Litter) -> Result<Self> {
        manifest.format = manifest::FORMAT;
        manifest.version = self.table.version().map_or(0, |version| version + 1);
        let number = manifest.save(&self.table, self.number + 1).await?;

        let mut named = vec![manifest::path(&self.table, number)?];
        named.extend(added_paths(&self.table.root, &actions)?);
        for (name, actions) in &manifest.quarantine.pending {
            named.extend(added_paths(&self.quarantine_path(name)?, actions)?);
        }
        named.extend(manifest.held_paths(&self.table)?);
        litter.spare(&named);

        let removes = actions.iter().any(|action| matches!(action, Action::Remove(_)));
        let operation = crate::delta::write_operation(if removes { SaveMode::Overwrite } else { SaveMode::Append });
        let error = match self.table.commit(actions, operation, Some(Transaction::new(APP, number))).await {
            Ok(table) => return Ok(Self { table, number, last: Some(manifest), ..self.clone() }),
            Err(error) => error,
        };
        // A commit can return an error after it succeeded, so look before concluding anything.
        let now = Self::open(&self.table.tables, &self.table.root, self.quarantine_root.clone(), false).await;
        let now = now.map_err(|_| {
            Kind::InDoubt.error(format!("{error}; whether it took effect is not known, and the next run will find out"))
        })?;
        if now.last.as_ref().is_some_and(|last| (&last.run_id, last.stamp) == (&manifest.run_id, manifest.stamp)) {
            return Ok(now);
        }
        // Only a conflict is final. A request that timed out may still land, and must find its files.
        if error.kind == Kind::Conflict {
            let earlier = self.last.as_ref().map(|last| last.held_paths(&self.table)).transpose()?.unwrap_or_default();
            litter.note(named.into_iter().filter(|path| !earlier.contains(path)));
        }
        Err(error)
    }
}

fn added_paths(root: &Path, actions: &[Action]) -> Result<Vec<Path>> {
    let added = actions.iter().filter_map(|action| if let Action::Add(file) = action { Some(file) } else { None });
    added.map(|file| storage::below(root, &file.path)).collect()
}
