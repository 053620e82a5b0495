//! Judges rules on a table as a whole.

mod custom;
mod fresh;
mod has_columns;
mod max_rows;
mod min_rows;
mod schema_matches;
mod sql;

use std::collections::BTreeMap;

use chrono::{DateTime, Utc};
use datafusion::common::ScalarValue;
use datafusion::functions_aggregate::expr_fn::max;
use datafusion::prelude::{DataFrame, SessionContext, ident};
use deltalake::kernel::Add;
use futures::future::BoxFuture;
use kindling_base::error::{Error, Result};
use kindling_base::exec::frames;
use kindling_base::types;
use kindling_core::id::EntityId;
use kindling_core::rules::{Fresh, Rule};
use kindling_core::validation::Validation;

use super::evaluator::Evaluator;
use super::verdict::{Effect, Finding};
use super::{Extent, GatedRows, RuleContext};
use crate::delta::Layout;
use crate::delta::stats::{self, Stats};

/// The evaluation of a rule that judges a table as a whole.
///
/// The futures are boxed by hand, for the reason that `delegate_async` gives.
pub(super) trait TableRule: Sync {
    /// Judges the table. A broken rule is a finding, and an error means that the rule could not be judged.
    fn judge<'a>(&'a self, input: &'a TableRuleInput<'a>) -> BoxFuture<'a, Result<Finding>>;

    /// Finds the mistakes that show without reading any row.
    fn preflight<'a>(&'a self, _input: &'a TableRuleInput<'a>) -> BoxFuture<'a, Result<()>> {
        Box::pin(std::future::ready(Ok(())))
    }
}

/// The table that a rule judges, and what the rule makes its finding from.
pub(super) struct TableRuleInput<'a> {
    runner: &'a TableRuleRunner<'a>,
    table: &'a JudgedTable,
    check: TableCheck<'a>,
}

/// One rule on one entity, which gives the name and the action of a finding.
struct TableCheck<'a> {
    entity: &'a EntityId,
    validation: &'a Validation,
    rule: &'a Rule,
}

impl TableRuleInput<'_> {
    /// The finding of a rule that has counted no rows itself. The rule is broken if there is a `problem`.
    fn finding(&self, problem: Option<String>) -> Finding {
        self.check.finding(self.table.rows.unwrap_or(0), problem)
    }
}

impl TableCheck<'_> {
    fn name(&self) -> String {
        self.validation.check_name(self.rule)
    }

    /// The finding of a rule that has judged `rows`. The rule is broken if there is a `problem`.
    fn finding(&self, rows: u64, problem: Option<String>) -> Finding {
        let finding = Finding::passed(&self.name(), self.entity, rows);
        match problem {
            Some(problem) => finding.broken(Effect::of(self.validation.on_fail), problem),
            None => finding,
        }
    }

    /// The finding of a rule that needs the entity `other`, which does not exist yet.
    fn skipped_for(&self, other: &EntityId) -> Finding {
        Finding::skipped(&self.name(), self.entity, &format!("`{other}` does not exist yet"))
    }

    /// Puts the entity and the check's name before an error.
    fn in_rule(&self, error: Error) -> Error {
        error.within(format!("{}: rule `{}`", self.entity, self.name()))
    }
}

/// What a `custom` rule found.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Outcome(Option<String>);

impl Outcome {
    /// The rule holds.
    pub fn passed() -> Self {
        Self(None)
    }

    /// The rule is broken, as `message` says.
    pub fn failed(message: impl Into<String>) -> Self {
        Self(Some(message.into()))
    }
}

/// Rows to be judged, with whatever is known of them without reading them.
#[derive(Clone)]
pub(crate) struct JudgedTable {
    pub(crate) frame: DataFrame,
    rows: Option<u64>,
    files: Option<(Layout, Vec<Add>)>,
}

impl JudgedTable {
    pub(crate) fn new(frame: DataFrame) -> Self {
        Self { frame, rows: None, files: None }
    }

    /// A table whose statistics are known, since `frame` is the scan of its `files`.
    pub(crate) fn of_files(frame: DataFrame, layout: Layout, files: Vec<Add>) -> Self {
        Self { frame, rows: stats::rows(&files), files: Some((layout, files)) }
    }

    async fn rows(&self) -> Result<u64> {
        Ok(match self.rows {
            Some(rows) => rows,
            None => self.frame.clone().count().await? as u64,
        })
    }

    /// The greatest value of a date or timestamp column, in microseconds.
    pub(crate) async fn newest(&self, column: &str) -> Result<Option<i64>> {
        frames::type_of(&self.frame, column)?;
        match self.files.as_ref().and_then(|(layout, files)| Stats::new(layout, files).greatest(column)) {
            Some(newest) => micros(&newest),
            None => micros(&frames::total(self.frame.clone(), max(ident(column))).await?),
        }
    }
}

/// A date or a timestamp, in microseconds since 1970.
pub(crate) fn micros(instant: &ScalarValue) -> Result<Option<i64>> {
    Ok(match instant.cast_to(&types::timestamp())? {
        ScalarValue::TimestampMicrosecond(micros, _) => micros,
        _ => None,
    })
}

