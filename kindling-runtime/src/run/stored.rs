//! Judges entities as they stand: for `at = start | end`, and for `validate`. It can only report.

use std::collections::BTreeSet;
use std::sync::Arc;

use chrono::{DateTime, Utc};
use kindling_core::entity::Entity;
use kindling_core::id::EntityId;
use kindling_core::pipe::Target;
use kindling_core::report::{CheckResult, CheckStatus};
use kindling_core::rule::Rule;
use kindling_core::validation::{At, OnFail, Validation};

use super::reader::{Reader, malformed};
use super::{RunState, judgement};
use crate::engine::frames;
use crate::error::{Kind, Result, guarded};
use crate::hidden::is_internal;
use crate::rules::table::{Subject, table_rules};
use crate::rules::verdict::Finding;
use crate::rules::{Brief, Docket, Extent, Surroundings};
use crate::source::fault::INCOMPLETE;

/// The rules with `at` of the entities that the run reads or writes.
pub(super) async fn judge_at(run: &Arc<RunState>, at: At) -> Vec<CheckResult> {
    let graph = &run.project.graph;
    let involved: BTreeSet<_> = run.pipes().flat_map(|pipe| graph.needs(pipe)).chain(&run.selection.entities).collect();
    let mut checks = Vec::new();
    for entity in involved.into_iter().map(|id| graph.entity(id)) {
        let validations = entity.validations.iter().filter(|validation| validation.at == Some(at));
        checks.extend(judge(run, entity, validations.cloned().collect(), false).await);
    }
    checks
}

/// Every rule of the selected entities, and their pipes' rules on them.
pub(super) async fn judge_all(run: &Arc<RunState>) -> Vec<CheckResult> {
    let (graph, mut checks) = (&run.project.graph, Vec::new());
    for entity in run.selection.entities.iter().map(|id| graph.entity(id)) {
        let of_pipe = graph.producer(&entity.id).into_iter().flat_map(|pipe| pipe.validations_on(&Target::Output));
        let validations = entity.validations.iter().chain(of_pipe).map(|validation| reporting(validation, entity));
        checks.extend(judge(run, entity, validations.collect(), true).await);
    }
    checks
}

/// `validation` with an action that moves no row. A table should not hold what its rules remove.
fn reporting(validation: &Validation, entity: &Entity) -> Validation {
    let (on_fail, max_failed) = match validation.on_fail {
        action if action.removes_rows() && entity.source().is_none() => (OnFail::Fail, None),
        OnFail::Fail => (OnFail::Fail, validation.max_failed),
        OnFail::Skip => (OnFail::Warn, None),
        _ => (OnFail::Warn, validation.max_failed),
    };
    Validation { on_fail, max_failed, ..validation.clone() }
}

async fn judge(
    run: &Arc<RunState>,
    entity: &Entity,
    validations: Vec<Validation>,
    with_malformed: bool,
) -> Vec<CheckResult> {
    if validations.is_empty() {
        return Vec::new();
    }
    let reader = Reader::new(run, run.scope());
    let judged =
        run.interrupt.run_until_cancelled(guarded(findings(&reader, entity, &validations, with_malformed))).await;
    let mut findings = match judged.unwrap_or_else(|| Err(Kind::Skip.error("the run was interrupted"))) {
        Ok(findings) => findings,
        Err(error) => {
            let mut findings = judgement::skipped(&entity.id, &validations, &error.to_string());
            if !matches!(error.kind, Kind::Absent | Kind::Skip) {
                findings.iter_mut().for_each(|finding| finding.result.status = CheckStatus::Failed);
            }
            findings
        }
    };
    run.soften("", &mut findings);
    reader.scope.notes.take().into_iter().for_each(|warning| run.signals.notes.warn(warning));
    findings.into_iter().map(|finding| finding.result).inspect(|check| run.announce_check(check)).collect()
}

async fn findings(
    reader: &Reader,
    entity: &Entity,
    validations: &[Validation],
    with_malformed: bool,
) -> Result<Vec<Finding>> {
    let quiet = reader.with_docket(Docket::silent());
    let rows = match quiet.arriving(entity).await {
        Err(error) if error.kind == Kind::Absent && entity.source().is_some_and(|source| !source.is_log()) => {
            let (reason, since) = (error.to_string(), last_taken(&reader.run, &entity.id).await?);
            let rules = validations.iter().flat_map(|each| each.rules.iter().map(move |rule| (each, rule)));
            return Ok(rules
                .map(|(each, rule)| reader.bench().silent(&entity.id, each, rule, &reason, since))
                .collect());
        }
        rows => if with_malformed { reader } else { &quiet }.screen(entity, rows?, Extent::Whole)?,
    };
    let guards = if with_malformed { malformed(entity, &rows, INCOMPLETE) } else { Vec::new() };
    // Table rules alone need no pass over the rows.
    let by_row = validations.iter().filter(|validation| validation.rules.iter().any(Rule::is_row_rule));
    let brief = Brief { validations: by_row.cloned().collect(), guards, extent: Extent::Output, ..Brief::default() };
    reader.scope.docket.judge(&entity.id, rows.clone(), brief, reader).await?;
    let mut findings = reader.hear().await?.0;

    let stored = if entity.is_table() { reader.whole(&entity.id).await? } else { None };
    let subject = stored.unwrap_or(Subject::new(frames::retain(rows, |name| !is_internal(name))?));
    for (validation, rule) in table_rules(validations) {
        findings.push(reader.bench().judge(&entity.id, validation, rule, &subject).await?);
    }
    Ok(findings)
}

/// When a pipe that cannot do without `id` last committed.
async fn last_taken(run: &RunState, id: &EntityId) -> Result<Option<DateTime<Utc>>> {
    let (graph, mut needed, mut last) = (&run.project.graph, BTreeSet::from([id]), None);
    // A view comes before its readers.
    for pipe in graph.pipes() {
        if !pipe.inputs.iter().any(|input| !input.optional && needed.contains(&input.entity)) {
            continue;
        }
        if graph.entity(&pipe.output).is_table() {
            last = last.max(run.output(pipe).await?.last.as_ref().map(|last| last.stamp));
        } else {
            needed.insert(&pipe.output);
        }
    }
    Ok(last)
}
