//! A `Source` and a `Sink` of your own: a log file that grows, and a folder of alerts.
//!
//! ```sh
//! cargo run --example connectors -- stream &
//! echo 'ERROR the disk is full' >> app.log
//! ls alerts
//! ```

use std::io::{BufRead, BufReader, Seek, SeekFrom};
use std::sync::Arc;

use kindling::arrow::array::{RecordBatch, StringArray};
use kindling::arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use kindling::arrow::json::LineDelimitedWriter;
use kindling::prelude::*;

/// The lines of a file that is only appended to. The cursor is a count of bytes.
struct Tail(&'static str);

#[async_trait]
impl Source for Tail {
    fn schema(&self) -> SchemaRef {
        Arc::new(Schema::new(vec![Field::new("line", DataType::Utf8, false)]))
    }

    async fn read(&self, wanted: &Wanted) -> Result<Fetched> {
        let mut read: u64 = wanted.cursor.as_deref().map_or(Ok(0), str::parse)?;
        let mut file = BufReader::new(std::fs::File::open(self.0).map_err(|error| format!("{}: {error}", self.0))?);
        file.seek(SeekFrom::Start(read))?;
        let mut lines = Vec::new();
        let mut line = String::new();
        // A line with no end is still being written.
        while lines.len() < wanted.max_rows && file.read_line(&mut line)? > 0 && line.ends_with('\n') {
            read += line.len() as u64;
            lines.push(std::mem::take(&mut line).trim_end().to_owned());
        }
        let is_full = lines.len() == wanted.max_rows;
        let rows = RecordBatch::try_new(self.schema(), vec![Arc::new(StringArray::from(lines))])?;
        Ok(Fetched::new(vec![rows], read.to_string()).more(is_full))
    }
}

/// One file for each batch. It is named by the batch's id, so one that comes again takes its own place.
struct Folder(&'static str);

#[async_trait]
impl Sink for Folder {
    async fn write(&self, id: &str, rows: DataFrame) -> Result<()> {
        let mut json = LineDelimitedWriter::new(Vec::new());
        rows.collect().await?.iter().try_for_each(|batch| json.write(batch))?;
        std::fs::create_dir_all(self.0)?;
        Ok(std::fs::write(format!("{}/{id}.jsonl", self.0), json.into_inner())?)
    }
}

#[entity(id = "raw.log", source = Tail("app.log"))]
struct RawLog {
    line: String,
}

#[entity(id = "out.alerts", sink = Folder("alerts"))]
struct OutAlerts;

#[pipe(output = OutAlerts, incremental)]
fn alerts(raw_log: DataFrame) -> Result<DataFrame> {
    query!("select substr(line, 7) as message from {raw_log} where starts_with(line, 'ERROR ')")
}

kindling::main!();
