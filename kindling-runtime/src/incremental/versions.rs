//! New versions of a Delta table.

use kindling_core::pipe::Write;

use super::{Batch, Intake, Next};
use crate::commit::manifest::Position;
use crate::delta::Table;
use crate::error::Result;
use crate::write::drift;

pub(super) async fn batch(intake: &Intake<'_>, table: &Table, cursor: Option<(&String, u64)>) -> Result<Option<Batch>> {
    let (Some(id), Some(version), Some(layout)) = (table.id(), table.version(), table.layout()?) else {
        return Ok(None);
    };
    let next = Next::Known(Position::Version { table_id: id.to_owned(), version });
    let Some((read_id, read)) = cursor else {
        return Ok(Some(Batch::new(intake.whole().await?, true, next)));
    };
    if read_id != id || read > version {
        return Err(intake.gap("the table was dropped and made again since it was last read", ""));
    }
    let Some(changes) = table.changes_since(read).await? else {
        return Err(
            intake.gap(&format!("its log no longer goes back to version {read}, which was the last one read"), "")
        );
    };
    if changes.is_empty() {
        return Ok(None);
    }
    if changes.vacuumed(table).await? {
        return Err(intake.gap(&format!("it was vacuumed past version {read}, which was the last one read"), ""));
    }
    if changes.redefined
        && let Some(old) = table.load(Some(read)).await?.layout()?
    {
        let kept = drift::widen(layout.schema.fields(), old.schema.fields(), "", &mut Vec::new()).is_ok();
        if !kept || old.partition_columns != layout.partition_columns {
            return Err(intake.gap("its types or its partitions have changed since it was last read", ""));
        }
    }
    let rows = changes.rows(table, &intake.sources.session, &layout).await?;
    let mut deleted = rows.deleted.map(|rows| intake.sources.as_declared(intake.entity, rows)).transpose()?;
    if !matches!(intake.write, Write::Merge | Write::History | Write::ReplacePartitions) && deleted.take().is_some() {
        intake.rewritten("rows were updated or deleted after they were read (an updated row counts as a new one)")?;
    }
    Ok(Some(Batch { deleted, ..Batch::new(intake.sources.as_declared(intake.entity, rows.inserted)?, false, next) }))
}
