//! The steps of an attempt up to its commit: find the work, stage it, judge it, reconcile it with the stored files,
//! move the cursor, and assemble the commit. No reader sees the result of any of them.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering;

use chrono::{DateTime, Utc};
use datafusion::prelude::DataFrame;
use deltalake::kernel::Add;
use futures::future::OptionFuture;
use kindling_base::error::{ErrorKind, Result};
use kindling_base::exec::frames;
use kindling_base::exec::spool::Spool;
use kindling_base::{Locked, types};
use kindling_core::entity::Entity;
use kindling_core::pipe::{Incrementality, Target};
use kindling_core::report::Status;
use kindling_core::rules::Rule;
use kindling_core::source::Source;
use kindling_core::validation::Validation;

use super::deliver::deliver;
use super::prepared_commit::PreparedCommit;
use super::work::{self, PlannedWrite, Progress, StoredRows};
use super::{Attempt, cannot_rebuild, deletes, findings, repeated_commit};
use crate::commit::Output;
use crate::commit::manifest::{Cursor, Followed, Manifest, Position};
use crate::context::options::Purpose;
use crate::delta::definition::{self, Definition};
use crate::delta::{stats, vectors};
use crate::incremental::{Backlog, IncrementalInput, event_time};
use crate::judge::constraint;
use crate::judge::table::{JudgedTable, table_rules};
use crate::plan;
use crate::plan::compose::IS_DELETE;
use crate::plan::output::{Destination, OutputPlan};
use crate::plan::reader::Reader;
use crate::write::modes::{self, Written};
use crate::write::{Coverage, FileChanges, Stage, Staged, WriteContext};

/// Stages all that the commit will name, or returns `None` if there is nothing to commit.
pub(super) async fn prepare(attempt: &mut Attempt<'_>) -> Result<Option<PreparedCommit>> {
    let reader = attempt.reader.clone();
    let output = open_output(attempt).await?;
    let input = reader.incremental_input(attempt.pipe, &output, attempt.options).await?;
    attempt.complete_until = input.iter().fold(attempt.complete_until, |own, input| own.min(input.complete_until));
    attempt.rows_held = output.last.as_ref().map_or(0, Manifest::rows_held);
    let work = find_work(attempt, &reader, &output, input.as_ref()).await?;
    attempt.backlog.has_ended = input.as_ref().is_some_and(|input| input.has_ended.load(Ordering::Relaxed));
    let Some(mut work) = work else { return Ok(None) };
    let result = work.rows.clone();
    let (write, staged) = stage(attempt, &output, &mut work).await?;
    let newest = judge_batch(attempt, &write, &staged).await?;
    let reconciled = Box::pin(reconcile(attempt, &output, &write, staged, &work, &result)).await?;
    judge_table(attempt, &write, &reconciled.live_files).await?;
    let progress = move_cursor(attempt, input.as_ref(), std::mem::take(&mut work.progress), newest).await?;
    // Each commit to a sink's table is delivered as a new batch.
    if reconciled.is_repeat && attempt.entity.sink.is_some() {
        return Ok(None);
    }
    assemble_commit(attempt, &output, &write, reconciled, work, progress).await.map(Some)
}

/// A write whose new rows are staged, with what the later steps need to know of it.
struct PendingWrite {
    /// The attempt's reader, with the context that `custom` rules are given.
    reader: Reader,
    stage: Stage,
    definition: Definition,
    /// The pipe's own rules on its output.
    pipe_validations: Vec<Validation>,
    /// The files that the table has before the commit.
    stored_files: Vec<Add>,
    /// Whether the commit builds on `stored_files`. Otherwise it removes them all.
    keeps_stored_files: bool,
    coverage: Coverage,
    rows_staged: u64,
    commit_time: DateTime<Utc>,
}

/// The outcome of reconciling the staged files with the stored ones.
struct Reconciled {
    written: Written,
    tombstones: Vec<Add>,
    /// The files that the table will have after the commit.
    live_files: Vec<Add>,
    /// Whether the write would only repeat the last commit, in which case it changes no file.
    is_repeat: bool,
}

