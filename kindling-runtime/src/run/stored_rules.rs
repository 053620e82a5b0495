//! Judges entities as they stand: for `at = start | end`, and for `validate`. These rules only report, and remove no
//! row.

use std::collections::BTreeSet;
use std::sync::Arc;

use chrono::{DateTime, Utc};
use kindling_base::error::{ErrorKind, Result, guarded};
use kindling_base::exec::frames;
use kindling_base::hidden::is_internal;
use kindling_core::entity::Entity;
use kindling_core::graph::Graph;
use kindling_core::id::EntityId;
use kindling_core::pipe::{Pipe, Target};
use kindling_core::report::{CheckResult, CheckStatus};
use kindling_core::rules::Rule;
use kindling_core::validation::{At, OnFail, Validation};
use kindling_formats::fault::INCOMPLETE;

use crate::attempt::findings;
use crate::context::RunContext;
use crate::judge::table::{JudgedTable, table_rules};
use crate::judge::verdict::Finding;
use crate::judge::{Extent, GateList, RuleContext, RuleSet};
use crate::plan::reader::{Reader, malformed};

/// The rules with `at` of the entities that the run reads or writes.
pub(crate) async fn judge_at(run: &Arc<RunContext>, at: At) -> Vec<CheckResult> {
    let graph = &run.project.graph;
    let needed = run.pipes().flat_map(|pipe| needs_through_views(graph, pipe));
    let involved: BTreeSet<_> = needed.chain(&run.selection.entities).collect();
    let mut checks = Vec::new();
    for entity in involved.into_iter().map(|id| graph.entity(id)) {
        let validations = entity.validations.iter().filter(|validation| validation.at == Some(at));
        checks.extend(judge(run, entity, validations.cloned().collect(), false).await);
    }
    checks
}

/// Why `pipe` must not run, if it reads an entity that has failed one of `checks`.
pub(crate) fn blocker(run: &RunContext, pipe: &Pipe, checks: &[CheckResult]) -> Option<String> {
    let needs = needs_through_views(&run.project.graph, pipe);
    let mut failed = checks.iter().filter(|check| check.status == CheckStatus::Failed);
    let check = failed.find(|check| needs.iter().any(|id| id.as_str() == check.entity))?;
    Some(format!("`{}` failed the check `{}` at the start", check.entity, check.name))
}

fn needs_through_views<'a>(graph: &'a Graph, pipe: &'a Pipe) -> BTreeSet<&'a EntityId> {
    let needs = graph.needs(pipe);
    let views = needs.iter().filter(|id| graph.entity(id).is_view()).filter_map(|id| graph.producer(id));
    views.flat_map(|view| needs_through_views(graph, view)).chain(needs.iter().copied()).collect()
}

/// Every rule of the selected entities, and their pipes' rules on them.
pub(crate) async fn judge_all(run: &Arc<RunContext>) -> Vec<CheckResult> {
    let graph = &run.project.graph;
    let mut checks = Vec::new();
    for entity in run.selection.entities.iter().map(|id| graph.entity(id)) {
        let of_pipe = graph.producer(&entity.id).into_iter().flat_map(|pipe| pipe.validations_on(&Target::Output));
        let validations = entity.validations.iter().chain(of_pipe).map(|validation| report_only(validation, entity));
        checks.extend(judge(run, entity, validations.collect(), true).await);
    }
    checks
}

/// `validation` with an action that moves no row. A table should not hold what its rules remove.
fn report_only(validation: &Validation, entity: &Entity) -> Validation {
    let (on_fail, max_failed) = match validation.on_fail {
        action if action.removes_rows() && entity.source().is_none() => (OnFail::Fail, None),
        OnFail::Fail => (OnFail::Fail, validation.max_failed),
        OnFail::Skip => (OnFail::Warn, None),
        OnFail::Warn | OnFail::Tag | OnFail::Drop | OnFail::Quarantine => (OnFail::Warn, validation.max_failed),
    };
    Validation { on_fail, max_failed, ..validation.clone() }
}

async fn judge(
    run: &Arc<RunContext>,
    entity: &Entity,
    validations: Vec<Validation>,
    with_malformed: bool,
) -> Vec<CheckResult> {
    if validations.is_empty() {
        return Vec::new();
    }
    let reader = Reader::new(run, run.scope());
    let judged =
        run.interrupt.run_until_cancelled(guarded(judge_stored(&reader, entity, &validations, with_malformed))).await;
    let mut findings = match judged.unwrap_or_else(|| Err(ErrorKind::Skip.error("the run was interrupted"))) {
        Ok(findings) => findings,
        Err(error) => {
            let mut findings = findings::skipped(&entity.id, &validations, &error.to_string());
            if !matches!(error.kind(), ErrorKind::Absent | ErrorKind::Skip) {
                findings.iter_mut().for_each(|finding| finding.result.status = CheckStatus::Failed);
            }
            findings
        }
    };
    run.failure_policy.downgrade_failures("", &mut findings);
    reader.scope.warnings.take().into_iter().for_each(|warning| run.signals.warnings.warn(warning));
    findings.into_iter().map(|finding| finding.result).inspect(|check| run.announce_check(check)).collect()
}

async fn judge_stored(
    reader: &Reader,
    entity: &Entity,
    validations: &[Validation],
    with_malformed: bool,
) -> Result<Vec<Finding>> {
    let uncounted = reader.with_gates(GateList::uncounted());
    let rows = match uncounted.unjudged_rows(entity).await {
        Err(error) if error.kind() == ErrorKind::Absent && entity.source().is_some_and(|source| !source.is_log()) => {
            let reason = error.to_string();
            let since = last_commit_time(&reader.run, &entity.id).await?;
            let rules = validations.iter().flat_map(|each| each.rules.iter().map(move |rule| (each, rule)));
            return Ok(rules
                .map(|(each, rule)| reader.table_rule_runner().judge_absent(&entity.id, each, rule, &reason, since))
                .collect());
        }
        rows => if with_malformed { reader } else { &uncounted }.remove_unreadable(entity, rows?, Extent::Whole)?,
    };
    let guards = if with_malformed { malformed(entity, &rows, INCOMPLETE) } else { Vec::new() };
    // Table rules alone need no pass over the rows.
    let by_row = validations.iter().filter(|validation| validation.rules.iter().any(Rule::is_row_rule));
    let rule_set =
        RuleSet { validations: by_row.cloned().collect(), guards, extent: Extent::Output, ..RuleSet::default() };
    reader.scope.gates.judge(&entity.id, rows.clone(), rule_set, reader).await?;
    let mut findings = findings::of_gates(reader).await?.0;

    let stored = if entity.is_table() { reader.whole(&entity.id).await? } else { None };
    let subject = stored.unwrap_or(JudgedTable::new(frames::retain(rows, |name| !is_internal(name))?));
    for (validation, rule) in table_rules(validations) {
        findings.push(reader.table_rule_runner().judge(&entity.id, validation, rule, &subject).await?);
    }
    Ok(findings)
}

/// When a pipe that cannot do without `id` last committed.
async fn last_commit_time(run: &RunContext, id: &EntityId) -> Result<Option<DateTime<Utc>>> {
    let graph = &run.project.graph;
    let mut needed = BTreeSet::from([id]);
    let mut last = None;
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
