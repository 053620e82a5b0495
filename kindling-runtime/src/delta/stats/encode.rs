//! Makes the statistics of a file that Kindling has written. Each bound holds however a reader parses it.

use std::collections::BTreeMap;

use datafusion::arrow::array::{Array, AsArray, RecordBatch};
use datafusion::arrow::compute::{SortOptions, sort};
use datafusion::arrow::datatypes::{DataType, Decimal128Type, DecimalType, Float32Type, Float64Type, SchemaRef};
use datafusion::common::ScalarValue;
use datafusion::parquet::arrow::arrow_reader::statistics::StatisticsConverter;
use datafusion::parquet::file::metadata::ParquetMetaData;
use kindling_base::error::Result;
use serde::Serialize;
use serde_json::value::{RawValue, to_raw_value};

use super::bounds::FLOAT_DIGITS;
use crate::delta::partition::{MICROSECONDS_PER_DAY, READABLE_DAYS};

/// Gathers what the footer of a file does not tell.
pub(crate) struct StatsEncoder {
    schema: SchemaRef,
    /// The positions of the columns that have statistics.
    indexed: Vec<usize>,
    has_nan: bool,
}

/// A file's statistics, in the JSON form of the Delta log.
#[derive(Default, Serialize)]
#[serde(rename_all = "camelCase")]
struct Encoded<'a> {
    num_records: i64,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    min_values: BTreeMap<&'a str, Box<RawValue>>,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    max_values: BTreeMap<&'a str, Box<RawValue>>,
    null_count: BTreeMap<&'a str, u64>,
}

impl StatsEncoder {
    pub(crate) fn new(schema: SchemaRef, mut indexed: Vec<usize>) -> Self {
        indexed.retain(|&at| !schema.field(at).data_type().is_nested());
        Self { schema, indexed, has_nan: false }
    }

    pub(crate) fn observe(&mut self, rows: &RecordBatch) {
        self.has_nan = self.has_nan || self.indexed.iter().any(|&at| has_nan(rows.column(at)));
    }

    /// If one column's bounds cannot be given, the file has none. Python's `deltalake` would pass over a file that has
    /// bounds for other columns, but not for the one that is filtered on.
    pub(crate) fn encode(&self, footer: &ParquetMetaData) -> Result<String> {
        let groups = footer.row_groups();
        let mut stats = Encoded { num_records: footer.file_metadata().num_rows(), ..Encoded::default() };
        // Engines order NaN above all, or nowhere. No upper bound suits both.
        let mut has_bounds = !self.has_nan;
        for field in self.indexed.iter().map(|&at| self.schema.field(at)) {
            let name = field.name().as_str();
            let column = StatisticsConverter::try_new(name, &self.schema, footer.file_metadata().schema_descr())?;
            stats.null_count.insert(name, column.row_group_null_counts(groups)?.iter().flatten().sum());
            for (bounds, upper, all) in [
                (&mut stats.min_values, false, column.row_group_mins(groups)?),
                (&mut stats.max_values, true, column.row_group_maxes(groups)?),
            ] {
                if all.null_count() < all.len() && *field.data_type() != DataType::Binary {
                    let sorted = sort(&all, Some(SortOptions { descending: upper, nulls_first: false }))?;
                    let bound = as_json(&ScalarValue::try_from_array(&sorted, 0)?, upper);
                    has_bounds &= bound.is_some();
                    bounds.extend(bound.map(|bound| (name, bound)));
                }
            }
        }
        if !has_bounds {
            stats.min_values.clear();
            stats.max_values.clear();
        }
        Ok(serde_json::to_string(&stats)?)
    }
}

fn has_nan(values: &dyn Array) -> bool {
    match values.data_type() {
        DataType::Float32 => values.as_primitive::<Float32Type>().iter().flatten().any(f32::is_nan),
        DataType::Float64 => values.as_primitive::<Float64Type>().iter().flatten().any(f64::is_nan),
        _ => false,
    }
}