impl PendingWrite {
    /// The stored files that the commit builds on.
    fn base(&self) -> &[Add] {
        if self.keeps_stored_files { &self.stored_files } else { &[] }
    }

    /// The table rules that judge the staged rows alone: the pipe's, except `fresh`.
    fn batch_rules(&self) -> Vec<(&Validation, &Rule)> {
        let mut rules = table_rules(&self.pipe_validations);
        rules.retain(|(_, rule)| rule.freshness().is_none());
        rules
    }

    /// The table rules that judge the whole table as it will be: the entity's, and the pipe's `fresh`.
    fn whole_table_rules<'a>(&'a self, entity: &'a Entity) -> Vec<(&'a Validation, &'a Rule)> {
        let fresh = table_rules(&self.pipe_validations).into_iter().filter(|(_, rule)| rule.freshness().is_some());
        table_rules(entity.flow_validations()).into_iter().chain(fresh).collect()
    }
}

/// Opens the pipe's table, finishes what its last commit left undone, and checks that this attempt may write it.
async fn open_output(attempt: &Attempt<'_>) -> Result<Output> {
    let output = attempt.run.output(attempt.pipe).await?;
    output.quarantine().commit_pending().await?;
    deliver(attempt.run, attempt.pipe, &output).await?;
    definition::check_writable(&output.table, attempt.keeps_stored_rows() && attempt.write.updates_rows())?;
    check_refresh(attempt, &output)?;
    Ok(output)
}

/// Refuses a refresh of a table that cannot be rebuilt, unless the run may lose data.
fn check_refresh(attempt: &Attempt<'_>, output: &Output) -> Result<()> {
    let input = attempt.pipe.incremental_input().and_then(|input| attempt.reader.entity(&input.entity).source());
    // A new snapshot of a database gives a mirror all that it had.
    let is_mirror =
        |source: &Source| source.is_database_log() && attempt.write.merges() && attempt.pipe.delete_when.is_some();
    let cannot_reread =
        input.is_some_and(|source| source.is_log() && !is_mirror(source)) && !attempt.write.replaces_all();
    let may_refresh = attempt.entity.full_refresh.unwrap_or(!attempt.write.keeps_versions() && !cannot_reread);
    if attempt.options.refresh
        && !may_refresh
        && !attempt.run.options.may_lose_data()
        && output.table.version().is_some()
    {
        return Err(cannot_rebuild(&attempt.entity.id));
    }
    Ok(())
}

/// Finds what there is to write. If there is nothing, or an input is absent, the `fresh` rules are still judged.
async fn find_work(
    attempt: &mut Attempt<'_>,
    reader: &Reader,
    output: &Output,
    input: Option<&IncrementalInput<'_>>,
) -> Result<Option<PlannedWrite>> {
    let absence = match work::find(attempt, output, input).await {
        Ok(Some(work)) => return Ok(Some(work)),
        Ok(None) => None,
        Err(error) if error.kind() == ErrorKind::Absent => Some(error),
        Err(error) => return Err(error),
    };
    let newest = input.map(|input| input.newest()).unwrap_or_default();
    let last_commit_time = output.last.as_ref().map(|last| last.stamp);
    // Its function may not have been called, so the parameters that it read for its last commit count as read.
    attempt
        .run
        .param_names_read
        .locked()
        .extend(output.last.iter().flat_map(|last| last.fingerprint.params.keys().cloned()));
    attempt.was_idle = true;
    attempt.backlog.lag = absence.is_none().then_some(0);
    attempt.findings = findings::freshness(reader, attempt.pipe, &newest, last_commit_time).await?;
    decide(attempt)?;
    absence.map_or(Ok(None), Err)
}

