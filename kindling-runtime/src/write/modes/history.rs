//! `history`: every version of a key, each with the period in which it held.
//!
//! The periods of each key that a batch touches are worked out afresh from all its versions,
//! so one that arrives late falls into place.

use chrono::{DateTime, Utc};
use datafusion::functions_window::expr_fn::lead;
use datafusion::logical_expr::Operator;
use datafusion::prelude::*;
use kindling_base::error::Result;
use kindling_base::exec::frames;
use kindling_base::hidden::internal;
use kindling_base::types::{self, timestamp_value};
use kindling_core::entity::Entity;

use super::merge;
use crate::write::{FileChanges, Stage, Staged, WriteContext, keys, touched};

pub(crate) const FROM: &str = "_valid_from";
const TO: &str = "_valid_to";
pub(crate) const CURRENT: &str = "_is_current";

/// Makes each row a current version, valid from its sequence value or else from `now`.
pub(crate) fn with_periods(rows: DataFrame, entity: &Entity, now: DateTime<Utc>) -> Result<DataFrame> {
    let (from, ty) = match &entity.sequence_by {
        Some(sequence) => (ident(sequence), frames::type_of(&rows, sequence)?.clone()),
        None => (lit(timestamp_value(now)), kindling_base::types::timestamp()),
    };
    frames::with_columns(
        rows,
        vec![(FROM.into(), from), (TO.into(), frames::null_of(&ty)?), (CURRENT.into(), lit(true))],
    )
}

pub(super) async fn file_changes(stage: &Stage, staged: Staged, context: &WriteContext<'_>) -> Result<FileChanges> {
    let key = &context.entity.merge_columns;
    let version: Vec<_> = key.iter().cloned().chain([FROM.to_owned()]).collect();
    let arrived = stage.scan(&staged.files).await?;
    let touched = touched::files_with_new_or_stale_keys(stage, &arrived, context).await?;
    if touched.is_empty() && context.entity.sequence_by.is_none() {
        return Ok(FileChanges { removed: touched, added: staged.files });
    }
    let mut stored = stage.scan(&touched).await?;

    if let (Some(stale), Some(_)) = (&context.stale, &context.entity.sequence_by) {
        // The input has taken back the versions that are later than the one it now has for a key.
        let rows =
            frames::semi_or_anti_join(stored.clone(), JoinType::LeftSemi, stale.keys.clone(), &stale.columns, None)?;
        let rows = frames::semi_or_anti_join(rows, JoinType::LeftSemi, arrived.clone(), key, None)?;
        let reached = ident(frames::right_column_name(FROM)).gt_eq(ident(FROM));
        let retracted = frames::semi_or_anti_join(rows, JoinType::LeftAnti, arrived.clone(), key, Some(reached))?;
        stored = frames::semi_or_anti_join(stored, JoinType::LeftAnti, retracted, &version, None)?;
    }

    let same = keys::content_columns(stage, context.entity).into_iter().filter(|column| !key.contains(column));
    let same = same
        .map(|column| {
            binary_expr(ident(&column), Operator::IsNotDistinctFrom, ident(frames::right_column_name(&column)))
        })
        .reduce(Expr::and);
    let mut changed =
        merge::without_matches(stage, staged.files, stored.clone().filter(ident(CURRENT))?, key, same).await?;
    if context.replayed {
        changed = merge::without_matches(stage, changed, stored.clone(), &version, None).await?;
    }
    let changed = stage.scan(&changed).await?;

    if let Some(stale) = &context.stale {
        let keys =
            frames::semi_or_anti_join(stored.clone(), JoinType::LeftSemi, stale.keys.clone(), &stale.columns, None)?;
        let gone = frames::semi_or_anti_join(
            frames::project(keys, frames::idents(key))?,
            JoinType::LeftAnti,
            arrived,
            key,
            None,
        )?;
        // A sequence of numbers has no value for "now", so there the last period is left empty.
        let ty = stage.layout.schema.field_with_name(FROM)?.data_type().clone();
        let end = if ty.is_temporal() {
            greatest(vec![ident(FROM), cast(lit(timestamp_value(context.now)), ty)])
        } else {
            ident(FROM)
        };
        let closed = frames::semi_or_anti_join(stored.clone(), JoinType::LeftSemi, gone.clone(), key, None)?;
        let closed = frames::with_columns(closed, vec![(TO.into(), coalesce(vec![ident(TO), end]))])?;
        let closed = types::arrange(closed, stage.layout.schema.fields())?;
        stored = frames::semi_or_anti_join(stored, JoinType::LeftAnti, gone, key, None)?.union(closed)?;
    }

    let next = internal("next");
    let is_delete = internal("is_delete");
    let flagged = |rows, flag: bool| frames::with_columns(rows, vec![(is_delete.clone(), lit(flag))]);
    let mut versions = flagged(
        frames::semi_or_anti_join(stored, JoinType::LeftAnti, changed.clone(), &version, None)?.union(changed)?,
        false,
    )?;
    if let Some(deletes) = &context.deletes {
        // A delete ends the version before it, as the next version would.
        let ends = with_periods(deletes.all.clone(), context.entity, context.now)?;
        versions = versions.union(flagged(types::arrange(ends, stage.layout.schema.fields())?, true)?)?;
    }
    let following = lead(ident(FROM), Some(1), None)
        .partition_by(frames::idents(key))
        .order_by(vec![ident(FROM).sort(true, true), ident(&is_delete).sort(true, true)])
        .build()?;
    let versions = versions.window(vec![following.alias(&next)])?.filter(not(ident(is_delete)))?;
    // `least` passes over nulls: a period ends at the next version, or earlier if the key was deleted.
    let end = least(vec![ident(TO), ident(next)]);
    let versions = frames::with_columns(versions, vec![(TO.into(), end.clone()), (CURRENT.into(), end.is_null())])?;
    let added = stage.write(versions.sort_by(frames::idents(&version))?, &[]).await?.files;
    Ok(FileChanges { removed: touched, added })
}
