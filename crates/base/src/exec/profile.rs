//! What is known of a table without reading it, from which joins are ordered.

use datafusion::arrow::array::{Array, ArrayRef, AsArray};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{DataType, Float64Type};

/// A table's size, and the ranges of its columns. These are estimates, and prove nothing.
#[derive(Debug, Clone, Default)]
pub struct Profile {
    pub rows: u64,
    /// For each column, its least and its greatest value on the axis of [`as_numbers`]. It may have fewer.
    pub ranges: Vec<Option<(f64, f64)>>,
}

/// `values` on one axis, if they are numbers, dates or times.
pub fn as_numbers(values: &dyn Array) -> Option<Vec<Option<f64>>> {
    let numbers = match values.data_type() {
        ty if ty.is_numeric() => cast(values, &DataType::Float64),
        ty if ty.is_temporal() => cast(values, &DataType::Int64).and_then(|counts| cast(&counts, &DataType::Float64)),
        _ => return None,
    };
    Some(numbers.ok()?.as_primitive::<Float64Type>().iter().collect())
}

/// The range of a column whose parts have the bounds `lower` and `upper`.
pub fn range(lower: &ArrayRef, upper: &ArrayRef) -> Option<(f64, f64)> {
    let least = as_numbers(lower)?.into_iter().flatten().reduce(f64::min);
    least.zip(as_numbers(upper)?.into_iter().flatten().reduce(f64::max))
}
