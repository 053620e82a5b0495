//! What a connector has after its cursor.

use std::sync::atomic::Ordering;

use kindling_base::error::{ErrorKind, Result};
use kindling_connectors::Source;
use kindling_connectors::messages::Partition;
use kindling_core::schema::{Column, Meta, Origin};
use kindling_formats::messages::partition_name;

use super::{Backlog, Batch, IncrementalInput, Next};
use crate::commit::manifest::Position;
use crate::read::connected;

/// A cursor that moves is committed even with no rows. Otherwise `start = latest` would mean a later
/// moment at each run, and miss what came between.
pub(super) async fn batch(
    input: &IncrementalInput<'_>,
    source: &dyn Source,
    cursor: Option<&String>,
) -> Result<Option<Batch>> {
    let fetched = connected::fetch(input.entity, source, cursor.cloned(), input.as_of).await?;
    fetched.warnings.iter().for_each(|warning| input.sources.warnings.warn(format!("{}: {warning}", input.entity.id)));
    let is_offset = |column: &&Column| column.origin == Origin::Message(Meta::Offset);
    if let Some(offset) =
        input.entity.columns.iter().filter(is_offset).find(|column| input.sequence_by == Some(column.name))
        && fetched.has_rewound
    {
        return Err(ErrorKind::Refused.error(format!(
            "{}; but the output has `sequence_by = {}`, so new rows would lose to stored ones; rebuild it with `--full-refresh --force`",
            fetched.warnings.join("; "),
            offset.name
        )));
    }
    input.has_ended.store(fetched.has_ended, Ordering::Relaxed);
    if cursor == Some(&fetched.cursor) {
        return Ok(None);
    }
    let is_empty = fetched.rows.iter().all(|batch| batch.num_rows() == 0);
    let next = Next::Known(Position::Source { kind: input.entity.kind_name(), cursor: fetched.cursor });
    let rows = input.sources.fetched(input.entity, source, fetched.rows, input.tells_partitions())?;
    let backlog = Backlog { more: fetched.more, lag: fetched.lag, ..Backlog::default() };
    let named = |partition: Partition| (partition_name(&partition.topic, partition.number), partition.is_waiting);
    let partitions = fetched.partitions.map(|partitions| partitions.into_iter().map(named).collect());
    Ok(Some(Batch { is_empty, backlog, partitions, ..Batch::new(rows, cursor.is_none(), next) }))
}
