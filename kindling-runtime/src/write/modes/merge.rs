//! `write = merge`: inserts or updates by key.
//!
//! The staged files go into the table as they are wherever they can. Only the stored files that
//! hold one of their keys are written again, without those rows.

use datafusion::prelude::{DataFrame, Expr, JoinType, ident};
use deltalake::kernel::Add;
use kindling_base::error::Result;
use kindling_base::exec::frames;

use crate::write::{Deletes, FileChanges, Stage, Staged, WriteContext, touched};

pub(super) async fn file_changes(stage: &Stage, staged: Staged, context: &WriteContext<'_>) -> Result<FileChanges> {
    let key = &context.entity.merge_columns;
    let touched = touched::files_with_new_or_stale_keys(stage, &stage.scan(&staged.files).await?, context).await?;
    if touched.is_empty() {
        return Ok(FileChanges { removed: touched, added: staged.files });
    }
    let mut stored = stage.scan(&touched).await?;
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
    added.extend(
        stage.write(frames::semi_or_anti_join(stored, JoinType::LeftAnti, winners, key, None)?, &[]).await?.files,
    );
    Ok(FileChanges { removed: touched, added })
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
