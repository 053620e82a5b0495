//! What the server and a table need for their log to be read. Each error gives the statement to run.

use kindling_base::error::{Error, ErrorKind, Result};
use tokio_postgres::Client;
use tokio_postgres::types::Type;

use crate::postgres::catalog::Table;
use crate::postgres::connect::explain;
use crate::postgres::quoted;

fn refuse<T>(problem: impl std::fmt::Display) -> Result<T> {
    Err(ErrorKind::Refused.error(problem))
}

pub(super) async fn check_server(client: &Client) -> Result<()> {
    let query = "SELECT current_setting('server_version_num')::int, current_setting('wal_level'), pg_is_in_recovery()";
    let row = client.query_typed_one(query, &[]).await.map_err(explain)?;
    if row.get::<_, i32>(0) < 130_000 {
        return refuse("`changes` needs PostgreSQL 13 or later; upgrade it, or find new rows by a `column`");
    }
    if row.get(2) {
        return refuse("`changes` cannot be read from a standby; give the primary's `url`");
    }
    match row.get(1) {
        "logical" => Ok(()),
        level => refuse(format!(
            "`changes` needs `wal_level = logical`, and the server has `{level}`; run `ALTER SYSTEM SET wal_level = logical;` and restart it"
        )),
    }
}

/// Adds the statement to run to an error of a function on slots.
pub(super) fn explain_slot_error(error: tokio_postgres::Error) -> Error {
    let advice = match error.code().map(|code| code.code()) {
        Some("42501") => "; have a superuser run `ALTER ROLE <the url's user> REPLICATION;`",
        Some("53400") => {
            "; drop a slot that is not used, or run `ALTER SYSTEM SET max_replication_slots = <more>;` and restart"
        }
        _ => return explain(error),
    };
    explain(error).and(advice).with_kind(ErrorKind::Refused)
}

/// The columns by which the log tells a table's rows apart.
pub(super) struct Identity {
    /// Those of its replica identity, or under `FULL` those of its primary key, if it has one.
    pub(super) key: Vec<String>,
    /// Whether the log has all of the old row.
    pub(super) is_full: bool,
}

/// Checks that the log has every change to `table`.
///
/// This must pass before the table is published: the server refuses updates of a published table with no identity.
pub(super) async fn check_table(client: &Client, table: &Table) -> Result<Identity> {
    let name = &table.name;
    if !matches!(table.kind, b'r' | b'p') {
        return refuse(format!("{name} is no table, so it has no log; name a table, or remove `changes`"));
    }
    let query = "SELECT c.oid = $1, c.oid::regclass::text, c.relkind = 'p', c.relpersistence = 'p', c.relreplident = 'f', \
                     c.relkind = 'r' AND EXISTS (SELECT FROM pg_inherits WHERE inhparent = c.oid), \
                     ARRAY(SELECT attname::text FROM pg_index i JOIN pg_attribute ON attrelid = c.oid \
                               AND attnum = ANY (i.indkey[0:i.indnkeyatts - 1]) \
                           WHERE i.indrelid = c.oid AND i.indimmediate AND c.relreplident <> 'n' \
                               AND CASE c.relreplident WHEN 'i' THEN i.indisreplident ELSE i.indisprimary END ORDER BY 1) \
                 FROM pg_class c WHERE c.oid IN (SELECT $1 UNION SELECT relid FROM pg_partition_tree($1))";
    let mut identity = Identity { key: Vec::new(), is_full: true };
    let mut partition_keys = Vec::new();
    for row in client.query_typed(query, &[(&table.oid, Type::OID)]).await.map_err(explain)? {
        let part: &str = row.get(1);
        let key: Vec<String> = row.get(6);
        if row.get(0) {
            identity.key.clone_from(&key);
        }
        match (row.get(2), row.get(3), row.get(4), row.get(5)) {
            (true, ..) => {}
            (_, false, ..) => return refuse(format!("{part} is not logged; run `ALTER TABLE {part} SET LOGGED;`")),
            (.., true) => return refuse(format!("other tables inherit from {part}; read each of them as a source")),
            (_, _, true, _) => {}
            (false, true, false, false) => partition_keys.push((part.to_owned(), key)),
        }
    }
    if let Some((part, _)) = partition_keys.iter().find(|(_, key)| key.is_empty() || *key != identity.key) {
        return refuse(format!(
            "the log cannot tell which row of {part} has changed; give {name} a primary key that is not deferrable, or run `ALTER TABLE {part} REPLICA IDENTITY FULL;`"
        ));
    }
    Ok(Identity { is_full: partition_keys.is_empty(), ..identity })
}

/// The columns of `table` that are computed, and so are not in the log.
pub(super) async fn generated_columns(client: &Client, table: &Table) -> Result<Vec<String>> {
    let query = "SELECT attname::text FROM pg_attribute WHERE attrelid = $1 AND attgenerated <> ''";
    let rows = client.query_typed(query, &[(&table.oid, Type::OID)]).await.map_err(explain)?;
    Ok(rows.iter().map(|row| row.get(0)).collect())
}

/// Whether the publication `name` exists. It fails if that has less than every change to `table`.
pub(super) async fn check_publication(client: &Client, name: &str, table: &Table) -> Result<bool> {
    // Row filters and column lists came with version 15, so they are looked for by name.
    let query = "SELECT pubinsert AND pubupdate AND pubdelete AND pubtruncate, pubviaroot, \
                     EXISTS (SELECT FROM pg_publication_tables t WHERE t.pubname = p.pubname \
                             AND format('%I.%I', schemaname, tablename) = $3), \
                     EXISTS (SELECT FROM pg_publication_rel r WHERE prpubid = p.oid AND prrelid = $2 \
                             AND coalesce(to_jsonb(r) ->> 'prqual', to_jsonb(r) ->> 'prattrs') IS NOT NULL) \
                 FROM pg_publication p WHERE pubname = $1";
    let parameters = [(&name as _, Type::TEXT), (&table.oid as _, Type::OID), (&table.name as _, Type::TEXT)];
    let Some(row) = client.query_typed(query, &parameters).await.map_err(explain)?.pop() else { return Ok(false) };
    let alter = format!("ALTER PUBLICATION {}", quoted(name));
    let table_name = &table.name;
    let problem = match (row.get(0), row.get(1), row.get(2), row.get(3)) {
        (false, ..) => {
            format!("leaves out some changes; run `{alter} SET (publish = 'insert, update, delete, truncate');`")
        }
        (_, false, ..) if table.kind == b'p' => {
            format!("has the partitions apart; run `{alter} SET (publish_via_partition_root = true);`")
        }
        (_, _, false, _) => format!("lacks {table_name}; run `{alter} ADD TABLE {table_name};`"),
        (.., true) => format!("has only some rows or columns of {table_name}; name another `publication`"),
        (true, _, true, false) => return Ok(true),
    };
    refuse(format!("the publication `{name}` {problem}"))
}

pub(super) async fn create_publication(client: &Client, name: &str, table: &Table) -> Result<()> {
    let statement = format!(
        "CREATE PUBLICATION {} FOR TABLE {} WITH (publish_via_partition_root = true);",
        quoted(name),
        table.name
    );
    let created = client.batch_execute(&statement).await.map_err(explain);
    // Another pipe may have made it meanwhile.
    if created.is_err() && check_publication(client, name, table).await? {
        return Ok(());
    }
    created.map_err(|error| error.and(&format!("; have the table's owner run `{statement}`")))
}
