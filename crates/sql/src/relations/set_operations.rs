//! `EXCEPT ALL` and `INTERSECT ALL` count the copies of each row, and `MINUS` is `EXCEPT`.
//!
//! DataFusion only looks for a match: <https://github.com/apache/datafusion/issues/12956> and
//! <https://github.com/apache/datafusion/issues/12955>. So the copies on each side are numbered, and the numbers must
//! match too.

use std::sync::Arc;

use datafusion::common::{NullEquality, Result, internal_err};
use datafusion::logical_expr::{Join, JoinType, LogicalPlan};
use datafusion::optimizer::analyzer::type_coercion::TypeCoercionRewriter;
use datafusion::sql::sqlparser::ast::{self, SetExpr, SetOperator, SetQuantifier};
use datafusion::sql::sqlparser::dialect::GenericDialect;
use datafusion::sql::sqlparser::parser::Parser;

use crate::define::steps::{HelperNames, columns, project};
use crate::dialect::Dialect;

/// The alias of the left side. By its shape alone, the operation could not be told from a join that was built in Rust.
const MARKER: &str = "__counted_rows";

pub(super) fn register(dialect: &mut Dialect) {
    dialect.query_syntax.push(|query| mark(&mut query.body));
    dialect.plan_rewrites.push(number_copies);
}

#[recursive::recursive]
fn mark(body: &mut SetExpr) -> Result<()> {
    let SetExpr::SetOperation { left, op, set_quantifier, right } = body else { return Ok(()) };
    mark(left)?;
    mark(right)?;
    if *op == SetOperator::Minus {
        *op = SetOperator::Except;
    }
    if *op == SetOperator::Union || *set_quantifier != SetQuantifier::All {
        return Ok(());
    }
    let template = format!("select * from (select 1) as {MARKER}");
    let mut marked = Parser::new(&GenericDialect).try_with_sql(&template)?.parse_select()?;
    let ast::TableFactor::Derived { subquery, .. } = &mut marked.from[0].relation else {
        return internal_err!("`{template}` has no subquery");
    };
    std::mem::swap(&mut subquery.body, left);
    **left = SetExpr::Select(Box::new(marked));
    Ok(())
}

fn is_marked(plan: &LogicalPlan) -> bool {
    match plan {
        LogicalPlan::SubqueryAlias(alias) if alias.alias.table() == MARKER => true,
        LogicalPlan::SubqueryAlias(alias) => is_marked(&alias.input),
        LogicalPlan::Projection(projection) => is_marked(&projection.input),
        _ => false,
    }
}

fn number_copies(plan: &LogicalPlan) -> Result<Option<LogicalPlan>> {
    let LogicalPlan::Join(join) = plan else { return Ok(None) };
    if !matches!(join.join_type, JoinType::LeftSemi | JoinType::LeftAnti)
        || join.null_equality != NullEquality::NullEqualsNull
        || !is_marked(&join.left)
    {
        return Ok(None);
    }
    // Rows are copies if they are equal in the types that the sides are compared in.
    let schema = join.left.schema().join(join.right.schema())?;
    let LogicalPlan::Join(join) = TypeCoercionRewriter::new(&schema).coerce_plan(plan.clone())? else {
        return Ok(None);
    };
    let mut names = HelperNames::unused_in(plan)?;
    let (left_keys, right_keys) = join.on.iter().cloned().unzip();
    let (left, left_number) = names.number_rows(Arc::unwrap_or_clone(join.left), left_keys, Vec::new())?;
    let (right, right_number) = names.number_rows(Arc::unwrap_or_clone(join.right), right_keys, Vec::new())?;
    let on = join.on.into_iter().chain([(left_number, right_number)]).collect();
    let numbered = LogicalPlan::Join(Join { left: Arc::new(left), right: Arc::new(right), on, ..join });
    project(numbered.recompute_schema()?, columns(plan)).map(Some)
}
