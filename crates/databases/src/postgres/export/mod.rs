//! Keeps a PostgreSQL table in step with an exported one.
//!
//! Each update is one transaction, which also records the version that the table then has. So it is applied exactly
//! once, and readers see all of it or none. Rows are removed with `DELETE`, since `TRUNCATE` would show a reader that
//! began earlier an empty table.

mod definition;
mod record;
mod values;

use async_trait::async_trait;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::execution::SendableRecordBatchStream;
use futures::{SinkExt, TryStreamExt};
use kindling_base::error::{Error, ErrorKind, Result};
use kindling_connectors::export::{ExportedTable, Position, Takes, Target, Update};
use kindling_core::export::Export;
use kindling_core::source::TableName;
use kindling_core::words::counted;
use tokio_postgres::Client;
use tokio_postgres::types::Type;

use self::record::Record;
use super::catalog::Table;
use super::connect::{Connector, explain};
use super::quoted;

const NEW: &str = "pg_temp.kindling_new";
const GONE: &str = "pg_temp.kindling_gone";

pub(crate) struct PostgresTarget {
    connector: Connector,
    name: TableName,
    exported: ExportedTable,
    client: Option<Client>,
    /// The table and its record, as the open transaction has found them.
    found: Option<(Table, Option<Record>)>,
}

impl PostgresTarget {
    pub(crate) fn new(export: &Export, exported: ExportedTable) -> Result<Self> {
        let name = export.name.parse().map_err(Error::usage)?;
        Ok(Self { connector: Connector::new(&export.place)?, name, exported, client: None, found: None })
    }

    /// Makes or alters the table for rows in `schema`, and returns it with its record.
    async fn prepare(&mut self, client: &Client, schema: SchemaRef, is_whole: bool) -> Result<(Table, Record)> {
        let mut columns = definition::columns(&schema)?;
        let key = &self.exported.key;
        let (table, old) = match self.found.take() {
            Some((table, Some(record))) => (table, record),
            Some((table, None)) => (table, Record::default()),
            None => {
                definition::create(client, &self.name, &columns).await?;
                (Table::require(client, &self.name).await?, Record { is_created: true, ..Record::default() })
            }
        };
        if is_whole {
            let rows = count(client, &table).await?;
            if rows > old.rows || (rows != old.rows && !old.is_created) {
                return Err(ErrorKind::Refused.error(format!(
                    "someone else has written to the table: it has {} where the export has left {}; to have them replaced, run `TRUNCATE {};`, or else name another `table`",
                    counted(rows as u64, "row"),
                    old.rows,
                    table.name
                )));
            }
        }
        let lost: Vec<_> =
            old.columns.iter().filter(|(known, _)| columns.iter().all(|(name, _)| name != known)).cloned().collect();
        definition::alter(client, &table, &old, &columns, key).await?;
        definition::check_precision(client, &table, &schema).await?;
        if is_whole {
            definition::clear(client, &table, &lost).await?;
        }
        // Such a column may come back with another type.
        columns.extend(lost);
        Ok((table, Record { columns, key: key.clone(), ..old }))
    }

    /// Applies `update` by key, so that columns which others have added keep their values.
    async fn merge(&self, client: &Client, table: &str, update: Update) -> Result<i64> {
        let schema = update.rows.schema();
        let columns: Vec<_> = schema.fields().iter().map(|field| quoted(field.name())).collect();
        let key: Vec<_> = self.exported.key.iter().map(|column| quoted(column)).collect();
        let same_key =
            |a: &str, b: &str| key.iter().map(|k| format!("{a}.{k} = {b}.{k}")).collect::<Vec<_>>().join(" AND ");
        stage(client, NEW, table, update.rows).await?;
        let is_not_new = format!("NOT EXISTS (SELECT FROM {NEW} n WHERE {})", same_key("n", "t"));
        let delete = match update.gone {
            _ if update.is_whole => Some(format!("DELETE FROM {table} t WHERE {is_not_new}")),
            Some(gone) => {
                stage(client, GONE, table, gone).await?;
                Some(format!("DELETE FROM {table} t USING {GONE} g WHERE {}", same_key("g", "t")))
            }
            None => None,
        };
        let mut deleted = 0;
        if let Some(delete) = delete {
            deleted = execute(client, &delete).await?;
        }
        let assigned: Vec<_> = columns.iter().filter(|c| !key.contains(c)).map(|c| format!("{c} = n.{c}")).collect();
        if !assigned.is_empty() {
            let assigned = assigned.join(", ");
            execute(client, &format!("UPDATE {table} t SET {assigned} FROM {NEW} n WHERE {}", same_key("n", "t")))
                .await?;
        }
        let columns = columns.join(", ");
        let insert = format!(
            "INSERT INTO {table} ({columns}) OVERRIDING SYSTEM VALUE SELECT {columns} FROM {NEW} n WHERE NOT EXISTS (SELECT FROM {table} t WHERE {})",
            same_key("n", "t")
        );
        Ok(execute(client, &insert).await? - deleted)
    }
}

