//! Compares a pipe with what its output was built from, so that it does not drift from a refresh unannounced.

use std::collections::BTreeSet;

use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::functions_aggregate::expr_fn::count;
use datafusion::logical_expr::LogicalPlan;
use datafusion::prelude::{DataFrame, Expr, JoinType, ident, lit};
use kindling_base::error::{ErrorKind, Result};
use kindling_base::exec::frames;
use kindling_base::hidden::internal;
use kindling_base::types;
use kindling_core::graph::Graph;
use kindling_core::id::EntityId;
use kindling_core::pipe::Pipe;
use kindling_core::rules::Rule;
use kindling_core::source::DELETED;
use kindling_core::words::quoted;

use crate::attempt::Attempt;
use crate::commit::Output;
use crate::commit::fingerprint::Fingerprint;
use crate::context::options::Purpose;
use crate::incremental::{Batch, IncrementalInput, reads_marker};
use crate::judge::Extent;
use crate::plan::fingerprint::{self, PipeFingerprint};
use crate::plan::preflight;
use crate::report::history::PipeRun;
use crate::write::modes::history;

const REBUILD: &str = "rebuild it with `--full-refresh`";

/// Fails if the pipe cannot build on the stored rows, which were written by another key or write mode.
pub(super) async fn check_stored_table(attempt: &Attempt<'_>, output: &Output) -> Result<()> {
    let write = attempt.write;
    let entity = attempt.entity;
    if !attempt.keeps_stored_rows() || entity.sink.is_some() {
        return Ok(());
    }
    let Some(stored) = output.table.frame(&attempt.reader.scope.session).await? else {
        return warn_of_earlier_output(attempt).await;
    };
    if output.table.files().is_empty() || (attempt.pipe.follows_all && !write.keeps_versions()) {
        return Ok(());
    }
    let refuse = |problem: String| Err(ErrorKind::Refused.error(problem).in_entity(&entity.id));
    if write.keeps_versions() && !frames::has(&stored, history::CURRENT) {
        return refuse("its stored rows were not written as history, and have no periods; rebuild it with `--full-refresh --force`".into());
    }
    let Some(before) = output.last.as_ref().and_then(|last| last.written_as.as_ref()) else { return Ok(()) };
    let key = &entity.merge_columns;
    if before.write.keeps_versions() && !write.keeps_versions() {
        return refuse(format!(
            "it holds history, which `write = {write}` would not keep up; write another table, or {REBUILD}"
        ));
    }
    let has_new_key = BTreeSet::from_iter(&before.merge_columns) != BTreeSet::from_iter(key);
    if write.keeps_versions() && has_new_key {
        return refuse(format!(
            "its history is by the key {}, and `merge_columns` is now {}; put that back, or rebuild it with `--full-refresh --force`",
            quoted(&before.merge_columns),
            quoted(key)
        ));
    }
    if write.is_keyed() && !write.keeps_versions() && (has_new_key || before.write.repeats_keys()) {
        if let Some(lacking) = key.iter().find(|column| !frames::has(&stored, column)) {
            return refuse(format!(
                "its stored rows lack `{lacking}`, which is now among its `merge_columns`; {REBUILD}"
            ));
        }
        let copies = internal("copies");
        let counts = stored.aggregate(frames::idents(key), vec![count(lit(1)).alias(&copies)])?;
        if let Some(row) = frames::first_row(counts.filter(ident(copies).gt(lit(1_i64)))?).await? {
            let row = types::display_row(&row, 0);
            return refuse(format!(
                "its `merge_columns` or its write have changed, and several stored rows have the key ({row}); {REBUILD}"
            ));
        }
    }
    Ok(())
}

