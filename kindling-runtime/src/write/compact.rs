//! Joins small files, in a commit that changes no data.

use std::collections::BTreeMap;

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
    /// All the small files of each partition.
    pub(crate) fn full(table: &Table, session: &SessionContext) -> Result<Option<Self>> {
        Self::of(table, session, |_| 0, 2)
    }

    /// The small files of each size tier that has gathered [`FILES_PER_TIER`] of them. Joining only those writes each
    /// row a logarithmic number of times, however long a table is appended to.
    pub(crate) fn due(table: &Table, session: &SessionContext) -> Result<Option<Self>> {
        const TINY: i64 = 8 << 10;
        Self::of(table, session, |file| (file.size / TINY).checked_ilog(8).map_or(0, |tier| tier + 1), FILES_PER_TIER)
    }

    fn of(table: &Table, session: &SessionContext, tier: fn(&Add) -> u32, min_files: usize) -> Result<Option<Self>> {
        let Some(layout) = table.layout()? else { return Ok(None) };
        let stage = Stage::new(table.clone(), layout, session, &UncommittedFiles::default());
        let mut groups: BTreeMap<(BTreeMap<_, _>, u32), Vec<Add>> = BTreeMap::new();
        for file in table.files().into_iter().filter(|file| (file.size as u64) < stage.file_bytes() / 2) {
            groups.entry((file.partition_values.clone().into_iter().collect(), tier(&file))).or_default().push(file);
        }
        let groups: Vec<_> = groups.into_values().filter(|files| files.len() >= min_files).collect();
        Ok((!groups.is_empty()).then_some(Self { stage, groups }))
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
