//! PostgreSQL's log, read with `pg_logical_slot_peek_binary_changes`, which consumes nothing.
//!
//! A reader starts from a snapshot that is taken after its slot was made. So the log repeats some transactions that the
//! snapshot has, and those are passed over by their ids.

mod batch;
mod cursor;
mod large_values;
mod pgoutput;
mod rows;
mod setup;
mod shape;
mod slot;

use std::sync::{Arc, Mutex};
use std::time::{Duration, SystemTime};

use async_trait::async_trait;
use chrono::{TimeDelta, Utc};
use datafusion::arrow::datatypes::DataType;
use kindling_base::Locked;
use kindling_base::error::{ErrorKind, Result};
use kindling_base::warnings::Warnings;
use kindling_core::entity::Entity;
use kindling_core::source::{DELETED, LSN, Origin, Source};
use tokio_postgres::Client;

use self::cursor::{Cursor, InSnapshot, Visibility};
use self::rows::LoggedTable;
use self::shape::Shape;
use super::catalog::{self, Table};
use super::connect::{Connector, explain};
use super::quoted;
use super::snapshot::PostgresSnapshot;
use crate::log::{Changes, Log, LogRead, LogReader, Slot};
use crate::selection::Selection;
use crate::server::{Column, Relation, Snapshot};

/// While a table is idle, the cursor moves only once the log has grown by this much, since each move is a commit.
const IDLE_BYTES: u64 = 256 << 10;
/// A reader that polls makes such a commit at most this often.
const IDLE_INTERVAL: TimeDelta = TimeDelta::seconds(10);

pub(super) struct PostgresLog {
    source: Source,
    /// The connection between two reads. One that fails or is cancelled drops it.
    client: Mutex<Option<Client>>,
    last_look: Mutex<Option<Look>>,
}

/// One look at the log.
#[derive(Clone, Copy)]
struct Look {
    as_of: SystemTime,
    /// Where the log ended at `as_of`.
    end: u64,
    /// The position after which it had nothing, if it had nothing.
    empty_after: Option<u64>,
}

impl PostgresLog {
    pub(super) fn new(source: &Source) -> Self {
        Self { source: source.clone(), client: Mutex::default(), last_look: Mutex::default() }
    }

    async fn client(&self) -> Result<Client> {
        let kept = self.client.locked().take().filter(|client| !client.is_closed());
        match kept {
            Some(client) => Ok(client),
            None => Connector::new(&self.source.path)?.connect().await,
        }
    }

    fn keep(&self, client: Client) {
        *self.client.locked() = Some(client);
    }

    fn slot_of(&self, owner: &str) -> String {
        self.source.fetch_options.database.slot.clone().unwrap_or_else(|| slot::default_name(owner))
    }

    /// Whether the slot of `cursor` is that of `owner`. A copy of a warehouse must not move the original's.
    fn owns(&self, owner: &str, cursor: &Cursor) -> bool {
        cursor.owner == owner || self.source.fetch_options.database.slot.is_some()
    }

    fn publication<'a>(&'a self, slot: &'a str) -> &'a str {
        self.source.fetch_options.database.publication.as_deref().unwrap_or(slot)
    }

    /// The table as it is now, if its log has all that `entity` reads.
    async fn describe(
        &self,
        client: &Client,
        entity: &Entity,
        output_key: &[String],
        warnings: &Warnings,
    ) -> Result<LoggedTable> {
        let Origin::Table(name) = self.source.fetch_options.database.origin() else {
            return Err(ErrorKind::Usage.error("a query has no log; give a `table`"));
        };
        let table = Table::require(client, name).await?;
        let identity = setup::check_table(client, &table).await?;
        let mut relation = catalog::describe(client, table.name.clone(), table.name.clone()).await?;
        let generated = to_log_columns(client, &table, &mut relation, 0).await?;
        for name in generated {
            let problem = format!("the log lacks the generated column `{name}`; compute it in the pipe");
            if entity.columns.iter().any(|column| column.name == name) {
                return Err(ErrorKind::Refused.error(problem));
            } else if entity.columns.is_empty() {
                warnings.warn(format!("{}: {problem}", entity.id));
            }
        }
        let selection = Selection::of(entity, &relation, warnings)?;
        let has_no_key = entity.merge_columns.is_empty() && identity.key.is_empty();
        let takes_output_key = has_no_key && output_key.iter().all(|field| selection.find(field).is_some());
        let key = if takes_output_key { output_key } else { &entity.merge_columns };
        LoggedTable::new(table, &relation, selection, key, identity)
    }

