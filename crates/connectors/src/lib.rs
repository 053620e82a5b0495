//! Connectors: the traits through which rows come from, and go to, anything that is no file or table.

#![allow(missing_docs, reason = "most items are public only for the other crates of Kindling")]

mod console;
pub mod export;
#[cfg(feature = "kafka")]
mod kafka;
#[cfg(feature = "kinesis")]
mod kinesis;
pub mod messages;
mod rate;
mod registry;
mod socket;

use std::time::SystemTime;

use async_trait::async_trait;
use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::prelude::DataFrame;
use kindling_base::error::{ErrorKind, Result};

pub use self::console::Console;
pub use self::registry::{built_in, check};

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
    /// The cursor of the last rows that were committed, or `None` to begin.
    pub cursor: Option<String>,
    /// The most rows to give.
    pub max_rows: usize,
    /// When the pipe began to catch up. Rows that came later may be given, and are no reason to say
    /// that there are [more](Fetched::more): a `run` would never end on a busy source.
    pub as_of: SystemTime,
}

impl Wanted {
    #[doc(hidden)]
    pub fn new(cursor: Option<String>, max_rows: usize, as_of: SystemTime) -> Self {
        Self { cursor, max_rows, as_of }
    }
}

/// What a [`Source`] gives.
#[derive(Debug, Clone)]
#[must_use]
pub struct Fetched {
    #[doc(hidden)]
    pub rows: Vec<RecordBatch>,
    #[doc(hidden)]
    pub cursor: String,
    #[doc(hidden)]
    pub more: bool,
    #[doc(hidden)]
    pub lag: Option<u64>,
    #[doc(hidden)]
    pub warnings: Vec<String>,
    /// The partitions that may give more rows, if the source has partitions.
    #[doc(hidden)]
    pub partitions: Option<Vec<messages::Partition>>,
    /// Whether it will never give another row.
    #[doc(hidden)]
    pub has_ended: bool,
    /// Whether some offsets have begun again, after data loss.
    #[doc(hidden)]
    pub has_rewound: bool,
}

impl Fetched {
    /// Rows in the source's schema, and the cursor after the last of them.
    pub fn new(rows: Vec<RecordBatch>, cursor: impl Into<String>) -> Self {
        Self {
            rows,
            cursor: cursor.into(),
            more: false,
            lag: None,
            warnings: Vec::new(),
            partitions: None,
            has_ended: false,
            has_rewound: false,
        }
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

/// Parses the cursor of a built-in connector, which is JSON.
fn parse_cursor<T: serde::de::DeserializeOwned>(wanted: &Wanted) -> Result<Option<T>> {
    wanted.cursor.as_deref().map(serde_json::from_str).transpose().map_err(|error| {
        ErrorKind::Refused.error(format!(
            "the output's cursor is not this source's ({error}); rebuild it with `--full-refresh --force`"
        ))
    })
}

/// Fails or warns, as `on_data_loss` says, about messages that were deleted before they were read.
#[cfg(any(feature = "kafka", feature = "kinesis"))]
fn handle_data_loss(source: &kindling_core::source::Source, what: String, warnings: &mut Vec<String>) -> Result<()> {
    if source.fetch_options.on_data_loss == kindling_core::source::OnDataLoss::Fail {
        return Err(ErrorKind::Refused.error(format!("{what}; to go on with what is left, set `on_data_loss = warn`")));
    }
    warnings.push(format!("{what}; going on with what is left"));
    Ok(())
}
