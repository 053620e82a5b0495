//! The sink that prints.

use std::io::Write;

use datafusion::arrow::util::display::FormatOptions;
use datafusion::arrow::util::pretty::pretty_format_batches_with_options;
use datafusion::prelude::DataFrame;
use futures::future::BoxFuture;
use kindling_core::words::{counted, printable};

use super::Sink;
use crate::error::Result;
use crate::handover::handover;

/// The rows of a batch that are shown.
const SHOWN: usize = 20;

/// Prints the start of each batch of an entity.
pub(crate) struct Console {
    pub(crate) id: String,
    /// Whether to use standard error, because standard output is for a program.
    pub(crate) aside: bool,
}

impl Console {
    fn print(&self, _id: &str, rows: DataFrame) -> BoxFuture<'_, Result<()>> {
        Box::pin(async move {
            let (count, first) = (rows.clone().count().await?, rows.limit(0, Some(SHOWN))?.collect().await?);
            let table = pretty_format_batches_with_options(&first, &FormatOptions::new().with_null("null"))?;
            let part = if count > SHOWN { format!(", of which the first {SHOWN}") } else { String::new() };
            let text = format!("{}: {}{part}\n{table}\n", self.id, counted(count as u64, "row"));
            let mut out: Box<dyn Write> =
                if self.aside { Box::new(std::io::stderr()) } else { Box::new(std::io::stdout()) };
            Ok(out.write_all(printable(&text, true).as_bytes())?)
        })
    }
}

impl Sink for Console {
    handover!(write<'id>(id: &'id str, rows: DataFrame) -> Result<()> => print);
}
