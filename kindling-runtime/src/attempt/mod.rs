//! One attempt at a pipe: plan, stage, judge, and only then publish.

mod after;
mod deletes;
mod deliver;
pub(crate) mod findings;
mod prepare;
mod prepared_commit;
mod repeated_commit;
pub(crate) mod retry;
pub(crate) mod totals;
mod work;

use std::sync::Arc;
use std::time::Instant;

use chrono::{DateTime, Utc};
use kindling_base::error::{Error, ErrorKind, Result, guarded};
use kindling_base::{Locked, storage};
use kindling_core::entity::Entity;
use kindling_core::id::EntityId;
use kindling_core::pipe::Pipe;
use kindling_core::report::{CheckResult, PipeReport, Status};
use kindling_core::signal::{QualityMetrics, Signal};
use kindling_core::write::Write;
use tokio_util::sync::CancellationToken;

use self::prepared_commit::PreparedCommit;
use self::retry::BatchResult;
use crate::commit::Output;
use crate::commit::manifest::{Manifest, WrittenAs};
use crate::context::options::{AttemptOptions, Purpose};
use crate::context::{RunContext, empty_report};
use crate::engine::meter::Meter;
use crate::engine::sql_place;
use crate::incremental::Backlog;
use crate::intercept::PipeContext;
use crate::intercept::builtins::BuiltinInterceptor;
use crate::judge::verdict::Finding;
use crate::plan::reader::Reader;
use crate::write::UncommittedFiles;

pub(crate) use self::work::follow::{FIRST_RUN, explain};

/// One attempt at a pipe, with the findings and the report that it gathers.
pub(crate) struct Attempt<'a> {
    pub(crate) run: &'a Arc<RunContext>,
    pub(crate) pipe: &'a Pipe,
    pub(crate) entity: &'a Entity,
    pub(crate) reader: Reader,
    pub(crate) cx: PipeContext,
    pub(crate) uncommitted: UncommittedFiles,
    pub(crate) report: PipeReport,
    pub(crate) options: AttemptOptions,
    pub(crate) write: Write,
    pub(crate) has_begun: bool,
    pub(crate) was_idle: bool,
    pub(crate) backlog: Backlog,
    /// The input rows that the output keeps for open groups.
    rows_held: u64,
    /// The time up to which the output has all that its sources had, once it has caught up. In microseconds.
    complete_until: i64,

    /// Whether its plan is a rewritten one, so that the pipe's own may get past an error.
    has_shortcut: bool,
    meter: Meter,
    findings: Vec<Finding>,
}

impl<'a> Attempt<'a> {
    pub(crate) fn new(run: &'a Arc<RunContext>, pipe: &'a Pipe, options: AttemptOptions, has_begun: bool) -> Self {
        let meter = Meter::default();
        if let Some(meters) = &run.project.setup.meters {
            meters.locked().insert(pipe.id.clone(), meter.clone());
        }
        let scope = run.scope_of(options.number, options.low_memory, Some(meter.clone()));
        let mut reader = Reader::new(run, scope.clone());
        reader.is_delivery = options.purpose == Purpose::NewRows;
        reader.owner = pipe.id.clone();
        reader.shows_inputs = pipe.follows_all || pipe.delete_missing.is_some();
        if run.options.is_stream {
            // A run keeps its cached views and inferred columns to its end, but a stream keeps them for one batch.
            reader.views = Arc::default();
            reader.sources.inferred = Default::default();
        }
        Self {
            entity: run.project.graph.entity(&pipe.output),
            cx: PipeContext::new(scope, &pipe.id),
            reader,
            uncommitted: UncommittedFiles::default(),
            report: empty_report(pipe, Status::Succeeded, None),
            write: run.project.write_of(pipe),
            findings: Vec::new(),
            has_shortcut: false,
            meter,
            has_begun,
            was_idle: false,
            backlog: Backlog::default(),
            rows_held: 0,
            complete_until: DateTime::<Utc>::from(options.as_of).timestamp_micros(),
            run,
            pipe,
            options,
        }
    }

    /// Prepares the commit, makes it, and delivers it to a sink. Everything before the commit may be cut short. The
    /// commit itself is not.
    pub(crate) async fn run(&mut self, stop: &CancellationToken) -> Result<Status> {
        let limit = self.pipe.timeout;
        let expired = async {
            let Some(limit) = limit else { return std::future::pending().await };
            tokio::time::sleep(limit).await;
            Error::msg(format!("timed out after {}; raise the pipe's `timeout`", humantime::format_duration(limit)))
        };
        let prepared = tokio::select! {
            biased;
            () = stop.cancelled() => Err(ErrorKind::Interrupted.error("interrupted; nothing was published, and the next run does it again")),
            error = expired => Err(error),
            prepared = guarded(Box::pin(prepare::prepare(self))) => prepared,
        };
        let outcome = match prepared {
            Ok(Some(commit @ PreparedCommit { status, .. })) => match self.publish(commit).await {
                Ok(output) => {
                    let delivered = stop.run_until_cancelled(deliver::deliver(self.run, self.pipe, &output)).await;
                    if delivered.is_none() && self.entity.sink.is_some() {
                        self.reader
                            .scope
                            .warnings
                            .warn("it was stopped before its sink took the batch; the next run delivers it".into());
                    }
                    delivered.unwrap_or(Ok(())).map(|()| status)
                }
                Err(error) => Err(error),
            },
            other => other.map(|_| Status::Unchanged),
        };
        if outcome
            .as_ref()
            .is_err_and(|error| matches!(error.kind(), ErrorKind::Other | ErrorKind::Memory | ErrorKind::Interrupted))
        {
            self.reader.views.forget_unfinished();
        }
        self.uncommitted.delete_all(&self.run.tables.store).await;
        outcome.map_err(|error| sql_place::locate_in_session(&self.reader.scope.session, error).in_pipe(&self.pipe.id))
    }

