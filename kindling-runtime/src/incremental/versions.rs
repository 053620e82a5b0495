//! New versions of a Delta table.

use datafusion::prelude::DataFrame;
use kindling_base::error::{ErrorKind, Result};
use kindling_base::exec::frames;
use kindling_core::source::{FetchOptions, Start};

use super::{Backlog, Batch, IncrementalInput, Next};
use crate::commit::manifest::Position;
use crate::delta::changes::{ChangeLimits, Changes};
use crate::delta::{Table, change_feed};
use crate::read::Contents;
use crate::write::drift;

/// The version of a table that the cursor has reached.
#[derive(Clone, Copy)]
pub(super) struct LastRead<'a> {
    pub(super) table_id: &'a str,
    pub(super) version: u64,
}

/// The rows that `table` has gained and lost since `cursor`, or `None` if there are none.
pub(super) async fn batch(
    input: &IncrementalInput<'_>,
    table: &Table,
    cursor: Option<LastRead<'_>>,
) -> Result<Option<Batch>> {
    let (Some(id), Some(latest)) = (table.id(), table.version()) else { return Ok(None) };
    let options = input.entity.source().map(|source| source.fetch_options.clone()).unwrap_or_default();
    let after = |version| Next::Known(Position::Version { table_id: id.to_owned(), version });
    let first = match (cursor, options.start.clone()) {
        (Some(read), _) if read.table_id != id || read.version > latest => {
            return Err(input.cannot_continue("the table was dropped and made again since it was last read", ""));
        }
        (Some(read), _) => read.version + 1,
        (None, Start::Earliest | Start::At(_)) => {
            return Ok(Some(Batch::new(input.whole().await?, true, after(latest))));
        }
        (None, Start::Latest) => {
            let none = input.whole().await?.limit(0, Some(0))?;
            return Ok(Some(Batch { is_empty: true, ..Batch::new(none, true, after(latest)) }));
        }
        (None, Start::Version(first)) if first > latest + 1 => {
            let problem = format!("`start` is version {first}, and its latest is {latest}");
            return Err(ErrorKind::Refused.error(problem).in_entity(&input.entity.id));
        }
        (None, Start::Version(first)) => first,
    };
    let restated = changed_since_restated(input, table).await?;
    let Some((table, changes)) = changes(input, table, first, &options, restated.is_some()).await? else {
        return Ok(None);
    };
    let version = table.version().unwrap_or(latest);
    let session = &input.sources.session;
    let (inserted, mut deleted) = match options.changes {
        true => (change_feed::read(&table, session, first).await?, None),
        false => changes.rows(&table, session).await?,
    };
    let follows = input.write.follows_deletes();
    if !follows && deleted.take().is_some() {
        input.allow_rewritten(
            "rows were updated or deleted after they were read (an updated row counts as a new one)",
        )?;
    }
    let needs_whole_input = restated.is_some();
    deleted = frames::union(deleted.into_iter().chain(restated))?;
    Ok(Some(Batch {
        needs_whole_input,
        deleted: deleted.map(|rows| input.sources.as_declared(input.entity, rows)).transpose()?,
        backlog: Backlog { more: version < latest, lag: Some(latest - version), ..Backlog::default() },
        input_so_far: Some(Contents::Table(table)),
        ..Batch::new(input.sources.as_declared(input.entity, inserted)?, cursor.is_none(), after(version))
    }))
}

/// The rows that have changed since the output's rows were restated from versions beyond the cursor. A row that came
/// and went is in no batch, but the output may have it.
async fn changed_since_restated(input: &IncrementalInput<'_>, table: &Table) -> Result<Option<DataFrame>> {
    let mut changed = Vec::new();
    for version in
        input.cursor().filter(|_| !input.refresh).map(|cursor| cursor.restated_from.clone()).unwrap_or_default()
    {
        let lost = || {
            input
                .cannot_continue(&format!("its log no longer has version {version}, which rows were restated from"), "")
        };
        let changes = Changes::since(table, version).await?.ok_or_else(lost)?;
        if !changes.is_empty() {
            let (inserted, deleted) = changes.rows(table, &input.sources.session).await?;
            changed.extend([inserted].into_iter().chain(deleted));
        }
    }
    frames::union(changed)
}

/// The changes from version `first` on that make one batch, and the table after them. `None` if there are none.
async fn changes(
    input: &IncrementalInput<'_>,
    table: &Table,
    first: u64,
    options: &FetchOptions,
    has_other_rows: bool,
) -> Result<Option<(Table, Changes)>> {
    let cannot_continue = |what: String| Err(input.cannot_continue(&what, ""));
    let limits = ChangeLimits {
        rows: options.max_rows,
        files: options.max_files,
        skips_change_commits: options.skip_change_commits,
        keeps_transient_files: false,
    };
    let Some(changes) = Changes::read(table, first, limits).await? else {
        return cannot_continue(format!("its log no longer has version {first}, which is the next to read"));
    };
    let has_nothing_new = if options.changes { !changes.any_data } else { changes.is_empty() };
    if has_nothing_new && !has_other_rows {
        return Ok(None);
    }
    if changes.vacuumed(table).await? {
        return cannot_continue(format!(
            "it was vacuumed past version {}, which was the last one read",
            first.saturating_sub(1)
        ));
    }
    let table = if changes.last == table.version() { table.clone() } else { table.load(changes.last).await? };
    if changes.redefined
        && let (Some(old), Some(new)) = (table.load(Some(first.saturating_sub(1))).await?.layout()?, table.layout()?)
        && (drift::widen(new.schema.fields(), old.schema.fields(), "", &mut Vec::new()).is_err()
            || old.partition_columns != new.partition_columns)
    {
        return cannot_continue("its types or its partitions have changed since it was last read".into());
    }
    if options.changes {
        // Where the feed was off, delta-rs would tell an update as if every row of its file had changed.
        let began_on = !changes.redefined || change_feed::is_enabled(&table.load(Some(first)).await?);
        if !(began_on && change_feed::is_enabled(&table)) || changes.feed_went_off {
            return cannot_continue(format!("its change feed was not on for every version from {first}"));
        }
    }
    Ok(Some((table, changes)))
}