/// A bound as the log has it, unless some reader would get it wrong.
fn as_json(value: &ScalarValue, upper: bool) -> Option<Box<RawValue>> {
    match value {
        ScalarValue::TimestampMicrosecond(micros, _) => to_raw_value(&timestamp((*micros)?, upper)?).ok(),
        ScalarValue::Date32(day) if !READABLE_DAYS.contains(&(*day)?.into()) => None,
        ScalarValue::Date32(_) | ScalarValue::Utf8View(_) => to_raw_value(&value.to_string()).ok(),
        ScalarValue::Decimal128(unscaled, precision, scale) => {
            let bound = within_float_digits((*unscaled)?, *precision, upper);
            RawValue::from_string(Decimal128Type::format_decimal(bound, *precision, *scale)).ok()
        }
        // A reader may parse an `f32` as an `f64`, so all its digits are given.
        ScalarValue::Float32(number) => float((*number)?.into()),
        ScalarValue::Float64(number) => float((*number)?),
        _ => RawValue::from_string(value.to_string()).ok(),
    }
}

/// The log has milliseconds. Readers should add one to an upper bound, and not all do.
fn timestamp(micros: i64, upper: bool) -> Option<String> {
    let is_readable = |micros: &i64| READABLE_DAYS.contains(&micros.div_euclid(MICROSECONDS_PER_DAY));
    let raised = micros.checked_add(999).filter(|raised| upper && is_readable(raised));
    let instant = chrono::DateTime::from_timestamp_micros(raised.or(Some(micros).filter(is_readable))?)?;
    // The last millisecond of 9999 has no later one.
    let pattern = if upper && raised.is_none() { "%FT%T%.6fZ" } else { "%FT%T%.3fZ" };
    Some(instant.format(pattern).to_string())
}

fn float(number: f64) -> Option<Box<RawValue>> {
    match number {
        f64::INFINITY => to_raw_value("Infinity").ok(),
        f64::NEG_INFINITY => to_raw_value("-Infinity").ok(),
        _ => to_raw_value(&number).ok(),
    }
}

/// Moves a long decimal outwards, so that it is still a bound for a reader that passes it through a float.
fn within_float_digits(unscaled: i128, precision: u8, upper: bool) -> i128 {
    let digits = unscaled.unsigned_abs().checked_ilog10().map_or(0, |exponent| exponent + 1);
    let Some(lost @ 1..) = digits.checked_sub(FLOAT_DIGITS.into()) else { return unscaled };
    let step = 10_i128.pow(lost);
    let most = 10_i128.pow(precision.into()) - 1;
    ((unscaled.div_euclid(step) + if upper { 2 } else { -1 }) * step).clamp(-most, most)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[track_caller]
    fn check(value: ScalarValue, expected: &str) {
        let text = |upper| as_json(&value, upper).map_or("?".into(), |json| json.get().to_owned());
        assert_eq!(format!("{} to {}", text(false), text(true)), expected);
    }

    #[test]
    fn each_type_has_bounds() {
        check(true.into(), "true to true");
        check(0.1_f32.into(), "0.10000000149011612 to 0.10000000149011612");
        check(f64::NEG_INFINITY.into(), r#""-Infinity" to "-Infinity""#);
        check(ScalarValue::Date32(Some(0)), r#""1970-01-01" to "1970-01-01""#);
        check(ScalarValue::Decimal128(Some(-5), 10, 2), "-0.05 to -0.05");
    }

    #[test]
    fn a_long_decimal_is_moved_outwards_within_its_type() {
        check(
            ScalarValue::Decimal128(Some(10_i128.pow(18) + 1), 38, 18),
            "0.999999999999990000 to 1.000000000000020000",
        );
        check(ScalarValue::Decimal128(Some(10_i128.pow(17) - 1), 17, 0), "99999999999999800 to 99999999999999999");
    }

    #[test]
    fn times_stay_within_the_years_that_readers_parse() {
        let time = |micros| ScalarValue::TimestampMicrosecond(Some(micros), None);
        let end = READABLE_DAYS.end * MICROSECONDS_PER_DAY;
        check(time(-1), r#""1969-12-31T23:59:59.999Z" to "1970-01-01T00:00:00.000Z""#);
        check(time(end - 1), r#""9999-12-31T23:59:59.999Z" to "9999-12-31T23:59:59.999999Z""#);
        check(time(end), "? to ?");
        check(ScalarValue::Date32(Some(3_000_000)), "? to ?");
    }
}
