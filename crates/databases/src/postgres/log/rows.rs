//! Makes rows in an entity's columns from the changes in the log.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::sync::Arc;

use datafusion::arrow::array::BinaryBuilder;
use datafusion::arrow::datatypes::{DataType, Field, Schema};
use kindling_base::error::{ErrorKind, Result};
use kindling_base::exec::spool::Spool;
use kindling_core::source::{DELETED, LSN};
use kindling_core::words::{quoted, unknown};

use super::pgoutput::Cell;
use super::setup::Identity;
use crate::decode::Decoder;
use crate::log::KEY;
use crate::postgres::catalog::Table;
use crate::selection::Selection;
use crate::server::Relation;

/// A table whose log is read.
pub(super) struct LoggedTable {
    pub(super) table: Table,
    /// The columns that a [`Row`] has: those that are read, and those of the keys.
    pub(super) columns: Vec<String>,
    /// The positions among them of the columns that tell rows apart.
    key: Vec<usize>,
    /// Those of the replica identity, by which a row can be looked up.
    pub(super) identity: Vec<usize>,
    selection: Selection,
}

/// One insert or delete. An update is an insert, and also a delete if it changes the key.
pub(super) struct Row {
    pub(super) cells: Vec<Cell>,
    pub(super) is_delete: bool,
    pub(super) lsn: u64,
    pub(super) xid: u32,
}

impl LoggedTable {
    /// The key is `declared_key` if there is one, else that of `identity`, and else the whole row.
    pub(super) fn new(
        table: Table,
        relation: &Relation,
        selection: Selection,
        declared_key: &[String],
        identity: Identity,
    ) -> Result<Self> {
        let is_own = |name: &String| name != DELETED && name != LSN;
        let all: Vec<_> = relation.columns.iter().map(|column| column.name.clone()).filter(is_own).collect();
        let column_of = |field: &String| match selection.find(field) {
            Some((_, column)) => Ok(column.name.clone()),
            None => Err(ErrorKind::Refused.error(unknown("column", field, &all))),
        };
        let mut key = declared_key.iter().map(column_of).collect::<Result<Vec<_>>>()?;
        if !identity.is_full && !key.iter().all(|column| identity.key.contains(column)) {
            return Err(ErrorKind::Refused.error(format!(
                "the log tells rows apart by {}, and not by the `merge_columns`; run `ALTER TABLE {} REPLICA IDENTITY FULL;`",
                quoted(&identity.key),
                table.name
            )));
        }
        if key.is_empty() {
            key.clone_from(if identity.key.is_empty() { &all } else { &identity.key });
        }
        let is_read = |name: &String| selection.columns.iter().flat_map(|(_, own)| own).any(|own| own.name == *name);
        let is_needed = |name: &String| is_read(name) || key.contains(name) || identity.key.contains(name);
        let columns: Vec<_> = all.into_iter().filter(is_needed).collect();
        let positions = |names: &[String]| (0..columns.len()).filter(|&at| names.contains(&columns[at])).collect();
        Ok(Self { table, key: positions(&key), identity: positions(&identity.key), columns, selection })
    }

    pub(super) fn column_names(&self) -> Vec<&str> {
        self.columns.iter().map(String::as_str).collect()
    }

    /// The key, in the names of the fields where it has any.
    pub(super) fn key_fields(&self) -> Vec<String> {
        let field_of = |name: &String| {
            let mut columns = self.selection.columns.iter();
            let found = columns.find(|(_, column)| column.as_ref().is_some_and(|column| column.name == *name));
            found.map_or(name, |(field, _)| field.name()).clone()
        };
        self.key.iter().map(|&at| field_of(&self.columns[at])).collect()
    }

    /// Whether the server keeps two rows from having one key even within a transaction.
    pub(super) fn has_unique_key(&self) -> bool {
        !self.identity.is_empty() && self.identity.iter().all(|at| self.key.contains(at))
    }

