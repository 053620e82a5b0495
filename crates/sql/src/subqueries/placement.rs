//! Joins each subquery of a step to that step's input, and puts its result in its place.

use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{Column, Result, ScalarValue, plan_err};
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::utils::split_conjunction;
use datafusion::logical_expr::{Expr, Filter, Join, JoinType, LogicalPlan, LogicalPlanBuilder, lit, when};

use super::comparison::{Comparison, Search};
use super::correlation::outer_columns;
use super::decorrelate::decorrelate;
use super::inline::{Inlined, Inliner, OuterRows};
use crate::define::steps::{HelperNames, columns, filter, join, join_conditions, project};

pub(super) fn rewrite(plan: &LogicalPlan) -> Result<Option<LogicalPlan>> {
    let mut has_any = false;
    plan.apply_expressions(|expr| {
        has_any |= has_subquery(expr);
        Ok(TreeNodeRecursion::Continue)
    })?;
    if !has_any {
        return Ok(None);
    }
    let names = &mut HelperNames::unused_in(plan)?;
    let rewritten = match (plan, &plan.inputs()[..]) {
        (LogicalPlan::Filter(step), _) => rewrite_filter(step, names)?,
        (LogicalPlan::Join(step), _) => rewrite_join(step, names)?,
        (_, [input]) => {
            let mut joiner = Joiner::new(input, names);
            let preserver = NamePreserver::new(plan);
            let step = plan.clone().map_expressions(|expr| {
                let name = preserver.save(&expr);
                Ok(Transformed::yes(name.restore(joiner.replace_subqueries(expr)?)))
            })?;
            step.data.map_children(|_| Ok(Transformed::yes(joiner.plan.clone())))?.data.recompute_schema()?
        }
        _ => return Ok(None),
    };
    project(rewritten, columns(plan)).map(Some)
}

/// The subquery of `expr` itself, if it is to become a join.
fn joined_subquery(expr: &Expr) -> Option<&LogicalPlan> {
    match expr {
        Expr::Exists(test) => Some(&test.subquery.subquery),
        Expr::InSubquery(test) => Some(&test.subquery.subquery),
        Expr::SetComparison(test) => Some(&test.subquery.subquery),
        Expr::ScalarSubquery(value) if !value.outer_ref_columns.is_empty() => Some(&value.subquery),
        _ => None,
    }
}

fn has_subquery(expr: &Expr) -> bool {
    expr.exists(|part| Ok(joined_subquery(part).is_some())).unwrap_or(false)
}

fn rewrite_filter(step: &Filter, names: &mut HelperNames) -> Result<LogicalPlan> {
    let (tests, plain): (Vec<_>, Vec<_>) =
        split_conjunction(&step.predicate).into_iter().cloned().partition(has_subquery);
    let input = filter(LogicalPlan::clone(&step.input), plain)?;
    let mut joiner = Joiner::new(&input, names);
    tests.into_iter().try_for_each(|test| joiner.filter(test))?;
    Ok(joiner.plan)
}

fn rewrite_join(step: &Join, names: &mut HelperNames) -> Result<LogicalPlan> {
    let conditions = join_conditions(step);
    let conditions = conditions.iter().flat_map(split_conjunction).cloned();
    let mut left = LogicalPlan::clone(&step.left);
    let mut right = LogicalPlan::clone(&step.right);
    if step.join_type == JoinType::Inner {
        let (tests, plain): (Vec<_>, Vec<_>) = conditions.partition(has_subquery);
        return filter(join(left, right, JoinType::Inner, plain)?, tests);
    }
    let mut replace = |part: Expr| {
        if joined_subquery(&part).is_none() && Comparison::of(&part)?.is_none() {
            return Ok(Transformed::no(part));
        }
        let (outer, side) = match (reads(&part, &step.left)?, reads(&part, &step.right)?) {
            (_, false) => (&step.left, &mut left),
            (false, true) => (&step.right, &mut right),
            (true, true) => {
                return plan_err!(
                    "a subquery in the ON of an outer join can depend on only one side; use a lateral join, or move it to WHERE"
                );
            }
        };
        let mut joiner = Joiner { outer, plan: side.clone(), names };
        let value = joiner.replace_subqueries(part)?;
        *side = joiner.plan;
        Ok(Transformed::yes(value))
    };
    let on = conditions.map(|condition| Ok(condition.transform_down(&mut replace)?.data)).collect::<Result<_>>()?;
    join(left, right, step.join_type, on)
}

/// Whether `expr`, or a subquery in it, reads a column of `side`.
fn reads(expr: &Expr, side: &LogicalPlan) -> Result<bool> {
    expr.exists(|part| {
        Ok(part.try_as_col().is_some_and(|column| side.schema().has_column(column))
            || joined_subquery(part).is_some_and(|subquery| !outer_columns(subquery, side.schema()).is_empty()))
    })
}

/// Joins subqueries to some rows, one after another.
struct Joiner<'a> {
    /// The rows before any was joined.
    outer: &'a LogicalPlan,
    plan: LogicalPlan,
    names: &'a mut HelperNames,
}

impl<'a> Joiner<'a> {
    fn new(outer: &'a LogicalPlan, names: &'a mut HelperNames) -> Self {
        Self { outer, plan: outer.clone(), names }
    }

