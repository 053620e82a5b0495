//! Hands a batch to its sink.
//!
//! A sink's batch is committed like any other, to a table that holds only the last one. It is delivered
//! from there, and then noted as delivered. So one that comes again has the same id and the same rows.

use std::sync::Arc;

use datafusion::object_store::ObjectStoreExt;
use futures::future::BoxFuture;
use kindling_core::entity::SinkKind;
use kindling_core::pipe::Write;

use super::attempt::Attempt;
use crate::commit::{Output, manifest};
use crate::connect::{Console, Sink};
use crate::error::{Result, guarded};
use crate::storage;

impl Attempt<'_> {
    /// Delivers the last batch of `output`, if it is a sink's and is still owed.
    pub(super) fn deliver<'a>(&'a self, output: &'a Output) -> BoxFuture<'a, Result<()>> {
        Box::pin(async move {
            let (table, entity) = (&output.table, self.entity);
            let (Some(kind), Some(table_id)) = (entity.sink, table.id()) else { return Ok(()) };
            let is_muted = kind == SinkKind::Custom && self.run.options.no_write;
            if is_muted || (table.files().is_empty() && self.write != Write::Replace) {
                return Ok(());
            }
            let (id, note) = (
                format!("{table_id}-{}", output.number),
                storage::below(&manifest::folder(&table.root)?, manifest::DELIVERED)?,
            );
            let is_owed = match storage::found(table.store.get(&note).await)? {
                None => true,
                Some(delivered) => delivered.bytes().await? != id,
            };
            if is_owed && let Some(rows) = table.frame(&self.run.session).await? {
                let sink: Arc<dyn Sink> = match kind {
                    SinkKind::Console => {
                        Arc::new(Console { id: entity.id.to_string(), aside: self.run.project.setup.stdout_is_data })
                    }
                    SinkKind::Custom => self.run.connections.sink(&self.run.project, entity)?,
                };
                guarded(sink.write(&id, rows))
                    .await
                    .map_err(|error| error.of_connector().within(format!("the sink `{}`", entity.id)))?;
                table.store.put(&note, id.into()).await?;
            }
            Ok(())
        })
    }
}
