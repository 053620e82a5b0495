//! `incremental = all`: carries the changes to every input into the output, in the cheapest way that is right.
//!
//! The pipe is planned over its whole inputs, as for a refresh, with a marker on each. The cheaper plans are rewritten
//! from that one. Whatever rules them out is an error of kind `Refresh`, whose text is the report's `strategy_reason`.

mod exact;
mod gates;
mod inputs;
mod plans;
mod totals;
mod touched;

use std::collections::BTreeSet;

use datafusion::arrow::datatypes::DataType;
use datafusion::logical_expr::LogicalPlan;
use datafusion::prelude::{DataFrame, Expr};
use kindling_base::error::Result;
use kindling_base::exec::feed::Feed;
use kindling_base::exec::frames;
use kindling_base::exec::sizes::bytes_read;
use kindling_base::exec::spool::Spool;
use kindling_base::types;
use kindling_core::entity::Entity;
use kindling_core::id::EntityId;
use kindling_core::report::Strategy;
use kindling_core::rules::Rule;
use kindling_core::write::Write;

use self::exact::{ExactChange, Side};
use self::gates::Judging;
use self::inputs::{InputChanges, MOST_HAS_CHANGED};
use self::plans::{if_possible, needs_all};
use self::totals::Grouping;
use self::touched::Touched;
use crate::commit::Output;
use crate::commit::manifest::{Manifest, StoredTotals};
use crate::judge::GateList;
use crate::judge::node::without_counting;
use crate::read::{Contents, Sources};
use crate::write::{Coverage, Stage, SupersededKeys, UncommittedFiles};

pub(crate) use self::inputs::{file_versions, marked};

/// A plan that reads fewer bytes than this is quick in any way, so its cost is not weighed.
const SMALL_PLAN_BYTES: usize = 64 << 20;

/// Whether reading `part` takes about as long as a plan that reads `whole`.
fn is_most_of(part: usize, whole: usize) -> bool {
    whole > SMALL_PLAN_BYTES && part > whole / 2
}

/// A pipe with `incremental = all`, and its output.
pub(crate) struct Follower<'a> {
    pub(crate) sources: &'a Sources,
    pub(crate) gates: &'a GateList,
    pub(crate) uncommitted: &'a UncommittedFiles,
    /// The tables and sources that it reads, through views and rules too.
    pub(crate) inputs: Vec<(&'a Entity, Contents)>,
    /// What it would write on a refresh.
    pub(crate) result: DataFrame,
    pub(crate) entity: &'a Entity,
    pub(crate) output: &'a Output,
    pub(crate) write: Write,
    /// The row rules on its output.
    pub(crate) output_rules: Vec<&'a Rule>,
    /// The columns of `result` that no stored row can be found by.
    pub(crate) unstored: Vec<String>,
    pub(crate) has_deletes: bool,
}

/// The rows that bring an output up to date.
pub(crate) struct Update {
    pub(crate) strategy: Strategy,
    pub(crate) rows: DataFrame,
    pub(crate) coverage: Coverage,
    pub(crate) stale: Option<SupersededKeys>,
    /// The inputs and views whose open quarantined rows are all found again.
    pub(crate) rejudged: BTreeSet<EntityId>,
    pub(crate) totals: Option<Totals>,
}

/// The totals to hold after an update.
pub(crate) struct Totals {
    grouping: usize,
    rows: DataFrame,
    stage: Stage,
}

impl Totals {
    pub(crate) async fn stage(self) -> Result<StoredTotals> {
        Ok(StoredTotals { grouping: self.grouping, files: self.stage.write_as_one(self.rows).await? })
    }
}

impl Update {
    fn new(strategy: Strategy, rows: DataFrame, coverage: Coverage) -> Self {
        Self { strategy, rows, coverage, stale: None, rejudged: BTreeSet::new(), totals: None }
    }
}

