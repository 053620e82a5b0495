//! What the macros and kernels that take text have in common.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, Int64Array, ListBuilder, StringViewArray, StringViewBuilder};
use datafusion::arrow::compute::{CastOptions, cast_with_options};
use datafusion::arrow::datatypes::{DataType, Int64Type};
use datafusion::common::Result;
use datafusion::logical_expr::{Expr, cast};

use super::Arguments;

pub(crate) fn as_text(value: Expr) -> Expr {
    cast(value, DataType::Utf8View)
}

pub(crate) fn literal_text(value: &Expr) -> Option<&str> {
    value.as_literal()?.try_as_str()?
}

pub(crate) fn text_list_type(_: &[DataType]) -> DataType {
    DataType::new_list(DataType::Utf8View, true)
}

/// Casts `values`, and fails on one that does not fit.
pub(crate) fn strict_cast(values: &dyn Array, to: &DataType) -> Result<ArrayRef> {
    Ok(cast_with_options(values, to, &CastOptions { safe: false, ..CastOptions::default() })?)
}

/// The argument at `at` as text, whatever its type.
pub(crate) fn texts(arguments: &Arguments, at: usize) -> Result<StringViewArray> {
    Ok(strict_cast(&arguments.array(at)?, &DataType::Utf8View)?.as_string_view().clone())
}

pub(crate) fn integers(arguments: &Arguments, at: usize) -> Result<Int64Array> {
    Ok(strict_cast(&arguments.array(at)?, &DataType::Int64)?.as_primitive::<Int64Type>().clone())
}

pub(crate) fn text_array<T: AsRef<str>>(values: impl Iterator<Item = Result<Option<T>>>) -> Result<ArrayRef> {
    let mut builder = StringViewBuilder::new();
    for value in values {
        builder.append_option(value?);
    }
    Ok(Arc::new(builder.finish()))
}

pub(crate) fn text_list_array<T: AsRef<str>>(
    lists: impl Iterator<Item = Result<Option<Vec<Option<T>>>>>,
) -> Result<ArrayRef> {
    let mut builder = ListBuilder::new(StringViewBuilder::new());
    for list in lists {
        builder.append_option(list?);
    }
    Ok(Arc::new(builder.finish()))
}
