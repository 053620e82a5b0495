//! Gathers all that the page shows.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::compute::concat_batches;
use datafusion::prelude::ident;
use kindling_base::error::Result;
use kindling_core::report::{CheckStatus, Status};

use crate::commit::quarantine::QUARANTINED_AT;
use crate::context::RunContext;
use crate::inspect::diagram::Diagram;
use crate::inspect::{Description, describe, query};
use crate::report::history::trends::{TREND_RUNS, Trends};
use crate::report::history::{CheckRun, PipeRun};

const SAMPLE_ROWS: usize = 10;
const RECENT_RUNS: usize = 10;

/// The data from which the page is rendered.
pub(super) struct PageData {
    pub(super) name: String,
    pub(super) diagram: Diagram,
    /// In the order of the diagram's nodes.
    pub(super) entities: Vec<EntityData>,
    pub(super) trends: Trends,
}

/// The description, past runs, checks and quarantined rows of one entity.
pub(super) struct EntityData {
    pub(super) about: Description,
    /// The runs of the entity's pipe, oldest first, without those that found nothing new.
    pub(super) runs: Vec<PipeRun>,
    /// The results of each check that the entity's pipe makes, or that is made on the entity outside any pipe, oldest
    /// first.
    pub(super) checks: Vec<Vec<CheckRun>>,
    pub(super) quarantines: Vec<QuarantineSample>,
}

/// The newest open rows of one quarantine table.
pub(super) struct QuarantineSample {
    pub(super) entity: String,
    pub(super) table: String,
    pub(super) open: u64,
    pub(super) rows: RecordBatch,
}

impl PageData {
    /// `with_upstream` is `run` with the upstream pipes selected too. Columns are traced through those.
    pub(super) async fn gather(run: &Arc<RunContext>, with_upstream: &Arc<RunContext>) -> Result<Self> {
        let graph = &run.project.graph;
        let selected = &run.selection.entities;
        let runs = run.history.runs(&run.pipes().map(|pipe| pipe.id.as_str()).collect(), TREND_RUNS).await?;
        let judged: BTreeSet<_> = graph.entities().map(|entity| entity.id.as_str()).collect();
        let mut checks: BTreeMap<_, Vec<CheckRun>> = BTreeMap::new();
        for check in run.history.checks(&judged, TREND_RUNS).await? {
            checks.entry((check.pipe.clone(), check.entity.clone(), check.name.clone())).or_default().push(check);
        }
        let mut samples: BTreeMap<String, Vec<QuarantineSample>> = BTreeMap::new();
        for table in query::quarantines(run).await? {
            let open = table.open.clone().count().await? as u64;
            let newest =
                table.open.sort(vec![ident(QUARANTINED_AT).sort(false, false)])?.limit(0, Some(SAMPLE_ROWS))?;
            let batches = newest.collect().await?;
            if let Some(first) = batches.first().filter(|_| open > 0) {
                let rows = concat_batches(first.schema_ref(), &batches)?;
                samples.entry(table.pipe).or_default().push(QuarantineSample {
                    entity: table.entity,
                    table: table.name,
                    open,
                    rows,
                });
            }
        }

        let diagram = Diagram::new(graph, selected);
        let mut described = describe(with_upstream, selected).await?;
        described.sort_by_cached_key(|about| diagram.nodes.iter().position(|node| node.id == about.listing.id));
        let entity_data = |about: Description| {
            let id = &about.listing.id;
            let pipe = &about.listing.pipe;
            let own = runs.iter().filter(|run| Some(&run.pipe) == pipe.as_ref() && run.status != Status::Unchanged);
            let runs: Vec<_> = own.cloned().collect();
            // A check that is missing from the pipe's last successful run has been removed from the pipe.
            let since = runs.iter().rfind(|run| run.status == Status::Succeeded).map(|run| run.started_at);
            let is_own = |check: &CheckRun| match &check.pipe {
                Some(_) => check.pipe == *pipe && Some(check.started_at) >= since,
                None => check.entity == *id && about.rules.iter().any(|rule| rule.name == check.name),
            };
            EntityData {
                checks: checks.values().filter(|results| results.last().is_some_and(is_own)).cloned().collect(),
                quarantines: pipe.as_ref().and_then(|pipe| samples.remove(pipe)).unwrap_or_default(),
                runs,
                about,
            }
        };
        Ok(Self {
            name: crate::declare::program(),
            entities: described.into_iter().map(entity_data).collect(),
            trends: Trends::of(&runs, RECENT_RUNS),
            diagram,
        })
    }
}

impl EntityData {
    /// Returns the last result of each check.
    pub(super) fn results(&self) -> impl Iterator<Item = &CheckRun> {
        self.checks.iter().filter_map(|results| results.last())
    }

    /// Returns the worst of the last statuses of the entity's pipe and checks, as a word that is also a CSS class.
    pub(super) fn status(&self) -> String {
        let any = |status| self.results().any(|check| check.status == status);
        match self.about.last_run.as_ref().map(|run| run.status) {
            Some(Status::Failed) => "failed".into(),
            Some(Status::Skipped) => "skipped".into(),
            _ if any(CheckStatus::Failed) => "failed".into(),
            _ if any(CheckStatus::Warning) => "warning".into(),
            Some(status) => status.to_string(),
            None if self.about.listing.pipe.is_some() => "new".into(),
            None => "source".into(),
        }
    }

    pub(super) fn open_rows(&self) -> u64 {
        self.quarantines.iter().map(|sample| sample.open).sum()
    }
}
