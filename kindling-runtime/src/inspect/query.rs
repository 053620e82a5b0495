//! Reads entities, quarantines and plans for the commands that show them. Nothing here writes, and rules count no rows.

use std::sync::Arc;

use datafusion::prelude::DataFrame;
use kindling_base::error::{ErrorKind, Result, guarded};
use kindling_base::exec::frames;
use kindling_base::hidden::is_internal;
use kindling_base::storage;
use kindling_base::warnings::Warnings;
use kindling_core::entity::Entity;
use kindling_core::lineage::TracedColumn;
use kindling_core::pipe::Pipe;
use kindling_core::report::{PipeReport, Strategy};
use kindling_core::words::unknown;

use crate::attempt::{self, Attempt};
use crate::context::RunContext;
use crate::context::options::{AttemptOptions, Purpose};
use crate::delta::{Table, stats};
use crate::engine::sql;
use crate::intercept::context::AttemptScope;
use crate::judge::{Extent, GateList};
use crate::plan::lineage;
use crate::plan::preflight::{self, Depth};
use crate::plan::reader::Reader;
use crate::read::Contents;
use crate::report::history::{CheckRun, PipeRun};
use crate::signals::Signals;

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
    /// The name of the table in SQL queries.
    pub(crate) name: String,
    pub(crate) path: String,
    pub(crate) all: DataFrame,
}

/// A reader whose rules count nothing, and which sends no signals. It has no report, so it logs its warnings.
fn uncounted_reader(run: &Arc<RunContext>) -> Reader {
    Reader::new(
        run,
        AttemptScope {
            gates: GateList::uncounted(),
            signals: Signals::default(),
            warnings: Warnings::logged(),
            ..run.scope()
        },
    )
}

/// The rows of the entity or table `name`. A source's are as its files have them, before any rule.
pub(crate) async fn read(run: &Arc<RunContext>, name: &str, version: Option<u64>) -> Result<DataFrame> {
    let reader = uncounted_reader(run);
    if let Some(version) = version {
        let entity = run.project.graph.find_entity(name).map_err(kindling_base::error::Error::usage)?;
        reader.opened_as(entity, Contents::Table(at_version(&uncounted_reader(run), entity, version).await?));
    }
    rows_of(&reader, name).await
}

pub(crate) async fn sql(run: &Arc<RunContext>, query: &str) -> Result<DataFrame> {
    let reader = uncounted_reader(run);
    let state = reader.scope.session.state();
    let mut tables = Vec::new();
    for table in sql::tables_of(&state, query).map_err(|error| error.with_kind(ErrorKind::Usage))? {
        tables.push((table.clone(), rows_of(&reader, &table.to_string()).await?));
    }
    sql::plan(state, query, tables).map_err(|error| error.with_kind(ErrorKind::Usage))
}

/// The quarantine tables of the selected pipes.
pub(crate) async fn quarantines(run: &Arc<RunContext>) -> Result<Vec<Quarantined>> {
    let graph = &run.project.graph;
    let session = &run.session;
    let mut found = Vec::new();
    for pipe in run.pipes().filter(|pipe: &&Pipe| !graph.entity(&pipe.output).is_view()) {
        let output = run.output(pipe).await?;
        for name in output.quarantine().names().await? {
            let table = output.quarantine().table(&name).await?;
            let Some(all) = table.frame(session).await? else { continue };
            found.push(Quarantined {
                pipe: pipe.id.clone(),
                entity: graph.find_entity(&name).map_or(name.clone(), |entity| entity.id.to_string()),
                name: format!("quarantine.{}.{name}", pipe.output.parameter()),
                path: storage::display_path(&table.root),
                open: output
                    .quarantine()
                    .open_rows(session, &name)
                    .await?
                    .map_or_else(|| all.clone().limit(0, Some(0)), Ok)?,
                all,
            });
        }
    }
    Ok(found)
}

