//! Has the server count the rows on both sides of a mark, so that none of them has to be fetched for that.

use std::collections::BTreeMap;
use std::sync::Arc;

use datafusion::arrow::array::AsArray;
use datafusion::arrow::datatypes::{DataType, Field, Int64Type};
use datafusion::prelude::Expr;
use kindling_base::error::{ErrorKind, Result};
use kindling_base::types;
use kindling_base::warnings::Warnings;
use kindling_core::entity::Entity;

use crate::decode::{Decoder, FaultColumns};
use crate::filter::FilterWriter;
use crate::selection::Selection;
use crate::server::Snapshot;

/// The rows of a relation, as a filter on a mark parts them.
#[derive(Default)]
pub struct Survey {
    /// How many fail the filter, by a hash of their value in the mark's column.
    pub unread: BTreeMap<u16, u64>,
    /// A digest of those that pass it.
    pub digest: String,
    pub rows: u64,
}

/// Surveys `snapshot` by `filter`, which compares `column` with a value. The hashes are below `buckets`.
pub async fn survey(
    entity: &Entity,
    snapshot: Arc<dyn Snapshot>,
    column: &str,
    filter: &Expr,
    buckets: u16,
) -> Result<Survey> {
    let relation = snapshot.relation();
    let dialect = relation.dialect;
    let selection = Selection::of(entity, relation, &Warnings::default())?;
    let condition = FilterWriter { selection: &selection, dialect }.write(filter);
    let (condition, (_, marked)) = condition.zip(selection.find(column)).ok_or_else(|| {
        ErrorKind::Plan.error(format!(
            "the server cannot compare `{column}` with a mark; choose an integer, a decimal, a date, a timestamp or text, and declare it as that"
        ))
    })?;
    let query = format!(
        "SELECT CASE WHEN {condition} THEN -1 ELSE {} % {buckets} END, count(*), sum(CASE WHEN {condition} THEN {} END) FROM {} GROUP BY 1",
        dialect.hash(&[&marked.select]),
        dialect.hash(&selection.expressions()),
        relation.from
    );
    let fields = [("bucket", DataType::Int64), ("rows", DataType::Int64), ("digest", types::TEXT)];
    let fields = fields.into_iter().map(|(name, ty)| Field::new(name, ty, true)).collect();
    let decoder = Decoder::new(fields, FaultColumns::default(), &relation.name, false)?;
    let batches = tokio::task::spawn_blocking(move || snapshot.read(query, decoder).collect::<Result<Vec<_>>>());
    let mut survey = Survey::default();
    for batch in batches.await?? {
        for row in 0..batch.num_rows() {
            let rows = batch["rows"].as_primitive::<Int64Type>().value(row) as u64;
            survey.rows += rows;
            match u16::try_from(batch["bucket"].as_primitive::<Int64Type>().value(row)) {
                Ok(bucket) => _ = survey.unread.insert(bucket, rows),
                Err(_) => survey.digest = format!("{rows} {}", batch["digest"].as_string_view().value(row)),
            }
        }
    }
    Ok(survey)
}
