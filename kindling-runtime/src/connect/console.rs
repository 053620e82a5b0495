//! The sink that prints.

use std::io::Write;

use async_trait::async_trait;
use datafusion::arrow::util::display::FormatOptions;
use datafusion::arrow::util::pretty::pretty_format_batches_with_options;
use datafusion::prelude::DataFrame;
use futures::future::BoxFuture;
use kindling_core::words::{counted, printable};

use super::Sink;
use crate::error::Result;

/// The rows of a batch that are shown.
const SHOWN: usize = 20;

/// Prints the start of each batch of the entity with this id.
pub(crate) struct Console(pub(crate) String);

impl Console {
    fn print(&self, rows: DataFrame) -> BoxFuture<'_, Result<()>> {
        Box::pin(async move {
            let (count, first) = (rows.clone().count().await?, rows.limit(0, Some(SHOWN))?.collect().await?);
            let table = pretty_format_batches_with_options(&first, &FormatOptions::new().with_null("null"))?;
            let part = if count > SHOWN { format!(", of which the first {SHOWN}") } else { String::new() };
            let text = format!("{}: {}{part}\n{table}\n", self.0, counted(count as u64, "row"));
            Ok(std::io::stdout().write_all(printable(&text, true).as_bytes())?)
        })
    }
}

#[async_trait]
impl Sink for Console {
    async fn write(&self, _: &str, rows: DataFrame) -> Result<()> {
        self.print(rows).await
    }
}