/// Puts the output's rules on the rows of `work`, and runs that plan into data files.
async fn stage(attempt: &mut Attempt<'_>, output: &Output, work: &mut PlannedWrite) -> Result<(PendingWrite, Staged)> {
    let reader = attempt.reader.clone();
    let pipe = attempt.pipe;
    let entity = attempt.entity;
    let commit_time = output.next_commit_time(reader.scope.now);
    let destination = Destination {
        table: Some(&output.table),
        write: attempt.write,
        keeps_stored_rows: work.stored_rows == StoredRows::Kept,
        restates: work.coverage != Coverage::Batch,
        quarantines_taken_keys: attempt.options.purpose == Purpose::Replay
            && attempt.write.updates_rows()
            && entity.sequence_by.is_none()
            && work.stale.is_none(),
        commit_time,
    };
    if pipe.delete_when.is_some() && destination.quarantines_taken_keys {
        return Err(ErrorKind::Refused.error(
            "without `sequence_by` there is no telling whether a quarantined row came before or after a delete of its key; deliver the rows again, or give the table a `sequence_by`, such as a log's `_lsn`, and rebuild it with `--full-refresh`",
));
    }
    if pipe.delete_when.is_some() {
        // The deletes and the other rows go different ways, and are computed once.
        work.rows = Spool::of(work.rows.clone()).await?.frame(&reader.scope.session)?;
    }
    let OutputPlan { rows, layout, definition } =
        plan::output::plan(&reader, pipe, work.rows.clone(), &destination).await?;
    if attempt.run.project.monitoring.openlineage.is_some() {
        let is_rewritten = pipe.delete_when.is_some() || pipe.follows_all;
        let traced =
            if is_rewritten { frames::retain(attempt.cx.output()?, |name| name != IS_DELETE)? } else { rows.clone() };
        attempt.report.lineage = Some(plan::lineage::of(&attempt.run.project.graph, pipe, &attempt.cx, &traced));
    }
    let keeps_stored_files = match work.stored_rows {
        // A sink's table holds only its last batch.
        StoredRows::Kept => entity.sink.is_none(),
        StoredRows::KeptWhereEqual => output.table.layout()?.as_ref() == Some(&layout),
        StoredRows::Dropped => false,
    };
    let mut stage = Stage::new(output.table.clone(), layout, &reader.scope.session, &attempt.uncommitted);
    stage.properties.extend(definition.properties.clone());
    let staged = stage.write(rows, &Stage::unique_columns(entity, attempt.write)).await?;

    let mut pipe_validations: Vec<_> = pipe.validations_on(&Target::Output).cloned().collect();
    reader.relax_unless_delivery(&mut pipe_validations);
    let write = PendingWrite {
        reader: reader.with_context(&attempt.cx),
        stage,
        definition,
        pipe_validations,
        stored_files: output.table.files(),
        keeps_stored_files,
        coverage: work.coverage,
        rows_staged: staged.rows,
        commit_time,
    };
    Ok((write, staged))
}

/// Gathers the findings of the gates and of the rules on the staged rows, and fails if they stop the pipe. It returns
/// the newest values that `fresh` rules found among the new rows.
async fn judge_batch(
    attempt: &mut Attempt<'_>,
    write: &PendingWrite,
    staged: &Staged,
) -> Result<BTreeMap<String, i64>> {
    let (findings, newest) = findings::of_gates(&write.reader).await?;
    attempt.findings = findings;
    attempt.report.rows_read = attempt.meter.rows();
    judge_files(attempt, write, &staged.files, write.batch_rules()).await?;
    let Err(verdict) = decide(attempt) else { return Ok(newest) };
    // The rules on the whole table are reported too, where that does not take a merge.
    if attempt.write.keeps_staged_files() && write.coverage != Coverage::StaleKeys {
        let rules = write.whole_table_rules(attempt.entity);
        judge_files(attempt, write, &[write.base(), &staged.files].concat(), rules).await?;
    }
    decide(attempt).and(Err(verdict))
}

