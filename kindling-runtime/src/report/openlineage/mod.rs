//! OpenLineage run events: one job for the pipeline, and one below it for each pipe.

mod facets;
mod transport;

use std::collections::{BTreeMap, HashMap};
use std::sync::Mutex;

use futures::future::BoxFuture;
use kindling_base::Locked;
use kindling_base::error::Result;
use kindling_core::graph::Graph;
use kindling_core::id::EntityId;
use kindling_core::report::{PipeReport, Status};
use kindling_core::signal::Signal;
use serde_json::{Value, json};

use self::facets::{Dataset, PRODUCER, facet};
use self::transport::Transport;
use super::Recorder;
use crate::declare::Project;
use crate::declare::settings::monitoring::OpenLineage;

const RUN_EVENT: &str = "https://openlineage.io/spec/2-0-2/OpenLineage.json#/$defs/RunEvent";

/// Turns signals into OpenLineage events.
pub(super) struct Emitter {
    namespace: String,
    /// The name of the pipeline's job.
    pipeline: String,
    graph: Graph,
    datasets: BTreeMap<EntityId, Vec<Dataset>>,
    transport: Transport,
    open: Mutex<OpenRuns>,
}

/// The ids of the runs that have started and not ended.
#[derive(Default)]
struct OpenRuns {
    pipeline: Option<String>,
    pipes: HashMap<String, String>,
}

impl Emitter {
    pub(super) fn new(project: &Project, settings: &OpenLineage) -> Result<Self> {
        let dataset = |entity| Dataset::all_of(project, entity, &settings.namespace);
        let datasets = project.graph.entities().map(|entity| Ok((entity.id.clone(), dataset(entity)?)));
        Ok(Self {
            namespace: settings.namespace.clone(),
            pipeline: settings.job.clone().unwrap_or_else(crate::declare::program),
            graph: project.graph.clone(),
            datasets: datasets.collect::<Result<_>>()?,
            transport: Transport::new(settings),
            open: Mutex::default(),
        })
    }

    fn event(&self, kind: &str, run_id: &str, job: &str) -> Value {
        json!({
            "eventType": kind,
            "eventTime": super::now(),
            "producer": PRODUCER,
            "schemaURL": RUN_EVENT,
            "run": { "runId": run_id, "facets": {} },
            "job": { "namespace": self.namespace, "name": job, "facets": {} },
            "inputs": [],
            "outputs": [],
        })
    }

    /// Sends the event for the start of the pipe `id`, or for its end if there is a `report`.
    fn send_pipe_event(&self, id: &str, run_id: &str, parent: &str, report: Option<&PipeReport>) {
        let Ok(pipe) = self.graph.find_pipe(id) else { return };
        let kind = report.map_or("START", |report| end_event_type(report.status));
        let mut event = self.event(kind, run_id, &format!("{}.{id}", self.pipeline));
        let parent =
            json!({ "run": { "runId": parent }, "job": { "namespace": self.namespace, "name": self.pipeline } });
        event["run"]["facets"]["parent"] = facet("1-2-0", "ParentRunFacet", parent);
        if let Some(message) = report.filter(|report| report.status == Status::Failed).map(|report| &report.message) {
            let error = json!({ "message": message, "programmingLanguage": "Rust" });
            event["run"]["facets"]["errorMessage"] = facet("1-0-1", "ErrorMessageRunFacet", error);
        }
        // Assertions belong to inputs, so an output with rules is listed as one too.
        let is_judged = report.is_some_and(|report| report.checks.iter().any(|check| check.entity == report.output));
        let read = self.graph.needs(pipe).into_iter().chain(is_judged.then_some(&pipe.output));
        event["inputs"] =
            read.flat_map(|entity| &self.datasets[entity]).map(|dataset| dataset.as_input(report)).collect();
        event["outputs"] =
            self.datasets[&pipe.output].iter().map(|dataset| dataset.as_output(report, &self.datasets)).collect();
        self.transport.send(event);
    }
}

fn end_event_type(status: Status) -> &'static str {
    match status {
        Status::Failed => "FAIL",
        Status::Skipped => "ABORT",
        _ => "COMPLETE",
    }
}

impl Recorder for Emitter {
    fn destination(&self) -> String {
        "the OpenLineage events".into()
    }

    fn on_signal(&self, signal: &Signal) {
        let mut open = self.open.locked();
        let start = |pipe: &str, parent: &str| {
            let run_id = uuid::Uuid::now_v7().to_string();
            self.send_pipe_event(pipe, &run_id, parent, None);
            run_id
        };
        match (signal, open.pipeline.clone()) {
            (Signal::BeforeRun(run), _) => {
                self.transport.send(self.event("START", &run.run_id, &self.pipeline));
                open.pipeline = Some(run.run_id.clone());
            }
            (Signal::BeforePipe(event), Some(parent)) => {
                open.pipes.insert(event.pipe.clone(), start(&event.pipe, &parent));
            }
            (Signal::AfterPipe(report), Some(parent)) => {
                // OpenLineage needs a START event for each run, even for a pipe that never started.
                let run_id = open.pipes.remove(&report.id).unwrap_or_else(|| start(&report.id, &parent));
                self.send_pipe_event(&report.id, &run_id, &parent, Some(report));
            }
            (Signal::AfterRun(report), Some(run_id)) => {
                self.transport.send(self.event(end_event_type(report.status), &run_id, &self.pipeline));
                open.pipeline = None;
            }
            _ => {}
        }
    }

    fn on_stream_totals(&self, report: &kindling_core::report::Report, _: chrono::DateTime<chrono::Utc>) {
        let worked = report.pipes.iter().filter(|pipe| pipe.status != Status::Unchanged);
        worked.for_each(|pipe| self.on_signal(&Signal::AfterPipe(pipe.clone())));
    }

    fn flush(&self) -> BoxFuture<'_, Result<()>> {
        Box::pin(self.transport.flush())
    }
}
