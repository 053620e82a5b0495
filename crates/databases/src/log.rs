//! The log of a table's changes, which a reader follows from a snapshot on.
//!
//! The reader stores each cursor with the rows that it follows. The server keeps the log in a slot, from the last cursor
//! that was acknowledged.

use std::fmt;
use std::sync::Arc;
use std::time::SystemTime;

use async_trait::async_trait;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::functions_aggregate::expr_fn::max;
use datafusion::prelude::{DataFrame, JoinType, SessionContext, ident};
use kindling_base::error::Result;
use kindling_base::exec::feed::{self, Feed, Lazy, Piece};
use kindling_base::exec::frames;
use kindling_base::exec::spool::Spool;
use kindling_base::warnings::Warnings;
use kindling_core::entity::Entity;
use kindling_core::source::LSN;

use crate::server::Snapshot;

/// The hidden column in which a change has the key of its row.
pub const KEY: &str = "__kindling_key";

/// The changes to one table.
#[async_trait]
pub trait Log: Send + Sync {
    /// Fails, with the statement to run, if the server or the table is not set up for it. It changes nothing.
    async fn check(&self, entity: &Entity) -> Result<()>;

    /// A snapshot, and the cursor of exactly the changes that it lacks. It makes the slot if there is none.
    async fn begin(&self, reader: &LogReader<'_>) -> Result<(Arc<dyn Snapshot>, String)>;

    /// The whole transactions after `cursor` that make one batch. `cursor` must be committed.
    async fn read(&self, reader: &LogReader<'_>, cursor: &str) -> Result<LogRead>;

    /// Lets the server forget the log before `cursor`, which must be committed.
    async fn acknowledge(&self, cursor: &str) -> Result<()>;

    /// The slot of `cursor`, or else the one that `owner` would make. It is `None` if the server has no such slot.
    async fn slot(&self, owner: &str, cursor: Option<&str>) -> Result<Option<Slot>>;

    /// Drops a slot, and the publication that was made for it.
    async fn drop_slot(&self, name: &str) -> Result<()>;
}

/// Who reads a log, and how.
pub struct LogReader<'a> {
    pub entity: &'a Entity,
    /// Names the reader among all that a server has: its output's id, a space, and where that is.
    pub owner: String,
    /// The key of its output, which stands in where the table has none.
    pub output_key: &'a [String],
    /// When it began to catch up. Later changes are left for its next turn.
    pub as_of: SystemTime,
    /// About how many changes make a batch.
    pub max_rows: u64,
    /// Whether only the latest state of each key matters to it.
    pub is_mirror: bool,
    /// Whether its commits are not kept, so that the server must stay as it is.
    pub is_dry: bool,
    pub warnings: &'a Warnings,
}

/// A replication slot.
pub struct Slot {
    pub name: String,
    /// How much log the server keeps for it.
    pub bytes: u64,
}

/// What a log has after a cursor.
pub enum LogRead {
    Nothing,
    Changes(Changes),
    /// The server no longer has all of it, for this reason.
    Lost(String),
}

/// A batch of changes.
pub struct Changes {
    /// The rows in the log's order, in the entity's columns, its fault columns and [`KEY`].
    pub rows: Arc<Spool>,
    /// The fields that tell rows apart.
    pub key: Vec<String>,
    /// Whether a key may have several of the rows.
    pub repeats_keys: bool,
    /// What has changed rows without the log telling which, such as `TRUNCATE`.
    pub unlogged: Option<String>,
    pub cursor: String,
    pub more: bool,
}

impl Changes {
    pub fn is_empty(&self) -> bool {
        self.rows.rows() == 0
    }

    /// The rows, or with `only_last` the last of each key.
    pub async fn frame(&self, session: &SessionContext, only_last: bool) -> Result<DataFrame> {
        let mut rows = self.rows.clone();
        if only_last && self.repeats_keys {
            let all = rows.frame(session)?;
            let last = all.clone().aggregate(vec![ident(KEY)], vec![max(ident(LSN)).alias("__kindling_last")])?;
            // The side that is held in memory has only keys.
            rows = Spool::of(last.join(all, JoinType::RightSemi, &["__kindling_last"], &[LSN], None)?).await?;
        }
        frames::retain(feed::frame(session, Arc::new(ChangeFeed(rows)))?, |name| name != KEY)
    }
}

/// Spooled changes. Unlike a spool, it counts as rows that are read.
struct ChangeFeed(Arc<Spool>);

impl Feed for ChangeFeed {
    fn schema(&self) -> SchemaRef {
        self.0.schema()
    }

    fn size(&self) -> usize {
        self.0.size()
    }

    fn rows(&self) -> u64 {
        self.0.rows()
    }

    fn pieces(self: Arc<Self>, projection: Vec<usize>) -> Lazy<Piece> {
        self.0.clone().pieces(projection)
    }
}

impl fmt::Debug for ChangeFeed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("changes from a log")
    }
}
