//! Gathers the findings of an attempt's rules.

use std::collections::BTreeMap;

use chrono::{DateTime, Utc};
use kindling_base::error::Result;
use kindling_core::id::EntityId;
use kindling_core::pipe::{Pipe, Target};
use kindling_core::rules::Fresh;
use kindling_core::validation::Validation;

use crate::judge::table::table_rules;
use crate::judge::verdict::{Finding, join_malformed};
use crate::judge::{Extent, RuleContext};
use crate::plan::reader::Reader;

/// A finding for each of `validations`, none of which could be judged.
pub(crate) fn skipped<'a>(
    entity: &EntityId,
    validations: impl IntoIterator<Item = &'a Validation>,
    reason: &str,
) -> Vec<Finding> {
    let names =
        validations.into_iter().flat_map(|validation| validation.rules.iter().map(|rule| validation.check_name(rule)));
    names.map(|name| Finding::skipped(&name, entity, reason)).collect()
}

/// Drains every gate and returns its findings, with the newest values that `fresh` rules found among new rows.
pub(crate) async fn of_gates(reader: &Reader) -> Result<(Vec<Finding>, BTreeMap<String, i64>)> {
    reader.scope.gates.drain().await?;
    let mut findings = Vec::new();
    let mut newest = BTreeMap::new();
    for gated in reader.scope.gates.all() {
        let (found, values) = reader.table_rule_runner().judge_gate(&gated).await?;
        findings.extend(found);
        if matches!(gated.extent, Extent::New(_)) {
            newest.extend(values);
        }
    }
    join_malformed(&mut findings);
    Ok((findings, newest))
}

/// Judges only the `fresh` rules of a pipe that has nothing to do, since a dead feed must be
/// noticed. `known` holds the newest values of its incremental input, and `committed` is when it last committed.
pub(crate) async fn freshness(
    reader: &Reader,
    pipe: &Pipe,
    known: &BTreeMap<String, i64>,
    committed: Option<DateTime<Utc>>,
) -> Result<Vec<Finding>> {
    let mut findings = Vec::new();
    let none = BTreeMap::new();
    let mut judged = Vec::new();
    for input in &pipe.inputs {
        let is_incremental = pipe.incremental.as_ref().is_some_and(|incremental| incremental.input == input.name);
        judged.push((
            &input.entity,
            reader.input_rules(pipe, &input.name, &input.entity),
            if is_incremental { known } else { &none },
            // A commit does not show that an optional input was there.
            committed.filter(|_| !input.optional),
        ));
        if let Some(view) =
            reader.run.project.graph.producer(&input.entity).filter(|_| !reader.entity(&input.entity).is_table())
        {
            findings.extend(Box::pin(freshness(reader, view, &none, committed.filter(|_| !input.optional))).await?);
        }
    }
    judged.push((
        &pipe.output,
        reader.entity(&pipe.output).flow_validations().chain(pipe.validations_on(&Target::Output)).collect(),
        &none,
        None,
    ));
    for (entity, validations, known, committed) in judged {
        for (validation, rule) in table_rules(validations) {
            let Some(Fresh { column, .. }) = rule.freshness() else { continue };
            findings.push(match known.get(column) {
                Some(newest) => reader.table_rule_runner().judge_freshness(entity, validation, rule, Some(*newest)),
                None => match reader.whole(entity).await? {
                    Some(whole) => reader.table_rule_runner().judge(entity, validation, rule, &whole).await?,
                    None => {
                        let since =
                            committed.filter(|_| reader.entity(entity).source().is_some_and(|source| !source.is_log()));
                        reader.table_rule_runner().judge_absent(
                            entity,
                            validation,
                            rule,
                            "it does not exist yet",
                            since,
                        )
                    }
                },
            });
        }
    }
    Ok(findings)
}