/// Warns if the pipe starts a new table, and has collected rows in another until now.
async fn warn_of_earlier_output(attempt: &Attempt<'_>) -> Result<()> {
    let pipe = attempt.pipe;
    let history = &attempt.run.history;
    // The history only helps here, so a pipe does not fail with it.
    if !history.table::<PipeRun>().await.is_ok_and(|table| table.version().is_some()) {
        return Ok(());
    }
    let runs = history.runs(&BTreeSet::from([pipe.id.as_str()]), 10).await.unwrap_or_default();
    if let Some(earlier) =
        runs.iter().rfind(|run| run.version.is_some()).filter(|run| run.output != pipe.output.as_str())
    {
        attempt.reader.scope.warnings.warn(format!(
            "it wrote `{0}` until now, and `{1}` starts with only what its inputs still have; to go on with the old rows instead, delete the folder of `{1}` and move that of `{0}` there",
            earlier.output, pipe.output
        ));
    }
    Ok(())
}

/// Asks for a refresh if a rule may now remove other old rows than it did. Groups are computed again behind rules that
/// record nothing, so those rows would be neither counted nor quarantined.
pub(super) async fn check_rules_before_grouping(attempt: &Attempt<'_>, input: &IncrementalInput<'_>) -> Result<()> {
    let Some(last) = &input.output.last else { return Ok(()) };
    let gates = attempt.reader.scope.gates.all();
    let on_new_rows = gates.iter().filter(|gated| matches!(gated.extent, Extent::New(_)));
    for rule in
        on_new_rows.flat_map(|gated| gated.removing_rules()).filter(|rule| rule.is_row_rule()).collect::<Vec<_>>()
    {
        let referenced =
            rule.entities().iter().flat_map(|id| stored_entities(&attempt.run.project.graph, id)).collect();
        if matches!(rule, Rule::Unique(_)) || !changed_since(attempt, &last.fingerprint, referenced).await?.is_empty() {
            return Err(ErrorKind::Refresh.error(format!(
                "`{}` on `{}` may remove rows that its groups have counted, so the output is rebuilt",
                rule.key(),
                input.entity.id
            )));
        }
    }
    Ok(())
}

/// Warns of what makes the output differ from a refresh after `batch`, whose plan is `result`.
pub(super) async fn warn_of_batch(
    attempt: &Attempt<'_>,
    input: &IncrementalInput<'_>,
    batch: &Batch,
    result: &DataFrame,
    current: &Fingerprint,
) -> Result<()> {
    let warnings = &attempt.reader.scope.warnings;
    if fingerprint::picks_rows_by_volatile(result.logical_plan()) {
        warnings.warn("it picks rows by a function, such as `now()`, that answers differently each time, and stored rows are not picked again; `incremental = all` follows that".into());
    }
    let output = input.output;
    if !batch.is_whole_input {
        return warn_of_changes(attempt, input, Some(current)).await;
    }
    if input.refresh || output.table.files().is_empty() || attempt.entity.sink.is_some() {
        return Ok(());
    }
    let was_whole = output.last.as_ref().is_some_and(|last| {
        last.followed.is_some() || last.written_as.as_ref().is_some_and(|before| before.write.replaces_all())
    });
    if was_whole && !attempt.write.keeps_versions() {
        return Err(ErrorKind::Refresh.error("its output was computed whole until now, so it is rebuilt"));
    }
    if input.cursor().is_none() {
        warnings.warn("its output has rows from before it was incremental, which stay even if the input has lost them; `--full-refresh` rebuilds it".into());
    }
    Ok(())
}

/// Warns of a change to the code or the other inputs of a pipe that has no new rows. A stream does so with each batch.
pub(super) async fn warn_while_idle(attempt: &Attempt<'_>, input: &IncrementalInput<'_>) -> Result<()> {
    if attempt.options.purpose == Purpose::Replay || attempt.run.options.is_stream || input.cursor().is_none() {
        return Ok(());
    }
    let mut current = None;
    // Whatever keeps it from being planned fails the run that has rows for it.
    if preflight::only_plans(attempt.run, attempt.pipe)
        && let Ok((reader, result)) = preflight::rehearse(&attempt.reader, attempt.pipe, input).await
    {
        current = Some(PipeFingerprint::of(&reader, attempt.pipe, &result).await?.fingerprint);
    }
    warn_of_changes(attempt, input, current.as_ref()).await
}

