//! From a pipe's result to the rows that are staged: the output's rules, and the table's own constraints.

use chrono::{DateTime, Utc};
use datafusion::prelude::{DataFrame, ident, lit};
use kindling_base::error::{ErrorKind, Result};
use kindling_base::exec::frames;
use kindling_base::types::{self, required};
use kindling_core::entity::Entity;
use kindling_core::pipe::{Pipe, Target};
use kindling_core::rules::{Rule, Unique};
use kindling_core::source::{DELETED, Source};
use kindling_core::validation::{OnFail, Validation};
use kindling_core::words::quoted;
use kindling_core::write::Write;

use super::compose::IS_DELETE;
use super::reader::{Reader, refers_to_itself};
use crate::declare::OnFailure;
use crate::delta::definition::{self, Definition};
use crate::delta::{Layout, Table};
use crate::judge::{Extent, Guard, GuardKind, RuleSet, constraint};
use crate::write::drift;
use crate::write::modes::history;

/// Where a pipe's rows go.
pub(crate) struct Destination<'a> {
    /// The stored table. It is `None` in a preflight that need not open it.
    pub(crate) table: Option<&'a Table>,
    pub(crate) write: Write,
    /// Whether the stored rows stay.
    pub(crate) keeps_stored_rows: bool,
    /// Whether some of those make way for the new rows, which then count for `unique` by themselves.
    pub(crate) restates: bool,
    /// Whether a row must stay in the quarantine if its key is taken, there being no telling which is newer.
    pub(crate) quarantines_taken_keys: bool,
    pub(crate) commit_time: DateTime<Utc>,
}

/// The plan of the rows to stage, and the layout and definition that the table will have.
pub(crate) struct OutputPlan {
    pub(crate) rows: DataFrame,
    pub(crate) layout: Layout,
    pub(crate) definition: Definition,
}

/// A guard that always fails the pipe, with `remedy` in its message.
fn hard_guard(name: String, fails: datafusion::prelude::Expr, remedy: &str) -> Guard {
    Guard { name, fails, action: OnFail::Fail, kind: GuardKind::Hard(remedy.to_owned()) }
}

/// The rules on what `pipe` produces, table or view.
pub(crate) fn output_rule_set(pipe: &Pipe, entity: &Entity) -> RuleSet {
    let declared = types::declared(entity.columns);
    let remedy = "make the field an `Option`, or remove such rows with a `not_null` rule that drops or quarantines";
    let guards = declared
        .iter()
        .filter(|field| required::forbids_null(field))
        .map(|field| hard_guard(format!("required({})", field.name()), required::expr(field), remedy));
    RuleSet {
        validations: entity.flow_validations().chain(pipe.validations_on(&Target::Output)).cloned().collect(),
        guards: guards.collect(),
        extent: if entity.is_table() { Extent::Output } else { Extent::Whole },
        ..RuleSet::default()
    }
}

