//! Rows that are spilled to disk, to be read again in the same run.
//!
//! They go to a temporary file. An executor then uploads that to the run's scratch folder, where any process finds it.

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
use super::remote::{self, InputSplit, RemoteTask, TaskEnvironment};
use super::{sizes, wire};
use crate::error::Result;
use crate::{Locked, storage};

/// Rows in a temporary file or in the scratch folder, which can be scanned many times.
pub struct Spool {
    schema: SchemaRef,
    state: Mutex<State>,
}

/// Where a spool's rows are, and how many it has.
#[derive(Default)]
struct State {
    /// The temporary file. It is made at the first row, since most spools stay empty.
    writer: Option<StreamWriter<BufWriter<NamedTempFile>>>,
    uploaded: Vec<(UploadedSpool, TaskEnvironment)>,
    rows: u64,
    bytes: usize,
}

/// A spool's rows in the scratch folder.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct UploadedSpool {
    #[serde(with = "wire::Meta")]
    file: ObjectMeta,
    rows: u64,
}

impl Spool {
    pub fn new(schema: SchemaRef) -> Arc<Self> {
        Arc::new(Self { schema, state: Mutex::default() })
    }

    /// The columns that [`of`](Self::of) gives the rows of `frame`.
    pub fn schema_of(frame: &DataFrame) -> SchemaRef {
        let fields =
            frame.schema().fields().iter().map(|field| Field::new(field.name(), field.data_type().clone(), true));
        Arc::new(Schema::new(fields.collect::<Vec<_>>()))
    }

    /// Computes `frame` into a new spool.
    pub async fn of(frame: DataFrame) -> Result<Arc<Self>> {
        let spool = Self::new(Self::schema_of(&frame));
        if let Some(remote) = remote::of(&frame)
            && let Some(parts) = remote.dispatch::<Option<UploadedSpool>>(&frame, UploadSpool(spool.schema())).await?
        {
            parts.into_iter().flatten().for_each(|part| spool.adopt(part, remote.environment()));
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

    pub fn push(&self, columns: &[ArrayRef], rows: usize) -> Result<()> {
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

    pub fn frame(self: &Arc<Self>, session: &SessionContext) -> Result<DataFrame> {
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
    pub async fn upload(&self, environment: &TaskEnvironment) -> Result<Option<UploadedSpool>> {
        let Some(rows) = self.reopen()? else { return Ok(None) };
        let path = storage::below(&environment.scratch, &format!("{}.arrows", uuid::Uuid::new_v4()))?;
        let mut upload = buffered::BufWriter::new(environment.store.clone(), path.clone());
        tokio::io::copy_buf(
            &mut tokio::io::BufReader::with_capacity(1 << 20, tokio::fs::File::from_std(rows)),
            &mut upload,
        )
        .await?;
        upload.shutdown().await?;
        Ok(Some(UploadedSpool { file: environment.store.head(&path).await?, rows: self.rows() }))
    }

    /// Takes in rows that another process has uploaded.
    pub fn adopt(&self, part: UploadedSpool, environment: &TaskEnvironment) {
        let mut state = self.state.locked();
        state.rows += part.rows;
        state.bytes += part.file.size as usize;
        state.uploaded.push((part, environment.clone()));
    }
}

/// A few views can keep a whole buffer of text alive. This leaves them only their own.
pub fn compacted(column: &ArrayRef) -> ArrayRef {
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

    fn is_copy(&self) -> bool {
        true
    }

    fn pieces(self: Arc<Self>, projection: Vec<usize>) -> Lazy<Piece> {
        let columns = projection.clone();
        let uploaded = self.state.locked().uploaded.clone().into_iter().flat_map(move |(part, environment)| {
            let columns = columns.clone();
            feed::deferred(move || {
                read(storage::reader(&environment.store, &environment.runtime, &part.file)?, columns)
            })
        });
        let own = feed::deferred(move || match self.reopen()? {
            Some(file) => read(file, projection),
            None => Ok(Box::new(std::iter::empty())),
        });
        Box::new(own.chain(uploaded))
    }

    fn splits(&self, count: usize) -> Option<Vec<Box<dyn InputSplit>>> {
        let state = self.state.locked();
        let split = |run: &[(UploadedSpool, TaskEnvironment)]| {
            Box::new(SpoolSplit(self.schema.clone(), run.iter().map(|(part, _)| part.clone()).collect())) as _
        };
        let runs = sizes::split_by_size(&state.uploaded, count, |(part, _)| part.file.size);
        state.writer.is_none().then(|| runs.into_iter().map(split).collect())
    }
}

impl std::fmt::Debug for Spool {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} rows that were put aside", self.rows())
    }
}

/// Uploads a partition's rows, in these columns.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct UploadSpool(SchemaRef);

impl RemoteTask for UploadSpool {
    fn run(&self, rows: SendableRecordBatchStream, environment: TaskEnvironment) -> BoxFuture<'_, Result<String>> {
        Box::pin(async move {
            let spool = Spool::new(self.0.clone());
            spool.fill(rows).await?;
            Ok(serde_json::to_string(&spool.upload(&environment).await?)?)
        })
    }
}

/// Some of a spool's uploaded parts.
#[derive(Clone, Serialize, Deserialize)]
pub struct SpoolSplit(SchemaRef, Vec<UploadedSpool>);

impl InputSplit for SpoolSplit {
    fn open(&self, environment: TaskEnvironment) -> Result<Arc<dyn Feed>> {
        let spool = Spool::new(self.0.clone());
        self.1.iter().for_each(|part| spool.adopt(part.clone(), &environment));
        Ok(spool)
    }
}
