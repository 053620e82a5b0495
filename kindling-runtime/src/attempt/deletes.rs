//! `delete_when` and `delete_missing`.

use datafusion::prelude::{DataFrame, Expr, JoinType, ident, lit};
use deltalake::kernel::Add;
use kindling_base::error::{ErrorKind, Result};
use kindling_base::exec::frames;
use kindling_base::exec::spool::Spool;
use kindling_base::types;
use kindling_core::pipe::DeleteMissing;
use kindling_core::words::{counted, thousands};

use super::Attempt;
use super::work::{PlannedWrite, StoredRows};
use crate::commit::Output;
use crate::incremental::held::due_for_joining;
use crate::judge::node::without_gates;
use crate::plan::compose::IS_DELETE;
use crate::write::modes::history;
use crate::write::{Deletes, Stage, Staged, SupersededKeys};

/// The deletes among the rows of `work`, which are computed already, and the tombstones to keep after the commit.
pub(super) async fn flagged(
    attempt: &Attempt<'_>,
    output: &Output,
    stage: &Stage,
    work: &PlannedWrite,
) -> Result<(Deletes, Vec<Add>)> {
    let entity = attempt.entity;
    let columns: Vec<_> = entity
        .merge_columns
        .iter()
        .chain(entity.sequence_by.iter().filter(|name| !entity.merge_columns.contains(name)))
        .cloned()
        .collect();
    let fields =
        columns.iter().map(|name| Ok(stage.layout.schema.field_with_name(name)?.clone())).collect::<Result<_>>()?;
    let new = types::arrange(work.rows.clone().filter(ident(IS_DELETE))?, &fields)?.distinct()?;
    let new = Spool::of(new).await?.frame(&stage.session)?;
    if let Some(row) = frames::first_row(new.clone().filter(any_null(&columns))?).await? {
        let row = types::display_row(&row, 0);
        let problem = format!(
            "a row that deletes has no key or no sequence: [{row}]; remove such rows with a `not_null` rule on the input"
        );
        return Err(ErrorKind::Refused.error(problem).in_entity(&entity.id));
    }
    // A pipe that follows all its inputs finds each delete there again.
    if entity.sequence_by.is_none() || attempt.pipe.follows_all {
        return Ok((Deletes { all: new.clone(), new }, Vec::new()));
    }
    let held = output.held_stage(types::storable_schema(&fields)?, &stage.session, &attempt.uncommitted)?;
    let last = output.last.as_ref().filter(|_| work.stored_rows == StoredRows::Kept);
    let files = last.map(|last| last.tombstones.clone()).unwrap_or_default();
    let earlier = held.scan(&files).await?;
    let (rewritten, mut kept) = due_for_joining(files.into_iter());
    let mut rewritten = held.scan(&rewritten).await?;
    // The input has said again all that there is to say of a stale key.
    if let Some(stale) = work.stale.as_ref().filter(|stale| stale.columns.iter().all(|name| columns.contains(name)))
        && frames::first_row(stale.select(earlier.clone()).await?).await?.is_some()
    {
        rewritten = stale.reject(earlier)?;
        kept.clear();
    }
    let unknown = frames::semi_or_anti_join(new.clone(), JoinType::LeftAnti, held.scan(&kept).await?, &columns, None)?;
    kept.extend(held.write_as_one(rewritten.union(unknown)?.distinct()?).await?);
    Ok((Deletes { new, all: held.scan(&kept).await? }, kept))
}

fn any_null(columns: &[String]) -> Expr {
    columns.iter().map(|name| ident(name).is_null()).reduce(Expr::or).unwrap_or(lit(false))
}

