//! From the text of a query, or of one expression, to a logical plan.

use std::collections::HashMap;
use std::ops::ControlFlow;
use std::sync::{Arc, LazyLock};

use datafusion::common::{DFSchema, DataFusionError, Result, TableReference, plan_datafusion_err};
use datafusion::execution::{FunctionRegistry, SessionState, SessionStateBuilder};
use datafusion::logical_expr::{Expr, LogicalPlan, ScalarUDF};
use datafusion::sql::parser::{DFParserBuilder, Statement};
use datafusion::sql::sqlparser::ast::{self, VisitMut, VisitorMut};
use futures::FutureExt;
use kindling_core::sql::{Grammar, tokenize};

use crate::dialect::{DIALECT, install};

use crate::{names, relations, resolve};

/// Parses one statement.
pub fn parse(sql: &str) -> Result<Statement> {
    let tokens = tokenize(sql)?;
    let mut statements = DFParserBuilder::new(tokens).with_dialect(&Grammar).build()?.parse_statements()?;
    match statements.pop_front() {
        Some(mut statement) if statements.is_empty() => rewrite_statement(&mut statement).map(|()| statement),
        Some(_) => Err(plan_datafusion_err!("this is several statements; give one query")),
        None => Err(plan_datafusion_err!("this holds no query")),
    }
}

/// The tables that a parsed statement reads.
pub fn tables_of(state: &SessionState, statement: &Statement) -> Result<Vec<TableReference>> {
    if matches!(statement, Statement::Statement(inner) if matches!(**inner, ast::Statement::ShowFunctions { .. })) {
        return Ok(Vec::new());
    }
    let mut tables = state.resolve_table_references(statement)?;
    tables.retain(|table| !state.table_functions().contains_key(&table.to_string()));
    Ok(tables)
}

/// Plans a parsed statement over the tables of `state`, whose catalogs must be in memory.
///
/// The plan may have parameters. Bind them, and then [`resolve`](crate::resolve) it.
pub fn plan(state: &SessionState, mut statement: Statement) -> Result<LogicalPlan> {
    if let Some(listing) = names::plan_show_functions(state, &statement) {
        return listing;
    }
    let state = with_macros(state)?;
    let unknown = syntax_of(&mut statement).map(|syntax| names::rewrite_calls(&state, syntax)).transpose()?.flatten();
    let plan = |statement| {
        // Planning is async for the sake of remote catalogs. One in memory never waits.
        let planned = state.statement_to_plan(statement).now_or_never();
        planned.ok_or_else(|| plan_datafusion_err!("this SQL cannot be planned without I/O"))?
    };
    let plan_syntax = |syntax: &ast::Statement| plan(Statement::Statement(Box::new(syntax.clone())));
    syntax_of(&mut statement)
        .map_or(Ok(()), |syntax| relations::replace_natural_in_wildcards(syntax, plan_syntax))
        .and_then(|()| plan(statement))
        .map_err(|error| unknown.unwrap_or(error))
}

/// Plans one expression over the columns of `schema`. `adjust` may change it once it is parsed.
///
/// It is resolved with the plan that it is put in.
pub fn plan_expression(
    state: &SessionState,
    sql: &str,
    schema: &DFSchema,
    adjust: impl FnOnce(&mut ast::Expr),
) -> Result<Expr> {
    let mut parsed = DFParserBuilder::new(tokenize(sql)?).with_dialect(&Grammar).build()?.parse_into_expr()?;
    adjust(&mut parsed.expr);
    rewrite_syntax(&mut parsed.expr)?;
    let state = with_macros(state)?;
    let unknown = names::rewrite_calls(&state, &mut parsed.expr)?;
    state.create_logical_expr_from_sql_expr(parsed, schema).map_err(|error| unknown.unwrap_or(error))
}

