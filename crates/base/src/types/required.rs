//! Finds nulls where a declaration allows none, at any depth.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, BooleanArray};
use datafusion::arrow::buffer::BooleanBuffer;
use datafusion::arrow::datatypes::{DataType, Field, FieldRef};
use datafusion::prelude::{Expr, ident};
use serde::{Deserialize, Serialize};

use crate::error::Result;
use crate::exec::{Function, kernel};

/// Whether `field`, or anything inside it, must not be null.
pub fn forbids_null(field: &Field) -> bool {
    // Arrow itself sees to it that a map's entries and keys are not null.
    let inside = match (field.data_type(), children(field)) {
        (DataType::Map(..), [entries]) => children(entries).get(1..).unwrap_or_default(),
        (_, all) => all,
    };
    !field.is_nullable() || inside.iter().any(|child| forbids_null(child))
}

fn children(field: &Field) -> &[FieldRef] {
    match field.data_type() {
        DataType::Struct(fields) => fields,
        DataType::List(item) | DataType::Map(item, _) => std::slice::from_ref(item),
        _ => &[],
    }
}

/// The rows of `values` that lack something which `field` demands.
pub fn lacking(values: &dyn Array, field: &Field) -> BooleanBuffer {
    let mut inside = BooleanBuffer::new_unset(values.len());
    for child in children(field).iter().filter(|child| forbids_null(child)) {
        if let Some(column) = values.as_struct_opt().and_then(|record| record.column_by_name(child.name())) {
            inside = &inside | &lacking(column, child);
        } else if let Some((items, offsets)) = items_of(values) {
            let items = lacking(items, child);
            inside = BooleanBuffer::collect_bool(values.len(), |row| {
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

/// The items of lists or the entries of maps, and where each row's begin.
fn items_of(values: &dyn Array) -> Option<(&dyn Array, &[i32])> {
    let of_list = values.as_list_opt::<i32>().map(|list| (list.values().as_ref(), list.value_offsets()));
    of_list.or_else(|| values.as_map_opt().map(|map| (map.entries() as &dyn Array, map.value_offsets())))
}

/// True for the rows whose column of `field`'s name lacks something.
pub fn expr(field: &FieldRef) -> Expr {
    let column = ident(field.name());
    let field = field.clone();
    if children(&field).is_empty() {
        return column.is_null();
    }
    kernel(format!("lacks_{}", field.data_type()), DataType::Boolean, vec![column], Lacks(field))
}

/// The function behind [`expr`] for nested fields.
#[derive(Clone, Serialize, Deserialize)]
pub struct Lacks(FieldRef);

impl Function for Lacks {
    fn call(&self, arrays: &[ArrayRef]) -> Result<ArrayRef> {
        Ok(Arc::new(BooleanArray::new(lacking(&arrays[0], &self.0), None)))
    }
}
