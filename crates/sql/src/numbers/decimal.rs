//! Quotients of decimals, and products of those. Both are rounded to [`QUOTIENT_SCALE`] places.
//!
//! Arrow gives a quotient only four more places than its dividend has, and cuts off the rest.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, Decimal128Array};
use datafusion::arrow::compute::try_binary;
use datafusion::arrow::datatypes::{DECIMAL128_MAX_PRECISION, DataType, Decimal128Type, DecimalType, i256};
use datafusion::arrow::error::ArrowError;
use datafusion::common::Result;

use crate::define::{Arguments, Kernel};

/// This leaves 20 digits before the point, which hold any `i64`.
const QUOTIENT_SCALE: i8 = 18;

pub(super) const DIVIDE: Kernel = Kernel {
    name: "kindling_decimal_divide",
    returns: |types| quotient_type(&types[0]),
    compute: |arguments| combine(arguments, |a, b, [of_a, of_b, of_result]| divide(a, b, of_result - of_a + of_b)),
};

pub(super) const MULTIPLY: Kernel = Kernel {
    name: "kindling_decimal_multiply",
    returns: |types| quotient_type(if scale(&types[0]) > scale(&types[1]) { &types[0] } else { &types[1] }),
    compute: |arguments| {
        combine(arguments, |a, b, [of_a, of_b, of_result]| {
            let product = i256::from_i128(a).wrapping_mul(i256::from_i128(b));
            rounded_quotient(product, power_of_ten(of_a + of_b - of_result)?)
        })
    },
};

/// Whether `ty` is that of a quotient or an average of decimals. Its last digits say nothing of the data's precision.
pub fn is_quotient(ty: &DataType) -> bool {
    *ty == DataType::Decimal128(DECIMAL128_MAX_PRECISION, QUOTIENT_SCALE)
}

pub(super) fn quotient_type(dividend: &DataType) -> DataType {
    DataType::Decimal128(DECIMAL128_MAX_PRECISION, scale(dividend).max(QUOTIENT_SCALE))
}

/// The places after the point of an integer or a decimal.
pub(super) fn scale(ty: &DataType) -> i8 {
    if let DataType::Decimal128(_, scale) = ty { *scale } else { 0 }
}

/// `dividend` times ten to the power of `shift`, over `divisor`. A half is rounded away from zero.
pub(super) fn divide(dividend: i128, divisor: i128, shift: i8) -> Result<i128, ArrowError> {
    if divisor == 0 {
        let way_on = "Divide by zero; divide by `nullif(x, 0)` to get null there";
        return Err(ArrowError::ComputeError(way_on.into()));
    }
    // Most values are small enough for 128 bits, which are several times as fast.
    if let Some(shifted) = 10_i128.checked_pow(shift as u32).and_then(|factor| dividend.checked_mul(factor)) {
        let rounds_away = (shifted % divisor).unsigned_abs() >= divisor.unsigned_abs().div_ceil(2);
        return within_precision(Some(
            shifted / divisor + i128::from(rounds_away) * shifted.signum() * divisor.signum(),
        ));
    }
    let shifted = i256::from_i128(dividend).checked_mul(power_of_ten(shift)?).ok_or_else(too_large)?;
    rounded_quotient(shifted, i256::from_i128(divisor))
}

fn rounded_quotient(dividend: i256, divisor: i256) -> Result<i128, ArrowError> {
    let remainder = dividend.wrapping_rem(divisor).wrapping_abs();
    let rounds_away = remainder >= divisor.wrapping_abs().wrapping_sub(remainder);
    let step = if rounds_away { dividend.signum().wrapping_mul(divisor.signum()) } else { i256::ZERO };
    within_precision(dividend.wrapping_div(divisor).wrapping_add(step).to_i128())
}

fn power_of_ten(exponent: i8) -> Result<i256, ArrowError> {
    i256::from_i128(10).checked_pow(exponent as u32).ok_or_else(too_large)
}

fn within_precision(value: Option<i128>) -> Result<i128, ArrowError> {
    value
        .filter(|value| Decimal128Type::is_valid_decimal_precision(*value, DECIMAL128_MAX_PRECISION))
        .ok_or_else(too_large)
}

fn too_large() -> ArrowError {
    ArrowError::ArithmeticOverflow(
        "a quotient of decimals has at most 20 digits before the point; cast an operand to double".into(),
    )
}

/// Applies `operation` to each pair of unscaled values. It is also given the scales of both, and that of the result.
fn combine(
    arguments: &Arguments,
    operation: impl Fn(i128, i128, [i8; 3]) -> Result<i128, ArrowError>,
) -> Result<ArrayRef> {
    let left = arguments.array(0)?;
    let right = arguments.array(1)?;
    let scales = [left.data_type(), right.data_type(), &arguments.returns].map(scale);
    let results: Decimal128Array =
        try_binary(left.as_primitive::<Decimal128Type>(), right.as_primitive::<Decimal128Type>(), |a, b| {
            operation(a, b, scales)
        })?;
    Ok(Arc::new(results.with_data_type(arguments.returns.clone())))
}
