//! Creates an exported table, and has its columns and its key follow. No table and no column is ever dropped.

use datafusion::arrow::datatypes::{DataType, Schema};
use kindling_base::error::{ErrorKind, Result};
use kindling_core::source::TableName;
use tokio_postgres::Client;
use tokio_postgres::types::Type;

use super::record::Record;
use super::{execute, values};
use crate::postgres::catalog::Table;
use crate::postgres::connect::explain;
use crate::postgres::quoted;

/// The server would cut a longer name short, with only a notice.
const MAX_NAME_BYTES: usize = 63;

/// The name and the SQL type of each column.
pub(super) fn columns(schema: &Schema) -> Result<Vec<(String, String)>> {
    let column = |field: &datafusion::arrow::datatypes::FieldRef| {
        Ok((checked(field.name())?.to_owned(), values::sql_type(field.data_type())))
    };
    schema.fields().iter().map(column).collect()
}

fn checked(name: &str) -> Result<&str> {
    let problem = || format!("the name `{name}` is longer than PostgreSQL's {MAX_NAME_BYTES} bytes; shorten it");
    if name.len() > MAX_NAME_BYTES { Err(ErrorKind::Refused.error(problem())) } else { Ok(name) }
}

pub(super) async fn create(client: &Client, name: &TableName, columns: &[(String, String)]) -> Result<()> {
    let parts = name.schema.iter().chain([&name.name]).map(|part| checked(part).map(quoted));
    let name = parts.collect::<Result<Vec<_>>>()?.join(".");
    let columns: Vec<_> = columns.iter().map(|(name, ty)| format!("{} {ty}", quoted(name))).collect();
    execute(client, &format!("CREATE TABLE {name} ({})", columns.join(", "))).await.map(drop)
}

/// Takes `table` from the columns and the key of its `old` record to these. If a type or the key has changed, all
/// rows are about to be written again, and without their old key they cannot be matched.
pub(super) async fn alter(
    client: &Client,
    table: &Table,
    old: &Record,
    columns: &[(String, String)],
    key: &[String],
) -> Result<()> {
    let present = column_names(client, table).await?;
    let mut changes = Vec::new();
    let mut is_redefined = old.position.is_some() && old.key != key;
    for (name, ty) in columns {
        if !present.contains(name) {
            changes.push(format!("ADD COLUMN {} {ty}", quoted(name)));
        } else if old.columns.iter().any(|(known, old_type)| known == name && old_type != ty) {
            is_redefined |= key.contains(name);

            changes.extend(old.is_created.then(|| format!("ALTER COLUMN {} TYPE {ty} USING NULL", quoted(name))));
        }
    }

    if is_redefined {
        execute(client, &format!("DELETE FROM {}", table.name)).await?;
    }
    if old.is_created && old.key != key {
        changes.extend(primary_key(client, table).await?.map(|name| format!("DROP CONSTRAINT {}", quoted(&name))));
        changes.extend(old.key.iter().map(|column| format!("ALTER COLUMN {} DROP NOT NULL", quoted(column))));
    }
    for change in changes {
        execute(client, &format!("ALTER TABLE {} {change}", table.name)).await?;
    }
    Ok(())
}

/// Refuses a column of `table` in which the server would round the values of `schema` without a word.
pub(super) async fn check_precision(client: &Client, table: &Table, schema: &Schema) -> Result<()> {
    let query =
        "SELECT attname::text, format_type(atttypid, atttypmod) FROM pg_attribute WHERE attrelid = $1 AND attnum > 0";
    for row in client.query_typed(query, &[(&table.oid, Type::OID)]).await.map_err(explain)? {
        let Some((_, field)) = schema.fields().find(row.get(0)) else { continue };
        let ty: &str = row.get(1);
        if rounds(field.data_type(), ty) {
            let name = quoted(field.name());
            let wanted = values::sql_type(field.data_type());
            return Err(ErrorKind::Refused.error(format!(
                "its column {name} is {ty}, which would round values; cast them in the pipe, or run `ALTER TABLE {} ALTER {name} TYPE {wanted};`",
                table.name
            )));
        }
    }
    Ok(())
}

fn rounds(values: &DataType, sql_type: &str) -> bool {
    let scale = sql_type.strip_prefix("numeric(").and_then(|rest| rest.split([',', ')']).nth(1)?.parse::<i8>().ok());
    match values {
        DataType::Decimal128(_, own) => scale.is_some_and(|scale| scale < *own) || sql_type == "real",
        DataType::Float32 => scale.is_some(),
        DataType::Float64 => scale.is_some() || sql_type == "real",
        DataType::Timestamp(..) => {
            sql_type == "date" || (sql_type.starts_with("timestamp(") && !sql_type.contains("(6)"))
        }
        _ => false,
    }
}

/// Empties the `columns` that are no longer exported, unless someone has dropped them.
pub(super) async fn clear(client: &Client, table: &Table, columns: &[(String, String)]) -> Result<()> {
    let present = column_names(client, table).await?;
    for column in columns.iter().filter(|(name, _)| present.contains(name)).map(|(name, _)| quoted(name)) {
        execute(client, &format!("UPDATE {} SET {column} = NULL WHERE {column} IS NOT NULL", table.name)).await?;
    }
    Ok(())
}

async fn column_names(client: &Client, table: &Table) -> Result<Vec<String>> {
    let query = "SELECT attname::text FROM pg_attribute WHERE attrelid = $1 AND attnum > 0";
    let rows = client.query_typed(query, &[(&table.oid, Type::OID)]).await.map_err(explain)?;
    Ok(rows.iter().map(|row| row.get(0)).collect())
}

/// Makes `key` the primary key, unless there is one. That is quicker once the rows are in.
pub(super) async fn add_key(client: &Client, table: &Table, key: &[String]) -> Result<()> {
    if !key.is_empty() && primary_key(client, table).await?.is_none() {
        let key: Vec<_> = key.iter().map(|column| quoted(column)).collect();
        execute(client, &format!("ALTER TABLE {} ADD PRIMARY KEY ({})", table.name, key.join(", "))).await?;
    }
    Ok(())
}

async fn primary_key(client: &Client, table: &Table) -> Result<Option<String>> {
    let query = "SELECT conname::text FROM pg_constraint WHERE conrelid = $1 AND contype = 'p'";
    Ok(client.query_typed(query, &[(&table.oid, Type::OID)]).await.map_err(explain)?.first().map(|row| row.get(0)))
}
