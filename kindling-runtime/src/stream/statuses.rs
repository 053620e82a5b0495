//! What each pipe of a stream has done, and how it is doing.

use std::collections::{BTreeMap, VecDeque};
use std::sync::{Mutex, MutexGuard};
use std::time::{Duration, Instant};

use kindling_base::Locked;
use kindling_base::error::{Error, Result};
use kindling_core::pipe::Pipe;
use kindling_core::report::{PipeReport, Status};
use kindling_core::stream::{PipeHealth, StreamState};
use kindling_core::words::{counted, thousands};
use tokio::sync::Notify;

use crate::attempt::retry::BatchResult;
use crate::attempt::totals;
use crate::context::{RunContext, empty_report};

/// The window over which rows per second are measured.
const RATE_WINDOW: Duration = Duration::from_secs(10);

/// The health and totals of a stream's pipes, by each pipe's index in the graph. Views are left out.
pub(super) struct StreamStatuses {
    pipes: BTreeMap<usize, (Mutex<PipeStatus>, Notify)>,
    began: Instant,
    stall_after: Duration,
}

/// The health and totals of one pipe.
struct PipeStatus {
    health: PipeHealth,
    /// Since when the pipe has had work and made no progress.
    busy_since: Option<Instant>,
    has_ended: bool,
    /// Why the pipe must stop, if another stream has taken its output.
    lease_error: Option<Error>,
    /// The rows that recent batches took in.
    recent_rows: VecDeque<(Instant, u64)>,
    total: PipeReport,
    /// The totals of the batches that are not in the history yet.
    recent: Option<PipeReport>,
    /// The number of batches at the last log line.
    logged_batches: u64,
    /// The number of rows written at the last log line.
    logged_rows: u64,
}

impl StreamStatuses {
    pub(super) fn new(run: &RunContext) -> Self {
        let graph = &run.project.graph;
        let stored = run.selection.pipes.iter().filter(|&&index| graph.entity(&graph.pipes()[index].output).is_table());
        let entry = |&index: &usize| {
            let mut health = PipeHealth::default();
            let total = empty_report(&graph.pipes()[index], Status::Unchanged, None);
            health.pipe = total.id.clone();
            let entry = PipeStatus {
                health,
                total,
                busy_since: None,
                has_ended: false,
                lease_error: None,
                recent_rows: VecDeque::new(),
                recent: None,
                logged_batches: 0,
                logged_rows: 0,
            };
            (index, (Mutex::new(entry), Notify::new()))
        };
        Self { pipes: stored.map(entry).collect(), began: Instant::now(), stall_after: run.project.stall_after }
    }

    pub(super) fn pipes(&self) -> impl Iterator<Item = usize> {
        self.pipes.keys().copied()
    }

