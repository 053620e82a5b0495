//! MySQL and MariaDB.
//!
//! Their connections cannot share a snapshot, so all reads take turns on one. Each goes to a temporary file first, so
//! that a plan which reads the table twice does not wait for itself.

mod connect;

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::DataType;
use kindling_base::error::Result;
use kindling_base::exec::feed::{self, Feed, Lazy};
use kindling_base::exec::spool::Spool;
use kindling_base::types;
use kindling_core::source::{Origin, Source, TableName};
use mysql_async::consts::{ColumnFlags, ColumnType};
use mysql_async::prelude::Queryable;
use mysql_async::{Conn, Value};
use tokio::runtime::Handle;
use tokio::sync::Mutex;

use self::connect::explain;
use crate::decode::Decoder;
use crate::server::{self, Column, Dialect, Relation, Server, Snapshot};

/// The character set of values that are no text.
const BINARY: u16 = 63;

pub(crate) struct Mysql {
    source: Source,
}

struct MysqlSnapshot {
    relation: Relation,
    connection: Mutex<Conn>,
    runtime: Handle,
}

impl Mysql {
    pub(crate) fn new(source: &Source) -> Self {
        Self { source: source.clone() }
    }
}

#[async_trait]
impl Server for Mysql {
    async fn snapshot(&self) -> Result<Arc<dyn Snapshot>> {
        let mut connection = connect::open(&self.source.path).await?;
        let begin = "SET SESSION TRANSACTION ISOLATION LEVEL REPEATABLE READ; \
                     START TRANSACTION WITH CONSISTENT SNAPSHOT, READ ONLY";
        connection.query_drop(begin).await.map_err(explain)?;
        let relation = describe(&mut connection, self.source.fetch_options.database.origin()).await.map_err(explain)?;
        Ok(Arc::new(MysqlSnapshot { relation, connection: Mutex::new(connection), runtime: Handle::current() }))
    }
}

impl Snapshot for MysqlSnapshot {
    fn relation(&self) -> &Relation {
        &self.relation
    }

    fn read(self: Arc<Self>, query: String, decoder: Decoder) -> Lazy<RecordBatch> {
        feed::deferred(move || {
            let spool = self.runtime.block_on(self.spool(query, decoder))?;
            let columns = (0..spool.schema().fields().len()).collect();
            let pieces = spool.pieces(columns).collect::<Result<Vec<_>>>()?;
            Ok(Box::new(pieces.into_iter().flatten()) as Lazy<RecordBatch>)
        })
    }
}

impl MysqlSnapshot {
    async fn spool(&self, query: String, mut decoder: Decoder) -> Result<Arc<Spool>> {
        let spool = Spool::new(decoder.schema());
        let flush =
            |decoder: &mut Decoder| decoder.finish().and_then(|rows| spool.push(rows.columns(), rows.num_rows()));
        let mut connection = self.connection.lock().await;
        let mut rows = connection.query_iter(query).await.map_err(explain)?;
        while let Some(row) = rows.next().await.map_err(explain)? {
            for at in 0..decoder.width() {
                // The text protocol has no other values.
                decoder.push(at, if let Some(Value::Bytes(text)) = row.as_ref(at) { Some(text) } else { None });
            }
            decoder.end_row();
            if decoder.is_full() {
                flush(&mut decoder)?;
            }
        }
        flush(&mut decoder)?;
        Ok(spool)
    }
}

async fn describe(connection: &mut Conn, origin: Origin<'_>) -> mysql_async::Result<Relation> {
    let (name, from, size) = match origin {
        Origin::Query(query) => ("its query".to_owned(), format!("({query}\n) AS source"), None),
        Origin::Table(table @ TableName { schema, name }) => {
            let size = "SELECT coalesce(table_rows, 0), coalesce(data_length, 0) FROM information_schema.tables \
                        WHERE table_schema = coalesce(?, database()) AND table_name = ?";
            let size = connection.exec_first(size, (schema, name)).await?;
            let parts: Vec<_> = schema.iter().chain([name]).map(|part| quoted(part)).collect();
            (table.to_string(), parts.join("."), size)
        }
    };
    let empty = connection.query_iter(format!("SELECT * FROM {from} LIMIT 0")).await?;
    let columns = empty.columns_ref().iter().map(column).collect();
    empty.drop_result().await?;
    let (rows, bytes) = size.unwrap_or_default();
    Ok(Relation { name, from, columns, dialect: &MysqlDialect, rows, bytes })
}

