//! The work of a pipe with `incremental = all`.

use std::collections::BTreeMap;

use datafusion::prelude::DataFrame;
use kindling_base::error::{Error, ErrorKind, Result};
use kindling_core::entity::Entity;
use kindling_core::pipe::Target;
use kindling_core::report::Strategy;

use super::{PlannedWrite, Progress, StoredRows};
use crate::attempt::prepared_commit::Rejudged;
use crate::attempt::{Attempt, cannot_rebuild};
use crate::commit::fingerprint::Fingerprint;
use crate::commit::manifest::Manifest;
use crate::commit::{ExternalChange, Output};
use crate::incremental::files;
use crate::plan::compose::{self, IS_DELETE};
use crate::plan::fingerprint::PipeFingerprint;
use crate::plan::reader::Reader;
use crate::read::Contents;
use crate::strategy::{self, Follower, Update};
use crate::write::Coverage;

pub(crate) const FIRST_RUN: &str = "this is its first run";

/// How an output is to be brought up to date.
enum Choice {
    Unchanged,
    Changes(Box<Update>),
    /// Everything is computed, for this reason.
    Full(String),
}

/// `result` is the pipe's plan over its whole inputs.
pub(super) async fn find(
    attempt: &mut Attempt<'_>,
    output: &Output,
    result: DataFrame,
    current: PipeFingerprint,
) -> Result<Option<PlannedWrite>> {
    attempt.has_shortcut = !attempt.options.computes_all;
    let follower = follower(attempt, output, result, &current.fingerprint).await?;
    let (update, reason) = match choose(attempt, &follower, &current).await? {
        Choice::Unchanged => return Ok(None),
        Choice::Changes(update) => (*update, None),
        Choice::Full(reason) => {
            check_nothing_is_lost(attempt, &follower, &reason).await?;
            (follower.full(attempt.has_shortcut).await?, Some(reason))
        }
    };
    let files = follower.inputs.iter().filter_map(|(entity, contents)| match contents {
        Contents::Files(files) => Some((entity.id.to_string(), strategy::file_versions(files))),
        Contents::Table(_) | Contents::Connected(_) | Contents::Database(_) => None,
    });
    let files: BTreeMap<_, _> = files.collect();
    let Update { strategy, rows, coverage, stale, rejudged, totals } = update;
    attempt.has_shortcut = strategy != Strategy::Full || totals.is_some();
    attempt.report.strategy = Some(strategy);
    attempt.report.strategy_reason = reason;

    let mut work = PlannedWrite { coverage, ..PlannedWrite::new(attempt, rows, current.fingerprint) };
    work.progress = Progress::Followed(files, totals.map(Box::new));
    work.quarantine.closes_all = strategy == Strategy::Full;
    work.quarantine.rejudged = rejudged.iter().map(|id| (id.parameter(), Rejudged::All)).collect();
    let own = attempt.entity.id.parameter();
    if coverage == Coverage::Table {
        work.quarantine.rejudged.insert(own, Rejudged::All);
        if !attempt.options.refresh && !attempt.write.keeps_versions() {
            work.stored_rows = if has_one_row_a_key(attempt, output).await? {
                StoredRows::KeptWhereEqual
            } else {
                StoredRows::Dropped
            };
        }
    } else {
        work.quarantine.rejudged.extend(stale.clone().map(|stale| (own, Rejudged::Keys(stale))));
        work.stale = stale;
    }
    Ok(Some(work))
}

/// The strategy that a run would take with the inputs as they are, and its reason. It is `None` if nothing has changed.
pub(crate) async fn explain(attempt: &mut Attempt<'_>) -> Result<Option<(Strategy, Option<String>)>> {
    let output = attempt.run.output(attempt.pipe).await?;
    let result = compose::pipe_result(&attempt.reader, attempt.pipe, &mut attempt.cx, None).await?;
    let current = PipeFingerprint::of(&attempt.reader, attempt.pipe, &result).await?;
    let follower = follower(attempt, &output, result, &current.fingerprint).await?;
    Ok(match choose(attempt, &follower, &current).await? {
        Choice::Unchanged => None,
        Choice::Changes(update) => Some((update.strategy, None)),
        Choice::Full(reason) => {
            check_nothing_is_lost(attempt, &follower, &reason).await?;
            Some((Strategy::Full, Some(reason)))
        }
    })
}

