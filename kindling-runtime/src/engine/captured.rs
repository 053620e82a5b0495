//! Puts the lists and the expressions that `sql!` has captured in their places in a query.
//!
//! They must be there while it is planned, since an expression may be an aggregate or a key of the grouping. So each
//! becomes an operator that only our planner knows.

use std::ops::ControlFlow;
use std::sync::Arc;

use datafusion::common::{DFSchema, Result, ScalarValue};
use datafusion::execution::{FunctionRegistry, SessionState};
use datafusion::logical_expr::planner::{ExprPlanner, PlannerResult, RawBinaryExpr};
use datafusion::prelude::{Expr, lit};
use datafusion::sql::parser::Statement;
use datafusion::sql::sqlparser::ast;

/// What the name of such a placeholder starts with. Its position follows.
const PLACEHOLDER: &str = "$__captured_";
/// The left operand of the first is null, and that of the second is to be looked for in the list.
const VALUE: &str = "captured at";
const IN_LIST: &str = "in the list captured at";

/// A capture that is no plain value.
#[derive(Debug, Clone)]
pub enum Captured {
    /// The items of a list, and a null of their type.
    List(Vec<ScalarValue>, ScalarValue),
    /// An expression.
    Expression(Expr),
}

/// The captures of one query.
#[derive(Debug, Clone, Default)]
pub(crate) struct Captures(Vec<Captured>);

impl Captures {
    /// Adds one, and gives the placeholder for it.
    pub(super) fn add(&mut self, captured: Captured) -> String {
        self.0.push(captured);
        format!("{PLACEHOLDER}{}", self.0.len() - 1)
    }

    /// Changes `statement`, and the `state` that is to plan it.
    pub(super) fn apply(self, statement: &mut Statement, state: &mut SessionState) -> Result<()> {
        let (Statement::Statement(statement), [_, ..]) = (statement, &self.0[..]) else { return Ok(()) };
        let operator = |left, name: &str, right| {
            let op = ast::BinaryOperator::Custom(name.into());
            ast::Expr::BinaryOp { left, op, right }
        };
        let _ = ast::visit_expressions_mut(statement, |expr| {
            match expr {
                ast::Expr::Value(ast::ValueWithSpan { value: ast::Value::Placeholder(name), .. }) => {
                    if let Some(position) = name.strip_prefix(PLACEHOLDER) {
                        let position = ast::Expr::value(ast::Value::Number(position.into(), false));
                        *expr = operator(Box::new(ast::Expr::value(ast::Value::Null)), VALUE, Box::new(position));
                    }
                }
                ast::Expr::InList { expr: value, list, negated } => {
                    if let [ast::Expr::BinaryOp { op: ast::BinaryOperator::Custom(name), right, .. }] = &list[..]
                        && name == VALUE
                    {
                        let test = operator(value.clone(), IN_LIST, right.clone());
                        let not = |test| ast::Expr::UnaryOp { op: ast::UnaryOperator::Not, expr: Box::new(test) };
                        *expr = if *negated { not(test) } else { test };
                    }
                }
                _ => {}
            }
            ControlFlow::<()>::Continue(())
        });
        state.register_expr_planner(Arc::new(self))
    }
}

impl ExprPlanner for Captures {
    fn plan_binary_op(&self, raw: RawBinaryExpr, _: &DFSchema) -> Result<PlannerResult<RawBinaryExpr>> {
        let (ast::BinaryOperator::Custom(name), Expr::Literal(ScalarValue::Int64(Some(at)), _)) = (&raw.op, &raw.right)
        else {
            return Ok(PlannerResult::Original(raw));
        };
        Ok(PlannerResult::Planned(match (name.as_str(), self.0.get(*at as usize)) {
            (VALUE, Some(Captured::Expression(expr))) => expr.clone(),
            (VALUE, Some(Captured::List(items, null))) => {
                lit(ScalarValue::List(ScalarValue::new_list_nullable(items, &null.data_type())))
            }
            (IN_LIST, Some(Captured::Expression(expr))) => raw.left.eq(expr.clone()),
            // Nothing is in an empty list, not even a null.
            (IN_LIST, Some(Captured::List(items, _))) if items.is_empty() => lit(false),
            (IN_LIST, Some(Captured::List(items, _))) => {
                raw.left.in_list(items.iter().cloned().map(lit).collect(), false)
            }
            _ => return Ok(PlannerResult::Original(raw)),
        }))
    }
}
