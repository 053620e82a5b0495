//! Judges rows as they flow, and tables once they are staged.
//!
//! Each row rule becomes a boolean column beside the row. A [`Gate`] in the plan counts those,
//! lets the passing rows go on, and puts the quarantined ones aside. When the write has ended,
//! the [`GateList`] drains whatever the plan left unread, and each gate's counts become findings.

pub(crate) mod constraint;
mod evaluator;
mod gate;
mod gated_rows;
mod greatest;
pub(crate) mod kernels;
pub(crate) mod node;
mod pass;
pub(crate) mod pushdown;
pub(crate) mod remote;
mod row;
pub(crate) mod table;
pub(crate) mod verdict;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex};

use datafusion::arrow::datatypes::Fields;
use datafusion::prelude::{DataFrame, Expr};
use futures::future::BoxFuture;
use kindling_base::Locked;
use kindling_base::error::Result;
use kindling_base::exec::frames;
use kindling_core::id::EntityId;
use kindling_core::validation::{OnFail, Validation};
use serde::{Deserialize, Serialize};

use self::table::{JudgedTable, Outcome};

pub(crate) use self::gate::{FAILED_RULES, FAULT_COLUMNS, Gate, GateMeasurements};
pub(crate) use self::gated_rows::GatedRows;

/// What rules need from outside the rows that they judge.
///
/// The futures are boxed by hand, for the reason that `delegate_async` gives.
pub(crate) trait RuleContext: Sync {
    /// All that a reader of `entity` would get, or `None` if it does not exist yet.
    fn whole<'a>(&'a self, entity: &'a EntityId) -> BoxFuture<'a, Result<Option<JudgedTable>>>;

    /// The columns that `entity` declares, or else those it has.
    fn columns<'a>(&'a self, entity: &'a EntityId) -> BoxFuture<'a, Result<Option<Fields>>>;

    /// The expression that the user's function of a `rule` returns.
    fn predicate(&self, function: &str) -> Result<Expr>;

    /// Calls the user's function of a `custom` rule.
    fn custom<'a>(&'a self, function: &'a str, rows: DataFrame) -> BoxFuture<'a, Result<Outcome>>;
}

/// The rules and guards of one gate, with the other rows that they need.
#[derive(Clone, Default)]
pub(crate) struct RuleSet {
    pub(crate) validations: Vec<Validation>,
    pub(crate) guards: Vec<Guard>,
    /// The rows that a `references` to the judged entity itself looks in, if not those judged.
    pub(crate) referenced_rows: Option<DataFrame>,
    /// The stored rows that count for `unique`.
    pub(crate) stored: Option<DataFrame>,
    pub(crate) watch: GateMeasurements,
    pub(crate) extent: Extent,
    /// Whether a later filter may keep rows from the gate.
    pub(crate) lets_filters_pass: bool,
}

/// How much of an entity passes a gate.
#[derive(Debug, Clone, Default)]
pub(crate) enum Extent {
    #[default]
    Whole,
    /// Only the new rows. If there are older ones, the map has their newest value in some columns, in microseconds.
    New(Option<BTreeMap<String, i64>>),
    /// Only the rows that have changed. Table rules judge all rows, which they read by themselves.
    Changed,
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
    /// No setting turns its failure into a warning. The text says what to do about a failure.
    Hard(String),
    /// It acts on one of a source's fault columns.
    Malformed(String),
    /// It finds the rows behind a watermark.
    Late,
}

/// The gates of one attempt, in the order they were built.
#[derive(Clone)]
pub(crate) struct GateList(Option<Arc<Mutex<GateListState>>>);

#[derive(Default)]
struct GateListState {
    gates: Vec<Arc<GatedRows>>,
    read: BTreeSet<EntityId>,
}

impl GateList {
    pub(crate) fn new() -> Self {
        Self(Some(Arc::default()))
    }

    /// A list whose gates remove rows and count none. It is for a look at an entity that reports no checks.
    pub(crate) fn uncounted() -> Self {
        Self(None)
    }

    pub(crate) fn is_uncounted(&self) -> bool {
        self.0.is_none()
    }

    pub(crate) fn all(&self) -> Vec<Arc<GatedRows>> {
        self.0.as_ref().map(|state| state.locked().gates.clone()).unwrap_or_default()
    }

    /// Notes a read of `entity`, and tells whether it is the first.
    pub(crate) fn first_read(&self, entity: &EntityId) -> bool {
        self.0.as_ref().is_none_or(|state| state.locked().read.insert(entity.clone()))
    }

    pub(crate) fn add(&self, gated: Arc<GatedRows>) {
        if let Some(state) = &self.0 {
            let gates = &mut state.locked().gates;
            if !gates.iter().any(|known| Arc::ptr_eq(known, &gated)) {
                gates.push(gated);
            }
        }
    }

