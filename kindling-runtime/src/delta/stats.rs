//! What the log says of files' contents, so that they need not be opened.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, BooleanArray, StringArray, UInt64Array};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{DataType, TimestampMicrosecondType};
use datafusion::common::pruning::PruningStatistics;
use datafusion::common::{Column, ScalarValue};
use deltalake::kernel::Add;
use serde::Deserialize;
use serde_json::value::RawValue;

use super::Layout;
use crate::error::Result;

/// The statistics of some files. Every array has one entry a file, null where nothing is known.
pub(crate) struct Stats<'a> {
    layout: &'a Layout,
    files: &'a [Add],
    parsed: Vec<Parsed<'a>>,
}

/// Values stay text until their type is known, so that a decimal loses no digit.
#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct Parsed<'a> {
    num_records: Option<u64>,
    #[serde(borrow)]
    min_values: HashMap<String, &'a RawValue>,
    #[serde(borrow)]
    max_values: HashMap<String, &'a RawValue>,
    #[serde(borrow)]
    null_count: HashMap<String, &'a RawValue>,
}

/// The rows in `files`, if the log gives them all.
pub(crate) fn rows(files: &[Add]) -> Option<u64> {
    #[derive(Deserialize)]
    #[serde(rename_all = "camelCase")]
    struct Count {
        num_records: u64,
    }
    let rows = |file: &Add| {
        let written = serde_json::from_str::<Count>(file.stats.as_deref()?).ok()?.num_records;
        written.checked_sub(file.deletion_vector.as_ref().map_or(0, |deleted| deleted.cardinality as u64))
    };
    files.iter().map(rows).sum()
}

/// The value of a partition column in each of `files`. Delta takes an empty one for null.
pub(crate) fn partition_values(files: &[Add], column: &str, ty: &DataType) -> Result<ArrayRef> {
    let texts = files.iter().map(|file| file.partition_values.get(column)?.as_deref().filter(|text| !text.is_empty()));
    let strict = datafusion::arrow::compute::CastOptions { safe: false, ..Default::default() };
    Ok(datafusion::arrow::compute::cast_with_options(&texts.collect::<StringArray>(), ty, &strict)?)
}

impl<'a> Stats<'a> {
    pub(crate) fn new(layout: &'a Layout, files: &'a [Add]) -> Self {
        let parse = |file: &'a Add| serde_json::from_str(file.stats.as_deref()?).ok();
        Self { layout, files, parsed: files.iter().map(|file| parse(file).unwrap_or_default()).collect() }
    }

    /// For each file, a value that none of `column`'s is below, or with `upper`, above.
    pub(crate) fn bounds(&self, column: &str, upper: bool) -> Option<ArrayRef> {
        let ty = self.layout.schema.field_with_name(column).ok()?.data_type();
        if self.is_partition(column) {
            return partition_values(self.files, column, ty).ok();
        }
        // The statistics of floats leave out NaN, which DataFusion orders above all.
        if ty.is_floating() || ty.is_nested() || *ty == DataType::Binary {
            return None;
        }
        let texts = self.parsed.iter().map(|parsed| {
            let raw = if upper { &parsed.max_values } else { &parsed.min_values }.get(column)?.get();
            let text = serde_json::from_str::<Option<String>>(raw).unwrap_or_else(|_| Some(raw.to_owned()))?;
            match ty {
                // Writers cut long text short.
                DataType::Utf8View if upper && text.len() >= 32 => Some(format!("{text}{}", char::MAX)),
                // Some writers pass decimals through a float, which keeps 15 digits.
                DataType::Decimal128(..) if text.len() > 15 || text.contains(['e', 'E']) => None,
                _ => Some(text),
            }
        });
        let bounds = cast(&texts.collect::<StringArray>(), ty).ok()?;
        Some(match bounds.as_primitive_opt::<TimestampMicrosecondType>() {
            // Timestamps are cut to milliseconds.
            Some(cut) if upper => Arc::new(
                cut.unary::<_, TimestampMicrosecondType>(|micros| micros.saturating_add(999))
                    .with_data_type(ty.clone()),
            ),
            _ => bounds,
        })
    }

    /// The greatest value of `column` to the millisecond, if the log is enough to tell it.
    pub(crate) fn greatest(&self, column: &str) -> Option<ScalarValue> {
        let bounds = self.bounds(column, true)?;
        if bounds.null_count() > 0 || self.files.iter().any(|file| file.deletion_vector.is_some()) {
            return None;
        }
        let values = (0..bounds.len()).filter_map(|file| ScalarValue::try_from_array(&bounds, file).ok());
        values.reduce(|a, b| if b > a { b } else { a })
    }

    fn is_partition(&self, column: &str) -> bool {
        self.layout.partition_columns.iter().any(|name| name == column)
    }
}

impl PruningStatistics for Stats<'_> {
    fn min_values(&self, column: &Column) -> Option<ArrayRef> {
        self.bounds(&column.name, false)
    }

    fn max_values(&self, column: &Column) -> Option<ArrayRef> {
        self.bounds(&column.name, true)
    }

    fn num_containers(&self) -> usize {
        self.files.len()
    }

    fn null_counts(&self, column: &Column) -> Option<ArrayRef> {
        let counts = self.parsed.iter().map(|parsed| parsed.null_count.get(&column.name)?.get().parse::<u64>().ok());
        Some(Arc::new(counts.collect::<UInt64Array>()))
    }

    fn row_counts(&self) -> Option<ArrayRef> {
        Some(Arc::new(self.parsed.iter().map(|parsed| parsed.num_records).collect::<UInt64Array>()))
    }

    fn contained(&self, _: &Column, _: &HashSet<ScalarValue>) -> Option<BooleanArray> {
        None
    }
}
