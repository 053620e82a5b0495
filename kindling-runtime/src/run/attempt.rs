//! One attempt at a pipe: plan, stage, judge, and only then publish.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

use datafusion::prelude::{DataFrame, Expr};
use kindling_core::entity::Entity;
use kindling_core::pipe::{Pipe, Target, Write};
use kindling_core::report::{PipeReport, Status};
use kindling_core::signal::{QualityMetrics, Signal};
use tokio_util::sync::CancellationToken;

use super::compose::NewRows;
use super::plan::{Destination, Plan};
use super::publish::Publication;
use super::reader::Reader;
use super::{Purpose, RunState, idle, judgement};
use crate::commit::Output;
use crate::commit::manifest::{Cursor, Fingerprint};
use crate::delta::definition::Definition;
use crate::engine::frames;
use crate::error::{Error, Kind, Result, guarded};
use crate::incremental::{Batch, Intake, recompute};
use crate::intercept::PipeContext;
use crate::rules::table::{Subject, table_rules};
use crate::rules::verdict::Finding;
use crate::rules::{Extent, constraint};
use crate::source::fault;
use crate::types;
use crate::write::{Litter, Reconcile, Stage, Stale, Swap};

/// How an attempt differs from the first.
#[derive(Clone, Copy)]
pub(super) struct Manner {
    pub(super) purpose: Purpose,
    pub(super) number: u32,
    pub(super) refresh: bool,
    /// Whether to use joins that can spill.
    pub(super) frugal: bool,
}

pub(super) struct Attempt<'a> {
    pub(super) run: &'a Arc<RunState>,
    pub(super) pipe: &'a Pipe,
    pub(super) entity: &'a Entity,
    pub(super) reader: Reader,
    pub(super) cx: PipeContext,
    pub(super) litter: Litter,
    pub(super) report: PipeReport,
    manner: Manner,
    write: Write,
    findings: Vec<Finding>,
}

/// What there is to write.
struct Work {
    rows: DataFrame,
    stale: Option<Stale>,
    batch: Option<Batch>,
    fingerprint: Fingerprint,
    /// The quarantine tables whose rows are being judged again, each with a filter for those that are not.
    rejudged: BTreeMap<String, Option<Expr>>,
}

impl<'a> Attempt<'a> {
    pub(super) fn new(run: &'a Arc<RunState>, pipe: &'a Pipe, manner: Manner) -> Self {
        let scope = run.scope(manner.number, manner.frugal);
        let mut reader = Reader::new(run, scope.clone());
        reader.purpose = manner.purpose;
        Self {
            entity: run.project.graph.entity(&pipe.output),
            cx: PipeContext::new(scope, &pipe.id),
            reader,
            litter: Litter::default(),
            report: idle(pipe, Status::Succeeded, None),
            write: run.project.write_of(pipe),
            findings: Vec::new(),
            run,
            pipe,
            manner,
        }
    }

    /// Everything before the commit may be cut short. The commit itself is not.
    pub(super) async fn run(&mut self, stop: &CancellationToken) -> Result<Status> {
        let limit = self.pipe.timeout;
        let expired = async {
            let Some(limit) = limit else { return std::future::pending().await };
            tokio::time::sleep(limit).await;
            Error::msg(format!("timed out after {}; raise the pipe's `timeout`", humantime::format_duration(limit)))
        };
        let prepared = tokio::select! {
            biased;
            () = stop.cancelled() => Err(Kind::Interrupted.error("interrupted; nothing was published, and the next run does it again")),
            error = expired => Err(error),
            prepared = guarded(Box::pin(self.prepare())) => prepared,
        };
        let outcome = match prepared {
            Ok(Some(publication)) => self.publish(publication).await.map(|()| Status::Succeeded),
            other => other.map(|_| Status::Unchanged),
        };
        if outcome.as_ref().is_err_and(|error| matches!(error.kind, Kind::Other | Kind::Memory | Kind::Interrupted)) {
            self.run.views.forget_unfinished();
        }
        self.litter.sweep(&self.run.store).await;
        outcome
    }

