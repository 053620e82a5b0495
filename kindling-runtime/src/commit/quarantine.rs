//! An output's quarantine tables: one for each entity that its pipe judges.
//!
//! Rows are only ever added. The output's manifest says from when they count as open, so closing
//! rows is part of the one commit too.

use std::collections::BTreeSet;
use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, StringViewArray};
use datafusion::arrow::datatypes::{Field, Fields, Schema};
use datafusion::arrow::util::display::{ArrayFormatter, FormatOptions};
use datafusion::object_store::ObjectStoreExt;
use datafusion::object_store::path::Path;
use datafusion::prelude::{DataFrame, Expr, JoinType, SessionContext, ident, lit};
use deltalake::kernel::{Action, Transaction};
use deltalake::protocol::SaveMode;
use kindling_base::error::{ErrorKind, Result};
use kindling_base::exec::{Function, frames, kernel};
use kindling_base::storage;
use kindling_base::types::{self, timestamp_value};
use serde::{Deserialize, Serialize};

use super::{Output, added_paths};
use crate::delta::definition::{self, Definition};
use crate::delta::{self, Layout, Table};
use crate::write::{Stage, UncommittedFiles, drift};

pub(crate) const RUN_ID: &str = "_run_id";
pub(crate) const QUARANTINED_AT: &str = "_quarantined_at";

/// The quarantine tables of one output, each known by the parameter name of the entity that was judged.
pub(crate) struct QuarantineTables<'a> {
    pub(super) output: &'a Output,
}

impl QuarantineTables<'_> {
    pub(crate) fn path(&self, name: &str) -> Result<Path> {
        storage::below(&self.output.quarantine_root, name)
    }

    pub(crate) async fn table(&self, name: &str) -> Result<Table> {
        self.output.table.tables.open(&self.path(name)?).await
    }

    /// The parameter names of the entities that have a quarantine folder.
    pub(crate) async fn names(&self) -> Result<BTreeSet<String>> {
        let folders =
            self.output.table.store.list_with_delimiter(Some(&self.output.quarantine_root)).await?.common_prefixes;
        Ok(folders.iter().filter_map(Path::filename).map(str::to_owned).collect())
    }

    /// The rows of one table that no later commit has closed.
    pub(crate) async fn open_rows(&self, session: &SessionContext, name: &str) -> Result<Option<DataFrame>> {
        let (Some(last), Some(rows)) = (&self.output.last, self.table(name).await?.frame(session).await?) else {
            return Ok(None);
        };
        let since = last.quarantine.reopened.get(name).unwrap_or(&last.quarantine.open_since);
        Ok(Some(rows.filter(ident(QUARANTINED_AT).gt_eq(lit(timestamp_value(*since))))?))
    }

    /// Writes the rows of `parts` that are not among the `known` ones as files of one table, and
    /// returns the commit that will add them.
    pub(crate) async fn stage(
        &self,
        session: &SessionContext,
        uncommitted: &UncommittedFiles,
        name: &str,
        parts: Vec<DataFrame>,
        known: Option<DataFrame>,
    ) -> Result<Vec<Action>> {
        let table = self.table(name).await?;
        definition::check_writable(&table, false)?;
        let stored = table.layout()?.map(|layout| layout.schema.fields().clone()).unwrap_or_default();
        let fields =
            parts.iter().try_fold(stored.clone(), |known, part| merge_fields(&known, part.schema().fields()))?;
        // Earlier rows are kept when a column changes its type, so it becomes text in all of them.
        let retyped = stored
            .iter()
            .zip(&fields)
            .any(|(old, new)| old.data_type() != new.data_type() && *new.data_type() == types::TEXT);
        let removed = if retyped { table.files() } else { Vec::new() };
        let parts = parts.into_iter().map(|part| as_stored(part, &fields)).collect::<Result<Vec<_>>>()?;
        let Some(mut rows) = frames::union(parts)? else { return Ok(Vec::new()) };
        if let Some(known) = known {
            let own =
                fields.iter().map(|field| field.name().clone()).filter(|name| !name.starts_with('_') || name == "_raw");
            rows = frames::semi_or_anti_join(
                rows,
                JoinType::LeftAnti,
                as_stored(known, &fields)?,
                &own.collect::<Vec<_>>(),
                None,
            )?;
        }
        if retyped && let Some(earlier) = table.frame(session).await? {
            rows = rows.union(as_stored(earlier, &fields)?)?;
        }
        let layout = Layout { schema: Arc::new(Schema::new(fields)), partition_columns: Vec::new() };
        let mut actions = definition::actions(&table, &layout, &Definition::default())?;
        let staged = Stage::new(table, layout, session, uncommitted).write(rows, &[]).await?;
        actions.extend(delta::file_actions(&removed, &staged.files, true));
        Ok(if staged.rows == 0 { Vec::new() } else { actions })
    }

    /// Makes the quarantine commits that the last manifest lists as pending, unless they have been made.
    pub(crate) async fn commit_pending(&self) -> Result<()> {
        const TRIES: usize = 8;
        let (Some(last), Some(id)) = (&self.output.last, self.output.table.id()) else { return Ok(()) };
        // Numbers start again if the output is dropped and made anew, and its id tells the two apart.
        let app = format!("kindling:{id}");
        for (name, actions) in &last.quarantine.pending {
            for tries in 1.. {
                let table = self.table(name).await?;
                if table.transaction(&app).await? >= Some(self.output.number) || was_deleted(&table, actions).await? {
                    break;
                }
                match table
                    .commit(
                        actions.clone(),
                        delta::write_operation(SaveMode::Append),
                        Some(Transaction::new(&app, self.output.number)),
                    )
                    .await
                {
                    Err(error) if error.kind() == ErrorKind::Conflict && tries < TRIES => {}
                    committed => {
                        committed?;
                        break;
                    }
                }
            }
        }
        Ok(())
    }
}

