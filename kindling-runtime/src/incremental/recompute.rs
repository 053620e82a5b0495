//! Makes a plan over new rows give what a full refresh would.
//!
//! There is no state store. Where new rows are not enough, the keys that they touch are computed
//! again from the whole input, and replace whatever is stored under those keys.

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::logical_expr::LogicalPlan;
use datafusion::prelude::{DataFrame, Expr, JoinType, ident};
use kindling_core::entity::Entity;
use kindling_core::pipe::{Incremental, Write};
use kindling_core::words::quoted;

use super::flow::{Flow, is_marker, marked, reads_marker, refusal};
use super::{Batch, Intake};
use crate::engine::spool::Spool;
use crate::engine::{frames, internal};
use crate::error::Result;
use crate::rules::node::silenced;
use crate::write::Stale;

/// A plan that is known to be fit for new rows.
pub(crate) struct Checked {
    flow: Flow,
    /// The output's columns by which stored rows are replaced.
    columns: Vec<String>,
}

pub(crate) fn check(result: &DataFrame, output: &Entity, incremental: &Incremental, write: Write) -> Result<Checked> {
    let flow = Flow::of(result.logical_plan())?;
    let (key, all) = match write {
        Write::ReplacePartitions => ("partition_columns", &output.partition_columns),
        _ => ("merge_columns", &output.merge_columns),
    };
    let keys_can_move =
        !output.merge_columns.is_empty() && !all.iter().all(|column| output.merge_columns.contains(column));
    if write == Write::ReplacePartitions && (keys_can_move || incremental.column.is_some()) {
        return Err(refusal(
            "a row could move to another partition, and `replace_partitions` would leave it in the old one too; use `write = merge`",
        ));
    }
    let mut columns = all.clone();
    if flow.grouped.is_some() {
        columns.retain(|column| flow.key_of(column).is_some());
        let grouping = "an aggregate, a window or DISTINCT";
        if !matches!(write, Write::Merge | Write::History | Write::ReplacePartitions) {
            return Err(refusal(&format!(
                "{grouping} changes rows that are stored, which `write = {write}` cannot; give the output `merge_columns` to group by and merge on"
            )));
        }
        if columns.is_empty() || (write == Write::ReplacePartitions && columns != *all) {
            return Err(refusal(&format!(
                "{grouping} does not group by the output's `{key}`, {}; group by those columns and select them unchanged",
                quoted(all)
            )));
        }
        if incremental.column.is_some() {
            return Err(refusal(&format!(
                "a mark cannot tell which group a changed row has left, and {grouping} must know; merge the rows into a table and group that"
            )));
        }
    }
    Ok(Checked { flow, columns })
}

impl Checked {
    /// The rows to write for `batch`, and the stored rows that they supersede.
    pub(crate) async fn apply(
        self,
        result: DataFrame,
        intake: &Intake<'_>,
        batch: &Batch,
        output: &Entity,
    ) -> Result<(DataFrame, Option<Stale>)> {
        let grouped = self.flow.grouped.is_some();
        if batch.everything {
            return Ok((result, None));
        }
        if let Some(what) = batch.rewritten.as_ref().filter(|_| grouped) {
            intake.rewritten(what)?;
        }
        // A quarantined row may have been updated or deleted in its table since.
        let may_be_outdated = batch.replayed.is_some() && intake.replays_from_input(output);
        if grouped || intake.write == Write::ReplacePartitions || may_be_outdated {
            return self.recompute(result, intake, batch).await;
        }
        // Above a mark, each row of a keyed input takes the place of its key's old one, even if it no longer passes.
        let updated = Some(&batch.rows)
            .filter(|_| batch.again.is_some() && intake.write != Write::Insert && self.same_key(intake).is_some());
        match (batch.deleted.as_ref().or(updated), self.same_key(intake), &batch.replayed) {
            (Some(deleted), Some(keys), _) => {
                Ok((result, Some(Stale { keys: frames::project(deleted.clone(), keys)?, columns: self.columns })))
            }
            (Some(_), None, _) => self.recompute(result, intake, batch).await,
            (None, _, Some(Some(rows))) => {
                Ok((frames::arrange(rows.clone(), result.schema().fields())?.union(result)?, None))
            }
            (None, ..) => Ok((result, None)),
        }
    }

