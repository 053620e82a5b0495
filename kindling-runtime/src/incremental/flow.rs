//! Reads off a plan how its result depends on the new rows.
//!
//! Where each row of the result comes from one new row, running the plan on the new rows is
//! enough. Where rows are grouped, the groups that they touch must be computed again. Any other
//! plan would give a wrong answer, and is refused.

use std::collections::HashMap;

use datafusion::common::Column;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::logical_expr::{Distinct, JoinType, LogicalPlan};
use datafusion::prelude::{DataFrame, Expr};

use crate::error::{Error, Kind, Result};
use crate::hidden::is_internal;
use crate::rules::node::silenced;
use crate::types::fit;

const MARKER: &str = "__kindling_new_rows";

/// Marks `rows` as the new ones, so that they can be found in the pipe's plan.
pub(crate) fn marked(rows: DataFrame) -> Result<DataFrame> {
    Ok(rows.alias(MARKER)?)
}

pub(crate) fn is_marker(plan: &LogicalPlan) -> bool {
    matches!(plan, LogicalPlan::SubqueryAlias(alias) if alias.alias.table() == MARKER)
}

pub(super) fn reads_marker(plan: &LogicalPlan) -> bool {
    let found = plan.apply_with_subqueries(|node| {
        Ok(if is_marker(node) { TreeNodeRecursion::Stop } else { TreeNodeRecursion::Continue })
    });
    matches!(found, Ok(TreeNodeRecursion::Stop))
}

pub(super) struct Flow {
    /// What goes into the first grouping of the new rows, if there is one.
    pub(super) grouped: Option<LogicalPlan>,
    /// The columns that every grouping keeps apart, each as an expression over `grouped`.
    /// Without a grouping, they are those that are copied from the new rows.
    pub(super) keys: HashMap<Column, Expr>,
}

pub(super) fn refusal(problem: &str) -> Error {
    Kind::Refused.error(format!("this pipe cannot be incremental: {problem}, or remove `incremental`"))
}

impl Flow {
    pub(super) fn of(plan: &LogicalPlan) -> Result<Self> {
        if !reads_marker(plan) {
            return Err(refusal(
                "its result is not a plan over the new rows, so there is no telling what it would be for all of them; return such a plan, without `collect` or `cache`",
            ));
        }
        Self::trace(plan)
    }

