//! `PIVOT` and `UNPIVOT`, with DuckDB's names for their columns. Each reads its input once.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Column, Result, plan_err};
use datafusion::functions::core::coalesce;
use datafusion::functions_nested::expr_fn::make_array;
use datafusion::logical_expr::expr_rewriter::normalize_col;
use datafusion::logical_expr::planner::{PlannedRelation, RelationPlanner, RelationPlannerContext, RelationPlanning};
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, ident, lit};
use datafusion::sql::sqlparser::ast::{self, ExprWithAlias, NullInclusion, PivotValueSource, TableFactor};

use crate::define::steps::{HelperNames, filter, is_not_distinct};
use crate::define::syntax::normalized;
use crate::dialect::Dialect;

pub(super) fn register(dialect: &mut Dialect) {
    dialect.relation_planners.push(Arc::new(PivotPlanner));
}

#[derive(Debug)]
struct PivotPlanner;

impl RelationPlanner for PivotPlanner {
    fn plan_relation(&self, table: TableFactor, context: &mut dyn RelationPlannerContext) -> Result<RelationPlanning> {
        let (plan, alias) = match table {
            TableFactor::Pivot { table, aggregate_functions, value_column, value_source, default_on_null, alias } => {
                let PivotValueSource::List(values) = value_source else {
                    return plan_err!(
                        "the columns of a PIVOT must be known before it runs; list its values, as in `in ('a', 'b')`"
                    );
                };
                let input = Input::new(*table, context)?;
                (input.pivot(&aggregate_functions, &value_column, &values, default_on_null)?, alias)
            }
            TableFactor::Unpivot { table, value, name, columns, null_inclusion, alias } => {
                let keeps_nulls = null_inclusion == Some(NullInclusion::IncludeNulls);
                (Input::new(*table, context)?.unpivot(&value, &name, &columns, keeps_nulls)?, alias)
            }
            other => return Ok(RelationPlanning::Original(Box::new(other))),
        };
        Ok(RelationPlanning::Planned(Box::new(PlannedRelation::new(plan, alias))))
    }
}

/// The table that is reshaped.
struct Input<'a> {
    plan: LogicalPlan,
    /// Its columns that no expression has read so far. They pass through.
    unread: Vec<Column>,
    context: &'a mut dyn RelationPlannerContext,
}

impl<'a> Input<'a> {
    fn new(table: TableFactor, context: &'a mut dyn RelationPlannerContext) -> Result<Self> {
        let plan = context.plan(table)?;
        Ok(Self { unread: plan.schema().columns(), plan, context })
    }

    fn read(&mut self, expr: &ast::Expr) -> Result<Expr> {
        let expr = normalize_col(self.context.sql_to_expr(expr.clone(), self.plan.schema())?, &self.plan)?;
        self.unread.retain(|column| !expr.column_refs().contains(column));
        Ok(expr)
    }

