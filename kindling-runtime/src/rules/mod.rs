//! Judges rows as they flow, and tables once they are staged.
//!
//! Each row rule becomes a boolean column beside the row. A [`Gate`] in the plan counts those,
//! lets the passing rows go on, and puts the quarantined ones aside. When the write has ended,
//! the [`Docket`] drains whatever the plan left unread, and each gate's counts become findings.

pub(crate) mod constraint;
mod gate;
mod greatest;
pub(crate) mod kernels;
pub(crate) mod node;
mod pass;
mod row;
pub(crate) mod share;
pub(crate) mod table;
pub(crate) mod verdict;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex};

use datafusion::arrow::datatypes::Fields;
use datafusion::prelude::{DataFrame, Expr};
use futures::future::BoxFuture;
use kindling_core::id::EntityId;
use kindling_core::rule::Rule;
use kindling_core::validation::{OnFail, Validation};
use serde::{Deserialize, Serialize};

pub(crate) use self::gate::{FAILED_RULES, FAULT_COLUMNS, Gate, Watch};
use self::table::{Outcome, Subject};
use crate::Locked;
use crate::engine::frames;
use crate::error::Result;

/// What rules need from outside the rows that they judge.
///
/// The futures are boxed by hand, for the reason that `handover` gives.
pub(crate) trait Surroundings: Sync {
    /// All that a reader of `entity` would get, or `None` if it does not exist yet.
    fn whole<'a>(&'a self, entity: &'a EntityId) -> BoxFuture<'a, Result<Option<Subject>>>;

    /// The columns that `entity` declares, or else those it has.
    fn columns<'a>(&'a self, entity: &'a EntityId) -> BoxFuture<'a, Result<Option<Fields>>>;

    fn predicate(&self, function: &str) -> Result<Expr>;

    fn custom<'a>(&'a self, function: &'a str, rows: DataFrame) -> BoxFuture<'a, Result<Outcome>>;
}

/// What to judge some rows by.
#[derive(Clone, Default)]
pub(crate) struct Brief {
    pub(crate) validations: Vec<Validation>,
    pub(crate) guards: Vec<Guard>,
    /// The rows that a `references` to the judged entity itself looks in, if not those judged.
    pub(crate) kin: Option<DataFrame>,
    /// The stored rows that count for `unique`.
    pub(crate) stored: Option<DataFrame>,
    pub(crate) watch: Watch,
    pub(crate) extent: Extent,
}

/// How much of an entity passes a gate.
#[derive(Debug, Clone, Default)]
pub(crate) enum Extent {
    #[default]
    Whole,
    /// Its new rows. If it has others, this holds their newest value in some columns, in microseconds.
    New(Option<BTreeMap<String, i64>>),
    /// Rows that are staged or stored. Their table rules are judged from their files.
    Output,
}

/// A check that Kindling makes by itself, on the rows that the rules let through.
#[derive(Clone)]
pub(crate) struct Guard {
    pub(crate) name: String,
    pub(crate) fails: Expr,
    pub(crate) action: OnFail,
    pub(crate) kind: GuardKind,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) enum GuardKind {
    /// Nothing softens it. The text says what to do about a failure.
    Hard(String),
    /// It acts on one of a source's fault columns.
    Malformed(String),
    /// It finds the rows behind a watermark.
    Late,
}

/// One gate, with what is needed to bring it to a verdict.
pub(crate) struct Case {
    pub(crate) entity: EntityId,
    pub(crate) gate: Arc<Gate>,
    pub(crate) extent: Extent,
    /// The rows before and after the gate.
    arriving: DataFrame,
    leaving: DataFrame,
    validations: Vec<Validation>,
}

/// The gates of one attempt, in the order they were built.
#[derive(Clone)]
pub(crate) struct Docket(Option<Arc<Mutex<Entries>>>);

#[derive(Default)]
struct Entries {
    cases: Vec<Arc<Case>>,
    read: BTreeSet<EntityId>,
}

impl Docket {
    pub(crate) fn new() -> Self {
        Self(Some(Arc::default()))
    }

    /// A docket whose gates only remove rows, for a look at an entity that is no read of it.
    pub(crate) fn silent() -> Self {
        Self(None)
    }

    pub(crate) fn is_silent(&self) -> bool {
        self.0.is_none()
    }

    pub(crate) fn cases(&self) -> Vec<Arc<Case>> {
        self.0.as_ref().map(|entries| entries.locked().cases.clone()).unwrap_or_default()
    }

