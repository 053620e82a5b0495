//! Rows put aside, to be read again in the same run.
//!
//! They go to a temporary file. An executor then shelves that in the run's scratch folder, where any process finds it.

use std::io::{BufWriter, Read, Write};
use std::sync::{Arc, Mutex};

use datafusion::arrow::array::{ArrayRef, AsArray, RecordBatch, RecordBatchOptions};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{Field, Schema, SchemaRef};
use datafusion::arrow::ipc::reader::StreamReader;
use datafusion::arrow::ipc::writer::StreamWriter;
use datafusion::execution::SendableRecordBatchStream;
use datafusion::object_store::{ObjectMeta, ObjectStoreExt, buffered};
use datafusion::prelude::{DataFrame, SessionContext};
use futures::TryStreamExt;
use futures::future::BoxFuture;
use serde::{Deserialize, Serialize};
use tempfile::NamedTempFile;
use tokio::io::AsyncWriteExt;

use super::feed::{self, Feed, Lazy, Piece};
use super::remote::{self, Errand, Portion, Site};
use super::{sizes, wire};
use crate::error::Result;
use crate::{Locked, storage};

pub(crate) struct Spool {
    schema: SchemaRef,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// Made at the first row, since most spools stay empty.
    writer: Option<StreamWriter<BufWriter<NamedTempFile>>>,
    shelved: Vec<(Shelved, Site)>,
    rows: u64,
    bytes: usize,
}

/// A spool's rows in the scratch folder.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Shelved {
    #[serde(with = "wire::Meta")]
    file: ObjectMeta,
    rows: u64,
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
        if let Some(remote) = remote::of(&frame)
            && let Some(parts) = remote.dispatch::<Option<Shelved>>(&frame, Shelve(spool.schema())).await?
        {
            parts.into_iter().flatten().for_each(|part| spool.adopt(part, remote.site()));
        } else {
            spool.fill(frame.execute_stream().await?).await?;
        }
        Ok(spool)
    }

    async fn fill(&self, mut batches: SendableRecordBatchStream) -> Result<()> {
        while let Some(batch) = batches.try_next().await? {
            // A plan's types are not final until it is analyzed, but its readers rely on them.
            let columns =
                batch.columns().iter().zip(self.schema.fields()).map(|(column, field)| cast(column, field.data_type()));
            self.push(&columns.collect::<Result<Vec<_>, _>>()?, batch.num_rows())?;
        }
        Ok(())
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

    /// The temporary file from its start, if any row was pushed.
    fn reopen(&self) -> Result<Option<std::fs::File>> {
        let mut state = self.state.locked();
        let Some(writer) = &mut state.writer else { return Ok(None) };
        writer.get_mut().flush()?;
        Ok(Some(writer.get_ref().get_ref().reopen()?))
    }

    /// Copies the rows that were pushed, if any, to the scratch folder.
    pub(crate) async fn shelve(&self, site: &Site) -> Result<Option<Shelved>> {
        let Some(rows) = self.reopen()? else { return Ok(None) };
        let path = storage::below(&site.scratch, &format!("{}.arrows", uuid::Uuid::new_v4()))?;
        let mut upload = buffered::BufWriter::new(site.store.clone(), path.clone());
        tokio::io::copy_buf(
            &mut tokio::io::BufReader::with_capacity(1 << 20, tokio::fs::File::from_std(rows)),
            &mut upload,
        )
        .await?;
        upload.shutdown().await?;
        Ok(Some(Shelved { file: site.store.head(&path).await?, rows: self.rows() }))
    }

    /// Takes in rows that another process has shelved.
    pub(crate) fn adopt(&self, part: Shelved, site: &Site) {
        let mut state = self.state.locked();
        state.rows += part.rows;
        state.bytes += part.file.size as usize;
        state.shelved.push((part, site.clone()));
    }
}

/// A few views can keep a whole buffer of text alive. This leaves them only their own.
pub(crate) fn compacted(column: &ArrayRef) -> ArrayRef {
    column.as_string_view_opt().map_or_else(|| column.clone(), |text| Arc::new(text.gc()))
}

fn read(file: impl Read + Send + 'static, projection: Vec<usize>) -> Result<Lazy<Piece>> {
    let batches = StreamReader::try_new_buffered(file, Some(projection))?;
    Ok(Box::new(batches.map(|batch| Ok(Box::new(std::iter::once(Ok(batch?))) as Piece))))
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
        let columns = projection.clone();
        let shelved = self.state.locked().shelved.clone().into_iter().flat_map(move |(part, site)| {
            let columns = columns.clone();
            feed::deferred(move || read(storage::reader(&site.store, &site.runtime, &part.file)?, columns))
        });
        let own = feed::deferred(move || match self.reopen()? {
            Some(file) => read(file, projection),
            None => Ok(Box::new(std::iter::empty())),
        });
        Box::new(own.chain(shelved))
    }

    fn portions(&self, count: usize) -> Option<Vec<Box<dyn Portion>>> {
        let state = self.state.locked();
        let portion = |run: &[(Shelved, Site)]| {
            Box::new(Shelf(self.schema.clone(), run.iter().map(|(part, _)| part.clone()).collect())) as _
        };
        let runs = sizes::runs(&state.shelved, count, |(part, _)| part.file.size);
        state.writer.is_none().then(|| runs.into_iter().map(portion).collect())
    }
}

impl std::fmt::Debug for Spool {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} rows that were put aside", self.rows())
    }
}

/// Shelves a partition's rows, in these columns.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Shelve(SchemaRef);

impl Errand for Shelve {
    fn run(&self, rows: SendableRecordBatchStream, site: Site) -> BoxFuture<'_, Result<String>> {
        Box::pin(async move {
            let spool = Spool::new(self.0.clone());
            spool.fill(rows).await?;
            Ok(serde_json::to_string(&spool.shelve(&site).await?)?)
        })
    }
}

/// Some of a spool's shelved parts.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Shelf(SchemaRef, Vec<Shelved>);

impl Portion for Shelf {
    fn open(&self, site: Site) -> Result<Arc<dyn Feed>> {
        let spool = Spool::new(self.0.clone());
        self.1.iter().for_each(|part| spool.adopt(part.clone(), &site));
        Ok(spool)
    }
}