    /// Ends the pipe with this attempt. Its findings are reported only now, so that none is reported twice.
    pub(crate) fn into_result(mut self, status: Status, error: Option<Error>, started: Instant) -> BatchResult {
        let message = error.as_ref().map(Error::to_string);
        for input in self.pipe.inputs.iter().filter(|input| matches!(self.cx.inputs.get(&input.name), Some(None))) {
            if status == Status::Skipped || input.optional {
                let rules = self.reader.input_rules(self.pipe, &input.name, &input.entity);
                let mut skipped = findings::skipped(&input.entity, rules, "it does not exist yet");
                let is_same = |a: &CheckResult, b: &CheckResult| (&a.entity, &a.name) == (&b.entity, &b.name);
                skipped.retain(|new| !self.findings.iter().any(|old| is_same(&old.result, &new.result)));
                self.findings.extend(skipped);
            }
        }
        let mut report = self.report;
        report.status = status;
        report.message = message;
        report.seconds = started.elapsed().as_millis() as f64 / 1000.0;
        report.warnings = self.reader.scope.warnings.take();
        report.checks = self.findings.into_iter().map(|finding| finding.result).collect();
        report.checks.iter_mut().for_each(|check| check.pipe = Some(report.id.clone()));
        let scores = self
            .reader
            .scope
            .gates
            .all()
            .into_iter()
            .filter(|gated| gated.is_drained())
            .filter_map(|gated| gated.quality());
        for quality in scores {
            self.run.signals.send(Signal::QualityMetrics(QualityMetrics::new(
                report.id.clone(),
                quality.rows,
                quality.score,
                quality.null_counts,
            )));
        }
        if error.is_none() && !self.backlog.more && self.options.purpose == Purpose::NewRows {
            self.run.caught_up.locked().insert(self.entity.id.clone(), self.complete_until);
        }
        let backlog = Backlog { more: self.backlog.more && error.is_none(), ..self.backlog };
        BatchResult {
            report,
            error,
            backlog,
            rows_held: self.rows_held,
            has_begun: self.has_begun,
            was_idle: self.was_idle,
        }
    }

    async fn publish(&mut self, commit: PreparedCommit) -> Result<Output> {
        let PreparedCommit { output, actions, manifest, rows_written, rows_deleted, status: _ } = commit;
        self.has_shortcut = false;
        let quarantine = manifest
            .quarantine
            .pending
            .keys()
            .map(|name| Ok(storage::display_path(&output.quarantine().path(name)?)))
            .collect::<Result<_>>()?;
        let output = output.publish(actions, manifest, &self.uncommitted).await?;
        if let Err(error) = output.quarantine().commit_pending().await {
            self.reader.scope.warnings.warn(format!(
                "its rows are published, but its quarantined rows will show only after the next run: {error}"
            ));
        }
        self.rows_held = output.last.as_ref().map_or(0, Manifest::rows_held);
        self.report.rows_written = rows_written;
        self.report.rows_deleted = rows_deleted;
        self.report.quarantine = quarantine;
        self.report.version = output.last.as_ref().map(|manifest| manifest.version);
        for tally in self.reader.scope.gates.all().iter().map(|gated| gated.gate.tally()) {
            self.report.rows_dropped += tally.dropped;
            self.report.rows_quarantined += tally.quarantined;
        }
        for lineage in BuiltinInterceptor::all(self.pipe).filter_map(|built| built.lineage(&self.pipe.id)) {
            self.run.signals.send(Signal::LineageApplied(lineage));
        }
        Ok(output)
    }

    /// Signals to the listeners that the pipe has work, unless they know.
    fn begin(&mut self) {
        if !std::mem::replace(&mut self.has_begun, true) {
            self.run.announce_start(self.pipe);
        }
    }

    fn written_as(&self) -> WrittenAs {
        WrittenAs { write: self.write, merge_columns: self.entity.merge_columns.clone() }
    }

    /// The columns that the pipe fills with the time of the run.
    fn stamp_columns(&self) -> Vec<String> {
        BuiltinInterceptor::all(self.pipe).filter_map(|built| built.column_with_run_time()).collect()
    }

    /// Whether the commit builds on the rows that are stored, which a replace or a refresh does not.
    fn keeps_stored_rows(&self) -> bool {
        !self.write.replaces_all() && !self.options.refresh
    }
}

fn cannot_rebuild(id: &EntityId) -> Error {
    ErrorKind::Refused.error(format!(
        "`{id}` holds what cannot be rebuilt (`full_refresh = false`); to lose that, run with `--full-refresh --force`"
    ))
}