    /// Notes a read of `entity`, and tells whether it is the first.
    pub(crate) fn first_read(&self, entity: &EntityId) -> bool {
        self.0.as_ref().is_none_or(|entries| entries.locked().read.insert(entity.clone()))
    }

    pub(crate) fn add(&self, case: Arc<Case>) {
        if let Some(entries) = &self.0 {
            let cases = &mut entries.locked().cases;
            if !cases.iter().any(|known| Arc::ptr_eq(known, &case)) {
                cases.push(case);
            }
        }
    }

    /// Puts a gate on `rows` of `entity`, and returns the rows that leave it.
    pub(crate) async fn judge(
        &self,
        entity: &EntityId,
        rows: DataFrame,
        mut brief: Brief,
        around: &dyn Surroundings,
    ) -> Result<DataFrame> {
        if self.is_silent() {
            brief.validations.retain(|validation| validation.on_fail.acts_on_rows());
        }
        let rules = brief
            .validations
            .iter()
            .flat_map(|validation| validation.rules.iter().map(|rule| (validation.check_name(rule), rule)));
        let mistakes = rules.filter_map(|(name, rule)| {
            Some(row::check_columns(&rows, rule).err()?.within(format!("{entity}: rule `{name}`")))
        });
        if let Some(mistakes) = mistakes.reduce(|earlier, mistake| mistake.after(Some(earlier))) {
            return Err(mistakes);
        }
        // SQL may put the entity's parameter name before a column.
        let alias = entity.parameter();
        let rows = if brief.validations.iter().any(|validation| validation.sql().any(|sql| sql.contains(&alias))) {
            rows.alias(&alias)?
        } else {
            rows
        };
        let mut draft = row::Draft::new(rows.clone());
        for validation in &brief.validations {
            draft.add_rules(entity, validation, &brief, around).await.map_err(|error| error.within(entity))?;
            let fresh = validation.rules.iter().filter(|rule| matches!(rule, Rule::Fresh { .. }));
            brief.watch.newest.extend(fresh.flat_map(Rule::columns).cloned());
        }
        self.enter(entity, rows, draft, brief)
    }

    /// The same for a brief that has no rules.
    pub(crate) fn observe(&self, entity: &EntityId, rows: DataFrame, brief: Brief) -> Result<DataFrame> {
        self.enter(entity, rows.clone(), row::Draft::new(rows), brief)
    }

    fn enter(&self, entity: &EntityId, rows: DataFrame, mut draft: row::Draft, brief: Brief) -> Result<DataFrame> {
        if brief.validations.is_empty() && brief.guards.is_empty() && brief.watch == Watch::default() {
            return Ok(rows);
        }
        brief.guards.into_iter().for_each(|guard| draft.add_guard(guard));
        let (judged, groups) = draft.finish()?;
        let gate = Arc::new(Gate::new(groups, brief.watch, judged.schema().fields())?);
        let leaving = node::gated(judged, gate.clone(), !self.is_silent())?;
        let arriving = frames::retain(rows, |name| !crate::hidden::is_internal(name))?;
        let (entity, extent, validations) = (entity.clone(), brief.extent, brief.validations);
        self.add(Arc::new(Case {
            entity,
            gate: gate.clone(),
            extent,
            arriving,
            leaving: leaving.clone(),
            validations,
        }));
        row::tagged(leaving, &gate.groups)
    }

    /// The last gate on an incremental pipe's new rows, and the rows that leave it.
    pub(crate) fn last_on_new_rows(&self) -> Option<(Arc<Gate>, DataFrame)> {
        let case = self.cases().into_iter().rfind(|case| matches!(case.extent, Extent::New(_)))?;
        Some((case.gate.clone(), case.leaving.clone()))
    }

    /// The greatest passing value in the column that a gate watches for a mark. That gate is drained first.
    pub(crate) async fn mark(&self) -> Result<Option<datafusion::common::ScalarValue>> {
        let Some(case) = self.cases().into_iter().find(|case| case.gate.watch.mark.is_some()) else { return Ok(None) };
        case.gate.pass.finish(&case.gate, &case.leaving).await.map(|()| case.gate.tally().mark.0)
    }

    /// Has every gate see the rows that it has not seen yet.
    pub(crate) async fn drain(&self) -> Result<()> {
        // A later gate may read from an earlier one, and then draining it drains both.
        for case in self.cases().iter().rev() {
            case.gate.pass.finish(&case.gate, &case.leaving).await?;
        }
        Ok(())
    }
}