#[async_trait]
impl Target for PostgresTarget {
    fn takes(&self) -> Takes {
        if self.exported.key.is_empty() { Takes::NewRows } else { Takes::Changes }
    }

    async fn begin(&mut self, _: Option<Position>) -> Result<Option<Position>> {
        let client = match self.client.take().filter(|client| !client.is_closed()) {
            Some(client) => client,
            None => self.connector.connect().await?,
        };
        client.batch_execute("BEGIN ISOLATION LEVEL READ COMMITTED").await.map_err(explain)?;
        lock(&client, &self.name.name.to_lowercase()).await?;
        self.found = match Table::find(&client, &self.name).await? {
            Some(table) if !matches!(table.kind, b'r' | b'p') => {
                return Err(ErrorKind::Refused.error(format!("{} is no table; name another `table`", table.name)));
            }
            Some(table) => Some((table.clone(), Record::load(&client, &table).await?)),
            None => None,
        };
        let mut position = None;
        if let Some((table, Some(record))) = &mut self.found {
            let is_empty = is_empty(&client, table).await?;
            let is_same_table = record.position.as_ref().is_some_and(|at| at.table_id == self.exported.table_id);
            if !is_same_table && record.location != self.exported.location && !is_empty {
                return Err(ErrorKind::Refused.error(format!(
                    "it is the export of `{}` at {}; to have its rows replaced, run `TRUNCATE {};`, or else name another `table`",
                    record.entity, record.location, table.name
                )));
            }
            let was_emptied = is_empty && std::mem::take(&mut record.rows) > 0;
            position = record.position.clone().filter(|_| record.key == self.exported.key && !was_emptied);
        }
        self.client = Some(client);
        Ok(position)
    }

    async fn finish(&mut self, update: Option<Update>) -> Result<()> {
        let client = self.client.take().ok_or("the export has not begun")?;
        if let Some(update) = update {
            let (table, mut record) = self.prepare(&client, update.rows.schema(), update.is_whole).await?;
            record.entity.clone_from(&self.exported.entity);
            record.location.clone_from(&self.exported.location);
            record.position = Some(update.position.clone());
            if update.is_whole && record.key.is_empty() {
                execute(&client, &format!("DELETE FROM {}", table.name)).await?;
            }
            if is_empty(&client, &table).await? {
                record.rows = copy(&client, &table.name, update.rows).await?;
            } else if record.key.is_empty() {
                record.rows += copy(&client, &table.name, update.rows).await?;
            } else {
                record.rows += self.merge(&client, &table.name, update).await?;
            }
            if record.is_created {
                definition::add_key(&client, &table, &record.key).await?;
            }
            record.save(&client, &table).await?;
        }
        client.batch_execute("COMMIT").await.map_err(explain)?;
        self.client = Some(client);
        Ok(())
    }
}

/// Takes turns, until the transaction ends, with every other export that locks `name`.
async fn lock(client: &Client, name: &str) -> Result<()> {
    let query = "SELECT FROM pg_advisory_xact_lock(hashtext('kindling'), hashtext($1))";
    client.query_typed(query, &[(&name, Type::TEXT)]).await.map(drop).map_err(explain)
}

async fn execute(client: &Client, statement: &str) -> Result<i64> {
    Ok(client.execute(statement, &[]).await.map_err(explain)? as i64)
}

async fn count(client: &Client, table: &Table) -> Result<i64> {
    Ok(client.query_typed_one(&format!("SELECT count(*) FROM {}", table.name), &[]).await.map_err(explain)?.get(0))
}

async fn is_empty(client: &Client, table: &Table) -> Result<bool> {
    Ok(client.query_typed(&format!("SELECT FROM {} LIMIT 1", table.name), &[]).await.map_err(explain)?.is_empty())
}

fn column_list(rows: &SendableRecordBatchStream) -> String {
    rows.schema().fields().iter().map(|field| quoted(field.name())).collect::<Vec<_>>().join(", ")
}

/// Copies `rows` to the temporary table `name`, whose columns have the types of those of `table`.
async fn stage(client: &Client, name: &str, table: &str, rows: SendableRecordBatchStream) -> Result<()> {
    let columns = column_list(&rows);
    execute(client, &format!("CREATE TEMP TABLE {name} ON COMMIT DROP AS SELECT {columns} FROM {table} LIMIT 0"))
        .await?;
    copy(client, name, rows).await?;
    execute(client, &format!("ANALYZE {name}")).await.map(drop)
}

async fn copy(client: &Client, table: &str, mut rows: SendableRecordBatchStream) -> Result<i64> {
    let statement = format!("COPY {table} ({}) FROM STDIN", column_list(&rows));
    let mut sink = Box::pin(client.copy_in::<_, bytes::Bytes>(&statement).await.map_err(explain)?);
    while let Some(batch) = rows.try_next().await? {
        sink.send(values::encode(&batch)?.into()).await.map_err(explain)?;
    }
    Ok(sink.as_mut().finish().await.map_err(explain)? as i64)
}
