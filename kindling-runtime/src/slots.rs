//! The replication slots in which databases keep their logs for a pipeline's pipes.

use kindling_base::error::{ErrorKind, Result};
use kindling_core::entity::Entity;
use kindling_core::pipe::Pipe;
use kindling_databases::Database;
use kindling_databases::log::Slot;
use serde::Serialize;

use crate::context::RunContext;
use crate::incremental::log;

/// The replication slot of a pipe that reads a database's log.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct PipeSlot {
    /// The pipe's id.
    pub pipe: String,
    /// The slot's name on the server.
    pub slot: String,
    /// How much log the server keeps for it, in bytes.
    pub slot_bytes: u64,
}

/// The source whose log `pipe` reads, if it reads one, and its database.
fn source_of<'a>(run: &'a RunContext, pipe: &Pipe) -> Result<Option<(&'a Entity, Database)>> {
    let Some(entity) = pipe.incremental_input().map(|input| run.project.graph.entity(&input.entity)) else {
        return Ok(None);
    };
    let source = entity.source().filter(|source| source.is_database_log());
    source.map(|source| Ok((entity, run.connections.database(&pipe.id, entity, source)?))).transpose()
}

/// Moves the slot of `pipe`, if it has one, up to its output's last commit.
pub(crate) async fn acknowledge(run: &RunContext, pipe: &Pipe) -> Result<()> {
    let Some((source, database)) = source_of(run, pipe)?.filter(|_| !run.options.no_write) else { return Ok(()) };
    match database.log().zip(log::cursor(&run.output(pipe).await?, source)) {
        Some((log, cursor)) => log.acknowledge(cursor).await,
        None => Ok(()),
    }
}

/// The slot of `pipe`, if it reads a log and the server has one for it. With `drops`, the slot is then dropped.
pub(crate) async fn find(run: &RunContext, pipe: &Pipe, drops: bool) -> Result<Option<PipeSlot>> {
    let Some((source, database)) = source_of(run, pipe)? else { return Ok(None) };
    let Some(log) = database.log() else { return Ok(None) };
    let output = run.output(pipe).await?;
    let owner = log::owner(run.project.graph.entity(&pipe.output), &output);
    let found = async {
        let Some(Slot { name, bytes }) = log.slot(&owner, log::cursor(&output, source)).await? else { return Ok(None) };
        if drops {
            log.drop_slot(&name).await?;
        }
        Result::Ok(Some(PipeSlot { pipe: pipe.id.clone(), slot: name, slot_bytes: bytes }))
    };
    found.await.map_err(|error: kindling_base::error::Error| error.in_entity(&source.id))
}

/// Drops the slots of the selected pipes, and returns them.
pub(crate) async fn drop_all(run: &RunContext) -> Result<Vec<PipeSlot>> {
    let mut dropped = Vec::new();
    let mut reads_log = false;
    for pipe in run.pipes() {
        reads_log |= source_of(run, pipe)?.is_some();
        dropped.extend(find(run, pipe, true).await?);
    }
    if reads_log {
        Ok(dropped)
    } else {
        Err(ErrorKind::Usage.error("no selected pipe reads a source with `changes`, so none has a slot"))
    }
}
