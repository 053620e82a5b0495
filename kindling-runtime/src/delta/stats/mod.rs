//! What the log says of files' contents, so that they need not be opened.

mod bounds;
pub(crate) mod encode;

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, BooleanArray, UInt64Array};
use datafusion::common::pruning::PruningStatistics;
use datafusion::common::{Column, ScalarValue};
use deltalake::kernel::Add;

use serde::Deserialize;
use serde_json::value::RawValue;

use super::{Layout, partition};

/// The statistics of some files. Every array has one entry a file, null where nothing is known.
pub(crate) struct Stats<'a> {
    layout: &'a Layout,
    files: &'a [Add],
    parsed: Vec<FileStats<'a>>,
}

/// The statistics of one file. Values stay text until their type is known, so that a decimal loses no digit.
#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct FileStats<'a> {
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
    let deleted = |file: &Add| file.deletion_vector.as_ref().map_or(0, |deleted| deleted.cardinality as u64);
    files.iter().map(|file| rows_written(file)?.checked_sub(deleted(file))).sum()
}

/// The rows in `file` with its deleted ones, if the log gives them.
pub(crate) fn rows_written(file: &Add) -> Option<u64> {
    #[derive(Deserialize)]
    #[serde(rename_all = "camelCase")]
    struct Count {
        num_records: u64,
    }
    Some(serde_json::from_str::<Count>(file.stats.as_deref()?).ok()?.num_records)
}

impl<'a> Stats<'a> {
    pub(crate) fn new(layout: &'a Layout, files: &'a [Add]) -> Self {
        let parse = |file: &'a Add| serde_json::from_str(file.stats.as_deref()?).ok();
        Self { layout, files, parsed: files.iter().map(|file| parse(file).unwrap_or_default()).collect() }
    }

    /// For each file, a lower bound of `column`, or with `upper` an upper bound. It is `None` where the statistics of
    /// that type cannot be trusted.
    pub(crate) fn bounds(&self, column: &str, upper: bool) -> Option<ArrayRef> {
        let ty = self.layout.schema.field_with_name(column).ok()?.data_type();
        if self.is_partition(column) {
            return partition::values(self.files, column, ty).ok();
        }
        let values = self.parsed.iter().map(|parsed| if upper { &parsed.max_values } else { &parsed.min_values });
        bounds::read(values.map(|values| Some(values.get(column)?.get())), ty, upper)
    }

    /// The latest date or time in `column`, to within a second, if the log is enough to tell it.
    pub(crate) fn greatest(&self, column: &str) -> Option<ScalarValue> {
        let bounds = self.bounds(column, true).filter(|bounds| bounds.data_type().is_temporal())?;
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
        if self.is_partition(&column.name) {
            return None;
        }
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

#[cfg(test)]
mod tests {
    use datafusion::arrow::datatypes::{DataType, Field, Schema};
    use datafusion::arrow::util::display::array_value_to_string;
    use kindling_base::types;

    use super::*;

    fn layout(ty: DataType) -> Layout {
        Layout { schema: Arc::new(Schema::new(vec![Field::new("x", ty, true)])), partition_columns: Vec::new() }
    }

    /// A file of three rows, with the JSON value `bound` as the least and the greatest of its column `x`.
    fn file(bound: &str) -> Add {
        let stats = format!(r#"{{"numRecords":3,"minValues":{{"x":{bound}}},"maxValues":{{"x":{bound}}}}}"#);
        Add { stats: Some(stats), ..Add::default() }
    }

    /// `expected` is the lower and the upper bound, with `?` for one that is not known.
    #[track_caller]
    fn check(ty: DataType, bound: &str, expected: &str) {
        let layout = layout(ty);
        let files = [file(bound)];
        let stats = Stats::new(&layout, &files);
        let text = |upper| {
            let bounds = stats.bounds("x", upper).filter(|bounds| bounds.is_valid(0));
            bounds.map_or("?".into(), |bounds| array_value_to_string(&bounds, 0).unwrap())
        };
        assert_eq!(format!("{} to {}", text(false), text(true)), expected);
    }

    #[test]
    fn bounds_are_read_in_the_type_of_their_column() {
        check(DataType::Int64, "9007199254740991", "9007199254740991 to 9007199254740991");
        check(DataType::Decimal128(10, 2), "12.30", "12.30 to 12.30");
        check(DataType::Decimal128(10, 2), "1.2299999999999999e1", "12.30 to 12.30");
        check(DataType::Date32, r#""2024-03-05""#, "2024-03-05 to 2024-03-05");
        check(DataType::Boolean, "true", "true to true");
    }

    #[test]
    fn a_bound_that_may_have_been_rounded_or_cut_is_moved_outwards() {
        check(DataType::Int64, "9007199254740993", "9007199254738945 to 9007199254743041");
        check(DataType::Decimal128(20, 2), "-5", "-5.01 to -4.99");
        check(
            types::timestamp(),
            r#""2024-03-05T10:00:00.123Z""#,
            "2024-03-05T10:00:00.122001Z to 2024-03-05T10:00:00.123999Z",
        );
        check(
            types::timestamp(),
            r#""2024-03-05T10:00:00Z""#,
            "2024-03-05T09:59:59.000001Z to 2024-03-05T10:00:00.999999Z",
        );
        check(types::TEXT, r#""a\"b""#, &format!("a\"b to a\"b{}", char::MAX));
        check(types::TEXT, "\"ab\u{fffd}\"", &format!("ab to ab{}", char::MAX));
    }

    #[test]
    fn bounds_that_may_be_wrong_are_unknown() {
        check(DataType::Float64, "1.5", "? to ?");
        check(DataType::Int64, "null", "? to ?");
        check(DataType::Int64, "not JSON", "? to ?");
        check(types::TEXT, r#""half a pair \ud83d""#, "? to ?");
        check(types::TEXT, "12", "? to ?");
    }

    #[test]
    fn totals_need_the_statistics_of_every_file() {
        let layout = layout(DataType::Date32);
        let day = |day| file(&format!(r#""1970-01-{day:02}""#));
        let files = [day(5), day(12), day(7), Add::default()];
        assert_eq!(rows(&[]), Some(0));
        assert_eq!(rows(&files[..3]), Some(9));
        assert_eq!(rows(&files), None);
        assert_eq!(Stats::new(&layout, &files[..3]).greatest("x"), Some(ScalarValue::Date32(Some(11))));
        assert_eq!(Stats::new(&layout, &files).greatest("x"), None);
    }

    #[test]
    fn a_partition_value_is_its_own_bound_and_an_empty_one_is_null() {
        let layout = Layout { partition_columns: vec!["x".into()], ..layout(DataType::Int64) };
        let in_partition =
            |value: &str| Add { partition_values: [("x".into(), Some(value.into()))].into(), ..Add::default() };
        let bounds = Stats::new(&layout, &[in_partition("7"), in_partition("")]).bounds("x", true).unwrap();
        assert_eq!(ScalarValue::try_from_array(&bounds, 0).unwrap(), ScalarValue::Int64(Some(7)));
        assert!(bounds.is_null(1));
    }
}
