//! Partition values, which the log holds as text.

use std::borrow::Cow;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, StringArray};
use datafusion::arrow::compute::{CastOptions, cast_with_options};
use datafusion::arrow::datatypes::{DataType, Date32Type, Field, TimestampMicrosecondType};
use datafusion::arrow::util::display::array_value_to_string;
use deltalake::kernel::Add;
use kindling_base::error::{Error, Result};

/// The days since 1970 of the years 1 to 9999. Readers cannot parse the text of any other.
pub(super) const READABLE_DAYS: std::ops::Range<i64> = -719_162..2_932_897;
pub(super) const MICROSECONDS_PER_DAY: i64 = 86_400_000_000;

/// The value of a partition column in each of `files`. Delta takes an empty one for null.
pub(crate) fn values(files: &[Add], column: &str, ty: &DataType) -> Result<ArrayRef> {
    let texts = files.iter().map(|file| {
        // The names of columns are the same in any case.
        let in_any_case = || file.partition_values.iter().find(|(name, _)| name.eq_ignore_ascii_case(column));
        let (_, text) = file.partition_values.get_key_value(column).or_else(in_any_case)?;
        let text = text.as_deref().filter(|text| !text.is_empty())?;
        let plain = ty.is_decimal().then(|| kindling_sql::without_exponent(text)).flatten();
        Some(plain.map_or(Cow::Borrowed(text), Cow::Owned))
    });
    let strict = CastOptions { safe: false, ..CastOptions::default() };
    cast_with_options(&texts.collect::<StringArray>(), ty, &strict)
        .map_err(|error| Error::from(error).within(format!("the log has a bad value for the partition `{column}`")))
}

/// The text of the value at `row` of the partition column `field`.
pub(crate) fn text(field: &Field, values: &dyn Array, row: usize) -> Result<Option<String>> {
    if values.is_null(row) {
        return Ok(None);
    }
    let day = match field.data_type() {
        DataType::Date32 => values.as_primitive::<Date32Type>().value(row).into(),
        DataType::Timestamp(..) => {
            values.as_primitive::<TimestampMicrosecondType>().value(row).div_euclid(MICROSECONDS_PER_DAY)
        }
        _ => 0,
    };
    if !READABLE_DAYS.contains(&day) {
        return Err(Error::msg(format!(
            "the partition column `{}` has a value outside the years 1 to 9999, which no reader could read back; filter it out, or cap it with `least`",
            field.name()
        )));
    }
    let text = array_value_to_string(values, row)?;
    // Java reads no other spelling.
    Ok(Some(if field.data_type().is_floating() { text.replace("inf", "Infinity") } else { text }))
}

#[cfg(test)]
mod tests {
    use datafusion::arrow::array::{Date32Array, Float64Array};
    use kindling_base::types;

    use super::*;

    #[track_caller]
    fn check_read(stored: &str, ty: DataType, expected: &str) {
        let file = Add { partition_values: [("X".into(), Some(stored.into()))].into(), ..Add::default() };
        assert_eq!(array_value_to_string(&values(&[file], "x", &ty).unwrap(), 0).unwrap(), expected);
    }

    #[test]
    fn other_writers_spellings_are_read() {
        check_read("1E-8", DataType::Decimal128(12, 8), "0.00000001");
        check_read("0E-10", DataType::Decimal128(12, 10), "0.0000000000");
        check_read("-1.25E+3", DataType::Decimal128(6, 0), "-1250");
        check_read("1.0E10", DataType::Float64, "10000000000.0");
        check_read("-Infinity", DataType::Float64, "-inf");
        check_read("2024-03-05 10:00:00.5", types::timestamp(), "2024-03-05T10:00:00.500Z");
        check_read("", DataType::Int64, "");
    }

    #[test]
    fn only_what_every_reader_parses_is_written() {
        let written = |values: &dyn Array| text(&Field::new("x", values.data_type().clone(), true), values, 0);
        assert_eq!(written(&Float64Array::from(vec![f64::NEG_INFINITY])).unwrap().unwrap(), "-Infinity");
        assert_eq!(written(&Date32Array::from(vec![2_932_896])).unwrap().unwrap(), "9999-12-31");
        assert_eq!(written(&Date32Array::from(vec![-719_162])).unwrap().unwrap(), "0001-01-01");
        assert!(written(&Date32Array::from(vec![2_932_897])).unwrap_err().to_string().contains("`x`"));
    }
}
