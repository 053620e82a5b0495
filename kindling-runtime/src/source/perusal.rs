//! Learns one thing from each of some files by reading all of it. It is a query, so that it runs wherever queries do.

use std::io::Read;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, RecordBatch, StringArray};
use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::prelude::SessionContext;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use twox_hash::XxHash3_128;

use super::files::Reading;
use super::infer;
use super::listing::SourceFile;
use super::portion::{FilePortion, Part};
use crate::engine::feed::{self, Feed, Lazy, Piece};
use crate::engine::remote::Portion;
use crate::engine::sizes;
use crate::error::Result;

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub(super) enum Topic {
    /// The XXH3-128 of its bytes, in hex.
    Hash,
    /// What [`infer::look_at`] gives.
    Columns,
}

/// A row for each file, with its key and what was learned, as JSON.
pub(super) struct Perusal {
    pub(super) topic: Topic,
    pub(super) reading: Arc<Reading>,
    pub(super) files: Vec<SourceFile>,
}

impl Perusal {
    /// What was learned of each file, in their order.
    pub(super) async fn run<T: DeserializeOwned>(self, session: &SessionContext) -> Result<Vec<T>> {
        let keys: Vec<_> = self.files.iter().map(|file| file.key.clone()).collect();
        if keys.is_empty() {
            return Ok(Vec::new());
        }
        let batches = feed::frame(session, Arc::new(self))?.collect().await?;
        let mut learned = std::collections::HashMap::new();
        for batch in &batches {
            let [keys, answers] = [0, 1].map(|column| batch.column(column).as_string::<i32>().iter().flatten());
            learned.extend(keys.zip(answers));
        }
        let answer = |key: &String| Ok(serde_json::from_str(learned.get(key.as_str()).ok_or("a file was left out")?)?);
        keys.iter().map(answer).collect()
    }

    fn learn(&self, file: &SourceFile) -> Result<String> {
        Ok(match self.topic {
            Topic::Columns => serde_json::to_string(&infer::look_at(&self.reading, file)?)?,
            Topic::Hash => {
                let (mut bytes, mut hasher, mut buffer) =
                    (self.reading.bytes_of(file)?, XxHash3_128::new(), Vec::new());
                while bytes.by_ref().take(256 << 10).read_to_end(&mut buffer)? > 0 {
                    hasher.write(&buffer);
                    buffer.clear();
                }
                serde_json::to_string(&format!("{:032x}", hasher.finish_128()))?
            }
        })
    }
}

impl Feed for Perusal {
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
            let (perusal, projection) = (self.clone(), projection.clone());
            Ok(Box::new(std::iter::once_with(move || {
                let file = &perusal.files[at];
                let learned = perusal.learn(file).map_err(|error| error.within(&file.shown))?;
                let columns =
                    [file.key.clone(), learned].map(|text| Arc::new(StringArray::from(vec![text])) as ArrayRef);
                Ok(RecordBatch::try_new(perusal.schema(), columns.to_vec())?.project(&projection)?)
            })) as Piece)
        }))
    }

    fn portions(&self, count: usize) -> Option<Vec<Box<dyn Portion>>> {
        let runs = sizes::runs(&self.files, count, SourceFile::weight).into_iter();
        Some(runs.map(|files| FilePortion::boxed(&self.reading, files, Part::Perusal(self.topic))).collect())
    }
}

impl std::fmt::Debug for Perusal {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} files of {}", self.files.len(), self.reading.entity)
    }
}
