//! Tickets: values that tell a task which part of a job it has, such as its input split or its position.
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
use kindling_base::error::Result;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

/// A partition's index, and the number of partitions. It is the same for each attempt at the partition.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct PartitionPosition {
    pub(super) index: usize,
    count: usize,
}

/// Makes a plan with one partition for each of `tickets`.
pub(super) fn to_plan(tickets: impl IntoIterator<Item = impl Serialize>) -> Result<Arc<dyn ExecutionPlan>> {
    let schema = Arc::new(Schema::new(vec![Field::new("ticket", DataType::Utf8, false)]));
    let partition = |ticket| {
        let column = Arc::new(StringArray::from(vec![serde_json::to_string(&ticket)?]));
        Ok(vec![RecordBatch::try_new(schema.clone(), vec![column])?])
    };
    let partitions = tickets.into_iter().map(partition).collect::<Result<Vec<_>>>()?;
    Ok(MemorySourceConfig::try_new_exec(&partitions, schema, None)?)
}

pub(super) fn positions(count: usize) -> Result<Arc<dyn ExecutionPlan>> {
    to_plan((0..count).map(|index| PartitionPosition { index, count }))
}

pub(super) async fn read<T: DeserializeOwned>(mut partition: SendableRecordBatchStream) -> Result<T> {
    let batch = partition.try_next().await?.ok_or("a task came without its ticket")?;
    Ok(serde_json::from_str(batch.column(0).as_string::<i32>().value(0))?)
}

/// Returns the values of `parts` in order, if there is exactly one for each position. The scheduler may have changed
/// the number of partitions that was `planned`, though never from or to none.
pub(super) fn in_partition_order<T>(mut parts: Vec<(PartitionPosition, T)>, planned: usize) -> Option<Vec<T>> {
    parts.sort_by_key(|(position, _)| position.index);
    let count = parts.len();
    let is_complete =
        parts.iter().enumerate().all(|(index, (position, _))| *position == PartitionPosition { index, count });
    (is_complete && (count == 0) == (planned == 0)).then(|| parts.into_iter().map(|(_, value)| value).collect())
}