/// Has the write mode work out which files the commit adds and removes. `result` is the plan that was staged.
async fn reconcile(
    attempt: &Attempt<'_>,
    output: &Output,
    write: &PendingWrite,
    staged: Staged,
    work: &PlannedWrite,
    result: &DataFrame,
) -> Result<Reconciled> {
    let pipe = attempt.pipe;
    let stage = &write.stage;
    let flagged = OptionFuture::from(pipe.delete_when.as_ref().map(|_| deletes::flagged(attempt, output, stage, work)));
    let (deletes, tombstones) = flagged.await.transpose()?.unzip();
    let mut stale = work.stale.clone();
    let is_snapshot = pipe.incrementality() == Incrementality::None && attempt.run.restate_of(pipe).is_none();
    if is_snapshot && !write.base().is_empty() {
        if let Some(options) = pipe.delete_missing {
            stale = deletes::missing(attempt, options, result, stage, (write.base(), &staged)).await?;
        } else if attempt.write.keeps_versions() && deletes.is_none() {
            deletes::warn_of_lost_keys(attempt, stage, write.base(), &staged).await?;
        }
    }
    let context = WriteContext {
        entity: attempt.entity,
        write: attempt.write,
        base: write.base(),
        coverage: work.coverage,
        stale,
        deletes,
        stamps: attempt.stamp_columns(),
        replayed: attempt.options.purpose == Purpose::Replay,
        now: write.commit_time,
    };
    let mut written = modes::write(stage, staged, context).await?;
    let changes = &mut written.changes;
    warn_of_rewriting(attempt, write, changes);
    if !write.keeps_stored_files {
        changes.removed = write.stored_files.clone();
        if pipe.follows_all {
            written.rows_deleted = changes.rows_lost();
        }
    }
    let is_repeat =
        work.may_repeat_last_commit && repeated_commit::is_repeat(attempt, stage, &write.definition, changes).await?;
    if is_repeat {
        written = Written::default();
    }
    let live_files = written.changes.applied_to(&write.stored_files);
    Ok(Reconciled { written, tombstones: tombstones.unwrap_or_default(), live_files, is_repeat })
}

/// Mentions deletion vectors after a merge that has written far more stored rows again than it was given.
fn warn_of_rewriting(attempt: &Attempt<'_>, write: &PendingWrite, changes: &FileChanges) {
    const MIN_ROWS: u64 = 2_000_000;
    const MIN_FACTOR: u64 = 20;
    let copied = stats::rows(&changes.added).unwrap_or(0).saturating_sub(write.rows_staged);
    let is_decided = write.stage.properties.contains_key(vectors::PROPERTY);
    if attempt.write.merges() && !is_decided && copied >= MIN_ROWS.max(write.rows_staged * MIN_FACTOR) {
        attempt.reader.scope.warnings.warn(format!(
            "its merge wrote millions of unchanged rows again; the table property `{}` spares that if it is `true`, and silences this if it is `false`",
            vectors::PROPERTY
        ));
    }
}

/// Judges the table as it will be with `live_files`, and fails if a finding or a new constraint stops the pipe.
async fn judge_table(attempt: &mut Attempt<'_>, write: &PendingWrite, live_files: &[Add]) -> Result<()> {
    let rules = write.whole_table_rules(attempt.entity);
    judge_files(attempt, write, live_files, rules).await?;
    decide(attempt)?;
    if write.keeps_stored_files { check_new_constraints(write, live_files).await } else { Ok(()) }
}

/// Adds the findings of table `rules` on the rows of `files` to the attempt's.
async fn judge_files(
    attempt: &mut Attempt<'_>,
    write: &PendingWrite,
    files: &[Add],
    rules: Vec<(&Validation, &Rule)>,
) -> Result<()> {
    if rules.is_empty() {
        return Ok(());
    }
    let subject = JudgedTable::of_files(write.stage.scan(files).await?, write.stage.layout.clone(), files.to_vec());
    for (validation, rule) in rules {
        let finding = write.reader.table_rule_runner().judge(&attempt.entity.id, validation, rule, &subject).await?;
        attempt.findings.push(finding);
    }
    Ok(())
}

/// Fails if any finding so far stops the pipe.
fn decide(attempt: &mut Attempt<'_>) -> Result<()> {
    attempt.run.failure_policy.decide(attempt.pipe, &mut attempt.findings)
}

