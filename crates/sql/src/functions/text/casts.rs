//! Casts between text and numbers with an exponent.
//!
//! Arrow cannot read `1e3` as a decimal. It writes `1e20` and `0.00001` where PostgreSQL and DuckDB
//! write `1e+20` and `1e-05`.

use std::borrow::Cow;

use datafusion::arrow::array::{ArrayRef, AsArray};
use datafusion::arrow::datatypes::{DataType, Float32Type, Float64Type};
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{DFSchema, Result};
use datafusion::logical_expr::{Expr, ExprSchemable, Operator, cast};

use crate::define::texts::{literal_text, strict_cast, text_array, texts};
use crate::define::{Arguments, Kernel};
use crate::dialect::Dialect;
use crate::numbers::without_exponent;

const FLOAT_AS_TEXT: Kernel =
    Kernel { name: "kindling_float_as_text", returns: |_| DataType::Utf8View, compute: floats_as_text };
const WITHOUT_EXPONENT: Kernel = Kernel {
    name: "kindling_without_exponent",
    returns: |_| DataType::Utf8View,
    compute: |arguments| {
        let texts = texts(arguments, 0)?;
        text_array(texts.iter().map(|text| Ok(text.map(|text| without_exponent(text).map_or(text.into(), Cow::Owned)))))
    },
};

pub(super) fn register(dialect: &mut Dialect) {
    dialect.functions.extend([FLOAT_AS_TEXT, WITHOUT_EXPONENT].map(Kernel::function));
    dialect.expr_rewrites.extend([rewrite_cast, cast_concatenated]);
}

fn rewrite_cast(expr: &Expr, schema: &DFSchema) -> Result<Option<Expr>> {
    let (value, to) = match expr {
        Expr::Cast(cast) => (&*cast.expr, cast.field.data_type()),
        Expr::TryCast(cast) => (&*cast.expr, cast.field.data_type()),
        _ => return Ok(None),
    };
    let is_plain = matches!(value, Expr::ScalarFunction(call) if call.name() == WITHOUT_EXPONENT.name)
        || literal_text(value).is_some_and(|text| without_exponent(text).is_none());
    let kernel = if to.is_string() && value.get_type(schema)?.is_floating() {
        FLOAT_AS_TEXT
    } else if to.is_decimal() && !is_plain && value.get_type(schema)?.is_string() {
        WITHOUT_EXPONENT
    } else {
        return Ok(None);
    };
    Ok(Some(expr.clone().map_children(|value| Ok(Transformed::yes(kernel.call(vec![value]))))?.data))
}

/// Makes the casts in a concatenation explicit, so that a value reads there as it does when it is cast.
fn cast_concatenated(expr: &Expr, schema: &DFSchema) -> Result<Option<Expr>> {
    let concatenates = match expr {
        Expr::BinaryExpr(binary) if binary.op == Operator::StringConcat => {
            binary.left.get_type(schema)?.is_string() || binary.right.get_type(schema)?.is_string()
        }
        Expr::ScalarFunction(call) => matches!(call.name(), "concat" | "concat_ws"),
        _ => false,
    };
    if !concatenates {
        return Ok(None);
    }
    let rewritten = expr.clone().map_children(|operand| {
        let ty = operand.get_type(schema)?;
        Ok(match ty.is_floating() || matches!(ty, DataType::Timestamp(..)) {
            true => Transformed::yes(cast(operand, DataType::Utf8)),
            false => Transformed::no(operand),
        })
    })?;
    Ok(rewritten.transformed.then_some(rewritten.data))
}

fn floats_as_text(arguments: &Arguments) -> Result<ArrayRef> {
    /// Rust chooses the same digits and the same notation as DuckDB, but writes the exponent shorter.
    fn text(float: impl std::fmt::Debug) -> String {
        let text = format!("{float:?}");
        match text.split_once('e').and_then(|(digits, exponent)| Some((digits, exponent.parse::<i32>().ok()?))) {
            Some((digits, exponent)) => format!("{digits}e{exponent:+03}"),
            None => text,
        }
    }
    let floats = arguments.array(0)?;
    if let Some(floats) = floats.as_primitive_opt::<Float32Type>() {
        return text_array(floats.iter().map(|float| Ok(float.map(text))));
    }
    let floats = strict_cast(&floats, &DataType::Float64)?;
    text_array(floats.as_primitive::<Float64Type>().iter().map(|float| Ok(float.map(text))))
}

#[cfg(test)]
mod tests {
    use crate::testing::{check, check_error, check_query};

    #[test]
    fn decimals_are_read_with_an_exponent() {
        check("cast(i || 'e3' as decimal(6, 1))", "7000.0: Decimal128(6, 1)");
        check("try_cast(' -1.25E-1 ' as decimal(6, 2))", "-0.13: Decimal128(6, 2)");
        check("cast('1.234e+2' as decimal(6, 2))", "123.40: Decimal128(6, 2)");
        check("cast('5e-3' as decimal(6, 3))", "0.005: Decimal128(6, 3)");
        check_query("select try_cast('1e9' as decimal(6, 2)), try_cast('e1' as decimal(6, 2))", "null,null");
        check_error("select cast(s as decimal(6, 2)) from t", "abc");
    }

    #[test]
    fn floats_are_written_with_a_full_exponent() {
        check_query(
            "select (f * 4e19)::text, 1e-5::text, 1e-4::text, (f * 2)::text, 0.1::real::text from t",
            "1e+20,1e-05,0.0001,5.0,0.1",
        );
        check_query("select s || 1.5e-7, concat(1e16, null, s), s || null from t", "abc1.5e-07,1e+16abc,null");
    }
}
