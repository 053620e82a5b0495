//! Lets `select unnest(tags), lower(name) as name` be planned.
//!
//! DataFusion computes the other items of such a list before it unnests, beside the columns that they read. So an alias
//! that is also the name of one of those columns is ambiguous. An item that reads the unnested value is computed after.

use std::collections::HashSet;
use std::ops::ControlFlow;

use datafusion::common::Result;
use datafusion::sql::sqlparser::ast::helpers::attached_token::AttachedToken;
use datafusion::sql::sqlparser::ast::{self, SelectItem};

use crate::define::syntax::{binary, for_each_select, normalized, simple_name, take};
use crate::dialect::Dialect;

pub(super) fn register(dialect: &mut Dialect) {
    dialect.query_syntax.push(|query| for_each_select(&mut query.body, compute_after_unnest));
}

fn compute_after_unnest(select: &mut ast::Select) -> Result<()> {
    let is_grouped = !matches!(&select.group_by, ast::GroupByExpr::Expressions(keys, _) if keys.is_empty());
    let Some(unnest) = select.projection.iter().find_map(unnest_call).filter(|_| !is_grouped).cloned() else {
        return Ok(());
    };
    let mut read = HashSet::new();
    for item in &mut select.projection {
        let _ = ast::visit_expressions(item, |expr| {
            if let ast::Expr::Identifier(name) = expr {
                read.insert(normalized(name));
            } else if let ast::Expr::CompoundIdentifier(parts) = expr {
                read.extend(parts.iter().map(normalized));
            }
            ControlFlow::<()>::Continue(())
        });
        if unnest_call(item).is_none()
            && let SelectItem::ExprWithAlias { expr, alias } = item
            && read.contains(&normalized(alias))
        {
            *expr = depend_on(take(expr), unnest.clone());
        }
    }
    Ok(())
}

fn unnest_call(item: &SelectItem) -> Option<&ast::Expr> {
    let (SelectItem::UnnamedExpr(expr) | SelectItem::ExprWithAlias { expr, .. }) = item else { return None };
    let is_unnest = matches!(expr, ast::Expr::Function(call) if simple_name(&call.name).as_deref() == Some("unnest"));
    is_unnest.then_some(expr)
}

/// `case when other is null or true then value end`, which the optimizer makes `value` again.
fn depend_on(value: ast::Expr, other: ast::Expr) -> ast::Expr {
    let always = ast::Expr::value(ast::Value::Boolean(true));
    let condition = binary(ast::Expr::IsNull(Box::new(other)), ast::BinaryOperator::Or, always);
    ast::Expr::Case {
        case_token: AttachedToken::empty(),
        end_token: AttachedToken::empty(),
        operand: None,
        conditions: vec![ast::CaseWhen { condition, result: value }],
        else_result: None,
    }
}
