//! A literal with a point, such as `1.15`, is a decimal. One with an exponent, or with over 38 digits, is a float.

use std::ops::ControlFlow;

use datafusion::arrow::datatypes::{DECIMAL128_MAX_PRECISION, DataType};
use datafusion::common::tree_node::Transformed;
use datafusion::common::{Result, ScalarValue};
use datafusion::logical_expr::{Expr, lit};
use datafusion::sql::sqlparser::ast;

use crate::dialect::Dialect;

pub(super) fn register(dialect: &mut Dialect) {
    dialect.expression_syntax.push(|expr| {
        cast_to_float_if(expr, |digits| matches!(number_literal(digits), Some(ScalarValue::Float64(_))));
        Ok(())
    });
    dialect.query_syntax.push(floats_start_recursions);
}

/// The value that `text` has as a literal, if it is a finite number.
pub fn number_literal(text: &str) -> Option<ScalarValue> {
    if let Ok(integer) = text.parse::<i64>() {
        return Some(integer.into());
    }
    let float = text.parse::<f64>().ok().filter(|float| float.is_finite())?;
    let scale = text.split_once('.').map_or(0, |(_, fraction)| fraction.len());
    let Ok(unscaled) = text.replacen('.', "", 1).parse::<i128>() else { return Some(float.into()) };
    let precision = scale.max(unscaled.unsigned_abs().to_string().len());
    let fits = precision <= DECIMAL128_MAX_PRECISION.into();
    Some(if fits { ScalarValue::Decimal128(Some(unscaled), precision as u8, scale as i8) } else { float.into() })
}

fn cast_to_float_if(expr: &mut ast::Expr, applies: impl Fn(&str) -> bool) {
    if let ast::Expr::Value(literal) = expr
        && let ast::Value::Number(digits, _) = &literal.value
        && applies(digits)
    {
        *expr = ast::Expr::Cast {
            kind: ast::CastKind::Cast,
            expr: Box::new(ast::Expr::value(ast::Value::SingleQuotedString(digits.clone()))),
            data_type: ast::DataType::DoublePrecision,
            array: false,
            format: None,
        };
    }
}

/// A recursive query casts every step to the types of its first. Were `100.0` a decimal there, each step would be rounded
/// to one place.
fn floats_start_recursions(query: &mut ast::Query) -> Result<()> {
    let recursive = query.with.iter_mut().filter(|with| with.recursive).flat_map(|with| &mut with.cte_tables);
    for table in recursive {
        if let ast::SetExpr::SetOperation { left, .. } = &mut *table.query.body {
            let _ = ast::visit_expressions_mut(left, |expr| {
                cast_to_float_if(expr, |digits| digits.contains('.'));
                ControlFlow::<()>::Continue(())
            });
        }
    }
    Ok(())
}

/// Makes a literal of a literal's cast to a number. If the value does not fit, the cast stays and fails when it is run.
pub(crate) fn fold_literal_cast(expr: Expr) -> Transformed<Expr> {
    let Expr::Cast(cast) = &expr else { return Transformed::no(expr) };
    let to = cast.field.data_type();
    let folded = cast.expr.as_literal().filter(|_| to.is_numeric()).map(|value| match value {
        // Arrow divides by a power of ten, which can miss the nearest float.
        ScalarValue::Decimal128(..) if to.is_floating() => value.cast_to(&DataType::Utf8)?.cast_to(to),
        _ => value.cast_to(to),
    });
    match folded {
        Some(Ok(value)) => Transformed::yes(lit(value)),
        None | Some(Err(_)) => Transformed::no(expr),
    }
}

/// `1.5e-3` as `0.0015`. It is `None` unless `text` is a number with an exponent that a float could have.
pub fn without_exponent(text: &str) -> Option<String> {
    let (mantissa, exponent) = text.trim().split_once(['e', 'E'])?;
    let exponent = exponent.parse::<isize>().ok().filter(|exponent| exponent.unsigned_abs() < 400)?;
    let sign = if mantissa.starts_with('-') { "-" } else { "" };
    let unsigned = mantissa.strip_prefix(['-', '+']).unwrap_or(mantissa);
    let digits = unsigned.replacen('.', "", 1);
    if digits.is_empty() || !digits.bytes().all(|byte| byte.is_ascii_digit()) {
        return None;
    }
    let point = unsigned.find('.').unwrap_or(digits.len()) as isize + exponent;
    Some(match usize::try_from(point) {
        Ok(point) if point >= digits.len() => format!("{sign}{digits:0<point$}"),
        Ok(point) => format!("{sign}0{}.{}", &digits[..point], &digits[point..]),
        Err(_) => format!("{sign}0.{}{digits}", "0".repeat(point.unsigned_abs())),
    })
}

#[cfg(test)]
mod tests {
    use crate::testing::{check, check_query};

    #[test]
    fn literals_are_exact() {
        check("0.1 + 0.2 = 0.3", "true: Boolean");
        check("d * 1.15", "5.2325: Decimal128(14, 4)");
        check("round(1.005, 2)", "1.01: Decimal128(4, 2)");
        check("round(d, 1)", "4.6: Decimal128(10, 1)");
        check("-1.5e3", "-1500.0: Float64");
        check("0.1234567890123456789012345678901234567890", "0.12345678901234568: Float64");
        check("3.141592653589793238 = pi()", "true: Boolean");
    }

    #[test]
    fn functions_of_floats_take_them() {
        check("power(4.0, 0.5)", "2.0: Float64");
        check("power(1.5, -2) * 9", "4.0: Float64");
        check("sqrt(2.25)", "1.5: Float64");
        check("log(2.0, 8.0)", "3.0: Float64");
        check("percentile_cont(0.5) within group (order by f)", "2.5: Float64");
        check("approx_percentile_cont(f, 0.5)", "2.5: Float64");
        check("lag(f, 1, 0.25) over ()", "0.25: Float64");
    }

    #[test]
    fn a_recursion_is_not_rounded_to_its_first_literal() {
        let query =
            "with recursive r as (select 1.0 as x union all select x * 1.25 from r where x < 1.5) select max(x) from r";
        check_query(query, "1.5625");
    }
}
