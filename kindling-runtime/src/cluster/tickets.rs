//! Tells a task which part of a job it has.
//!
//! Ballista cuts the leaves of a plan down to one task's partition, and then numbers that from zero. It cuts a table in
//! memory too. So such a table, with one row in each partition, is put beside whatever must know more.

use std::sync::Arc;

use datafusion::arrow::array::{AsArray, RecordBatch, StringArray};
use datafusion::arrow::datatypes::{DataType, Field, Schema};
use datafusion::datasource::memory::MemorySourceConfig;
use datafusion::execution::SendableRecordBatchStream;
use datafusion::physical_plan::ExecutionPlan;
use futures::TryStreamExt;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::error::Result;

/// A partition's place among all. It is the same for each attempt at it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Place {
    pub(super) index: usize,
    of: usize,
}

/// A plan with a partition for each of `tickets`.
pub(super) fn issue(tickets: impl IntoIterator<Item = impl Serialize>) -> Result<Arc<dyn ExecutionPlan>> {
    let schema = Arc::new(Schema::new(vec![Field::new("ticket", DataType::Utf8, false)]));
    let partition = |ticket| {
        let column = Arc::new(StringArray::from(vec![serde_json::to_string(&ticket)?]));
        Ok(vec![RecordBatch::try_new(schema.clone(), vec![column])?])
    };
    let partitions = tickets.into_iter().map(partition).collect::<Result<Vec<_>>>()?;
    Ok(MemorySourceConfig::try_new_exec(&partitions, schema, None)?)
}

pub(super) fn places(of: usize) -> Result<Arc<dyn ExecutionPlan>> {
    issue((0..of).map(|index| Place { index, of }))
}

pub(super) async fn redeem<T: DeserializeOwned>(mut partition: SendableRecordBatchStream) -> Result<T> {
    let batch = partition.try_next().await?.ok_or("a task came without its ticket")?;
    Ok(serde_json::from_str(batch.column(0).as_string::<i32>().value(0))?)
}

/// The values of `parts` in their order, if there is exactly one for each place. The scheduler may have changed
/// the number of partitions that was `planned`, though never from or to none.
pub(super) fn complete<T>(mut parts: Vec<(Place, T)>, planned: usize) -> Option<Vec<T>> {
    parts.sort_by_key(|(place, _)| place.index);
    let of = parts.len();
    let is_complete = parts.iter().enumerate().all(|(index, (place, _))| *place == Place { index, of });
    (is_complete && (of == 0) == (planned == 0)).then(|| parts.into_iter().map(|(_, value)| value).collect())
}
