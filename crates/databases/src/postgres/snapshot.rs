//! One snapshot of PostgreSQL. A transaction holds it, and each read joins it on a connection of its own.

use std::pin::Pin;
use std::sync::{Arc, Mutex};

use datafusion::arrow::array::RecordBatch;
use futures::TryStreamExt;
use kindling_base::Locked;
use kindling_base::error::Result;
use kindling_base::exec::feed::{self, Lazy};
use kindling_core::source::{Origin, Source};
use tokio::runtime::Handle;
use tokio_postgres::types::Type;
use tokio_postgres::{Client, CopyOutStream};

use super::catalog::{self, Table};
use super::connect::{Connector, explain};
use super::{copy_text, literal};
use crate::decode::Decoder;
use crate::server::{Relation, Snapshot};

const BEGIN: &str = "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY";

pub(super) struct PostgresSnapshot {
    pub(super) relation: Relation,
    pub(super) table: Option<Table>,
    /// The connection whose transaction holds the snapshot.
    pub(super) holder: Client,
    /// What a new connection runs to see the same rows.
    pub(super) join: String,
    /// The pages of the table, or of its largest partition, if it can be read by ranges of pages.
    pages: u64,
    connector: Connector,
    /// Connections that have joined the snapshot and are not reading.
    idle: Mutex<Vec<Client>>,
    runtime: Handle,
}

impl PostgresSnapshot {
    pub(super) async fn open(source: &Source) -> Result<Self> {
        let connector = Connector::new(&source.path)?;
        let holder = connector.connect().await?;
        let (table, name, from) = match source.fetch_options.database.origin() {
            Origin::Query(query) => (None, "its query".to_owned(), format!("({query}\n) AS source")),
            Origin::Table(name) => {
                let table = Table::require(&holder, name).await?;
                (Some(table.clone()), table.name.clone(), table.name)
            }
        };
        // `TRUNCATE` and `ALTER TABLE` do not respect a snapshot, so they are locked out before it is taken.
        let lockable = table.as_ref().filter(|table| table.is_readable && matches!(table.kind, b'r' | b'p'));
        let lock = lockable.map(|table| format!("LOCK TABLE {} IN ACCESS SHARE MODE", table.name));
        holder.batch_execute(&format!("{BEGIN}; {}", lock.unwrap_or_default())).await.map_err(explain)?;
        let exported = holder.query_typed_one("SELECT pg_export_snapshot()", &[]).await.map_err(explain)?;
        // A reader can queue behind an `ALTER TABLE` that waits for the holder, and the server cannot see that circle.
        let join =
            format!("{BEGIN}; SET TRANSACTION SNAPSHOT {}; SET LOCAL lock_timeout = '30s'", literal(exported.get(0)));
        let mut relation = catalog::describe(&holder, name, from).await?;
        let mut pages = 0;
        if let Some(table) = &table {
            (relation.rows, relation.bytes, pages) = measure(&holder, table).await?;
        }
        Ok(Self { relation, table, holder, join, pages, connector, idle: Mutex::default(), runtime: Handle::current() })
    }

    async fn start(&self, query: &str) -> Result<(Client, Pin<Box<CopyOutStream>>)> {
        let idle = self.idle.locked().pop();
        let client = match idle {
            Some(client) => client,
            None => {
                let client = self.connector.connect().await?;
                client.batch_execute(&self.join).await.map_err(explain)?;
                client
            }
        };
        let lines = client.copy_out(&format!("COPY ({query}) TO STDOUT")).await.map_err(explain)?;
        Ok((client, Box::pin(lines)))
    }
}

/// About how many rows and bytes `table` has, and its pages if a range of them can be scanned, as from version 14.
async fn measure(client: &Client, table: &Table) -> Result<(u64, u64, u64)> {
    let query = "SELECT coalesce(sum(greatest(reltuples, 0)), 0)::int8, coalesce(sum(pg_relation_size(oid)), 0)::int8, \
                     coalesce(max(pg_relation_size(oid)), 0) / current_setting('block_size')::int8, \
                     coalesce(bool_and(relkind IN ('r', 'm')), false) AND current_setting('server_version_num')::int >= 140000 \
                 FROM pg_class WHERE relkind <> 'p' AND oid IN (SELECT $1 UNION SELECT relid FROM pg_partition_tree($1))";
    let row = client.query_typed_one(query, &[(&table.oid, Type::OID)]).await.map_err(explain)?;
    let count = |at: usize| row.get::<_, i64>(at) as u64;
    Ok((count(0), count(1), if row.get(3) && table.is_readable { count(2) } else { 0 }))
}

impl Snapshot for PostgresSnapshot {
    fn relation(&self) -> &Relation {
        &self.relation
    }

    fn parts(&self, count: usize) -> Vec<String> {
        let count = (count as u64).min(self.pages);
        let start = |part: u64| format!("'({},0)'", self.pages * part / count);
        let range = |part: u64| match part + 1 {
            next if next == count => format!("ctid >= {}", start(part)),
            next => format!("ctid >= {} AND ctid < {}", start(part), start(next)),
        };
        if count > 1 { (0..count).map(range).collect() } else { Vec::new() }
    }

    fn read(self: Arc<Self>, query: String, mut decoder: Decoder) -> Lazy<RecordBatch> {
        feed::deferred(move || {
            let mut open = Some(self.runtime.block_on(self.start(&query))?);
            let batches = std::iter::from_fn(move || {
                let (client, mut lines) = open.take()?;
                match self.runtime.block_on(fill(&mut lines, &mut decoder)) {
                    Ok(true) => open = Some((client, lines)),
                    Ok(false) => self.idle.locked().push(client),
                    Err(error) => return Some(Err(error)),
                }
                (!decoder.is_empty()).then(|| decoder.finish())
            });
            Ok(Box::new(batches) as Lazy<RecordBatch>)
        })
    }
}

/// Decodes lines until `decoder` is full, and tells whether more may follow. The server sends each row by itself.
async fn fill(lines: &mut Pin<Box<CopyOutStream>>, decoder: &mut Decoder) -> Result<bool> {
    let mut scratch = Vec::new();
    let has_columns = decoder.width() > 0;
    while let Some(line) = lines.try_next().await.map_err(explain)? {
        if has_columns {
            copy_text::read_row(&line, &mut scratch, |at, cell| decoder.push(at, cell));
        }
        decoder.end_row();
        if decoder.is_full() {
            return Ok(true);
        }
    }
    Ok(false)
}
