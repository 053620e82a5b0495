//! One pipe's loop: a batch, and then a wait for the next reason to look.

use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use futures::future::BoxFuture;
use kindling_core::pipe::Pipe;
use kindling_core::report::{CheckStatus, Status};
use kindling_core::stream::Trigger;

use super::Stream;
use super::upkeep::Upkeep;
use crate::error::{Error, Kind, Result};
use crate::run::attempt::Manner;
use crate::run::options::OnError;
use crate::run::retry::{self, Turn};
use crate::run::{Purpose, RunState, schedule};

/// Under `continuous`, the first pause after a look that found nothing. It doubles up to the next.
const IDLE: Duration = Duration::from_millis(5);
const LONGEST_IDLE: Duration = Duration::from_millis(100);
/// How often a pipe looks whose inputs all ring for it. Someone else may still change them.
const BELLS_ONLY: Duration = Duration::from_secs(1);
const LONGEST_BACKOFF: Duration = Duration::from_secs(30);

/// Returns an error if the pipe ends for a reason that is no batch's.
pub(super) fn run(stream: Arc<Stream>, at: usize) -> BoxFuture<'static, Result<()>> {
    Box::pin(async move {
        let pipe = &stream.run.project.graph.pipes()[at];
        // Under a trigger that ends, every pipe must.
        let own = pipe.trigger.filter(|_| !stream.trigger.is_finite());
        let upstream = |at| schedule::upstream(&stream.run, at, &|at| stream.board.pipes().any(|known| known == at));
        let mut worker = Worker {
            trigger: own.unwrap_or(stream.trigger),
            keeps_own_time: matches!(own, Some(Trigger::Every(_))),
            upstream: upstream(at).into_iter().collect(),
            readers: stream.board.pipes().filter(|&other| upstream(other).contains(&at)).collect(),
            reads_outside: reads_outside(&stream.run, pipe),
            idle: IDLE,
            upkeep: Upkeep::new(at),
            stream: &stream,
            pipe,
            at,
        };
        let ended = worker.work().await;
        worker.upkeep.settle(&stream.run, true).await;
        ended
    })
}

/// Whether anything but the stream's own pipes can give `pipe` work.
fn reads_outside(run: &RunState, pipe: &Pipe) -> bool {
    let (graph, needs) = (&run.project.graph, run.project.graph.needs(pipe));
    needs.is_empty()
        || needs.into_iter().any(|id| match graph.producer(id) {
            Some(view) if graph.entity(id).is_view() => reads_outside(run, view),
            _ => run.pipes().all(|pipe| pipe.output != *id),
        })
}

struct Worker<'a> {
    stream: &'a Stream,
    pipe: &'a Pipe,
    at: usize,
    trigger: Trigger,
    /// A pipe with an interval of its own is not woken by commits.
    keeps_own_time: bool,
    upstream: Vec<usize>,
    readers: Vec<usize>,
    reads_outside: bool,
    /// The pause after the next look that finds nothing.
    idle: Duration,
    upkeep: Upkeep,
}

