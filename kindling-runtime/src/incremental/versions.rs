//! New versions of a Delta table.

use kindling_core::pipe::Write;
use kindling_core::source::{IntakeOptions, Start};

use super::{Backlog, Batch, Intake, Next};
use crate::commit::manifest::Position;
use crate::delta::Table;
use crate::delta::changes::Changes;
use crate::error::{Kind, Result};
use crate::source::Contents;
use crate::write::drift;

pub(super) async fn batch(intake: &Intake<'_>, table: &Table, cursor: Option<(&String, u64)>) -> Result<Option<Batch>> {
    let (Some(id), Some(latest)) = (table.id(), table.version()) else { return Ok(None) };
    let options = intake.entity.source().map(|source| source.intake.clone()).unwrap_or_default();
    let after = |version| Next::Known(Position::Version { table_id: id.to_owned(), version });
    let first = match (cursor, options.start) {
        (Some((read_id, read)), _) if read_id != id || read > latest => {
            return Err(intake.gap("the table was dropped and made again since it was last read", ""));
        }
        (Some((_, read)), _) => read + 1,
        (None, Start::Earliest) => return Ok(Some(Batch::new(intake.whole().await?, true, after(latest)))),
        (None, Start::Latest) => {
            let none = intake.whole().await?.limit(0, Some(0))?;
            return Ok(Some(Batch { is_empty: true, ..Batch::new(none, true, after(latest)) }));
        }
        (None, Start::Version(first)) if first > latest + 1 => {
            let id = &intake.entity.id;
            return Err(Kind::Refused.error(format!("{id}: `start` is version {first}, and its latest is {latest}")));
        }
        (None, Start::Version(first)) => first,
    };
    let Some((table, changes)) = changes(intake, table, first, &options).await? else { return Ok(None) };
    let (version, session) = (table.version().unwrap_or(latest), &intake.sources.session);
    let (inserted, mut deleted) = match options.changes {
        true => (table.change_feed(session, first).await?, None),
        false => changes.rows(&table, session).await?,
    };
    let follows = matches!(intake.write, Write::Merge | Write::History | Write::ReplacePartitions);
    if !follows && deleted.take().is_some() {
        intake.rewritten("rows were updated or deleted after they were read (an updated row counts as a new one)")?;
    }
    Ok(Some(Batch {
        deleted: deleted.map(|rows| intake.sources.as_declared(intake.entity, rows)).transpose()?,
        backlog: Backlog { more: version < latest, lag: Some(latest - version) },
        reach: Some(Contents::Table(table)),
        ..Batch::new(intake.sources.as_declared(intake.entity, inserted)?, cursor.is_none(), after(version))
    }))
}

/// The changes from version `first` on that make one batch, and the table after them. `None` if there are none.
async fn changes(
    intake: &Intake<'_>,
    table: &Table,
    first: u64,
    options: &IntakeOptions,
) -> Result<Option<(Table, Changes)>> {
    let gap = |what: String| Err(intake.gap(&what, ""));
    let Some(changes) = table.changes_from(first, (options.max_rows, options.max_files)).await? else {
        return gap(format!("its log no longer has version {first}, which is the next to read"));
    };
    if if options.changes { !changes.any_data } else { changes.is_empty() } {
        return Ok(None);
    }
    if changes.vacuumed(table).await? {
        return gap(format!("it was vacuumed past version {}, which was the last one read", first.saturating_sub(1)));
    }
    let table = if changes.last == table.version() { table.clone() } else { table.load(changes.last).await? };
    if changes.redefined
        && let (Some(old), Some(new)) = (table.load(Some(first.saturating_sub(1))).await?.layout()?, table.layout()?)
        && (drift::widen(new.schema.fields(), old.schema.fields(), "", &mut Vec::new()).is_err()
            || old.partition_columns != new.partition_columns)
    {
        return gap("its types or its partitions have changed since it was last read".into());
    }
    if options.changes {
        // Where the feed was off, delta-rs would tell an update as if every row of its file had changed.
        let began_on = !changes.redefined || table.load(Some(first)).await?.has_change_feed();
        if !(began_on && table.has_change_feed()) || changes.feed_went_off {
            return gap(format!("its change feed was not on for every version from {first}"));
        }
    }
    Ok(Some((table, changes)))
}
