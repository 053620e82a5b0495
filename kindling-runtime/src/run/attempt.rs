//! One attempt at a pipe: plan, stage, judge, and only then publish.

use std::sync::Arc;
use std::time::{Instant, SystemTime};

use futures::future::OptionFuture;
use kindling_core::entity::Entity;
use kindling_core::pipe::{Pipe, Target, Write};
use kindling_core::report::{CheckResult, PipeReport, Status};
use kindling_core::signal::{QualityMetrics, Signal};
use tokio_util::sync::CancellationToken;

use super::plan::{Destination, Plan};
use super::publish::Publication;
use super::reader::Reader;
use super::retry::Turn;
use super::{Purpose, RunState, idle, judgement};
use crate::Locked;
use crate::commit::Output;
use crate::commit::manifest::Cursor;
use crate::delta::definition::Definition;
use crate::engine::frames;
use crate::error::{Error, Kind, Result, guarded};
use crate::incremental::Backlog;
use crate::intercept::PipeContext;
use crate::rules::constraint;
use crate::rules::table::{Subject, table_rules};
use crate::rules::verdict::Finding;
use crate::types;
use crate::write::{Litter, Reconcile, Stage, Swap};

/// How an attempt differs from the first.
#[derive(Clone, Copy)]
pub(super) struct Manner {
    pub(super) purpose: Purpose,
    pub(super) number: u32,
    pub(super) refresh: bool,
    /// Whether to use joins that can spill.
    pub(super) frugal: bool,
    /// When the pipe began to catch up.
    pub(super) as_of: SystemTime,
    /// Whether a file that has only just been written is left for a later batch.
    pub(super) settles: bool,
    /// Whether unchanged inputs are enough to leave the pipe alone, with no look at its plan.
    pub(super) lazy: bool,
}

impl Manner {
    pub(super) fn new(purpose: Purpose, refresh: bool) -> Self {
        Self { purpose, number: 1, refresh, frugal: false, as_of: SystemTime::now(), settles: false, lazy: false }
    }
}

pub(super) struct Attempt<'a> {
    pub(super) run: &'a Arc<RunState>,
    pub(super) pipe: &'a Pipe,
    pub(super) entity: &'a Entity,
    pub(super) reader: Reader,
    pub(super) cx: PipeContext,
    pub(super) litter: Litter,
    pub(super) report: PipeReport,
    pub(super) manner: Manner,
    pub(super) write: Write,
    pub(super) has_begun: bool,
    pub(super) was_idle: bool,
    pub(super) backlog: Backlog,
    findings: Vec<Finding>,
}

impl<'a> Attempt<'a> {
    pub(super) fn new(run: &'a Arc<RunState>, pipe: &'a Pipe, manner: Manner, has_begun: bool) -> Self {
        let meter = run
            .project
            .setup
            .meters
            .as_ref()
            .map(|meters| meters.locked().entry(pipe.id.clone()).insert_entry(Default::default()).get().clone());
        let scope = run.scope_of(manner.number, manner.frugal, meter);
        let mut reader = Reader::new(run, scope.clone());
        (reader.is_delivery, reader.owner) = (manner.purpose == Purpose::NewRows, pipe.id.clone());
        if run.options.is_stream {
            // What a run may keep for good holds for one batch.
            (reader.views, reader.sources.inferred) = Default::default();
        }
        Self {
            entity: run.project.graph.entity(&pipe.output),
            cx: PipeContext::new(scope, &pipe.id),
            reader,
            litter: Litter::default(),
            report: idle(pipe, Status::Succeeded, None),
            write: run.project.write_of(pipe),
            findings: Vec::new(),
            has_begun,
            was_idle: false,
            backlog: Backlog::default(),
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
            Ok(Some(publication)) => match self.publish(publication).await {
                Ok(output) => {
                    let delivered = stop.run_until_cancelled(self.deliver(&output)).await;
                    if delivered.is_none() && self.entity.sink.is_some() {
                        self.reader
                            .scope
                            .notes
                            .warn("it was stopped before its sink took the batch; the next run delivers it".into());
                    }
                    delivered.unwrap_or(Ok(())).map(|()| Status::Succeeded)
                }
                Err(error) => Err(error),
            },
            other => other.map(|_| Status::Unchanged),
        };
        if outcome.as_ref().is_err_and(|error| matches!(error.kind, Kind::Other | Kind::Memory | Kind::Interrupted)) {
            self.reader.views.forget_unfinished();
        }
        self.litter.sweep(&self.run.tables.store).await;
        outcome
    }

