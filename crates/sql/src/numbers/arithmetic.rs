//! `+`, `-`, `*`, `/` and `%`.
//!
//! DataFusion's integer arithmetic wraps around, and no setting changes that: <https://github.com/apache/datafusion/issues/3520>.

use datafusion::arrow::array::{ArrayRef, Datum};
use datafusion::arrow::compute::kernels::numeric;
use datafusion::arrow::datatypes::DataType;
use datafusion::arrow::error::ArrowError;
use datafusion::common::{DFSchema, Result, exec_err, plan_err};
use datafusion::logical_expr::{Expr, ExprSchemable, Operator, binary_expr, cast};
use datafusion::sql::sqlparser::ast;

use super::decimal::{self, is_quotient, scale};
use crate::define::{Arguments, Kernel};
use crate::dialect::Dialect;

const ADD: Kernel =
    Kernel { name: "kindling_add", returns: first_type, compute: |values| checked(values, numeric::add) };
const SUBTRACT: Kernel =
    Kernel { name: "kindling_subtract", returns: first_type, compute: |values| checked(values, numeric::sub) };
const MULTIPLY: Kernel =
    Kernel { name: "kindling_multiply", returns: first_type, compute: |values| checked(values, numeric::mul) };
const NEGATE: Kernel =
    Kernel { name: "kindling_negate", returns: first_type, compute: |values| Ok(numeric::neg(&values.array(0)?)?) };

pub(super) fn register(dialect: &mut Dialect) {
    dialect
        .functions
        .extend([ADD, SUBTRACT, MULTIPLY, NEGATE, decimal::DIVIDE, decimal::MULTIPLY].map(Kernel::function));
    dialect.expr_rewrites.extend([rewrite_operator, rewrite_negation]);
    dialect.expression_syntax.push(|expr| match expr {
        ast::Expr::BinaryOp { op: ast::BinaryOperator::BitwiseXor, .. } => {
            plan_err!("`^` is a power in PostgreSQL and an exclusive or in Spark; write `power(a, b)` or `a xor b`")
        }
        ast::Expr::BinaryOp { op: ast::BinaryOperator::DuckIntegerDivide | ast::BinaryOperator::MyIntegerDivide, .. } => {
            plan_err!("there is no `//` or `div`; `a / b` of integers has no fraction, and `trunc(a / b)` serves other numbers")
        }
        _ => Ok(()),
    });
}

fn first_type(types: &[DataType]) -> DataType {
    types[0].clone()
}

fn checked(
    values: &Arguments,
    operation: fn(&dyn Datum, &dyn Datum) -> Result<ArrayRef, ArrowError>,
) -> Result<ArrayRef> {
    match operation(&*values.datum(0)?, &*values.datum(1)?) {
        Err(ArrowError::ArithmeticOverflow(detail)) => {
            let wider = if values.returns == DataType::Int64 { "decimal(38, 0)" } else { "bigint" };
            exec_err!("integer overflow; cast an operand to {wider} ({detail})")
        }
        result => Ok(result?),
    }
}

