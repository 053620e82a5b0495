//! The sink that prints.

use std::io::Write;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, RecordBatch, StringArray};
use datafusion::arrow::util::display::{ArrayFormatter, FormatOptions};
use datafusion::arrow::util::pretty::pretty_format_batches_with_options;
use datafusion::prelude::DataFrame;
use futures::future::BoxFuture;
use kindling_base::delegate_async;
use kindling_base::error::Result;
use kindling_core::entity::ConsoleOptions;
use kindling_core::words::{counted, printable};

use crate::Sink;

/// The most characters of a value under `truncate`.
const TRUNCATED_WIDTH: usize = 20;

const FORMAT: FormatOptions<'static> = FormatOptions::new().with_null("null");

/// Prints the start of each batch of an entity.
pub struct Console {
    pub id: String,
    pub options: ConsoleOptions,
    /// Whether to use standard error, because standard output is for a program.
    pub to_stderr: bool,
}

impl Console {
    fn print(&self, _id: &str, rows: DataFrame) -> BoxFuture<'_, Result<()>> {
        Box::pin(async move {
            let count = rows.clone().count().await?;
            let most = self.options.rows as usize;
            let mut first = rows.limit(0, Some(most))?.collect().await?;
            if self.options.truncate {
                first = first.iter().map(truncated).collect::<Result<_>>()?;
            }
            let table = pretty_format_batches_with_options(&first, &FORMAT)?;
            let part = if count > most { format!(", of which the first {most}") } else { String::new() };
            let table = if most == 0 { String::new() } else { format!("{table}\n") };
            let text = format!("{}: {}{part}\n{table}", self.id, counted(count as u64, "row"));
            let mut out: Box<dyn Write> =
                if self.to_stderr { Box::new(std::io::stderr()) } else { Box::new(std::io::stdout()) };
            Ok(out.write_all(printable(&text, true).as_bytes())?)
        })
    }
}

/// `batch` as text, in which long values end in `...`.
fn truncated(batch: &RecordBatch) -> Result<RecordBatch> {
    let cut = |text: String| match text.chars().count() > TRUNCATED_WIDTH {
        true => text.chars().take(TRUNCATED_WIDTH - 3).chain("...".chars()).collect(),
        false => text,
    };
    let mut columns = Vec::new();
    for (field, column) in batch.schema_ref().fields().iter().zip(batch.columns()) {
        let values = ArrayFormatter::try_new(column, &FORMAT)?;
        let texts = (0..column.len()).map(|row| cut(values.value(row).to_string()));
        columns.push((field.name(), Arc::new(StringArray::from_iter_values(texts)) as ArrayRef));
    }
    Ok(RecordBatch::try_from_iter(columns)?)
}

impl Sink for Console {
    delegate_async!(write<'id>(id: &'id str, rows: DataFrame) -> Result<()> => print);
}
