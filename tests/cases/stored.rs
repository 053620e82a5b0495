//! Reads a table with delta-rs alone, so that a mistake in Kindling's reader cannot hide one in its writer.

use std::path::Path;

use kindling::arrow::util::display::{ArrayFormatter, FormatOptions};
use kindling::deltalake::{self, DeltaTable};

use crate::Result;
use crate::program::NULL;

/// The rows of `select <columns>` from the table, at `version` or else its latest.
pub fn rows(path: &Path, version: Option<u64>, columns: &str) -> Result<Vec<String>> {
    let batches = block_on(async {
        let mut table = open(path).await?;
        if let Some(version) = version {
            table.load_version(version).await?;
        }
        let session = deltalake::delta_datafusion::create_session().into_inner();
        session.register_table("stored", table.table_provider().await?)?;
        Ok(session.sql(&format!("select {columns} from stored")).await?.collect().await?)
    })?;
    let options = FormatOptions::new().with_null(NULL);
    let mut lines = Vec::new();
    for batch in &batches {
        let mut formatters = Vec::new();
        for column in batch.columns() {
            formatters.push(ArrayFormatter::try_new(column, &options)?);
        }
        for row in 0..batch.num_rows() {
            let cells: Vec<_> = formatters.iter().map(|formatter| formatter.value(row).to_string()).collect();
            lines.push(cells.join(","));
        }
    }
    Ok(lines)
}

/// The table's latest version, unless it has never been written.
pub fn version(path: &Path) -> Result<Option<u64>> {
    if path.join("_delta_log").exists() { Ok(block_on(open(path))?.version()) } else { Ok(None) }
}

async fn open(path: &Path) -> Result<DeltaTable> {
    let url = url::Url::from_directory_path(path).map_err(|()| format!("{} is not absolute", path.display()))?;
    Ok(deltalake::open_table(url).await?)
}

fn block_on<T>(future: impl Future<Output = Result<T>>) -> Result<T> {
    tokio::runtime::Builder::new_multi_thread().worker_threads(2).enable_all().build()?.block_on(future)
}