    /// The output's key in terms of the input's, if the two are the same.
    fn same_key(&self, intake: &Intake<'_>) -> Option<Vec<Expr>> {
        let own = frames::idents(&intake.entity.merge_columns);
        let copied: Vec<_> =
            self.columns.iter().map(|column| self.flow.key_of(column).cloned()).collect::<Option<_>>()?;
        let same =
            intake.keyed && copied.iter().all(|key| own.contains(key)) && own.iter().all(|key| copied.contains(key));
        same.then(|| copied.into_iter().zip(&self.columns).map(|(key, column)| key.alias(column)).collect())
    }

    async fn recompute(
        self,
        result: DataFrame,
        intake: &Intake<'_>,
        batch: &Batch,
    ) -> Result<(DataFrame, Option<Stale>)> {
        let (state, plan) = result.into_parts();
        let cut = self.flow.grouped.clone().unwrap_or_else(|| plan.clone());
        let names: Vec<_> = (0..self.columns.len()).map(|at| internal(format_args!("key_{at}"))).collect();
        let key = |column: &String| {
            self.flow.key_of(column).filter(|_| self.flow.grouped.is_some()).cloned().unwrap_or_else(|| ident(column))
        };
        let with_keys = |rows: DataFrame| {
            let rows = DataFrame::new(state.clone(), over(&cut, rows, batch)?);
            frames::with_columns(rows, names.iter().cloned().zip(self.columns.iter().map(key)).collect())
        };

        // Old and new forms go through apart, or a `unique` rule would take them for repeats.
        let mut touched = frames::project(with_keys(batch.rows.clone())?, frames::idents(&names))?;
        if let Some(deleted) = &batch.deleted {
            touched = touched.union(frames::project(with_keys(deleted.clone())?, frames::idents(&names))?)?;
        }
        if let Some(Some(rows)) = &batch.replayed {
            let keys = self.columns.iter().zip(&names).map(|(column, name)| ident(column).alias(name)).collect();
            let keys = frames::arrange(frames::project(rows.clone(), keys)?, touched.schema().fields())?;
            touched = touched.union(keys)?;
        }
        let touched = Spool::of(touched.distinct()?).await?.frame(&intake.sources.session)?;

        let whole = if batch.replayed.is_some() { intake.as_read().await? } else { intake.whole().await? };
        let rows = frames::matching(with_keys(whole)?, JoinType::LeftSemi, touched.clone(), &names, None)?;
        let rows = frames::retain(rows, |name| !names.iter().any(|key| key == name))?.into_unoptimized_plan();
        let plan = plan
            .transform_up(|node| Ok(if node == cut { Transformed::yes(rows.clone()) } else { Transformed::no(node) }))?
            .data;
        let keys = frames::project(
            touched,
            names.iter().zip(&self.columns).map(|(name, column)| ident(name).alias(column)).collect(),
        )?;
        Ok((DataFrame::new(state, plan), Some(Stale { columns: self.columns, keys })))
    }
}

/// `plan` with `rows` in place of the new rows. Its rules still remove rows, but count none:
/// they judge the new rows, and those only.
fn over(plan: &LogicalPlan, rows: DataFrame, batch: &Batch) -> Result<LogicalPlan> {
    let rows = marked(frames::arrange(rows, batch.rows.schema().fields())?)?.into_unoptimized_plan();
    let replaced = plan.clone().transform_up(|node| {
        Ok(match silenced(&node).filter(reads_marker) {
            _ if is_marker(&node) => Transformed::yes(rows.clone()),
            Some(gate) => Transformed::yes(gate),
            None => Transformed::no(node),
        })
    })?;
    Ok(replaced.data)
}
