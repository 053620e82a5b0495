//! `write = insert`: adds the staged rows whose keys are not stored yet.

use super::merge::without_matches;
use crate::write::{FileChanges, Stage, Staged, WriteContext, touched};
use kindling_base::error::Result;

pub(super) async fn file_changes(stage: &Stage, staged: Staged, context: &WriteContext<'_>) -> Result<FileChanges> {
    let key = &context.entity.merge_columns;
    let touched = touched::files_with_keys(stage, context.base, stage.scan(&staged.files).await?, key).await?;
    let added = if touched.is_empty() {
        staged.files
    } else {
        without_matches(stage, staged.files, stage.scan(&touched).await?, key, None).await?
    };
    Ok(FileChanges { removed: Vec::new(), added })
}
