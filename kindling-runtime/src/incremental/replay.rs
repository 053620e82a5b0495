//! Open quarantined rows, as a batch that moves no cursor.

use datafusion::arrow::datatypes::{DataType, Fields};
use datafusion::prelude::{DataFrame, Expr, JoinType, array_has, ident, lit, not};
use kindling_core::entity::Entity;
use kindling_core::pipe::Write;
use kindling_core::source::OnMalformed;

use super::{Batch, Intake, Next, files, mark};
use crate::commit::manifest::Position;
use crate::commit::quarantine::{QUARANTINED_AT, RUN_ID};
use crate::engine::frames;
use crate::error::Result;
use crate::rules::verdict::MALFORMED;
use crate::rules::{FAILED_RULES, FAULT_COLUMNS};
use crate::source::Contents;
use crate::source::fault::{self, INCOMPLETE, UNREADABLE};
use crate::types;

/// True for a quarantined record that could not be read.
fn is_malformed() -> Expr {
    array_has(ident(FAILED_RULES), lit(MALFORMED))
}

impl Intake<'_> {
    /// The rows to send through again, and a filter for the input's open rows that are not
    /// among them. `None` if there are none.
    pub(crate) async fn replay(&self, output: &Entity) -> Result<Option<(Batch, Expr)>> {
        let Some(position) = self.position().await? else { return Ok(None) };
        let session = &self.sources.session;
        let mut left = is_malformed();
        let mut inputs = self.output.open_rows(session, &self.entity.id.parameter()).await?;
        if let (Position::Mark(mark), Some(rows), false) = (position, &inputs, self.write.is_keyed()) {
            // The next run reads these from the source again, and would publish them a second time.
            left = left.or(mark::to_read(self, rows, &mark.column, mark.value.as_deref())?.is_true());
        }
        let follows_deletes = matches!(self.write, Write::Merge | Write::History)
            && matches!(position, Position::Version { .. })
            && !self.is_log();
        inputs = nonempty(inputs.map(|rows| rows.filter(not(left.clone()))).transpose()?).await?;
        let outputs = nonempty(self.output.open_rows(session, &output.id.parameter()).await?).await?;
        let outputs = outputs.map(|rows| frames::retain(rows, |name| name != FAILED_RULES)).transpose()?;
        let rows = match (inputs, &outputs) {
            (Some(rows), _) if follows_deletes && !self.replays_from_input(output) => {
                // A row that its table no longer has must not come back.
                let rows = self.as_input(rows)?;
                let columns: Vec<_> = rows
                    .schema()
                    .fields()
                    .iter()
                    .map(|field| field.name().clone())
                    .filter(|name| !name.starts_with('_'))
                    .collect();
                frames::matching(rows, JoinType::LeftSemi, self.as_read().await?, &columns, None)?
            }
            (Some(rows), _) => self.as_input(rows)?,
            (None, Some(_)) => self.no_rows().await?,
            (None, None) => return Ok(None),
        };
        let position = match position {
            Position::Files(log) => files::unmoved(self.output, log),
            other => other.clone(),
        };
        Ok(Some((Batch { replayed: Some(outputs), ..Batch::new(rows, false, Next::Known(position)) }, left)))
    }

    /// Whether a replay takes each key's present rows from the input table. That needs the table
    /// to say which row of a key counts.
    pub(crate) fn replays_from_input(&self, output: &Entity) -> bool {
        let by_key =
            matches!(self.write, Write::Merge | Write::History) && (self.keyed || output.sequence_by.is_some());
        by_key && !self.is_log() && self.incremental.column.is_none() && matches!(self.contents, Contents::Table(_))
    }

    /// The input's columns, without reading a row of it where they are known.
    pub(crate) async fn no_rows(&self) -> Result<DataFrame> {
        let known = self.known_columns();
        let rows = match &self.contents {
            _ if self.entity.source().is_some() && !self.entity.columns.is_empty() => {
                return self.as_input(frames::empty(
                    &self.sources.session,
                    types::storable_schema(&types::declared(self.entity.columns))?,
                )?);
            }
            Contents::Files(_)
                if known != Default::default()
                    && let Ok((rows, _)) = self.sources.files(self.entity, Vec::new(), known).await =>
            {
                rows
            }
            contents => self.sources.whole(self.entity, contents).await?,
        };
        frames::empty(&self.sources.session, rows.schema().inner().clone())
    }

    /// Gives quarantined rows the columns that the input has today.
    fn as_input(&self, rows: DataFrame) -> Result<DataFrame> {
        let declared = types::declared(self.entity.columns);
        let fields: Fields = match (&self.contents, self.entity.source()) {
            (_, Some(_)) if !declared.is_empty() => types::storable_schema(&declared)?.fields().clone(),
            (Contents::Table(table), _)
                if !self.is_log()
                    && let Some(layout) = table.layout()? =>
            {
                layout.schema.fields().clone()
            }
            _ => {
                let is_own = |name: &str| {
                    ![FAILED_RULES, RUN_ID, QUARANTINED_AT].iter().chain(&FAULT_COLUMNS).any(|added| *added == name)
                };
                rows.schema().fields().iter().filter(|field| is_own(field.name())).cloned().collect()
            }
        };
        let rows = types::arrange(frames::retain(rows, |name| name != FAILED_RULES)?, &fields)?;
        let Some(source) = self.entity.source() else { return Ok(rows) };
        let mut faults = vec![(INCOMPLETE.to_owned(), fault::incomplete(&declared, "the quarantine")?)];
        if source.on_malformed != OnMalformed::Fail {
            faults.insert(0, (UNREADABLE.to_owned(), frames::null_of(&DataType::Utf8)?));
        }
        frames::with_columns(rows, faults)
    }
}

async fn nonempty(rows: Option<DataFrame>) -> Result<Option<DataFrame>> {
    let Some(rows) = rows else { return Ok(None) };
    Ok(frames::first_row(rows.clone()).await?.map(|_| rows))
}
