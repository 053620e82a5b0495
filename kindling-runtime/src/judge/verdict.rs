//! Findings: the result of each check, and what that means for the pipe.

use kindling_base::secrets::redact;
use kindling_core::id::EntityId;
use kindling_core::report::{CheckResult, CheckStatus};
use kindling_core::validation::OnFail;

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
    /// A rule whose action is `fail`, which the settings may turn into a warning.
    Fail,
    /// A failure that no setting turns into a warning. The text says what to do about it.
    HardFail(String),
}

impl Finding {
    pub(super) fn passed(name: &str, entity: &EntityId, rows_checked: u64) -> Self {
        let mut result = CheckResult::default();
        result.name = redact(name).into();
        result.entity = entity.to_string();
        result.rows_checked = rows_checked;
        Self { result, effect: Effect::None }
    }

    pub(crate) fn skipped(name: &str, entity: &EntityId, reason: &str) -> Self {
        let mut finding = Self::passed(name, entity, 0);
        finding.result.status = CheckStatus::Skipped;
        finding.result.message = Some(reason.to_owned());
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
            OnFail::Warn | OnFail::Drop | OnFail::Quarantine | OnFail::Tag => Self::None,
        }
    }
}

/// Merges the two `malformed` findings of each source, for its unreadable and its incomplete records, into one.
pub(crate) fn join_malformed(findings: &mut Vec<Finding>) {
    let mut joined: Vec<Finding> = Vec::new();
    for finding in findings.drain(..) {
        let is_same_check = |known: &&mut Finding| {
            (&known.result.name, &known.result.entity) == (&finding.result.name, &finding.result.entity)
        };
        match joined
            .iter_mut()
            .find(is_same_check)
            .filter(|known| known.result.name == MALFORMED && finding.effect == Effect::None)
        {
            Some(Finding { result: known, .. }) if finding.result.rows_failed > 0 => {
                known.rows_failed += finding.result.rows_failed;
                known.samples.extend(finding.result.samples);
                known.consequence = finding.result.consequence;
                known.describe_counts();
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
