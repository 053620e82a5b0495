//! Fetches rows from a connector, and converts them to the entity's columns.

use std::sync::Arc;
use std::time::SystemTime;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::{FieldRef, SchemaRef};
use kindling_base::error::{Error, ErrorKind, Result, guarded};
use kindling_base::exec::feed::{Feed, Lazy, Piece};
use kindling_base::types::{self, exact_cast};
use kindling_connectors::{Fetched, Source, Wanted};
use kindling_core::entity::Entity;
use kindling_formats::messages::Decoder;
use tokio::runtime::Handle;

/// A batch has at most this many rows, unless its source is given another bound.
pub(crate) const MAX_ROWS: u64 = 500_000;

/// Fetches the rows of `source` after `cursor`.
pub(crate) async fn fetch(
    entity: &Entity,
    source: &dyn Source,
    cursor: Option<String>,
    as_of: SystemTime,
) -> Result<Fetched> {
    let max_rows = entity.source().and_then(|source| source.fetch_options.max_rows).unwrap_or(MAX_ROWS) as usize;
    let wanted = Wanted::new(cursor, max_rows, as_of);
    let fetched = guarded(source.read(&wanted)).await.map_err(|error| error.of_connector().in_entity(&entity.id))?;
    let has_rows = fetched.rows.iter().any(|batch| batch.num_rows() > 0);
    if wanted.cursor.as_ref() == Some(&fetched.cursor) && (has_rows || fetched.more) {
        let error = ErrorKind::Refused.error("its source went on without moving its cursor, so rows would repeat");
        return Err(error.in_entity(&entity.id));
    }
    Ok(fetched)
}

/// The rows of a connector, in the columns of its entity.
pub(super) struct ConnectorFeed {
    id: String,
    schema: SchemaRef,
    /// It is `None` unless the connector gives raw messages.
    decoder: Option<Decoder>,
    input: ConnectorRows,
}

/// The batches of a connector as it gives them, with estimates of their size for the planner.
pub(super) struct ConnectorRows {
    bytes: usize,
    rows: u64,
    /// Starts a pass over the batches.
    batches: Box<dyn Fn() -> Lazy<RecordBatch> + Send + Sync>,
}

impl ConnectorRows {
    /// Batches that have been fetched already.
    pub(super) fn fetched(batches: Vec<RecordBatch>) -> Self {
        Self {
            bytes: batches.iter().map(RecordBatch::get_array_memory_size).sum(),
            rows: batches.iter().map(|batch| batch.num_rows() as u64).sum(),
            batches: Box::new(move || Box::new(batches.clone().into_iter().map(Ok))),
        }
    }

    /// All the rows that `source` has, fetched as they are read. Two passes need not give the same rows.
    pub(super) fn all(entity: &Entity, source: Arc<dyn Source>) -> Self {
        let entity = Arc::new(entity.clone());
        let runtime = Handle::current();
        let batches = move || fetch_all(entity.clone(), source.clone(), runtime.clone());
        Self { bytes: 0, rows: MAX_ROWS, batches: Box::new(batches) }
    }
}

/// Fetches from the start of `source` until it has no more rows, or fails.
fn fetch_all(entity: Arc<Entity>, source: Arc<dyn Source>, runtime: Handle) -> Lazy<RecordBatch> {
    let mut next = Some(None);
    let as_of = SystemTime::now();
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
}

impl ConnectorFeed {
    /// A feed of `input`, whose batches have the schema `given`. Raw messages need a `decoder`.
    pub(super) fn new(
        entity: &Entity,
        given: &SchemaRef,
        decoder: Option<Decoder>,
        input: ConnectorRows,
    ) -> Result<Self> {
        let schema = match &decoder {
            Some(decoder) => decoder.schema.clone(),
            None => types::storable_schema(given.fields())?,
        };
        Ok(Self { id: entity.id.to_string(), schema, decoder, input })
    }

    fn convert(&self, batch: &RecordBatch) -> Result<RecordBatch> {
        if let Some(decoder) = &self.decoder {
            return decoder.decode(batch);
        }
        let column = |field: &FieldRef| {
            let missing_column =
                || Error::msg(format!("its source gave rows without `{}`, which its schema has", field.name()));
            exact_cast::array(
                batch.column_by_name(field.name()).ok_or_else(missing_column)?,
                field.data_type(),
                exact_cast::ValueOrigin::Read,
                None,
            )
        };
        let columns = self.schema.fields().iter().map(column).collect::<Result<_>>();
        Ok(RecordBatch::try_new(self.schema.clone(), columns.map_err(|error| error.in_entity(&self.id))?)?)
    }
}

impl Feed for ConnectorFeed {
    fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }

    fn size(&self) -> usize {
        self.input.bytes
    }

    fn rows(&self) -> u64 {
        self.input.rows
    }

    fn pieces(self: Arc<Self>, projection: Vec<usize>) -> Lazy<Piece> {
        Box::new((self.input.batches)().map(move |batch| {
            let feed = self.clone();
            let projection = projection.clone();
            let batch = batch?;
            Ok(Box::new(std::iter::once_with(move || Ok(feed.convert(&batch)?.project(&projection)?))) as Piece)
        }))
    }
}

impl std::fmt::Debug for ConnectorFeed {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "rows of {}", self.id)
    }
}
