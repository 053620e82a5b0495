//! The column of a `USING` or `NATURAL` join has the value of whichever side has a row.
//!
//! DataFusion keeps both sides' columns. For the bare name it takes the left one, for `*` the one whose table sorts
//! first, and in `WHERE` it finds the name ambiguous. After an outer join, each of those can be a wrong null.

mod chains;

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::ops::ControlFlow;
use std::sync::Arc;

use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{DFSchema, Result, ScalarValue};
use datafusion::logical_expr::planner::{ExprPlanner, PlannerResult, RawBinaryExpr};
use datafusion::logical_expr::{Expr, JoinConstraint, LogicalPlan};
use datafusion::sql::sqlparser::ast::{self, JoinOperator, SelectItem, VisitMut, VisitorMut};

use super::aliases::CHOICE;
use crate::define::syntax::{
    ask_planner_of_names, factors, for_each_join_list, for_each_select, is_custom, normalized, simple_name, table_alias,
};
use crate::dialect::Dialect;
use crate::types::COALESCE;

/// The left operand of both is a name, and the right how many joins may have merged columns of that name.
const LEFTMOST: &str = "of the leftmost side";
const ANY_SIDE: &str = "of any side";

pub(super) fn register(dialect: &mut Dialect) {
    dialect.query_syntax.push(|query| {
        mark_order(query)?;
        for_each_select(&mut query.body, mark_select)
    });
    dialect.expr_planners.insert(0, Arc::new(MergedColumnPlanner));
    chains::register(dialect);
}

/// The joins of one `SELECT` that merge columns.
#[derive(Default)]
struct Merges {
    /// Each name, once for each `USING` that has it.
    names: Vec<String>,
    natural: usize,
    is_outer: bool,
    /// Whether one keeps right rows that have no left row.
    lacks_left: bool,
}

impl Merges {
    fn of(select: &mut ast::Select) -> Result<Self> {
        let merges = RefCell::new(Self::default());
        for_each_constraint(select, |constraint, keeps_left, keeps_right| {
            let mut merges = merges.borrow_mut();
            match constraint {
                ast::JoinConstraint::Using(names) => merges.names.extend(names.iter().filter_map(simple_name)),
                ast::JoinConstraint::Natural => merges.natural += 1,
                ast::JoinConstraint::On(_) | ast::JoinConstraint::None => return,
            }
            merges.is_outer |= keeps_left || keeps_right;
            merges.lacks_left |= keeps_right;
        })?;
        Ok(merges.into_inner())
    }

    fn count(&self, name: &str) -> usize {
        self.natural + self.names.iter().filter(|own| *own == name).count()
    }

    fn mark(&self, syntax: &mut impl VisitMut) {
        ask_planner_of_names(syntax, if self.lacks_left { ANY_SIDE } else { LEFTMOST }, |name| {
            let count = self.count(name);
            (count > 0).then(|| ast::Expr::value(ast::Value::Number(count.to_string(), false)))
        });
    }
}

/// Calls `visit` with each join's constraint, and whether it keeps the unmatched rows of the left and of the right.
fn for_each_constraint(select: &mut ast::Select, visit: impl Fn(&mut ast::JoinConstraint, bool, bool)) -> Result<()> {
    let visit_all = |tables: &mut ast::TableWithJoins| {
        for join in &mut tables.joins {
            match &mut join.join_operator {
                JoinOperator::Join(constraint) | JoinOperator::Inner(constraint) => visit(constraint, false, false),
                JoinOperator::Left(constraint) | JoinOperator::LeftOuter(constraint) => visit(constraint, true, false),
                JoinOperator::Right(constraint) | JoinOperator::RightOuter(constraint) => {
                    visit(constraint, false, true)
                }
                JoinOperator::FullOuter(constraint) => visit(constraint, true, true),
                _ => {}
            }
        }
        Ok(())
    };
    select.from.iter_mut().try_for_each(|tables| for_each_join_list(tables, visit_all))
}

fn mark_select(select: &mut ast::Select) -> Result<()> {
    let merges = Merges::of(select)?;
    if merges.names.is_empty() && merges.natural == 0 {
        return Ok(());
    }
    select.from.iter_mut().for_each(name_subqueries);
    if merges.names.len() + merges.natural > 1 {
        select.from.iter_mut().for_each(chains::claim);
    }
    merges.mark(&mut select.selection);
    for_each_constraint(select, |constraint, _, _| merges.mark(constraint))?;
    if merges.lacks_left {
        for item in &mut select.projection {
            if let SelectItem::UnnamedExpr(expr) = item
                && let Some(name) = bare_name(expr).filter(|name| merges.count(&normalized(name)) > 0)
            {
                *item = SelectItem::ExprWithAlias { alias: name.clone(), expr: expr.clone() };
            }
        }
        merges.mark(&mut select.projection);
        merges.mark(&mut select.distinct);
        merges.mark(&mut select.group_by);
        merges.mark(&mut select.having);
        merges.mark(&mut select.named_window);
        merges.mark(&mut select.qualify);
    }
    replace_in_wildcards(select, &merges, &merges.names.iter().cloned().collect());
    Ok(())
}

