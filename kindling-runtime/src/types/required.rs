//! Finds nulls where a declaration allows none, at any depth.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, BooleanArray};
use datafusion::arrow::buffer::BooleanBuffer;
use datafusion::arrow::datatypes::{DataType, Field, FieldRef};
use datafusion::prelude::{Expr, ident};
use serde::{Deserialize, Serialize};

use crate::engine::{Function, kernel};
use crate::error::Result;

/// Whether `field`, or anything inside it, must not be null.
pub(crate) fn demands(field: &Field) -> bool {
    !field.is_nullable() || children(field).iter().any(|child| demands(child))
}

fn children(field: &Field) -> &[FieldRef] {
    match field.data_type() {
        DataType::Struct(fields) => fields,
        DataType::List(item) => std::slice::from_ref(item),
        _ => &[],
    }
}

/// The rows of `values` that lack something which `field` demands.
pub(crate) fn lacking(values: &dyn Array, field: &Field) -> BooleanBuffer {
    let mut inside = BooleanBuffer::new_unset(values.len());
    for child in children(field).iter().filter(|child| demands(child)) {
        if let Some(column) = values.as_struct_opt().and_then(|record| record.column_by_name(child.name())) {
            inside = &inside | &lacking(column, child);
        } else if let Some(list) = values.as_list_opt::<i32>() {
            let (items, offsets) = (lacking(list.values(), child), list.offsets());
            inside = BooleanBuffer::collect_bool(list.len(), |row| {
                (offsets[row]..offsets[row + 1]).any(|at| items.value(at as usize))
            });
        }
    }
    match values.logical_nulls() {
        None => inside,
        Some(present) if field.is_nullable() => &inside & present.inner(),
        Some(present) => &inside | &!present.inner(),
    }
}

/// True for the rows whose column of `field`'s name lacks something.
pub(crate) fn expr(field: &FieldRef) -> Expr {
    let (column, field) = (ident(field.name()), field.clone());
    if children(&field).is_empty() {
        return column.is_null();
    }
    kernel(format!("lacks_{}", field.data_type()), DataType::Boolean, vec![column], Lacks(field))
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Lacks(FieldRef);

impl Function for Lacks {
    fn call(&self, arrays: &[ArrayRef]) -> Result<ArrayRef> {
        Ok(Arc::new(BooleanArray::new(lacking(&arrays[0], &self.0), None)))
    }
}
