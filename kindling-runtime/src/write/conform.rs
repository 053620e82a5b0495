//! Matches a function's result to what its output declares.

use datafusion::arrow::datatypes::{DataType, Field};
use datafusion::prelude::{DataFrame, Expr};
use kindling_base::error::{ErrorKind, Result};
use kindling_base::exec::frames;
use kindling_base::hidden::is_internal;
use kindling_base::types;
use kindling_base::types::exact_cast::{self, ValueOrigin};
use kindling_core::entity::Entity;
use kindling_core::words::quoted;

/// Whether interceptors may still add columns.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Step {
    /// The function has returned. Undeclared columns go, except those that start with `_`.
    Returned,
    /// The interceptors have run. What they added stays, and nothing may be missing.
    Final,
}

/// Puts the declared columns first and in their types, and gives the rest types that can be stored.
pub(crate) fn conform(rows: DataFrame, entity: &Entity, step: Step) -> Result<DataFrame> {
    let conformed = || {
        let declared = types::declared(entity.columns);
        let found = rows.schema().columns().into_iter().zip(rows.schema().fields());
        let found: Vec<_> = found.filter(|(column, _)| !is_internal(&column.name)).collect();
        let mut wanted: Vec<Field> = declared.iter().map(|field| field.as_ref().clone()).collect();
        for (column, field) in found.iter().filter(|(column, _)| declared.find(&column.name).is_none()) {
            if declared.is_empty() || step == Step::Final || column.name.starts_with('_') {
                // A view is not stored, and an interceptor may yet cast what could not be.
                let stored = step == Step::Final && entity.is_table();
                wanted.push(if stored { types::storable_field(field)? } else { field.as_ref().clone() });
            }
        }
        let mut exprs = Vec::new();
        for (at, field) in wanted.iter().enumerate() {
            let name = field.name();
            let mut same_name = found.iter().filter(|(column, _)| column.name == *name);
            let is_duplicate = wanted[..at]
                .iter()
                .any(|other| entity.is_table() && other.name().to_lowercase() == name.to_lowercase());
            let (column, from) = match (same_name.next(), same_name.next()) {
                (Some((column, from)), None) if !is_duplicate => (Expr::Column(column.clone()), from.data_type()),
                (Some(_), _) => {
                    return Err(ErrorKind::Plan
                        .error(format!("the result has two columns named `{name}`; select one, or rename the other")));
                }
                (None, _) if step == Step::Returned => continue,
                (None, _) => {
                    let has = quoted(found.iter().map(|(column, _)| &column.name));
                    return Err(ErrorKind::Plan.error(format!("the result lacks the declared column `{name}`; add it, or remove the field. Of the declared ones it has {has}")));
                }
            };
            let is_declared = at < declared.len();
            if is_declared {
                exact_cast::check(name, from, field.data_type(), ValueOrigin::Computed)?;
            }
            let stays = !is_declared && (from == field.data_type() || *field.data_type() == DataType::Null);
            let placed = field.clone().with_name(format!("{}.{name}", entity.id));
            exprs.push(
                if stays { column } else { exact_cast::expr(column, from, &placed, ValueOrigin::Computed) }.alias(name),
            );
        }
        if exprs.is_empty() && step == Step::Final {
            return Err(ErrorKind::Plan.error("the result has no columns"));
        }
        frames::project(rows.clone(), exprs)
    };
    conformed().map_err(|error| error.in_entity(&entity.id))
}
