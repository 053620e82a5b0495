//! A place in PostgreSQL's log. Users' warehouses hold it as JSON, so a field may be added, and none renamed.

use chrono::{DateTime, Utc};
use kindling_base::error::{Error, ErrorKind, Result};
use serde::{Deserialize, Serialize};
use tokio_postgres::Client;

use super::shape::Shape;
use crate::postgres::connect::explain;

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Cursor {
    pub(super) slot: String,
    /// The reader that the slot is for.
    pub(super) owner: String,
    /// Every transaction whose commit record starts before this has been read.
    pub(super) position: u64,
    /// The `_lsn` of the last row.
    pub(super) last_lsn: u64,
    /// The transactions that the snapshot had, while some of them may lie after `position`.
    pub(super) in_snapshot: Option<InSnapshot>,
    pub(super) shape: Shape,
    /// A position from which the log has all the columns of `shape`.
    pub(super) columns_since: u64,
    pub(super) at: DateTime<Utc>,
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct InSnapshot {
    pub(super) visibility: Visibility,
    /// All of them had committed before this position.
    pub(super) before: u64,
}

/// Which transactions a snapshot sees.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Visibility {
    /// The first transaction that had not begun or not ended.
    xmax: u64,
    /// Those before it that had not ended.
    running: Vec<u64>,
}

impl Cursor {
    pub(super) fn parse(text: &str) -> Result<Self> {
        serde_json::from_str(text).map_err(|error| {
            ErrorKind::Refused.error(format!(
                "the output's cursor is not this source's ({error}); rebuild it with `--full-refresh --force`"
            ))
        })
    }

    pub(super) fn encode(&self) -> Result<String> {
        Ok(serde_json::to_string(self)?)
    }

    /// Whether the rows of the transaction `xid`, which committed at `commit`, have been read.
    pub(super) fn has(&self, xid: u32, commit: u64) -> bool {
        commit < self.position
            || self.in_snapshot.as_ref().is_some_and(|seen| commit < seen.before && seen.visibility.sees(xid))
    }
}

impl Visibility {
    /// That of the statement, or of the transaction if `client` is in one at `REPEATABLE READ`.
    pub(super) async fn of(client: &Client) -> Result<Self> {
        let row = client.query_typed_one("SELECT txid_current_snapshot()::text", &[]).await.map_err(explain)?;
        Self::parse(row.get(0)).ok_or_else(|| Error::msg("the server's snapshot cannot be read"))
    }

    /// Parses `xmin:xmax:xid,xid`.
    fn parse(text: &str) -> Option<Self> {
        let mut numbers = text.split([':', ',']).filter(|part| !part.is_empty()).skip(1).map(|part| part.parse().ok());
        Some(Self { xmax: numbers.next()??, running: numbers.collect::<Option<_>>()? })
    }

    /// The log has only the low 32 bits of an id, which wrap around.
    pub(super) fn sees(&self, xid: u32) -> bool {
        (xid.wrapping_sub(self.xmax as u32) as i32) < 0 && self.running.iter().all(|&running| running as u32 != xid)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_snapshot_sees_what_had_ended_also_where_ids_wrap() {
        let visibility = Visibility::parse("4294967290:4294967300:4294967290,4294967299").unwrap();
        let seen = [4294967289, 4294967290, 4294967295, 2, 3, 4, 5].map(|xid| visibility.sees(xid));
        assert_eq!(seen, [true, false, true, true, false, false, false]);
        assert!(Visibility::parse("7:7:").unwrap().sees(6));
    }
}
