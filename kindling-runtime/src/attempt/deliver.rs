//! Hands a batch to its sink.
//!
//! A sink's batch is committed like any other, to a table that holds only the last one. It is delivered
//! from there, and then noted as delivered. So one that comes again has the same id and the same rows.

use std::sync::Arc;

use datafusion::object_store::ObjectStoreExt;
use futures::future::BoxFuture;
use kindling_base::error::{Result, guarded};
use kindling_base::storage;
use kindling_connectors::{Console, Sink};
use kindling_core::entity::SinkKind;
use kindling_core::pipe::Pipe;

use crate::commit::{Output, manifest};
use crate::context::RunContext;

/// Delivers the last batch of `output`, if it is a sink's and has not been delivered.
pub(crate) fn deliver<'a>(run: &'a RunContext, pipe: &'a Pipe, output: &'a Output) -> BoxFuture<'a, Result<()>> {
    Box::pin(async move {
        let table = &output.table;
        let entity = run.project.graph.entity(&pipe.output);
        let (Some(kind), Some(table_id)) = (entity.sink, table.id()) else { return Ok(()) };
        let is_muted = kind == SinkKind::Custom && run.options.no_write;
        if is_muted || (table.files().is_empty() && !run.project.write_of(pipe).replaces_all()) {
            return Ok(());
        }
        let id = format!("{table_id}-{}", output.number);
        let marker = storage::below(&manifest::folder(&table.root)?, manifest::DELIVERED)?;
        let is_undelivered = match storage::found(table.store.get(&marker).await)? {
            None => true,
            Some(delivered) => delivered.bytes().await? != id,
        };
        if is_undelivered && let Some(rows) = table.frame(&run.session).await? {
            let sink: Arc<dyn Sink> = match kind {
                SinkKind::Console => Arc::new(Console {
                    id: entity.id.to_string(),
                    options: entity.console,
                    to_stderr: run.project.setup.stdout_is_data,
                }),
                SinkKind::Custom => run.connections.sink(&run.project, entity)?,
            };
            guarded(sink.write(&id, rows))
                .await
                .map_err(|error| error.of_connector().within(format!("the sink `{}`", entity.id)))?;
            table.store.put(&marker, id.into()).await?;
        }
        Ok(())
    })
}
