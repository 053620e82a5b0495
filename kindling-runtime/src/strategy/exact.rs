//! The exact change to the result of a plan that keeps rows apart.
//!
//! A filter, a projection and a union pass a change on as it is. An inner join changes by the left side's change joined
//! with the new right side, and by the old left side joined with the right side's change.

use std::sync::Arc;

use datafusion::common::Column;
use datafusion::logical_expr::{Join, JoinType, LogicalPlan, Sort};
use datafusion::prelude::{Expr, lit};
use kindling_base::error::Result;

use super::inputs::{InputChange, InputChanges, in_place_of};
use super::plans::{self, blocked_by};
use crate::judge::Gate;
use crate::judge::node::{counted_copy, gate_of};

/// The last column of [`Side::Both`]: 1 for a row that is gained, and -1 for one that is lost. Gates let it through.
pub(super) const SIGN: &str = "_kindling_sign";

/// Which changed rows are followed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Side {
    Inserted,
    Deleted,
    Both,
}

/// Rewrites a plan, none of whose gates count, into that of its change.
pub(super) struct ExactChange<'a> {
    pub(super) changes: &'a InputChanges,
    pub(super) side: Side,
    /// The gates that are to count the rows.
    pub(super) counted: &'a [Arc<Gate>],
}

impl ExactChange<'_> {
    /// The changed rows of `plan`, or `None` if there are none.
    pub(super) fn of(&self, plan: &LogicalPlan) -> Result<Option<LogicalPlan>> {
        if !self.changes.reach(plan) {
            return Ok(None);
        }
        self.changes.check_subqueries(plan)?;
        let parts = match plan {
            _ if let Some(change) = self.changes.at(plan) => self.of_input(plan, change)?,
            LogicalPlan::Sort(Sort { fetch: None, input, .. }) => return self.of(input),
            LogicalPlan::Repartition(repartition) => return self.of(&repartition.input),
            LogicalPlan::Projection(projection) => {
                let with_sign = |rows: LogicalPlan| {
                    let exprs = projection.expr.iter().cloned().chain(sign_of(&rows)).collect();
                    plans::project(rows, exprs)
                };
                return self.of(&projection.input)?.map(with_sign).transpose();
            }
            LogicalPlan::Filter(_) | LogicalPlan::SubqueryAlias(_) | LogicalPlan::Unnest(_) => {
                return self.of(plan.inputs()[0])?.map(|rows| plans::over(plan, rows)).transpose();
            }
            _ if let Some(gate) = gate_of(plan) => {
                let counts = self.counted.iter().any(|other| Arc::ptr_eq(other, gate));
                let step = counted_copy(plan).filter(|_| counts).unwrap_or_else(|| plan.clone());
                return self.of(plan.inputs()[0])?.map(|rows| plans::over(&step, rows)).transpose();
            }
            LogicalPlan::Union(union) => {
                union.inputs.iter().filter_map(|branch| self.of(branch).transpose()).collect::<Result<_>>()?
            }
            LogicalPlan::Join(join) => self.of_join(plan, join)?,
            _ => return Err(blocked_by(plan)),
        };
        let sign = (self.side == Side::Both).then(|| Column::new_unqualified(SIGN));
        plans::union(parts, plan.schema().columns().into_iter().chain(sign).collect())
    }

    fn of_input(&self, marker: &LogicalPlan, change: &InputChange) -> Result<Vec<LogicalPlan>> {
        let inserted = Some((&change.inserted, 1_i64)).filter(|_| self.side != Side::Deleted);
        let deleted = change.deleted.as_ref().map(|rows| (rows, -1)).filter(|_| self.side != Side::Inserted);
        let signed = inserted.into_iter().chain(deleted).map(|(rows, sign)| {
            let sign = (self.side == Side::Both).then(|| lit(sign).alias(SIGN));
            plans::project(in_place_of(marker, rows.clone())?, plans::columns(marker.schema()).chain(sign).collect())
        });
        signed.collect()
    }

    fn of_join(&self, plan: &LogicalPlan, join: &Join) -> Result<Vec<LogicalPlan>> {
        use JoinType::{Full, Inner, Left, LeftAnti, LeftMark, LeftSemi, Right, RightAnti, RightMark, RightSemi};
        let is_exact = match join.join_type {
            Inner => true,
            Left | LeftSemi | LeftAnti | LeftMark => !self.changes.reach(&join.right),
            Right | RightSemi | RightAnti | RightMark => !self.changes.reach(&join.left),
            Full => false,
        };
        if !is_exact {
            return Err(blocked_by(plan));
        }
        let mut parts = Vec::new();
        if let Some(left) = self.of(&join.left)? {
            parts.push(plans::join_like(join, left, LogicalPlan::clone(&join.right), join.join_type)?);
        }
        if let Some(right) = self.of(&join.right)? {
            parts.push(plans::join_like(join, self.changes.before(&join.left)?, right, join.join_type)?);
        }
        let with_sign_last = |rows: LogicalPlan| {
            let exprs = plans::columns(plan.schema()).chain(sign_of(&rows)).collect();
            plans::project(rows, exprs)
        };
        parts.into_iter().map(with_sign_last).collect()
    }
}

/// The column [`SIGN`] of `rows`, if they have it.
pub(super) fn sign_of(rows: &LogicalPlan) -> Option<Expr> {
    rows.schema().columns().into_iter().find(|column| column.name == SIGN).map(|sign| Expr::Column(sign).alias(SIGN))
}
