//! Rows of values are compared value by value, so a null in one makes the result unknown.
//!
//! DataFusion compares them as structs, in which nulls are equal, and refuses a subquery of several columns.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::{Result, plan_err};
use datafusion::sql::sqlparser::ast::{self, BinaryOperator};

use crate::define::Kernel;
use crate::define::syntax::{binary, call};
use crate::dialect::Dialect;

/// Carries `(a, b) IN (query)` through the planner as a call on `a`, `b` and `EXISTS (query)`. It is never run.
pub(super) const ROW_IN: Kernel = Kernel {
    name: "kindling_row_in",
    returns: |_| DataType::Boolean,
    compute: |_| plan_err!("a subquery cannot be used here"),
};

pub(super) fn register(dialect: &mut Dialect) {
    dialect.macros.push(ROW_IN.function());
    dialect.expression_syntax.push(rewrite);
}

fn rewrite(expr: &mut ast::Expr) -> Result<()> {
    use ast::Expr::{AllOp, AnyOp, BinaryOp, InList, InSubquery, Subquery, Tuple};
    let in_query = |row: &[ast::Expr], query: &ast::Query| {
        let rows = ast::Expr::Exists { subquery: Box::new(query.clone()), negated: false };
        call(ROW_IN.name, row.iter().cloned().chain([rows]).collect())
    };
    let (test, is_negated) = match &*expr {
        InSubquery { expr, subquery, negated } => match &**expr {
            Tuple(row) => (in_query(row, subquery), *negated),
            _ => return Ok(()),
        },
        AnyOp { left, compare_op: op @ BinaryOperator::Eq, right, .. }
        | AllOp { left, compare_op: op @ BinaryOperator::NotEq, right } => match (&**left, &**right) {
            (Tuple(row), Subquery(query)) => (in_query(row, query), *op == BinaryOperator::NotEq),
            _ => return Ok(()),
        },
        BinaryOp { left, op: op @ (BinaryOperator::Eq | BinaryOperator::NotEq), right } => match equal(left, right) {
            Some(test) => (test, *op == BinaryOperator::NotEq),
            None => return Ok(()),
        },
        InList { expr, list, negated } => {
            let tests: Option<Vec<_>> = list.iter().map(|item| equal(expr, item)).collect();
            let Some(test) = tests.and_then(any) else { return Ok(()) };
            (test, *negated)
        }
        _ => return Ok(()),
    };
    let test = Box::new(test);
    *expr = if is_negated {
        ast::Expr::UnaryOp { op: ast::UnaryOperator::Not, expr: test }
    } else {
        ast::Expr::Nested(test)
    };
    Ok(())
}

/// The test that two rows are equal, if both are rows of the same length.
fn equal(left: &ast::Expr, right: &ast::Expr) -> Option<ast::Expr> {
    let (ast::Expr::Tuple(left), ast::Expr::Tuple(right)) = (left, right) else { return None };
    let tests = left.iter().zip(right).map(|(left, right)| binary(left.clone(), BinaryOperator::Eq, right.clone()));
    tests.reduce(|all, next| binary(all, BinaryOperator::And, next)).filter(|_| left.len() == right.len())
}

/// The disjunction of `tests`. It is balanced, so that a long list makes no deep tree.
fn any(mut tests: Vec<ast::Expr>) -> Option<ast::Expr> {
    if tests.len() < 2 {
        return tests.pop();
    }
    let second_half = tests.split_off(tests.len() / 2);
    Some(binary(any(tests)?, BinaryOperator::Or, any(second_half)?))
}
