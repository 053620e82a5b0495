//! Reads one batch of whole transactions into a temporary file, so that a transaction may be larger than memory.

use std::collections::HashMap;
use std::sync::Arc;

use bytes::Bytes;
use futures::TryStreamExt;
use kindling_base::error::{Error, Result};
use kindling_base::exec::spool::Spool;
use tokio_postgres::Client;
use tokio_postgres::types::{PgLsn, ToSql, Type};

use super::cursor::Cursor;
use super::large_values::LargeValues;
use super::pgoutput::{Cell, Message};
use super::rows::{LoggedTable, Row, RowWriter};
use super::setup::explain_slot_error;
use super::shape::{PARTITION_GONE, Shape};
use crate::log::LogReader;
use crate::postgres::connect::explain;
use crate::postgres::quoted;

pub(super) struct Batch {
    pub(super) rows: Arc<Spool>,
    pub(super) has_rows: bool,
    pub(super) repeats_keys: bool,
    /// The position after its last transaction, or the end that was asked for.
    pub(super) position: u64,
    pub(super) last_lsn: u64,
    pub(super) more: bool,
    pub(super) unlogged: Option<String>,
}

/// The transactions from `cursor` up to `end`, or as many as make a batch.
pub(super) async fn read(
    client: &Client,
    url: &str,
    publication: &str,
    table: &LoggedTable,
    reader: &LogReader<'_>,
    (cursor, end, shape): (&Cursor, u64, &Shape),
) -> Result<Batch> {
    // A dry run does not move the slot, so it could not get past its first batch.
    let limit = if reader.is_dry { i32::MAX } else { reader.max_rows.try_into().unwrap_or(i32::MAX) };
    let query = "SELECT data FROM pg_logical_slot_peek_binary_changes($1, $2, $3, 'proto_version', '1', 'publication_names', $4)";
    let up_to = PgLsn::from(end);
    let publication = quoted(publication);
    let parameters: [(&(dyn ToSql + Sync), Type); 4] =
        [(&cursor.slot, Type::NAME), (&up_to, Type::PG_LSN), (&limit, Type::INT4), (&publication, Type::TEXT)];
    let mut messages = Box::pin(client.query_typed_raw(query, parameters).await.map_err(explain_slot_error)?);

    let mut changes = ChangeReader::new(table, cursor, shape, reader.is_mirror);
    let mut large_values = LargeValues::new(url, table, reader);
    let mut writer = RowWriter::new(table)?;
    let mut count = 0_i64;
    while let Some(message) = messages.try_next().await.map_err(explain)? {
        count += 1;
        let message = Message::parse(Bytes::copy_from_slice(message.get(0)));
        for row in changes.rows_of(message.ok_or_else(|| Error::msg("a message of the log is cut short"))?) {
            large_values.push(row, &mut writer).await?;
        }
    }
    large_values.flush(&mut writer).await?;
    let more = count >= i64::from(limit) && changes.position < end;
    Ok(Batch {
        rows: writer.finish()?,
        has_rows: changes.last_lsn != cursor.last_lsn,
        repeats_keys: changes.repeats_keys,
        position: if more { changes.position } else { changes.position.max(end) },
        last_lsn: changes.last_lsn,
        more,
        unlogged: changes.unlogged,
    })
}

/// Follows the messages of the log, and picks out the changes to one table.
struct ChangeReader<'a> {
    table: &'a LoggedTable,
    cursor: &'a Cursor,
    shape: &'a Shape,
    /// Whether the last message described the table. That of the partition which has changed comes next.
    follows_relation: bool,
    /// The rows that the transaction has written, by their keys, as hashes. It is kept only for a mirror whose key the
    /// server lets two rows share for a moment, as in `SET n = n + 1`.
    written: Option<HashMap<u64, u64>>,
    /// For each of the table's columns, where the log has it at present.
    positions: Vec<Option<usize>>,
    /// The open transaction and the position of its commit, unless its rows were read before.
    transaction: Option<(u32, u64)>,
    position: u64,
    last_lsn: u64,
    repeats_keys: bool,
    unlogged: Option<String>,
}

