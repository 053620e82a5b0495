//! What a connector has after its cursor.

use super::{Backlog, Batch, Intake, Next};
use crate::commit::manifest::Position;
use crate::connect::Source;
use crate::error::Result;
use crate::source::connected;

/// A cursor that moves is committed even with no rows. Otherwise `start = latest` would mean a later
/// moment at each run, and miss what came between.
pub(super) async fn batch(intake: &Intake<'_>, source: &dyn Source, cursor: Option<&String>) -> Result<Option<Batch>> {
    let fetched = connected::fetch(intake.entity, source, cursor.cloned(), intake.as_of).await?;
    fetched.warnings.iter().for_each(|warning| intake.sources.notes.warn(format!("{}: {warning}", intake.entity.id)));
    if cursor == Some(&fetched.cursor) {
        return Ok(None);
    }
    let is_empty = fetched.rows.iter().all(|batch| batch.num_rows() == 0);
    let next = Next::Known(Position::Source { kind: intake.entity.kind_name(), cursor: fetched.cursor });
    let rows = intake.sources.fetched(intake.entity, source, fetched.rows)?;
    let backlog = Backlog { more: fetched.more, lag: fetched.lag };
    Ok(Some(Batch { is_empty, backlog, ..Batch::new(rows, cursor.is_none(), next) }))
}