/// Checks the rows of `files` against each constraint that the commit adds, since a constraint binds earlier rows too.
async fn check_new_constraints(write: &PendingWrite, files: &[Add]) -> Result<()> {
    let stage = &write.stage;
    if stage.table.version().is_none() || files.is_empty() {
        return Ok(());
    }
    for (name, sql) in definition::unverified_constraints(&stage.table, &write.definition)? {
        let rows = stage.scan(files).await?;
        if let Some(row) = frames::first_row(rows.clone().filter(constraint::broken(&rows, &name, &sql)?)?).await? {
            let row = types::display_row(&row, 0);
            return Err(ErrorKind::Refused.error(format!(
                "rows that are stored break the new `{name}`, such as [{row}]; relax it, or rebuild the table with `--full-refresh`"
            )));
        }
    }
    Ok(())
}

/// Stages what is held beside the table, and returns a manifest that says only how far the pipe has got.
async fn move_cursor(
    attempt: &mut Attempt<'_>,
    input: Option<&IncrementalInput<'_>>,
    progress: Progress,
    newest: BTreeMap<String, i64>,
) -> Result<Manifest> {
    let mut manifest = Manifest::default();
    let (batch, held_rows, ahead) = match progress {
        Progress::Whole => return Ok(manifest),
        Progress::Followed(files, totals) => {
            let totals = OptionFuture::from(totals.map(|totals| totals.stage())).await.transpose()?;
            return Ok(Manifest { followed: Some(Followed { files, totals }), ..manifest });
        }
        Progress::Batch(batch, held_rows) => (batch, held_rows, None),
        Progress::Restated(batch, ahead) => (batch, None, ahead),
    };
    let Some(input) = input else { return Ok(manifest) };
    let passed = attempt.reader.scope.gates.mark().await?;
    let time = event_time::after(input, &batch, &attempt.reader.scope.gates).await?;
    let (position, finding) = input.advance(&batch, passed).await?;
    attempt.findings.extend(finding);
    let held = OptionFuture::from(held_rows.map(|rows| rows.stage(time.watermark))).await.transpose()?;
    attempt.backlog = Backlog { has_ended: attempt.backlog.has_ended, ..batch.backlog };
    let restated_from = input.cursor().into_iter().flat_map(|cursor| &cursor.restated_from).copied().chain(ahead);
    let is_ahead = |restated: &u64| matches!(&position, Position::Version { version, .. } if restated > version);
    let restated_from = restated_from.filter(is_ahead).collect();
    manifest.cursor = Some(Cursor {
        entity: input.entity.id.to_string(),
        position,
        newest,
        watermark: time.watermark,
        partitions: time.partitions,
        is_uneven: event_time::is_uneven_after(input, &batch),
        held,
        restated_from,
    });
    Ok(manifest)
}

/// Puts the Delta actions and the manifest together, and stages the quarantined rows.
async fn assemble_commit(
    attempt: &Attempt<'_>,
    output: &Output,
    write: &PendingWrite,
    reconciled: Reconciled,
    mut work: PlannedWrite,
    progress: Manifest,
) -> Result<PreparedCommit> {
    let Reconciled { written, tombstones, live_files, is_repeat } = reconciled;
    let rows_written = if is_repeat { 0 } else { write.rows_staged - written.rows_unchanged };
    let mut commit = PreparedCommit::new(
        output.clone(),
        &write.stage,
        &write.definition,
        written.changes,
        &live_files,
        rows_written,
    )?;
    commit.rows_deleted = written.rows_deleted;
    if is_repeat {
        commit.status = Status::Unchanged;
    }
    commit.manifest = Manifest {
        rows: commit.manifest.rows,
        stamp: write.commit_time,
        fingerprint: work.fingerprint,
        written_as: Some(attempt.written_as()),
        tombstones,
        ..progress
    };
    work.quarantine.rereads_rows |= is_repeat;
    commit.stage_quarantine(&write.reader.scope, &attempt.uncommitted, work.quarantine).await?;
    Ok(commit)
}
