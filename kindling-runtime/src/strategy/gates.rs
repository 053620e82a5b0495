//! Which rows the rules on the inputs must judge, so that the quarantine too equals that of a refresh.

use std::collections::BTreeSet;
use std::sync::Arc;

use datafusion::logical_expr::LogicalPlan;
use datafusion::prelude::{DataFrame, SessionContext};
use kindling_base::error::Result;
use kindling_base::exec::sizes::bytes_read;
use kindling_core::id::EntityId;

use super::exact::{ExactChange, Side};
use super::inputs::InputChanges;
use super::is_most_of;
use super::plans::{self, if_possible, needs_all};
use crate::judge::node::{counted_copy, without_counting};
use crate::judge::{Gate, GateList, GatedRows};

/// The gates of a pipe's plan, by the rows that they must judge.
pub(super) struct Judging {
    /// Those for which the inserted rows are enough, each with its plan.
    of_inserted: Vec<(Arc<GatedRows>, LogicalPlan)>,
    of_all: Vec<(Arc<GatedRows>, LogicalPlan)>,
}

impl Judging {
    /// `bytes` is about how much the pipe's whole plan reads.
    pub(super) async fn of(
        gates: &GateList,
        changes: &InputChanges,
        session: &SessionContext,
        bytes: usize,
    ) -> Result<Self> {
        let mut judging = Self { of_inserted: Vec::new(), of_all: Vec::new() };
        for gated in gates.all() {
            let plan = without_counting(gated.plan().clone())?;
            let is_enough = are_inserted_enough(&gated.gate, &plan, changes, session).await?;
            if is_enough { &mut judging.of_inserted } else { &mut judging.of_all }.push((gated, plan));
        }
        // The gates of an entity share a quarantine table, whose rows are closed all at once.
        let rejudged = judging.rejudged();
        let shares_table =
            |(gated, _): &mut (Arc<GatedRows>, _)| gated.gate.quarantine.is_some() && rejudged.contains(&gated.entity);
        judging.of_all.extend(judging.of_inserted.extract_if(.., shares_table));
        match judging.of_all.iter().find(|(_, plan)| is_most_of(bytes_read(plan), bytes)) {
            Some((gated, _)) => {
                Err(needs_all(format!("the rules of `{}` must judge all of its rows again", gated.entity)))
            }
            None => Ok(judging),
        }
    }

    /// The entities whose open quarantined rows are all found again.
    pub(super) fn rejudged(&self) -> BTreeSet<EntityId> {
        self.of_all
            .iter()
            .filter(|(gated, _)| gated.gate.quarantine.is_some())
            .map(|(gated, _)| gated.entity.clone())
            .collect()
    }

    /// The gates that count the inserted rows.
    pub(super) fn counted(&self) -> Vec<Arc<Gate>> {
        self.of_inserted.iter().map(|(gated, _)| gated.gate.clone()).collect()
    }

    /// Has each of the `gates` judge just its rows. After this the pipe's whole plan must not run.
    pub(super) fn apply(&self, gates: &GateList, changes: &InputChanges) -> Result<()> {
        let inserted = ExactChange { changes, side: Side::Inserted, counted: &self.counted() };
        for (gated, plan) in &self.of_inserted {
            gates.replace(gated.over_changes(inserted.of(plan)?));
        }
        for (gated, plan) in &self.of_all {
            gates.replace(gated.over(counted_copy(plan).unwrap_or_else(|| plan.clone())));
        }
        Ok(())
    }
}

/// Whether the verdict on every other row stands. `plan` ends in `gate`.
async fn are_inserted_enough(
    gate: &Gate,
    plan: &LogicalPlan,
    changes: &InputChanges,
    session: &SessionContext,
) -> Result<bool> {
    let side = |side, plan| ExactChange { changes, side, counted: &[] }.of(plan);
    if !gate.is_unclaimed() || if_possible(side(Side::Inserted, plan))?.is_none() {
        return Ok(false);
    }
    let Some(deleted) = side(Side::Deleted, plan.inputs()[0])? else { return Ok(true) };
    // A join of an inserted row with a deleted one was never a row.
    if changes.within(plan).len() > 1 {
        return Ok(false);
    }
    // A deleted row that is in the quarantine must leave it.
    let count = |plan| DataFrame::new(session.state(), plan).count();
    Ok(gate.quarantine.is_none() || count(plans::over(plan, deleted.clone())?).await? == count(deleted).await?)
}