/// DataFusion cannot hold two columns of one name unless their tables have names.
fn name_subqueries(tables: &mut ast::TableWithJoins) {
    for (at, table) in factors(tables).enumerate() {
        if let ast::TableFactor::Derived { alias: alias @ None, .. } = table {
            *alias = Some(table_alias(ast::Ident::new(format!("__unnamed_{at}")), Vec::new()));
        }
    }
}

/// The name that `expr` is, perhaps with the choice of an alias around it.
fn bare_name(expr: &ast::Expr) -> Option<&ast::Ident> {
    match expr {
        ast::Expr::Identifier(name) => Some(name),
        ast::Expr::Nested(inner) | ast::Expr::BinaryOp { left: inner, op: ast::BinaryOperator::Custom(_), .. } => {
            bare_name(inner)
        }
        _ => None,
    }
}

/// A bare name in `ORDER BY` is that of a result column, if there is one.
fn mark_order(query: &mut ast::Query) -> Result<()> {
    let (ast::SetExpr::Select(select), Some(ast::OrderBy { kind: ast::OrderByKind::Expressions(keys), .. })) =
        (&mut *query.body, &mut query.order_by)
    else {
        return Ok(());
    };
    let merges = Merges::of(select)?;
    let is_result = |name: &ast::Ident| {
        select.projection.iter().any(|item| match item {
            SelectItem::Wildcard(_) => true,
            SelectItem::ExprWithAlias { alias, .. } => normalized(alias) == normalized(name),
            SelectItem::UnnamedExpr(ast::Expr::CompoundIdentifier(path)) => {
                path.last().map(normalized) == Some(normalized(name))
            }
            SelectItem::UnnamedExpr(expr) => bare_name(expr).map(normalized) == Some(normalized(name)),
            _ => false,
        })
    };
    let keys = keys.iter_mut().filter(|key| merges.lacks_left && !bare_name(&key.expr).is_some_and(is_result));
    keys.for_each(|key| merges.mark(key));
    Ok(())
}

/// Has each `*` of `select` give the merged values of the columns `names`.
fn replace_in_wildcards(select: &mut ast::Select, merges: &Merges, names: &BTreeSet<String>) {
    for item in select.projection.iter_mut().filter(|_| merges.is_outer) {
        let SelectItem::Wildcard(options) = item else { continue };
        for name in names {
            let column_name = ast::Ident::with_quote('"', name);
            let mut expr = ast::Expr::Identifier(column_name.clone());
            // The names of natural joins are those of the whole statement, so this `SELECT` may lack some.
            ask_planner_of_names(&mut expr, CHOICE, |_| Some(ast::Expr::value(ast::Value::Null)));
            merges.mark(&mut expr);
            let replaced = options.opt_replace.get_or_insert(ast::ReplaceSelectItem { items: Vec::new() });
            replaced.items.push(Box::new(ast::ReplaceSelectElement { expr, column_name, as_keyword: true }));
        }
    }
}

/// Does that for outer `NATURAL` joins. Their columns are not written out, so they are taken from a first `plan`.
pub(crate) fn replace_natural_in_wildcards(
    statement: &mut ast::Statement,
    plan: impl Fn(&ast::Statement) -> Result<LogicalPlan>,
) -> Result<()> {
    struct Selects<F>(F);

    impl<F: Fn(&mut ast::Select, &Merges)> VisitorMut for Selects<F> {
        type Break = ();

        fn post_visit_select(&mut self, select: &mut ast::Select) -> ControlFlow<()> {
            if let Some(merges) = Merges::of(select).ok().filter(|merges| merges.natural > 0 && merges.is_outer) {
                self.0(select, &merges);
            }
            ControlFlow::Continue(())
        }
    }

    let has_any = std::cell::Cell::new(false);
    let _ = statement.visit(&mut Selects(|_: &mut ast::Select, _: &Merges| has_any.set(true)));
    if !has_any.get() {
        return Ok(());
    }
    let mut names = BTreeSet::new();
    plan(statement)?.apply_with_subqueries(|step| {
        if let LogicalPlan::Join(join) = step {
            let keys = join.on.iter().filter(|_| join.join_constraint == JoinConstraint::Using);
            names.extend(keys.filter_map(|(key, _)| Some(key.try_as_col()?.name.clone())));
        }
        Ok(TreeNodeRecursion::Continue)
    })?;
    let replace = |select: &mut ast::Select, merges: &Merges| replace_in_wildcards(select, merges, &names);
    let _ = statement.visit(&mut Selects(replace));
    Ok(())
}

