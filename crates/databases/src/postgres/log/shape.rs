//! Notices, from the catalog, the statements that change a table's rows and leave no change in the log.

use std::collections::BTreeMap;

use kindling_base::error::Result;
use serde::{Deserialize, Serialize};
use tokio_postgres::Client;
use tokio_postgres::types::Type;

use crate::postgres::catalog::Table;
use crate::postgres::connect::explain;

pub(super) const PARTITION_GONE: &str = "a partition was dropped or detached";

/// What the catalog says of a table. It is part of the stored cursor.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Shape {
    pub(super) table: u32,
    /// The oid of what puts the table in its publication, and the transaction that last altered that publication.
    membership: Option<(u32, String)>,
    /// The file of the table, or of each partition, by its oid. A rewrite gives it another.
    files: BTreeMap<u32, u32>,
    /// The transaction that attached each partition.
    attached_by: BTreeMap<u32, String>,
    /// The labels of the enums among its columns, by their oids.
    labels: BTreeMap<u32, String>,
    /// How many columns the table has ever had.
    width: i16,
    /// The columns that are read.
    pub(super) columns: BTreeMap<String, ColumnShape>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct ColumnShape {
    number: i16,
    /// The transaction that last altered it.
    altered_by: String,
    /// Whether it was added with a default, which older rows then have without having been written.
    has_default: bool,
}

impl Shape {
    pub(super) async fn of(client: &Client, table: &Table, publication: &str, read: &[&str]) -> Result<Self> {
        let oid = [(&table.oid as _, Type::OID)];
        let query = "SELECT attname::text, attnum, xmin::text, atthasmissing OR EXISTS ( \
                         SELECT FROM pg_partition_tree($1) JOIN pg_attribute p ON p.attrelid = relid \
                         WHERE p.attname = a.attname AND p.atthasmissing) \
                     FROM pg_attribute a WHERE attrelid = $1 AND attnum > 0";
        let columns = client.query_typed(query, &oid).await.map_err(explain)?;
        let column = |row: &tokio_postgres::Row| {
            (row.get(0), ColumnShape { number: row.get(1), altered_by: row.get(2), has_default: row.get(3) })
        };
        let query = "SELECT oid, relfilenode FROM pg_class \
                     WHERE relkind <> 'p' AND oid IN (SELECT $1 UNION SELECT relid FROM pg_partition_tree($1))";
        let files = client.query_typed(query, &oid).await.map_err(explain)?;
        let query = "SELECT inhrelid, i.xmin::text FROM pg_inherits i JOIN pg_partition_tree($1) ON relid = inhrelid WHERE level > 0";
        let partitions = client.query_typed(query, &oid).await.map_err(explain)?;
        let query = "SELECT e.oid, enumlabel::text FROM pg_attribute JOIN pg_type t ON t.oid = atttypid \
                     JOIN pg_enum e ON enumtypid IN (t.oid, t.typelem, t.typbasetype) WHERE attrelid = $1 AND attname = ANY ($2)";
        let labels = client.query_typed(query, &[oid[0].clone(), (&read, Type::TEXT_ARRAY)]).await.map_err(explain)?;
        let query = "SELECT coalesce(r.oid, p.oid), p.xmin::text FROM pg_publication p \
                     LEFT JOIN pg_publication_rel r ON r.prpubid = p.oid AND r.prrelid = $1 WHERE p.pubname = $2";
        let membership = client.query_typed(query, &[oid[0].clone(), (&publication, Type::TEXT)]).await;
        Ok(Self {
            table: table.oid,
            membership: membership.map_err(explain)?.first().map(|row| (row.get(0), row.get(1))),
            attached_by: partitions.iter().map(|row| (row.get(0), row.get(1))).collect(),
            labels: labels.iter().map(|row| (row.get(0), row.get(1))).collect(),
            files: files.iter().map(|row| (row.get(0), row.get(1))).collect(),
            width: columns.len() as i16,
            columns: columns.iter().filter(|row| read.contains(&row.get(0))).map(column).collect(),
        })
    }

    /// Why the log since `old` may lack changes to the table, if it may.
    pub(super) fn gap_since(&self, old: &Self) -> Option<&'static str> {
        let gaps = [
            (self.table != old.table, "the table is not the one that was read until now"),
            (self.membership != old.membership, "its publication was altered, or the table was out of it for a time"),
        ];
        gaps.into_iter().find_map(|(is_so, gap)| is_so.then_some(gap))
    }

    /// What has changed rows since `old` without the log telling which, if anything has.
    pub(super) async fn unlogged_since(&self, old: &Self, client: &Client) -> Result<Option<String>> {
        let is_rewritten = has_other_value(&self.files, &old.files);
        for (name, column) in &self.columns {
            let problem = match old.columns.get(name) {
                Some(known) if known.number != column.number => "was replaced",
                Some(known) if is_rewritten && known.altered_by != column.altered_by => "was altered",
                None if column.number <= old.width => "was not read under that name until now",
                None if is_rewritten || column.has_default => "was added with a default",
                Some(_) | None => continue,
            };
            return Ok(Some(format!("the column `{name}` {problem}")));
        }
        let problems = [
            (has_other_value(&self.labels, &old.labels), "a value of an enum was renamed"),
            // The log has no word of a partition's `TRUNCATE`, and it looks like a `VACUUM FULL`.
            (is_rewritten && !self.files.contains_key(&self.table), "a partition was truncated or rewritten"),
            (old.files.keys().any(|oid| !self.files.contains_key(oid)), PARTITION_GONE),
            (has_other_value(&self.attached_by, &old.attached_by), PARTITION_GONE),
        ];
        if let Some((_, problem)) = problems.into_iter().find(|(is_so, _)| *is_so) {
            return Ok(Some(problem.into()));
        }
        let attached = self.attached_with_rows(old, client).await?;
        Ok(attached.map(|partition| format!("the partition {partition} was attached with rows")))
    }

    /// Whether the table is partitioned, and `oid` is not among its partitions.
    pub(super) fn lacks_partition(&self, oid: u32) -> bool {
        !self.files.contains_key(&self.table) && !self.files.contains_key(&oid)
    }

    /// A column that was read at `old` and is not now.
    pub(super) fn column_lost_since<'a>(&self, old: &'a Self) -> Option<&'a String> {
        old.columns.keys().find(|name| !self.columns.contains_key(*name))
    }

    /// The name of a new partition with a row that is no younger than the partition's place in the table.
    async fn attached_with_rows(&self, old: &Self, client: &Client) -> Result<Option<String>> {
        for oid in self.files.keys().filter(|oid| !old.files.contains_key(oid)) {
            let oid = [(oid as _, Type::OID)];
            let name: String = client.query_typed_one("SELECT $1::regclass::text", &oid).await.map_err(explain)?.get(0);
            let query = format!(
                "SELECT FROM {name} WHERE age(xmin) >= (SELECT age(xmin) FROM pg_inherits WHERE inhrelid = $1) LIMIT 1"
            );
            if !client.query_typed(&query, &oid).await.map_err(explain)?.is_empty() {
                return Ok(Some(name));
            }
        }
        Ok(None)
    }
}

/// Whether a key that both have has another value in `new`.
fn has_other_value<T: PartialEq>(new: &BTreeMap<u32, T>, old: &BTreeMap<u32, T>) -> bool {
    new.iter().any(|(key, value)| old.get(key).is_some_and(|old| old != value))
}
