//! Gathers all that the page shows.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::compute::concat_batches;
use datafusion::prelude::ident;
use kindling_core::report::{CheckStatus, Status};

use crate::commit::quarantine::QUARANTINED_AT;
use crate::error::Result;
use crate::history::trends::{DEPTH, Trends};
use crate::history::{CheckRun, PipeRun};
use crate::inspect::diagram::Diagram;
use crate::inspect::{Description, describe};
use crate::run::RunState;

const SAMPLE_ROWS: usize = 10;
const RECENT_RUNS: usize = 10;

pub(super) struct Facts {
    pub(super) name: String,
    pub(super) diagram: Diagram,
    /// In the order of the diagram's nodes.
    pub(super) entities: Vec<Subject>,
    pub(super) trends: Trends,
}

pub(super) struct Subject {
    pub(super) about: Description,
    /// The runs of its pipe that did something, oldest first.
    pub(super) runs: Vec<PipeRun>,
    /// The results of each check that its pipe makes, or that is made of it alone, oldest first.
    pub(super) checks: Vec<Vec<CheckRun>>,
    pub(super) quarantines: Vec<Sample>,
}

/// The newest open rows of one quarantine table.
pub(super) struct Sample {
    pub(super) entity: String,
    pub(super) table: String,
    pub(super) open: u64,
    pub(super) rows: RecordBatch,
}

impl Facts {
    /// `whole` is the same run with what is upstream too, through which columns are traced.
    pub(super) async fn gather(run: &Arc<RunState>, whole: &Arc<RunState>) -> Result<Self> {
        let (graph, selected) = (&run.project.graph, &run.selection.entities);
        let runs = run.history.runs(&run.pipes().map(|pipe| pipe.id.as_str()).collect(), DEPTH).await?;
        let judged: BTreeSet<_> = graph.entities().map(|entity| entity.id.as_str()).collect();
        let mut checks: BTreeMap<_, Vec<CheckRun>> = BTreeMap::new();
        for check in run.history.checks(&judged, DEPTH).await? {
            checks.entry((check.pipe.clone(), check.entity.clone(), check.name.clone())).or_default().push(check);
        }
        let mut samples: BTreeMap<String, Vec<Sample>> = BTreeMap::new();
        for table in run.quarantines().await? {
            let open = table.open.clone().count().await? as u64;
            let newest =
                table.open.sort(vec![ident(QUARANTINED_AT).sort(false, false)])?.limit(0, Some(SAMPLE_ROWS))?;
            let batches = newest.collect().await?;
            if let Some(first) = batches.first().filter(|_| open > 0) {
                let rows = concat_batches(first.schema_ref(), &batches)?;
                samples.entry(table.pipe).or_default().push(Sample {
                    entity: table.entity,
                    table: table.name,
                    open,
                    rows,
                });
            }
        }

        let diagram = Diagram::new(graph, selected);
        let mut described = describe(whole, selected).await?;
        described.sort_by_cached_key(|about| diagram.nodes.iter().position(|node| node.id == about.listing.id));
        let subject = |about: Description| {
            let (id, pipe) = (&about.listing.id, &about.listing.pipe);
            let own = runs.iter().filter(|run| Some(&run.pipe) == pipe.as_ref() && run.status != Status::Unchanged);
            let runs: Vec<_> = own.cloned().collect();
            // A check that the pipe's last success did not make is one that it no longer has.
            let since = runs.iter().rfind(|run| run.status == Status::Succeeded).map(|run| run.started_at);
            let is_own = |check: &CheckRun| match &check.pipe {
                Some(_) => check.pipe == *pipe && Some(check.started_at) >= since,
                None => check.entity == *id && about.rules.iter().any(|rule| rule.name == check.name),
            };
            Subject {
                checks: checks.values().filter(|results| results.last().is_some_and(is_own)).cloned().collect(),
                quarantines: pipe.as_ref().and_then(|pipe| samples.remove(pipe)).unwrap_or_default(),
                runs,
                about,
            }
        };
        Ok(Self {
            name: crate::project::program(),
            entities: described.into_iter().map(subject).collect(),
            trends: Trends::of(&runs, RECENT_RUNS),
            diagram,
        })
    }
}

impl Subject {
    /// The last result of each check.
    pub(super) fn results(&self) -> impl Iterator<Item = &CheckRun> {
        self.checks.iter().filter_map(|results| results.last())
    }

    /// The worst of how its pipe and its checks last ended, as a word that is also a class.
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
