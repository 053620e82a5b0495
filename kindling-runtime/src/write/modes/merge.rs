//! `write = merge`: inserts or updates by key.
//!
//! The staged files go into the table as they are wherever they can. The stored rows of their keys are then removed.

use datafusion::prelude::{DataFrame, Expr, JoinType, ident};
use deltalake::kernel::Add;
use kindling_base::error::Result;
use kindling_base::exec::frames;

use crate::write::affected::AffectedRows;
use crate::write::{Deletes, FileChanges, Stage, Staged, WriteContext};

pub(super) async fn file_changes(stage: &Stage, staged: Staged, context: &WriteContext<'_>) -> Result<FileChanges> {
    let key = &context.entity.merge_columns;
    let Some(affected) = AffectedRows::find(stage, &stage.scan(&staged.files).await?, context).await? else {
        return Ok(FileChanges { removed: Vec::new(), added: staged.files });
    };
    let mut stored = affected.rows.clone();
    if let Some(stale) = &context.stale {
        stored = stale.reject(stored)?;
    }
    if let Some(deletes) = &context.deletes {
        stored = frames::semi_or_anti_join(
            stored,
            JoinType::LeftAnti,
            deletes.new.clone(),
            key,
            Deletes::reaches(context.entity),
        )?;
    }
    let mut added = staged.files;
    if let Some(sequence) = &context.entity.sequence_by {
        let new = ident(sequence);
        let old = ident(frames::right_column_name(sequence));
        let loses = if context.replayed { new.lt_eq(old) } else { new.lt(old) };
        added = without_matches(stage, added, stored.clone(), key, Some(loses)).await?;
    }
    let winners = frames::project(stage.scan(&added).await?, frames::idents(key))?;
    let kept = frames::semi_or_anti_join(stored, JoinType::LeftAnti, winners, key, None)?;
    let changes = affected.keep_only(stage, kept).await?;
    added.extend(changes.added);
    Ok(FileChanges { removed: changes.removed, added })
}

/// The staged rows that no `stored` row matches. They are written again only if some do.
pub(super) async fn without_matches(
    stage: &Stage,
    staged: Vec<Add>,
    stored: DataFrame,
    key: &[String],
    filter: Option<Expr>,
) -> Result<Vec<Add>> {
    let new = stage.scan(&staged).await?;
    let matched = frames::semi_or_anti_join(new.clone(), JoinType::LeftSemi, stored.clone(), key, filter.clone())?;
    if frames::first_row(frames::project(matched, frames::idents(key))?).await?.is_none() {
        return Ok(staged);
    }
    Ok(stage.write(frames::semi_or_anti_join(new, JoinType::LeftAnti, stored, key, filter)?, &[]).await?.files)
}
