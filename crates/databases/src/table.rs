//! A relation as a table that DataFusion scans. The scan's columns, filters and limit are sent to the server.

use std::fmt;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::Result as EngineResult;
use datafusion::logical_expr::{TableProviderFilterPushDown, TableType};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::prelude::{DataFrame, Expr, SessionContext};
use kindling_base::error::Result;
use kindling_base::exec::feed::{self, Feed, FeedTable, Lazy, Piece};
use kindling_base::warnings::Warnings;
use kindling_core::entity::Entity;

use crate::filter::FilterWriter;
use crate::selection::Selection;
use crate::server::Snapshot;

/// The most connections that one scan reads through.
const MAX_PARTS: usize = 8;
/// A smaller part is not worth a connection.
const MIN_PART_BYTES: u64 = 8 << 20;
/// What a relation of unknown size is taken to hold, so that a join does not pick it for its small side.
const PRESUMED_ROWS: u64 = 500_000;

/// The rows of `snapshot`, in the columns of `entity` and its fault columns.
pub fn frame(
    session: &SessionContext,
    entity: &Entity,
    snapshot: Arc<dyn Snapshot>,
    warnings: &Warnings,
) -> Result<DataFrame> {
    let selection = Selection::of(entity, snapshot.relation(), warnings)?;
    let schema = selection.decoder()?.schema();
    let scan = Scan { entity: entity.id.to_string(), snapshot, selection, schema, endings: Vec::new() };
    Ok(session.read_table(Arc::new(scan))?)
}

/// Whether `provider` is that of a [`frame`].
pub fn is_table(provider: &dyn TableProvider) -> bool {
    provider.is::<Scan>()
}

/// The table, and once it has `endings` a scan of it.
#[derive(Clone)]
struct Scan {
    entity: String,
    snapshot: Arc<dyn Snapshot>,
    selection: Selection,
    schema: SchemaRef,
    /// For each part that is read, what follows the relation in its query.
    endings: Vec<String>,
}

impl Scan {
    fn condition(&self, filter: &Expr) -> Option<String> {
        FilterWriter { selection: &self.selection, dialect: self.snapshot.relation().dialect }.write(filter)
    }

    /// The columns at `projection` of one part.
    fn read(&self, ending: &str, projection: Vec<usize>) -> Result<Piece> {
        let mut selection = self.selection.clone();
        let mut positions = projection.clone();
        // A fault column speaks of all the fields.
        if projection.iter().all(|&at| at < selection.columns.len()) {
            selection.columns = projection.iter().map(|&at| selection.columns[at].clone()).collect();
            selection.faults.incomplete = false;
            positions = (0..projection.len()).collect();
        }
        let query = format!("SELECT {} FROM {}{ending}", select_list(&selection), self.snapshot.relation().from);
        let batches = self.snapshot.clone().read(query, selection.decoder()?);
        Ok(Box::new(batches.map(move |batch| Ok(batch?.project(&positions)?))))
    }
}

fn select_list(selection: &Selection) -> String {
    if selection.columns.is_empty() { "1".into() } else { selection.expressions().join(", ") }
}

#[async_trait]
impl TableProvider for Scan {
    fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }

    fn table_type(&self) -> TableType {
        TableType::Base
    }

    fn supports_filters_pushdown(&self, filters: &[&Expr]) -> EngineResult<Vec<TableProviderFilterPushDown>> {
        use TableProviderFilterPushDown::{Inexact, Unsupported};
        Ok(filters.iter().map(|filter| self.condition(filter).map_or(Unsupported, |_| Inexact)).collect())
    }

    async fn scan(
        &self,
        session: &dyn Session,
        projection: Option<&Vec<usize>>,
        filters: &[Expr],
        limit: Option<usize>,
    ) -> EngineResult<Arc<dyn ExecutionPlan>> {
        let conditions: Vec<_> = filters.iter().filter_map(|filter| self.condition(filter)).collect();
        let parts = (self.snapshot.relation().bytes / MIN_PART_BYTES) as usize;
        let parts = self.snapshot.parts(parts.min(MAX_PARTS).min(session.config().target_partitions()));
        let endings = match limit {
            // The server may have an index for a filter, which parts would keep it from using.
            _ if !conditions.is_empty() => vec![format!(" WHERE {}", conditions.join(" AND "))],
            Some(rows) => vec![format!(" LIMIT {rows}")],
            None if parts.is_empty() => vec![String::new()],
            None => parts.iter().map(|part| format!(" WHERE {part}")).collect(),
        };
        FeedTable(Arc::new(Self { endings, ..self.clone() })).scan(session, projection, &[], None).await
    }
}

impl Feed for Scan {
    fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }

    fn size(&self) -> usize {
        self.snapshot.relation().bytes as usize
    }

    fn rows(&self) -> u64 {
        Some(self.snapshot.relation().rows).filter(|&rows| rows > 0).unwrap_or(PRESUMED_ROWS)
    }

    fn pieces(self: Arc<Self>, projection: Vec<usize>) -> Lazy<Piece> {
        Box::new(self.endings.clone().into_iter().map(move |ending| {
            let scan = self.clone();
            let entity = self.entity.clone();
            let projection = projection.clone();
            let batches = feed::deferred(move || scan.read(&ending, projection));
            Ok(Box::new(batches.map(move |batch| batch.map_err(|error| error.in_entity(&entity)))) as Piece)
        }))
    }
}

impl fmt::Debug for Scan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "rows of {}{}", self.snapshot.relation().name, self.endings.join(";"))
    }
}
