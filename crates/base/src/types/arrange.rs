//! Gives a frame the columns of a table.

use datafusion::arrow::datatypes::Fields;
use datafusion::prelude::{DataFrame, ident};

use super::exact_cast::{self, ValueOrigin};
use crate::error::Result;
use crate::exec::frames;

/// Gives `frame` exactly the columns `fields`. Those it lacks are null.
pub fn arrange(frame: DataFrame, fields: &Fields) -> Result<DataFrame> {
    let exprs = fields.iter().map(|field| {
        let value = match frames::type_of(&frame, field.name()) {
            Ok(from) if from == field.data_type() => ident(field.name()),
            Ok(from) => exact_cast::expr(ident(field.name()), from, field, ValueOrigin::Computed),
            Err(_) => frames::null_of(super::storable_field(field)?.data_type())?,
        };
        Ok(value.alias(field.name()))
    });
    let exprs = exprs.collect::<Result<_>>()?;
    frames::project(frame, exprs)
}
