//! Replication slots, through SQL on an ordinary connection.

use std::time::{Duration, Instant};

use kindling_base::error::{ErrorKind, Result};
use tokio_postgres::Client;
use tokio_postgres::types::{PgLsn, Type};
use twox_hash::XxHash3_128;

use super::setup::explain_slot_error;
use crate::postgres::connect::explain;

/// How long a slot may be in use by another connection, such as that of a process which was killed.
const BUSY_TIMEOUT: Duration = Duration::from_secs(30);

/// What the server says of a slot.
pub(super) struct SlotState {
    /// The position up to which the log was acknowledged.
    pub(super) confirmed: u64,
    /// The bytes of log that it keeps.
    pub(super) bytes: u64,
    /// Whether the server has removed log that it needs.
    pub(super) is_lost: bool,
    is_busy: bool,
}

/// The name of the slot of `owner`: its output's id, and a hash that tells the warehouses of one server apart.
pub(super) fn default_name(owner: &str) -> String {
    let id = owner.split(' ').next().unwrap_or_default().chars().take(40);
    let id: String = id.map(|c| if c.is_ascii_alphanumeric() { c.to_ascii_lowercase() } else { '_' }).collect();
    format!("kindling_{id}_{:08x}", XxHash3_128::oneshot(owner.as_bytes()) as u32)
}

pub(super) async fn state(client: &Client, name: &str) -> Result<Option<SlotState>> {
    let query = "SELECT plugin = 'pgoutput' AND database = current_database(), confirmed_flush_lsn, \
                     greatest(pg_current_wal_lsn() - restart_lsn, 0)::int8, wal_status = 'lost', active \
                 FROM pg_replication_slots WHERE slot_name = $1";
    let Some(row) = client.query_typed(query, &[(&name, Type::TEXT)]).await.map_err(explain)?.pop() else {
        return Ok(None);
    };
    if row.get::<_, Option<bool>>(0) != Some(true) {
        let problem = format!("the slot `{name}` is of another database, or not of `pgoutput`; name another `slot`");
        return Err(ErrorKind::Refused.error(problem));
    }
    Ok(Some(SlotState {
        confirmed: row.get::<_, Option<PgLsn>>(1).map_or(0, u64::from),
        bytes: row.get::<_, i64>(2) as u64,
        is_lost: row.get::<_, Option<bool>>(3) == Some(true),
        is_busy: row.get(4),
    }))
}

/// The state of the slot, once no other connection uses it.
pub(super) async fn when_free(client: &Client, name: &str) -> Result<Option<SlotState>> {
    let began = Instant::now();
    loop {
        match state(client, name).await? {
            Some(slot) if slot.is_busy && began.elapsed() > BUSY_TIMEOUT => {
                let problem = format!("another connection is using the slot `{name}`; stop it, or name another `slot`");
                return Err(ErrorKind::Unreachable.error(problem));
            }
            Some(slot) if slot.is_busy => tokio::time::sleep(Duration::from_millis(20)).await,
            free => return Ok(free),
        }
    }
}

/// Makes the slot. The server first waits for the transactions that are open.
pub(super) async fn create(client: &Client, name: &str) -> Result<()> {
    let query = "SELECT FROM pg_create_logical_replication_slot($1, 'pgoutput')";
    client.query_typed(query, &[(&name, Type::NAME)]).await.map(drop).map_err(explain_slot_error)
}

pub(super) async fn advance(client: &Client, name: &str, position: u64) -> Result<()> {
    let position = PgLsn::from(position);
    let query = "SELECT FROM pg_replication_slot_advance($1, $2)";
    let advanced = client.query_typed(query, &[(&name, Type::NAME), (&position, Type::PG_LSN)]).await;
    advanced.map(drop).map_err(explain_slot_error)
}

pub(super) async fn remove(client: &Client, name: &str) -> Result<()> {
    let query = "SELECT FROM pg_drop_replication_slot($1)";
    client.query_typed(query, &[(&name, Type::NAME)]).await.map(drop).map_err(explain_slot_error)
}

/// The end of the log on the disk, which is as far as it can be read.
pub(super) async fn flushed(client: &Client) -> Result<u64> {
    position(client, "SELECT pg_current_wal_flush_lsn()").await
}

/// The end of the log in the server's memory.
pub(super) async fn inserted(client: &Client) -> Result<u64> {
    position(client, "SELECT pg_current_wal_insert_lsn()").await
}

async fn position(client: &Client, query: &str) -> Result<u64> {
    Ok(client.query_typed_one(query, &[]).await.map_err(explain)?.get::<_, PgLsn>(0).into())
}

/// Waits until every transaction that has written so far has ended. One is in the log before snapshots see it.
pub(super) async fn outwait_open_transactions(client: &Client) -> Result<()> {
    let own: i64 = client.query_typed_one("SELECT txid_current()", &[]).await.map_err(explain)?.get(0);
    let query = "SELECT txid_snapshot_xmin(txid_current_snapshot()) > $1";
    while !client.query_typed_one(query, &[(&own, Type::INT8)]).await.map_err(explain)?.get::<_, bool>(0) {
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
    Ok(())
}