    /// Makes the slot and the publication, and returns a position before which every snapshot from now on has all.
    async fn prepare(&self, client: &Client, name: &str, table: &Table) -> Result<u64> {
        let is_published = match setup::check_publication(client, self.publication(name), table).await {
            // The default one is Kindling's own, and no longer has a table that was made again.
            Err(error)
                if error.kind() == ErrorKind::Refused && self.source.fetch_options.database.publication.is_none() =>
            {
                client.batch_execute(&format!("DROP PUBLICATION {}", quoted(name))).await.map_err(|_| error)?;
                false
            }
            checked => checked?,
        };
        let slot = slot::when_free(client, name).await?;
        if !is_published {
            setup::create_publication(client, self.publication(name), table).await?;
        }
        // A slot that is there stays, since the output's cursor needs it if this attempt fails.
        if slot.as_ref().is_some_and(|slot| slot.is_lost) {
            slot::remove(client, name).await?;
        }
        if slot.is_none_or(|slot| slot.is_lost) {
            slot::create(client, name).await?;
        }
        let position = slot::flushed(client).await?;
        slot::outwait_open_transactions(client).await?;
        Ok(position)
    }

    async fn read_with(&self, client: &Client, reader: &LogReader<'_>, old: &Cursor) -> Result<LogRead> {
        if !self.owns(&reader.owner, old) {
            return Ok(LogRead::Lost(format!(
                "the output was moved or copied, and the slot `{0}` may be the original's (if it was moved, set `slot = \"{0}\"`)",
                old.slot
            )));
        }
        let last_look = *self.last_look.locked();
        let end = match last_look.filter(|look| look.as_of == reader.as_of) {
            Some(look) => look.end,
            None => slot::flushed(client).await?,
        };
        let is_due = end.saturating_sub(old.position) >= IDLE_BYTES
            && (last_look.is_none() || Utc::now() - old.at > IDLE_INTERVAL);
        let mut look = Look { as_of: reader.as_of, end, empty_after: None };
        if !is_due && last_look.is_some_and(|last| last.end == end && last.empty_after == Some(old.position)) {
            return Ok(LogRead::Nothing);
        }
        if let Some(loss) = self.seek(client, old, reader.is_dry).await? {
            return Ok(LogRead::Lost(loss));
        }
        let table = self.describe(client, reader.entity, reader.output_key, reader.warnings).await?;
        let publication = self.publication(&old.slot);
        let shape = Shape::of(client, &table.table, publication, &table.column_names()).await?;
        if let Some(gap) = shape.gap_since(&old.shape) {
            return Ok(LogRead::Lost(gap.into()));
        }
        setup::check_publication(client, publication, &table.table).await?;
        let mut unlogged = shape.unlogged_since(&old.shape, client).await?;
        if let Some(name) = shape.column_lost_since(&old.shape).filter(|_| reader.entity.columns.is_empty()) {
            unlogged = Some(format!("the column `{name}` was dropped"));
        }
        let batch = batch::read(client, &self.source.path, publication, &table, reader, (old, end, &shape)).await?;
        let has_news = batch.has_rows || batch.more || unlogged.is_some() || batch.unlogged.is_some();
        let is_idle = !has_news && !is_due && shape == old.shape;
        look.empty_after = is_idle.then_some(old.position);
        *self.last_look.locked() = Some(look);
        if is_idle {
            return Ok(LogRead::Nothing);
        }
        let cursor = Cursor {
            slot: old.slot.clone(),
            owner: reader.owner.clone(),
            columns_since: if shape.columns.keys().eq(old.shape.columns.keys()) {
                old.columns_since
            } else {
                slot::inserted(client).await?
            },
            position: batch.position,
            last_lsn: batch.last_lsn,
            in_snapshot: old.in_snapshot.clone().filter(|seen| seen.before > batch.position),
            // The rest of the log may be from before the table was altered.
            shape: if batch.more { old.shape.clone() } else { shape },
            at: Utc::now(),
        };
        Ok(LogRead::Changes(Changes {
            rows: batch.rows,
            key: table.key_fields(),
            repeats_keys: batch.repeats_keys,
            unlogged: unlogged.or(batch.unlogged),
            cursor: cursor.encode()?,
            more: batch.more,
        }))
    }

    /// Moves the slot to `cursor`, or says why the log from there is gone.
    async fn seek(&self, client: &Client, cursor: &Cursor, is_dry: bool) -> Result<Option<String>> {
        let name = &cursor.slot;
        let named = self.source.fetch_options.database.slot.as_ref().filter(|named| *named != name);
        let loss = match slot::when_free(client, name).await? {
            _ if named.is_some() => "is the one that was read until now, and `slot` names another",
            None => "is gone from the server",
            Some(slot) if slot.is_lost => "fell further behind than the server's `max_slot_wal_keep_size`",
            Some(slot) if slot.confirmed > cursor.position => "was moved on by someone else, or made again",
            Some(_) if slot::flushed(client).await? < cursor.position => "is on a server that was set back in time",
            Some(slot) => {
                if slot.confirmed < cursor.position && !is_dry {
                    slot::advance(client, name, cursor.position).await?;
                }
                return Ok(None);
            }
        };
        Ok(Some(format!("the slot `{name}` {loss}")))
    }
}