impl Follower<'_> {
    /// Computes everything. With `holds_totals`, a grouping's totals are kept on the way.
    pub(crate) async fn full(&self, holds_totals: bool) -> Result<Update> {
        let plan = self.result.logical_plan();
        let Some(grouping) = Grouping::best(plan, &self.sources.session).filter(|_| holds_totals) else {
            return Ok(Update::new(Strategy::Full, self.result.clone(), Coverage::Table));
        };
        let totals = grouping.totals(grouping.values(grouping.input().clone())?)?;
        self.update_from_totals(Strategy::Full, plan, &grouping, totals).await
    }

    /// The update for what has changed since the commit `last`, or `None` if nothing has. After an error of kind
    /// `Refresh`, the gates are as they were.
    pub(crate) async fn changes_since(&self, last: &Manifest) -> Result<Option<Update>> {
        let plan = &without_counting(self.result.logical_plan().clone())?;
        let bytes = bytes_read(plan);
        let changes = &InputChanges::since(last, self, bytes).await?;
        if changes.all().next().is_none() {
            return Ok(None);
        }
        let judging = &Judging::of(self.gates, changes, &self.sources.session, bytes).await?;
        let update = match last.followed.as_ref().and_then(|followed| followed.totals.as_ref()) {
            Some(stored) => self.by_totals(plan, stored, changes, judging).await?,
            None => match self.by_append(plan, changes, judging).await? {
                Some(update) => update,
                None => self.by_keys(plan, changes).await?,
            },
        };
        judging.apply(self.gates, changes)?;
        Ok(Some(Update { rejudged: judging.rejudged(), ..update }))
    }

    fn frame(&self, plan: LogicalPlan) -> DataFrame {
        DataFrame::new(self.sources.session.state(), plan)
    }

    /// The key that no two rows of the output share. It is empty if there is none.
    fn key(&self) -> &[String] {
        if self.write.is_keyed() { &self.entity.merge_columns } else { &[] }
    }

    /// The columns of each `unique` on the output. It fails if a rule on the output needs all of its rows.
    fn unique_columns(&self, changes: &InputChanges) -> Result<Vec<&[String]>> {
        let is_unchanged = |id: &&EntityId| {
            self.inputs.iter().any(|(input, _)| input.id == **id) && changes.all().all(|change| change.id != **id)
        };
        if let Some(id) = self.output_rules.iter().flat_map(|rule| rule.entities()).find(|id| !is_unchanged(id)) {
            return Err(needs_all(format!("a rule on its output refers to `{id}`, which may have changed")));
        }
        Ok(self.output_rules.iter().filter(|rule| matches!(rule, Rule::Unique(_))).map(|rule| rule.columns()).collect())
    }

    /// Adds the result of the inserted rows, if that is all that has changed.
    async fn by_append(&self, plan: &LogicalPlan, changes: &InputChanges, judging: &Judging) -> Result<Option<Update>> {
        let has_unique = !self.unique_columns(changes)?.is_empty();
        let inserted = |counted: &[_]| if_possible(ExactChange { changes, side: Side::Inserted, counted }.of(plan));
        let Some(new) = inserted(&[])? else { return Ok(None) };
        let Some(new) = new else {
            // Only the rules read what has changed.
            let none = frames::empty(&self.sources.session, Spool::schema_of(&self.result))?;
            return Ok(Some(Update::new(Strategy::Append, none, Coverage::Batch)));
        };
        if has_unique || self.has_deletes || changes.within(plan).iter().any(|change| change.deleted.is_some()) {
            return Ok(None);
        }
        // The rows of one key are weighed against each other, so a key that is stored is computed again.
        if !self.key().is_empty()
            && let Some(stored) = self.output.table.frame(&self.sources.session).await?
        {
            let keys = SupersededKeys::of(self.frame(new), self.key().to_vec(), &self.sources.session).await?;
            if frames::first_row(frames::project(keys.select(stored).await?, frames::idents(self.key()))?)
                .await?
                .is_some()
            {
                return Ok(None);
            }
        }
        let rows = inserted(&judging.counted())?.flatten();
        Ok(rows.map(|rows| Update::new(Strategy::Append, self.frame(rows), Coverage::Batch)))
    }

    /// Computes the rows again that agree with a touched one, in as many columns as are known of those.
    async fn by_keys(&self, plan: &LogicalPlan, changes: &InputChanges) -> Result<Update> {
        let touched = Touched::of(plan, changes)?;
        let unique = self.unique_columns(changes)?;
        // Rows that are weighed against each other must be computed together.
        let keeps_together = |name: &String| {
            (self.key().is_empty() || self.key().contains(name)) && unique.iter().all(|columns| columns.contains(name))
        };
        let known = plan.schema().fields().iter().zip(&touched.known).filter(|(_, known)| **known);
        let comparable = known.map(|(field, _)| field).filter(|field| is_comparable(field.data_type()));
        let names = comparable.map(|field| field.name().clone());
        let columns: Vec<_> = names.filter(|name| keeps_together(name) && !self.unstored.contains(name)).collect();
        if columns.is_empty() {
            return Err(needs_all("the changed rows do not tell which keys or groups of the output they touch"));
        }
        let changed = changes.within(plan).iter().map(|change| bytes_read(change.inserted.logical_plan())).sum();
        if is_most_of(changed, bytes_read(plan)) {
            return Err(needs_all(MOST_HAS_CHANGED));
        }
        let stale = SupersededKeys::of(self.frame(touched.rows), columns, &self.sources.session).await?;
        let rows = stale.select(self.frame(plan.clone())).await?;
        Ok(Update { stale: Some(stale), ..Update::new(Strategy::Keys, rows, Coverage::StaleKeys) })
    }

    /// Adds the changed rows to the `stored` totals, or else computes the totals of the touched groups again.
    async fn by_totals(
        &self,
        plan: &LogicalPlan,
        stored: &StoredTotals,
        changes: &InputChanges,
        judging: &Judging,
    ) -> Result<Update> {
        let session = &self.sources.session;
        let grouping =
            Grouping::at(plan, stored.grouping, session).ok_or_else(|| needs_all("its grouping has changed"))?;
        let stored = self.output.held_stage(grouping.schema()?, session, self.uncommitted)?.scan(&stored.files).await?;
        let input = grouping.input();
        let has_deleted = changes.within(input).iter().any(|change| change.deleted.is_some());
        let exact = match has_deleted {
            true if !grouping.can_lose_rows() => None,
            true => if_possible(ExactChange { changes, side: Side::Both, counted: &[] }.of(input))?,
            false => if_possible(ExactChange { changes, side: Side::Inserted, counted: &judging.counted() }.of(input))?,
        };
        let (strategy, totals) = match exact {
            Some(None) => (Strategy::Deltas, stored),
            Some(Some(rows)) => (Strategy::Deltas, grouping.add(stored, grouping.totals(grouping.values(rows)?)?)?),
            None => {
                let stale = self.touched_groups(&grouping, changes).await?;
                let again = grouping.totals(stale.select(grouping.values(input.clone())?).await?)?;
                (Strategy::Keys, grouping.add(stale.reject(stored)?, again)?)
            }
        };
        self.update_from_totals(strategy, plan, &grouping, totals).await
    }

    async fn touched_groups(&self, grouping: &Grouping, changes: &InputChanges) -> Result<SupersededKeys> {
        let Touched { rows, known } = Touched::of(&grouping.plan(), changes)?;
        let keys = rows.schema().columns().into_iter().zip(rows.schema().fields()).zip(grouping.key_names()).zip(known);
        let keys = keys.filter(|(((_, field), _), known)| *known && is_comparable(field.data_type()));
        let (exprs, names): (Vec<_>, Vec<_>) =
            keys.map(|(((column, _), name), _)| (Expr::Column(column).alias(&name), name)).unzip();
        if names.is_empty() {
            return Err(needs_all(
                "the changed rows cannot be taken from its totals, and do not tell which groups they touch",
            ));
        }
        if is_most_of(bytes_read(&rows), bytes_read(grouping.input())) {
            return Err(needs_all("finding the groups that the changes touch would take about as long"));
        }
        SupersededKeys::of(self.frame(plans::project(rows, exprs)?), names, &self.sources.session).await
    }

    /// Computes `totals`, and gives the whole result of `plan` from them.
    async fn update_from_totals(
        &self,
        strategy: Strategy,
        plan: &LogicalPlan,
        grouping: &Grouping,
        totals: DataFrame,
    ) -> Result<Update> {
        let session = &self.sources.session;
        let schema = grouping.schema()?;
        let spool = Spool::of(types::arrange(totals, schema.fields())?).await?;
        let rows = spool.frame(session)?;
        let mut update = Update::new(strategy, grouping.result_of(plan.clone(), rows.clone())?, Coverage::Table);
        if Grouping::is_worth_holding(&rows, spool.rows()).await? {
            let stage = self.output.held_stage(schema, session, self.uncommitted)?;
            update.totals = Some(Totals { grouping: grouping.position, rows, stage });
        }
        Ok(update)
    }
}

/// Whether rows can be looked up by a value of `ty`.
fn is_comparable(ty: &DataType) -> bool {
    !ty.is_nested() && !ty.is_floating() && !ty.is_null()
}
