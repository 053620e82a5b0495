//! What all formats share: each decodes a file's own columns, and the rest is done here.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use chrono_tz::Tz;
use datafusion::arrow::array::{ArrayRef, RecordBatch, StringArray, new_null_array};
use datafusion::arrow::datatypes::{DataType, Field, Fields, Schema, SchemaRef};
use datafusion::common::ScalarValue;
use encoding_rs::Encoding;
use kindling_core::id::EntityId;
use kindling_core::source::{Format, OnMalformed, ReadOptions};
use tokio::runtime::Handle;

use super::fault::{self, Fault, INCOMPLETE, UNREADABLE};
use super::listing::SourceFile;
use super::portion::{self, Stripe};
use super::{columns, csv, json, parquet, text};
use crate::engine::feed::{self, Feed, Lazy, Piece};
use crate::engine::remote::Portion;
use crate::engine::sizes::PACKING;
use crate::error::{Error, Kind, Result};
use crate::notes::Notes;
use crate::storage::{self, Store};
use crate::types::{self, required};

/// A source's options, with their names looked up.
#[derive(Debug, Clone)]
pub(crate) struct Options {
    pub(super) given: ReadOptions,
    pub(super) encoding: Option<&'static Encoding>,
    pub(super) timezone: Option<Tz>,
}

impl Options {
    pub(crate) fn resolve(given: &ReadOptions) -> Result<Self> {
        let encoding = |name: &String| {
            let found = Encoding::for_label_no_replacement(name.replace("latin-", "latin").as_bytes());
            found.ok_or_else(|| {
                Kind::Usage.error(format!(
                    "unknown encoding `{name}`; write one such as \"utf-8\", \"utf-16le\" or \"windows-1252\""
                ))
            })
        };
        let timezone = |name: &String| {
            name.parse().map_err(|_| {
                Kind::Usage.error(format!("unknown timezone `{name}`; write one such as \"Europe/Paris\""))
            })
        };
        Ok(Self {
            given: given.clone(),
            encoding: given.encoding.as_ref().map(encoding).transpose()?,
            timezone: given.timezone.as_ref().map(timezone).transpose()?,
        })
    }
}

/// How one source is being read.
#[derive(Debug, Clone)]
pub(super) struct Reading {
    pub(super) entity: EntityId,
    pub(super) format: Format,
    pub(super) on_malformed: OnMalformed,
    pub(super) options: Options,
    /// The columns wanted.
    pub(super) fields: Fields,
    /// Whether the user wrote them, or they were inferred.
    pub(super) declared: bool,
    pub(super) store: Store,
    pub(super) runtime: Handle,
    pub(super) notes: Notes,
}

/// A file whose form is known, and whose rows have not been read.
pub(super) struct Opened {
    /// Its column names. JSON has none apart from its records.
    pub(super) headers: Option<Vec<String>>,
    /// Its rows, in parts that can be decoded side by side.
    pub(super) parts: Lazy<Lazy<Decoded>>,
}

/// Some records of a file.
pub(super) struct Decoded {
    pub(super) rows: usize,
    /// One for each wanted column, or `None` if the file lacks it.
    pub(super) columns: Vec<Option<ArrayRef>>,
    /// What is wrong with each record that could not be read.
    pub(super) errors: BTreeMap<usize, String>,
    /// A record's line, and its text as it was written.
    pub(super) locate: Box<dyn FnMut(usize) -> (u64, String) + Send>,
}

impl Reading {
    /// Opens `file`, and gives the value of each column that comes from its path.
    pub(super) fn open(self: &Arc<Self>, file: &SourceFile) -> Result<(Opened, Vec<Option<ScalarValue>>)> {
        let open = || {
            let opened = match self.format {
                Format::Csv => csv::open(self, file)?,
                Format::Json => json::open(self, file)?,
                _ => parquet::open(self, file)?,
            };
            let constants = self.constants(file)?;
            if file.meta.size == 0 {
                self.warn(file, "empty", "the file is empty, as a failed export may leave it");
            }
            if let (Some(headers), true) = (&opened.headers, self.declared) {
                let positions = columns::positions(&self.fields, headers)?;
                for at in (0..self.fields.len()).filter(|&at| positions[at].is_none() && constants[at].is_none()) {
                    self.warn(file, self.fields[at].name(), &columns::missing(&self.fields[at], headers)?);
                }
            }
            Ok((opened, constants))
        };
        open().map_err(|error| self.place(file, error))
    }

