//! Connectors: the traits through which rows come from, and go to, anything that is no file or table.

mod console;
#[cfg(feature = "kafka")]
mod kafka;
#[cfg(feature = "kinesis")]
mod kinesis;
pub(crate) mod messages;
mod rate;
mod socket;

use std::sync::Arc;
use std::time::SystemTime;

use async_trait::async_trait;
use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::prelude::DataFrame;
use kindling_core::entity::Entity;
use kindling_core::source::{self, Format};

pub(crate) use self::console::Console;
use crate::error::{Kind, Result};

/// Rows that can be read on from a cursor: `#[entity(id = "…", source = MySource::new())]`.
///
/// The cursor is stored in the commit of the rows that it follows. So a source keeps no state of its
/// own, and must be ready to be asked for the same cursor again, after a failed batch or a restart.
/// It need not give the same rows then, but must leave none out. Each pipe has a value of its own.
#[async_trait]
pub trait Source: Send + Sync + 'static {
    /// The columns of its rows. They are matched by name to the entity's fields, if it has any.
    fn schema(&self) -> SchemaRef;

    /// The rows after `wanted.cursor`. If there are none, it returns at once with the same cursor.
    /// A stream calls it again after an error, with growing pauses.
    async fn read(&self, wanted: &Wanted) -> Result<Fetched>;
}

/// Takes a pipe's rows: `#[entity(id = "…", sink = MySink::new())]`.
#[async_trait]
pub trait Sink: Send + Sync + 'static {
    /// Takes one batch, whose rows have passed their rules. Batches come in order, one at a time.
    ///
    /// After an error or a crash, the batch comes again, with the same `id` and the same rows. A sink
    /// that ignores an `id` which it has seen gets each row exactly once.
    async fn write(&self, id: &str, rows: DataFrame) -> Result<()>;
}

/// What a [`Source`] is asked for.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Wanted {
    /// That of the last rows that were committed, or `None` to begin.
    pub cursor: Option<String>,
    /// The most rows to give.
    pub max_rows: usize,
    /// When the pipe began to catch up. Rows that came later may be given, and are no reason to say
    /// that there are [more](Fetched::more): a `run` would never end on a busy source.
    pub as_of: SystemTime,
}

/// What a [`Source`] gives.
#[derive(Debug, Clone)]
#[must_use]
pub struct Fetched {
    pub(crate) rows: Vec<RecordBatch>,
    pub(crate) cursor: String,
    pub(crate) more: bool,
    pub(crate) lag: Option<u64>,
    pub(crate) warnings: Vec<String>,
}

impl Fetched {
    /// Rows in the source's schema, and the cursor after the last of them.
    pub fn new(rows: Vec<RecordBatch>, cursor: impl Into<String>) -> Self {
        Self { rows, cursor: cursor.into(), more: false, lag: None, warnings: Vec::new() }
    }

    /// Says whether rows were left for another batch, which then follows at once.
    pub fn more(self, more: bool) -> Self {
        Self { more, ..self }
    }

    /// Says how many rows are after the cursor, for `status`.
    pub fn lag(self, rows: u64) -> Self {
        Self { lag: Some(rows), ..self }
    }
}

/// Refuses a source that this build cannot read.
pub(crate) fn check(source: &source::Source) -> Result<()> {
    match source.format {
        #[cfg(feature = "kafka")]
        Format::Kafka => kafka::check(source),
        #[cfg(feature = "kinesis")]
        Format::Kinesis => Ok(()),
        format if matches!(format, Format::Kafka | Format::Kinesis) => Err(crate::error::needs_feature(format)),
        _ => Ok(()),
    }
}

/// The built-in connector of `entity`. It connects when it is first read.
pub(crate) fn built_in(entity: &Entity, source: &source::Source) -> Result<Arc<dyn Source>> {
    Ok(match source.format {
        #[cfg(feature = "kafka")]
        Format::Kafka => Arc::new(kafka::Kafka::new(source)),
        #[cfg(feature = "kinesis")]
        Format::Kinesis => Arc::new(kinesis::Kinesis::new(source)),
        Format::Rate => Arc::new(rate::Rate::new(entity.columns, source)),
        Format::Socket => Arc::new(socket::Socket::new(source)),
        format => return Err(Kind::Usage.error(format!("there is no connector for `{format}`"))),
    })
}

/// A built-in connector's cursor, which is JSON.
fn decode<T: serde::de::DeserializeOwned>(wanted: &Wanted) -> Result<Option<T>> {
    wanted.cursor.as_deref().map(serde_json::from_str).transpose().map_err(|error| {
        Kind::Refused.error(format!(
            "the output's cursor is not this source's ({error}); rebuild it with `--full-refresh --force`"
        ))
    })
}

/// Acts on messages that were deleted before they were read, as `what` says.
#[cfg(any(feature = "kafka", feature = "kinesis"))]
fn data_loss(source: &source::Source, what: String, warnings: &mut Vec<String>) -> Result<()> {
    if source.intake.on_data_loss == source::OnDataLoss::Fail {
        return Err(Kind::Refused.error(format!("{what}; to go on with what is left, set `on_data_loss = warn`")));
    }
    warnings.push(format!("{what}; going on with what is left"));
    Ok(())
}
