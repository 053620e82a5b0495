//! Matches the fields of an entity to the columns that a server has.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field, FieldRef, Fields};
use kindling_base::error::{ErrorKind, Result};
use kindling_base::types::exact_cast::{self, ValueOrigin};
use kindling_base::types::{self, required};
use kindling_base::warnings::Warnings;
use kindling_core::entity::Entity;
use kindling_core::source::OnMalformed;
use kindling_formats::columns;

use crate::decode::{Decoder, FaultColumns};
use crate::server::{Column, Relation};

/// The columns that an entity reads from a relation.
#[derive(Clone)]
pub struct Selection {
    /// Each field, and its column. An `Option` field may have none.
    pub columns: Vec<(FieldRef, Option<Column>)>,
    pub faults: FaultColumns,
    place: String,
    sends_hex: bool,
}

impl Selection {
    /// Fails if a required field has no column, or one whose values cannot have the field's type.
    pub fn of(entity: &Entity, relation: &Relation, warnings: &Warnings) -> Result<Self> {
        let names: Vec<_> = relation.columns.iter().map(|column| column.name.clone()).collect();
        if let Some((_, name)) = names.iter().enumerate().find(|(at, name)| names[..*at].contains(name)) {
            let problem = format!("{} has two columns named `{name}`; give one another name", relation.name);
            return Err(ErrorKind::Refused.error(problem));
        }
        let declared = types::declared(entity.columns);
        let columns = if declared.is_empty() {
            let undeclared = |column: &Column| Arc::new(Field::new(&column.name, column.ty.clone(), true));
            relation.columns.iter().map(|column| (undeclared(column), Some(column.clone()))).collect()
        } else {
            matched(&declared, relation, &names, |warning| warnings.warn(format!("{}: {warning}", entity.id)))?
        };
        let faults = FaultColumns {
            // A fault in a log fails the pipe only at its gate, by when a later change to the row may have replaced it.
            unreadable: entity
                .source()
                .is_some_and(|source| source.on_malformed != OnMalformed::Fail || source.is_log()),
            incomplete: declared.iter().any(|field| required::forbids_null(field)),
        };
        Ok(Self { columns, faults, place: relation.name.clone(), sends_hex: relation.dialect.sends_hex() })
    }

    /// The field `name`, and its column.
    pub fn find(&self, name: &str) -> Option<(&Field, &Column)> {
        let (field, column) = self.columns.iter().find(|(field, _)| field.name() == name)?;
        Some((field, column.as_ref()?))
    }

    /// The expression for each field.
    pub fn expressions(&self) -> Vec<&str> {
        self.columns.iter().map(|(_, column)| column.as_ref().map_or("NULL", |column| &column.select)).collect()
    }

    /// A decoder for rows of the [`expressions`](Self::expressions).
    pub fn decoder(&self) -> Result<Decoder> {
        let fields = self.columns.iter().map(|(field, _)| field.clone()).collect();
        Decoder::new(fields, self.faults, &self.place, self.sends_hex)
    }
}

fn matched(
    declared: &Fields,
    relation: &Relation,
    names: &[String],
    warn: impl Fn(String),
) -> Result<Vec<(FieldRef, Option<Column>)>> {
    let mut matched = Vec::new();
    for (field, position) in declared.iter().zip(columns::positions(declared, names)?) {
        let column = position.map(|at| relation.columns[at].clone());
        match &column {
            Some(column) => check_type(field.name(), &column.ty, field.data_type())?,
            None => warn(columns::missing(field, names).map_err(|error| error.within(&relation.name))?),
        }
        matched.push((field.clone(), column));
    }
    Ok(matched)
}

fn check_type(name: &str, found: &DataType, declared: &DataType) -> Result<()> {
    match (found, declared) {
        // Any value can be had as the server writes it.
        (_, &types::TEXT) => Ok(()),
        // MySQL has no other booleans.
        (DataType::Int8 | DataType::Int16, DataType::Boolean) => Ok(()),
        // The type of a PostgreSQL array does not say how many dimensions it has.
        (DataType::List(_), DataType::List(item)) if matches!(item.data_type(), DataType::List(_)) => {
            check_type(name, found, item.data_type())
        }
        (DataType::List(found), DataType::List(item)) => {
            check_type(&format!("{name}[]"), found.data_type(), item.data_type())
        }
        _ => exact_cast::check(name, found, declared, ValueOrigin::Read),
    }
}
