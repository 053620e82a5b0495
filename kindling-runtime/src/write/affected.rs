//! The stored rows that a merge may remove, and the two ways to remove them: by writing their files again without
//! them, or by marking them in deletion vectors.

use std::collections::HashMap;

use datafusion::arrow::array::AsArray;
use datafusion::arrow::datatypes::Int64Type;
use datafusion::object_store::ObjectStoreExt;
use datafusion::prelude::{DataFrame, JoinType, ident};
use deltalake::kernel::Add;
use futures::TryStreamExt;
use kindling_base::error::Result;
use kindling_base::exec::frames;
use kindling_base::exec::spool::Spool;
use roaring::RoaringTreemap;

use super::{FileChanges, Stage, WriteContext, touched};
use crate::delta::scan::{self, PATH, ROW};
use crate::delta::stats;
use crate::delta::vectors::{self, VectorFile};

/// Some stored rows, among which are all that have a new, a stale or a deleted key.
pub(super) struct AffectedRows {
    /// All rows of `files`. With vectors, only those with such a key, in the columns that decide and with their places.
    pub(super) rows: DataFrame,
    files: Vec<Add>,
    uses_vectors: bool,
}

/// The positions of some rows, by their files.
type Positions = HashMap<String, RoaringTreemap>;

impl AffectedRows {
    /// It is `None` if there are none.
    pub(super) async fn find(stage: &Stage, new: &DataFrame, context: &WriteContext<'_>) -> Result<Option<Self>> {
        if !stage.writes_vectors() || !context.base.iter().all(vectors::can_mark) {
            let files = touched::files_with_new_or_stale_keys(stage, new, context).await?;
            let rows = stage.scan(&files).await?;
            return Ok((!files.is_empty()).then_some(Self { rows, files, uses_vectors: false }));
        }
        let key_sets = touched::key_sets(new, context);
        let is_needed = |name: &str| {
            let mut columns = key_sets.iter().flat_map(|(_, columns)| columns).chain(&context.entity.sequence_by);
            name == PATH || name == ROW || columns.any(|column| column == name)
        };
        let mut found = Vec::new();
        for (keys, columns) in &key_sets {
            let keys = frames::project(keys.clone(), frames::idents(columns))?;
            let files = touched::may_hold(stage, context.base, keys.clone(), columns).await?;
            if !files.is_empty() {
                let stored = scan::with_paths(&stage.table, &stage.session, &stage.layout, files).await?;
                found.push(frames::semi_or_anti_join(
                    frames::retain(stored, is_needed)?,
                    JoinType::LeftSemi,
                    keys,
                    columns,
                    None,
                )?);
            }
        }
        let Some(rows) = frames::union(found)? else { return Ok(None) };
        let rows = Spool::of(rows).await?.frame(&stage.session)?;
        Ok(Some(Self { rows, files: context.base.to_vec(), uses_vectors: true }))
    }

    /// What takes away all of them that are not among `kept`.
    pub(super) async fn keep_only(self, stage: &Stage, kept: DataFrame) -> Result<FileChanges> {
        if !self.uses_vectors {
            return Ok(FileChanges { added: stage.write(kept, &[]).await?.files, removed: self.files });
        }
        let mut affected = positions(self.rows).await?;
        let mut kept = positions(kept).await?;
        let mut changes = FileChanges::default();
        let mut vector_file = VectorFile::new();
        let mut sparse = Vec::new();
        for file in self.files {
            let gone = affected.remove(&file.path).unwrap_or_default() - kept.remove(&file.path).unwrap_or_default();
            if gone.is_empty() {
                continue;
            }
            let deleted = vectors::read(&stage.table, &file).await? | gone;
            // Every scan pays for the deleted rows, so a file that is mostly those is written again.
            if deleted.len() * 2 > stats::rows_written(&file).unwrap_or(0) {
                sparse.push(vectors::without(&file, deleted)?);
            } else {
                changes.added.push(vector_file.add(&file, deleted)?);
            }
            changes.removed.push(file);
        }
        if !changes.added.is_empty() {
            let path = vector_file.path(&stage.table)?;
            stage.uncommitted.add([path.clone()]);
            stage.table.store.put(&path, vector_file.bytes.into()).await?;
        }
        if stats::rows(&sparse) != Some(0) {
            changes.added.extend(stage.write(stage.scan(&sparse).await?, &[]).await?.files);
        }
        Ok(changes)
    }
}

async fn positions(rows: DataFrame) -> Result<Positions> {
    let mut positions = Positions::new();
    let mut batches = frames::project(rows, vec![ident(PATH), ident(ROW)])?.execute_stream().await?;
    while let Some(batch) = batches.try_next().await? {
        let rows = batch.column(1).as_primitive::<Int64Type>().values();
        for (path, &row) in batch.column(0).as_string_view().iter().flatten().zip(rows) {
            match positions.get_mut(path) {
                Some(known) => _ = known.insert(row as u64),
                None => _ = positions.insert(path.to_owned(), RoaringTreemap::from([row as u64])),
            }
        }
    }
    Ok(positions)
}
