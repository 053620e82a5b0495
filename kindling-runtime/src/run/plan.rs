//! From a pipe's result to the rows that are staged: the output's rules, and the table's own demands.

use chrono::{DateTime, Utc};
use datafusion::prelude::{DataFrame, ident, lit};
use kindling_core::entity::Entity;
use kindling_core::pipe::{Pipe, Target, Write};
use kindling_core::rule::Rule;
use kindling_core::validation::{OnFail, Validation};

use super::reader::{Reader, refers_to_itself};
use crate::delta::definition::Definition;
use crate::delta::{Layout, Table};
use crate::engine::frames;
use crate::error::Result;
use crate::project::OnFailure;
use crate::rules::{Brief, Extent, Guard, GuardKind, constraint};
use crate::types::{self, required};
use crate::write::{self, drift};

/// Where a pipe's rows go.
pub(super) struct Destination<'a> {
    /// `None` in a rehearsal that need not look at it.
    pub(super) table: Option<&'a Table>,
    pub(super) write: Write,
    /// Whether the stored rows stay.
    pub(super) keeps: bool,
    /// Whether a row must stay in the quarantine if its key is taken, there being no telling which is newer.
    pub(super) yields: bool,
    pub(super) stamp: DateTime<Utc>,
}

pub(super) struct Plan {
    pub(super) rows: DataFrame,
    pub(super) layout: Layout,
    pub(super) definition: Definition,
}

fn hard(name: String, fails: datafusion::prelude::Expr, way_on: &str) -> Guard {
    Guard { name, fails, action: OnFail::Fail, kind: GuardKind::Hard(way_on.to_owned()) }
}

/// The rules on what `pipe` produces, table or view.
pub(super) fn output_brief(pipe: &Pipe, entity: &Entity) -> Brief {
    let declared = types::declared(entity.columns);
    let way_on = "make the field an `Option`, or remove such rows with a `not_null` rule that drops or quarantines";
    let guards = declared
        .iter()
        .filter(|field| required::demands(field))
        .map(|field| hard(format!("required({})", field.name()), required::expr(field), way_on));
    Brief {
        validations: entity.flow_validations().chain(pipe.validations_on(&Target::Output)).cloned().collect(),
        guards: guards.collect(),
        extent: if entity.is_table() { Extent::Output } else { Extent::Whole },
        ..Brief::default()
    }
}

impl Reader {
    pub(super) async fn plan(&self, pipe: &Pipe, mut rows: DataFrame, to: &Destination<'_>) -> Result<Plan> {
        let (entity, session) = (self.entity(&pipe.output), &self.scope.session);
        let kept = to.table.filter(|_| to.keeps);
        let stored_layout = kept.map(Table::layout).transpose()?.flatten();
        if to.write == Write::History {
            // A missing key is better named as one, before anything is built on it.
            drift::layout(entity, None, rows.schema().fields())?;
            rows = write::with_periods(rows, entity, to.stamp)?;
        }
        let layout = drift::layout(entity, stored_layout.clone(), rows.schema().fields())?;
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

        let mut brief = output_brief(pipe, entity);
        self.adapt(&mut brief.validations);
        brief.guards.extend(key_guards(entity, to.write, &layout, &definition));
        if let Some(table) = to.table {
            brief.guards.extend(self.table_guards(table, &rows, &definition)?);
        }
        if to.yields {
            let rules = vec![Rule::Unique { columns: entity.merge_columns.clone() }];
            brief.validations.push(Validation {
                rules,
                on_fail: OnFail::Quarantine,
                name: Some("key_is_taken".into()),
                ..Validation::default()
            });
        }
        let stored = match kept.filter(|_| self.rehearsal.is_none() && entity.sink.is_none()) {
            Some(table) => {
                table.frame(session).await?.map(|stored| types::arrange(stored, layout.schema.fields())).transpose()?
            }
            None => None,
        };
        if let Some(stored) = stored.clone().filter(|_| refers_to_itself(entity, &brief.validations)) {
            brief.kin = Some(rows.clone().union(stored)?);
        }
        brief.stored = stored.filter(|_| to.write == Write::Append || to.yields);

        let rows = self.scope.docket.judge(&entity.id, rows, brief, self).await?;
        Ok(Plan { layout: drift::layout(entity, stored_layout, rows.schema().fields())?, rows, definition })
    }

    /// What others have demanded of the table, and its own constraints where the settings would soften their rules.
    fn table_guards(&self, table: &Table, rows: &DataFrame, definition: &Definition) -> Result<Vec<Guard>> {
        let way_on = "the table itself demands this; remove such rows with a rule that drops or quarantines, or drop the constraint";
        let own = definition.constraints.iter().filter(|_| self.run.project.on_failure != OnFailure::Fail).cloned();
        let mut guards = Vec::new();
        for (name, sql) in table.foreign_constraints()?.into_iter().chain(own) {
            guards.push(hard(format!("constraint({name})"), constraint::broken(rows, &name, &sql)?, way_on));
        }
        let not_null = table.foreign_not_null()?.into_iter().filter(|field| frames::has(rows, field.name()));
        guards.extend(
            not_null
                .map(|field| hard(format!("constraint({} NOT NULL)", field.name()), required::expr(&field), way_on)),
        );
        Ok(guards)
    }
}

fn key_guards(entity: &Entity, write: Write, layout: &Layout, definition: &Definition) -> Vec<Guard> {
    let keys = entity
        .merge_columns
        .iter()
        .chain(&entity.sequence_by)
        .filter(|key| write != Write::Append && !definition.required.contains(key));
    let way_on =
        "a key or a sequence cannot be null; remove such rows with a `not_null` rule that drops or quarantines";
    let keys = keys.map(|key| hard(format!("key({key})"), ident(key).is_null(), way_on));
    let texts = layout
        .partition_columns
        .iter()
        .filter(|column| layout.schema.field_with_name(column).is_ok_and(|field| *field.data_type() == types::TEXT));
    let way_on =
        "Delta would read an empty partition value back as null; make it null with `nullif`, or give it a name";
    keys.chain(texts.map(|column| hard(format!("partition({column})"), ident(column).eq(lit("")), way_on))).collect()
}