/// The keys that are current in `base`, and those of them that `staged` lacks.
async fn stored_and_lacking(
    attempt: &Attempt<'_>,
    stage: &Stage,
    base: &[Add],
    staged: &Staged,
) -> Result<(DataFrame, DataFrame)> {
    let key = &attempt.entity.merge_columns;
    let mut stored = stage.scan(base).await?;
    if attempt.write.keeps_versions() {
        stored = stored.filter(ident(history::CURRENT))?;
    }
    let stored = frames::project(stored, frames::idents(key))?;
    let lacking =
        frames::semi_or_anti_join(stored.clone(), JoinType::LeftAnti, stage.scan(&staged.files).await?, key, None)?;
    Ok((stored, lacking))
}

/// Warns if a pipe that reads all of its inputs keeps keys current that its result has lost.
pub(super) async fn warn_of_lost_keys(
    attempt: &Attempt<'_>,
    stage: &Stage,
    base: &[Add],
    staged: &Staged,
) -> Result<()> {
    let (_, lacking) = stored_and_lacking(attempt, stage, base, staged).await?;
    if let Some(row) = frames::first_row(lacking).await? {
        attempt.reader.scope.warnings.warn(format!(
            "keys that its result no longer has, such as ({}), stay current; `delete_missing` closes them",
            types::display_row(&row, 0)
        ));
    }
    Ok(())
}

/// The keys of `base` that the snapshot `result` lacks. It is `None` if there are none, or if they cannot be told.
pub(super) async fn missing(
    attempt: &Attempt<'_>,
    options: DeleteMissing,
    result: &DataFrame,
    stage: &Stage,
    (base, staged): (&[Add], &Staged),
) -> Result<Option<SupersededKeys>> {
    let key = &attempt.entity.merge_columns;
    let is_forced = attempt.run.options.force;
    let (stored, mut lacking) = stored_and_lacking(attempt, stage, base, staged).await?;
    let tallies: Vec<_> = attempt.reader.scope.gates.all().iter().map(|gated| gated.gate.tally()).collect();
    let has_removed_rows = tallies.iter().any(|tally| tally.dropped + tally.quarantined > 0);
    if frames::first_row(lacking.clone()).await?.is_none() {
        return Ok(None);
    }
    if has_removed_rows || attempt.pipe.delete_when.is_some() {
        let unjudged = DataFrame::new(stage.session.state(), without_gates(result.logical_plan().clone())?);
        let present = Spool::of(types::arrange(unjudged, stored.schema().fields())?).await;
        let present = present
            .map_err(|error| error.within("in looking for the keys of the rows that its rules removed"))?
            .frame(&stage.session)?;
        if !is_forced && frames::first_row(present.clone().filter(any_null(key))?).await?.is_some() {
            let warning = "a row that its rules removed has no key, so there is no telling which keys are missing, and none is deleted; correct that row, or run with `--force`";
            attempt.reader.scope.warnings.warn(warning.into());
            return Ok(None);
        }
        lacking = frames::semi_or_anti_join(lacking, JoinType::LeftAnti, present, key, None)?;
        // The value that broke a rule may also fail a filter or a join.
        for gated in attempt.reader.scope.gates.all() {
            if let Some(removed) = gated.removed_keys(stored.schema().fields())? {
                lacking = frames::semi_or_anti_join(lacking, JoinType::LeftAnti, removed, key, None)?;
            }
        }
    }
    let missing = SupersededKeys::of(lacking, key.clone(), &stage.session).await?;
    let deleted = missing.keys.clone().count().await? as u64;
    let all = stored.count().await? as u64;
    let problem = match options.max.filter(|max| !max.allows(deleted, all)) {
        _ if is_forced || deleted == 0 => return Ok(Some(missing)),
        Some(max) => format!("more than `max = {max}`"),
        None if staged.rows == 0 => "since its result has no rows".to_owned(),
        None => return Ok(Some(missing)),
    };
    let problem = format!(
        "`delete_missing` would delete {} of {}, {problem}; see whether the snapshot is complete, and if it is run with `--force`",
        thousands(deleted),
        counted(all, "key")
    );
    Err(ErrorKind::Refused.error(problem).in_entity(&attempt.entity.id))
}