    fn entry(&self, index: usize) -> MutexGuard<'_, PipeStatus> {
        self.pipes[&index].0.locked()
    }

    /// Is notified when a pipe that this one reads has committed, when any pipe has ended, and when this one has lost
    /// its lease.
    pub(super) fn wakeup(&self, index: usize) -> &Notify {
        &self.pipes[&index].1
    }

    pub(super) fn health(&self, index: usize) -> PipeHealth {
        let entry = self.entry(index);
        let mut health = entry.health.clone();
        let rows: u64 =
            entry.recent_rows.iter().filter(|(when, _)| when.elapsed() < RATE_WINDOW).map(|(_, rows)| rows).sum();
        health.rows_per_second =
            (rows as f64 / self.began.elapsed().clamp(Duration::from_secs(1), RATE_WINDOW).as_secs_f64()).round();
        if health.state == StreamState::Active
            && entry.busy_since.is_some_and(|since| since.elapsed() > self.stall_after)
        {
            health.state = StreamState::Stalled;
        }
        health
    }

    pub(super) fn has_ended(&self, index: usize) -> bool {
        self.entry(index).has_ended
    }

    pub(super) fn has_failed(&self, index: usize) -> bool {
        self.entry(index).health.state == StreamState::Failed
    }

    pub(super) fn lose_lease(&self, index: usize, why: Error) {
        self.entry(index).lease_error = Some(why);
        self.wakeup(index).notify_one();
    }

    /// Notes that a batch begins, unless the pipe must stop.
    pub(super) fn begin(&self, index: usize) -> Result<(), Error> {
        let mut entry = self.entry(index);
        entry.busy_since.get_or_insert_with(Instant::now);
        entry.lease_error.clone().map_or(Ok(()), Err)
    }

    pub(super) fn record_batch(&self, index: usize, result: &BatchResult) {
        let mut entry = self.entry(index);
        let report = &result.report;
        let PipeStatus { health, busy_since, recent_rows, total, recent, .. } = &mut *entry;
        for warning in report.warnings.iter().filter(|warning| !total.warnings.contains(warning)) {
            tracing::warn!("{}: {warning}", report.id);
        }
        let previous_state = health.state;
        health.state = match &result.error {
            Some(error) if report.status == Status::Failed && error.is_outage() => StreamState::Stalled,
            _ if report.status == Status::Failed => StreamState::Failed,
            _ => StreamState::Active,
        };
        if previous_state != StreamState::Active && health.state == StreamState::Active {
            tracing::info!("{}: active again", report.id);
        }
        // A batch that a rule skips stays to be done.
        let is_held_up = report.status == Status::Failed || result.is_skipped();
        if is_held_up {
            health.last_error = report.message.clone();
        } else {
            *busy_since = None;
            health.lag = result.backlog.lag;
            health.rows_held = result.rows_held;
        }
        if report.version.is_some() {
            health.batches += 1;
            health.rows_written += report.rows_written;
            recent_rows
                .push_back((Instant::now(), report.rows_written + report.rows_dropped + report.rows_quarantined));
            recent_rows.retain(|(when, _)| when.elapsed() < RATE_WINDOW);
        }
        let mut report = report.clone();
        if report.status == Status::Unchanged {
            report.seconds = 0.0;
        }
        totals::add(total, report.clone());
        match recent {
            Some(recent) => totals::add(recent, report),
            none => *none = Some(report),
        }
    }

    pub(super) fn end(&self, index: usize, pipe: &Pipe, error: Option<Error>) {
        let mut entry = self.entry(index);
        entry.has_ended = true;
        entry.busy_since = None;
        if let Some(error) = error {
            entry.health.state = StreamState::Failed;
            entry.health.last_error = Some(error.to_string());
            entry.total.message = Some(error.to_string());
            entry.total.status =
                if error.kind() == kindling_base::error::ErrorKind::Skip { Status::Skipped } else { Status::Failed };
            let PipeStatus { total, recent, .. } = &mut *entry;
            // A pipe that ends here has had no batch, or only those that went well.
            let recent = recent.get_or_insert_with(|| empty_report(pipe, total.status, None));
            (recent.status, recent.message) = (total.status, total.message.clone());
        }
        entry.health.state =
            if entry.health.state == StreamState::Active { StreamState::Completed } else { StreamState::Failed };
        drop(entry);
        self.pipes.values().for_each(|(_, wakeup)| wakeup.notify_one());
    }

    pub(super) fn take_recent(&self) -> Vec<PipeReport> {
        self.pipes().filter_map(|index| self.entry(index).recent.take()).collect()
    }

    pub(super) fn totals(&self) -> Vec<PipeReport> {
        self.pipes().map(|index| self.entry(index).total.clone()).collect()
    }

    /// Logs one line for each pipe that has committed since the last call.
    pub(super) fn log(&self) {
        for index in self.pipes() {
            let health = self.health(index);
            let batches = std::mem::replace(&mut self.entry(index).logged_batches, health.batches);
            let rows = std::mem::replace(&mut self.entry(index).logged_rows, health.rows_written);
            if health.batches > batches {
                let lag = health
                    .lag
                    .filter(|&lag| lag > 0)
                    .map(|lag| format!(", {} behind", thousands(lag)))
                    .unwrap_or_default();
                tracing::info!(
                    "{}: {} in {}{lag}",
                    health.pipe,
                    counted(health.rows_written - rows, "row"),
                    counted(health.batches - batches, "commit")
                );
            }
        }
    }
}
