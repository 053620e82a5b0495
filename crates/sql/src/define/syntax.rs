//! Builds and reads parsed SQL, for the rewrites of syntax.

use std::ops::ControlFlow;

use datafusion::common::Result;
use datafusion::sql::sqlparser::ast::{self, VisitMut, VisitorMut};

pub(crate) fn call(name: &str, arguments: Vec<ast::Expr>) -> ast::Expr {
    ast::Expr::Function(ast::Function {
        name: ast::Ident::new(name).into(),
        uses_odbc_syntax: false,
        parameters: ast::FunctionArguments::None,
        args: ast::FunctionArguments::List(ast::FunctionArgumentList {
            duplicate_treatment: None,
            args: unnamed(arguments),
            clauses: Vec::new(),
        }),
        filter: None,
        null_treatment: None,
        over: None,
        within_group: Vec::new(),
    })
}

pub(crate) fn unnamed(arguments: Vec<ast::Expr>) -> Vec<ast::FunctionArg> {
    arguments.into_iter().map(|argument| ast::FunctionArg::Unnamed(ast::FunctionArgExpr::Expr(argument))).collect()
}

pub(crate) fn cast(value: ast::Expr, data_type: ast::DataType) -> ast::Expr {
    ast::Expr::Cast { kind: ast::CastKind::Cast, expr: Box::new(value), data_type, array: false, format: None }
}

pub(crate) fn binary(left: ast::Expr, op: ast::BinaryOperator, right: ast::Expr) -> ast::Expr {
    ast::Expr::BinaryOp { left: Box::new(left), op, right: Box::new(right) }
}

/// Moves `expr` out, and leaves a null in its place.
pub(crate) fn take(expr: &mut ast::Expr) -> ast::Expr {
    std::mem::replace(expr, ast::Expr::value(ast::Value::Null))
}

pub(crate) fn table_alias(name: ast::Ident, columns: Vec<ast::Ident>) -> ast::TableAlias {
    let columns = columns.into_iter().map(|name| ast::TableAliasColumnDef { name, data_type: None }).collect();
    ast::TableAlias { explicit: true, name, columns, at: None }
}

/// A name as DataFusion reads it, which is in lower case unless it is quoted.
pub(crate) fn normalized(name: &ast::Ident) -> String {
    if name.quote_style.is_some() { name.value.clone() } else { name.value.to_ascii_lowercase() }
}

/// The name of a function, if it has one part.
pub(crate) fn simple_name(name: &ast::ObjectName) -> Option<String> {
    let [part] = &name.0[..] else { return None };
    part.as_ident().map(normalized)
}

/// The name of a function or a type as the planner looks it up.
pub(crate) fn lookup_name(name: &ast::ObjectName) -> String {
    simple_name(name).unwrap_or_else(|| name.to_string())
}

/// Calls `rewrite` on each `SELECT` of `body`, but not on those of the queries within it.
#[recursive::recursive]
pub(crate) fn for_each_select(
    body: &mut ast::SetExpr,
    rewrite: impl Fn(&mut ast::Select) -> Result<()> + Copy,
) -> Result<()> {
    match body {
        ast::SetExpr::Select(select) => rewrite(select),
        ast::SetExpr::SetOperation { left, right, .. } => {
            for_each_select(left, rewrite)?;
            for_each_select(right, rewrite)
        }
        _ => Ok(()),
    }
}

/// Calls `rewrite` on each list of joins in `tables`, and on those in parentheses within it.
pub(crate) fn for_each_join_list(
    tables: &mut ast::TableWithJoins,
    rewrite: impl Fn(&mut ast::TableWithJoins) -> Result<()> + Copy,
) -> Result<()> {
    for mut table in factors(tables) {
        while let ast::TableFactor::Pivot { table: input, .. } | ast::TableFactor::Unpivot { table: input, .. } = table
        {
            table = input;
        }
        if let ast::TableFactor::NestedJoin { table_with_joins, .. } = table {
            for_each_join_list(table_with_joins, rewrite)?;
        }
    }
    rewrite(tables)
}

pub(crate) fn factors(tables: &mut ast::TableWithJoins) -> impl Iterator<Item = &mut ast::TableFactor> {
    std::iter::once(&mut tables.relation).chain(tables.joins.iter_mut().map(|join| &mut join.relation))
}

/// Makes `name <operator> operand` of each unqualified name in `syntax` for which `operand` gives something.
///
/// Only the planner knows the columns, and it asks our planners about an operator that it does not know.
pub(crate) fn ask_planner_of_names(
    syntax: &mut impl VisitMut,
    operator: &str,
    operand: impl Fn(&str) -> Option<ast::Expr>,
) {
    let _ = syntax.visit(&mut NameVisitor { operator, operand: &operand, depth: 0 });
}

pub(crate) fn is_custom(operator: &ast::BinaryOperator, name: &str) -> bool {
    matches!(operator, ast::BinaryOperator::Custom(own) if own == name)
}

struct NameVisitor<'a> {
    operator: &'a str,
    operand: &'a dyn Fn(&str) -> Option<ast::Expr>,
    /// How many subqueries deep the visit is. They have names of their own.
    depth: usize,
}

impl NameVisitor<'_> {
    fn undo(&self, expr: &mut ast::Expr) {
        if let ast::Expr::BinaryOp { left, op, .. } = expr
            && is_custom(op, self.operator)
        {
            *expr = take(left);
        }
    }
}

impl VisitorMut for NameVisitor<'_> {
    type Break = ();

    fn pre_visit_query(&mut self, _: &mut ast::Query) -> ControlFlow<()> {
        self.depth += 1;
        ControlFlow::Continue(())
    }

    fn post_visit_query(&mut self, _: &mut ast::Query) -> ControlFlow<()> {
        self.depth -= 1;
        ControlFlow::Continue(())
    }

    fn post_visit_expr(&mut self, expr: &mut ast::Expr) -> ControlFlow<()> {
        match expr {
            ast::Expr::Identifier(name) if self.depth == 0 => {
                if let Some(operand) = (self.operand)(&normalized(name)) {
                    *expr = binary(take(expr), ast::BinaryOperator::Custom(self.operator.into()), operand);
                }
            }
            // The parser takes the parts of `a.b[1].c` for expressions, though they name tables and fields.
            ast::Expr::CompoundFieldAccess { root, access_chain } => {
                if matches!(access_chain.first(), Some(ast::AccessExpr::Dot(_))) {
                    self.undo(root);
                }
                for access in access_chain {
                    if let ast::AccessExpr::Dot(field) = access {
                        self.undo(field);
                    }
                }
            }
            _ => {}
        }
        ControlFlow::Continue(())
    }
}