    /// Keeps the rows for which `test` is true.
    fn filter(&mut self, test: Expr) -> Result<()> {
        let Some(comparison) = self.comparison(&test)? else {
            let test = self.replace_subqueries(test)?;
            self.plan = filter(self.plan.clone(), [test])?;
            return Ok(());
        };
        if let Some(test) = self.compare_with_only_row(&comparison)? {
            self.plan = filter(self.plan.clone(), [test])?;
            return Ok(());
        }
        let searches = comparison.searches(self.outer, &self.plan, self.names)?;
        if !comparison.is_negated {
            return self.join(searches.matching, JoinType::LeftSemi, false).map(drop);
        }
        self.join(searches.matching, JoinType::LeftAnti, false)?;
        searches.unknown.into_iter().try_for_each(|search| self.join(search, JoinType::LeftAnti, true).map(drop))
    }

    fn replace_subqueries(&mut self, expr: Expr) -> Result<Expr> {
        let replaced = expr.transform_down(|part| {
            Ok(match (self.comparison(&part)?, joined_subquery(&part)) {
                (Some(comparison), _) => Transformed::yes(self.compare(&comparison)?),
                (None, Some(subquery)) => Transformed::yes(self.value(subquery)?),
                (None, None) => Transformed::no(part),
            })
        });
        Ok(replaced?.data)
    }

    /// The comparison that `expr` is, with no subquery left in its operands.
    fn comparison(&mut self, expr: &Expr) -> Result<Option<Comparison>> {
        let Some(comparison) = Comparison::of(expr)? else { return Ok(None) };
        let operands = comparison.operands.into_iter().map(|operand| self.replace_subqueries(operand));
        Ok(Some(Comparison { operands: operands.collect::<Result<_>>()?, ..comparison }))
    }

    fn compare(&mut self, comparison: &Comparison) -> Result<Expr> {
        if let Some(result) = self.compare_with_only_row(comparison)? {
            return Ok(result);
        }
        let searches = comparison.searches(self.outer, &self.plan, self.names)?;
        let mut result = self.mark(searches.matching)?;
        for search in searches.unknown {
            result = result.or(self.mark(search)?.and(lit(ScalarValue::Boolean(None))));
        }
        Ok(if comparison.is_negated { !result } else { result })
    }

    /// The result of a comparison whose subquery is known to have at most one row.
    fn compare_with_only_row(&mut self, comparison: &Comparison) -> Result<Option<Expr>> {
        let Some(row) = self.inline(&comparison.subquery)? else { return Ok(None) };
        let mut result = comparison.with_row(&row.values).into_iter().reduce(Expr::and).unwrap_or(lit(true));
        if let Some(has_row) = row.conditions.into_iter().reduce(Expr::and) {
            result = when(has_row, result).otherwise(lit(false))?;
        }
        Ok(Some(if comparison.is_negated { !result } else { result }))
    }

    /// The value of a scalar subquery, which has at most one row for each outer row.
    fn value(&mut self, subquery: &LogicalPlan) -> Result<Expr> {
        let values = match self.inline(subquery)? {
            Some(row) => row.values_or_nulls()?,
            None => {
                let rows = decorrelate(subquery, self.outer, self.names)?;
                self.plan = join(self.plan.clone(), rows.plan, JoinType::Left, rows.conditions)?;
                rows.values
            }
        };
        match <[Expr; 1]>::try_from(values) {
            Ok([value]) => Ok(value),
            Err(values) => plan_err!("a subquery that is used as a value must have one column, not {}", values.len()),
        }
    }

    fn inline(&mut self, subquery: &LogicalPlan) -> Result<Option<Inlined>> {
        let mut inliner =
            Inliner { outer: self.outer, onto: &self.plan, rows: OuterRows::ExactlyOnce, names: self.names };
        Ok(inliner.inline(subquery)?.inspect(|row| self.plan = row.plan.clone()))
    }

    /// A column that says whether `search` finds a row.
    fn mark(&mut self, search: Search) -> Result<Expr> {
        let table = self.join(search, JoinType::LeftMark, true)?;
        Ok(Expr::Column(Column::new(Some(table), "mark")))
    }

    /// Joins the rows of `search`, and gives the name of their table.
    fn join(&mut self, search: Search, kind: JoinType, removes_duplicates: bool) -> Result<String> {
        let named: Vec<_> = search.conditions.iter().flat_map(Expr::column_refs).map(|column| &column.name).collect();
        let read = search.rows.schema().columns().into_iter().filter(|column| named.contains(&&column.name));
        let read: Vec<_> = read.map(Expr::Column).collect();
        let rows = LogicalPlanBuilder::from(search.rows);
        let rows = match (read.is_empty(), removes_duplicates) {
            (true, _) => rows.project([lit(true).alias(self.names.next())])?.limit(0, Some(1))?,
            (false, true) => rows.project(read)?.distinct()?,
            (false, false) => rows.project(read)?,
        };
        let table = self.names.next();
        self.plan = join(self.plan.clone(), rows.alias(table.as_str())?.build()?, kind, search.conditions)?;
        Ok(table)
    }
}
