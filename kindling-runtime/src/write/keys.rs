//! Leaves one row for each key of a batch, or says why it cannot.

use datafusion::functions_aggregate::expr_fn::count;
use datafusion::functions_window::expr_fn::rank;
use datafusion::prelude::{ExprFunctionExt, ident, lit};
use kindling_core::entity::Entity;

use super::{Stage, Staged};
use crate::engine::frames;
use crate::error::{Kind, Result};
use crate::hidden::internal;
use crate::types;

/// No two of the returned rows agree on `identity`.
pub(super) async fn settle(stage: &Stage, staged: Staged, entity: &Entity, identity: &[String]) -> Result<Staged> {
    if repeated(stage, &staged, identity).await?.is_none() {
        return Ok(staged);
    }
    let mut rows = stage.scan(&staged.files).await?;
    let all = frames::columns(&rows);
    if let Some(sequence) = entity.sequence_by.as_ref().filter(|sequence| !identity.contains(sequence)) {
        let place = internal("rank");
        let ranked =
            rank().partition_by(frames::idents(identity)).order_by(vec![ident(sequence).sort(false, false)]).build()?;
        rows = rows.window(vec![ranked.alias(&place)])?.filter(ident(place).eq(lit(1_u64)))?;
    }
    let rows = rows.distinct_on(frames::idents(&content(stage, entity)), all, None)?;
    let settled = stage.write(rows.sort_by(frames::idents(identity))?, identity).await?;
    let Some(key) = repeated(stage, &settled, identity).await? else { return Ok(settled) };
    let ways_out = match &entity.sequence_by {
        Some(sequence) => {
            format!("and with the same `{sequence}`; choose a `sequence_by` that tells them apart")
        }
        None => "in one batch; add `sequence_by = <column>` to the entity to keep the newest".into(),
    };
    Err(Kind::Refused.error(format!(
        "{}: different rows have the key {key} {ways_out}, keep one in the pipe, or set them aside with #[validate(unique = [{}], on = output, on_fail = quarantine)]",
        entity.id,
        identity.join(", ")
    )))
}

/// The columns that tell whether two rows are the same. Those that start with `_` do not, unless they are keys.
pub(super) fn content(stage: &Stage, entity: &Entity) -> Vec<String> {
    let is_key = |name: &String| entity.merge_columns.iter().chain(&entity.sequence_by).any(|key| key == name);
    stage
        .layout
        .schema
        .fields()
        .iter()
        .map(|field| field.name().clone())
        .filter(|name| !name.starts_with('_') || is_key(name))
        .collect()
}

/// A key that several staged rows have.
async fn repeated(stage: &Stage, staged: &Staged, identity: &[String]) -> Result<Option<String>> {
    if staged.keys.are_distinct() {
        return Ok(None);
    }
    let copies = internal("copies");
    let counts =
        stage.scan(&staged.files).await?.aggregate(frames::idents(identity), vec![count(lit(1)).alias(&copies)])?;
    let first = frames::first_row(counts.filter(ident(copies).gt(lit(1_i64)))?).await?;
    Ok(first.map(|row| format!("({})", types::shown_row(&row, 0))))
}