fn rewrite_operator(expr: &Expr, schema: &DFSchema) -> Result<Option<Expr>> {
    let Expr::BinaryExpr(binary) = expr else { return Ok(None) };
    if !binary.op.is_numerical_operators() {
        return Ok(None);
    }
    let types = [binary.left.get_type(schema)?, binary.right.get_type(schema)?];
    let any = |test: fn(&DataType) -> bool| types.iter().any(test);
    let all = |test: fn(&DataType) -> bool| types.iter().all(test);
    let operands = |to: &dyn Fn(&DataType) -> DataType| -> Vec<Expr> {
        let operands = [&binary.left, &binary.right].into_iter().zip(&types);
        operands
            .map(|(operand, ty)| if to(ty) == *ty { Expr::clone(operand) } else { cast(Expr::clone(operand), to(ty)) })
            .collect()
    };
    let with_types = |to: &dyn Fn(&DataType) -> DataType| {
        let mut operands = operands(to);
        binary_expr(operands.remove(0), binary.op, operands.remove(0))
    };

    // Row numbers and sizes are unsigned in DataFusion, so their differences would wrap.
    if any(DataType::is_unsigned_integer) {
        return Ok(Some(with_types(&|ty| if ty.is_unsigned_integer() { DataType::Int64 } else { ty.clone() })));
    }
    if any(DataType::is_floating) && any(DataType::is_decimal) {
        return Ok(Some(with_types(&|_| DataType::Float64)));
    }
    if all(DataType::is_integer) {
        let kernel = match binary.op {
            Operator::Plus => ADD,
            Operator::Minus => SUBTRACT,
            Operator::Multiply => MULTIPLY,
            _ => return Ok(None),
        };
        let wider = if types[0].primitive_width() > types[1].primitive_width() { &types[0] } else { &types[1] };
        return Ok(Some(kernel.call(operands(&|_| wider.clone()))));
    }
    if !all(|ty| ty.is_integer() || matches!(ty, DataType::Decimal128(_, 0..))) {
        return Ok(None);
    }
    let decimals = || operands(&|ty| if ty.is_integer() { DataType::Decimal128(20, 0) } else { ty.clone() });
    Ok(match binary.op {
        Operator::Divide => Some(decimal::DIVIDE.call(decimals())),
        // The exact product would spend on its places the digits that its whole part needs.
        Operator::Multiply if any(is_quotient) && all(|ty| scale(ty) > 0) => Some(decimal::MULTIPLY.call(decimals())),
        _ => None,
    })
}

fn rewrite_negation(expr: &Expr, schema: &DFSchema) -> Result<Option<Expr>> {
    let Expr::Negative(operand) = expr else { return Ok(None) };
    let ty = operand.get_type(schema)?;
    let signed = if ty.is_unsigned_integer() { DataType::Int64 } else { ty };
    signed.is_integer().then(|| Ok(NEGATE.call(vec![operand.clone().cast_to(&signed, schema)?]))).transpose()
}

#[cfg(test)]
mod tests {
    use crate::testing::{check, check_error, check_query};

    #[test]
    fn integers_never_wrap() {
        check("j * 2000000000", "6000000000: Int64");
        check("j - j * j + n", "null: Int64");
        check("-j", "-3: Int32");
        check("i / 2", "3: Int64");
        check("i xor 2", "5: Int64");
        check_error("select 2 ^ 3", "power(a, b)");
        check_error("select j * cast(2000000000 as int) from t", "integer overflow; cast an operand to bigint");
        check_error("select i + 9223372036854775807 from t", "cast an operand to decimal(38, 0)");
        check_error("select -9223372036854775807 - 2", "overflow");
        check_error("select -(i - 8 - 9223372036854775807) from t", "overflow");
        check("case when i < 0 then i * 9223372036854775807 else 1 end", "1: Int64");
    }

    #[test]
    fn row_numbers_are_signed() {
        check("row_number() over () - (row_number() over () + row_number() over ())", "-1: Int64");
        check("(row_number() over () + 2) / 2", "1: Int64");
    }

    #[test]
    fn quotients_keep_their_digits() {
        check("2.0 / j", "0.666666666666666667: Decimal128(38, 18)");
        check("-2.0 / j", "-0.666666666666666667: Decimal128(38, 18)");
        check("round(4.10 / 4, 2)", "1.03: Decimal128(38, 2)");
        check("d / n", "null: Decimal128(38, 18)");
        check("9223372036854775807 / 7.000", "1317624576693539401.000000000000000000: Decimal128(38, 18)");
        check("(3000000.0 / 2) * (5000000 / 2.0)", "3750000000000.000000000000000000: Decimal128(38, 18)");
        check("(1.0 / 8) / (1.0 / 1000)", "125.000000000000000000: Decimal128(38, 18)");
        check("1e30 * 0.5", "5e29: Float64");
        check_error("select d / (i - 7) from t", "nullif");
        check_error("select 9223372036854775807 / 0.001", "cast an operand to double");
    }

    #[test]
    fn a_subquery_sees_the_resolved_type_of_an_outer_column() {
        check_query(
            "select i from (select i, d / 7 as q from t) o where exists (select 1 from t where 0.65 = o.q and t.i = o.i)",
            "7",
        );
    }
}
