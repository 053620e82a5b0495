//! Starts each pipe as soon as those it depends on have ended.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use kindling_core::report::{PipeReport, Status};
use tokio_util::task::AbortOnDropHandle;
use tracing::Instrument;

use super::options::OnError;
use super::{Purpose, RunState, idle, retry};
use crate::error::Error;

/// The reports of the selected pipes, in the graph's order.
pub(super) async fn run(run: &Arc<RunState>, purpose: Purpose) -> Vec<PipeReport> {
    let (graph, selected) = (&run.project.graph, &run.selection.pipes);
    let jobs = run.jobs();
    let stop = run.interrupt.child_token();
    let mut waiting: BTreeMap<usize, BTreeSet<usize>> =
        selected.iter().map(|&at| (at, upstream(run, at, &|at| selected.contains(&at)))).collect();
    let mut reports: BTreeMap<usize, PipeReport> = BTreeMap::new();
    // For each pipe that failed or was skipped for a failure, the pipe that failed.
    let mut blame: BTreeMap<usize, usize> = BTreeMap::new();
    let mut running = FuturesUnordered::new();
    loop {
        while running.len() < jobs
            && let Some((&at, needs)) =
                waiting.iter().find(|(_, needs)| needs.iter().all(|need| reports.contains_key(need)))
        {
            let pipe = &graph.pipes()[at];
            let culprit = match run.options.on_error {
                OnError::SkipDependents => needs.iter().find_map(|need| blame.get(need)).copied(),
                OnError::FailFast => blame.values().next().copied(),
                OnError::Continue => None,
            };
            waiting.remove(&at);
            if culprit.is_some() || run.interrupt.is_cancelled() {
                let reason = culprit.map_or("the run was interrupted".into(), |culprit| {
                    format!("`{}` failed", graph.pipes()[culprit].id)
                });
                blame.extend(culprit.map(|culprit| (at, culprit)));
                run.announce(reports.entry(at).or_insert(idle(pipe, Status::Skipped, Some(reason))));
            } else {
                let span = tracing::info_span!("pipe", id = pipe.id, output = %pipe.output);
                let task = AbortOnDropHandle::new(tokio::spawn(
                    retry::run(run.clone(), at, purpose, stop.clone()).instrument(span),
                ));
                running.push(async move {
                    (
                        at,
                        task.await
                            .unwrap_or_else(|error| idle(pipe, Status::Failed, Some(Error::from(error).to_string()))),
                    )
                });
            }
        }
        let Some((at, report)) = running.next().await else {
            return reports.into_values().collect();
        };
        if report.status == Status::Failed {
            blame.insert(at, at);
            if run.options.on_error == OnError::FailFast {
                stop.cancel();
            }
        }
        run.announce(reports.entry(at).or_insert(report));
    }
}

/// The pipes that the one at `at` waits for, of those that take part. A view that does not is still
/// computed, so what it reads counts.
pub(super) fn upstream(run: &RunState, at: usize, takes_part: &(dyn Fn(usize) -> bool + Sync)) -> BTreeSet<usize> {
    let graph = &run.project.graph;
    let through = |need: usize| match takes_part(need) {
        true => BTreeSet::from([need]),
        false if graph.entity(&graph.pipes()[need].output).is_table() => BTreeSet::new(),
        false => upstream(run, need, takes_part),
    };
    graph.upstream(at).into_iter().flat_map(through).collect()
}