/// `state` as the SQL planner needs it. A function that the user has registered wins against a macro of its name.
fn with_macros(state: &SessionState) -> Result<SessionState> {
    static DATAFUSIONS: LazyLock<HashMap<String, Arc<ScalarUDF>>> =
        LazyLock::new(|| SessionStateBuilder::new().with_default_features().build().scalar_functions().clone());

    let has_dialect = state.analyzer().rules.iter().any(|rule| rule.name() == resolve::NAME);
    let mut state = if has_dialect { state.clone() } else { install(state.clone().into()).build() };
    // It is set only here, since without our rewrite of the syntax it refuses a literal such as `1e300`.
    state.config_mut().options_mut().sql_parser.parse_float_as_decimal = true;
    for function in &DIALECT.macros {
        let known = state.scalar_functions().get(function.name());
        let is_same_type =
            |own: &Arc<ScalarUDF>| known.is_some_and(|known| implementation(known) == implementation(own));
        if known.is_none() || DATAFUSIONS.get(function.name()).is_some_and(is_same_type) {
            state.register_udf(function.clone())?;
        }
    }
    Ok(state)
}

fn implementation(function: &ScalarUDF) -> std::any::TypeId {
    (function.inner().as_ref() as &dyn std::any::Any).type_id()
}

fn syntax_of(statement: &mut Statement) -> Option<&mut ast::Statement> {
    match statement {
        Statement::Statement(statement) => Some(statement),
        Statement::Explain(explain) => syntax_of(&mut explain.statement),
        _ => None,
    }
}

fn rewrite_statement(statement: &mut Statement) -> Result<()> {
    match statement {
        Statement::Statement(statement) => rewrite_syntax(statement),
        Statement::Explain(explain) => rewrite_statement(&mut explain.statement),
        _ => Ok(()),
    }
}

fn rewrite_syntax(syntax: &mut impl VisitMut) -> Result<()> {
    syntax.visit(&mut SyntaxRewriter).break_value().map_or(Ok(()), Err)
}

struct SyntaxRewriter;

impl VisitorMut for SyntaxRewriter {
    type Break = DataFusionError;

    fn post_visit_expr(&mut self, expr: &mut ast::Expr) -> ControlFlow<DataFusionError> {
        let rewritten = DIALECT.expression_syntax.iter().try_for_each(|rewrite| rewrite(expr));
        rewritten.map_or_else(ControlFlow::Break, ControlFlow::Continue)
    }

    fn post_visit_query(&mut self, query: &mut ast::Query) -> ControlFlow<DataFusionError> {
        let rewritten = DIALECT.query_syntax.iter().try_for_each(|rewrite| rewrite(query));
        rewritten.map_or_else(ControlFlow::Break, ControlFlow::Continue)
    }
}

#[cfg(test)]
mod tests {
    use crate::testing::check_query;

    #[test]
    fn operators_bind_as_they_are_meant() {
        let json = r#"(select '{"a":"x","n":4}' as p)"#;
        check_query(
            &format!("select p ->> 'a' = 'x', 'x' = p ->> 'a', p ->> 'z' is null from {json}"),
            "true,true,true",
        );
        check_query(
            &format!("select p ->> 'a' in ('x'), p ->> 'a' || p ->> 'n', 2 * p:n::int from {json}"),
            "true,x4,8",
        );
        check_query("select 'n' || i + 1, i - 1 || 'n', s || 'd' = 'abcd' from t", "n8,6n,true");
    }

    #[test]
    fn is_distinct_from_ends_before_and_or_or() {
        check_query(
            "select n is distinct from 1 and false, true is not distinct from false or i = 7 from t",
            "false,true",
        );
        check_query("select false is not distinct from true and false, i is distinct from j + 4 from t", "false,false");
    }

    #[test]
    fn digits_may_be_grouped() {
        check_query("select 1_000 + 1_0.5", "1010.5");
    }

    #[test]
    fn other_colons_keep_their_meaning() {
        check_query("select [1, 2, 3, 4][j - 1:j], {a: i} from t", "[2, 3],{a: 7}");
    }

    #[test]
    fn trim_needs_no_characters() {
        check_query(
            "select trim(leading from ' a ') || '.', trim(both from ' a '), trim(both 'x' from 'xax')",
            "a .,a,a",
        );
    }
}
