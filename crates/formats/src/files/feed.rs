//! The rows of a source's files, as a table that DataFusion can scan.

use std::collections::BTreeSet;
use std::sync::Arc;

use datafusion::arrow::datatypes::SchemaRef;
use kindling_base::error::Result;
use kindling_base::exec::feed::{self, Feed, Lazy, Piece};
use kindling_base::exec::profile::Profile;
use kindling_base::exec::remote::InputSplit;
use kindling_base::types;

use crate::fault::Fault;
use crate::files::listing::SourceFile;
use crate::files::split::{self, RowGroupRange};
use crate::format::{DecodedRecords, FileFormat};
use crate::scan::Scan;

/// The rows of some files of one source.
pub struct FileFeed {
    scan: Arc<Scan>,
    format: &'static dyn FileFormat,
    schema: SchemaRef,
    files: Vec<SourceFile>,
    row_groups: RowGroupRange,
}

impl FileFeed {
    pub fn new(scan: Scan, files: Vec<SourceFile>, row_groups: RowGroupRange) -> Result<Self> {
        Ok(Self { format: scan.file_format()?, schema: scan.schema(), scan: Arc::new(scan), files, row_groups })
    }

    /// The same feed with only the columns at `projection`, and their new positions. It is `None` unless the other
    /// columns may be left unread.
    ///
    /// A declared column is always read, so that whether a record is malformed does not depend
    /// on what a pipe does with it.
    fn with_projection(&self, projection: &[usize]) -> Option<(Self, Vec<usize>)> {
        let fields = &self.scan.fields;
        let has_similar_names =
            fields.iter().map(|field| types::exact_cast::normalized_name(field.name())).collect::<BTreeSet<_>>().len()
                < fields.len();
        if self.scan.declared
            || has_similar_names
            || !self.format.is_columnar()
            || projection.is_empty()
            || self.schema.fields().len() != fields.len()
        {
            return None;
        }
        let scan =
            Scan { fields: projection.iter().map(|&at| fields[at].clone()).collect(), ..Scan::clone(&self.scan) };
        Some((Self::new(scan, self.files.clone(), self.row_groups).ok()?, (0..projection.len()).collect()))
    }

    fn file_pieces(self: Arc<Self>, file: SourceFile, projection: Arc<Vec<usize>>) -> Result<Lazy<Piece>> {
        let (opened, constants) = self.scan.open(&file)?;
        let file = Arc::new(file);
        let constants = Arc::new(constants);
        let row_groups = self.row_groups;
        let groups = opened.parts.size_hint().0;
        let parts = opened.parts.enumerate().filter(move |(group, _)| row_groups.contains(*group, groups));
        Ok(Box::new(parts.map(move |(_, part)| {
            let part = part.map_err(|error| self.scan.add_location(&file, error))?;
            let file = file.clone();
            let feed = self.clone();
            let constants = constants.clone();
            let projection = projection.clone();
            Ok(Box::new(part.map(move |decoded| {
                let scan = &feed.scan;
                let DecodedRecords { rows, columns, errors, mut locate } =
                    decoded.map_err(|error| scan.add_location(&file, error))?;
                let fault = |row, error| {
                    let (line, raw) = locate(row);
                    Fault { file: file.display_path.clone(), line: Some(line as i64), is_message: false, raw, error }
                };
                Ok(scan.assemble(&feed.schema, &constants, rows, columns, errors, fault)?.project(&projection)?)
            })) as Piece)
        })))
    }
}

impl Feed for FileFeed {
    fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }

    fn size(&self) -> usize {
        self.files.iter().map(|file| self.format.uncompressed_size(file)).sum::<u64>() as usize
    }

    /// Estimates the rows of all files from the density of the largest.
    fn rows(&self) -> u64 {
        const MIN_SAMPLED_BYTES: u64 = 1 << 20;
        const USUAL_ROW_BYTES: f64 = 100.0;
        let largest =
            self.files.iter().max_by_key(|file| file.meta.size).filter(|file| file.meta.size > MIN_SAMPLED_BYTES);
        let rows_per_byte = largest.and_then(|file| self.format.rows_per_byte(&self.scan, file));
        let size = self.size() as f64;
        rows_per_byte.map_or(size / USUAL_ROW_BYTES, |rows_per_byte| rows_per_byte * size) as u64
    }

    /// Takes the ranges from the first file and the last, between which the others mostly lie.
    fn profile(&self) -> Profile {
        let of = |file: Option<&SourceFile>| self.format.profile(&self.scan, file?);
        match (of(self.files.first()), of(self.files.iter().skip(1).next_back())) {
            (Some(only), None) if self.files.len() == 1 => only,
            (Some(first), Some(last)) => {
                let both = first.ranges.into_iter().zip(last.ranges).map(|(first, last)| first.zip(last));
                let ranges = both.map(|both| both.map(|(first, last)| (first.0.min(last.0), first.1.max(last.1))));
                Profile { rows: self.rows(), ranges: ranges.collect() }
            }
            _ => Profile { rows: self.rows(), ranges: Vec::new() },
        }
    }

    fn pieces(self: Arc<Self>, projection: Vec<usize>) -> Lazy<Piece> {
        let (feed, projection) = match self.with_projection(&projection) {
            Some((feed, projection)) => (Arc::new(feed), Arc::new(projection)),
            None => (self, Arc::new(projection)),
        };
        Box::new((0..feed.files.len()).flat_map(move |at| {
            let feed = feed.clone();
            let projection = projection.clone();
            feed::deferred(move || {
                let pieces = feed.scan.expand(&feed.files[at])?.into_iter().flat_map(move |file| {
                    let feed = feed.clone();
                    let projection = projection.clone();
                    feed::deferred(move || feed.file_pieces(file, projection))
                });
                Ok(Box::new(pieces))
            })
        }))
    }

    fn splits(&self, count: usize) -> Option<Vec<Box<dyn InputSplit>>> {
        Some(split::of_rows(&self.scan, self.format, &self.files, count))
    }
}

impl std::fmt::Debug for FileFeed {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} files of {}", self.files.len(), self.scan.entity)
    }
}
