//! Converts the rows of a Delta source, or of a user's connector, to the declared columns.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, StringArray};
use datafusion::arrow::datatypes::{DataType, Field};
use datafusion::prelude::{DataFrame, ident};
use kindling_base::error::Result;
use kindling_base::exec::{Function, frames, kernel};
use kindling_base::types::exact_cast::{self, ValueOrigin};
use kindling_base::types::{self, required};
use kindling_base::warnings::Warnings;
use kindling_core::entity::Entity;
use kindling_core::source::{OnMalformed, Source};
use kindling_formats::columns;
use kindling_formats::fault::{self, Fault, INCOMPLETE, UNREADABLE};
use serde::{Deserialize, Serialize};

/// Matches the columns of `rows` to those that `entity` declares, casts them, and adds the fault columns.
pub(super) fn as_declared(entity: &Entity, source: &Source, rows: DataFrame, warnings: &Warnings) -> Result<DataFrame> {
    let wanted = types::declared(entity.columns);
    let stored = rows.schema().fields().clone();
    let headers: Vec<_> = stored.iter().map(|field| field.name().clone()).collect();
    let lenient = source.on_malformed != OnMalformed::Fail;
    let mut exprs = Vec::new();
    let mut found = Vec::new();
    let mut found_fields = Vec::new();
    for (field, position) in wanted.iter().zip(columns::positions(&wanted, &headers)?) {
        let returns = types::storable_field(field)?.data_type().clone();
        let Some(from) = position.map(|at| &stored[at]) else {
            warnings.warn(format!("{}: {}", entity.id, columns::missing(field, &headers)?));
            exprs.push(frames::null_of(&returns)?.alias(field.name()));
            continue;
        };
        exact_cast::check(field.name(), from.data_type(), field.data_type(), ValueOrigin::Read)?;
        let column = ident(from.name());
        let to = field.data_type().clone();
        let value = if lenient && *from.data_type() != returns {
            kernel(format!("{}or_null_{to}", exact_cast::FUNCTION), returns, vec![column.clone()], CastOrNull(to))
        } else {
            exact_cast::expr(column.clone(), from.data_type(), field, ValueOrigin::Read)
        };
        exprs.push(value.alias(field.name()));
        found.push(column);
        found_fields.push(field.clone());
    }
    let faults = |name: &str, kind: FaultKind| {
        let function =
            Faults { file: kindling_base::secrets::redact(&source.path).into(), fields: found_fields.clone(), kind };
        kernel(format!("{name}_{found_fields:?}"), DataType::Utf8, found.clone(), function).alias(name)
    };
    if lenient && !found.is_empty() {
        exprs.push(faults(UNREADABLE, FaultKind::FailedCast));
    }
    if found_fields.iter().any(|field| required::forbids_null(field)) {
        exprs.push(faults(INCOMPLETE, FaultKind::RequiredIsNull));
    }
    frames::project(rows, exprs)
}

/// Casts values to a declared type, and gives null where that fails.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct CastOrNull(DataType);

impl Function for CastOrNull {
    fn call(&self, arrays: &[ArrayRef]) -> Result<ArrayRef> {
        Ok(exact_cast::each(&arrays[0], &self.0, None)?.0)
    }
}

/// Computes a fault column: an encoded [`Fault`] for each row that has a fault of one kind.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Faults {
    file: String,
    fields: Vec<Arc<Field>>,
    kind: FaultKind,
}

/// The kind of fault that a fault column reports.
#[derive(Clone, Copy, Serialize, Deserialize)]
enum FaultKind {
    FailedCast,
    RequiredIsNull,
}

impl FaultKind {
    /// The rows of a column that have this kind of fault, each with its error.
    fn find_in(self, values: &ArrayRef, field: &Field) -> Result<Vec<(usize, String)>> {
        let cast = || exact_cast::each(values, field.data_type(), None);
        Ok(match self {
            Self::FailedCast => {
                cast()?.1.into_iter().map(|(row, error)| (row, format!("column `{}`: {error}", field.name()))).collect()
            }
            Self::RequiredIsNull => {
                let values = if field.data_type().is_nested() { cast()?.0 } else { values.clone() };
                required::lacking(&values, field)
                    .set_indices()
                    .map(|row| (row, fault::required_is_null(field.name())))
                    .collect()
            }
        })
    }
}

impl Function for Faults {
    fn call(&self, arrays: &[ArrayRef]) -> Result<ArrayRef> {
        let columns = || arrays.iter().zip(&self.fields);
        let mut faults = vec![None; arrays[0].len()];
        for (values, field) in columns() {
            for (row, error) in self.kind.find_in(values, field)? {
                faults[row].get_or_insert_with(|| {
                    let cells = columns()
                        .map(|(values, field)| format!("{} = {}", field.name(), types::display_value(values, row)));
                    let raw = cells.collect::<Vec<_>>().join(", ");
                    Fault { file: self.file.clone(), line: None, is_message: false, raw, error }.encode()
                });
            }
        }
        Ok(Arc::new(StringArray::from(faults)))
    }
}