#[async_trait]
impl Log for PostgresLog {
    async fn check(&self, entity: &Entity) -> Result<()> {
        let client = self.client().await?;
        setup::check_server(&client).await?;
        self.describe(&client, entity, &[], &Warnings::default()).await?;
        self.keep(client);
        Ok(())
    }

    async fn begin(&self, reader: &LogReader<'_>) -> Result<(Arc<dyn Snapshot>, String)> {
        let client = self.client().await?;
        setup::check_server(&client).await?;
        let table = self.describe(&client, reader.entity, reader.output_key, reader.warnings).await?;
        let slot = self.slot_of(&reader.owner);
        let position = match reader.is_dry {
            true => slot::flushed(&client).await?,
            false => telling_of_delay(self.prepare(&client, &slot, &table.table)).await?,
        };
        let mut snapshot = PostgresSnapshot::open(&self.source).await?;
        as_changes(&mut snapshot, position).await?;
        // The snapshot's lock keeps the table from being altered, so this is the shape of its rows.
        let shape = Shape::of(&client, &table.table, self.publication(&slot), &table.column_names()).await?;
        let visibility = Visibility::of(&snapshot.holder).await?;
        let in_snapshot = Some(InSnapshot { visibility, before: slot::inserted(&client).await? });
        let owner = reader.owner.clone();
        let cursor = Cursor {
            slot,
            owner,
            columns_since: position,
            position,
            last_lsn: position,
            in_snapshot,
            shape,
            at: Utc::now(),
        };
        self.keep(client);
        Ok((Arc::new(snapshot), cursor.encode()?))
    }

    async fn read(&self, reader: &LogReader<'_>, cursor: &str) -> Result<LogRead> {
        let client = self.client().await?;
        let read = self.read_with(&client, reader, &Cursor::parse(cursor)?).await?;
        self.keep(client);
        Ok(read)
    }

    async fn acknowledge(&self, cursor: &str) -> Result<()> {
        let client = self.client().await?;
        // If the log is gone, the next read says so.
        self.seek(&client, &Cursor::parse(cursor)?, false).await?;
        self.keep(client);
        Ok(())
    }

    async fn slot(&self, owner: &str, cursor: Option<&str>) -> Result<Option<Slot>> {
        let name = cursor
            .map(Cursor::parse)
            .transpose()?
            .filter(|cursor| self.owns(owner, cursor))
            .map_or_else(|| self.slot_of(owner), |cursor| cursor.slot);
        let state = slot::state(&self.client().await?, &name).await?;
        Ok(state.map(|state| Slot { name, bytes: state.bytes }))
    }

    async fn drop_slot(&self, name: &str) -> Result<()> {
        let client = self.client().await?;
        if slot::when_free(&client, name).await?.is_some() {
            slot::remove(&client, name).await?;
        }
        if self.source.fetch_options.database.publication.is_none() {
            let statement = format!("DROP PUBLICATION IF EXISTS {};", quoted(name));
            let advice = format!("; the slot is dropped, so have the publication's owner run `{statement}`");
            client.batch_execute(&statement).await.map_err(|error| explain(error).and(&advice))?;
        }
        Ok(())
    }
}

/// Gives `snapshot` the columns of a log, as if each row were inserted at `position`.
pub(super) async fn as_changes(snapshot: &mut PostgresSnapshot, position: u64) -> Result<()> {
    // The log has every row, so a policy that hides some from the snapshot is to be an error.
    snapshot.join += "; SET LOCAL row_security = off";
    let Some(table) = &snapshot.table else { return Ok(()) };
    to_log_columns(&snapshot.holder, table, &mut snapshot.relation, position).await.map(drop)
}

/// Adds `_deleted` and `_lsn` to `relation`, and takes out the generated columns, whose names it returns.
async fn to_log_columns(client: &Client, table: &Table, relation: &mut Relation, position: u64) -> Result<Vec<String>> {
    if let Some(column) = relation.columns.iter().find(|column| [DELETED, LSN].contains(&column.name.as_str())) {
        let problem = format!("{} has a column `{}`, which `changes` would add; rename it", table.name, column.name);
        return Err(ErrorKind::Refused.error(problem));
    }
    let generated = setup::generated_columns(client, table).await?;
    relation.columns.retain(|column| !generated.contains(&column.name));
    relation.columns.push(Column::new(DELETED, DataType::Boolean, "false".into()));
    relation.columns.push(Column::new(LSN, DataType::Int64, position.to_string()));
    Ok(generated)
}

/// Awaits `work`, and says what it waits for if that takes long.
async fn telling_of_delay<T>(work: impl Future<Output = T>) -> T {
    let mut work = std::pin::pin!(work);
    if let Ok(done) = tokio::time::timeout(Duration::from_secs(5), &mut work).await {
        return done;
    }
    tracing::warn!("waiting for the server's open transactions to end; `pg_stat_activity` lists them");
    work.await
}
