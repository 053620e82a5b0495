//! The log of a table in a database: first a snapshot, and then the changes after it.

use std::collections::BTreeSet;

use kindling_base::error::{ErrorKind, Result};
use kindling_base::exec::frames;
use kindling_base::storage;
use kindling_core::entity::Entity;
use kindling_core::pipe::OnChange;
use kindling_core::words::quoted;
use kindling_databases::log::{Log, LogRead, LogReader};

use super::{Backlog, Batch, IncrementalInput, Next};
use crate::commit::Output;
use crate::commit::manifest::Position;
use crate::read::connected::MAX_ROWS;

/// The name by which a server tells the reader that writes `output` from all others.
pub(crate) fn owner(entity: &Entity, output: &Output) -> String {
    let (system, place) = storage::address(&storage::resolved(output.table.root.clone()));
    format!("{} {system}/{place}", entity.id)
}

/// How far `output` has read the log of `source`, if it has.
pub(crate) fn cursor<'a>(output: &'a Output, source: &Entity) -> Option<&'a str> {
    match &output.last.as_ref()?.cursor.as_ref()?.position {
        Position::Source { kind, cursor } => (*kind == source.kind_name()).then_some(cursor),
        Position::Files(_) | Position::Version { .. } | Position::Mark(_) => None,
    }
}

fn reader<'a>(input: &'a IncrementalInput<'_>) -> LogReader<'a> {
    LogReader {
        entity: input.entity,
        owner: owner(input.output_entity, input.output),
        output_key: &input.output_entity.merge_columns,
        as_of: input.as_of,
        max_rows: input.entity.source().and_then(|source| source.fetch_options.max_rows).unwrap_or(MAX_ROWS),
        is_mirror: input.write.merges() && input.has_deletes,
        is_dry: input.is_dry,
        warnings: &input.sources.warnings,
    }
}

fn next(input: &IncrementalInput<'_>, cursor: String) -> Next {
    Next::Known(Position::Source { kind: input.entity.kind_name(), cursor })
}

pub(super) async fn first_batch(input: &IncrementalInput<'_>, log: &dyn Log) -> Result<Batch> {
    let (snapshot, cursor) = log.begin(&reader(input)).await.map_err(|error| error.in_entity(&input.entity.id))?;
    Ok(Batch::new(input.sources.snapshot(input.entity, snapshot)?, true, next(input, cursor)))
}

pub(super) async fn batch(input: &IncrementalInput<'_>, log: &dyn Log, cursor: &str) -> Result<Option<Batch>> {
    let reader = reader(input);
    let changes = match log.read(&reader, cursor).await.map_err(|error| error.in_entity(&input.entity.id))? {
        LogRead::Nothing => return Ok(None),
        LogRead::Lost(why) => return Err(input.cannot_continue(&format!("{why}, so changes may be missing"), "")),
        LogRead::Changes(changes) => changes,
    };
    if let Some(what) = &changes.unlogged {
        if reader.is_mirror
            && input.incremental.on_change != OnChange::Ignore
            && input.output_entity.full_refresh != Some(false)
        {
            tracing::warn!("{}: {what}, so `{}` is copied again", input.entity.id, input.output_entity.id);
            return Err(ErrorKind::Refresh.error(what).in_entity(&input.entity.id));
        }
        input.allow_rewritten(what)?;
    }
    // Without a sequence, the write could not tell which of a key's changes came last.
    let only_last = input.has_deletes && input.sequence_by.is_none();
    let rows = changes.frame(&input.sources.session, only_last).await?;
    let key = &input.output_entity.merge_columns;
    let is_copied = key.iter().all(|column| frames::has(&rows, column));
    if input.has_deletes && is_copied && BTreeSet::from_iter(key) != BTreeSet::from_iter(&changes.key) {
        input.sources.warnings.warn(format!(
            "the log tells the rows of `{}` apart by {}, so a row whose {} changes is stored twice; give the source the output's `merge_columns`",
            input.entity.id,
            quoted(&changes.key),
            quoted(key)
        ));
    }
    Ok(Some(Batch {
        is_empty: changes.is_empty(),
        backlog: Backlog { more: changes.more, lag: (!changes.more).then_some(0), ..Backlog::default() },
        ..Batch::new(rows, false, next(input, changes.cursor))
    }))
}
