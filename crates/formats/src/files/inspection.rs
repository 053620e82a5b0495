//! Computes the hash or the columns of each of some files. It runs as a query, so that a cluster can share the work.

use std::io::Read;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, RecordBatch, StringArray};
use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::prelude::SessionContext;
use kindling_base::error::Result;
use kindling_base::exec::feed::{self, Feed, Lazy, Piece};
use kindling_base::exec::remote::InputSplit;
use kindling_base::exec::sizes;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use twox_hash::XxHash3_128;

use crate::files::listing::SourceFile;
use crate::files::split::{FileSplit, SplitWork};
use crate::infer;
use crate::scan::Scan;

/// What an inspection computes for each file.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub enum InspectionKind {
    /// The XXH3-128 of the file's bytes, in hex.
    Hash,
    /// The file's [`infer::FileColumns`].
    Columns,
}

/// A table with a row for each file: its key, and the result of inspecting it as JSON.
pub struct FileInspection {
    pub kind: InspectionKind,
    pub scan: Arc<Scan>,
    pub files: Vec<SourceFile>,
}

impl FileInspection {
    /// The result for each file, in the order of `files`.
    pub async fn run<T: DeserializeOwned>(self, session: &SessionContext) -> Result<Vec<T>> {
        let keys: Vec<_> = self.files.iter().map(|file| file.key.clone()).collect();
        if keys.is_empty() {
            return Ok(Vec::new());
        }
        let batches = feed::frame(session, Arc::new(self))?.collect().await?;
        let mut results = std::collections::HashMap::new();
        for batch in &batches {
            let texts = |column| batch.column(column).as_string::<i32>().iter().flatten();
            results.extend(texts(0).zip(texts(1)));
        }
        let result_of =
            |key: &String| Ok(serde_json::from_str(results.get(key.as_str()).ok_or("a file was left out")?)?);
        keys.iter().map(result_of).collect()
    }

    fn inspect(&self, file: &SourceFile) -> Result<String> {
        Ok(match self.kind {
            InspectionKind::Columns => serde_json::to_string(&infer::file_columns(&self.scan, file)?)?,
            InspectionKind::Hash => {
                let mut bytes = self.scan.byte_reader(file)?;
                let mut hasher = XxHash3_128::new();
                let mut buffer = Vec::new();
                while bytes.by_ref().take(256 << 10).read_to_end(&mut buffer)? > 0 {
                    hasher.write(&buffer);
                    buffer.clear();
                }
                serde_json::to_string(&format!("{:032x}", hasher.finish_128()))?
            }
        })
    }
}

impl Feed for FileInspection {
    fn schema(&self) -> SchemaRef {
        Arc::new(Schema::new(["key", "learned"].map(|name| Field::new(name, DataType::Utf8, true)).to_vec()))
    }

    fn size(&self) -> usize {
        self.files.iter().map(SourceFile::weight).sum::<u64>() as usize
    }

    fn rows(&self) -> u64 {
        self.files.len() as u64
    }

    fn pieces(self: Arc<Self>, projection: Vec<usize>) -> Lazy<Piece> {
        Box::new((0..self.files.len()).map(move |at| {
            let inspection = self.clone();
            let projection = projection.clone();
            Ok(Box::new(std::iter::once_with(move || {
                let file = &inspection.files[at];
                let result = inspection.inspect(file).map_err(|error| error.in_file(&file.display_path))?;
                let columns =
                    [file.key.clone(), result].map(|text| Arc::new(StringArray::from(vec![text])) as ArrayRef);
                Ok(RecordBatch::try_new(inspection.schema(), columns.to_vec())?.project(&projection)?)
            })) as Piece)
        }))
    }

    fn splits(&self, count: usize) -> Option<Vec<Box<dyn InputSplit>>> {
        let runs = sizes::split_by_size(&self.files, count, SourceFile::weight).into_iter();
        Some(runs.map(|files| FileSplit::boxed(&self.scan, files, SplitWork::FileInspection(self.kind))).collect())
    }
}

impl std::fmt::Debug for FileInspection {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} files of {}", self.files.len(), self.scan.entity)
    }
}
