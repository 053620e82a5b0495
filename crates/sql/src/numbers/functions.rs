//! Other engines' small functions of numbers: division that cannot fail, signs, and conversions.

use datafusion::arrow::datatypes::{DECIMAL128_MAX_PRECISION, DataType};
use datafusion::common::{Result, ScalarValue, plan_err};
use datafusion::functions::core::expr_fn::{coalesce, nullif};
use datafusion::functions::math;
use datafusion::logical_expr::{Expr, cast, lit, try_cast, when};

use crate::define::{Call, Macro};
use crate::dialect::Dialect;

const MACROS: &[Macro] = &[
    Macro {
        names: &["zeroifnull"],
        arguments: 1..=1,
        expand: |call| Ok(coalesce(vec![number(&call, 0)?, zero(&call, 0)?])),
    },
    Macro { names: &["nullifzero"], arguments: 1..=1, expand: |call| unless_zero(&call, 0) },
    Macro { names: &["try_divide", "safe_divide"], arguments: 2..=2, expand: |call| quotient(&call) },
    Macro { names: &["div0", "div0null"], arguments: 2..=2, expand: quotient_or_zero },
    Macro { names: &["mod"], arguments: 2..=2, expand: |call| Ok(number(&call, 0)? % number(&call, 1)?) },
    Macro { names: &["pmod"], arguments: 2..=2, expand: positive_remainder },
    Macro { names: &["sign"], arguments: 1..=1, expand: sign },
    Macro { names: &["square"], arguments: 1..=1, expand: |call| Ok(number(&call, 0)? * number(&call, 0)?) },
    Macro { names: &["ceil", "ceiling"], arguments: 1..=1, expand: |call| Ok(math::ceil().call(with_carry(call))) },
    Macro { names: &["floor"], arguments: 1..=1, expand: |call| Ok(math::floor().call(with_carry(call))) },
    Macro { names: &["truncate"], arguments: 1..=2, expand: |call| Ok(math::trunc().call(call.arguments)) },
    Macro {
        names: &["to_number", "to_decimal", "to_numeric", "try_to_number", "try_to_decimal", "try_to_numeric"],
        arguments: 1..=3,
        expand: to_decimal,
    },
    Macro {
        names: &["to_double", "try_to_double"],
        arguments: 1..=1,
        expand: |call| Ok(convert(&call, DataType::Float64)),
    },
    Macro {
        names: &["to_boolean", "try_to_boolean"],
        arguments: 1..=1,
        expand: |call| Ok(convert(&call, DataType::Boolean)),
    },
];

pub(crate) fn register(dialect: &mut Dialect) {
    dialect.macros.extend(MACROS.iter().cloned().flat_map(Macro::functions));
}

/// The argument at `at`. A null without a type is taken for an integer.
fn number(call: &Call, at: usize) -> Result<Expr> {
    match &call.types[at] {
        DataType::Null => Ok(cast(call.arguments[at].clone(), DataType::Int64)),
        ty if ty.is_numeric() => Ok(call.arguments[at].clone()),
        _ => plan_err!("argument {} of `{}` is no number; cast it to one", at + 1, call.name),
    }
}

/// The argument with room for one more digit. DataFusion keeps a decimal's type, which `ceil(9.5)` would overflow.
fn with_carry(mut call: Call) -> Vec<Expr> {
    match call.types[0] {
        DataType::Decimal128(digits @ ..DECIMAL128_MAX_PRECISION, scale) => {
            vec![cast(call.arguments.remove(0), DataType::Decimal128(digits + 1, scale))]
        }
        _ => call.arguments,
    }
}

/// Zero in the type of the argument at `at`, so that it does not widen a result.
fn zero(call: &Call, at: usize) -> Result<Expr> {
    Ok(lit(if call.types[at].is_numeric() { ScalarValue::new_zero(&call.types[at])? } else { 0_i64.into() }))
}

fn unless_zero(call: &Call, at: usize) -> Result<Expr> {
    let value = number(call, at)?;
    // `nullif` tells a float's negative zero from zero.
    if call.types[at].is_floating() {
        return when(math::expr_fn::abs(value.clone()).not_eq(zero(call, at)?), value).end();
    }
    Ok(nullif(value, zero(call, at)?))
}

/// It is null if the divisor is zero. The engines that have these functions keep the fraction of a quotient of integers.
fn quotient(call: &Call) -> Result<Expr> {
    let dividend = number(call, 0)?;
    let has_fraction = call.types.iter().any(|ty| ty.is_floating() || ty.is_decimal());
    Ok(if has_fraction { dividend } else { cast(dividend, DataType::Decimal128(20, 0)) } / unless_zero(call, 1)?)
}