async fn follower<'a>(
    attempt: &'a Attempt<'_>,
    output: &'a Output,
    result: DataFrame,
    current: &Fingerprint,
) -> Result<Follower<'a>> {
    let reader = &attempt.reader;
    let validations = attempt.entity.flow_validations().chain(attempt.pipe.validations_on(&Target::Output));
    let output_rules = validations.flat_map(|validation| &validation.rules).filter(|rule| rule.is_row_rule()).collect();
    Ok(Follower {
        sources: &reader.sources,
        gates: &reader.scope.gates,
        uncommitted: &attempt.uncommitted,
        inputs: inputs(reader, current).await?,
        result,
        entity: attempt.entity,
        output,
        write: attempt.write,
        output_rules,
        unstored: attempt.stamp_columns().into_iter().chain([IS_DELETE.to_owned()]).collect(),
        has_deletes: attempt.pipe.delete_when.is_some(),
    })
}

async fn inputs<'a>(reader: &'a Reader, current: &Fingerprint) -> Result<Vec<(&'a Entity, Contents)>> {
    let mut inputs = Vec::new();
    for id in current.inputs.keys() {
        let entity = reader.run.project.graph.find_entity(id).map_err(Error::usage)?;
        inputs.push((entity, reader.contents(entity).await?));
    }
    Ok(inputs)
}

async fn choose(attempt: &Attempt<'_>, follower: &Follower<'_>, current: &PipeFingerprint) -> Result<Choice> {
    let output = follower.output;
    let full = |reason: &str| Ok(Choice::Full(reason.to_owned()));
    let last = match &output.last {
        _ if attempt.options.refresh => return full("a full refresh was asked for"),
        None => return full(FIRST_RUN),
        Some(Manifest { followed: None, .. }) => return full("its last commit was not made by `incremental = all`"),
        Some(last) => last,
    };
    if let Some(reason) = current.difference(&last.fingerprint) {
        return full(reason);
    }
    if output.external_change().await? != ExternalChange::None {
        return full("something else has changed its table");
    }
    if attempt.options.computes_all {
        return full("computing only the changes failed");
    }
    match follower.changes_since(last).await {
        Ok(update) => Ok(update.map_or(Choice::Unchanged, |update| Choice::Changes(Box::new(update)))),
        Err(error) if error.kind() == ErrorKind::Refresh => full(&error.to_string()),
        Err(error) => Err(error),
    }
}

/// Refuses to compute everything where a refresh would be refused. History loses nothing by it.
async fn check_nothing_is_lost(attempt: &Attempt<'_>, follower: &Follower<'_>, reason: &str) -> Result<()> {
    let with_reason = |error: Error| error.within(format!("it must compute everything, since {reason}"));
    let output = follower.output;
    let Some(last) = output.last.as_ref().filter(|_| !attempt.run.options.may_lose_data()) else { return Ok(()) };
    if attempt.entity.full_refresh == Some(false) && !attempt.write.keeps_versions() {
        return Err(with_reason(cannot_rebuild(&attempt.entity.id)));
    }
    for (entity, contents) in &follower.inputs {
        let Contents::Files(present) = contents else { continue };
        let read = match (&last.followed, &last.cursor) {
            (Some(followed), _) => followed.files.get(entity.id.as_str()).cloned().unwrap_or_default(),
            (None, Some(cursor)) if cursor.entity == entity.id.as_str() => files::read_by(output).await?,
            (None, _) => continue,
        };
        files::guard_lost(&entity.id, &read, present).map_err(with_reason)?;
    }
    Ok(())
}

/// Whether the stored rows were written by the pipe's key, and by nothing else.
async fn has_one_row_a_key(attempt: &Attempt<'_>, output: &Output) -> Result<bool> {
    let is_same = output.last.as_ref().is_some_and(|last| last.written_as == Some(attempt.written_as()));
    Ok(is_same && attempt.write.is_keyed() && output.external_change().await? == ExternalChange::None)
}
