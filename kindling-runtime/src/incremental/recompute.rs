//! Makes a plan over new rows give what a full refresh would.
//!
//! No partial result is kept. Where new rows are not enough, the keys that they touch are computed
//! again from the whole input, or from the rows that are held of it, and replace whatever is stored
//! under those keys. A window that is appended is computed once, when it closes.

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::logical_expr::LogicalPlan;
use datafusion::prelude::{DataFrame, Expr, JoinType, ident, lit};
use kindling_core::entity::Entity;
use kindling_core::pipe::{Incremental, Write};
use kindling_core::words::quoted;

use super::flow::{Flow, is_marker, marked, reads_marker, refusal};
use super::held::Holding;
use super::watermark::{self, Window};
use super::{Batch, Intake};
use crate::engine::frames;
use crate::engine::spool::Spool;
use crate::error::{Kind, Result};
use crate::hidden::internal;
use crate::rules::Docket;
use crate::rules::node::{is_gate, silenced};
use crate::types;
use crate::write::{Litter, Stale};

/// A plan that is known to be fit for new rows.
pub(crate) struct Checked {
    flow: Flow,
    /// The output's columns by which stored rows are replaced.
    columns: Vec<String>,
    /// The window of time that the groups lie in, if a watermark closes them.
    window: Option<Window>,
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
    let window_among = |keys: Vec<&Expr>| {
        let (grouped, watermark) = flow.grouped.as_ref().zip(incremental.watermark.as_ref())?;
        keys.into_iter().find_map(|key| Window::of(key, grouped, watermark))
    };
    if write == Write::Append && flow.grouped.is_some() && incremental.watermark.is_some() {
        let window =
            window_among(result.schema().columns().iter().filter_map(|column| flow.keys.get(column)).collect());
        let problem = "no watermark would ever close its groups; group by `date_bin` of the watermark's column and select that unchanged, or merge";
        return Ok(Checked { window: Some(window.ok_or_else(|| refusal(problem))?), flow, columns });
    }
    let window = window_among(columns.iter().filter_map(|column| flow.key_of(column)).collect());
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
    Ok(Checked { flow, columns, window })
}

impl Checked {
    /// What must be held for the pipe, if it computes groups again and its input cannot give their rows.
    pub(crate) fn holding(
        &self,
        intake: &Intake<'_>,
        batch: &Batch,
        docket: &Docket,
        litter: &Litter,
    ) -> Result<Option<Holding>> {
        let has_watermark = intake.incremental.watermark.is_some();
        let is_spent = has_watermark || intake.is_log();
        let regroups = self.flow.grouped.is_some() || intake.write == Write::ReplacePartitions;
        if is_spent && batch.deleted.is_some() && (regroups || self.same_key(intake).is_none()) {
            intake.rewritten("rows were updated or deleted after they were read")?;
        }
        if let Some(what) = batch.rewritten.as_ref().filter(|_| is_spent && regroups) {
            return Err(intake.gap(&format!("{what}, and its earlier rows would be counted again"), ""));
        }
        if regroups && has_watermark && batch.replayed.is_some() {
            return Err(Kind::Refused.error(
                "its watermark has moved on, and closed groups cannot take rows in; rebuild it with `--full-refresh`",
            ));
        }
        (is_spent && regroups).then(|| Holding::new(intake, batch, self.window.clone(), docket, litter)).transpose()
    }

