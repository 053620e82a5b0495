//! Joins small files and folds deletion vectors away, in a commit that changes no data.

use std::collections::{BTreeMap, HashSet};

use datafusion::prelude::SessionContext;
use deltalake::kernel::Add;
use deltalake::protocol::DeltaOperation;
use kindling_base::error::{ErrorKind, Result};
use kindling_base::exec::frames;

use super::{Stage, UncommittedFiles};
use crate::delta::{self, Table, definition};

/// How many files of about one size a table gathers before [`Compaction::due`] joins them.
const FILES_PER_TIER: usize = 32;

/// Groups of files, each to be written again as few.
pub(crate) struct Compaction {
    stage: Stage,
    groups: Vec<Vec<Add>>,
}

impl Compaction {
    /// All the small files of each partition, and by itself each other file that has a deletion vector.
    pub(crate) fn full(table: &Table, session: &SessionContext) -> Result<Option<Self>> {
        let Some(mut all) = Self::of(table, session, |_| 0, 2)? else { return Ok(None) };
        let joined: HashSet<_> = all.groups.iter().flatten().map(|file| file.path.clone()).collect();
        let marked =
            table.files().into_iter().filter(|file| file.deletion_vector.is_some() && !joined.contains(&file.path));
        all.groups.extend(marked.map(|file| vec![file]));
        Ok(Some(all).filter(|all| !all.groups.is_empty()))
    }

    /// The small files of each size tier that has gathered [`FILES_PER_TIER`] of them. Joining only those writes each
    /// row a logarithmic number of times, however long a table is appended to.
    pub(crate) fn due(table: &Table, session: &SessionContext) -> Result<Option<Self>> {
        const TINY: i64 = 8 << 10;
        let tier = |file: &Add| (file.size / TINY).checked_ilog(8).map_or(0, |tier| tier + 1);
        Ok(Self::of(table, session, tier, FILES_PER_TIER)?.filter(|due| !due.groups.is_empty()))
    }

    fn of(table: &Table, session: &SessionContext, tier: fn(&Add) -> u32, min_files: usize) -> Result<Option<Self>> {
        let Some(layout) = table.layout()? else { return Ok(None) };
        let stage = Stage::new(table.clone(), layout, session, &UncommittedFiles::default());
        let mut groups: BTreeMap<(BTreeMap<_, _>, u32), Vec<Add>> = BTreeMap::new();
        for file in table.files().into_iter().filter(|file| (file.size as u64) < stage.file_bytes() / 2) {
            groups.entry((file.partition_values.clone().into_iter().collect(), tier(&file))).or_default().push(file);
        }
        let groups: Vec<_> = groups.into_values().filter(|files| files.len() >= min_files).collect();
        Ok(Some(Self { stage, groups }))
    }

    pub(crate) fn files(&self) -> u64 {
        self.groups.iter().map(|files| files.len() as u64).sum()
    }

    /// Writes the joined files. In the order of `key`, each covers a narrow range, and a merge touches few.
    pub(crate) async fn stage(self, key: &[String]) -> Result<Compacted> {
        definition::check_writable(&self.stage.table, false)?;
        let mut added = Vec::new();
        for files in &self.groups {
            let rows = self.stage.scan(files).await?;
            let rows = if key.is_empty() { rows } else { rows.sort_by(frames::idents(key))? };
            added.extend(self.stage.write_as_one(rows).await?);
        }
        Ok(Compacted { stage: self.stage, removed: self.groups.concat(), added })
    }
}

/// A compaction whose files are written.
pub(crate) struct Compacted {
    stage: Stage,
    removed: Vec<Add>,
    added: Vec<Add>,
}

impl Compacted {
    pub(crate) fn root(&self) -> datafusion::object_store::path::Path {
        self.stage.table.root.clone()
    }

    /// Commits the compaction on `table`, which may be later than the snapshot it was planned on. If `table` has lost
    /// any of the joined files, it is returned unchanged.
    pub(crate) async fn commit(self, table: &Table) -> Result<Table> {
        let live_files = table.files();
        let is_live = |file: &Add| {
            live_files.iter().any(|other| (&other.path, &other.deletion_vector) == (&file.path, &file.deletion_vector))
        };
        if !self.removed.iter().all(is_live) {
            self.stage.uncommitted.delete_all(&table.store).await;
            return Ok(table.clone());
        }
        let operation = DeltaOperation::Optimize { predicate: None, target_size: self.stage.file_bytes() as i64 };
        let committed = table.commit(delta::file_actions(&self.removed, &self.added, false), operation, None).await;
        if committed.as_ref().is_err_and(|error| error.kind() == ErrorKind::Conflict) {
            self.stage.uncommitted.delete_all(&table.store).await;
        }
        committed
    }
}
