//! `lag` and `lead` with a default that is computed from the row, or has a fraction. DataFusion takes only a constant,
//! and cuts it to the type of the column.

use std::ops::ControlFlow;

use datafusion::common::Result;
use datafusion::sql::sqlparser::ast::helpers::attached_token::AttachedToken;
use datafusion::sql::sqlparser::ast::{self, Expr, FunctionArg, FunctionArgExpr, FunctionArguments};

use crate::define::syntax::{lookup_name, take};
use crate::dialect::Dialect;

pub(super) fn register(dialect: &mut Dialect) {
    dialect.expression_syntax.push(compute_default);
}

fn compute_default(expr: &mut Expr) -> Result<()> {
    let Expr::Function(call @ ast::Function { over: Some(_), .. }) = expr else { return Ok(()) };
    let FunctionArguments::List(list) = &mut call.args else { return Ok(()) };
    let [_, _, FunctionArg::Unnamed(FunctionArgExpr::Expr(default))] = &mut list.args[..] else { return Ok(()) };
    let needs_case = ast::visit_expressions(default, |part| match part {
        Expr::Identifier(_) | Expr::CompoundIdentifier(_) | Expr::Subquery(_) => ControlFlow::Break(()),
        Expr::Value(ast::ValueWithSpan { value: ast::Value::Number(digits, _), .. })
            if digits.parse::<i64>().is_err() =>
        {
            ControlFlow::Break(())
        }
        _ => ControlFlow::Continue(()),
    });
    if !matches!(&*lookup_name(&call.name), "lag" | "lead") || needs_case.is_continue() {
        return Ok(());
    }
    let default = take(default);
    list.args.pop();
    let in_arguments = list.clauses.iter().find_map(|clause| match clause {
        ast::FunctionArgumentClause::IgnoreOrRespectNulls(treatment) => Some(*treatment),
        _ => None,
    });
    let ignores_nulls = in_arguments.or(call.null_treatment) == Some(ast::NullTreatment::IgnoreNulls);
    // The default is for a row that is not there, and not for one whose value is null.
    let mut has_row = call.clone();
    if let FunctionArguments::List(list) = &mut has_row.args
        && !ignores_nulls
    {
        list.args[0] = FunctionArg::Unnamed(FunctionArgExpr::Expr(Expr::value(ast::Value::Boolean(true))));
    }
    *expr = Expr::Case {
        case_token: AttachedToken::empty(),
        end_token: AttachedToken::empty(),
        operand: None,
        conditions: vec![ast::CaseWhen { condition: Expr::IsNull(Box::new(Expr::Function(has_row))), result: default }],
        else_result: Some(Box::new(take(expr))),
    };
    Ok(())
}

#[cfg(test)]
mod tests {
    use crate::testing::check_query;

    #[test]
    fn the_default_may_be_a_column_or_a_fraction() {
        let rows = "from (values (1, 10), (2, null), (3, 30)) v(k, n) order by k";
        check_query(&format!("select lag(n, 1, -k) over (order by k) {rows}"), "-1 | 10 | null");
        check_query(&format!("select lead(n, 1, k) ignore nulls over (order by k) {rows}"), "30 | 30 | 3");
        check_query(&format!("select lag(n, 1, 0.9) over (order by k) {rows}"), "0.9 | 10.0 | null");
    }
}
