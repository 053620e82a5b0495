//! Casts between numbers that can change a value.
//!
//! Arrow cuts off the fraction where a cast to an integer should round. And in a comparison with a literal, DataFusion's
//! simplifier removes any cast between integers and decimals, as if it changed nothing. It cannot see into a function.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray};
use datafusion::arrow::compute::{CastOptions, cast, cast_with_options};
use datafusion::arrow::datatypes::{DECIMAL128_MAX_PRECISION, DataType, Float64Type};
use datafusion::common::{DFSchema, Result, ScalarValue};
use datafusion::logical_expr::{Expr, ExprSchemable, lit};

use super::decimal::scale;
use crate::define::{Arguments, Kernel};
use crate::dialect::Dialect;

/// The second argument of both is a null of the type to cast to.
const CAST: Kernel =
    Kernel { name: "kindling_cast", returns: |types| types[1].clone(), compute: |values| rounding_cast(values, false) };
const TRY_CAST: Kernel = Kernel {
    name: "kindling_try_cast",
    returns: |types| types[1].clone(),
    compute: |values| rounding_cast(values, true),
};

pub(super) fn register(dialect: &mut Dialect) {
    dialect.functions.extend([CAST, TRY_CAST].map(Kernel::function));
    dialect.expr_rewrites.push(rewrite_cast);
}

fn rewrite_cast(expr: &Expr, schema: &DFSchema) -> Result<Option<Expr>> {
    let (kernel, value, to) = match expr {
        Expr::Cast(cast) => (CAST, &cast.expr, cast.field.data_type()),
        Expr::TryCast(cast) => (TRY_CAST, &cast.expr, cast.field.data_type()),
        _ => return Ok(None),
    };
    if !to.is_integer() && !to.is_decimal() {
        return Ok(None);
    }
    let from = value.get_type(schema)?;
    let rounds = scale(&from) > scale(to) || (from.is_floating() && to.is_integer());
    let may_give_null = kernel == TRY_CAST && from.is_numeric() && from != *to;
    (rounds || may_give_null)
        .then(|| Ok(kernel.call(vec![Expr::clone(value), lit(ScalarValue::try_from(to)?)])))
        .transpose()
}

/// A decimal's half is rounded away from zero, and a float's to the even integer, as in PostgreSQL and DuckDB.
fn rounding_cast(arguments: &Arguments, null_if_too_large: bool) -> Result<ArrayRef> {
    let mut values = arguments.array(0)?;
    if arguments.returns.is_integer() && values.data_type().is_floating() {
        let floats = cast(&values, &DataType::Float64)?;
        values = Arc::new(floats.as_primitive::<Float64Type>().unary::<_, Float64Type>(f64::round_ties_even));
    } else if arguments.returns.is_integer() && scale(values.data_type()) > 0 {
        values = cast(&values, &DataType::Decimal128(DECIMAL128_MAX_PRECISION, 0))?;
    }
    Ok(cast_with_options(
        &values,
        &arguments.returns,
        &CastOptions { safe: null_if_too_large, ..CastOptions::default() },
    )?)
}

#[cfg(test)]
mod tests {
    use crate::testing::{check, check_error};

    #[test]
    fn casts_to_integers_round() {
        check("cast(d as int)", "5: Int32");
        check("cast(-2.5 as bigint)", "-3: Int64");
        check("cast(f as int)", "2: Int32");
        check("cast(f + 1 as int)", "4: Int32");
        check("try_cast(f * 1e10 as int)", "null: Int32");
        check_error("select cast(d * 1000000000 as int) from t", "out of range");
    }

    #[test]
    fn a_comparison_keeps_its_cast() {
        check("cast(d as int) = 5", "true: Boolean");
        check("cast(d as decimal(5, 1)) in (4.6, 9.9)", "true: Boolean");
        check("try_cast(i * 1000000000 as int) > 0", "null: Boolean");
        check("try_cast(d as decimal(2, 2)) < 9", "null: Boolean");
    }
}