    /// Ends the pipe with this attempt. Only now are its findings told, so that none is told twice.
    pub(super) fn into_report(mut self, status: Status, message: Option<String>, started: Instant) -> PipeReport {
        for input in self.pipe.inputs.iter().filter(|input| matches!(self.cx.inputs.get(&input.name), Some(None))) {
            if status == Status::Skipped || input.optional {
                self.findings.extend(judgement::skipped(
                    &input.entity,
                    self.reader.input_rules(self.pipe, &input.name, &input.entity),
                    "it does not exist yet",
                ));
            }
        }
        let mut report = self.report;
        (report.status, report.message, report.seconds) =
            (status, message, started.elapsed().as_millis() as f64 / 1000.0);
        report.warnings = self.reader.scope.notes.take();
        report.checks = self.findings.into_iter().map(|finding| finding.result).collect();
        report.checks.iter_mut().for_each(|check| check.pipe = Some(report.id.clone()));
        let scores = self
            .reader
            .scope
            .docket
            .cases()
            .into_iter()
            .filter(|case| case.is_drained())
            .filter_map(|case| case.quality());
        for quality in scores {
            self.run.signals.send(Signal::QualityMetrics(QualityMetrics::new(
                report.id.clone(),
                quality.rows,
                quality.score,
                quality.null_counts,
            )));
        }
        report
    }

    /// Stages all that the commit will name, or returns `None` if there is nothing to commit.
    async fn prepare(&mut self) -> Result<Option<Publication>> {
        let (reader, pipe, entity) = (self.reader.clone(), self.pipe, self.entity);
        let output = self.run.output(pipe).await?;
        output.settle_quarantine().await?;
        let keeps = self.write != Write::Replace && !self.manner.refresh;
        output.table.check_writable(keeps && matches!(self.write, Write::Merge | Write::History))?;
        self.guard_refresh(&output)?;

        let intake = reader.intake(pipe, &output, self.manner.refresh).await?;
        let Some(work) = self.find_work(&output, intake.as_ref()).await? else {
            self.findings = reader.freshness(pipe, &intake.map(|intake| intake.newest()).unwrap_or_default()).await?;
            return self.run.decide(pipe, &mut self.findings).map(|()| None);
        };

        let (replayed, stamp) = (self.manner.purpose == Purpose::Replay, output.stamp(reader.scope.now));
        let yields = replayed
            && matches!(self.write, Write::Merge | Write::History)
            && entity.sequence_by.is_none()
            && work.stale.is_none();
        let repeats =
            work.batch.as_ref().is_some_and(|batch| batch.rereads() || self.write == Write::ReplacePartitions);
        let destination = Destination { table: Some(&output.table), write: self.write, keeps, yields, stamp };
        let Plan { rows, layout, definition } = reader.plan(pipe, work.rows, &destination).await?;
        let stage = Stage {
            table: output.table.clone(),
            layout,
            session: reader.scope.session.clone(),
            litter: self.litter.clone(),
        };
        let staged = stage.write(rows, &Stage::identity(entity, self.write)).await?;

        let (reader, rows_written) = (reader.with_context(&self.cx), staged.rows);
        let newest;
        (self.findings, newest) = reader.hear().await?;
        let mut of_pipe: Vec<_> = pipe.validations_on(&Target::Output).cloned().collect();
        self.manner.purpose.adapt(&mut of_pipe);
        let (late, own): (Vec<_>, Vec<_>) = table_rules(&of_pipe)
            .into_iter()
            .partition(|(_, rule)| matches!(rule, kindling_core::rule::Rule::Fresh { .. }));
        self.judge_files(&reader, &stage, &staged.files, own).await?;
        let late = table_rules(entity.flow_validations()).into_iter().chain(late).collect();
        let stored = output.table.files();
        let base = if keeps { &stored[..] } else { &[] };
        if let Err(verdict) = self.run.decide(pipe, &mut self.findings) {
            // The other rules are reported too, where that does not take a merge.
            if matches!(self.write, Write::Replace | Write::Append) {
                self.judge_files(&reader, &stage, &[base, &staged.files].concat(), late).await?;
            }
            return self.run.decide(pipe, &mut self.findings).and(Err(verdict));
        }

        let how = Reconcile { entity, write: self.write, base, stale: work.stale, replayed, now: stamp };
        let swap = stage.reconcile(staged, how).await?;
        let kept = swap.kept(base);
        let standing = [&kept[..], &swap.added].concat();
        self.judge_files(&reader, &stage, &standing, late).await?;
        self.run.decide(pipe, &mut self.findings)?;
        check_new_demands(&stage, &definition, if keeps { &standing } else { &[] }).await?;

        let mut cursor = None;
        if let (Some(intake), Some(batch)) = (&intake, &work.batch) {
            let passed = reader.scope.docket.cases().iter().find_map(|case| case.gate.tally().mark);
            let (position, finding) = intake.advance(batch, passed).await?;
            self.findings.extend(finding);
            cursor = Some(Cursor { entity: intake.entity.id.to_string(), position, newest });
        }
        let swap = if keeps { swap } else { Swap { removed: stored, added: swap.added } };
        let mut publication = Publication::new(output.clone(), &stage, &definition, swap, &standing, rows_written)?;
        (publication.manifest.stamp, publication.manifest.cursor, publication.manifest.fingerprint) =
            (stamp, cursor, work.fingerprint);
        self.stage_quarantine(&mut publication, keeps, work.rejudged, repeats).await?;
        Ok(Some(publication))
    }

