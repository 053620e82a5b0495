//! `write = append`: adds the staged rows. Only a restatement has stale rows to take away.

use kindling_base::error::Result;

use crate::write::{FileChanges, Stage, Staged, WriteContext, touched};

pub(super) async fn file_changes(stage: &Stage, staged: Staged, context: &WriteContext<'_>) -> Result<FileChanges> {
    let mut changes = FileChanges { removed: Vec::new(), added: staged.files };
    if let Some(stale) = &context.stale {
        changes.removed = touched::files_with_keys(stage, context.base, stale.keys.clone(), &stale.columns).await?;
        changes.added.extend(stage.write(stale.reject(stage.scan(&changes.removed).await?)?, &[]).await?.files);
    }
    Ok(changes)
}
