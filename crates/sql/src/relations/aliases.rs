//! An alias can be used later in the select list, and in `WHERE`. A real column of that name wins.
//!
//! Only the planner knows the real columns. So each such name becomes a choice between itself and the expression of
//! the alias, written as an operator that the planner asks us about.

use std::collections::HashMap;
use std::ops::ControlFlow;
use std::sync::Arc;

use datafusion::common::{DFSchema, Result, plan_err};
use datafusion::logical_expr::Expr;
use datafusion::logical_expr::planner::{ExprPlanner, PlannerResult, RawBinaryExpr};
use datafusion::sql::sqlparser::ast::{self, SelectItem};

use crate::define::syntax::{ask_planner_of_names, for_each_select, is_custom, normalized, table_alias};
use crate::dialect::Dialect;

/// The operator between a name and what stands for it if there is no such column.
pub(super) const CHOICE: &str = "or else its alias";

pub(super) fn register(dialect: &mut Dialect) {
    dialect.query_syntax.push(|query| for_each_select(&mut query.body, offer_aliases));
    dialect.expr_planners.insert(0, Arc::new(ChoicePlanner));
}

fn offer_aliases(select: &mut ast::Select) -> Result<()> {
    name_only_table(select);
    let mut aliases = HashMap::new();
    for item in &mut select.projection {
        if let SelectItem::UnnamedExpr(expr) | SelectItem::ExprWithAlias { expr, .. } = item {
            ask_planner_of_names(expr, CHOICE, |name| aliases.get(name).cloned());
        }
        if let SelectItem::ExprWithAlias { expr, alias } = item {
            aliases.entry(normalized(alias)).or_insert_with(|| expr.clone());
        }
    }
    // A window cannot be used in `WHERE`, and a named one cannot even be planned there.
    aliases.retain(|_, expr| {
        let is_window = |part: &ast::Expr| matches!(part, ast::Expr::Function(call) if call.over.is_some());
        ast::visit_expressions(
            expr,
            |part| if is_window(part) { ControlFlow::Break(()) } else { ControlFlow::Continue(()) },
        )
        .is_continue()
    });
    ask_planner_of_names(&mut select.selection, CHOICE, |name| aliases.get(name).cloned());
    Ok(())
}

/// In `QUALIFY`, DataFusion prefers a real column to an alias only if its table has a name.
fn name_only_table(select: &mut ast::Select) {
    // The name of the table would become part of the name of a computed column without an alias.
    let is_computed =
        |item: &SelectItem| matches!(item, SelectItem::UnnamedExpr(expr) if !matches!(expr, ast::Expr::Identifier(_)));
    if select.qualify.is_some()
        && select.having.is_none()
        && !select.projection.iter().any(is_computed)
        && let [ast::TableWithJoins { relation: ast::TableFactor::Derived { alias: alias @ None, .. }, .. }] =
            &mut select.from[..]
    {
        *alias = Some(table_alias(ast::Ident::new("__unnamed"), Vec::new()));
    }
}

#[derive(Debug)]
struct ChoicePlanner;

impl ExprPlanner for ChoicePlanner {
    fn plan_binary_op(&self, choice: RawBinaryExpr, schema: &DFSchema) -> Result<PlannerResult<RawBinaryExpr>> {
        if !is_custom(&choice.op, CHOICE) {
            return Ok(PlannerResult::Original(choice));
        }
        match &choice.left {
            Expr::Column(column) if !schema.has_column_with_unqualified_name(&column.name) => {
                if choice.right.is_volatile() {
                    return plan_err!(
                        "`{}` would have another value each time it is used; compute it in a subquery",
                        column.name
                    );
                }
                Ok(PlannerResult::Planned(choice.right))
            }
            _ => Ok(PlannerResult::Planned(choice.left)),
        }
    }
}
