//! Somebody else's Delta table, seen through a declaration.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, StringArray};
use datafusion::arrow::datatypes::{DataType, Field};
use datafusion::prelude::{DataFrame, ident};
use kindling_core::entity::Entity;
use kindling_core::source::{OnMalformed, Source};
use serde::{Deserialize, Serialize};

use super::columns;
use super::fault::{self, Fault, INCOMPLETE, UNREADABLE};
use crate::engine::Function;
use crate::engine::{frames, kernel};
use crate::error::Result;
use crate::notes::Notes;
use crate::types::fit::{self, Whose};
use crate::types::{self, required};

pub(super) fn as_declared(entity: &Entity, source: &Source, rows: DataFrame, notes: &Notes) -> Result<DataFrame> {
    let (wanted, stored) = (types::declared(entity.columns), rows.schema().fields().clone());
    let headers: Vec<_> = stored.iter().map(|field| field.name().clone()).collect();
    let lenient = source.on_malformed != OnMalformed::Fail;
    let (mut exprs, mut found, mut found_fields) = (Vec::new(), Vec::new(), Vec::new());
    for (field, position) in wanted.iter().zip(columns::positions(&wanted, &headers)?) {
        let returns = types::storable_field(field)?.data_type().clone();
        let Some(from) = position.map(|at| &stored[at]) else {
            notes.warn(format!("{}: {}", entity.id, columns::missing(field, &headers)?));
            exprs.push(frames::null_of(&returns)?.alias(field.name()));
            continue;
        };
        fit::check(field.name(), from.data_type(), field.data_type(), Whose::Read)?;
        let (column, to) = (ident(from.name()), field.data_type().clone());
        let value = if lenient && *from.data_type() != returns {
            kernel(format!("{}or_null_{to}", fit::FUNCTION), returns, vec![column.clone()], FitOrNull(to))
        } else {
            fit::expr(column.clone(), from.data_type(), field, Whose::Read)
        };
        exprs.push(value.alias(field.name()));
        found.push(column);
        found_fields.push(field.clone());
    }
    let faults = |name: &str, find: Find| {
        let function = Faults { file: crate::secrets::redact(&source.path).into(), fields: found_fields.clone(), find };
        kernel(format!("{name}_{found_fields:?}"), DataType::Utf8, found.clone(), function).alias(name)
    };
    if lenient && !found.is_empty() {
        exprs.push(faults(UNREADABLE, Find::Misfits));
    }
    if found_fields.iter().any(|field| required::demands(field)) {
        exprs.push(faults(INCOMPLETE, Find::Lacking));
    }
    frames::project(rows, exprs)
}

/// Values in a declared type, and null where they do not fit it.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct FitOrNull(DataType);

impl Function for FitOrNull {
    fn call(&self, arrays: &[ArrayRef]) -> Result<ArrayRef> {
        Ok(fit::each(&arrays[0], &self.0, None)?.0)
    }
}

/// A fault for each row in which `find` finds one.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Faults {
    file: String,
    fields: Vec<Arc<Field>>,
    find: Find,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
enum Find {
    Misfits,
    Lacking,
}

impl Find {
    /// The rows of a column that are at fault, each with what is wrong.
    fn among(self, values: &ArrayRef, field: &Field) -> Result<Vec<(usize, String)>> {
        let fitted = || fit::each(values, field.data_type(), None);
        Ok(match self {
            Self::Misfits => fitted()?
                .1
                .into_iter()
                .map(|(row, error)| (row, format!("column `{}`: {error}", field.name())))
                .collect(),
            Self::Lacking => {
                let values = if field.data_type().is_nested() { fitted()?.0 } else { values.clone() };
                required::lacking(&values, field).set_indices().map(|row| (row, fault::lacks(field.name()))).collect()
            }
        })
    }
}

impl Function for Faults {
    fn call(&self, arrays: &[ArrayRef]) -> Result<ArrayRef> {
        let columns = || arrays.iter().zip(&self.fields);
        let mut faults = vec![None; arrays[0].len()];
        for (values, field) in columns() {
            for (row, error) in self.find.among(values, field)? {
                faults[row].get_or_insert_with(|| {
                    let cells =
                        columns().map(|(values, field)| format!("{} = {}", field.name(), types::shown(values, row)));
                    let raw = cells.collect::<Vec<_>>().join(", ");
                    Fault { file: self.file.clone(), line: None, is_message: false, raw, error }.encode()
                });
            }
        }
        Ok(Arc::new(StringArray::from(faults)))
    }
}
