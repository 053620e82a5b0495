//! Reads entities and quarantines for people. Nothing here writes, and nothing is counted.

use std::sync::Arc;

use datafusion::prelude::DataFrame;
use kindling_core::pipe::Pipe;

use super::RunState;
use super::reader::Reader;
use crate::engine::{frames, is_internal, sql};
use crate::error::{Kind, Result};
use crate::intercept::context::Scope;
use crate::rules::{Docket, Extent};
use crate::signals::Signals;
use crate::storage;

/// One quarantine table.
pub(crate) struct Quarantined {
    pub(crate) pipe: String,
    pub(crate) entity: String,
    pub(crate) path: String,
    pub(crate) open: DataFrame,
    pub(crate) all: DataFrame,
}

impl RunState {
    fn onlooker(self: &Arc<Self>) -> Reader {
        Reader::new(self, Scope { docket: Docket::silent(), signals: Signals::default(), ..self.scope(1, false) })
    }

    /// The rows of the entity `name`. A source's are as its files have them, before any rule.
    pub(crate) async fn read(self: &Arc<Self>, name: &str) -> Result<DataFrame> {
        read(&self.onlooker(), name).await
    }

    pub(crate) async fn sql(self: &Arc<Self>, query: &str) -> Result<DataFrame> {
        let reader = self.onlooker();
        let (state, mut tables) = (reader.scope.session.state(), Vec::new());
        for table in sql::tables_of(&state, query).map_err(|error| error.with_kind(Kind::Usage))? {
            tables.push((table.clone(), read(&reader, &table.to_string()).await?));
        }
        sql::plan(state, query, tables).map_err(|error| error.with_kind(Kind::Usage))
    }

    /// The quarantine tables of the selected pipes.
    pub(crate) async fn quarantines(self: &Arc<Self>) -> Result<Vec<Quarantined>> {
        let (graph, session, mut found) = (&self.project.graph, self.onlooker().scope.session, Vec::new());
        for pipe in self.pipes().filter(|pipe: &&Pipe| graph.entity(&pipe.output).is_table()) {
            let output = self.output(pipe).await?;
            for name in output.quarantine_names().await? {
                let table = output.quarantine_table(&name).await?;
                let Some(all) = table.frame(&session).await? else { continue };
                let open =
                    output.open_rows(&session, &name).await?.map_or_else(|| all.clone().limit(0, Some(0)), Ok)?;
                let entity = graph.find_entity(&name).map_or(name, |entity| entity.id.to_string());
                found.push(Quarantined { pipe: pipe.id.clone(), entity, path: storage::shown(&table.root), open, all });
            }
        }
        Ok(found)
    }
}

async fn read(reader: &Reader, name: &str) -> Result<DataFrame> {
    let entity = reader.run.project.graph.find_entity(name).map_err(|problem| Kind::Usage.error(problem))?;
    let rows = reader.arriving(entity).await.map_err(|error| match error.kind {
        Kind::Absent if entity.is_table() => {
            Kind::Absent.error(format!("{error}; run its pipe first, or check `--warehouse`"))
        }
        _ => error,
    })?;
    frames::retain(reader.screen(entity, rows, Extent::Whole)?, |name| !is_internal(name))
}
