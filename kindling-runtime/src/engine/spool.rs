//! Rows put aside in a temporary file, to be read again in the same run.

use std::io::{BufWriter, Write};
use std::sync::{Arc, Mutex};

use datafusion::arrow::array::{ArrayRef, AsArray, RecordBatch, RecordBatchOptions};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{Field, Schema, SchemaRef};
use datafusion::arrow::ipc::reader::StreamReader;
use datafusion::arrow::ipc::writer::StreamWriter;
use datafusion::prelude::{DataFrame, SessionContext};
use futures::TryStreamExt;
use tempfile::NamedTempFile;

use super::feed::{self, Feed, Lazy, Piece};
use crate::Locked;
use crate::error::Result;

pub(crate) struct Spool {
    schema: SchemaRef,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// Made at the first row, since most spools stay empty.
    writer: Option<StreamWriter<BufWriter<NamedTempFile>>>,
    rows: u64,
    bytes: usize,
}

impl Spool {
    pub(crate) fn new(schema: SchemaRef) -> Arc<Self> {
        Arc::new(Self { schema, state: Mutex::default() })
    }

    /// The columns that [`of`](Self::of) gives the rows of `frame`.
    pub(crate) fn schema_of(frame: &DataFrame) -> SchemaRef {
        let fields =
            frame.schema().fields().iter().map(|field| Field::new(field.name(), field.data_type().clone(), true));
        Arc::new(Schema::new(fields.collect::<Vec<_>>()))
    }

    /// Computes `frame` into a new spool.
    pub(crate) async fn of(frame: DataFrame) -> Result<Arc<Self>> {
        let spool = Self::new(Self::schema_of(&frame));
        let mut batches = frame.execute_stream().await?;
        while let Some(batch) = batches.try_next().await? {
            // A plan's types are not final until it is analyzed, but its readers rely on them.
            let columns = batch
                .columns()
                .iter()
                .zip(spool.schema.fields())
                .map(|(column, field)| cast(column, field.data_type()));
            spool.push(&columns.collect::<Result<Vec<_>, _>>()?, batch.num_rows())?;
        }
        Ok(spool)
    }

    pub(crate) fn push(&self, columns: &[ArrayRef], rows: usize) -> Result<()> {
        let options = RecordBatchOptions::new().with_row_count(Some(rows));
        let batch =
            RecordBatch::try_new_with_options(self.schema.clone(), columns.iter().map(compacted).collect(), &options)?;
        let mut state = self.state.locked();
        state.rows += rows as u64;
        state.bytes += batch.get_array_memory_size();
        let writer = match &mut state.writer {
            Some(writer) => writer,
            none => {
                none.insert(StreamWriter::try_new_buffered(NamedTempFile::with_prefix("kindling-")?, &self.schema)?)
            }
        };
        Ok(writer.write(&batch)?)
    }

    pub(crate) fn frame(self: &Arc<Self>, session: &SessionContext) -> Result<DataFrame> {
        feed::frame(session, self.clone())
    }
}

/// A few views can keep a whole buffer of text alive. This leaves them only their own.
pub(crate) fn compacted(column: &ArrayRef) -> ArrayRef {
    column.as_string_view_opt().map_or_else(|| column.clone(), |text| Arc::new(text.gc()))
}

impl Feed for Spool {
    fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }

    fn size(&self) -> usize {
        self.state.locked().bytes
    }

    fn rows(&self) -> u64 {
        self.state.locked().rows
    }

    fn pieces(self: Arc<Self>, projection: Vec<usize>) -> Lazy<Piece> {
        feed::deferred(move || {
            let mut state = self.state.locked();
            let Some(writer) = &mut state.writer else { return Ok(Box::new(std::iter::empty())) };
            writer.get_mut().flush()?;
            let batches = StreamReader::try_new_buffered(writer.get_ref().get_ref().reopen()?, Some(projection))?;
            Ok(Box::new(batches.map(|batch| Ok(Box::new(std::iter::once(Ok(batch?))) as Piece))))
        })
    }
}

impl std::fmt::Debug for Spool {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} spooled rows", self.rows())
    }
}
