//! `merge` and `insert`.
//!
//! The staged files go into the table as they are wherever they can. Only the stored files that
//! hold one of their keys are written again, without those rows.

use datafusion::prelude::{DataFrame, Expr, JoinType, ident};
use deltalake::kernel::Add;

use super::{Reconcile, Stage, Staged, Swap, touched};
use crate::engine::frames;
use crate::error::Result;

pub(super) async fn merge(stage: &Stage, staged: Staged, how: &Reconcile<'_>) -> Result<Swap> {
    let key = &how.entity.merge_columns;
    let touched = touched::by_write(stage, &stage.scan(&staged.files).await?, how).await?;
    if touched.is_empty() {
        return Ok(Swap { removed: touched, added: staged.files });
    }
    let mut stored = stage.scan(&touched).await?;
    if let Some(stale) = &how.stale {
        stored = frames::matching(stored, JoinType::LeftAnti, stale.keys.clone(), &stale.columns, None)?;
    }
    let mut added = staged.files;
    if let Some(sequence) = &how.entity.sequence_by {
        let (new, old) = (ident(sequence), ident(frames::other(sequence)));
        let loses = if how.replayed { new.lt_eq(old) } else { new.lt(old) };
        added = without_matches(stage, added, stored.clone(), key, Some(loses)).await?;
    }
    let winners = frames::project(stage.scan(&added).await?, frames::idents(key))?;
    added.extend(stage.write(frames::matching(stored, JoinType::LeftAnti, winners, key, None)?, &[]).await?.files);
    Ok(Swap { removed: touched, added })
}

pub(super) async fn insert(stage: &Stage, staged: Staged, how: &Reconcile<'_>) -> Result<Swap> {
    let key = &how.entity.merge_columns;
    let touched = touched::holding(stage, how.base, stage.scan(&staged.files).await?, key).await?;
    let added = if touched.is_empty() {
        staged.files
    } else {
        without_matches(stage, staged.files, stage.scan(&touched).await?, key, None).await?
    };
    Ok(Swap { removed: Vec::new(), added })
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
    let matched = frames::matching(new.clone(), JoinType::LeftSemi, stored.clone(), key, filter.clone())?;
    if frames::first_row(frames::project(matched, frames::idents(key))?).await?.is_none() {
        return Ok(staged);
    }
    Ok(stage.write(frames::matching(new, JoinType::LeftAnti, stored, key, filter)?, &[]).await?.files)
}
