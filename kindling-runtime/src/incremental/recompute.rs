//! Makes a plan over new rows give what a full refresh would.
//!
//! No partial result is kept. Where new rows are not enough, the keys that they touch are computed
//! again from the whole input, or from the rows that are held of it, and replace whatever is stored
//! under those keys. A window that is appended is computed once, when it closes.

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::logical_expr::LogicalPlan;
use datafusion::prelude::{DataFrame, Expr, JoinType, ident, lit};
use kindling_base::error::{ErrorKind, Result};
use kindling_base::exec::frames;
use kindling_base::exec::spool::Spool;
use kindling_base::hidden::internal;
use kindling_base::types;
use kindling_core::entity::Entity;
use kindling_core::pipe::Incremental;
use kindling_core::words::quoted;
use kindling_core::write::Write;

use super::flow::{NewRowDependency, is_marker, marked, reads_marker, refusal};
use super::held::HeldRows;
use super::watermark::{self, Window};
use super::{Batch, IncrementalInput, event_time, replay};
use crate::judge::GateList;
use crate::judge::node::{is_gate, uncounted_copy};
use crate::write::{SupersededKeys, UncommittedFiles};

/// A plan that has been checked to give the right result on new rows.
pub(crate) struct IncrementalPlan {
    flow: NewRowDependency,
    /// The output's columns by which stored rows are replaced.
    columns: Vec<String>,
    /// The window of time that the groups lie in, if a watermark closes them.
    window: Option<Window>,
}

