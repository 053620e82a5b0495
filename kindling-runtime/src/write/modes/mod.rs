//! The write modes. Each works out which files a commit adds and removes, from the staged files and the stored ones.
//!
//! The rest of the runtime knows a mode only by what `kindling_core::write` says of it.

mod append;
pub(crate) mod history;
mod insert;
mod merge;
mod replace_partitions;

use datafusion::prelude::{JoinType, ident};

use kindling_base::error::Result;
use kindling_base::exec::frames;
use kindling_base::exec::spool::Spool;
use kindling_base::types;
use kindling_core::write::Write;

use super::{Coverage, Deletes, FileChanges, Stage, Staged, SupersededKeys, WriteContext, keys, restate};
use crate::delta::{stats, vectors};

/// What a write does to its table.
#[derive(Default)]
pub(crate) struct Written {
    pub(crate) changes: FileChanges,
    /// The staged rows that the table has already, and that are not committed again.
    pub(crate) rows_unchanged: u64,
    pub(crate) rows_deleted: u64,
}

/// What a commit must do to `context.base` so that the table takes in the `staged` rows.
pub(crate) async fn write(stage: &Stage, mut staged: Staged, mut context: WriteContext<'_>) -> Result<Written> {
    let entity = context.entity;
    if let Some(SupersededKeys { columns, keys }) = &mut context.stale {
        let fields = columns
            .iter()
            .map(|column| Ok(stage.layout.schema.field_with_name(column)?.clone()))
            .collect::<Result<_>>()?;
        *keys = Spool::of(types::arrange(keys.clone(), &fields)?).await?.frame(&stage.session)?;
    }
    let unique_columns = Stage::unique_columns(entity, context.write);
    if !unique_columns.is_empty() {
        staged = keys::deduplicate(stage, staged, entity, &unique_columns).await?;
    }
    if let Some(deletes) = &context.deletes {
        deletes.check_order(stage.scan(&staged.files).await?, entity).await?;
        if entity.sequence_by.is_some() && !context.write.keeps_versions() {
            let key = &entity.merge_columns;
            staged.files =
                merge::without_matches(stage, staged.files, deletes.all.clone(), key, Deletes::reaches(entity)).await?;
        }
    }
    let mut rows_unchanged = 0;
    if context.coverage != Coverage::Batch && !context.base.is_empty() {
        if context.write.keeps_versions() {
            let all = frames::project(stage.scan(context.base).await?, frames::idents(&entity.merge_columns))?;
            context.stale.get_or_insert(SupersededKeys { columns: entity.merge_columns.clone(), keys: all });
        } else if unique_columns.is_empty() {
            context.write = Write::Append;
        } else {
            let rows = stats::rows(&staged.files).unwrap_or(staged.rows);
            let (differing, outdated) = restate::differences(stage, staged, &context).await?;
            rows_unchanged = rows - differing.rows;
            staged = differing;
            context.stale = Some(outdated);
            context.write = Write::Merge;
        }
    }
    let changes = match context.write {
        Write::Replace | Write::Append => append::file_changes(stage, staged, &context).await,
        Write::Merge => merge::file_changes(stage, staged, &context).await,
        Write::Insert => insert::file_changes(stage, staged, &context).await,
        Write::ReplacePartitions => replace_partitions::file_changes(stage, staged, &context).await,
        Write::History => history::file_changes(stage, staged, &context).await,
    }?;
    let may_delete = (context.stale.is_some() || context.deletes.is_some()) && !changes.removed.is_empty();
    let rows_deleted = if may_delete { rows_deleted(stage, &changes, &context).await? } else { 0 };
    Ok(Written { changes, rows_unchanged, rows_deleted })
}

/// The keys that only the removed files have as current ones. Without a key, how many more rows those have.
async fn rows_deleted(stage: &Stage, changes: &FileChanges, context: &WriteContext<'_>) -> Result<u64> {
    if !context.write.is_keyed() {
        return Ok(changes.rows_lost());
    }
    let mut removed = changes.removed.clone();
    let mut added = changes.added.clone();
    vectors::narrow(&stage.table, removed.iter_mut(), added.iter_mut()).await?;
    let mut before = stage.scan(&removed).await?;
    let mut after = stage.scan(&added).await?;
    if context.write.keeps_versions() {
        before = before.filter(ident(history::CURRENT))?;
        after = after.filter(ident(history::CURRENT))?;
    }
    let gone = frames::semi_or_anti_join(before, JoinType::LeftAnti, after, &context.entity.merge_columns, None)?;
    Ok(gone.count().await? as u64)
}
