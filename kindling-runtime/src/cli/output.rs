//! Prints rows as a table, as JSON or as CSV.

use std::process::ExitCode;
use std::sync::Arc;

use comfy_table::{CellAlignment, Table, presets};
use datafusion::arrow::array::{ArrayRef, RecordBatch, StringArray};
use datafusion::arrow::json::writer::{LineDelimited, WriterBuilder};
use datafusion::arrow::util::display::{ArrayFormatter, FormatOptions};
use datafusion::logical_expr::LogicalPlan;
use datafusion::prelude::{DataFrame, Expr};
use futures::TryStreamExt;
use kindling_base::error::{Error, Result};
use kindling_base::exec::frames;
use kindling_core::words::printable;
use serde::Serialize;
use serde_json::Value;

use super::args::Format;
use super::terminal;
use crate::commit::quarantine::as_text;

pub(super) fn exit_code(succeeded: bool) -> ExitCode {
    if succeeded { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

pub(super) fn json(value: &impl Serialize) -> Result<()> {
    Ok(terminal::print_data(format!("{:#}\n", serde_json::to_value(value)?).as_bytes())?)
}

pub(super) fn format_time(time: chrono::DateTime<chrono::Utc>) -> String {
    time.format("%Y-%m-%d %H:%M:%SZ").to_string()
}

/// Joins the `parts` that are not empty, with a blank line between them.
pub(super) fn sections(parts: impl IntoIterator<Item = String>) -> String {
    parts.into_iter().filter(|part| !part.is_empty()).collect::<Vec<_>>().join("\n")
}

/// Renders a table without its empty columns, or nothing if it has no rows. A `>` before a header aligns its column
/// right.
pub(super) fn grid<const N: usize>(headers: [&str; N], rows: impl IntoIterator<Item = [String; N]>) -> String {
    let rows: Vec<_> = rows.into_iter().collect();
    let filled: Vec<_> = (0..N).filter(|&index| rows.iter().any(|row| !row[index].is_empty())).collect();
    let names = filled.iter().map(|&index| headers[index].trim_start_matches('>').to_owned());
    let mut table = table(names, filled.iter().map(|&index| headers[index].starts_with('>')));
    table.add_rows(rows.iter().map(|row| filled.iter().map(|&index| printable(&row[index], false))));
    if filled.is_empty() { String::new() } else { table.trim_fmt() + "\n" }
}

fn table(headers: impl IntoIterator<Item = String>, numeric: impl IntoIterator<Item = bool>) -> Table {
    let mut table = Table::new();
    table.load_preset(presets::NOTHING).set_header(headers.into_iter().map(|header| printable(&header, false)));
    for (column, numeric) in table.column_iter_mut().zip(numeric) {
        column.set_padding((0, 2));
        column.set_cell_alignment(if numeric { CellAlignment::Right } else { CellAlignment::Left });
    }
    table
}

/// Prints the rows of each frame in turn. A table stops after `preview_rows` rows.
pub(super) async fn rows(frames: Vec<DataFrame>, format: Format, preview_rows: Option<usize>) -> Result<()> {
    match format {
        Format::Json => json_array(frames).await?,
        Format::Csv => {
            let mut frames = frames.into_iter().map(columns_as_text);
            if let Some(all) = frames
                .next()
                .map(|first| frames.try_fold(first?, |all, next| Ok::<_, Error>(all.union_by_name(next?)?)))
                .transpose()?
            {
                let mut batches = all.execute_stream().await?;
                csv(&RecordBatch::new_empty(batches.schema()), true)?;
                while let Some(batch) = batches.try_next().await? {
                    csv(&batch, false)?;
                }
            }
        }
        Format::Table if frames.is_empty() => terminal::print("(no rows)\n")?,
        Format::Table => {
            for frame in frames {
                write_table(frame, preview_rows).await?;
            }
        }
    }
    Ok(())
}

/// A parser of JSON keeps only the last of two equal keys. So an earlier one gets the name of its table too.
fn with_distinct_names(frame: DataFrame) -> Result<DataFrame> {
    let columns = frame.schema().columns();
    let is_hidden = |at: usize| columns[at + 1..].iter().any(|later| later.name == columns[at].name);
    if !(0..columns.len()).any(is_hidden) {
        return Ok(frame);
    }
    let named = columns.iter().enumerate().map(|(at, column)| match is_hidden(at) {
        true => Expr::Column(column.clone()).alias(column.flat_name()),
        false => Expr::Column(column.clone()),
    });
    Ok(frame.select(named.collect::<Vec<_>>())?)
}

/// Prints the rows as one JSON array of objects, batch by batch.
async fn json_array(frames: Vec<DataFrame>) -> Result<()> {
    let mut separator = "[\n";
    for frame in frames {
        let mut batches = with_distinct_names(frame)?.execute_stream().await?;
        while let Some(batch) = batches.try_next().await? {
            let mut lines = WriterBuilder::new().with_explicit_nulls(true).build::<_, LineDelimited>(Vec::new());
            lines.write(&batch)?;
            let mut text = Vec::new();
            for line in lines.into_inner().split(|&byte| byte == b'\n').filter(|line| !line.is_empty()) {
                text.extend_from_slice(std::mem::replace(&mut separator, ",\n").as_bytes());
                text.extend_from_slice(line);
            }
            terminal::print_data(&text)?;
        }
    }
    Ok(terminal::print(if separator == ",\n" { "\n]\n" } else { "[]\n" })?)
}

fn columns_as_text(frame: DataFrame) -> Result<DataFrame> {
    // Its columns are text, and no step may come after it.
    if matches!(frame.logical_plan(), LogicalPlan::Explain(_) | LogicalPlan::Analyze(_)) {
        return Ok(frame);
    }

    let columns = frame
        .schema()
        .columns()
        .into_iter()
        .map(|column| as_text(Expr::Column(column.clone())).alias_qualified(column.relation, column.name));
    frames::project(frame.clone(), columns.collect())
}

fn csv(batch: &RecordBatch, header: bool) -> Result<()> {
    let mut bytes = Vec::new();
    datafusion::arrow::csv::WriterBuilder::new().with_header(header).build(&mut bytes).write(batch)?;
    Ok(terminal::print_data(&bytes)?)
}

async fn write_table(frame: DataFrame, preview_rows: Option<usize>) -> Result<()> {
    let fields = frame.schema().fields().clone();
    let mut table = table(
        fields.iter().map(|field| field.name().clone()),
        fields.iter().map(|field| field.data_type().is_numeric()),
    );
    let options = FormatOptions::new().with_null("null");
    let mut rows = 0;
    // An `explain` must stay at the top of its plan.
    let frame = preview_rows.into_iter().try_fold(frame, |frame, rows| frame.limit(0, Some(rows + 1)))?;
    for batch in frame.collect().await? {
        let columns = batch
            .columns()
            .iter()
            .map(|column| ArrayFormatter::try_new(column, &options))
            .collect::<Result<Vec<_>, _>>()?;
        for row in 0..batch.num_rows() {
            rows += 1;
            if preview_rows.is_none_or(|preview_rows| rows <= preview_rows) {
                table.add_row(columns.iter().map(|column| printable(&column.value(row).to_string(), false)));
            }
        }
    }
    let count = match preview_rows.filter(|&preview_rows| rows > preview_rows) {
        Some(preview_rows) => format!("the first {preview_rows} rows; `--limit` gives more"),
        None => kindling_core::words::counted(rows as u64, "row"),
    };
    Ok(terminal::print(&format!("{}\n({count})\n", table.trim_fmt()))?)
}

/// Prints `records`, which must all have the same fields.
pub(super) fn records(records: &[impl Serialize], format: Format) -> Result<()> {
    fn text(value: &Value) -> String {
        match value {
            Value::Null => String::new(),
            Value::String(text) => text.clone(),
            Value::Array(items) => items.iter().map(text).collect::<Vec<_>>().join(", "),
            other => other.to_string(),
        }
    }
    let records = records.iter().map(serde_json::to_value).collect::<Result<Vec<_>, _>>()?;
    match (format, records.first().and_then(Value::as_object)) {
        (Format::Json, _) => json(&records)?,
        (Format::Table, None) => terminal::print("(none)\n")?,
        (Format::Csv, None) => {}
        (Format::Table, Some(first)) => {
            let mut table = table(first.keys().cloned(), first.values().map(Value::is_number));
            table.add_rows(
                records
                    .iter()
                    .map(|record| first.keys().map(|key| printable(&text(&record[key]), false)).collect::<Vec<_>>()),
            );
            terminal::print(&(table.trim_fmt() + "\n"))?;
        }
        (Format::Csv, Some(first)) => {
            let column = |key: &String| {
                Arc::new(StringArray::from_iter_values(records.iter().map(|record| text(&record[key])))) as ArrayRef
            };
            csv(&RecordBatch::try_from_iter(first.keys().map(|key| (key, column(key))))?, true)?;
        }
    }
    Ok(())
}