    /// The rows to write for `batch`, and the stored rows that they supersede.
    pub(crate) async fn apply(
        self,
        result: DataFrame,
        intake: &Intake<'_>,
        batch: &Batch,
        output: &Entity,
        (holding, docket): (Option<&Holding>, &Docket),
    ) -> Result<(DataFrame, Option<Stale>)> {
        let grouped = self.flow.grouped.is_some();
        if let (Some(cut), Some(holding), Some(_), Write::Append) =
            (&self.flow.grouped, holding, &intake.incremental.watermark, intake.write)
        {
            let watermark = intake.watermark_after(docket.mark().await?.as_ref())?;
            return Ok((
                replace(result, cut, over(cut, holding.closing(watermark).await?, batch, Some(holding))?)?,
                None,
            ));
        }
        if batch.everything {
            return Ok((result, None));
        }
        if let Some(what) = batch.rewritten.as_ref().filter(|_| grouped) {
            intake.rewritten(what)?;
        }
        // A quarantined row may have been updated or deleted in its table since.
        let may_be_outdated = batch.replayed.is_some() && intake.replays_from_input(output);
        if grouped || intake.write == Write::ReplacePartitions || may_be_outdated {
            return self.recompute(result, intake, batch, holding).await;
        }
        // Above a mark, each row of a keyed input takes the place of its key's old one, even if it no longer passes.
        let updated = Some(&batch.rows)
            .filter(|_| batch.again.is_some() && intake.write != Write::Insert && self.same_key(intake).is_some());
        match (batch.deleted.as_ref().or(updated), self.same_key(intake), &batch.replayed) {
            (Some(deleted), Some(keys), _) => {
                Ok((result, Some(Stale { keys: frames::project(deleted.clone(), keys)?, columns: self.columns })))
            }
            (Some(_), None, _) => self.recompute(result, intake, batch, holding).await,
            (None, _, Some(Some(rows))) => {
                Ok((types::arrange(rows.clone(), result.schema().fields())?.union(result)?, None))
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
        holding: Option<&Holding>,
    ) -> Result<(DataFrame, Option<Stale>)> {
        let (state, plan) = result.clone().into_parts();
        let cut = self.flow.grouped.clone().unwrap_or_else(|| plan.clone());
        let names: Vec<_> = (0..self.columns.len()).map(|at| internal(format_args!("key_{at}"))).collect();
        let key = |column: &String| {
            self.flow.key_of(column).filter(|_| self.flow.grouped.is_some()).cloned().unwrap_or_else(|| ident(column))
        };
        let with_keys = |rows: DataFrame| {
            let rows = DataFrame::new(state.clone(), over(&cut, rows, batch, holding)?);
            frames::with_columns(rows, names.iter().cloned().zip(self.columns.iter().map(key)).collect())
        };

        // Old and new forms go through apart, or a `unique` rule would take them for repeats.
        let mut touched = frames::project(
            with_keys(holding.map_or(&batch.rows, |holding| &holding.passed).clone())?,
            frames::idents(&names),
        )?;
        if let (Some(deleted), None) = (&batch.deleted, holding) {
            touched = touched.union(frames::project(with_keys(deleted.clone())?, frames::idents(&names))?)?;
        }
        if let Some(Some(rows)) = &batch.replayed {
            let keys = self.columns.iter().zip(&names).map(|(column, name)| ident(column).alias(name)).collect();
            let keys = types::arrange(frames::project(rows.clone(), keys)?, touched.schema().fields())?;
            touched = touched.union(keys)?;
        }
        let touched = Spool::of(touched.distinct()?).await?.frame(&intake.sources.session)?;

        let whole = match holding {
            Some(holding) => holding.open().await?,
            None if batch.replayed.is_some() => intake.as_read().await?,
            None => intake.whole_of(batch.reach.as_ref().unwrap_or(&intake.contents)).await?,
        };
        let rows = frames::matching(with_keys(whole)?, JoinType::LeftSemi, touched.clone(), &names, None)?;
        let rows = frames::retain(rows, |name| !names.iter().any(|key| key == name))?.into_unoptimized_plan();
        let keys = frames::project(
            touched,
            names.iter().zip(&self.columns).map(|(name, column)| ident(name).alias(column)).collect(),
        )?;
        Ok((replace(result, &cut, rows)?, Some(Stale { columns: self.columns, keys })))
    }
}

/// `result` with `rows` in place of its part `cut`.
fn replace(result: DataFrame, cut: &LogicalPlan, rows: LogicalPlan) -> Result<DataFrame> {
    let (state, plan) = result.into_parts();
    let plan =
        plan.transform_up(|node| Ok(if node == *cut { Transformed::yes(rows.clone()) } else { Transformed::no(node) }));
    Ok(DataFrame::new(state, plan?.data))
}

/// `plan` with `rows` in place of the new rows. Its rules still remove rows, but count none:
/// they judge the new rows, and those only. Nor is any of `rows` late, however old.
///
/// Rows that are held have been judged, and take the place of their gate instead.
fn over(plan: &LogicalPlan, rows: DataFrame, batch: &Batch, holding: Option<&Holding>) -> Result<LogicalPlan> {
    if let Some(gate) = holding.and_then(|holding| holding.gate.as_ref()) {
        let judged = |node: LogicalPlan| {
            if !is_gate(&node, gate) {
                return Ok(Transformed::no(node));
            }
            let columns = node
                .schema()
                .columns()
                .into_iter()
                .map(|column| ident(&column.name).alias_qualified(column.relation, column.name));
            let rows = frames::project(types::arrange(rows.clone(), node.schema().fields())?, columns.collect())?;
            Ok(Transformed::yes(rows.into_unoptimized_plan()))
        };
        return Ok(plan.clone().transform_up(judged)?.data);
    }
    let rows = marked(types::arrange(rows, batch.rows.schema().fields())?)?.into_unoptimized_plan();
    let on_time =
        |expr| Ok(if watermark::is_lateness(&expr) { Transformed::yes(lit(false)) } else { Transformed::no(expr) });
    let replaced = plan.clone().transform_up(|node| {
        Ok(match silenced(&node).filter(reads_marker) {
            _ if is_marker(&node) => Transformed::yes(rows.clone()),
            Some(gate) => Transformed::yes(gate),
            None => node.map_expressions(|expr| expr.transform(on_time))?,
        })
    })?;
    Ok(replaced.data)
}
