//! Open quarantined rows, as a batch that moves no cursor.

use datafusion::arrow::datatypes::{DataType, Fields};
use datafusion::prelude::{DataFrame, Expr, JoinType, array_has, ident, lit, not, when};
use kindling_base::error::Result;
use kindling_base::exec::frames;
use kindling_base::types;
use kindling_core::entity::Entity;
use kindling_core::source::{DELETED, OnMalformed};
use kindling_formats::fault::{self, INCOMPLETE, UNREADABLE};
use kindling_formats::messages::PARTITION;

use super::{Batch, IncrementalInput, mark};
use crate::commit::manifest::Position;
use crate::commit::quarantine::{QUARANTINED_AT, RUN_ID};
use crate::judge::verdict::MALFORMED;
use crate::judge::{FAILED_RULES, FAULT_COLUMNS};
use crate::read::{Contents, FileRows};

/// True for a quarantined record that could not be read.
fn is_malformed() -> Expr {
    array_has(ident(FAILED_RULES), lit(MALFORMED))
}

/// The rows to send through again, and a filter for the input's open rows that are not
/// among them. `None` if there are none.
pub(crate) async fn batch(input: &IncrementalInput<'_>, output: &Entity) -> Result<Option<(Batch, Expr)>> {
    let Some(position) = input.position().await? else { return Ok(None) };
    let session = &input.sources.session;
    let mut stays_open = is_malformed();
    let mut inputs = input.output.quarantine().open_rows(session, &input.entity.id.parameter()).await?;
    if let (Position::Mark(mark), Some(rows), false) = (position, &inputs, input.write.is_keyed()) {
        // The next run reads these from the source again, and would publish them a second time.
        stays_open = stays_open.or(mark::to_read(input, rows, &mark.column, mark.value.as_deref())?.is_true());
    }

    inputs = nonempty(inputs.map(|rows| rows.filter(not(stays_open.clone()))).transpose()?).await?;
    let outputs = nonempty(input.output.quarantine().open_rows(session, &output.id.parameter()).await?).await?;
    let outputs = outputs.map(|rows| frames::retain(rows, |name| name != FAILED_RULES)).transpose()?;
    let rows = match (inputs, &outputs) {
        (Some(rows), _) => still_current(input, position, as_input(input, rows)?).await?,
        (None, Some(_)) => no_rows(input).await?,
        (None, None) => return Ok(None),
    };
    Ok(Some((Batch { replayed: Some(outputs), ..Batch::at(input.output, position, rows) }, stays_open)))
}

/// Whether the output has followed the deletes and updates of its input, which are then not to be undone.
pub(super) fn has_followed_table(input: &IncrementalInput<'_>) -> bool {
    input.write.follows_deletes()
        && !input.is_log()
        && input.incremental.column.is_none()
        && matches!(input.contents, Contents::Table(_))
}

/// What the input now has for the quarantined `copies`. A row that was changed or deleted since must not come back.
async fn still_current(input: &IncrementalInput<'_>, position: &Position, copies: DataFrame) -> Result<DataFrame> {
    let key = &input.entity.merge_columns;
    match position {
        Position::Version { .. } if has_followed_table(input) && input.keyed => {
            frames::semi_or_anti_join(input.as_read().await?, JoinType::LeftSemi, copies, key, None)
        }
        Position::Version { .. } if has_followed_table(input) => {
            let names = copies.schema().fields().iter().map(|field| field.name().clone());
            let columns: Vec<_> = names.filter(|name| !name.starts_with('_')).collect();
            frames::semi_or_anti_join(copies, JoinType::LeftSemi, input.as_read().await?, &columns, None)
        }
        Position::Mark(mark)
            if input.keyed
                && input.write.updates_rows()
                && !input.write.keeps_versions()
                && input.contents.absence(input.entity).is_none() =>
        {
            let is_later = ident(frames::right_column_name(&mark.column)).gt(ident(&mark.column));
            frames::semi_or_anti_join(copies, JoinType::LeftAnti, input.whole().await?, key, Some(is_later))
        }
        Position::Files(_) | Position::Version { .. } | Position::Mark(_) | Position::Source { .. } => Ok(copies),
    }
}

/// Whether a replay takes each key's present rows from the input table. That needs the table
/// to say which row of a key counts.
pub(crate) fn replays_from_input(input: &IncrementalInput<'_>, output: &Entity) -> bool {
    let by_key = input.write.updates_rows() && (input.keyed || output.sequence_by.is_some());
    by_key && !input.is_log() && input.incremental.column.is_none() && matches!(input.contents, Contents::Table(_))
}

/// The input's columns, without reading a row of it where they are known.
pub(crate) async fn no_rows(input: &IncrementalInput<'_>) -> Result<DataFrame> {
    let known = input.known_columns();
    let rows = match &input.contents {
        _ if input.entity.source().is_some() && !input.entity.columns.is_empty() => {
            return as_input(
                input,
                frames::empty(&input.sources.session, types::storable_schema(&types::declared(input.entity.columns))?)?,
            );
        }
        Contents::Files(_)
            if known != Default::default()
                && let Ok(FileRows { rows, .. }) = input.sources.files(input.entity, Vec::new(), known).await =>
        {
            rows
        }
        contents @ (Contents::Files(_) | Contents::Table(_) | Contents::Connected(_) | Contents::Database(_)) => {
            input.sources.whole(input.entity, contents).await?
        }
    };
    frames::empty(&input.sources.session, rows.schema().inner().clone())
}

/// Gives quarantined rows the columns that the input has today.
fn as_input(input: &IncrementalInput<'_>, rows: DataFrame) -> Result<DataFrame> {
    let declared = types::declared(input.entity.columns);
    let fields: Fields = match (&input.contents, input.entity.source()) {
        (_, Some(_)) if !declared.is_empty() => types::storable_schema(&declared)?.fields().clone(),
        (Contents::Table(table), _)
            if !input.is_log()
                && let Some(layout) = table.layout()? =>
        {
            layout.schema.fields().clone()
        }
        (Contents::Files(_) | Contents::Table(_) | Contents::Connected(_) | Contents::Database(_), _) => {
            let is_own = |name: &str| {
                ![FAILED_RULES, RUN_ID, QUARANTINED_AT].iter().chain(&FAULT_COLUMNS).any(|added| *added == name)
            };
            rows.schema().fields().iter().filter(|field| is_own(field.name())).cloned().collect()
        }
    };
    let rows = types::arrange(frames::retain(rows, |name| name != FAILED_RULES)?, &fields)?;
    let Some(source) = input.entity.source() else { return Ok(rows) };
    let mut incomplete = fault::incomplete(&declared, "the quarantine")?;
    if source.tells_deletes() {
        incomplete = when(ident(DELETED).is_not_true(), incomplete).end()?;
    }
    let mut faults = vec![(INCOMPLETE.to_owned(), incomplete)];
    if source.on_malformed != OnMalformed::Fail || source.is_database_log() {
        faults.insert(0, (UNREADABLE.to_owned(), frames::null_of(&DataType::Utf8)?));
    }
    if input.tells_partitions() {
        faults.push((PARTITION.to_owned(), frames::null_of(&DataType::Utf8)?));
    }
    frames::with_columns(rows, faults)
}

async fn nonempty(rows: Option<DataFrame>) -> Result<Option<DataFrame>> {
    let Some(rows) = rows else { return Ok(None) };
    Ok(frames::first_row(rows.clone()).await?.map(|_| rows))
}
