//! Which rows of a plan's result a change may have touched, without computing those rows.
//!
//! After a grouping, only the keys of the touched groups are known. So the answer is a set of rows of which only some
//! columns are known: each row that the result has gained or lost agrees with one of them in those columns. There may
//! be others beside them, which only cost time.

use datafusion::common::tree_node::TreeNode;
use datafusion::common::{Column, DFSchema};
use datafusion::logical_expr::utils::{conjunction, split_conjunction};
use datafusion::logical_expr::{Distinct, Join, JoinType, LogicalPlan, LogicalPlanBuilder, Sort};
use datafusion::prelude::Expr;
use kindling_base::error::Result;
use kindling_base::exec::frames;

use super::inputs::{InputChanges, in_place_of};
use super::plans::{self, blocked_by, needs_all};
use crate::judge::node::gate_of;

/// Rows that stand for the changed rows of a plan.
#[derive(Clone)]
pub(super) struct Touched {
    /// They have the plan's columns, with null in those that are not known.
    pub(super) rows: LogicalPlan,
    /// Whether each column is known.
    pub(super) known: Vec<bool>,
}

impl Touched {
    /// The touched rows of `plan`, which `changes` must reach, and none of whose gates may count.
    pub(super) fn of(plan: &LogicalPlan, changes: &InputChanges) -> Result<Self> {
        changes.check_subqueries(plan)?;
        if let Some(change) = changes.at(plan) {
            let sides = [&change.inserted].into_iter().chain(&change.deleted);
            let parts = sides.map(|rows| in_place_of(plan, rows.clone()).map(Self::fully_known));
            return Self::union(plan, parts.collect::<Result<_>>()?);
        }
        let input = || Self::of(plan.inputs()[0], changes);
        let input_columns = || plans::columns(plan.inputs()[0].schema());
        match plan {
            LogicalPlan::Sort(Sort { fetch: None, .. })
            | LogicalPlan::Repartition(_)
            | LogicalPlan::Distinct(Distinct::All(_)) => input(),
            LogicalPlan::SubqueryAlias(_) => input()?.select(plan, input_columns().map(Some)),
            LogicalPlan::Projection(projection) => input()?.select(plan, projection.expr.iter().cloned().map(Some)),
            LogicalPlan::Filter(filter) => {
                let Self { rows, known } = input()?;
                let conditions = split_conjunction(&filter.predicate).into_iter();
                let known_conditions =
                    conjunction(conditions.filter(|expr| knows(rows.schema(), &known, expr)).cloned());
                let rows =
                    known_conditions.into_iter().try_fold(LogicalPlanBuilder::new(rows), LogicalPlanBuilder::filter)?;
                Ok(Self { rows: rows.build()?, known })
            }
            LogicalPlan::Aggregate(aggregate)
                if !aggregate.group_expr.iter().any(|key| matches!(key, Expr::GroupingSet(_))) =>
            {
                input()?.select(plan, aggregate.group_expr.iter().cloned().map(Some))
            }
            LogicalPlan::Distinct(Distinct::On(on)) => {
                let keys = on
                    .select_expr
                    .iter()
                    .map(|expr| Some(expr.clone().unalias()).filter(|expr| on.on_expr.contains(expr)));
                input()?.select(plan, keys)
            }
            LogicalPlan::Window(window) => {
                let partitions_by = |function: &Expr, key: &Expr| matches!(function.clone().unalias(), Expr::WindowFunction(call) if call.params.partition_by.contains(key));
                let is_key = |column: &Expr| window.window_expr.iter().all(|function| partitions_by(function, column));
                input()?.select(plan, input_columns().map(|column| Some(column).filter(is_key)))
            }
            LogicalPlan::Union(union) => {
                let changed = union.inputs.iter().filter(|branch| changes.reach(branch));
                Self::union(plan, changed.map(|branch| Self::of(branch, changes)).collect::<Result<_>>()?)
            }
            LogicalPlan::Join(join) => Self::of_join(plan, join, changes),
            _ if gate_of(plan).is_some() || matches!(plan, LogicalPlan::Unnest(_)) => match input()? {
                input if input.known.iter().all(|known| *known) => {
                    Ok(Self::fully_known(plans::over(plan, input.rows)?))
                }
                input if gate_of(plan).is_some() => input.select(plan, plans::columns(plan.schema()).map(Some)),
                _ => Err(blocked_by(plan)),
            },
            _ => Err(blocked_by(plan)),
        }
    }

    fn fully_known(rows: LogicalPlan) -> Self {
        Self { known: vec![true; rows.schema().fields().len()], rows }
    }

    /// The columns of `plan`, each from the next of `values`. One is unknown if it has no value, or needs an unknown one.
    fn select(self, plan: &LogicalPlan, values: impl Iterator<Item = Option<Expr>>) -> Result<Self> {
        let mut values = values.map(|value| value.filter(|value| knows(self.rows.schema(), &self.known, value)));
        let mut exprs = Vec::new();
        let mut known = Vec::new();
        for (table, field) in plan.schema().iter() {
            let value = values.next().flatten();
            known.push(value.is_some());
            let value = value.map_or_else(|| frames::null_of(field.data_type()), |value| Ok(value.unalias()))?;
            exprs.push(plans::named(value, Column::from((table, field))));
        }
        Ok(Self { rows: plans::project(self.rows, exprs)?, known })
    }