    pub(super) fn bytes_of(&self, file: &SourceFile) -> Result<Box<dyn std::io::Read + Send>> {
        storage::reader(&self.store, &self.runtime, &file.meta)
    }

    pub(super) fn warn(&self, file: &SourceFile, topic: &str, message: &str) {
        self.notes.warn_once(format!("{} {topic}", self.entity), format!("{}: {}: {message}", self.entity, file.shown));
    }

    fn place(&self, file: &SourceFile, error: Error) -> Error {
        error.within(&file.shown).within(&self.entity)
    }

    fn constants(self: &Arc<Self>, file: &SourceFile) -> Result<Vec<Option<ScalarValue>>> {
        let (keys, values): (Vec<_>, Vec<_>) = file.folder_values().into_iter().unzip();
        let constant = |(field, position): (&Arc<Field>, Option<usize>)| match position {
            _ if types::holds_path(field) => Ok(Some(ScalarValue::Utf8View(Some(file.shown.clone())))),
            Some(at) => text::folder_value(self, file, field, values[at].as_deref()).map(Some),
            None => Ok(None),
        };
        self.fields.iter().zip(columns::positions(&self.fields, &keys)?).map(constant).collect()
    }

    pub(super) fn schema(&self) -> Result<SchemaRef> {
        let mut fields = types::storable_schema(&self.fields)?.fields().to_vec();
        let lenient = self.on_malformed != OnMalformed::Fail;
        let demanding = self.fields.iter().any(|field| required::demands(field));
        let faults = [(UNREADABLE, lenient), (INCOMPLETE, demanding)].into_iter().filter(|(_, needed)| *needed);
        fields.extend(faults.map(|(name, _)| Arc::new(Field::new(name, DataType::Utf8, true))));
        Ok(Arc::new(Schema::new(fields)))
    }

    /// The batch of some decoded records: their number, their columns, and what is wrong with any.
    /// `fault` says where a record is.
    pub(super) fn assemble(
        &self,
        schema: &SchemaRef,
        constants: &[Option<ScalarValue>],
        (rows, found, errors): (usize, Vec<Option<ArrayRef>>, BTreeMap<usize, String>),
        mut fault: impl FnMut(usize, String) -> Fault,
    ) -> Result<RecordBatch> {
        if let (Some((&row, error)), OnMalformed::Fail) = (errors.first_key_value(), self.on_malformed) {
            // A file may be corrected in time for another attempt. A message stays as it is.
            let kind = if self.format.is_connected() { Kind::Refused } else { Kind::Other };
            return Err(kind.error(format!("{}: {}; {}", self.entity, fault(row, error.clone()), fault::WAY_ON)));
        }
        let (mut columns, mut incomplete) = (Vec::new(), BTreeMap::new());
        for (at, (column, field)) in found.into_iter().zip(&self.fields).enumerate() {
            let column = match (column, &constants[at]) {
                (Some(column), None) => column,
                (Some(column), Some(_)) if column.null_count() == 0 => column,
                (column, Some(value)) => {
                    let constant = value.to_array_of_size(rows)?;
                    match column {
                        Some(own) => datafusion::arrow::compute::kernels::zip::zip(
                            &datafusion::arrow::compute::is_null(&own)?,
                            &constant,
                            &own,
                        )?,
                        None => constant,
                    }
                }
                (None, None) => new_null_array(schema.field(at).data_type(), rows),
            };
            if required::demands(field) && (column.null_count() > 0 || field.data_type().is_nested()) {
                for row in required::lacking(&column, field).set_indices().filter(|row| !errors.contains_key(row)) {
                    incomplete.entry(row).or_insert_with(|| fault::lacks(field.name()));
                }
            }
            columns.push(column);
        }
        for (name, mut faults) in [(UNREADABLE, errors), (INCOMPLETE, incomplete)] {
            if schema.column_with_name(name).is_none() {
                continue;
            }
            columns.push(if faults.is_empty() {
                new_null_array(&DataType::Utf8, rows)
            } else {
                Arc::new((0..rows).map(|row| Some(fault(row, faults.remove(&row)?).encode())).collect::<StringArray>())
            });
        }
        Ok(RecordBatch::try_new(schema.clone(), columns)?)
    }
}

/// The rows of some files.
pub(super) struct FileFeed {
    reading: Arc<Reading>,
    schema: SchemaRef,
    files: Vec<SourceFile>,
    stripe: Stripe,
}

