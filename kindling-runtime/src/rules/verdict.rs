//! From a gate's counts to findings: what each check says, and what that means for the pipe.

use std::collections::BTreeMap;

use kindling_core::id::EntityId;
use kindling_core::report::{CheckResult, CheckStatus};
use kindling_core::validation::OnFail;
use kindling_core::words::{counted, thousands};

use super::gate::{Check, Count, Group};
use super::{Case, GuardKind};
use crate::secrets::redact;
use crate::source::fault;

/// A check's result, and its consequence.
#[derive(Debug, Clone)]
pub(crate) struct Finding {
    pub(crate) result: CheckResult,
    pub(crate) effect: Effect,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Effect {
    None,
    Skip,
    /// A rule whose action is `fail`, which the settings may soften.
    Fail,
    /// A failure that nothing softens, with what to do about it.
    Breach(String),
}

impl Finding {
    pub(super) fn passed(name: &str, entity: &EntityId, rows_checked: u64) -> Self {
        let mut result = CheckResult::default();
        (result.name, result.entity, result.rows_checked) = (redact(name).into(), entity.to_string(), rows_checked);
        Self { result, effect: Effect::None }
    }

    pub(crate) fn skipped(name: &str, entity: &EntityId, reason: &str) -> Self {
        let mut finding = Self::passed(name, entity, 0);
        (finding.result.status, finding.result.message) = (CheckStatus::Skipped, Some(reason.to_owned()));
        finding
    }

    pub(crate) fn warning(name: &str, entity: &EntityId, (checked, failed): (u64, u64), message: String) -> Self {
        let mut finding = Self::passed(name, entity, checked).broken(Effect::None, message);
        finding.result.rows_failed = failed;
        finding
    }

    pub(super) fn broken(mut self, effect: Effect, message: String) -> Self {
        self.result.status =
            if matches!(effect, Effect::None | Effect::Skip) { CheckStatus::Warning } else { CheckStatus::Failed };
        self.result.message = Some(redact(&message).into());
        Self { effect, ..self }
    }
}

impl Effect {
    /// What breaking a rule means, if no number of failures is allowed.
    pub(super) fn of(action: OnFail) -> Self {
        match action {
            OnFail::Fail => Self::Fail,
            OnFail::Skip => Self::Skip,
            _ => Self::None,
        }
    }
}

/// How complete some rows are.
pub(crate) struct Quality {
    pub(crate) rows: u64,
    pub(crate) score: f64,
    pub(crate) null_counts: BTreeMap<String, u64>,
}

impl Case {
    /// The findings of the row rules and guards. The gate must have been drained.
    pub(crate) fn row_findings(&self) -> Vec<Finding> {
        let tally = self.gate.tally();
        let mut findings = Vec::new();
        for (group, (failed_any, counts)) in self.gate.groups.iter().zip(&tally.groups) {
            for (check, count) in group.checks.iter().zip(counts) {
                let goes_without_saying = group.guard.is_some() && group.action == OnFail::Fail && count.failed == 0;
                if !goes_without_saying {
                    findings.push(self.finding(group, check, count, *failed_any));
                }
            }
        }
        if let (Some(Some(floor)), Some(quality)) = (self.gate.watch.quality, self.quality()) {
            let finding = Finding::passed("quality", &self.entity, quality.rows);
            let message = format!("the score is {:.2}, below {floor}", quality.score);
            findings.push(if quality.score < floor { finding.broken(Effect::Fail, message) } else { finding });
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
        let mut message = format!("{} of {} failed", thousands(count.failed), counted(count.judged, "row"));
        let failed = if group.action.acts_on_rows() { failed_any } else { count.failed };
        let effect = match (&group.guard, group.tolerance) {
            (Some(GuardKind::Hard(way_on)), _) => Effect::Breach(way_on.clone()),
            (Some(GuardKind::Malformed(_)), _) if group.action == OnFail::Fail => Effect::Breach(fault::WAY_ON.into()),
            (_, Some(tolerance)) if tolerance.allows(failed, count.judged) => Effect::None,
            (_, Some(tolerance)) => {
                let together = if failed > count.failed {
                    format!("with the rules beside it {}, ", thousands(failed))
                } else {
                    String::new()
                };
                message += &format!(", {together}more than `max_failed = {tolerance}`");
                match Effect::of(group.action) {
                    Effect::None => Effect::Breach("correct the data, or raise `max_failed`".into()),
                    effect => effect,
                }
            }
            (_, None) => Effect::of(group.action),
        };
        if effect == Effect::None {
            message += match group.action {
                OnFail::Drop => "; dropped",
                OnFail::Quarantine => "; quarantined",
                OnFail::Tag => "; tagged",
                _ => "",
            };
        }
        finding.result.rows_failed = count.failed;
        if effect != Effect::None || group.guard.is_some() {
            finding.result.samples = count.samples.iter().map(|row| redact(row).into()).collect();
        }
        finding.broken(effect, message)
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

/// Makes one of the two `malformed` findings that a source has: unreadable, and incomplete.
pub(crate) fn join_malformed(findings: &mut Vec<Finding>) {
    let mut joined: Vec<Finding> = Vec::new();
    for finding in findings.drain(..) {
        let twin = |known: &&mut Finding| {
            (&known.result.name, &known.result.entity) == (&finding.result.name, &finding.result.entity)
        };
        match joined
            .iter_mut()
            .find(twin)
            .filter(|known| known.result.name == MALFORMED && finding.effect == Effect::None)
        {
            Some(Finding { result: known, .. }) if finding.result.rows_failed > 0 => {
                known.rows_failed += finding.result.rows_failed;
                known.samples.extend(finding.result.samples);
                let action = finding
                    .result
                    .message
                    .as_deref()
                    .and_then(|message| message.rsplit_once("; "))
                    .map_or("", |(_, action)| action);
                known.message = Some(format!(
                    "{} of {} failed; {action}",
                    thousands(known.rows_failed),
                    counted(known.rows_checked, "row")
                ));
                known.status = finding.result.status;
            }
            Some(_) => {}
            None => joined.push(finding),
        }
    }
    *findings = joined;
}

/// The name of the check that a source's records can be read.
pub(crate) const MALFORMED: &str = "malformed";
