//! Stages rows as data files, and works out which files a commit must add and remove.
//!
//! Nothing here is visible to readers: a file counts only once a commit names it.

mod affected;
pub(crate) mod compact;
pub(crate) mod conform;
mod data_file;
mod deletes;
pub(crate) mod drift;
mod files;
mod keys;
pub(crate) mod modes;
mod order;
pub(crate) mod restate;
mod stage;
mod superseded;
pub(crate) mod target;
pub(crate) mod touched;
mod writer;

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex};

use datafusion::object_store::ObjectStoreExt;
use datafusion::object_store::path::Path;

use deltalake::kernel::Add;
use futures::StreamExt;
use kindling_base::Locked;
use kindling_base::storage::Store;
use kindling_core::entity::Entity;
use kindling_core::write::Write;

use crate::delta::stats;

pub(crate) use self::deletes::Deletes;
pub(crate) use self::stage::{Stage, Staged};
pub(crate) use self::superseded::SupersededKeys;

/// What the name of every data file starts with.
pub(crate) const FILE_PREFIX: &str = "part-";

/// What the staged rows stand for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Coverage {
    /// A batch, which the write mode combines with the stored rows.
    Batch,
    /// All the rows that the table should have under the stale keys.
    StaleKeys,
    /// All the rows that the table should have.
    Table,
}

/// What a write mode needs to know to combine staged rows with the stored ones.
pub(crate) struct WriteContext<'a> {
    pub(crate) entity: &'a Entity,
    pub(crate) write: Write,
    /// The stored files that the write builds on. A refresh builds on none.
    pub(crate) base: &'a [Add],
    pub(crate) coverage: Coverage,
    pub(crate) stale: Option<SupersededKeys>,
    pub(crate) deletes: Option<Deletes>,
    /// The columns that hold the run's time or id, and make no row differ.
    pub(crate) stamps: Vec<String>,
    /// Whether the rows are replayed from the quarantine. If so, a stored row with an equal `sequence_by` is kept.
    pub(crate) replayed: bool,
    pub(crate) now: chrono::DateTime<chrono::Utc>,
}

/// The files that a commit removes and adds.
#[derive(Default)]
pub(crate) struct FileChanges {
    pub(crate) removed: Vec<Add>,
    pub(crate) added: Vec<Add>,
}

impl FileChanges {
    /// How many rows the table has fewer after the commit.
    pub(crate) fn rows_lost(&self) -> u64 {
        stats::rows(&self.removed).unwrap_or(0).saturating_sub(stats::rows(&self.added).unwrap_or(0))
    }

    /// The files that a table which has `stored` will have after the commit.
    pub(crate) fn applied_to(&self, stored: &[Add]) -> Vec<Add> {
        let removed: BTreeSet<_> = self.removed.iter().map(|file| &file.path).collect();
        stored.iter().filter(|file| !removed.contains(&file.path)).chain(&self.added).cloned().collect()
    }
}

/// The files that an attempt has written and that no commit may name.
#[derive(Clone, Default)]
pub(crate) struct UncommittedFiles(Arc<Mutex<BTreeSet<Path>>>);

impl UncommittedFiles {
    pub(crate) fn add(&self, paths: impl IntoIterator<Item = Path>) {
        self.0.locked().extend(paths);
    }

    /// Keeps `paths`, which a commit is about to name.
    pub(crate) fn keep(&self, paths: &[Path]) {
        let mut uncommitted = self.0.locked();
        paths.iter().for_each(|path| _ = uncommitted.remove(path));
    }

    /// Deletes the files. Any that cannot be deleted is left for `maintain`.
    pub(crate) async fn delete_all(&self, store: &Store) {
        let paths = std::mem::take(&mut *self.0.locked());
        futures::stream::iter(paths).for_each_concurrent(16, |path| async move { _ = store.delete(&path).await }).await;
    }
}