/// The columns of the joined tables that have `name`, from left to right.
fn sides(schema: &DFSchema, name: &str) -> Vec<Expr> {
    let columns = schema.columns_with_unqualified_name(name).into_iter();
    columns.filter(|column| column.relation.is_some()).map(Expr::Column).collect()
}

#[derive(Debug)]
struct MergedColumnPlanner;

impl ExprPlanner for MergedColumnPlanner {
    fn plan_binary_op(&self, marked: RawBinaryExpr, schema: &DFSchema) -> Result<PlannerResult<RawBinaryExpr>> {
        let is_any_side = is_custom(&marked.op, ANY_SIDE);
        if !is_any_side && !is_custom(&marked.op, LEFTMOST) {
            return Ok(PlannerResult::Original(marked));
        }
        let (Expr::Column(column) | Expr::OuterReferenceColumn(_, column)) = &marked.left else {
            return Ok(PlannerResult::Planned(marked.left));
        };
        let mut sides = sides(schema, &column.name);
        // With more columns than the joins can have merged, the name is ambiguous, and DataFusion says so.
        let joins =
            if let Expr::Literal(ScalarValue::Int64(Some(joins)), _) = marked.right { joins as usize } else { 0 };
        let is_merged = (2..=joins + 1).contains(&sides.len());
        Ok(PlannerResult::Planned(match (is_merged, is_any_side) {
            (false, _) => marked.left,
            (true, false) => sides.remove(0),
            (true, true) => COALESCE.call(sides),
        }))
    }
}

#[cfg(test)]
mod tests {
    use crate::testing::{check_error, check_joins, check_query};

    const TABLES: &str = "with z(x, zs) as (values (1, 'z1'), (2, 'z2')), a(x, as_) as (values (2, 'a2'), (3, 'a3')),
        c(x, cs) as (values (3, 'c3'), (4, 'c4'))";

    #[track_caller]
    fn check(query: &str, expected: &str) {
        check_joins(&format!("{TABLES} {query}"), expected);
    }

    #[test]
    fn the_bare_name_has_the_value_of_either_side() {
        check("select x from z full join a using (x)", "1 | 2 | 3");
        check("select x, z.x as l, a.x as r from z natural right join a", "2,2,2 | 3,null,3");
        check("select x from z right join a using (x) where x = 3", "3");
        check("select zs from z join a using (x) where x = 2", "z2");
        check("select x % 2, count(*) from z full join a using (x) group by x % 2 having max(x) > 2", "1,2");
        check("select x, cs from z full join a using (x) join (select x as y, cs from c) d on y = x", "3,c3");
        check_query(&format!("{TABLES} select as_ from z full join a using (x) order by x desc"), "a3 | a2 | null");
        check_query(&format!("{TABLES} select x from z full join a using (x) order by x desc"), "3 | 2 | 1");
        check_error(&format!("{TABLES} select 1 from z join a using (x), c where x = 1"), "mbiguous");
    }

    #[test]
    fn a_wildcard_has_it_too() {
        check("select x, zs from (select * from z left join a using (x))", "1,z1 | 2,z2");
        check("select x from (select * from z natural left join a)", "1 | 2");
        check("select x from (select * from z natural full join a)", "1 | 2 | 3");
        check("select x from (select * from z natural left join a) l join (select zs from z) r using (zs)", "1 | 2");
        check("select a.* from z left join a using (x)", "2,a2 | null,null");
        check("select * exclude (zs, as_) from z left join a using (x) order by z.x", "1 | 2");
    }

    #[test]
    fn a_later_join_uses_it() {
        check("select * from z left join a using (x) left join c using (x)", "z1,1,null,null | z2,2,a2,null");
        check(
            "select x, cs from z left join a using (x) left join (select 1 as x, 5 as cs) c using (x)",
            "1,5 | 2,null",
        );
        check("select x from z left join a using (x) left join c using (x) join (select 1 as x) using (x)", "1");
        check("select x, cs from z full join a using (x) join c using (x)", "3,c3");
        check("select x from (select * from z full join a using (x) full join c using (x))", "1 | 2 | 3 | 4");
    }
}
