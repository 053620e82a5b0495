//! Stages rows as data files, and works out which files a commit must add and remove.
//!
//! Nothing here is visible to readers: a file counts only once a commit names it.

pub(crate) mod compact;
pub(crate) mod conform;
mod data_file;
pub(crate) mod drift;
mod files;
mod history;
mod keys;
mod merge;
mod order;
mod parquet;
pub(crate) mod target;
pub(crate) mod touched;
mod writer;

use std::collections::{BTreeSet, HashMap};
use std::sync::{Arc, Mutex};

use datafusion::arrow::row::{RowConverter, SortField};
use datafusion::object_store::ObjectStoreExt;
use datafusion::object_store::path::Path;
use datafusion::prelude::{DataFrame, SessionContext};
use deltalake::kernel::Add;
use futures::StreamExt;
use kindling_core::entity::Entity;
use kindling_core::pipe::Write;

pub(crate) use self::history::with_periods;
use crate::Locked;
use crate::delta::{Layout, Table, stats};
use crate::engine::frames;
use crate::error::Result;
use crate::storage::Store;
use crate::types;

/// What the name of every data file starts with.
pub(crate) const PART: &str = "part-";

/// A table that files are being staged for.
#[derive(Clone)]
pub(crate) struct Stage {
    pub(crate) table: Table,
    /// The columns that the table will have.
    pub(crate) layout: Layout,
    /// The properties that it will have.
    pub(crate) properties: HashMap<String, String>,
    pub(crate) session: SessionContext,
    pub(crate) litter: Litter,
}

/// Files that are written and not committed.
#[derive(serde::Serialize, serde::Deserialize)]
pub(crate) struct Staged {
    pub(crate) files: Vec<Add>,
    pub(crate) rows: u64,
    keys: order::Runs,
}

/// Stored rows that are superseded, whether or not new ones take their place.
#[derive(Clone)]
pub(crate) struct Stale {
    pub(crate) columns: Vec<String>,
    /// The values of those columns in the stale rows.
    pub(crate) keys: DataFrame,
}

/// How staged rows meet the stored ones.
pub(crate) struct Reconcile<'a> {
    pub(crate) entity: &'a Entity,
    pub(crate) write: Write,
    /// The stored files that the write builds on. A refresh builds on none.
    pub(crate) base: &'a [Add],
    pub(crate) stale: Option<Stale>,
    /// Whether the rows are old ones from the quarantine, which lose a tie.
    pub(crate) replayed: bool,
    pub(crate) now: chrono::DateTime<chrono::Utc>,
}

/// What a commit does to the base.
#[derive(Default)]
pub(crate) struct Swap {
    pub(crate) removed: Vec<Add>,
    pub(crate) added: Vec<Add>,
}

impl Swap {
    /// The files of `base` that stay.
    pub(crate) fn kept(&self, base: &[Add]) -> Vec<Add> {
        let removed: BTreeSet<_> = self.removed.iter().map(|file| &file.path).collect();
        base.iter().filter(|file| !removed.contains(&file.path)).cloned().collect()
    }
}

impl Stage {
    pub(crate) fn new(table: Table, layout: Layout, session: &SessionContext, litter: &Litter) -> Self {
        Self { properties: table.properties(), table, layout, session: session.clone(), litter: litter.clone() }
    }

    pub(crate) async fn scan(&self, files: &[Add]) -> Result<DataFrame> {
        self.table.scan(&self.session, &self.layout, files.to_vec()).await
    }

    pub(crate) async fn reconcile(&self, mut staged: Staged, mut how: Reconcile<'_>) -> Result<Swap> {
        if let Some(Stale { columns, keys }) = &mut how.stale {
            let fields = columns
                .iter()
                .map(|column| Ok(self.layout.schema.field_with_name(column)?.clone()))
                .collect::<Result<_>>()?;
            let arranged = types::arrange(keys.clone(), &fields)?;
            *keys = crate::engine::spool::Spool::of(arranged).await?.frame(&self.session)?;
        }
        let identity = Self::identity(how.entity, how.write);
        if !identity.is_empty() {
            staged = keys::settle(self, staged, how.entity, &identity).await?;
        }
        match how.write {
            Write::Merge => merge::merge(self, staged, &how).await,
            Write::Insert => merge::insert(self, staged, &how).await,
            Write::History => history::extend(self, staged, &how).await,
            Write::ReplacePartitions => {
                Ok(Swap { removed: self.same_partitions(&staged.files, &how).await?, added: staged.files })
            }
            Write::Replace | Write::Append => Ok(Swap { removed: Vec::new(), added: staged.files }),
        }
    }

    /// The columns that no two rows of one batch may share.
    pub(crate) fn identity(entity: &Entity, write: Write) -> Vec<String> {
        let version = entity.sequence_by.iter().filter(|_| write == Write::History);
        entity.merge_columns.iter().filter(|_| write != Write::Append).chain(version).cloned().collect()
    }

    /// The files of the base that lie in a staged or a stale partition.
    async fn same_partitions(&self, staged: &[Add], how: &Reconcile<'_>) -> Result<Vec<Add>> {
        let columns = &self.layout.partition_columns;
        let types = columns
            .iter()
            .map(|column| Ok(self.layout.schema.field_with_name(column)?.data_type()))
            .collect::<Result<Vec<_>>>()?;
        // Values are compared, since two writers may spell one differently.
        let converter = RowConverter::new(types.iter().map(|ty| SortField::new((*ty).clone())).collect())?;
        let partitions = |files: &[Add]| -> Result<_> {
            let values = columns.iter().zip(&types).map(|(column, ty)| stats::partition_values(files, column, ty));
            Ok(converter.convert_columns(&values.collect::<Result<Vec<_>>>()?)?)
        };
        let mut replaced: BTreeSet<_> = partitions(staged)?.iter().map(|row| row.owned()).collect();
        if let Some(stale) = &how.stale {
            for batch in frames::project(stale.keys.clone(), frames::idents(columns))?.collect().await? {
                replaced.extend(converter.convert_columns(batch.columns())?.iter().map(|row| row.owned()));
            }
        }
        let stored = partitions(how.base)?;
        Ok(how
            .base
            .iter()
            .zip(&stored)
            .filter(|(_, row)| replaced.contains(&row.owned()))
            .map(|(file, _)| file.clone())
            .collect())
    }
}

/// The files that an attempt has written and that no commit may name.
#[derive(Clone, Default)]
pub(crate) struct Litter(Arc<Mutex<BTreeSet<Path>>>);

impl Litter {
    pub(crate) fn note(&self, paths: impl IntoIterator<Item = Path>) {
        self.0.locked().extend(paths);
    }

    /// Keeps `paths`, which a commit is about to name.
    pub(crate) fn spare(&self, paths: &[Path]) {
        let mut litter = self.0.locked();
        paths.iter().for_each(|path| _ = litter.remove(path));
    }

    /// Deletes the files. Whatever will not go is left for `maintain`.
    pub(crate) async fn sweep(&self, store: &Store) {
        let paths = std::mem::take(&mut *self.0.locked());
        futures::stream::iter(paths).for_each_concurrent(16, |path| async move { _ = store.delete(&path).await }).await;
    }
}