fn quotient_or_zero(call: Call) -> Result<Expr> {
    let mut gives_zero = unless_zero(&call, 1)?.is_null().and(number(&call, 0)?.is_not_null());
    if call.name == "div0" {
        gives_zero = gives_zero.and(number(&call, 1)?.is_not_null());
    }
    when(gives_zero, lit(0_i8)).otherwise(quotient(&call)?)
}

fn positive_remainder(call: Call) -> Result<Expr> {
    let divisor = number(&call, 1)?;
    let remainder = number(&call, 0)? % divisor.clone();
    when(remainder.clone().lt(lit(0_i8)), (remainder.clone() + divisor.clone()) % divisor).otherwise(remainder)
}

fn sign(call: Call) -> Result<Expr> {
    let value = number(&call, 0)?;
    when(value.clone().is_null(), lit(ScalarValue::Int32(None)))
        .when(unless_zero(&call, 0)?.is_null(), lit(0_i32))
        .when(value.lt(zero(&call, 0)?), lit(-1_i32))
        .otherwise(lit(1_i32))
}

fn convert(call: &Call, to: DataType) -> Expr {
    let conversion = if call.name.starts_with("try_") { try_cast } else { cast };
    conversion(call.arguments[0].clone(), to)
}

/// Snowflake's `to_number(x, precision, scale)`, which has no places unless they are asked for.
fn to_decimal(call: Call) -> Result<Expr> {
    let digits = |at: usize, default: u8| match call.arguments.get(at).map(Expr::as_literal) {
        None => Some(default),
        Some(Some(ScalarValue::Int64(Some(digits)))) => u8::try_from(*digits).ok(),
        Some(_) => None,
    };
    match digits(1, DECIMAL128_MAX_PRECISION).zip(digits(2, 0)) {
        Some((precision @ 1..=DECIMAL128_MAX_PRECISION, scale)) if scale <= precision => {
            Ok(convert(&call, DataType::Decimal128(precision, scale as i8)))
        }
        Some(_) | None => plan_err!(
            "`{0}` takes a precision up to 38 and a scale, but no format; write `{0}(replace(x, ',', ''), 10, 2)`",
            call.name
        ),
    }
}

#[cfg(test)]
mod tests {
    use crate::testing::{check, check_error, check_query};

    #[test]
    fn rounding_may_add_a_digit() {
        check("ceil(9.5)", "10.0: Decimal128(3, 1)");
        check("floor(-0.25)", "-1.00: Decimal128(3, 2)");
        check("round(99.95, 1) + ceiling(f)", "103.0: Float64");
    }

    #[test]
    fn zeros_and_nulls_are_swapped() {
        check("zeroifnull(nullif(d, d))", "0.00: Decimal128(10, 2)");
        check("nullifzero(j - j)", "null: Int32");
        check_query("select zeroifnull(null), nullifzero(-f * 0), nullifzero(f) from t", "0,null,2.5");
        check_error("select zeroifnull(s) from t", "is no number");
    }

    #[test]
    fn division_by_zero_does_not_fail() {
        check("try_divide(i, 2)", "3.500000000000000000: Decimal128(38, 18)");
        check("safe_divide(f, i - 7)", "null: Float64");
        check("div0(d, i - 7)", "0.000000000000000000: Decimal128(38, 18)");
        check_query(
            "select div0(f, n), div0null(f, n), div0(n, 0), div0(f, 2), try_divide(1, 0), div0(null, null) from t",
            "null,0.0,null,1.25,null,null",
        );
    }

    #[test]
    fn remainders_and_signs() {
        check_query("select mod(-i, j), pmod(-i, j), mod(d, 2), square(j), ceiling(f) from t", "-1,2,0.55,9,3.0");
        check_query("select sign(-d), sign(-f * 0), sign(i), sign(n), sign(null) from t", "-1,0,1,null,null");
    }

    #[test]
    fn text_is_converted() {
        check("to_number('12.5')", "13: Decimal128(38, 0)");
        check("try_to_decimal(' 1.255', 5, 2)", "1.26: Decimal128(5, 2)");
        check_query(
            "select try_to_number(s), try_to_double('1e3'), try_to_boolean('yes'), try_to_boolean(s) from t",
            "null,1000.0,true,null",
        );
        check_error("select to_number('1,000', '9,999')", "no format");
    }
}