async fn warn_of_changes(
    attempt: &Attempt<'_>,
    input: &IncrementalInput<'_>,
    current: Option<&Fingerprint>,
) -> Result<()> {
    let Some(stored) = input.output.last.as_ref().map(|last| &last.fingerprint) else { return Ok(()) };
    let warnings = &attempt.reader.scope.warnings;
    if current.is_some_and(|current| current.has_same_code(stored) == Some(false)) {
        warnings.warn("its code, rules or columns have changed, which applies to new rows only; `--full-refresh` applies that to all".into());
    }
    // Messages cannot be read again, so the rows that they were joined with at the time are all that there can be.
    if input.is_log() || attempt.entity.sink.is_some() {
        return Ok(());
    }
    let mut others = inputs_of(&attempt.run.project.graph, attempt.pipe);
    others.remove(&input.entity.id);
    let changed = changed_since(attempt, stored, others).await?;
    if !changed.is_empty() {
        warnings.warn(format!(
            "{} changed under rows that are already written, which stay as they are; `incremental = all` follows every input, and `--full-refresh` catches up once",
            quoted(changed)
        ));
    }
    Ok(())
}

/// Those of the tables and file sources `ids` that no longer have the rows that they had in `stored`.
async fn changed_since<'a>(
    attempt: &Attempt<'_>,
    stored: &Fingerprint,
    ids: BTreeSet<&'a EntityId>,
) -> Result<Vec<&'a EntityId>> {
    let mut changed = Vec::new();
    for id in ids {
        let entity = attempt.reader.entity(id);
        let is_connected = entity.source().is_some_and(|source| !source.format.is_stored());
        if let Some(state) = stored.inputs.get(id.as_str()).filter(|_| !is_connected)
            && !state.has_rows_of(&attempt.reader.contents(entity).await?).await?
        {
            changed.push(id);
        }
    }
    Ok(changed)
}

/// The tables and sources that the function of `pipe` reads, through views too.
fn inputs_of<'a>(graph: &'a Graph, pipe: &'a Pipe) -> BTreeSet<&'a EntityId> {
    pipe.inputs.iter().flat_map(|input| stored_entities(graph, &input.entity)).collect()
}

/// `id` itself, or what it reads if it is a view.
fn stored_entities<'a>(graph: &'a Graph, id: &'a EntityId) -> BTreeSet<&'a EntityId> {
    match graph.producer(id).filter(|_| graph.entity(id).is_view()) {
        Some(view) => inputs_of(graph, view),
        None => BTreeSet::from([id]),
    }
}

/// Warns if the input tells of deletes, and the pipe would lose them or store them as if they were rows.
pub(super) fn warn_of_lost_deletes(
    attempt: &Attempt<'_>,
    input: &IncrementalInput<'_>,
    result: &DataFrame,
) -> Result<()> {
    if !input.entity.source().is_some_and(|source| source.tells_deletes()) {
        return Ok(());
    }
    let reads_flag = |expr: &Expr| expr.column_refs().iter().any(|column| column.name == DELETED);
    let (mut is_used, mut may_filter) = (frames::has(result, DELETED), false);
    result.logical_plan().apply(|node| {
        let passes_on = |expr: &Expr| matches!(node, LogicalPlan::Projection(_)) && expr.try_as_col().is_some();
        is_used |= node.expressions().iter().any(|expr| reads_flag(expr) && !passes_on(expr));
        may_filter |= reads_marker(node)
            && match node {
                LogicalPlan::Filter(filter) => !reads_flag(&filter.predicate),
                LogicalPlan::Join(join) => join.join_type == JoinType::Inner,
                _ => false,
            };
        Ok(TreeNodeRecursion::Continue)
    })?;
    let advice = match attempt.pipe.delete_when {
        None if !is_used => {
            format!("which this pipe stores as rows; select `{DELETED}`, and add `delete_when = \"{DELETED}\"`")
        }
        Some(_) if may_filter => format!(
            "which may hold only their keys, and so be lost in this pipe's filter or inner join; let `{DELETED}` rows through, or mirror them to a table first"
        ),
        None | Some(_) => return Ok(()),
    };
    attempt.reader.scope.warnings.warn(format!("`{}` tells of deletes, {advice}", input.entity.id));
    Ok(())
}
