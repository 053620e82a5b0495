//! The work of a pipe with one incremental input: a batch of new rows, or a replay.

use std::collections::BTreeMap;

use kindling_base::error::{ErrorKind, Result};
use kindling_base::exec::frames;
use kindling_formats::fault;

use super::{PlannedWrite, Progress, drift};
use crate::attempt::Attempt;
use crate::attempt::prepared_commit::Rejudged;
use crate::commit::Output;
use crate::context::options::Purpose;
use crate::incremental::{Batch, IncrementalInput, event_time, recompute, replay};
use crate::judge::Extent;
use crate::plan::compose;
use crate::plan::fingerprint::PipeFingerprint;
use crate::plan::input_rules::NewRows;

pub(super) async fn find(
    attempt: &mut Attempt<'_>,
    output: &Output,
    input: &IncrementalInput<'_>,
) -> Result<Option<PlannedWrite>> {
    let is_replay = attempt.options.purpose == Purpose::Replay;
    let mut found = find_batch(attempt, input).await?;
    let is_idle = found.is_none() && !is_replay;
    if is_idle {
        found = event_time::idle_batch(input).await?.map(|batch| (batch, BTreeMap::new()));
    }
    let Some((batch, mut rejudged)) = found else {
        drift::warn_while_idle(attempt, input).await?;
        return Ok(None);
    };
    let extent = if batch.is_whole_input { Extent::New(None) } else { Extent::New(Some(input.newest())) };
    if !is_idle {
        attempt.begin();
    }
    attempt.reader.is_delivery &= !batch.is_empty;
    // Late rows that are replayed are wanted after all.
    let watermark = input.watermark().filter(|_| !is_replay);
    let new = NewRows { rows: batch.rows.clone(), extent, watermark };
    let result = compose::pipe_result(&attempt.reader, attempt.pipe, &mut attempt.cx, Some(new)).await?;
    let gates = &attempt.reader.scope.gates.clone();
    let checked = recompute::check(&result, attempt.entity, input.incremental, attempt.write)?;
    let held_rows = checked.held_rows(input, &batch, gates, &attempt.uncommitted)?;
    if is_idle {
        let watermark = event_time::after(input, &batch, gates).await?.watermark;
        if held_rows.as_ref().map(|held| held.closes_window(watermark)).transpose()? != Some(true) {
            return Ok(None);
        }
        attempt.begin();
    }
    let fingerprint = match &output.last {
        // The rows that are stored were still made by the code and the inputs of the last run.
        Some(last) if is_replay => last.fingerprint.clone(),
        Some(_) | None => PipeFingerprint::of(&attempt.reader, attempt.pipe, &result).await?.fingerprint,
    };
    if !is_replay {
        if checked.regroups(attempt.write) && held_rows.is_none() && !batch.is_whole_input {
            drift::check_rules_before_grouping(attempt, input).await?;
        }
        drift::warn_of_lost_deletes(attempt, input, &result)?;
        drift::warn_of_batch(attempt, input, &batch, &result, &fingerprint).await?;
    }
    let has_mark = input.incremental.column.as_ref().is_some_and(|column| frames::has(&result, column));
    if let Some(reread) = batch.reread_filter.as_ref().filter(|_| has_mark) {
        rejudged.insert(attempt.entity.id.parameter(), Rejudged::AllBut(reread.clone().is_not_true()));
    }
    // The other inputs are judged whole with each batch.
    for gated in
        gates.all().iter().filter(|gated| matches!(gated.extent, Extent::Whole) && gated.entity != input.entity.id)
    {
        rejudged.insert(gated.entity.parameter(), Rejudged::All);
    }
    let (rows, stale) = checked.apply(result, input, &batch, attempt.entity, held_rows.as_ref(), gates).await?;
    let mut work = PlannedWrite { stale, ..PlannedWrite::new(attempt, rows, fingerprint) };
    work.quarantine.rejudged = rejudged;
    work.quarantine.rereads_rows = batch.rereads() || attempt.write.replaces_partitions();
    work.progress = Progress::Batch(Box::new(batch), held_rows.map(Box::new));
    Ok(Some(work))
}

async fn find_batch(
    attempt: &Attempt<'_>,
    input: &IncrementalInput<'_>,
) -> Result<Option<(Batch, BTreeMap<String, Rejudged>)>> {
    let name = input.entity.id.parameter();
    if attempt.options.purpose == Purpose::Replay {
        return Ok(replay::batch(input, attempt.entity).await?.map(|(batch, stays_open)| {
            (
                batch,
                BTreeMap::from([(name, Rejudged::AllBut(stays_open)), (attempt.entity.id.parameter(), Rejudged::All)]),
            )
        }));
    }
    if let Some(reason) = input.contents.absence(input.entity) {
        return Err(ErrorKind::Absent.error(reason));
    }
    Ok(input.batch().await?.map(|batch| {
        let not_reread = batch.reread_filter.clone().map(|reread| reread.or(fault::was_unreadable()).is_not_true());
        (batch, not_reread.map(|stays_open| (name, Rejudged::AllBut(stays_open))).into_iter().collect())
    }))
}
