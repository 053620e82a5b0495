//! Prints rows as a table, as JSON or as CSV.

use std::io::{self, BufWriter, Write};
use std::sync::Arc;

use comfy_table::{CellAlignment, Table, presets};
use datafusion::arrow::array::{ArrayRef, RecordBatch, StringArray};
use datafusion::arrow::json::writer::{LineDelimited, WriterBuilder};
use datafusion::arrow::util::display::{ArrayFormatter, FormatOptions};
use datafusion::prelude::{DataFrame, Expr};
use futures::TryStreamExt;
use serde_json::Value;

use super::args::Format;
use crate::commit::quarantine::as_text;
use crate::engine::frames;
use crate::error::{Error, Result};

/// Whether the reader of our output has had enough, as `head` does.
pub(super) fn is_closed_pipe(error: &Error) -> bool {
    let mut causes = std::iter::successors(Some(error as &dyn std::error::Error), |cause| cause.source());
    causes.any(|cause| cause.downcast_ref::<io::Error>().is_some_and(|io| io.kind() == io::ErrorKind::BrokenPipe))
}

/// Text from the data, with nothing in it that a terminal would obey.
pub(super) fn printable(text: &str, keep_lines: bool) -> String {
    let escaped = |c: char| {
        if c.is_control() && !(keep_lines && c == '\n') { c.escape_default().collect() } else { vec![c] }
    };
    text.chars().flat_map(escaped).collect()
}

pub(super) fn table(headers: impl IntoIterator<Item = String>, numeric: impl IntoIterator<Item = bool>) -> Table {
    let mut table = Table::new();
    table.load_preset(presets::NOTHING).set_header(headers.into_iter().map(|header| printable(&header, false)));
    for (column, numeric) in table.column_iter_mut().zip(numeric) {
        column.set_padding((0, 2));
        column.set_cell_alignment(if numeric { CellAlignment::Right } else { CellAlignment::Left });
    }
    table
}

/// Prints the rows of each frame in turn. A table stops after `glance` rows.
pub(super) async fn rows(frames: Vec<DataFrame>, format: Format, glance: Option<usize>) -> Result<()> {
    let mut out = BufWriter::new(io::stdout());
    match format {
        Format::Json => json(frames, &mut out).await?,
        Format::Csv => {
            let mut frames = frames.into_iter().map(spelled_out);
            if let Some(all) = frames
                .next()
                .map(|first| frames.try_fold(first?, |all, next| Ok::<_, Error>(all.union_by_name(next?)?)))
                .transpose()?
            {
                let mut batches = all.execute_stream().await?;
                csv(&RecordBatch::new_empty(batches.schema()), true, &mut out)?;
                while let Some(batch) = batches.try_next().await? {
                    csv(&batch, false, &mut out)?;
                }
            }
        }
        Format::Table if frames.is_empty() => writeln!(out, "(no rows)")?,
        Format::Table => {
            for frame in frames {
                write_table(frame, glance, &mut out).await?;
            }
        }
    }
    Ok(out.flush()?)
}

/// One array of objects, written as the rows come.
async fn json(frames: Vec<DataFrame>, out: &mut (impl Write + Send)) -> Result<()> {
    let mut separator = "[\n";
    for frame in frames {
        let mut batches = frame.execute_stream().await?;
        while let Some(batch) = batches.try_next().await? {
            let mut lines = WriterBuilder::new().with_explicit_nulls(true).build::<_, LineDelimited>(Vec::new());
            lines.write(&batch)?;
            for line in lines.into_inner().split(|&byte| byte == b'\n').filter(|line| !line.is_empty()) {
                out.write_all(std::mem::replace(&mut separator, ",\n").as_bytes())?;
                out.write_all(line)?;
            }
        }
    }
    Ok(writeln!(out, "{}", if separator == ",\n" { "\n]" } else { "[]" })?)
}

fn spelled_out(frame: DataFrame) -> Result<DataFrame> {
    let columns = frame
        .schema()
        .columns()
        .into_iter()
        .map(|column| as_text(Expr::Column(column.clone())).alias_qualified(column.relation, column.name));
    frames::project(frame.clone(), columns.collect())
}

fn csv(batch: &RecordBatch, header: bool, out: &mut impl Write) -> Result<()> {
    let mut bytes = Vec::new();
    datafusion::arrow::csv::WriterBuilder::new().with_header(header).build(&mut bytes).write(batch)?;
    Ok(out.write_all(&bytes)?)
}

async fn write_table(frame: DataFrame, glance: Option<usize>, out: &mut (impl Write + Send)) -> Result<()> {
    let fields = frame.schema().fields().clone();
    let mut table = table(
        fields.iter().map(|field| field.name().clone()),
        fields.iter().map(|field| field.data_type().is_numeric()),
    );
    let (options, mut rows) = (FormatOptions::new().with_null("null"), 0);
    for batch in frame.limit(0, glance.map(|rows| rows + 1))?.collect().await? {
        let columns = batch
            .columns()
            .iter()
            .map(|column| ArrayFormatter::try_new(column, &options))
            .collect::<Result<Vec<_>, _>>()?;
        for row in 0..batch.num_rows() {
            rows += 1;
            if glance.is_none_or(|glance| rows <= glance) {
                table.add_row(columns.iter().map(|column| printable(&column.value(row).to_string(), false)));
            }
        }
    }
    writeln!(out, "{}", table.trim_fmt())?;
    Ok(match glance.filter(|&glance| rows > glance) {
        Some(glance) => writeln!(out, "(the first {glance} rows; `--limit` gives more)"),
        None => writeln!(out, "({})", kindling_core::words::counted(rows as u64, "row")),
    }?)
}

/// Prints JSON objects that all have the same keys.
pub(super) fn records(records: &[Value], format: Format) -> Result<()> {
    fn text(value: &Value) -> String {
        match value {
            Value::Null => String::new(),
            Value::String(text) => text.clone(),
            Value::Array(items) => items.iter().map(text).collect::<Vec<_>>().join(", "),
            other => other.to_string(),
        }
    }
    let mut out = io::stdout();
    match (format, records.first().and_then(Value::as_object)) {
        (Format::Json, _) => writeln!(out, "{:#}", Value::from(records))?,
        (Format::Table, None) => writeln!(out, "(none)")?,
        (Format::Csv, None) => {}
        (Format::Table, Some(first)) => {
            let mut table = table(first.keys().cloned(), first.values().map(Value::is_number));
            table.add_rows(
                records
                    .iter()
                    .map(|record| first.keys().map(|key| printable(&text(&record[key]), false)).collect::<Vec<_>>()),
            );
            writeln!(out, "{}", table.trim_fmt())?;
        }
        (Format::Csv, Some(first)) => {
            let column = |key: &String| {
                Arc::new(StringArray::from_iter_values(records.iter().map(|record| text(&record[key])))) as ArrayRef
            };
            csv(&RecordBatch::try_from_iter(first.keys().map(|key| (key, column(key))))?, true, &mut out)?;
        }
    }
    Ok(())
}