impl FileFeed {
    pub(super) fn new(reading: Reading, files: Vec<SourceFile>, stripe: Stripe) -> Result<Self> {
        Ok(Self { schema: reading.schema()?, reading: Arc::new(reading), files, stripe })
    }

    /// The same feed with only the columns at `projection`, if the others may go unread.
    ///
    /// A declared column is always read, so that whether a record is malformed does not depend
    /// on what a pipe does with it.
    fn narrowed(&self, projection: &[usize]) -> Option<(Self, Vec<usize>)> {
        let fields = &self.reading.fields;
        let has_twins =
            fields.iter().map(|field| types::fit::loose(field.name())).collect::<BTreeSet<_>>().len() < fields.len();
        if self.reading.declared
            || has_twins
            || self.reading.format != Format::Parquet
            || projection.is_empty()
            || self.schema.fields().len() != fields.len()
        {
            return None;
        }
        let reading = Reading {
            fields: projection.iter().map(|&at| fields[at].clone()).collect(),
            ..Reading::clone(&self.reading)
        };
        Some((Self::new(reading, self.files.clone(), self.stripe).ok()?, (0..projection.len()).collect()))
    }

    fn file_pieces(self: Arc<Self>, at: usize, projection: Arc<Vec<usize>>) -> Result<Lazy<Piece>> {
        let (opened, constants) = self.reading.open(&self.files[at])?;
        let constants = Arc::new(constants);
        let (stripe, groups) = (self.stripe, opened.parts.size_hint().0);
        let parts = opened.parts.enumerate().filter(move |(group, _)| stripe.holds(*group, groups));
        Ok(Box::new(parts.map(move |(_, part)| {
            let part = part.map_err(|error| self.reading.place(&self.files[at], error))?;
            let (feed, constants, projection) = (self.clone(), constants.clone(), projection.clone());
            Ok(Box::new(part.map(move |decoded| {
                let (reading, file) = (&feed.reading, &feed.files[at]);
                let Decoded { rows, columns, errors, mut locate } =
                    decoded.map_err(|error| reading.place(file, error))?;
                let fault = |row, error| {
                    let (line, raw) = locate(row);
                    Fault { file: file.shown.clone(), line: Some(line as i64), is_message: false, raw, error }
                };
                Ok(reading.assemble(&feed.schema, &constants, (rows, columns, errors), fault)?.project(&projection)?)
            })) as Piece)
        })))
    }
}

impl Feed for FileFeed {
    fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }

    fn size(&self) -> usize {
        let packed = |file: &SourceFile| {
            self.reading.format == Format::Parquet || file.key.ends_with(".gz") || file.key.ends_with(".zst")
        };
        self.files.iter().map(|file| file.meta.size * if packed(file) { PACKING } else { 1 }).sum::<u64>() as usize
    }

    /// As many as the largest file suggests.
    fn rows(&self) -> u64 {
        const WORTH_A_LOOK: u64 = 1 << 20;
        const USUAL_ROW_BYTES: f64 = 100.0;
        let largest = self.files.iter().max_by_key(|file| file.meta.size).filter(|file| file.meta.size > WORTH_A_LOOK);
        let rows = match self.reading.format {
            Format::Parquet => largest.and_then(|file| {
                let rows_per_byte = parquet::rows(&self.reading, file).ok()? as f64 / file.meta.size as f64;
                Some(rows_per_byte * self.files.iter().map(|file| file.meta.size).sum::<u64>() as f64)
            }),
            _ => largest.and_then(|file| {
                Some(text::chunks::Text::open(&self.reading, file).ok()?.lines_per_byte()? * self.size() as f64)
            }),
        };
        rows.unwrap_or(self.size() as f64 / USUAL_ROW_BYTES) as u64
    }

    fn pieces(self: Arc<Self>, projection: Vec<usize>) -> Lazy<Piece> {
        let (feed, projection) = match self.narrowed(&projection) {
            Some((feed, projection)) => (Arc::new(feed), Arc::new(projection)),
            None => (self, Arc::new(projection)),
        };
        Box::new((0..feed.files.len()).flat_map(move |at| {
            let (feed, projection) = (feed.clone(), projection.clone());
            feed::deferred(move || feed.file_pieces(at, projection))
        }))
    }

    fn portions(&self, count: usize) -> Option<Vec<Box<dyn Portion>>> {
        Some(portion::of_rows(&self.reading, &self.files, count))
    }
}

impl std::fmt::Debug for FileFeed {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} files of {}", self.files.len(), self.reading.entity)
    }
}