fn quoted(name: &str) -> String {
    format!("`{}`", name.replace('`', "``"))
}

fn column(described: &mysql_async::Column) -> Column {
    use ColumnType::*;
    let name = described.name_str();
    let value = quoted(&name);
    let is_unsigned = described.flags().contains(ColumnFlags::UNSIGNED_FLAG);
    let plain = |ty| Column::new(&name, ty, value.clone());
    let ordered = |ty| Column { ordered: Some(value.clone()), ..plain(ty) };
    let integer = |signed, unsigned| ordered(if is_unsigned { unsigned } else { signed });
    match described.column_type() {
        MYSQL_TYPE_TINY => integer(DataType::Int8, DataType::Int16),
        MYSQL_TYPE_SHORT => integer(DataType::Int16, DataType::Int32),
        MYSQL_TYPE_INT24 => ordered(DataType::Int32),
        MYSQL_TYPE_LONG => integer(DataType::Int32, DataType::Int64),
        MYSQL_TYPE_LONGLONG => integer(DataType::Int64, server::decimal(20, 0)),
        // It would take a filter's 24 for 2024.
        MYSQL_TYPE_YEAR => plain(DataType::Int16),
        MYSQL_TYPE_DECIMAL | MYSQL_TYPE_NEWDECIMAL => {
            let scale = u32::from(described.decimals());
            let signs = u32::from(scale > 0) + u32::from(!is_unsigned);
            ordered(server::decimal(described.column_length().saturating_sub(signs).max(scale), scale))
        }
        // The server writes only six digits of a `FLOAT`, and all of a `DOUBLE`.
        MYSQL_TYPE_FLOAT => Column::new(&name, DataType::Float32, format!("{value} + 0e0")),
        MYSQL_TYPE_DOUBLE => plain(DataType::Float64),
        MYSQL_TYPE_BIT => {
            let ty = match described.column_length() {
                1 => DataType::Boolean,
                64 => server::decimal(20, 0),
                _ => DataType::Int64,
            };
            Column::new(&name, ty, format!("CAST({value} AS UNSIGNED)"))
        }
        MYSQL_TYPE_DATE | MYSQL_TYPE_NEWDATE => ordered(DataType::Date32),
        MYSQL_TYPE_DATETIME | MYSQL_TYPE_TIMESTAMP => ordered(types::timestamp()),
        MYSQL_TYPE_JSON | MYSQL_TYPE_TIME | MYSQL_TYPE_NULL => plain(types::TEXT),
        _ if described.character_set() == BINARY => plain(DataType::Binary),
        _ => Column { ordered: Some(format!("CAST(CONVERT({value} USING utf8mb4) AS BINARY)")), ..plain(types::TEXT) },
    }
}

struct MysqlDialect;

impl Dialect for MysqlDialect {
    /// Hex digits mean the same under every `sql_mode`.
    fn text(&self, text: &str) -> String {
        format!("X'{}'", text.bytes().map(|byte| format!("{byte:02x}")).collect::<String>())
    }

    fn timestamp(&self, time: &str) -> String {
        format!("TIMESTAMP '{time}'")
    }

    fn hash(&self, values: &[&str]) -> String {
        let values: Vec<_> = values.iter().map(|value| format!("quote(CAST({value} AS BINARY))")).collect();
        format!("CAST(conv(left(sha2(concat({}), 256), 15), 16, 10) AS SIGNED)", values.join(", "))
    }

    fn sends_hex(&self) -> bool {
        false
    }
}
