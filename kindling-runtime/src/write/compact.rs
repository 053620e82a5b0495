//! Joins small files, in a commit that changes no data.

use std::collections::BTreeMap;

use datafusion::prelude::SessionContext;
use deltalake::kernel::Add;
use deltalake::protocol::DeltaOperation;

use super::{Litter, Stage};
use crate::delta::{self, Table};
use crate::engine::frames;
use crate::error::{Kind, Result};

/// How many files of about one size a table gathers before [`Compaction::due`] joins them.
const CROWD: usize = 32;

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

    /// The crowds of files of about one size. Joining only those writes each row a logarithmic
    /// number of times, however long a table is appended to.
    pub(crate) fn due(table: &Table, session: &SessionContext) -> Result<Option<Self>> {
        const TINY: i64 = 8 << 10;
        Self::of(table, session, |file| (file.size / TINY).checked_ilog(8).map_or(0, |tier| tier + 1), CROWD)
    }

    fn of(table: &Table, session: &SessionContext, tier: fn(&Add) -> u32, fewest: usize) -> Result<Option<Self>> {
        let Some(layout) = table.layout()? else { return Ok(None) };
        let stage = Stage::new(table.clone(), layout, session, &Litter::default());
        let mut groups: BTreeMap<(BTreeMap<_, _>, u32), Vec<Add>> = BTreeMap::new();
        for file in table.files().into_iter().filter(|file| (file.size as u64) < stage.file_bytes() / 2) {
            groups.entry((file.partition_values.clone().into_iter().collect(), tier(&file))).or_default().push(file);
        }
        let groups: Vec<_> = groups.into_values().filter(|files| files.len() >= fewest).collect();
        Ok((!groups.is_empty()).then_some(Self { stage, groups }))
    }

    pub(crate) fn files(&self) -> u64 {
        self.groups.iter().map(|files| files.len() as u64).sum()
    }

    /// Writes the joined files. In the order of `key`, each covers a narrow range, and a merge touches few.
    pub(crate) async fn stage(self, key: &[String]) -> Result<Compacted> {
        self.stage.table.check_writable(false)?;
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

    /// Commits it on `table`, which may be later than the snapshot it was planned on. If that
    /// has lost any of the files, it is returned as it is.
    pub(crate) async fn commit(self, table: &Table) -> Result<Table> {
        let standing = table.files();
        let stands = |file: &Add| {
            standing.iter().any(|other| (&other.path, &other.deletion_vector) == (&file.path, &file.deletion_vector))
        };
        if !self.removed.iter().all(stands) {
            self.stage.litter.sweep(&table.store).await;
            return Ok(table.clone());
        }
        let operation = DeltaOperation::Optimize { predicate: None, target_size: self.stage.file_bytes() as i64 };
        let committed = table.commit(delta::swap(&self.removed, &self.added, false), operation, None).await;
        if committed.as_ref().is_err_and(|error| error.kind == Kind::Conflict) {
            self.stage.litter.sweep(&table.store).await;
        }
        committed
    }
}
