//! Keeps DataFusion's simplifier from merging `IN` lists where that changes the result.
//!
//! It treats two lists on one value as sets of distinct constants. That is wrong if an item is null or a column, and
//! it gives true or false for a value that is null.

use datafusion::common::tree_node::TreeNode;
use datafusion::common::{DFSchema, Result, ScalarValue};
use datafusion::logical_expr::{Expr, Operator, binary_expr, lit, when};

use crate::dialect::Dialect;

pub(super) fn register(dialect: &mut Dialect) {
    dialect.expr_rewrites.extend([keep_only_constants, separate_lists]);
}

/// Compares by `=` each item that is not plainly a constant with a value.
fn keep_only_constants(expr: &Expr, _: &DFSchema) -> Result<Option<Expr>> {
    let Expr::InList(test) = expr else { return Ok(None) };
    if test.list.iter().all(is_constant) {
        return Ok(None);
    }
    let value = || Expr::clone(&test.expr);
    let (constants, others): (Vec<_>, Vec<_>) = test.list.iter().cloned().partition(is_constant);
    let listed = (!constants.is_empty()).then(|| value().in_list(constants, false));
    let compared = others.into_iter().map(|item| match item {
        Expr::Literal(..) => lit(ScalarValue::Boolean(None)),
        _ => value().eq(item),
    });
    Ok(listed.into_iter().chain(compared).reduce(Expr::or).map(|any| if test.negated { !any } else { any }))
}

fn is_constant(item: &Expr) -> bool {
    let is_doubtful = |part: &Expr| match part {
        Expr::Literal(value, _) => value.is_null(),
        Expr::ScalarFunction(call) => call.name() == "nullif",
        Expr::Cast(_) | Expr::Negative(_) | Expr::BinaryExpr(_) | Expr::Placeholder(_) | Expr::Alias(_) => false,
        _ => true,
    };
    matches!(item.exists(|part| Ok(is_doubtful(part))), Ok(false))
}

fn separate_lists(expr: &Expr, _: &DFSchema) -> Result<Option<Expr>> {
    let Expr::BinaryExpr(both) = expr else { return Ok(None) };
    if !matches!(both.op, Operator::And | Operator::Or) {
        return Ok(None);
    }
    let Some(right) = ListTest::of(&both.right) else { return Ok(None) };
    let Some(left) = ListTest::of(&both.left).filter(|left| left.value == right.value) else { return Ok(None) };
    // The union of two lists is right for a null too.
    if left.is_negated == right.is_negated && left.is_negated == (both.op == Operator::And) {
        return Ok(None);
    }
    let guarded = when(right.value.clone().is_not_null(), Expr::clone(&both.right)).end()?;
    Ok(Some(binary_expr(Expr::clone(&both.left), both.op, guarded)))
}

/// An expression that the simplifier makes one list of.
struct ListTest<'a> {
    value: &'a Expr,
    is_negated: bool,
}

impl<'a> ListTest<'a> {
    #[recursive::recursive]
    fn of(expr: &'a Expr) -> Option<Self> {
        match expr {
            Expr::InList(test) => Some(Self { value: &test.expr, is_negated: test.negated }),
            Expr::Not(inner) => Self::of(inner).map(|inner| Self { is_negated: !inner.is_negated, ..inner }),
            Expr::BinaryExpr(both) if matches!(both.op, Operator::And | Operator::Or) => {
                let part = |expr: &'a Expr| match expr {
                    Expr::BinaryExpr(test) if test.op == Operator::Eq && is_constant(&test.right) => {
                        Some(Self { value: &test.left, is_negated: false })
                    }
                    _ => Self::of(expr),
                };
                let is_negated = both.op == Operator::And;
                let right = part(&both.right).filter(|right| right.is_negated == is_negated)?;
                part(&both.left).filter(|left| left.is_negated == is_negated && left.value == right.value)
            }
            _ => None,
        }
    }
}