/// Judges table rules.
pub(crate) struct TableRuleRunner<'a> {
    pub(crate) context: &'a dyn RuleContext,
    pub(crate) session: &'a SessionContext,
    pub(crate) now: DateTime<Utc>,
}

impl TableRuleRunner<'_> {
    /// The findings of a gate on an input, and the newest values that its `fresh` rules found.
    pub(crate) async fn judge_gate(&self, gated: &GatedRows) -> Result<(Vec<Finding>, BTreeMap<String, i64>)> {
        let mut findings = gated.row_findings();
        let mut newest = BTreeMap::new();
        if matches!(gated.extent, Extent::Output) {
            return Ok((findings, newest));
        }
        let tally = gated.gate.tally();
        let saw_table = !matches!(gated.extent, Extent::Changed);
        let table =
            JudgedTable { rows: saw_table.then_some(tally.arrived), ..JudgedTable::new(gated.arriving.clone()) };
        for (validation, rule) in table_rules(&gated.validations) {
            let Some(Fresh { column, .. }) = rule.freshness().filter(|_| saw_table) else {
                findings.push(self.judge(&gated.entity, validation, rule, &table).await?);
                continue;
            };
            let seen = tally.newest.get(column).and_then(|newest| newest.0.as_ref()).map(micros).transpose()?.flatten();
            let found = match &gated.extent {
                Extent::New(Some(known)) => seen.max(self.newest_of_whole(&gated.entity, column, known).await?),
                Extent::New(None) | Extent::Whole | Extent::Changed | Extent::Output => seen,
            };
            newest.extend(found.map(|found| (column.clone(), found)));
            findings.push(self.judge_freshness(&gated.entity, validation, rule, found));
        }
        Ok((findings, newest))
    }

    /// The newest value of `column` in all of `entity`, unless it is `known`.
    pub(crate) async fn newest_of_whole(
        &self,
        entity: &EntityId,
        column: &str,
        known: &BTreeMap<String, i64>,
    ) -> Result<Option<i64>> {
        if let Some(known) = known.get(column) {
            return Ok(Some(*known));
        }
        match self.context.whole(entity).await? {
            Some(whole) => whole.newest(column).await,
            None => Ok(None),
        }
    }

    /// Judges a rule on an entity that is absent for `reason`. Only `fresh` can fail there, and only if the entity is
    /// known to have given no rows `since` some time.
    pub(crate) fn judge_absent(
        &self,
        entity: &EntityId,
        validation: &Validation,
        rule: &Rule,
        reason: &str,
        since: Option<DateTime<Utc>>,
    ) -> Finding {
        let problem =
            rule.freshness().zip(since).and_then(|(rule, since)| fresh::absent_too_long(rule, since, self.now));
        match problem {
            Some(problem) => TableCheck { entity, validation, rule }.finding(0, Some(problem)),
            None => Finding::skipped(&validation.check_name(rule), entity, reason),
        }
    }

    /// Judges a `fresh` rule by the `newest` value of its column, in microseconds, without reading the table.
    pub(crate) fn judge_freshness(
        &self,
        entity: &EntityId,
        validation: &Validation,
        rule: &Rule,
        newest: Option<i64>,
    ) -> Finding {
        let problem = rule.freshness().and_then(|rule| fresh::staleness(rule, newest, self.now));
        TableCheck { entity, validation, rule }.finding(0, problem)
    }

    /// Judges one of the rules that [`table_rules`] gives.
    pub(crate) async fn judge(
        &self,
        entity: &EntityId,
        validation: &Validation,
        rule: &Rule,
        table: &JudgedTable,
    ) -> Result<Finding> {
        let input = TableRuleInput { runner: self, table, check: TableCheck { entity, validation, rule } };
        match Evaluator::of(rule) {
            Evaluator::Table(evaluator) => evaluator.judge(&input).await,
            Evaluator::Row(_) => Err(input.check.in_rule(Error::msg("a row rule cannot judge a whole table"))),
        }
    }

    /// Plans the table rules of a gate, so that their mistakes show before any row is read.
    pub(crate) async fn preflight(&self, gated: &GatedRows) -> Result<()> {
        let table = JudgedTable::new(gated.arriving.clone());
        for (validation, rule) in table_rules(&gated.validations) {
            if let Evaluator::Table(evaluator) = Evaluator::of(rule) {
                let check = TableCheck { entity: &gated.entity, validation, rule };
                evaluator.preflight(&TableRuleInput { runner: self, table: &table, check }).await?;
            }
        }
        Ok(())
    }
}

/// The rules of `validations` that judge a whole table, each with its options.
pub(crate) fn table_rules<'a>(
    validations: impl IntoIterator<Item = &'a Validation>,
) -> Vec<(&'a Validation, &'a Rule)> {
    let rules =
        validations.into_iter().flat_map(|validation| validation.rules.iter().map(move |rule| (validation, rule)));
    rules.filter(|(_, rule)| !rule.is_row_rule()).collect()
}