    fn union(plan: &LogicalPlan, parts: Vec<Self>) -> Result<Self> {
        let known = (0..plan.schema().fields().len()).map(|at| parts.iter().all(|part| part.known[at])).collect();
        let rows = plans::union(parts.into_iter().map(|part| part.rows).collect(), plan.schema().columns())?;
        Ok(Self { rows: rows.ok_or_else(|| needs_all("no change reaches its result"))?, known })
    }

    /// The join changes in two steps: first its right side, beside the old left one, and then its left side.
    fn of_join(plan: &LogicalPlan, join: &Join, changes: &InputChanges) -> Result<Self> {
        if join.null_aware || matches!(join.join_type, JoinType::LeftMark | JoinType::RightMark) {
            return Err(blocked_by(plan));
        }
        let mut parts = Vec::new();
        if changes.reach(&join.right) {
            let sides =
                Sides { left: Self::fully_known(changes.before(&join.left)?), right: Self::of(&join.right, changes)? };
            parts.extend(sides.touched(plan, join, false)?);
        }
        if changes.reach(&join.left) {
            let right = Self::fully_known(LogicalPlan::clone(&join.right));
            parts.extend(Sides { left: Self::of(&join.left, changes)?, right }.touched(plan, join, true)?);
        }
        Self::union(plan, parts)
    }
}

/// The sides of a join, of which one has its touched rows and the other all its rows.
struct Sides {
    left: Touched,
    right: Touched,
}

impl Sides {
    fn touched(self, plan: &LogicalPlan, join: &Join, is_left_touched: bool) -> Result<Vec<Touched>> {
        use JoinType::{Full, Inner, Left, LeftAnti, LeftMark, LeftSemi, Right, RightAnti, RightMark, RightSemi};
        let Self { left, right } = self;
        let both = left.rows.schema().join(right.rows.schema())?;
        let known = [&left.known[..], &right.known].concat();
        let condition: Vec<_> = join.on.iter().flat_map(|(left, right)| [left, right]).chain(&join.filter).collect();
        // With no condition, the one that follows in a filter may not be known, and every pair of rows would be touched.
        let pairs_all = condition.is_empty() && known.contains(&false);
        if pairs_all || !condition.iter().all(|expr| knows(&both, &known, expr)) {
            return Err(blocked_by(plan));
        }
        let joined = |join_type, known: &[bool]| -> Result<Touched> {
            Ok(Touched {
                rows: plans::join_like(join, left.rows.clone(), right.rows.clone(), join_type)?,
                known: known.to_vec(),
            })
        };
        // A row of the other side that gains its first match, or loses its last, changes where it stands alone too.
        let unmatched = || -> Result<Touched> {
            let (other, semi) = if is_left_touched { (&right, RightSemi) } else { (&left, LeftSemi) };
            let values = plan.schema().iter().map(|(table, field)| {
                let column = Column::from((table, field));
                if other.rows.schema().has_column(&column) {
                    Ok(Expr::Column(column))
                } else {
                    frames::null_of(field.data_type())
                }
            });
            let values = values.collect::<Result<Vec<_>>>()?;
            joined(semi, &other.known)?.select(plan, values.into_iter().map(Some))
        };
        Ok(match (join.join_type, is_left_touched) {
            (Inner, _) | (Left, true) | (Right, false) => vec![joined(join.join_type, &known)?],
            (Left, false) | (Right, true) => vec![joined(Inner, &known)?, unmatched()?],
            (Full, true) => vec![joined(Left, &known)?, unmatched()?],
            (Full, false) => vec![joined(Right, &known)?, unmatched()?],
            (LeftSemi | LeftAnti, true) => vec![joined(join.join_type, &left.known)?],
            (RightSemi | RightAnti, false) => vec![joined(join.join_type, &right.known)?],
            (LeftSemi | LeftAnti, false) => vec![joined(LeftSemi, &left.known)?],
            (RightSemi | RightAnti, true) => vec![joined(RightSemi, &right.known)?],
            (LeftMark | RightMark, _) => return Err(blocked_by(plan)),
        })
    }
}

/// Whether `expr` needs only the `known` columns of `schema`. A subquery may refer to any.
fn knows(schema: &DFSchema, known: &[bool], expr: &Expr) -> bool {
    let is_subquery = |expr: &Expr| {
        Ok(matches!(expr, Expr::ScalarSubquery(_) | Expr::InSubquery(_) | Expr::Exists(_) | Expr::SetComparison(_)))
    };
    if expr.exists(is_subquery).unwrap_or(true) {
        return !known.contains(&false);
    }
    expr.column_refs().into_iter().all(|column| schema.maybe_index_of_column(column).is_some_and(|at| known[at]))
}
