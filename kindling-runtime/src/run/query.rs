//! Reads entities, quarantines and plans for people. Nothing here writes, and nothing is counted.

use std::sync::Arc;

use datafusion::prelude::DataFrame;
use kindling_core::entity::Entity;
use kindling_core::outline::Traced;
use kindling_core::pipe::Pipe;
use kindling_core::report::PipeReport;
use kindling_core::words::unknown;

use super::reader::Reader;
use super::rehearsal::{self, Depth};
use super::{RunState, outline};
use crate::delta::{Table, stats};
use crate::engine::{frames, sql};
use crate::error::{Kind, Result};
use crate::hidden::is_internal;
use crate::history::{CheckRun, PipeRun};
use crate::intercept::context::Scope;
use crate::rules::{Docket, Extent};
use crate::signals::Signals;
use crate::source::Contents;
use crate::storage;

/// One quarantine table.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Quarantined {
    /// The id of the pipe that it belongs to.
    pub pipe: String,
    /// The id of the entity whose rows were judged.
    pub entity: String,
    /// The rows that are still open.
    pub open: DataFrame,
    /// What `sql` knows it by.
    pub(crate) name: String,
    pub(crate) path: String,
    pub(crate) all: DataFrame,
}

impl RunState {
    fn onlooker(self: &Arc<Self>) -> Reader {
        Reader::new(self, Scope { docket: Docket::silent(), signals: Signals::default(), ..self.scope() })
    }

    /// The rows of the entity or table `name`. A source's are as its files have them, before any rule.
    pub(crate) async fn read(self: &Arc<Self>, name: &str, version: Option<u64>) -> Result<DataFrame> {
        let reader = self.onlooker();
        if let Some(version) = version {
            let entity = self.project.graph.find_entity(name).map_err(crate::Error::usage)?;
            reader.opened_as(entity, Contents::Table(self.onlooker().at_version(entity, version).await?));
        }
        reader.look_at(name).await
    }

    pub(crate) async fn sql(self: &Arc<Self>, query: &str) -> Result<DataFrame> {
        let reader = self.onlooker();
        let (state, mut tables) = (reader.scope.session.state(), Vec::new());
        for table in sql::tables_of(&state, query).map_err(|error| error.with_kind(Kind::Usage))? {
            tables.push((table.clone(), reader.look_at(&table.to_string()).await?));
        }
        sql::plan(state, query, tables).map_err(|error| error.with_kind(Kind::Usage))
    }

    /// The quarantine tables of the selected pipes.
    pub(crate) async fn quarantines(self: &Arc<Self>) -> Result<Vec<Quarantined>> {
        let (graph, session, mut found) = (&self.project.graph, &self.session, Vec::new());
        for pipe in self.pipes().filter(|pipe: &&Pipe| !graph.entity(&pipe.output).is_view()) {
            let output = self.output(pipe).await?;
            for name in output.quarantine_names().await? {
                let table = output.quarantine_table(&name).await?;
                let Some(all) = table.frame(session).await? else { continue };
                found.push(Quarantined {
                    pipe: pipe.id.clone(),
                    entity: graph.find_entity(&name).map_or(name.clone(), |entity| entity.id.to_string()),
                    name: format!("quarantine.{}.{name}", pipe.output.parameter()),
                    path: storage::shown(&table.root),
                    open: output.open_rows(session, &name).await?.map_or_else(|| all.clone().limit(0, Some(0)), Ok)?,
                    all,
                });
            }
        }
        Ok(found)
    }

    /// Each selected pipe's report, which has its outline, and its plan, on inputs without rows.
    pub(crate) async fn plans(self: &Arc<Self>) -> Vec<(PipeReport, Option<DataFrame>)> {
        rehearsal::rehearse(self, Depth::Plans).await
    }

    /// The version of a Delta table that exists, and its rows if the log tells them.
    pub(crate) async fn standing(self: &Arc<Self>, entity: &Entity) -> Result<Option<(u64, Option<u64>)>> {
        let table = self.onlooker().table(entity).await?;
        Ok(table.and_then(|table| Some((table.version()?, stats::rows(&table.files())))))
    }

    /// The columns that `entity` has now.
    pub(crate) async fn columns(self: &Arc<Self>, entity: &Entity) -> Result<Vec<Traced>> {
        Ok(outline::traced(&self.onlooker().look_at(entity.id.as_str()).await?, Vec::new()))
    }
}

impl Reader {
    async fn look_at(&self, name: &str) -> Result<DataFrame> {
        match name {
            "kindling.runs" | "kindling_runs" => return self.run.history.frame::<PipeRun>().await,
            "kindling.checks" | "kindling_checks" => return self.run.history.frame::<CheckRun>().await,
            _ if name.starts_with("kindling.") => {
                return Err(Kind::Usage.error(unknown("table", name, ["kindling.runs", "kindling.checks"])));
            }
            _ if name.starts_with("quarantine.") => {
                let tables = self.run.quarantines().await?;
                let found = tables.iter().find(|table| table.name == name).map(|table| table.all.clone());
                let names = tables.iter().map(|table| &table.name);
                return found.ok_or_else(|| Kind::Usage.error(unknown("quarantine table", name, names)));
            }
            _ => {}
        }
        let entity = self.run.project.graph.find_entity(name).map_err(crate::Error::usage)?;
        let rows = self.arriving(entity).await.map_err(|error| match error.kind {
            Kind::Absent if entity.is_table() => {
                Kind::Absent.error(format!("{error}; run its pipe first, or check `--warehouse`"))
            }
            _ => error,
        })?;
        frames::retain(self.screen(entity, rows, Extent::Whole)?, |name| !is_internal(name))
    }

    async fn table(&self, entity: &Entity) -> Result<Option<Table>> {
        if !entity.is_delta() {
            return Ok(None);
        }
        Ok(if let Contents::Table(table) = self.contents(entity).await? { Some(table) } else { None })
    }

    async fn at_version(&self, entity: &Entity, version: u64) -> Result<Table> {
        let id = &entity.id;
        let table = self.table(entity).await?;
        let table =
            table.ok_or_else(|| Kind::Usage.error(format!("`{id}` is no Delta table, so it has no versions")))?;
        match table.version() {
            None => Ok(table),
            Some(latest) if version > latest => {
                Err(Kind::Usage.error(format!("`{id}` has no version {version}; its latest is {latest}")))
            }
            Some(_) => table.load(Some(version)).await,
        }
    }
}
