//! What an export writes to: a file, a table in a database, or a topic.

use async_trait::async_trait;
use datafusion::execution::SendableRecordBatchStream;
use kindling_base::error::Result;
use kindling_core::export::{Export, ExportFormat};
use serde::{Deserialize, Serialize};

/// A copy of a table. Each update is a call of `begin` and then one of `finish`. After an error it is not used again.
#[async_trait]
pub trait Target: Send {
    fn takes(&self) -> Takes;

    /// The version that the copy has, if it has any. `noted` is that of the last update which is known to have finished.
    async fn begin(&mut self, noted: Option<Position>) -> Result<Option<Position>>;

    /// Applies the `update` from the version that `begin` gave, if there is one.
    async fn finish(&mut self, update: Option<Update>) -> Result<()>;
}

/// What a target can be updated with.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Takes {
    /// Only all the rows.
    Whole,
    /// New rows, or else all the rows.
    NewRows,
    /// Changes by key, or else all the rows.
    Changes,
    /// Changes. It cannot forget what it has, so even with all the rows it needs the keys that are gone.
    Events,
}

/// The table that is exported.
#[derive(Default)]
pub struct ExportedTable {
    pub entity: String,
    /// Where it is, which tells the warehouses of one pipeline apart.
    pub location: String,
    pub table_id: String,
    /// The columns that no two of its rows agree on, if there are such.
    pub key: Vec<String>,
}

/// A version of a Delta table. It is stored, so a field may be added with a default, and none renamed.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Position {
    pub table_id: String,
    pub version: u64,
}

/// What takes a copy to `position`.
pub struct Update {
    pub position: Position,
    /// Whether `rows` are all that the table has. Otherwise they are the new and the changed ones.
    pub is_whole: bool,
    pub rows: SendableRecordBatchStream,
    /// The keys that the table no longer has.
    pub gone: Option<SendableRecordBatchStream>,
}

/// The target of an export to Kafka. It connects when it is first written to.
#[cfg(feature = "kafka")]
pub fn topic(export: &Export, table: ExportedTable) -> Result<Box<dyn Target>> {
    Ok(Box::new(crate::kafka::KafkaTarget::new(export, table)?))
}

/// The target of an export to Kafka.
#[cfg(not(feature = "kafka"))]
pub fn topic(export: &Export, _: ExportedTable) -> Result<Box<dyn Target>> {
    Err(kindling_base::error::needs_feature(export.format))
}

/// Refuses an export to Kafka that this build cannot write, or that has an option which librdkafka does not take.
pub fn check(export: &Export) -> Result<()> {
    if export.format == ExportFormat::Kafka { topic(export, ExportedTable::default()).map(drop) } else { Ok(()) }
}
