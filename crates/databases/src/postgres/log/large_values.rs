//! Fetches the large values that the log leaves out of an update that did not change them.
//!
//! They come from the table as it is now, so one may be newer than its change. The change that made it so follows in the
//! log, and a mirror ends with the right row.

use std::time::Duration;

use bytes::Bytes;
use futures::TryStreamExt;
use kindling_base::error::Result;
use tokio_postgres::Client;

use super::cursor::Visibility;
use super::pgoutput::Cell;
use super::rows::{LoggedTable, Row, RowWriter};
use crate::log::LogReader;
use crate::postgres::connect::{Connector, explain};
use crate::postgres::{copy_text, literal, quoted};

/// How many rows one query looks up. Their values are in memory together.
const MAX_LOOKUPS: usize = 64;
/// How many bytes of later rows may wait for that query.
const MAX_WAITING_BYTES: usize = 16 << 20;

/// Holds rows back, in their order, until the values that they lack are fetched.
pub(super) struct LargeValues<'a> {
    url: &'a str,
    table: &'a LoggedTable,
    reader: &'a LogReader<'a>,
    /// A second connection, since the first is busy with the log.
    client: Option<Client>,
    waiting: Vec<Row>,
    waiting_bytes: usize,
    /// The positions in `waiting` of the rows that lack a value.
    lacking: Vec<usize>,
}

fn lacks_value(row: &Row) -> bool {
    !row.is_delete && row.cells.contains(&Cell::Unchanged)
}

impl<'a> LargeValues<'a> {
    pub(super) fn new(url: &'a str, table: &'a LoggedTable, reader: &'a LogReader<'a>) -> Self {
        Self { url, table, reader, client: None, waiting: Vec::new(), waiting_bytes: 0, lacking: Vec::new() }
    }

    pub(super) async fn push(&mut self, row: Row, writer: &mut RowWriter<'_>) -> Result<()> {
        self.lacking.extend(lacks_value(&row).then_some(self.waiting.len()));
        if self.lacking.is_empty() {
            return writer.push(&row);
        }
        let size = |cell: &Cell| size_of::<Cell>() + if let Cell::Text(text) = cell { text.len() } else { 0 };
        self.waiting_bytes += row.cells.iter().map(size).sum::<usize>();
        self.waiting.push(row);
        if self.lacking.len() >= MAX_LOOKUPS || self.waiting_bytes >= MAX_WAITING_BYTES {
            self.flush(writer).await?;
        }
        Ok(())
    }

    pub(super) async fn flush(&mut self, writer: &mut RowWriter<'_>) -> Result<()> {
        if self.lacking.is_empty() {
            return Ok(());
        }
        self.fetch().await?;
        if !self.reader.is_mirror {
            self.reader.warnings.warn(format!(
                "{}: the log left out large values, so they are as the table has them now; for those of each change, run `ALTER TABLE {} REPLICA IDENTITY FULL;`",
                self.reader.entity.id, self.table.table.name
            ));
        }
        self.lacking.clear();
        self.waiting_bytes = 0;
        // The delete of a row that is gone follows in the log, so a mirror can do without this change.
        let is_needed = |row: &Row| !(self.reader.is_mirror && lacks_value(row));
        self.waiting.drain(..).filter(is_needed).try_for_each(|row| writer.push(&row))
    }

    async fn fetch(&mut self) -> Result<()> {
        let client = match self.client.take() {
            Some(client) => client,
            None => {
                let client = Connector::new(self.url)?.connect().await?;
                // A row that a policy hides would be taken for one that is gone.
                client.batch_execute("SET row_security = off").await.map_err(explain)?;
                client
            }
        };
        // A transaction is in the log a moment before queries see it.
        loop {
            let visibility = Visibility::of(&client).await?;
            if self.waiting.iter().all(|row| visibility.sees(row.xid)) {
                break;
            }
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
        let selects: Vec<_> = self.lacking.iter().map(|&at| self.select(at)).collect();
        for line in copy(&client, &selects.join(" UNION ALL ")).await? {
            let mut cells = Vec::new();
            copy_text::read_row(&line, &mut Vec::new(), |_, cell| cells.push(cell.map(Bytes::copy_from_slice)));
            let at: usize = String::from_utf8_lossy(&cells.remove(0).unwrap_or_default()).parse()?;
            let lacking = self.waiting[at].cells.iter_mut().zip(cells).filter(|(cell, _)| **cell == Cell::Unchanged);
            lacking.for_each(|(cell, value)| *cell = value.map_or(Cell::Null, Cell::Text));
        }
        self.client = Some(client);
        Ok(())
    }

    /// A query for the number `at`, and then the values of that waiting row as the table has them now.
    fn select(&self, at: usize) -> String {
        let LoggedTable { table, columns, identity, .. } = self.table;
        let is_lacking =
            |column: usize| self.lacking.iter().any(|&at| self.waiting[at].cells[column] == Cell::Unchanged);
        let value = |(column, name): (usize, &String)| if is_lacking(column) { quoted(name) } else { "NULL".into() };
        let values: Vec<_> = columns.iter().enumerate().map(value).collect();
        let test = |&column: &usize| match &self.waiting[at].cells[column] {
            Cell::Text(text) => format!("{} = {}", quoted(&columns[column]), literal(&String::from_utf8_lossy(text))),
            Cell::Null | Cell::Unchanged => "false".to_owned(),
        };
        let condition = identity.iter().map(test).reduce(|all, test| format!("{all} AND {test}"));
        format!("SELECT {at}, {} FROM {} WHERE {}", values.join(", "), table.name, condition.unwrap_or("false".into()))
    }
}

async fn copy(client: &Client, query: &str) -> Result<Vec<Bytes>> {
    let lines = client.copy_out(&format!("COPY ({query}) TO STDOUT")).await.map_err(explain)?;
    lines.try_collect().await.map_err(explain)
}
