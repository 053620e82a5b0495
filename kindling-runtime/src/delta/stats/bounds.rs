//! Reads the bounds that any writer may have put in the log. Writers round and cut them, so each is moved outwards by
//! as much as it can have lost.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, Decimal128Array, Int64Array, StringArray, StringViewArray};
use datafusion::arrow::compute::cast;
use datafusion::arrow::compute::kernels::cast_utils::string_to_datetime;
use datafusion::arrow::datatypes::DataType;

/// The digits that a number keeps when it passes through a float.
pub(super) const FLOAT_DIGITS: u8 = 15;

/// The bounds of a column of type `ty`, from the JSON value that each file has. It is `None` for a type whose bounds
/// cannot be trusted.
pub(super) fn read<'a>(values: impl Iterator<Item = Option<&'a str>>, ty: &DataType, upper: bool) -> Option<ArrayRef> {
    let outwards = if upper { 1 } else { -1 };
    let bounds: ArrayRef = match ty {
        DataType::Utf8View => Arc::new(values.map(|json| text(json?, upper)).collect::<StringViewArray>()),
        DataType::Int64 => Arc::new(values.map(|json| integer(json?, outwards)).collect::<Int64Array>()),
        DataType::Timestamp(..) => Arc::new(values.map(|json| timestamp(json?, outwards)).collect::<Int64Array>()),
        DataType::Decimal128(precision, scale) => {
            let bounds = values.map(|json| decimal(json?, *precision, *scale, upper));
            Arc::new(bounds.collect::<Decimal128Array>().with_data_type(ty.clone()))
        }
        DataType::Boolean | DataType::Int8 | DataType::Int16 | DataType::Int32 | DataType::Date32 => {
            Arc::new(values.map(|json| json.map(unquoted)).collect::<StringArray>())
        }
        // Some writers leave NaN out of a float's bounds, and DataFusion orders it above all.
        _ => return None,
    };
    cast(&bounds, ty).ok()
}

fn unquoted(json: &str) -> &str {
    json.trim_matches('"')
}

/// Text is cut at a length of the writer's choice. Spark then adds a character that is not the greatest there is.
fn text(json: &str, upper: bool) -> Option<String> {
    let text = serde_json::from_str::<String>(json).ok()?;
    let prefix = text.trim_end_matches([char::REPLACEMENT_CHARACTER, '\u{7f}']);
    Some(if upper { format!("{prefix}{}", char::MAX) } else { prefix.to_owned() })
}

fn integer(json: &str, outwards: i64) -> Option<i64> {
    /// No two neighbouring floats are further apart within the range of an `i64`.
    const WIDEST_STEP: i64 = 2048;
    let value: i64 = unquoted(json).parse().ok()?;
    let is_exact = value.unsigned_abs() < 1 << f64::MANTISSA_DIGITS;
    Some(if is_exact { value } else { value.saturating_add(outwards * WIDEST_STEP) })
}

/// The protocol asks for milliseconds, and some writers give only seconds.
fn timestamp(json: &str, outwards: i64) -> Option<i64> {
    let lost = if json.contains('.') { 999 } else { 999_999 };
    Some(string_to_datetime(&chrono::Utc, unquoted(json)).ok()?.timestamp_micros() + outwards * lost)
}

fn decimal(json: &str, precision: u8, scale: i8, upper: bool) -> Option<i128> {
    let unscaled = unquoted(json).parse::<f64>().ok()? * 10_f64.powi(scale.into());
    // This is several times what 15 digits and the product above can be off by.
    let error = unscaled.abs() * 1e-13;
    let bound = match upper {
        _ if error < 0.25 && precision <= FLOAT_DIGITS => unscaled.round(),
        true => (unscaled + error).ceil(),
        false => (unscaled - error).floor(),
    };
    let most = 10_i128.pow(precision.into()) - 1;
    bound.is_finite().then(|| (bound as i128).clamp(-most, most))
}