    fn pivot(
        mut self,
        aggregates: &[ExprWithAlias],
        subjects: &[ast::Expr],
        values: &[ExprWithAlias],
        default: Option<ast::Expr>,
    ) -> Result<LogicalPlan> {
        let mut names = HelperNames::unused_in(&self.plan)?;
        let default = default.map(|default| self.read(&default)).transpose()?;
        let mut calls = Vec::new();
        let mut cells = Vec::new();
        for value in values {
            let mut tests = Vec::new();
            for (subject, part) in subjects.iter().zip(parts(&value.expr, subjects.len())?) {
                let part = if let ast::Expr::Identifier(word) = part { lit(&word.value) } else { self.read(part)? };
                tests.push(is_not_distinct(self.read(subject)?, part));
            }
            for aggregate in aggregates {
                let cell = self.read(&aggregate.expr)?.transform_up(|part| {
                    let Expr::AggregateFunction(mut call) = part else { return Ok(Transformed::no(part)) };
                    let own = call.params.filter.map(|filter| *filter);
                    call.params.filter = tests.iter().cloned().chain(own).reduce(Expr::and).map(Box::new);
                    let name = names.next();
                    calls.push(Expr::AggregateFunction(call).alias(&name));
                    Ok(Transformed::yes(ident(name)))
                })?;
                if !cell.transformed {
                    return plan_err!("PIVOT needs an aggregate, such as `sum({})`", aggregate.expr);
                }
                let name = value.alias.as_ref().map_or_else(|| label(&value.expr), normalized);
                let name = match &aggregate.alias {
                    Some(alias) => format!("{name}_{}", normalized(alias)),
                    None if aggregates.len() > 1 => format!("{name}_{}", aggregate.expr),
                    None => name,
                };
                let cell = cell.data.unalias_nested().data;
                cells.push(default.iter().fold(cell, |cell, or| coalesce().call(vec![cell, or.clone()])).alias(name));
            }
        }
        let groups: Vec<_> = self.unread.into_iter().map(Expr::Column).collect();
        LogicalPlanBuilder::from(self.plan).aggregate(groups.clone(), calls)?.project([groups, cells].concat())?.build()
    }

    fn unpivot(
        mut self,
        value: &ast::Expr,
        name: &ast::Ident,
        sources: &[ExprWithAlias],
        keeps_nulls: bool,
    ) -> Result<LogicalPlan> {
        let mut outputs = vec![normalized(name)];
        for part in all_parts(value) {
            let ast::Expr::Identifier(output) = part else { return plan_err!("`{part}` is no name for a column") };
            outputs.push(normalized(output));
        }
        // Each output is a list with an item for each source, and the lists are unnested side by side.
        let mut lists = vec![Vec::new(); outputs.len()];
        for source in sources {
            let values = parts(&source.expr, outputs.len() - 1)?.iter().map(|part| self.read(part));
            let values = values.collect::<Result<Vec<_>>>()?;
            let names: Vec<_> = values.iter().map(|value| value.qualified_name().1).collect();
            let name = source.alias.as_ref().map_or_else(|| names.join("_"), |alias| alias.value.clone());
            lists.iter_mut().zip([lit(name)].into_iter().chain(values)).for_each(|(list, item)| list.push(item));
        }
        let lists = lists.into_iter().zip(&outputs).map(|(items, name)| make_array(items).alias(name));
        let rows = LogicalPlanBuilder::from(self.plan)
            .project(self.unread.into_iter().map(Expr::Column).chain(lists))?
            .unnest_columns_with_options(outputs.iter().map(Column::new_unqualified).collect(), Default::default())?;
        let has_value = outputs[1..].iter().map(|name| ident(name).is_not_null()).reduce(Expr::or);
        filter(rows.build()?, has_value.filter(|_| !keeps_nulls))
    }
}

/// The values of a row in parentheses, or else the one value.
fn all_parts(expr: &ast::Expr) -> &[ast::Expr] {
    match expr {
        ast::Expr::Tuple(parts) => parts,
        ast::Expr::Nested(inner) => all_parts(inner),
        _ => std::slice::from_ref(expr),
    }
}

fn parts(expr: &ast::Expr, count: usize) -> Result<&[ast::Expr]> {
    let parts = all_parts(expr);
    if parts.len() == count { Ok(parts) } else { plan_err!("`{expr}` has {} values, and needs {count}", parts.len()) }
}

/// The name of the column for a value of a `PIVOT`.
fn label(value: &ast::Expr) -> String {
    let labels = all_parts(value).iter().map(|part| match part {
        ast::Expr::Identifier(word) => word.value.clone(),
        ast::Expr::Cast { expr, .. } => label(expr),
        ast::Expr::Value(value) | ast::Expr::TypedString(ast::TypedString { value, .. }) => {
            value.value.clone().into_string().unwrap_or_else(|| value.to_string())
        }
        _ => part.to_string(),
    });
    labels.collect::<Vec<_>>().join("_")
}