impl<'a> ChangeReader<'a> {
    fn new(table: &'a LoggedTable, cursor: &'a Cursor, shape: &'a Shape, is_mirror: bool) -> Self {
        Self {
            shape,
            follows_relation: false,
            written: (is_mirror && !table.has_unique_key()).then(HashMap::new),
            table,
            cursor,
            positions: Vec::new(),
            transaction: None,
            position: cursor.position,
            last_lsn: cursor.last_lsn,
            repeats_keys: false,
            unlogged: None,
        }
    }

    fn rows_of(&mut self, message: Message) -> Vec<Row> {
        let own = self.table.table.oid;
        let is_own_relation = matches!(message, Message::Relation { oid, .. } if oid == own);
        let follows_relation = self.follows_relation;
        self.follows_relation = is_own_relation || (follows_relation && matches!(message, Message::Other));
        match (message, self.transaction) {
            (Message::Begin { commit, xid }, _) => {
                self.transaction = (!self.cursor.has(xid, commit)).then_some((xid, commit));
                self.written.iter_mut().for_each(|written| *written = HashMap::new());
            }
            (Message::Commit { end }, _) => self.position = self.position.max(end),
            (Message::Relation { oid, columns }, _) if oid == own => {
                let position = |name| columns.iter().position(|column| column == name);
                self.positions = self.table.columns.iter().map(position).collect();
            }
            (Message::Relation { oid, .. }, Some(_)) if follows_relation && self.shape.lacks_partition(oid) => {
                self.unlogged = Some(PARTITION_GONE.into());
            }
            (Message::Truncate { oids }, Some(_)) if oids.contains(&own) => {
                self.unlogged = Some("the table was truncated".into());
            }
            (Message::Change { oid, old, new }, Some(transaction)) if oid == own => {
                return self.rows_of_change(old, new, transaction);
            }
            (Message::Relation { .. } | Message::Truncate { .. } | Message::Change { .. } | Message::Other, _) => {}
        }
        Vec::new()
    }

    fn rows_of_change(
        &mut self,
        old: Option<Vec<Cell>>,
        new: Option<Vec<Cell>>,
        (xid, commit): (u32, u64),
    ) -> Vec<Row> {
        let mut columns = self.table.columns.iter().zip(&self.positions);
        let was_read =
            |name: &String| commit >= self.cursor.columns_since && self.cursor.shape.columns.contains_key(name);
        if let Some((name, _)) = columns.find(|(name, at)| at.is_none() && was_read(name)) {
            self.unlogged = Some(format!("the column `{name}` had another name for a time"));
        }
        let arranged = |cells: Vec<Cell>| -> Vec<Cell> {
            self.positions.iter().map(|at| at.and_then(|at| cells.get(at).cloned()).unwrap_or(Cell::Null)).collect()
        };
        let old = old.map(arranged);
        let mut new = new.map(arranged);
        for (new, old) in new.iter_mut().flatten().zip(old.iter().flatten()) {
            if *new == Cell::Unchanged && *old != Cell::Null {
                *new = old.clone();
            }
        }
        let mut deleted = old.filter(|old| new.as_ref().is_none_or(|new| !self.table.have_same_key(old, new)));
        if let Some(written) = &mut self.written {
            // A key that another row has taken over is not deleted.
            deleted.take_if(|old| {
                let (key, row) = self.table.hashes(old);
                let is_taken = written.get(&key).is_some_and(|other| *other != row);
                if !is_taken {
                    written.remove(&key);
                }
                is_taken
            });
            written.extend(new.as_ref().map(|new| self.table.hashes(new)));
        }
        self.repeats_keys |= self.last_lsn != self.cursor.last_lsn;
        let rows = deleted.map(|cells| (cells, true)).into_iter().chain(new.map(|cells| (cells, false)));
        // The position of a change itself would not do: an insert can be logged before the delete that it waited for.
        let numbered = |(cells, is_delete)| {
            self.last_lsn = commit.max(self.last_lsn + 1);
            Row { cells, is_delete, lsn: self.last_lsn, xid }
        };
        rows.map(numbered).collect()
    }
}
