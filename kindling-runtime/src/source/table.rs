//! Somebody else's Delta table, seen through a declaration.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, StringArray};
use datafusion::arrow::datatypes::{DataType, Field};
use datafusion::prelude::{DataFrame, Expr, ident};
use kindling_core::entity::Entity;
use kindling_core::source::{OnMalformed, Source};

use super::columns;
use super::fault::{self, Fault, INCOMPLETE, UNREADABLE};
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
            kernel(format!("{}or_null_{to}", fit::FUNCTION), returns, vec![column.clone()], move |arrays| {
                Ok(fit::each(&arrays[0], &to, Whose::Read)?.0)
            })
        } else {
            fit::expr(column.clone(), from.data_type(), field, Whose::Read)
        };
        exprs.push(value.alias(field.name()));
        found.push(column);
        found_fields.push(field.clone());
    }
    if lenient && !found.is_empty() {
        let misfits = |values: &ArrayRef, field: &Field| {
            let misfits = fit::each(values, field.data_type(), Whose::Read)?.1.into_iter();
            Ok(misfits.map(|(row, error)| (row, format!("column `{}`: {error}", field.name()))).collect())
        };
        exprs.push(faults(UNREADABLE, source, found.clone(), found_fields.clone(), misfits));
    }
    if found_fields.iter().any(|field| required::demands(field)) {
        let lacking = |values: &ArrayRef, field: &Field| {
            let values = if field.data_type().is_nested() {
                fit::each(values, field.data_type(), Whose::Read)?.0
            } else {
                values.clone()
            };
            Ok(required::lacking(&values, field).set_indices().map(|row| (row, fault::lacks(field.name()))).collect())
        };
        exprs.push(faults(INCOMPLETE, source, found, found_fields, lacking));
    }
    frames::project(rows, exprs)
}

/// Gives the rows of a column that are at fault, each with what is wrong.
type Finder = fn(&ArrayRef, &Field) -> Result<Vec<(usize, String)>>;

/// The column `name`, with a fault for each row in which `find` finds one.
fn faults(name: &str, source: &Source, values: Vec<Expr>, fields: Vec<Arc<Field>>, find: Finder) -> Expr {
    let file: String = crate::secrets::redact(&source.path).into();
    let faults = kernel(format!("{name}_{fields:?}"), DataType::Utf8, values, move |arrays| {
        let mut faults = vec![None; arrays[0].len()];
        for (values, field) in arrays.iter().zip(&fields) {
            for (row, error) in find(values, field)? {
                let cells: Vec<_> = arrays
                    .iter()
                    .zip(&fields)
                    .map(|(values, field)| format!("{} = {}", field.name(), types::shown(values, row)))
                    .collect();
                faults[row].get_or_insert_with(|| {
                    Fault { file: file.clone(), line: None, is_message: false, raw: cells.join(", "), error }.encode()
                });
            }
        }
        Ok(Arc::new(StringArray::from(faults)))
    });
    faults.alias(name)
}
