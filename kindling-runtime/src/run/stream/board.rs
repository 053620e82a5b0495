//! What each pipe of a stream has done, and how it is doing.

use std::collections::{BTreeMap, VecDeque};
use std::sync::{Mutex, MutexGuard};
use std::time::{Duration, Instant};

use kindling_core::report::{PipeReport, Status};
use kindling_core::stream::{PipeHealth, StreamState};
use kindling_core::words::{counted, thousands};
use tokio::sync::Notify;

use crate::Locked;
use crate::error::Error;
use crate::run::retry::Turn;
use crate::run::{RunState, idle, totals};

/// The time over which a rate is taken.
const RATE: Duration = Duration::from_secs(10);

/// By each pipe's position in the graph. Views have no place on it.
pub(super) struct Board {
    pipes: BTreeMap<usize, (Mutex<Entry>, Notify)>,
    began: Instant,
    stall_after: Duration,
}

struct Entry {
    health: PipeHealth,
    /// Since when it has had work, and made no progress.
    busy_since: Option<Instant>,
    has_ended: bool,
    /// Why it must stop, if another stream has taken its output.
    ousted: Option<Error>,
    /// The rows that recent batches took in.
    intake: VecDeque<(Instant, u64)>,
    total: PipeReport,
    /// The batches that are not in the history yet.
    recent: Option<PipeReport>,
    /// The batches and rows that the log has told of.
    logged: (u64, u64),
}

impl Board {
    pub(super) fn new(run: &RunState) -> Self {
        let graph = &run.project.graph;
        let stored = run.selection.pipes.iter().filter(|&&at| graph.entity(&graph.pipes()[at].output).is_table());
        let entry = |&at: &usize| {
            let (mut health, total) = (PipeHealth::default(), idle(&graph.pipes()[at], Status::Unchanged, None));
            health.pipe = total.id.clone();
            let entry = Entry {
                health,
                total,
                busy_since: None,
                has_ended: false,
                ousted: None,
                intake: VecDeque::new(),
                recent: None,
                logged: (0, 0),
            };
            (at, (Mutex::new(entry), Notify::new()))
        };
        Self { pipes: stored.map(entry).collect(), began: Instant::now(), stall_after: run.project.stall_after }
    }

    pub(super) fn pipes(&self) -> impl Iterator<Item = usize> {
        self.pipes.keys().copied()
    }

    fn entry(&self, at: usize) -> MutexGuard<'_, Entry> {
        self.pipes[&at].0.locked()
    }

    /// Rings when a pipe that this one reads has committed, and when any has ended.
    pub(super) fn bell(&self, at: usize) -> &Notify {
        &self.pipes[&at].1
    }

    pub(super) fn health(&self, at: usize) -> PipeHealth {
        let entry = self.entry(at);
        let mut health = entry.health.clone();
        let rows: u64 = entry.intake.iter().filter(|(when, _)| when.elapsed() < RATE).map(|(_, rows)| rows).sum();
        health.rows_per_second =
            (rows as f64 / self.began.elapsed().clamp(Duration::from_secs(1), RATE).as_secs_f64()).round();
        if health.state == StreamState::Active
            && entry.busy_since.is_some_and(|since| since.elapsed() > self.stall_after)
        {
            health.state = StreamState::Stalled;
        }
        health
    }

    pub(super) fn has_ended(&self, at: usize) -> bool {
        self.entry(at).has_ended
    }

    pub(super) fn has_failed(&self, at: usize) -> bool {
        self.entry(at).health.state == StreamState::Failed
    }

    pub(super) fn oust(&self, at: usize, why: Error) {
        self.entry(at).ousted = Some(why);
        self.bell(at).notify_one();
    }

    /// Notes that a batch begins, unless the pipe must stop.
    pub(super) fn begin(&self, at: usize) -> Result<(), Error> {
        let mut entry = self.entry(at);
        entry.busy_since.get_or_insert_with(Instant::now);
        entry.ousted.clone().map_or(Ok(()), Err)
    }

    pub(super) fn note(&self, at: usize, turn: &Turn) {
        let (mut entry, report) = (self.entry(at), &turn.report);
        let Entry { health, busy_since, intake, total, recent, .. } = &mut *entry;
        for warning in report.warnings.iter().filter(|warning| !total.warnings.contains(warning)) {
            tracing::warn!("{}: {warning}", report.id);
        }
        let was = health.state;
        health.state = match &turn.error {
            Some(error) if report.status == Status::Failed && error.is_outage() => StreamState::Stalled,
            _ if report.status == Status::Failed => StreamState::Failed,
            _ => StreamState::Active,
        };
        if was != StreamState::Active && health.state == StreamState::Active {
            tracing::info!("{}: active again", report.id);
        }
        // A batch that a rule skips stays to be done.
        let is_held_up = report.status == Status::Failed || turn.is_skipped();
        if is_held_up {
            health.last_error = report.message.clone();
        } else {
            (*busy_since, health.lag) = (None, turn.backlog.lag);
        }
        if report.version.is_some() {
            (health.batches, health.rows_written) = (health.batches + 1, health.rows_written + report.rows_written);
            intake.push_back((Instant::now(), report.rows_written + report.rows_dropped + report.rows_quarantined));
            intake.retain(|(when, _)| when.elapsed() < RATE);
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

    pub(super) fn end(&self, at: usize, error: Option<Error>) {
        let mut entry = self.entry(at);
        (entry.has_ended, entry.busy_since) = (true, None);
        if let Some(error) = error {
            (entry.health.state, entry.health.last_error) = (StreamState::Failed, Some(error.to_string()));
            entry.total.message = Some(error.to_string());
            entry.total.status = if error.kind == crate::error::Kind::Skip { Status::Skipped } else { Status::Failed };
        }
        entry.health.state =
            if entry.health.state == StreamState::Active { StreamState::Completed } else { StreamState::Failed };
        drop(entry);
        self.pipes.values().for_each(|(_, bell)| bell.notify_one());
    }

    pub(super) fn take_recent(&self) -> Vec<PipeReport> {
        self.pipes().filter_map(|at| self.entry(at).recent.take()).collect()
    }

    pub(super) fn totals(&self) -> Vec<PipeReport> {
        self.pipes().map(|at| self.entry(at).total.clone()).collect()
    }

    /// One line for each pipe that has committed since the last time.
    pub(super) fn log(&self) {
        for at in self.pipes() {
            let health = self.health(at);
            let (batches, rows) = std::mem::replace(&mut self.entry(at).logged, (health.batches, health.rows_written));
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