/// Accepts the plan `result` for an incremental pipe that writes `output`, or says why it would give wrong rows.
pub(crate) fn check(
    result: &DataFrame,
    output: &Entity,
    incremental: &Incremental,
    write: Write,
) -> Result<IncrementalPlan> {
    let flow = NewRowDependency::of(result.logical_plan())?;
    let (key, all) = match write.replaces_partitions() {
        true => ("partition_columns", &output.partition_columns),
        false => ("merge_columns", &output.merge_columns),
    };
    let keys_can_move =
        !output.merge_columns.is_empty() && !all.iter().all(|column| output.merge_columns.contains(column));
    if write.replaces_partitions() && (keys_can_move || incremental.column.is_some()) {
        return Err(refusal(
            "a row could move to another partition, and `replace_partitions` would leave it in the old one too; use `write = merge`",
        ));
    }
    let mut columns = all.clone();
    let window_among = |keys: Vec<&Expr>| {
        let (grouped, watermark) = flow.grouped.as_ref().zip(incremental.watermark.as_ref())?;
        keys.into_iter().find_map(|key| Window::of(key, grouped, watermark))
    };
    if write.appends() && flow.grouped.is_some() && incremental.watermark.is_some() {
        let window =
            window_among(result.schema().columns().iter().filter_map(|column| flow.keys.get(column)).collect());
        let problem = "no watermark would ever close its groups; group by `date_bin` of the watermark's column and select that unchanged, or merge";
        return Ok(IncrementalPlan { window: Some(window.ok_or_else(|| refusal(problem))?), flow, columns });
    }
    let window = window_among(columns.iter().filter_map(|column| flow.key_of(column)).collect());
    if flow.grouped.is_some() {
        columns.retain(|column| flow.key_of(column).is_some());
        let grouping = "an aggregate, a window or DISTINCT";
        if !write.follows_deletes() {
            return Err(refusal(&format!(
                "{grouping} changes rows that are stored, which `write = {write}` cannot; give the output `merge_columns` to group by and merge on"
            )));
        }
        if columns.is_empty() || (write.replaces_partitions() && columns != *all) {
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
    Ok(IncrementalPlan { flow, columns, window })
}

impl IncrementalPlan {
    /// The rows to hold for the pipe, if it computes groups again and its input cannot give their rows.
    pub(crate) fn held_rows(
        &self,
        input: &IncrementalInput<'_>,
        batch: &Batch,
        gates: &GateList,
        uncommitted: &UncommittedFiles,
    ) -> Result<Option<HeldRows>> {
        let has_watermark = input.incremental.watermark.is_some();
        let cannot_reread = has_watermark || input.is_log();
        let regroups = self.regroups(input.write);
        if cannot_reread && batch.deleted.is_some() && (regroups || self.same_key(input).is_none()) {
            input.allow_rewritten("rows were updated or deleted after they were read")?;
        }
        if let Some(what) = batch.rewritten.as_ref().filter(|_| cannot_reread && regroups) {
            return Err(input.cannot_continue(&format!("{what}, and its earlier rows would be counted again"), ""));
        }
        if regroups && has_watermark && batch.replayed.is_some() {
            return Err(ErrorKind::Refused.error(
                "its watermark has moved on, and closed groups cannot take rows in; rebuild it with `--full-refresh`",
            ));
        }
        (cannot_reread && regroups)
            .then(|| HeldRows::new(input, batch, self.window.clone(), gates, uncommitted))
            .transpose()
    }

    /// The rows to write for `batch`, and the stored rows that they supersede.
    pub(crate) async fn apply(
        self,
        result: DataFrame,
        input: &IncrementalInput<'_>,
        batch: &Batch,
        output: &Entity,
        held_rows: Option<&HeldRows>,
        gates: &GateList,
    ) -> Result<(DataFrame, Option<SupersededKeys>)> {
        let grouped = self.flow.grouped.is_some();
        if input.write.appends()
            && input.incremental.watermark.is_some()
            && let Some((subplan, held_rows)) = self.flow.grouped.as_ref().zip(held_rows)
        {
            let watermark = event_time::after(input, batch, gates).await?.watermark;
            return Ok((
                replace_subplan(
                    result,
                    subplan,
                    with_new_rows(subplan, held_rows.closing(watermark).await?, batch, Some(held_rows))?,
                )?,
                None,
            ));
        }
        if batch.is_whole_input {
            return Ok((result, None));
        }
        if let Some(what) = batch.rewritten.as_ref().filter(|_| grouped) {
            input.allow_rewritten(what)?;
        }
        // A quarantined row may have been updated or deleted in its table since.
        let may_be_outdated = batch.replayed.is_some() && replay::replays_from_input(input, output);
        if grouped || input.write.replaces_partitions() || may_be_outdated || batch.needs_whole_input {
            return self.recompute(result, input, batch, held_rows).await;
        }
        if let Some(deleted) = &batch.deleted {
            return match self.same_key(input) {
                Some(key) if has_one_row_a_key(input, batch, deleted).await? => {
                    Ok((result, Some(key.of(deleted.clone())?)))
                }
                Some(_) | None => self.recompute(result, input, batch, held_rows).await,
            };
        }
        if let Some(Some(rows)) = &batch.replayed {
            let rows = types::arrange(rows.clone(), result.schema().fields())?;
            return Ok((self.still_produced(rows, &result, input, batch).await?.union(result)?, None));
        }
        // Above a mark, each row of a keyed input takes the place of its key's old one, even if it no longer passes.
        if batch.reread_filter.is_some() && input.write.follows_deletes() && input.keyed {
            if let Some(key) =
                self.carried_key(input).filter(|_| !input.write.keeps_versions()).or_else(|| self.same_key(input))
            {
                return Ok((result, Some(key.of(batch.rows.clone())?)));
            }
            input.sources.warnings.warn(format!(
                "its result lacks {}, the key of `{}`, so what an updated row gave before stays; select that unchanged, or use `incremental = all`",
                quoted(&input.entity.merge_columns),
                input.entity.id
            ));
        }
        Ok((result, None))
    }

    /// Those of the output's quarantined `rows` whose keys the input still gives.
    async fn still_produced(
        &self,
        rows: DataFrame,
        result: &DataFrame,
        input: &IncrementalInput<'_>,
        batch: &Batch,
    ) -> Result<DataFrame> {
        let result_of = |rows| -> Result<_> {
            Ok(DataFrame::new(input.sources.session.state(), with_new_rows(result.logical_plan(), rows, batch, None)?))
        };
        if replay::has_followed_table(input) {
            return frames::semi_or_anti_join(
                rows,
                JoinType::LeftSemi,
                result_of(input.as_read().await?)?,
                &self.columns,
                None,
            );
        }
        let is_marked = input.incremental.column.is_some()
            && input.write.updates_rows()
            && input.contents.absence(input.entity).is_none();
        let Some(key) = self.carried_key(input).filter(|_| is_marked) else { return Ok(rows) };
        // A mark sees no deletes, so only the keys that the input has say anything.
        let whole = input.whole().await?;
        let present = key.of(whole.clone())?;
        let superseded = frames::semi_or_anti_join(
            present.select(rows.clone()).await?,
            JoinType::LeftAnti,
            result_of(whole)?,
            &self.columns,
            None,
        )?;
        frames::semi_or_anti_join(rows, JoinType::LeftAnti, superseded, &self.columns, None)
    }

    /// The input's key in the result, if that has a copy of each of its columns.
    fn carried_key(&self, input: &IncrementalInput<'_>) -> Option<CarriedKey> {
        let copy_of = |own: &String| {
            let copies = self.flow.keys.iter().filter(|(_, key)| **key == ident(own)).map(|(column, _)| &column.name);
            let copy = copies.min_by_key(|name| (!self.columns.contains(name), *name))?;
            Some((own.clone(), copy.clone()))
        };
        input.entity.merge_columns.iter().map(copy_of).collect::<Option<_>>().filter(|_| input.keyed).map(CarriedKey)
    }

    /// The input's key in the result, if it is the output's key or a part of that.
    fn same_key(&self, input: &IncrementalInput<'_>) -> Option<CarriedKey> {
        self.carried_key(input).filter(|key| key.0.iter().all(|(_, copy)| self.columns.contains(copy)))
    }

    /// Whether it computes groups or partitions again from rows that the input's rules have judged before.
    pub(crate) fn regroups(&self, write: Write) -> bool {
        self.flow.grouped.is_some() || write.replaces_partitions()
    }

    async fn recompute(
        self,
        result: DataFrame,
        input: &IncrementalInput<'_>,
        batch: &Batch,
        held_rows: Option<&HeldRows>,
    ) -> Result<(DataFrame, Option<SupersededKeys>)> {
        let (state, plan) = result.clone().into_parts();
        let subplan = self.flow.grouped.clone().unwrap_or_else(|| plan.clone());
        let names: Vec<_> = (0..self.columns.len()).map(|at| internal(format_args!("key_{at}"))).collect();
        let key = |column: &String| {
            self.flow.key_of(column).filter(|_| self.flow.grouped.is_some()).cloned().unwrap_or_else(|| ident(column))
        };
        let with_keys = |rows: DataFrame| {
            let rows = DataFrame::new(state.clone(), with_new_rows(&subplan, rows, batch, held_rows)?);
            frames::with_columns(rows, names.iter().cloned().zip(self.columns.iter().map(key)).collect())
        };

        // Deleted and inserted rows are planned separately, or a `unique` rule would take an update for a duplicate.
        let mut touched = frames::project(
            with_keys(held_rows.map_or(&batch.rows, |held_rows| &held_rows.passed).clone())?,
            frames::idents(&names),
        )?;
        if let (Some(deleted), None) = (&batch.deleted, held_rows) {
            touched = touched.union(frames::project(with_keys(deleted.clone())?, frames::idents(&names))?)?;
        }
        if let Some(Some(rows)) = &batch.replayed {
            let keys = self.columns.iter().zip(&names).map(|(column, name)| ident(column).alias(name)).collect();
            let keys = types::arrange(frames::project(rows.clone(), keys)?, touched.schema().fields())?;
            touched = touched.union(keys)?;
        }
        let touched = Spool::of(touched.distinct()?).await?.frame(&input.sources.session)?;

        let whole = match held_rows {
            Some(held_rows) => held_rows.open().await?,
            None if batch.replayed.is_some() => input.as_read().await?,
            None => input.whole_of(batch.input_so_far.as_ref().unwrap_or(&input.contents)).await?,
        };
        let rows = SupersededKeys { columns: names.clone(), keys: touched.clone() }.select(with_keys(whole)?).await?;
        let rows = frames::retain(rows, |name| !names.iter().any(|key| key == name))?.into_unoptimized_plan();
        let keys = frames::project(
            touched,
            names.iter().zip(&self.columns).map(|(name, column)| ident(name).alias(column)).collect(),
        )?;
        Ok((replace_subplan(result, &subplan, rows)?, Some(SupersededKeys { columns: self.columns, keys })))
    }
}

/// Each column of the input's key, with the column of the result that is its copy.
struct CarriedKey(Vec<(String, String)>);

impl CarriedKey {
    /// The stored rows that came from the keys of the input's `rows`.
    fn of(&self, rows: DataFrame) -> Result<SupersededKeys> {
        let keys = frames::project(rows, self.0.iter().map(|(own, copy)| ident(own).alias(copy)).collect())?;
        Ok(SupersededKeys { keys, columns: self.0.iter().map(|(_, copy)| copy.clone()).collect() })
    }
}

/// Whether the keys of the `deleted` rows have no rows but those of the batch. A source's key is only declared.
async fn has_one_row_a_key(input: &IncrementalInput<'_>, batch: &Batch, deleted: &DataFrame) -> Result<bool> {
    if input.entity.source().is_none() || input.is_log() || input.incremental.watermark.is_some() {
        return Ok(true);
    }
    let keys = SupersededKeys::of(deleted.clone(), input.entity.merge_columns.clone(), &input.sources.session).await?;
    let whole = input.whole_of(batch.input_so_far.as_ref().unwrap_or(&input.contents)).await?;
    Ok(keys.select(whole).await?.count().await? == keys.select(batch.rows.clone()).await?.count().await?)
}

/// `result` with `rows` in place of its part `subplan`.
fn replace_subplan(result: DataFrame, subplan: &LogicalPlan, rows: LogicalPlan) -> Result<DataFrame> {
    let (state, plan) = result.into_parts();
    let plan = plan
        .transform_up(|node| Ok(if node == *subplan { Transformed::yes(rows.clone()) } else { Transformed::no(node) }));
    Ok(DataFrame::new(state, plan?.data))
}

/// `plan` with `rows` in place of the new rows. Its rules still remove rows, but count none:
/// they judge the new rows, and those only. The watermark makes none of `rows` late.
///
/// Rows that are held have been judged, and take the place of their gate instead.
fn with_new_rows(
    plan: &LogicalPlan,
    rows: DataFrame,
    batch: &Batch,
    held_rows: Option<&HeldRows>,
) -> Result<LogicalPlan> {
    if let Some(gate) = held_rows.and_then(|held_rows| held_rows.gate.as_ref()) {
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
        Ok(match uncounted_copy(&node).filter(reads_marker) {
            _ if is_marker(&node) => Transformed::yes(rows.clone()),
            Some(gate) => Transformed::yes(gate),
            None => node.map_expressions(|expr| expr.transform(on_time))?,
        })
    })?;
    Ok(replaced.data)
}