    /// Puts `gated` in the place of the entry for the same gate.
    pub(crate) fn replace(&self, gated: GatedRows) {
        if let Some(state) = &self.0
            && let Some(known) = state.locked().gates.iter_mut().find(|known| Arc::ptr_eq(&known.gate, &gated.gate))
        {
            *known = Arc::new(gated);
        }
    }

    /// Puts a gate on `rows` of `entity`, and returns the rows that leave it.
    pub(crate) async fn judge(
        &self,
        entity: &EntityId,
        rows: DataFrame,
        mut rule_set: RuleSet,
        context: &dyn RuleContext,
    ) -> Result<DataFrame> {
        if self.is_uncounted() {
            rule_set.validations.retain(|validation| validation.on_fail.acts_on_rows());
        }
        let rules = rule_set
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
        let rows = if rule_set.validations.iter().any(|validation| validation.sql().any(|sql| sql.contains(&alias))) {
            rows.alias(&alias)?
        } else {
            rows
        };
        let mut builder = row::VerdictBuilder::new(rows.clone());
        for validation in &rule_set.validations {
            builder.add_rules(entity, validation, &rule_set, context).await.map_err(|error| error.in_entity(entity))?;
            let fresh = validation.rules.iter().filter_map(|rule| rule.freshness());
            rule_set.watch.newest.extend(fresh.map(|fresh| fresh.column.clone()));
        }
        self.add_gate(entity, rows, builder, rule_set)
    }

    /// Puts a gate with only the guards and the `watch` of `rule_set` on `rows`, and returns the rows that leave it.
    pub(crate) fn observe(&self, entity: &EntityId, rows: DataFrame, rule_set: RuleSet) -> Result<DataFrame> {
        self.add_gate(entity, rows.clone(), row::VerdictBuilder::new(rows), rule_set)
    }

    fn add_gate(
        &self,
        entity: &EntityId,
        rows: DataFrame,
        mut builder: row::VerdictBuilder,
        rule_set: RuleSet,
    ) -> Result<DataFrame> {
        if rule_set.validations.is_empty()
            && rule_set.guards.is_empty()
            && rule_set.watch == GateMeasurements::default()
        {
            return Ok(rows);
        }
        rule_set.guards.into_iter().for_each(|guard| builder.add_guard(guard));
        let (judged, groups) = builder.finish()?;
        let mut gate = Gate::new(groups, rule_set.watch, judged.schema().fields())?;
        gate.lets_filters_pass = rule_set.lets_filters_pass;
        let gate = Arc::new(gate);
        let leaving = node::gated(judged, gate.clone(), !self.is_uncounted())?;
        let arriving = frames::retain(rows, |name| !kindling_base::hidden::is_internal(name))?;
        let entity = entity.clone();
        let extent = rule_set.extent;
        let validations = rule_set.validations;
        self.add(Arc::new(GatedRows {
            entity,
            gate: gate.clone(),
            extent,
            arriving,
            leaving: leaving.clone(),
            validations,
        }));
        row::with_tags(leaving, &gate.groups)
    }

    /// The last gate on an incremental pipe's new rows, and the rows that leave it.
    pub(crate) fn last_on_new_rows(&self) -> Option<(Arc<Gate>, DataFrame)> {
        let gated = self.all().into_iter().rfind(|gated| matches!(gated.extent, Extent::New(_)))?;
        Some((gated.gate.clone(), gated.leaving.clone()))
    }

    /// The greatest passing value in the column that a gate watches for a mark. That gate is drained first.
    pub(crate) async fn mark(&self) -> Result<Option<datafusion::common::ScalarValue>> {
        Ok(self.counts_at_mark().await?.mark.0)
    }

    /// The same for each partition, in microseconds, if the rows tell theirs.
    pub(crate) async fn marks_by_partition(&self) -> Result<BTreeMap<String, i64>> {
        Ok(self.counts_at_mark().await?.marks_by_partition)
    }

    async fn counts_at_mark(&self) -> Result<gate::RowCounts> {
        let Some(gated) = self.all().into_iter().find(|gated| gated.gate.watch.mark.is_some()) else {
            return Ok(Default::default());
        };
        gated.gate.pass.finish(&gated.gate, &gated.leaving).await.map(|()| gated.gate.tally())
    }

    /// Has every gate see the rows that it has not seen yet.
    pub(crate) async fn drain(&self) -> Result<()> {
        // A later gate may read from an earlier one, and then draining it drains both.
        for gated in self.all().iter().rev() {
            gated.gate.pass.finish(&gated.gate, &gated.leaving).await?;
        }
        Ok(())
    }
}
