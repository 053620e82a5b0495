//! What a connector gives, as a frame with the entity's columns.

use std::sync::Arc;
use std::time::SystemTime;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::prelude::DataFrame;
use kindling_core::entity::Entity;

use super::Sources;
use super::messages::Decoder;
use crate::connect::messages::SCHEMA;
use crate::connect::{Fetched, Source, Wanted};
use crate::engine::feed::{self, Feed, Lazy, Piece};
use crate::error::{Error, Kind, Result, guarded};
use crate::types::{self, fit};

/// A batch has at most this many rows, unless its source is given another bound.
const MAX_ROWS: u64 = 500_000;

/// The rows of `source` after `cursor`.
pub(crate) async fn fetch(
    entity: &Entity,
    source: &dyn Source,
    cursor: Option<String>,
    as_of: SystemTime,
) -> Result<Fetched> {
    let max_rows = entity.source().and_then(|source| source.intake.max_rows).unwrap_or(MAX_ROWS) as usize;
    let wanted = Wanted { cursor, max_rows, as_of };
    let fetched = guarded(source.read(&wanted)).await.map_err(|error| error.of_connector().within(&entity.id))?;
    let has_rows = fetched.rows.iter().any(|batch| batch.num_rows() > 0);
    if wanted.cursor.as_ref() == Some(&fetched.cursor) && (has_rows || fetched.more) {
        let id = &entity.id;
        return Err(
            Kind::Refused.error(format!("{id}: its source went on without moving its cursor, so rows would repeat"))
        );
    }
    Ok(fetched)
}

impl Sources {
    /// Some `rows` that `source` gave.
    pub(crate) fn fetched(&self, entity: &Entity, source: &dyn Source, rows: Vec<RecordBatch>) -> Result<DataFrame> {
        let size = rows.iter().map(RecordBatch::get_array_memory_size).sum();
        let count = rows.iter().map(|batch| batch.num_rows() as u64).sum();
        self.connected(entity, source, (size, count), move || Box::new(rows.clone().into_iter().map(Ok)))
    }

    /// All that `source` has, fetched as it is read. Two readings need not agree.
    pub(super) fn all_of(&self, entity: &Entity, source: Arc<dyn Source>) -> Result<DataFrame> {
        let (own, read, runtime) = (Arc::new(entity.clone()), source.clone(), tokio::runtime::Handle::current());
        self.connected(entity, &*source, (0, MAX_ROWS), move || {
            let (entity, source, runtime) = (own.clone(), read.clone(), runtime.clone());
            let (mut next, as_of) = (Some(None), SystemTime::now());
            let batches = std::iter::from_fn(move || {
                Some(match runtime.block_on(fetch(&entity, &*source, next.take()?, as_of)) {
                    Ok(Fetched { rows, cursor, more, .. }) => {
                        next = more.then_some(Some(cursor));
                        rows.into_iter().map(Ok).collect()
                    }
                    Err(error) => vec![Err(error)],
                })
            });
            Box::new(batches.flatten())
        })
    }

    fn connected(
        &self,
        entity: &Entity,
        source: &dyn Source,
        (size, rows): (usize, u64),
        batches: impl Fn() -> Lazy<RecordBatch> + Send + Sync + 'static,
    ) -> Result<DataFrame> {
        let (own, id) = (source.schema(), entity.id.to_string());
        let decoder = (own == *SCHEMA).then(|| Decoder::new(self.reading(entity)?, entity)).transpose()?;
        let schema = decoder
            .as_ref()
            .map_or_else(|| types::storable_schema(own.fields()), |decoder| Ok(decoder.schema.clone()))?;
        let is_decoded = decoder.is_some();
        let rows = feed::frame(
            &self.session,
            Arc::new(Connected { id, schema, size, rows, decoder, batches: Box::new(batches) }),
        )?;
        if is_decoded { Ok(rows) } else { self.as_declared(entity, rows) }
    }
}

struct Connected {
    id: String,
    schema: SchemaRef,
    size: usize,
    rows: u64,
    decoder: Option<Decoder>,
    batches: Box<dyn Fn() -> Lazy<RecordBatch> + Send + Sync>,
}

impl Connected {
    fn convert(&self, batch: &RecordBatch) -> Result<RecordBatch> {
        if let Some(decoder) = &self.decoder {
            return decoder.decode(batch);
        }
        let column = |field: &Arc<datafusion::arrow::datatypes::Field>| {
            let lacking =
                || Error::msg(format!("its source gave rows without `{}`, which its schema has", field.name()));
            fit::array(
                batch.column_by_name(field.name()).ok_or_else(lacking)?,
                field.data_type(),
                fit::Whose::Read,
                None,
            )
        };
        let columns = self.schema.fields().iter().map(column).collect::<Result<_>>();
        Ok(RecordBatch::try_new(self.schema.clone(), columns.map_err(|error| error.within(&self.id))?)?)
    }
}

impl Feed for Connected {
    fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }

    fn size(&self) -> usize {
        self.size
    }

    fn rows(&self) -> u64 {
        self.rows
    }

    fn pieces(self: Arc<Self>, projection: Vec<usize>) -> Lazy<Piece> {
        Box::new((self.batches)().map(move |batch| {
            let (feed, projection, batch) = (self.clone(), projection.clone(), batch?);
            Ok(Box::new(std::iter::once_with(move || Ok(feed.convert(&batch)?.project(&projection)?))) as Piece)
        }))
    }
}

impl std::fmt::Debug for Connected {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "rows of {}", self.id)
    }
}