/// Gives the pipe's result `rows` the columns of its table, and puts the output's rules and guards on them.
pub(crate) async fn plan(
    reader: &Reader,
    pipe: &Pipe,
    mut rows: DataFrame,
    destination: &Destination<'_>,
) -> Result<OutputPlan> {
    let entity = reader.entity(&pipe.output);
    let session = &reader.scope.session;
    if pipe.delete_when.is_some() {
        if !frames::has(&rows, IS_DELETE) {
            return Err(ErrorKind::Plan.error(format!(
                "an interceptor has left out `{IS_DELETE}`, which `delete_when` needs; keep that column"
            )));
        }
        // A row from the output's quarantine has no flag.
        rows = frames::retain(rows.filter(ident(IS_DELETE).is_not_true())?, |name| name != IS_DELETE)?;
    }
    check_deletes_are_told(reader, pipe, &rows, destination.write)?;
    let kept = destination.table.filter(|_| destination.keeps_stored_rows);
    let stored_layout = kept.map(Table::layout).transpose()?.flatten();
    if destination.write.keeps_versions() {
        // A missing key is better named as one, before anything is built on it.
        drift::layout(entity, None, rows.schema().fields())?;
        rows = history::with_periods(rows, entity, destination.commit_time)?;
    }
    let layout = drift::layout(entity, stored_layout.clone(), rows.schema().fields())?;
    let lacking: Vec<_> =
        layout.schema.fields().iter().map(|field| field.name()).filter(|name| !frames::has(&rows, name)).collect();
    if destination.write.updates_rows() && lacking.iter().any(|name| !name.starts_with('_')) {
        reader
            .scope
            .warnings
            .warn(format!("the new rows lack {}, so the keys that they update get null there", quoted(lacking)));
    }
    rows = types::arrange(rows, layout.schema.fields())?;
    let definition = Definition {
        description: entity.description.clone(),
        required: entity
            .columns
            .iter()
            .filter(|column| !column.optional)
            .map(|column| column.name.to_owned())
            .collect(),
        properties: entity.properties.clone(),
        constraints: constraint::stored(entity.flow_validations(), &layout.schema),
    };

    let mut rule_set = output_rule_set(pipe, entity);
    reader.relax_unless_delivery(&mut rule_set.validations);
    rule_set.guards.extend(key_guards(entity, destination.write, &layout, &definition));
    if let Some(table) = destination.table {
        rule_set.guards.extend(table_guards(reader, table, &rows, &definition)?);
    }
    if destination.quarantines_taken_keys {
        let rules = vec![Rule::Unique(Unique { columns: entity.merge_columns.clone() })];
        rule_set.validations.push(Validation {
            rules,
            on_fail: OnFail::Quarantine,
            name: Some("key_is_taken".into()),
            ..Validation::default()
        });
    }
    let stored = match kept.filter(|_| reader.known_schemas.is_none() && entity.sink.is_none()) {
        Some(table) => {
            table.frame(session).await?.map(|stored| types::arrange(stored, layout.schema.fields())).transpose()?
        }
        None => None,
    };
    if let Some(stored) = stored.clone().filter(|_| refers_to_itself(entity, &rule_set.validations)) {
        rule_set.referenced_rows = Some(rows.clone().union(stored)?);
    }
    rule_set.stored =
        stored.filter(|_| (destination.write.appends() && !destination.restates) || destination.quarantines_taken_keys);

    let rows = reader.scope.gates.judge(&entity.id, rows, rule_set, reader).await?;
    Ok(OutputPlan { layout: drift::layout(entity, stored_layout, rows.schema().fields())?, rows, definition })
}

/// Refuses to merge the deletes of a source of changes as if they were rows.
fn check_deletes_are_told(reader: &Reader, pipe: &Pipe, rows: &DataFrame, write: Write) -> Result<()> {
    let source = pipe.incremental_input().map(|input| reader.entity(&input.entity));
    match source.filter(|entity| entity.source().is_some_and(Source::tells_deletes)) {
        Some(source) if write.updates_rows() && pipe.delete_when.is_none() && frames::has(rows, DELETED) => {
            Err(ErrorKind::Plan.error(format!(
                "`{}` tells of deletes, which `write = {write}` would store as rows; add `delete_when = \"{DELETED}\"`, or to keep such rows select `{DELETED}` under another name",
                source.id
            )))
        }
        Some(_) | None => Ok(()),
    }
}

/// Guards for the constraints that others have put on the table, and for its own where the settings would let their
/// rules pass.
fn table_guards(reader: &Reader, table: &Table, rows: &DataFrame, definition: &Definition) -> Result<Vec<Guard>> {
    let remedy =
        "the table itself demands this; remove such rows with a rule that drops or quarantines, or drop the constraint";
    let own = definition.constraints.iter().filter(|_| reader.run.project.on_failure != OnFailure::Fail).cloned();
    let mut guards = Vec::new();
    for (name, sql) in definition::foreign_constraints(table)?.into_iter().chain(own) {
        guards.push(hard_guard(format!("constraint({name})"), constraint::broken(rows, &name, &sql)?, remedy));
    }
    let not_null = definition::foreign_not_null(table)?.into_iter().filter(|field| frames::has(rows, field.name()));
    guards.extend(
        not_null
            .map(|field| hard_guard(format!("constraint({} NOT NULL)", field.name()), required::expr(&field), remedy)),
    );
    Ok(guards)
}

/// Guards against a null key or sequence, and against an empty partition value.
fn key_guards(entity: &Entity, write: Write, layout: &Layout, definition: &Definition) -> Vec<Guard> {
    let keys = entity
        .merge_columns
        .iter()
        .chain(&entity.sequence_by)
        .filter(|key| !write.appends() && !definition.required.contains(key));
    let remedy =
        "a key or a sequence cannot be null; remove such rows with a `not_null` rule that drops or quarantines";
    let keys = keys.map(|key| hard_guard(format!("key({key})"), ident(key).is_null(), remedy));
    let texts = layout
        .partition_columns
        .iter()
        .filter(|column| layout.schema.field_with_name(column).is_ok_and(|field| *field.data_type() == types::TEXT));
    let remedy =
        "Delta would read an empty partition value back as null; make it null with `nullif`, or give it a name";
    keys.chain(texts.map(|column| hard_guard(format!("partition({column})"), ident(column).eq(lit("")), remedy)))
        .collect()
}
