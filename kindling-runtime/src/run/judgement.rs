//! Gathers an attempt's findings, and decides from them whether it may publish.

use std::collections::BTreeMap;

use chrono::{DateTime, Utc};
use kindling_core::id::EntityId;
use kindling_core::pipe::{Pipe, Target};
use kindling_core::report::CheckStatus;
use kindling_core::rule::Rule;
use kindling_core::validation::Validation;

use super::RunState;
use super::reader::Reader;
use crate::Locked;
use crate::error::{Kind, Result};
use crate::project::OnFailure;
use crate::rules::table::table_rules;
use crate::rules::verdict::{Effect, Finding, join_malformed};
use crate::rules::{Extent, Surroundings};

impl Reader {
    /// Drains every gate and hears it. It also gives the newest values found among new rows.
    pub(super) async fn hear(&self) -> Result<(Vec<Finding>, BTreeMap<String, i64>)> {
        self.scope.docket.drain().await?;
        let (mut findings, mut newest) = (Vec::new(), BTreeMap::new());
        for case in self.scope.docket.cases() {
            let (found, values) = self.bench().hear(&case).await?;
            findings.extend(found);
            if matches!(case.extent, Extent::New(_)) {
                newest.extend(values);
            }
        }
        join_malformed(&mut findings);
        Ok((findings, newest))
    }

    /// The rules that judge the input `name` of `pipe`.
    pub(super) fn input_rules<'a>(&'a self, pipe: &'a Pipe, name: &str, entity: &EntityId) -> Vec<&'a Validation> {
        let entity = self.entity(entity);
        let own = entity.flow_validations().filter(|_| entity.source().is_some());
        own.chain(
            pipe.validations
                .iter()
                .filter(|(on, _)| matches!(on, Target::Input(input) if input == name))
                .map(|(_, rules)| rules),
        )
        .collect()
    }

    /// Judges only the `fresh` rules of a pipe that has nothing to do, since a dead feed must be
    /// noticed. `known` holds the newest values of its incremental input, and `committed` is when it last committed.
    pub(super) async fn freshness(
        &self,
        pipe: &Pipe,
        known: &BTreeMap<String, i64>,
        committed: Option<DateTime<Utc>>,
    ) -> Result<Vec<Finding>> {
        let (mut findings, none) = (Vec::new(), BTreeMap::new());
        let mut judged = Vec::new();
        for input in &pipe.inputs {
            let is_incremental = pipe.incremental.as_ref().is_some_and(|incremental| incremental.input == input.name);
            judged.push((
                &input.entity,
                self.input_rules(pipe, &input.name, &input.entity),
                if is_incremental { known } else { &none },
                // A commit does not show that an optional input was there.
                committed.filter(|_| !input.optional),
            ));
            if let Some(view) =
                self.run.project.graph.producer(&input.entity).filter(|_| !self.entity(&input.entity).is_table())
            {
                findings.extend(Box::pin(self.freshness(view, &none, committed.filter(|_| !input.optional))).await?);
            }
        }
        judged.push((
            &pipe.output,
            self.entity(&pipe.output).flow_validations().chain(pipe.validations_on(&Target::Output)).collect(),
            &none,
            None,
        ));
        for (entity, validations, known, committed) in judged {
            for (validation, rule) in table_rules(validations) {
                let Rule::Fresh { column, .. } = rule else { continue };
                findings.push(match known.get(column) {
                    Some(newest) => self.bench().fresh(entity, validation, rule, Some(*newest)),
                    None => match self.whole(entity).await? {
                        Some(whole) => self.bench().judge(entity, validation, rule, &whole).await?,
                        None => {
                            let since = committed
                                .filter(|_| self.entity(entity).source().is_some_and(|source| !source.is_log()));
                            self.bench().silent(entity, validation, rule, "it does not exist yet", since)
                        }
                    },
                });
            }
        }
        Ok(findings)
    }
}

/// A finding for each of `validations`, none of which could be judged.
pub(super) fn skipped<'a>(
    entity: &EntityId,
    validations: impl IntoIterator<Item = &'a Validation>,
    reason: &str,
) -> Vec<Finding> {
    let names =
        validations.into_iter().flat_map(|validation| validation.rules.iter().map(|rule| validation.check_name(rule)));
    names.map(|name| Finding::skipped(&name, entity, reason)).collect()
}

impl RunState {
    /// Turns failures into warnings, as far as `checks.on_failure` allows.
    pub(super) fn soften(&self, pipe: &str, findings: &mut [Finding]) {
        for Finding { result, effect } in findings.iter_mut().filter(|finding| finding.effect == Effect::Fail) {
            let softened = match self.project.on_failure {
                OnFailure::Fail => false,
                OnFailure::Warn => true,
                OnFailure::Tolerate(checks) => {
                    let (key, mut tolerated) =
                        ([pipe.to_owned(), result.entity.clone(), result.name.clone()], self.tolerated.locked());
                    tolerated.contains(&key) || (tolerated.len() < checks && tolerated.insert(key))
                }
            };
            if softened {
                (*effect, result.status) = (Effect::None, CheckStatus::Warning);
                result.message =
                    result.message.take().map(|message| format!("{message}; let pass by `checks.on_failure`"));
            }
        }
    }

    /// An error if any finding stops the pipe. A failure goes before a skip.
    pub(super) fn decide(&self, pipe: &Pipe, findings: &mut [Finding]) -> Result<()> {
        self.soften(&pipe.id, findings);
        let failure = findings.iter().find(|finding| matches!(finding.effect, Effect::Fail | Effect::Breach(_)));
        let Some(Finding { result, effect }) =
            failure.or_else(|| findings.iter().find(|finding| finding.effect == Effect::Skip))
        else {
            return Ok(());
        };
        let example = result.samples.first().map(|row| format!(", such as [{row}]")).unwrap_or_default();
        let what = format!(
            "{}: check `{}`: {}{example}",
            result.entity,
            result.name,
            result.message.as_deref().unwrap_or_default()
        );
        Err(match effect {
            Effect::Skip => Kind::Skip.error(what),
            Effect::Breach(way_on) => Kind::Refused.error(format!("{what}; {way_on}")),
            _ => Kind::Refused.error(format!("{what}; correct the data, or give the rule another `on_fail`")),
        })
    }
}
