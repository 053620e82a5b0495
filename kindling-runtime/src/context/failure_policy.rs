//! Decides whether the findings of an attempt stop its pipe.

use std::collections::BTreeSet;
use std::sync::Mutex;

use kindling_base::Locked;
use kindling_base::error::{ErrorKind, Result};
use kindling_core::pipe::Pipe;
use kindling_core::report::CheckStatus;

use crate::declare::OnFailure;
use crate::judge::verdict::{Effect, Finding};

/// Applies the setting `checks.on_failure` over a whole run.
pub(crate) struct FailurePolicy {
    on_failure: OnFailure,
    /// The failed checks that have been let pass so far.
    tolerated: Mutex<BTreeSet<CheckKey>>,
}

/// Identifies a check within a run.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct CheckKey {
    pipe: String,
    entity: String,
    name: String,
}

impl FailurePolicy {
    pub(super) fn new(on_failure: OnFailure) -> Self {
        Self { on_failure, tolerated: Mutex::default() }
    }

    /// Turns failures into warnings, as far as `checks.on_failure` allows.
    pub(crate) fn downgrade_failures(&self, pipe: &str, findings: &mut [Finding]) {
        for Finding { result, effect } in findings.iter_mut().filter(|finding| finding.effect == Effect::Fail) {
            let is_downgraded = match self.on_failure {
                OnFailure::Fail => false,
                OnFailure::Warn => true,
                OnFailure::Tolerate(checks) => {
                    let key =
                        CheckKey { pipe: pipe.to_owned(), entity: result.entity.clone(), name: result.name.clone() };
                    let mut tolerated = self.tolerated.locked();
                    tolerated.contains(&key) || (tolerated.len() < checks && tolerated.insert(key))
                }
            };
            if is_downgraded {
                *effect = Effect::None;
                result.status = CheckStatus::Warning;
                for text in result.message.iter_mut().chain(&mut result.consequence) {
                    *text += "; let pass by `checks.on_failure`";
                }
            }
        }
    }

    /// An error if any finding stops the pipe. A failure goes before a skip.
    pub(crate) fn decide(&self, pipe: &Pipe, findings: &mut [Finding]) -> Result<()> {
        self.downgrade_failures(&pipe.id, findings);
        let failure = findings.iter().find(|finding| matches!(finding.effect, Effect::Fail | Effect::HardFail(_)));
        let Some(Finding { result, effect }) =
            failure.or_else(|| findings.iter().find(|finding| finding.effect == Effect::Skip))
        else {
            return Ok(());
        };
        let example = result.samples.first().map(|row| format!(", such as [{row}]")).unwrap_or_default();
        let what = format!("check `{}`: {}{example}", result.name, result.message.as_deref().unwrap_or_default());
        let error = match effect {
            Effect::Skip => ErrorKind::Skip.error(what),
            Effect::HardFail(remedy) => ErrorKind::Refused.error(format!("{what}; {remedy}")),
            Effect::Fail | Effect::None => {
                ErrorKind::Refused.error(format!("{what}; correct the data, or give the rule another `on_fail`"))
            }
        };
        Err(error.in_entity(&result.entity))
    }
}