    fn guard_refresh(&self, output: &Output) -> Result<()> {
        let may_refresh = self.entity.full_refresh.unwrap_or(self.write != Write::History);
        if self.manner.refresh && !may_refresh && !self.run.options.force && output.table.version().is_some() {
            let id = &self.entity.id;
            return Err(Kind::Refused.error(format!("`{id}` holds what cannot be rebuilt (`full_refresh = false`); to lose that, run with `--full-refresh --force`")));
        }
        Ok(())
    }

    async fn find_work(&mut self, output: &Output, intake: Option<&Intake<'_>>) -> Result<Option<Work>> {
        let (reader, pipe) = (&self.reader, self.pipe);
        let Some(intake) = intake else {
            let rows = reader.compose(pipe, &mut self.cx, None).await?;
            let print = reader.print(pipe, &rows).await?;
            let unchanged =
                !self.run.options.force && !self.manner.refresh && reader.is_unchanged(pipe, &print, output).await?;
            return Ok((!unchanged).then(|| Work {
                rows,
                stale: None,
                batch: None,
                fingerprint: print.fingerprint,
                rejudged: BTreeMap::new(),
            }));
        };
        let Some((batch, mut rejudged)) = self.find_batch(intake).await? else { return Ok(None) };
        let extent = if batch.everything { Extent::New(None) } else { Extent::New(Some(intake.newest())) };
        let result = reader.compose(pipe, &mut self.cx, Some(NewRows { rows: batch.rows.clone(), extent })).await?;
        let mut fingerprint = reader.print(pipe, &result).await?.fingerprint;
        match (&output.last, self.manner.purpose) {
            (Some(last), Purpose::Replay) => fingerprint.inputs = last.fingerprint.inputs.clone(),
            (Some(last), _) if !batch.everything && last.fingerprint.code != fingerprint.code => {
                reader.scope.notes.warn("its code, rules or columns have changed, which applies to new rows only; `--full-refresh` applies that to all".into());
            }
            _ => {}
        }
        if let Some(again) = batch
            .again
            .as_ref()
            .filter(|_| intake.incremental.column.as_ref().is_some_and(|column| frames::has(&result, column)))
        {
            rejudged.insert(self.entity.id.parameter(), Some(again.clone().is_not_true()));
        }
        // The other inputs are judged whole with each batch.
        for case in reader
            .scope
            .docket
            .cases()
            .iter()
            .filter(|case| matches!(case.extent, Extent::Whole) && case.entity != intake.entity.id)
        {
            rejudged.insert(case.entity.parameter(), None);
        }
        let checked = recompute::check(&result, self.entity, intake.incremental, self.write)?;
        let (rows, stale) = checked.apply(result, intake, &batch, self.entity).await?;
        Ok(Some(Work { rows, stale, batch: Some(batch), fingerprint, rejudged }))
    }

