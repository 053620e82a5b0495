//! Keeps an upgrade from writing a pipe's last commit a second time.
//!
//! A fingerprint in another encoding cannot tell whether the pipe's code has changed. So the pipe is computed once, and
//! if the table would stay as it is, the commit holds only the new fingerprint. Its readers then see no change.

use datafusion::prelude::{DataFrame, ident};
use kindling_base::error::Result;
use kindling_base::exec::frames;

use super::Attempt;
use crate::commit::quarantine::as_text;
use crate::delta::changes;
use crate::delta::definition::{self, Definition};

use crate::write::{FileChanges, Stage};

/// Whether committing `changes` would only repeat the last commit, whose inputs were the same.
pub(super) async fn is_repeat(
    attempt: &Attempt<'_>,
    stage: &Stage,
    definition: &Definition,
    changes: &FileChanges,
) -> Result<bool> {
    if attempt.write.appends() {
        let warning = "its last run was by another version of Kindling and its inputs have not changed, so nothing is appended; `--force` appends its rows again";
        attempt.reader.scope.warnings.warn(warning.into());
        return Ok(true);
    }
    if !definition::actions(&stage.table, &stage.layout, definition)?.is_empty() {
        return Ok(false);
    }
    let stamps = attempt.stamp_columns();
    let added = comparable(stage.scan(&changes.added).await?, &stamps)?;
    let removed = comparable(stage.scan(&changes.removed).await?, &stamps)?;
    Ok(frames::first_row(changes::net_copies(added, removed)?).await?.is_none())
}

/// `rows` without the columns `stamps`, which differ in each run. Nested values become text, since maps cannot be grouped.
fn comparable(rows: DataFrame, stamps: &[String]) -> Result<DataFrame> {
    let fields = rows.schema().fields().iter().filter(|field| !stamps.contains(field.name()));
    let columns = fields.map(|field| {
        let column = ident(field.name());
        if field.data_type().is_nested() { as_text(column).alias(field.name()) } else { column }
    });
    let columns = columns.collect();
    frames::project(rows, columns)
}