    /// Ends the pipe with this attempt. Only now are its findings told, so that none is told twice.
    pub(super) fn into_turn(mut self, status: Status, error: Option<Error>, started: Instant) -> Turn {
        let message = error.as_ref().map(Error::to_string);
        for input in self.pipe.inputs.iter().filter(|input| matches!(self.cx.inputs.get(&input.name), Some(None))) {
            if status == Status::Skipped || input.optional {
                let rules = self.reader.input_rules(self.pipe, &input.name, &input.entity);
                let mut skipped = judgement::skipped(&input.entity, rules, "it does not exist yet");
                let is_same = |a: &CheckResult, b: &CheckResult| (&a.entity, &a.name) == (&b.entity, &b.name);
                skipped.retain(|new| !self.findings.iter().any(|old| is_same(&old.result, &new.result)));
                self.findings.extend(skipped);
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
        let backlog = Backlog { more: self.backlog.more && error.is_none(), ..self.backlog };
        Turn { report, error, backlog, has_begun: self.has_begun, was_idle: self.was_idle }
    }

    /// Stages all that the commit will name, or returns `None` if there is nothing to commit.
    async fn prepare(&mut self) -> Result<Option<Publication>> {
        let (reader, pipe, entity) = (self.reader.clone(), self.pipe, self.entity);
        let output = self.run.output(pipe).await?;
        output.settle_quarantine().await?;
        self.deliver(&output).await?;
        let keeps = self.write != Write::Replace && !self.manner.refresh;
        output.table.check_writable(keeps && matches!(self.write, Write::Merge | Write::History))?;
        self.guard_refresh(&output)?;

        let intake = reader.intake(pipe, &output, self.manner).await?;
        let work = match self.find_work(&output, intake.as_ref()).await {
            Ok(Some(work)) => work,
            Err(error) if error.kind != Kind::Absent => return Err(error),
            idle => {
                let known = intake.map(|intake| intake.newest()).unwrap_or_default();
                (self.was_idle, self.backlog.lag) = (true, idle.is_ok().then_some(0));
                self.findings = reader.freshness(pipe, &known, output.last.as_ref().map(|last| last.stamp)).await?;
                return self.run.decide(pipe, &mut self.findings).and(idle.map(|_| None));
            }
        };

        let reader = self.reader.clone();
        let (replayed, stamp) = (self.manner.purpose == Purpose::Replay, output.stamp(reader.scope.now));
        let yields = replayed
            && matches!(self.write, Write::Merge | Write::History)
            && entity.sequence_by.is_none()
            && work.stale.is_none();
        let repeats =
            work.batch.as_ref().is_some_and(|batch| batch.rereads() || self.write == Write::ReplacePartitions);
        let destination = Destination { table: Some(&output.table), write: self.write, keeps, yields, stamp };
        let Plan { rows, layout, definition } = reader.plan(pipe, work.rows, &destination).await?;
        if self.run.project.monitoring.openlineage.is_some() {
            self.report.outline = Some(super::outline::of(&self.run.project.graph, pipe, &self.cx, &rows));
        }
        let mut stage = Stage::new(output.table.clone(), layout, &reader.scope.session, &self.litter);
        stage.properties.extend(definition.properties.clone());
        let staged = stage.write(rows, &Stage::identity(entity, self.write)).await?;

        let (reader, rows_written) = (reader.with_context(&self.cx), staged.rows);
        let newest;
        (self.findings, newest) = reader.hear().await?;
        let mut of_pipe: Vec<_> = pipe.validations_on(&Target::Output).cloned().collect();
        reader.adapt(&mut of_pipe);
        let (late, own): (Vec<_>, Vec<_>) = table_rules(&of_pipe)
            .into_iter()
            .partition(|(_, rule)| matches!(rule, kindling_core::rule::Rule::Fresh { .. }));
        self.judge_files(&reader, &stage, &staged.files, own).await?;
        let late = table_rules(entity.flow_validations()).into_iter().chain(late).collect();
        let stored = output.table.files();
        // A sink's table holds only its last batch.
        let keeps_rows = keeps && entity.sink.is_none();
        let base = if keeps_rows { &stored[..] } else { &[] };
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
        check_new_demands(&stage, &definition, if keeps_rows { &standing } else { &[] }).await?;

        let mut cursor = None;
        if let (Some(intake), Some(batch)) = (&intake, &work.batch) {
            let passed = reader.scope.docket.mark().await?;
            let watermark = intake.watermark_after(passed.as_ref())?;
            let (position, finding) = intake.advance(batch, passed).await?;
            self.findings.extend(finding);
            let held = OptionFuture::from(work.holding.map(|holding| holding.stage(watermark))).await.transpose()?;
            cursor = Some(Cursor { entity: intake.entity.id.to_string(), position, newest, watermark, held });
            self.backlog = batch.backlog;
        }
        let swap = if keeps_rows { swap } else { Swap { removed: stored, added: swap.added } };
        let mut publication = Publication::new(output.clone(), &stage, &definition, swap, &standing, rows_written)?;
        (publication.manifest.stamp, publication.manifest.cursor, publication.manifest.fingerprint) =
            (stamp, cursor, work.fingerprint);
        self.stage_quarantine(&mut publication, keeps, work.rejudged, repeats).await?;
        Ok(Some(publication))
    }

    fn guard_refresh(&self, output: &Output) -> Result<()> {
        let input = self.pipe.incremental_input().and_then(|input| self.reader.entity(&input.entity).source());
        let is_spent = input.is_some_and(|source| source.is_log()) && self.write != Write::Replace;
        let may_refresh = self.entity.full_refresh.unwrap_or(self.write != Write::History && !is_spent);
        if self.manner.refresh && !may_refresh && !self.run.options.may_lose() && output.table.version().is_some() {
            let id = &self.entity.id;
            return Err(Kind::Refused.error(format!("`{id}` holds what cannot be rebuilt (`full_refresh = false`); to lose that, run with `--full-refresh --force`")));
        }
        Ok(())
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