    async fn find_batch(&self, intake: &Intake<'_>) -> Result<Option<(Batch, BTreeMap<String, Option<Expr>>)>> {
        let name = intake.entity.id.parameter();
        if self.manner.purpose == Purpose::Replay {
            let replay = intake.replay(self.entity).await?;
            return Ok(replay.map(|(batch, left)| {
                (batch, BTreeMap::from([(name, Some(left)), (self.entity.id.parameter(), None)]))
            }));
        }
        if let Some(reason) = intake.contents.absence(intake.entity) {
            let mut findings = self.reader.freshness(self.pipe, &intake.newest()).await?;
            self.run.decide(self.pipe, &mut findings)?;
            return Err(Kind::Absent.error(reason));
        }
        Ok(intake.batch().await?.map(|batch| {
            let not_again = batch.again.clone().map(|again| again.or(fault::was_unreadable()).is_not_true());
            (batch, not_again.map(|left| (name, Some(left))).into_iter().collect())
        }))
    }

    async fn judge_files(
        &mut self,
        reader: &Reader,
        stage: &Stage,
        files: &[deltalake::kernel::Add],
        rules: Vec<(&kindling_core::validation::Validation, &kindling_core::rule::Rule)>,
    ) -> Result<()> {
        if !rules.is_empty() {
            let subject = Subject::of_files(stage.scan(files).await?, stage.layout.clone(), files.to_vec());
            for (validation, rule) in rules {
                self.findings.push(reader.bench().judge(&self.entity.id, validation, rule, &subject).await?);
            }
        }
        Ok(())
    }
}

/// A constraint binds all rows, so before one is stored the earlier rows must be seen to keep it.
async fn check_new_demands(stage: &Stage, definition: &Definition, files: &[deltalake::kernel::Add]) -> Result<()> {
    if stage.table.version().is_none() || files.is_empty() {
        return Ok(());
    }
    for (name, sql) in stage.table.new_demands(definition)? {
        let rows = stage.scan(files).await?;
        if let Some(row) = frames::first_row(rows.clone().filter(constraint::broken(&rows, &name, &sql)?)?).await? {
            let row = types::shown_row(&row, 0);
            return Err(Kind::Refused.error(format!("rows that are stored break the new `{name}`, such as [{row}]; relax it, or rebuild the table with `--full-refresh`")));
        }
    }
    Ok(())
}

impl Reader {
    /// How `pipe` finds its new rows. One that replaces its output needs all of them.
    pub(super) async fn intake<'a>(
        &'a self,
        pipe: &'a Pipe,
        output: &'a Output,
        refresh: bool,
    ) -> Result<Option<Intake<'a>>> {
        let write = self.run.project.write_of(pipe);
        let Some(incremental) = pipe.incremental.as_ref().filter(|_| write != Write::Replace) else {
            return Ok(None);
        };
        let Some(input) = pipe.inputs.iter().find(|input| input.name == incremental.input) else {
            return Ok(None);
        };
        let entity = self.entity(&input.entity);
        let (contents, keyed) = (self.contents(entity).await?, self.run.project.is_keyed(entity));
        Ok(Some(Intake {
            sources: &self.sources,
            entity,
            contents,
            keyed,
            incremental,
            write,
            output,
            refresh,
            force: self.run.options.force,
        }))
    }
}
