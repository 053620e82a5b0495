//! Leaves one row for each key of a batch, or says why it cannot.

use datafusion::functions_aggregate::expr_fn::count;
use datafusion::functions_window::expr_fn::rank;
use datafusion::prelude::{ExprFunctionExt, ident, lit};
use kindling_base::error::{ErrorKind, Result};
use kindling_base::exec::frames;
use kindling_base::hidden::internal;
use kindling_base::types;
use kindling_core::entity::Entity;

use super::{Stage, Staged};

/// Returns staged rows of which no two agree on `unique_columns`. It fails if different rows tie for a key.
pub(super) async fn deduplicate(
    stage: &Stage,
    staged: Staged,
    entity: &Entity,
    unique_columns: &[String],
) -> Result<Staged> {
    if first_repeated_key(stage, &staged, unique_columns).await?.is_none() {
        return Ok(staged);
    }
    let mut rows = stage.scan(&staged.files).await?;
    let all = frames::columns(&rows);
    if let Some(sequence) = entity.sequence_by.as_ref().filter(|sequence| !unique_columns.contains(sequence)) {
        let rank_column = internal("rank");
        let ranked = rank()
            .partition_by(frames::idents(unique_columns))
            .order_by(vec![ident(sequence).sort(false, false)])
            .build()?;
        rows = rows.window(vec![ranked.alias(&rank_column)])?.filter(ident(rank_column).eq(lit(1_u64)))?;
    }
    let rows = rows.distinct_on(frames::idents(&content_columns(stage, entity)), all, None)?;
    let deduplicated = stage.write(rows.sort_by(frames::idents(unique_columns))?, unique_columns).await?;
    let Some(key) = first_repeated_key(stage, &deduplicated, unique_columns).await? else { return Ok(deduplicated) };
    let remedy = match &entity.sequence_by {
        Some(sequence) => {
            format!("and with the same `{sequence}`; choose a `sequence_by` that tells them apart")
        }
        None => "in one batch; add `sequence_by = <column>` to the entity to keep the newest".into(),
    };
    let problem = format!(
        "different rows have the key {key} {remedy}, keep one in the pipe, or set them aside with #[validate(unique = [{}], on = output, on_fail = quarantine)]",
        unique_columns.join(", ")
    );
    Err(ErrorKind::Refused.error(problem).in_entity(&entity.id))
}

/// The columns that tell whether two rows are the same. Those that start with `_` do not, unless they are keys.
pub(super) fn content_columns(stage: &Stage, entity: &Entity) -> Vec<String> {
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
async fn first_repeated_key(stage: &Stage, staged: &Staged, unique_columns: &[String]) -> Result<Option<String>> {
    if staged.keys.are_distinct() {
        return Ok(None);
    }
    let copies = internal("copies");
    let counts = stage
        .scan(&staged.files)
        .await?
        .aggregate(frames::idents(unique_columns), vec![count(lit(1)).alias(&copies)])?;
    let first = frames::first_row(counts.filter(ident(copies).gt(lit(1_i64)))?).await?;
    Ok(first.map(|row| format!("({})", types::display_row(&row, 0))))
}
