//! Turns a gate's counts into findings.

use std::collections::BTreeMap;
use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, FieldRef, Fields};
use datafusion::logical_expr::LogicalPlan;
use datafusion::prelude::{DataFrame, JoinType};
use kindling_base::error::Result;
use kindling_base::exec::frames;
use kindling_base::secrets::redact;
use kindling_core::id::EntityId;
use kindling_core::rules::Rule;
use kindling_core::validation::{OnFail, Validation};
use kindling_core::words::thousands;
use kindling_formats::fault;

use super::gate::{Check, Count, Gate, Group};
use super::node::without_counting;
use super::verdict::{Effect, Finding};
use super::{Extent, GuardKind};

/// One gate, with its rows and its rules.
#[derive(Clone)]
pub(crate) struct GatedRows {
    pub(crate) entity: EntityId,
    pub(crate) gate: Arc<Gate>,
    pub(crate) extent: Extent,
    /// The rows before the gate.
    pub(super) arriving: DataFrame,
    /// The rows after the gate.
    pub(super) leaving: DataFrame,
    pub(super) validations: Vec<Validation>,
}

/// How complete some rows are.
pub(crate) struct Quality {
    pub(crate) rows: u64,
    pub(crate) score: f64,
    pub(crate) null_counts: BTreeMap<String, u64>,
}

impl GatedRows {
    /// The plan whose last step is the gate.
    pub(crate) fn plan(&self) -> &LogicalPlan {
        self.leaving.logical_plan()
    }

    /// The same gate, whose pass goes over `plan` instead.
    pub(crate) fn over(&self, plan: LogicalPlan) -> Self {
        Self { leaving: DataFrame::new(self.leaving.clone().into_parts().0, plan), ..self.clone() }
    }

    /// The same gate, whose pass goes only over the `changed` rows. With none, it is over.
    pub(crate) fn over_changes(&self, changed: Option<LogicalPlan>) -> Self {
        if changed.is_none() {
            self.gate.pass.finish_if_unclaimed(|| ());
        }
        let extent = if matches!(self.extent, Extent::Output) { Extent::Output } else { Extent::Changed };
        Self { extent, ..changed.map_or_else(|| self.clone(), |plan| self.over(plan)) }
    }

    /// The rules whose failing rows do not go on.
    pub(crate) fn removing_rules(&self) -> impl Iterator<Item = &Rule> {
        self.validations.iter().filter(|validation| validation.on_fail.removes_rows()).flat_map(|each| &each.rules)
    }

    /// The values of `key` that no row has kept through the gate, if it has removed rows and they have those columns.
    pub(crate) fn removed_keys(&self, key: &Fields) -> Result<Option<DataFrame>> {
        let tally = self.gate.tally();
        let fits = |field: &FieldRef| {
            let is_alike =
                |own: &DataType| own == field.data_type() || (own.is_integer() && field.data_type().is_integer());
            frames::type_of(&self.arriving, field.name()).is_ok_and(is_alike)
        };
        if tally.dropped + tally.quarantined == 0 || !key.iter().all(fits) {
            return Ok(None);
        }
        let uncounted = |rows: &DataFrame| {
            let (state, plan) = rows.clone().into_parts();
            without_counting(plan).map(|plan| DataFrame::new(state, plan))
        };
        let names: Vec<_> = key.iter().map(|field| field.name().clone()).collect();
        frames::semi_or_anti_join(
            uncounted(&self.arriving)?,
            JoinType::LeftAnti,
            uncounted(&self.leaving)?,
            &names,
            None,
        )
        .map(Some)
    }

    /// The findings of the row rules and guards. The gate must have been drained.
    pub(crate) fn row_findings(&self) -> Vec<Finding> {
        let tally = self.gate.tally();
        let mut findings = Vec::new();
        for (group, (failed_any, counts)) in self.gate.groups.iter().zip(&tally.groups) {
            for (check, count) in group.checks.iter().zip(counts) {
                let is_passed_guard = group.guard.is_some() && group.action == OnFail::Fail && count.failed == 0;
                if !is_passed_guard {
                    findings.push(self.finding(group, check, count, *failed_any));
                }
            }
        }
        if let (Some(Some(fail_below)), Some(quality)) = (self.gate.watch.quality, self.quality()) {
            let finding = Finding::passed("quality", &self.entity, quality.rows);
            let message = format!("the score is {:.2}, below {fail_below}", quality.score);
            findings.push(if quality.score < fail_below { finding.broken(Effect::Fail, message) } else { finding });
        }
        findings
    }

    fn finding(&self, group: &Group, check: &Check, count: &Count, failed_any: u64) -> Finding {
        if check.fails.is_none() {
            return Finding::skipped(&check.name, &self.entity, "the entity that it refers to does not exist yet");
        }
        let mut finding = Finding::passed(&check.name, &self.entity, count.judged);
        if count.failed == 0 {
            return finding;
        }
        let mut consequence = String::new();
        let failed = if group.action.acts_on_rows() { failed_any } else { count.failed };
        let effect = match (&group.guard, group.tolerance) {
            (Some(GuardKind::Hard(remedy)), _) => Effect::HardFail(remedy.clone()),
            (Some(GuardKind::Malformed(_)), _) if group.action == OnFail::Fail => {
                Effect::HardFail(fault::MALFORMED_ADVICE.into())
            }
            (_, Some(tolerance)) if tolerance.allows(failed, count.judged) => Effect::None,
            (_, Some(tolerance)) => {
                let together = if failed > count.failed {
                    format!("with the rules beside it {}, ", thousands(failed))
                } else {
                    String::new()
                };
                consequence += &format!(", {together}more than `max_failed = {tolerance}`");
                match Effect::of(group.action) {
                    Effect::None => Effect::HardFail("correct the data, or raise `max_failed`".into()),
                    effect @ (Effect::Skip | Effect::Fail | Effect::HardFail(_)) => effect,
                }
            }
            (_, None) => Effect::of(group.action),
        };
        if effect == Effect::None {
            consequence += match group.action {
                OnFail::Drop => "; dropped",
                OnFail::Quarantine => "; quarantined",
                OnFail::Tag => "; tagged",
                OnFail::Fail | OnFail::Warn | OnFail::Skip => "",
            };
        }
        finding.result.rows_failed = count.failed;
        if effect != Effect::None || group.guard.is_some() {
            finding.result.samples = count.samples.iter().map(|row| redact(row).into()).collect();
        }
        finding = finding.broken(effect, String::new());
        finding.result.consequence = Some(consequence);
        finding.result.describe_counts();
        finding
    }

    pub(crate) fn is_drained(&self) -> bool {
        self.gate.pass.is_over()
    }

    /// The score, if the gate was asked for one.
    pub(crate) fn quality(&self) -> Option<Quality> {
        self.gate.watch.quality?;
        let tally = self.gate.tally();
        let scored =
            self.arriving.schema().fields().iter().map(|field| field.name()).filter(|name| !name.starts_with('_'));
        let null_counts: BTreeMap<_, _> =
            scored.map(|name| (name.clone(), tally.nulls.get(name).copied().unwrap_or(0))).collect();
        let cells = tally.arrived * null_counts.len() as u64;
        let score =
            if cells == 0 { 100.0 } else { 100.0 * (cells - null_counts.values().sum::<u64>()) as f64 / cells as f64 };
        Some(Quality { rows: tally.arrived, score, null_counts })
    }
}
