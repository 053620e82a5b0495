//! A run: checks the plans, judges the rules with `at`, and takes each selected pipe to its commit.

mod schedule;
pub(crate) mod stored_rules;

use std::sync::Arc;

use kindling_base::error::Result;
use kindling_core::report::{PipeReport, Report, Status};
use kindling_core::validation::At;
use tracing::Instrument;

use crate::context::RunContext;
use crate::context::options::Purpose;
use crate::declare::forgotten;
use crate::plan::preflight;

pub(crate) use self::schedule::upstream;

pub(crate) async fn run(run: Arc<RunContext>, purpose: Purpose) -> Result<Report> {
    run.require_pipes()?;
    let span = tracing::info_span!("run", id = run.run_id);
    let work = async {
        run.announce_run();
        let planned = preflight::reports(&run, preflight::Depth::BeforeRun).await;
        let report = if planned.iter().any(|pipe| pipe.status == Status::Failed) {
            run.warn_of_unread_params();
            run.report(planned.into_iter().map(|pipe| not_started(&run, pipe)).collect(), Vec::new())
        } else {
            let mut checks = stored_rules::judge_at(&run, At::Start).await;
            let pipes = schedule::run(&run, purpose, &checks).await;
            checks.extend(stored_rules::judge_at(&run, At::End).await);
            run.warn_of_unread_params();
            run.report(pipes, checks)
        };
        run.finish(report).await
    };
    Ok(work.instrument(span).await)
}

/// The report of a pipe in a run that did not start, because the preflight found a mistake.
fn not_started(run: &RunContext, mut pipe: PipeReport) -> PipeReport {
    if pipe.status != Status::Failed {
        pipe.status = Status::Skipped;
        pipe.message = Some("nothing was run, because another pipe has a mistake".into());
    }
    run.announce(&pipe);
    pipe
}

pub(crate) async fn check(run: Arc<RunContext>) -> Result<Report> {
    run.require_any_pipe()?;
    let pipes = preflight::reports(&run, preflight::Depth::Everything).await;
    run.warn_of_unread_params();
    let mut report = run.report(pipes, Vec::new());
    report.warnings.extend(forgotten::warnings(&run.project));
    Ok(report)
}

pub(crate) async fn validate(run: Arc<RunContext>) -> Report {
    let checks = stored_rules::judge_all(&run).await;
    run.finish(run.report(Vec::new(), checks)).await
}