/// Plans each selected pipe on inputs without rows. Returns its report, which has its lineage, and its plan.
pub(crate) async fn plans(run: &Arc<RunContext>) -> Vec<(PipeReport, Option<DataFrame>)> {
    preflight::plan_pipes(run, Depth::Plans).await
}

/// The strategy that `pipe` would take with its inputs as they are, and the reason. It is `None` if nothing has changed.
pub(crate) async fn strategy(run: &Arc<RunContext>, pipe: &Pipe) -> Result<Option<(Strategy, Option<String>)>> {
    let options = AttemptOptions::first(Purpose::NewRows, run.options.full_refresh);
    match guarded(Box::pin(attempt::explain(&mut Attempt::new(run, pipe, options, true)))).await {
        Err(error) if error.kind() == ErrorKind::Absent && run.output(pipe).await?.last.is_none() => {
            Ok(Some((Strategy::Full, Some(attempt::FIRST_RUN.into()))))
        }
        explained => explained,
    }
}

/// Returns the version of a Delta table that exists, and its row count if the log has it.
pub(crate) async fn version_and_rows(run: &Arc<RunContext>, entity: &Entity) -> Result<Option<(u64, Option<u64>)>> {
    let table = delta_table(&uncounted_reader(run), entity).await?;
    Ok(table.and_then(|table| Some((table.version()?, stats::rows(&table.files())))))
}

/// The columns that `entity` has now.
pub(crate) async fn columns(run: &Arc<RunContext>, entity: &Entity) -> Result<Vec<TracedColumn>> {
    Ok(lineage::traced(&rows_of(&uncounted_reader(run), entity.id.as_str()).await?, Vec::new()))
}

async fn rows_of(reader: &Reader, name: &str) -> Result<DataFrame> {
    match name {
        "kindling.runs" | "kindling_runs" => return reader.run.history.frame::<PipeRun>().await,
        "kindling.checks" | "kindling_checks" => return reader.run.history.frame::<CheckRun>().await,
        _ if name.starts_with("kindling.") => {
            return Err(ErrorKind::Usage.error(unknown("table", name, ["kindling.runs", "kindling.checks"])));
        }
        _ if name.starts_with("quarantine.") => {
            let tables = quarantines(&reader.run).await?;
            let found = tables.iter().find(|table| table.name == name).map(|table| table.all.clone());
            let names = tables.iter().map(|table| &table.name);
            return found.ok_or_else(|| ErrorKind::Usage.error(unknown("quarantine table", name, names)));
        }
        _ => {}
    }
    let entity = reader.run.project.graph.find_entity(name).map_err(kindling_base::error::Error::usage)?;
    let rows = reader.unjudged_rows(entity).await.map_err(|error| match error.kind() {
        ErrorKind::Absent if entity.is_table() => {
            ErrorKind::Absent.error(format!("{error}; run its pipe first, or check `--warehouse`"))
        }
        _ => error,
    })?;
    frames::retain(reader.remove_unreadable(entity, rows, Extent::Whole)?, |name| !is_internal(name))
}

async fn delta_table(reader: &Reader, entity: &Entity) -> Result<Option<Table>> {
    if !entity.is_delta() {
        return Ok(None);
    }
    Ok(if let Contents::Table(table) = reader.contents(entity).await? { Some(table) } else { None })
}

async fn at_version(reader: &Reader, entity: &Entity, version: u64) -> Result<Table> {
    let id = &entity.id;
    let table = delta_table(reader, entity).await?;
    let table =
        table.ok_or_else(|| ErrorKind::Usage.error(format!("`{id}` is no Delta table, so it has no versions")))?;
    match table.version() {
        None => Ok(table),
        Some(latest) if version > latest => {
            Err(ErrorKind::Usage.error(format!("`{id}` has no version {version}; its latest is {latest}")))
        }
        Some(_) => table.load(Some(version)).await,
    }
}
