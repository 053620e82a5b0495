//! Keeps the exports of a table in step with it.
//!
//! An export follows the commit, and goes from whatever version it has to the latest. So one that failed, or was cut
//! short, is caught up by the next run.

mod csv;
mod file;
mod notes;
mod update;

use std::sync::Arc;

use futures::future::BoxFuture;
use kindling_base::Locked;
use kindling_base::error::{Error, Result};
use kindling_base::storage;
use kindling_base::warnings::Warnings;
use kindling_connectors::export::{ExportedTable, Position, Takes, Target};
use kindling_core::entity::Entity;
use kindling_core::export::{Export, ExportFormat};
use kindling_core::pipe::Pipe;

use self::file::FileTarget;
use self::notes::Notes;
use self::update::UpdatePlanner;
use crate::context::RunContext;
use crate::context::connections::OpenExport;
use crate::delta::Table;
use crate::write::modes::history;

/// Brings each export of the output of `pipe` up to date. One that fails does not hold up the others.
pub(crate) fn follow<'a>(
    run: &'a Arc<RunContext>,
    pipe: &'a Pipe,
    warnings: &'a Warnings,
) -> BoxFuture<'a, Result<()>> {
    Box::pin(async move {
        let entity = run.project.graph.entity(&pipe.output);
        if entity.exports.is_empty() || run.options.no_write || run.project.setup.isolated {
            return Ok(());
        }
        let table = run.tables.open(&run.project.root(entity)?).await?;
        let Some((table_id, version)) = table.id().zip(table.version()) else { return Ok(()) };
        let session = run.engine.ordered_session();
        let planner = UpdatePlanner {
            table: &table,
            latest: Position { table_id: table_id.to_owned(), version },
            key: key(run, pipe, entity),
            session: &session,
            warnings,
        };
        let mut failure: Option<Error> = None;
        for (at, export) in entity.exports.iter().enumerate() {
            if let Err(error) = catch_up(run, entity, at, &planner).await {
                failure = Some(error.of_connector().within(format!("its export to {export}")).after(failure));
            }
        }
        failure.map_or(Ok(()), |error| Err(error.and("; the table is written, and the next run catches the export up")))
    })
}

/// The versions of `table` whose later changes some export has yet to get.
pub(crate) async fn unsent_since(entity: &Entity, table: &Table) -> Result<Vec<Position>> {
    let followers: Vec<_> = entity.exports.iter().filter(|export| !export.format.is_file()).collect();
    if followers.is_empty() {
        return Ok(Vec::new());
    }
    let notes = Notes::load(table).await?;
    let notes = followers.into_iter().filter_map(|export| notes.get(export));
    Ok(notes.flat_map(|note| note.position.iter().chain(&note.unfinished)).cloned().collect())
}

/// The columns that no two rows of `entity` agree on, if there are such.
fn key(run: &RunContext, pipe: &Pipe, entity: &Entity) -> Vec<String> {
    if run.project.write_of(pipe).keeps_versions() {
        return entity.merge_columns.iter().cloned().chain([history::FROM.to_owned()]).collect();
    }
    if run.project.is_keyed(entity) { entity.merge_columns.clone() } else { Vec::new() }
}

async fn catch_up(run: &RunContext, entity: &Entity, at: usize, planner: &UpdatePlanner<'_>) -> Result<()> {
    let export = &entity.exports[at];
    let id = (entity.id.clone(), at);
    let open = run.connections.exports.locked().remove(&id);
    let target = match open {
        Some(open) if open.position == planner.latest => open.target,
        open => {
            let (system, place) = storage::address(&storage::resolved(planner.table.root.clone()));
            let table = ExportedTable {
                entity: entity.id.to_string(),
                location: if storage::is_remote(&planner.table.root) { format!("{system}/{place}") } else { place },
                table_id: planner.latest.table_id.clone(),
                key: planner.key.clone(),
            };
            let mut target = open.map_or_else(|| target(run, export, table), |open| Ok(open.target))?;
            let mut notes = Notes::load(planner.table).await?;
            let position = target.begin(notes.position(export, &planner.key)).await?;
            let unfinished = notes.get(export).and_then(|note| note.unfinished.as_ref());
            let update = planner.update(position.as_ref(), unfinished, target.takes()).await?;
            if update.is_some() && target.takes() == Takes::Events {
                notes.begin(export, &planner.latest, planner.table).await?;
            }
            target.finish(update).await?;
            notes.finish(export, &planner.key, &planner.latest, planner.table).await?;
            target
        }
    };
    run.connections.exports.locked().insert(id, OpenExport { target, position: planner.latest.clone() });
    Ok(())
}

fn target(run: &RunContext, export: &Export, table: ExportedTable) -> Result<Box<dyn Target>> {
    match export.format {
        ExportFormat::Csv | ExportFormat::Json | ExportFormat::Parquet => {
            Ok(Box::new(FileTarget::new(run.tables.store.clone(), export)?))
        }
        ExportFormat::Postgres => kindling_databases::export_target(export, table),
        ExportFormat::Kafka => kindling_connectors::export::topic(export, table),
    }
}