    /// A hash of the key of `cells`, and one of them all.
    pub(super) fn hashes(&self, cells: &[Cell]) -> (u64, u64) {
        let hasher = BuildHasherDefault::<DefaultHasher>::default();
        (hasher.hash_one(self.key.iter().map(|&at| &cells[at]).collect::<Vec<_>>()), hasher.hash_one(cells))
    }

    pub(super) fn have_same_key(&self, one: &[Cell], other: &[Cell]) -> bool {
        self.key.iter().all(|&at| one[at] == other[at])
    }
}

/// Where a field's values come from.
enum FieldOrigin {
    Cell(usize),
    Deleted,
    Lsn,
    Nowhere,
}

/// Writes rows to a spool.
pub(super) struct RowWriter<'a> {
    table: &'a LoggedTable,
    origins: Vec<FieldOrigin>,
    decoder: Decoder,
    keys: BinaryBuilder,
    spool: Arc<Spool>,
}

impl<'a> RowWriter<'a> {
    pub(super) fn new(table: &'a LoggedTable) -> Result<Self> {
        let origin = |name: Option<&str>| match name {
            Some(DELETED) => FieldOrigin::Deleted,
            Some(LSN) => FieldOrigin::Lsn,
            _ => table
                .columns
                .iter()
                .position(|own| Some(&**own) == name)
                .map_or(FieldOrigin::Nowhere, FieldOrigin::Cell),
        };
        let columns = table.selection.columns.iter().map(|(_, column)| column.as_ref().map(|column| &*column.name));
        let decoder = table.selection.decoder()?;
        let key = Arc::new(Field::new(KEY, DataType::Binary, true));
        let fields: Vec<_> = decoder.schema().fields().iter().cloned().chain([key]).collect();
        let spool = Spool::new(Arc::new(Schema::new(fields)));
        Ok(Self { table, origins: columns.map(origin).collect(), decoder, keys: BinaryBuilder::new(), spool })
    }

    pub(super) fn push(&mut self, row: &Row) -> Result<()> {
        for (field, origin) in self.origins.iter().enumerate() {
            match origin {
                FieldOrigin::Cell(at) => match &row.cells[*at] {
                    Cell::Text(text) => self.decoder.push(field, Some(text)),
                    Cell::Null => self.decoder.push(field, None),
                    Cell::Unchanged => {
                        let problem = format!(
                            "the log left its value out, and the row is gone; run `ALTER TABLE {} REPLICA IDENTITY FULL;`",
                            self.table.table.name
                        );
                        self.decoder.reject(field, "?".into(), problem);
                    }
                },
                FieldOrigin::Deleted => self.decoder.push(field, Some(if row.is_delete { b"t" } else { b"f" })),
                FieldOrigin::Lsn => self.decoder.push(field, Some(row.lsn.to_string().as_bytes())),
                FieldOrigin::Nowhere => self.decoder.push(field, None),
            }
        }
        if row.is_delete {
            let is_key =
                |field: usize| matches!(self.origins[field], FieldOrigin::Cell(at) if self.table.key.contains(&at));
            self.decoder.end_delete(is_key);
        } else {
            self.decoder.end_row();
        }
        // No text has a zero byte.
        let key =
            self.table.key.iter().map(|&at| if let Cell::Text(text) = &row.cells[at] { &text[..] } else { b"\0" });
        self.keys.append_value(key.collect::<Vec<_>>().join(&0));
        if self.decoder.is_full() { self.flush() } else { Ok(()) }
    }

    fn flush(&mut self) -> Result<()> {
        let (_, mut columns, rows) = self.decoder.finish()?.into_parts();
        columns.push(Arc::new(self.keys.finish()));
        self.spool.push(&columns, rows)
    }

    pub(super) fn finish(mut self) -> Result<Arc<Spool>> {
        if !self.decoder.is_empty() {
            self.flush()?;
        }
        Ok(self.spool)
    }
}