    /// `plan` reads the marker.
    fn trace(plan: &LogicalPlan) -> Result<Self> {
        let columns = plan.schema().columns();
        if is_marker(plan) {
            return Ok(Self {
                grouped: None,
                keys: columns
                    .into_iter()
                    .map(|column| (column.clone(), Expr::Column(Column::new_unqualified(column.name))))
                    .collect(),
            });
        }
        let mut in_subquery = false;
        plan.apply_subqueries(|subquery| {
            in_subquery |= reads_marker(subquery);
            Ok(TreeNodeRecursion::Continue)
        })?;
        let inputs = plan.inputs();
        let fed: Vec<_> = inputs.iter().copied().filter(|input| reads_marker(input)).collect();
        let (false, Some(&input)) = (in_subquery, fed.first()) else {
            return Err(refusal(
                "a subquery reads the new rows, and would miss the earlier ones; compute it in a pipe of its own",
            ));
        };
        let flow = Self::trace(input)?;
        let by_position =
            |plan: &LogicalPlan| -> Vec<_> { plan.schema().columns().into_iter().map(Expr::Column).collect() };
        Ok(match plan {
            LogicalPlan::Limit(_) | LogicalPlan::Sort(datafusion::logical_expr::Sort { fetch: Some(_), .. }) => {
                return Err(refusal(
                    "a LIMIT would apply to each batch of new rows, and not to all of them; move it to a later pipe",
                ));
            }
            LogicalPlan::Filter(_) | LogicalPlan::Sort(_) | LogicalPlan::Repartition(_) => flow,
            LogicalPlan::Extension(_) if silenced(plan).is_some() => flow,
            LogicalPlan::Projection(projection) => flow.renamed(columns, &projection.expr),
            LogicalPlan::SubqueryAlias(_) => flow.renamed(columns, &by_position(input)),
            LogicalPlan::Unnest(unnest) => {
                flow.without(|column| unnest.exec_columns.iter().any(|nested| nested.name == column.name))
            }
            LogicalPlan::Join(_) if fed.len() > 1 => {
                return Err(refusal(
                    "the new rows are joined with themselves, and would miss the earlier ones; use a window, or join in a later pipe",
                ));
            }
            LogicalPlan::Join(join) => match (join.join_type, reads_marker(&join.left)) {
                (JoinType::Inner, _)
                | (JoinType::Left | JoinType::LeftSemi | JoinType::LeftAnti | JoinType::LeftMark, true)
                | (JoinType::Right | JoinType::RightSemi | JoinType::RightAnti | JoinType::RightMark, false) => flow,
                _ => {
                    return Err(refusal(
                        "the new rows are on the optional side of an outer join, or only filter the other side, so a row's match could come in another batch; make the other input the incremental one",
                    ));
                }
            },
            LogicalPlan::Union(_) => {
                let mut all = flow.renamed(columns.clone(), &by_position(input));
                for branch in &fed[1..] {
                    let other = Self::trace(branch)?.renamed(columns.clone(), &by_position(branch));
                    all.keys.retain(|column, key| other.keys.get(column) == Some(key));
                    all.grouped = all.grouped.or(other.grouped);
                }
                if fed.len() < inputs.len() || all.grouped.is_some() {
                    return Err(refusal(
                        "a UNION would add its other rows again with each batch; take the union in a later pipe",
                    ));
                }
                all
            }
            LogicalPlan::Aggregate(aggregate) => {
                if aggregate.group_expr.is_empty()
                    || aggregate.group_expr.iter().any(|key| matches!(key, Expr::GroupingSet(_)))
                {
                    return Err(refusal(
                        "a total with no key would cover only the new rows; group by the output's `merge_columns`",
                    ));
                }
                flow.grouped_by(input, columns.into_iter().zip(aggregate.group_expr.iter().cloned()))
            }
            LogicalPlan::Distinct(Distinct::All(_)) => {
                flow.grouped_by(input, columns.into_iter().zip(by_position(input)))
            }
            LogicalPlan::Distinct(Distinct::On(on)) => {
                let selected = columns.into_iter().zip(on.select_expr.iter().map(|expr| expr.clone().unalias()));
                flow.grouped_by(input, selected.filter(|(_, expr)| on.on_expr.contains(expr)))
            }
            // This is `unique`, which is about the batch by definition.
            LogicalPlan::Window(_) if columns.last().is_some_and(|column| is_internal(&column.name)) => flow,
            LogicalPlan::Window(window) => {
                let parts_by = |function: &Expr, key: &Expr| matches!(function.clone().unalias(), Expr::WindowFunction(call) if call.params.partition_by.contains(key));
                let keys = columns.into_iter().zip(by_position(input));
                flow.grouped_by(
                    input,
                    keys.filter(|(_, key)| window.window_expr.iter().all(|function| parts_by(function, key))),
                )
            }
            other => {
                return Err(refusal(&format!(
                    "there is no telling what `{}` makes of new rows alone; move it to a later pipe",
                    other.display()
                )));
            }
        })
    }

    /// The key that `expr` is a copy of.
    fn key(&self, expr: &Expr) -> Option<Expr> {
        match expr {
            Expr::Column(column) => self.keys.get(column).cloned(),
            Expr::Alias(alias) => self.key(&alias.expr),
            Expr::ScalarFunction(call) if call.name().starts_with(fit::FUNCTION) => self.key(call.args.first()?),
            _ => None,
        }
    }

    fn renamed(self, columns: Vec<Column>, exprs: &[Expr]) -> Self {
        Self {
            keys: columns.into_iter().zip(exprs).filter_map(|(column, expr)| Some((column, self.key(expr)?))).collect(),
            ..self
        }
    }

    fn without(mut self, lost: impl Fn(&Column) -> bool) -> Self {
        self.keys.retain(|column, _| !lost(column));
        self
    }

    /// After a grouping of `input`, in which each of `keys` gives a column.
    fn grouped_by(self, input: &LogicalPlan, keys: impl Iterator<Item = (Column, Expr)>) -> Self {
        if self.grouped.is_none() {
            return Self {
                grouped: Some(input.clone()),
                keys: keys.map(|(column, key)| (column, key.unalias())).collect(),
            };
        }
        let (columns, exprs): (Vec<_>, Vec<_>) = keys.unzip();
        self.renamed(columns, &exprs)
    }

    /// The key that the result's column `name` is a copy of.
    pub(super) fn key_of(&self, name: &str) -> Option<&Expr> {
        self.keys.iter().find(|(column, _)| column.name == name).map(|(_, key)| key)
    }
}