impl Worker<'_> {
    async fn work(&mut self) -> Result<()> {
        let (Stream { run, board, finish, .. }, is_finite) = (self.stream, self.trigger.is_finite());
        if is_finite && !self.await_upstream().await? {
            return Ok(());
        }
        let mut manner = Manner { settles: !is_finite, ..Manner::new(Purpose::NewRows, false) };
        let (mut failures, mut idle_checks) = (0, Vec::new());
        loop {
            let is_last = is_finite || (!self.reads_outside && self.upstream.iter().all(|&at| board.has_ended(at)));
            let Some(Ok(job)) = finish.run_until_cancelled(self.stream.jobs.acquire()).await else { return Ok(()) };
            board.begin(self.at)?;
            let began = Instant::now();
            let turn = retry::batch(run, self.at, manner, &run.interrupt).await;
            drop(job);
            self.tell(&turn, &mut idle_checks);
            if turn.report.version.is_some() {
                self.upkeep.after_commit(run).await;
            }
            self.upkeep.settle(run, false).await;

            if let Some(error) = &turn.error
                && (turn.report.status == Status::Failed || turn.is_skipped())
            {
                failures += 1;
                let Some(pause) = self.after_failure(&turn, error, failures) else { return Ok(()) };
                finish.run_until_cancelled(tokio::time::sleep(pause)).await;
                manner.as_of = SystemTime::now();
                continue;
            }
            failures = 0;
            if turn.backlog.more && self.trigger != Trigger::Once {
                continue;
            }
            if is_last {
                return Ok(());
            }
            let pause = self.pause(&turn, began.elapsed());
            let was_rung = tokio::select! {
                () = finish.cancelled() => return Ok(()),
                () = board.bell(self.at).notified(), if !self.keeps_own_time => true,
                () = tokio::time::sleep(pause) => false,
            };
            // Only an interval is a reason to run on inputs that have not changed, as a plan with `now()` would.
            (manner.lazy, manner.as_of) = (was_rung || self.trigger == Trigger::Continuous, SystemTime::now());
        }
    }

    /// How long to wait after so many `failures` in a row, or `None` if the pipe ends with this one.
    fn after_failure(&self, turn: &Turn, error: &Error, failures: u32) -> Option<Duration> {
        let has_failed = turn.report.status == Status::Failed;
        if self.trigger.is_finite() || (has_failed && !turn.was_idle && !error.may_pass()) {
            tracing::error!("{}: {}: {error}", self.pipe.id, turn.report.status);
            if has_failed && self.stream.run.options.on_error == OnError::FailFast {
                self.stream.finish.cancel();
            }
            return None;
        }
        let pause = retry::backoff(failures).min(LONGEST_BACKOFF);
        tracing::warn!("{}: {error}; trying again in {}", self.pipe.id, humantime::format_duration(pause));
        Some(pause)
    }

    /// How long to wait after a turn that `took` so long and left no backlog, unless a bell rings.
    fn pause(&mut self, turn: &Turn, took: Duration) -> Duration {
        match self.trigger {
            Trigger::Every(interval) => interval.saturating_sub(took),
            _ if !self.reads_outside => BELLS_ONLY,
            _ if turn.report.version.is_some() => {
                self.idle = IDLE;
                Duration::ZERO
            }
            _ => {
                let pause = self.idle;
                self.idle = (pause * 2).min(LONGEST_IDLE);
                // A look at a large folder is dear, and should not take most of the time.
                if self.idle == LONGEST_IDLE { pause.max(took.min(BELLS_ONLY) * 4) } else { pause }
            }
        }
    }

    /// A pipe that ends starts when those before it that end have. Returns `false` if the stream stopped first.
    async fn await_upstream(&self) -> Result<bool> {
        let Stream { run, board, finish, trigger, .. } = self.stream;
        let pipes = run.project.graph.pipes();
        for &at in
            self.upstream.iter().filter(|&&at| trigger.is_finite() || pipes[at].trigger.is_some_and(Trigger::is_finite))
        {
            while !board.has_ended(at) {
                if finish.run_until_cancelled(board.bell(self.at).notified()).await.is_none() {
                    return Ok(false);
                }
            }
            if board.has_failed(at) && run.options.on_error != OnError::Continue {
                return Err(Kind::Skip.error(format!("`{}` failed", pipes[at].id)));
            }
        }
        Ok(true)
    }

    /// Tells the board, the listeners and the pipes downstream. Of a look that found nothing to do, listeners
    /// hear only the checks that end otherwise than those in `idle_checks`, which are the last such look's.
    fn tell(&self, turn: &Turn, idle_checks: &mut Vec<CheckStatus>) {
        let Stream { run, board, .. } = self.stream;
        board.note(self.at, turn);
        let statuses = turn.report.checks.iter().map(|check| check.status).collect();
        if turn.has_begun || turn.report.status == Status::Failed {
            run.announce(&turn.report);
        } else if std::mem::replace(idle_checks, statuses) != *idle_checks {
            turn.report.checks.iter().for_each(|check| run.announce_check(check));
        }
        if turn.report.version.is_some() {
            self.readers.iter().for_each(|&at| board.bell(at).notify_one());
        }
    }
}
