//! Starts each pipe as soon as those it depends on have ended.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use kindling_base::error::Error;
use kindling_core::report::{CheckResult, PipeReport, Status};
use tokio_util::task::AbortOnDropHandle;
use tracing::Instrument;

use super::stored_rules;
use crate::attempt::retry;
use crate::context::options::{OnError, Purpose};
use crate::context::{RunContext, empty_report};

/// The reports of the selected pipes, in the graph's order. `checks` are those of the run's start.
pub(crate) async fn run(run: &Arc<RunContext>, purpose: Purpose, checks: &[CheckResult]) -> Vec<PipeReport> {
    let graph = &run.project.graph;
    let selected = &run.selection.pipes;
    let jobs = run.jobs();
    let stop = run.interrupt.child_token();
    let mut waiting: BTreeMap<usize, BTreeSet<usize>> =
        selected.iter().map(|&at| (at, upstream(run, at, &|at| selected.contains(&at)))).collect();
    let mut reports: BTreeMap<usize, PipeReport> = BTreeMap::new();
    // For each pipe that failed or was skipped for a failure, what failed.
    let mut failed_upstream: BTreeMap<usize, String> = BTreeMap::new();
    let mut running = FuturesUnordered::new();
    loop {
        while running.len() < jobs
            && let Some((&at, needs)) =
                waiting.iter().find(|(_, needs)| needs.iter().all(|need| reports.contains_key(need)))
        {
            let pipe = &graph.pipes()[at];
            let failure = match run.options.on_error {
                OnError::SkipDependents => needs.iter().find_map(|need| failed_upstream.get(need)).cloned(),
                OnError::FailFast => failed_upstream.values().next().cloned(),
                OnError::Continue => None,
            };
            let failure = stored_rules::blocker(run, pipe, checks).or(failure);
            waiting.remove(&at);
            if failure.is_some() || run.interrupt.is_cancelled() {
                failed_upstream.extend(failure.clone().map(|failure| (at, failure)));
                let reason = failure.unwrap_or_else(|| "the run was interrupted".into());
                run.announce(reports.entry(at).or_insert(empty_report(pipe, Status::Skipped, Some(reason))));
            } else {
                let span = tracing::info_span!("pipe", id = pipe.id, output = %pipe.output);
                let task = AbortOnDropHandle::new(tokio::spawn(
                    retry::run(run.clone(), at, purpose, stop.clone()).instrument(span),
                ));
                running.push(async move {
                    (
                        at,
                        task.await.unwrap_or_else(|error| {
                            empty_report(pipe, Status::Failed, Some(Error::from(error).to_string()))
                        }),
                    )
                });
            }
        }
        let Some((at, report)) = running.next().await else {
            return reports.into_values().collect();
        };
        if report.status == Status::Failed {
            failed_upstream.insert(at, format!("`{}` failed", report.id));
            if run.options.on_error == OnError::FailFast {
                stop.cancel();
            }
        }
        run.announce(reports.entry(at).or_insert(report));
    }
}

/// The pipes that the one at `at` waits for, of those that take part. A view that does not is still
/// computed, so what it reads counts.
pub(crate) fn upstream(run: &RunContext, at: usize, takes_part: &(dyn Fn(usize) -> bool + Sync)) -> BTreeSet<usize> {
    let graph = &run.project.graph;
    let through = |need: usize| match takes_part(need) {
        true => BTreeSet::from([need]),
        false if graph.entity(&graph.pipes()[need].output).is_table() => BTreeSet::new(),
        false => upstream(run, need, takes_part),
    };
    graph.upstream(at).into_iter().flat_map(through).collect()
}