/// Whether the user has emptied the quarantine by deleting its folder.
async fn was_deleted(table: &Table, actions: &[Action]) -> Result<bool> {
    let Some(first) = added_paths(&table.root, actions)?.into_iter().next() else {
        return Ok(true);
    };
    Ok(storage::found(table.store.head(&first).await)?.is_none())
}

/// The fields `known`, widened to hold those of `new`. A column that cannot hold both types becomes text.
fn merge_fields(known: &Fields, new: &Fields) -> Result<Fields> {
    let mut fields = known.clone();
    for field in new {
        let same_name = known.iter().find(|old| old.name().to_lowercase() == field.name().to_lowercase());
        let field = types::storable_field(field)?.with_name(same_name.unwrap_or(field).name());
        fields = drift::widen(&fields, &vec![field.clone()].into(), "", &mut Vec::new()).unwrap_or_else(|_| {
            let as_text = |old: &Arc<Field>| {
                if old.name() == field.name() {
                    Arc::new(Field::new(old.name(), types::TEXT, true))
                } else {
                    old.clone()
                }
            };
            fields.iter().map(as_text).collect()
        });
    }
    Ok(fields)
}

/// Gives `rows` the names and types of the quarantine table's `fields`.
fn as_stored(rows: DataFrame, fields: &Fields) -> Result<DataFrame> {
    let exprs = rows.schema().fields().iter().filter_map(|found| {
        let stored = fields.iter().find(|stored| stored.name().to_lowercase() == found.name().to_lowercase())?;
        let needs_text = *stored.data_type() == types::TEXT && *found.data_type() != types::TEXT;
        Some(if needs_text { as_text(ident(found.name())) } else { ident(found.name()) }.alias(stored.name()))
    });
    let exprs = exprs.collect();
    types::arrange(frames::project(rows, exprs)?, fields)
}

/// Any value as text, nested ones too.
pub(crate) fn as_text(value: Expr) -> Expr {
    kernel("as_text".into(), types::TEXT, vec![value], AsText)
}

/// The function behind [`as_text`].
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct AsText;

impl Function for AsText {
    fn call(&self, arrays: &[ArrayRef]) -> Result<ArrayRef> {
        let values = ArrayFormatter::try_new(&arrays[0], &FormatOptions::new())?;
        let nulls = arrays[0].logical_nulls();
        let texts = (0..arrays[0].len()).map(|row| {
            nulls
                .as_ref()
                .is_none_or(|nulls| nulls.is_valid(row))
                .then(|| values.value(row).try_to_string())
                .transpose()
        });
        Ok(Arc::new(texts.collect::<Result<StringViewArray, _>>()?))
    }
}
