//! The steps of reading that all formats share. A format decodes a file's own columns. This adds the columns that come
//! from the file's path, those that it lacks, and those that mark malformed records.

use std::collections::BTreeMap;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, RecordBatch, StringArray, new_null_array};
use datafusion::arrow::compute::is_null;
use datafusion::arrow::compute::kernels::zip::zip;
use datafusion::arrow::datatypes::{DataType, Field, Fields, Schema, SchemaRef};
use datafusion::common::ScalarValue;
use kindling_base::error::{Error, ErrorKind, Result};
use kindling_base::storage::{self, Store};
use kindling_base::types::{self, required};
use kindling_base::warnings::Warnings;
use kindling_core::id::EntityId;
use kindling_core::source::{Format, OnMalformed};
use tokio::runtime::Handle;

use crate::fault::{self, Fault, INCOMPLETE, UNREADABLE};
use crate::files::listing::SourceFile;
use crate::format::{FileFormat, OpenedFile, file_format};
use crate::options::Options;
use crate::{columns, text};

/// The settings of one scan of a source: its format, its options and the columns to read.
#[derive(Debug, Clone)]
pub struct Scan {
    pub entity: EntityId,
    pub format: Format,
    pub on_malformed: OnMalformed,
    pub options: Options,
    /// The columns to read.
    pub fields: Fields,
    /// Whether the user declared `fields`. Otherwise they were inferred.
    pub declared: bool,
    pub store: Store,
    pub runtime: Handle,
    pub warnings: Warnings,
}

impl Scan {
    /// The reader of the source's files.
    pub(crate) fn file_format(&self) -> Result<&'static dyn FileFormat> {
        let format = self.format;
        file_format(format).ok_or_else(|| ErrorKind::Usage.error(format!("a `{format}` source has no files")))
    }

    /// Checks that `file` has the declared columns, without reading its rows. It may block.
    pub fn check_headers(self: &Arc<Self>, file: &SourceFile) -> Result<()> {
        self.expand(file)?.iter().try_for_each(|file| self.open(file).map(drop))
    }

    /// The files in `file` if it is a zip archive, and otherwise itself.
    pub(crate) fn expand(&self, file: &SourceFile) -> Result<Vec<SourceFile>> {
        crate::files::zip::expand(self, file).map_err(|error| self.add_location(file, error))
    }

    /// Opens `file`, and gives the value of each column that comes from its path.
    pub(crate) fn open(self: &Arc<Self>, file: &SourceFile) -> Result<(OpenedFile, Vec<Option<ScalarValue>>)> {
        let open = || {
            let opened = self.file_format()?.open(self, file)?;
            let constants = self.constants(file)?;
            if file.meta.size == 0 {
                self.warn(file, "empty", "the file is empty, as a failed export may leave it");
            }
            if self.declared
                && let Some(headers) = &opened.headers
            {
                let positions = columns::positions(&self.fields, headers)?;
                for at in (0..self.fields.len()).filter(|&at| positions[at].is_none() && constants[at].is_none()) {
                    self.warn(file, self.fields[at].name(), &columns::missing(&self.fields[at], headers)?);
                }
            }
            Ok((opened, constants))
        };
        open().map_err(|error| self.add_location(file, error))
    }

    pub(crate) fn byte_reader(&self, file: &SourceFile) -> Result<Box<dyn std::io::Read + Send>> {
        storage::reader(&self.store, &self.runtime, &file.meta)
    }

    /// Warns about `file`, once for each entity and `topic`.
    pub(crate) fn warn(&self, file: &SourceFile, topic: &str, message: &str) {
        self.warnings.warn_once(
            format!("{} {topic}", self.entity),
            format!("{}: {}: {message}", self.entity, file.display_path),
        );
    }

    /// Names the entity and `file` in `error`.
    pub(crate) fn add_location(&self, file: &SourceFile, error: Error) -> Error {
        error.in_file(&file.display_path).in_entity(&self.entity)
    }

    /// For each column, the value that the path of `file` gives it, if any.
    fn constants(self: &Arc<Self>, file: &SourceFile) -> Result<Vec<Option<ScalarValue>>> {
        let (keys, values): (Vec<_>, Vec<_>) = file.folder_values().into_iter().unzip();
        let constant = |(field, position): (&Arc<Field>, Option<usize>)| match position {
            _ if types::holds_path(field) => Ok(Some(ScalarValue::Utf8View(Some(file.display_path.clone())))),
            Some(at) => text::folder_value(self, file, field, values[at].as_deref()).map(Some),
            None => Ok(None),
        };
        self.fields.iter().zip(columns::positions(&self.fields, &keys)?).map(constant).collect()
    }

    /// The schema of the batches: the columns to read, then the fault columns that may be needed.
    pub(crate) fn schema(&self) -> SchemaRef {
        let mut fields: Vec<_> = self.fields.iter().map(|field| Arc::new(storable_if_possible(field))).collect();
        let lenient = self.on_malformed != OnMalformed::Fail;
        let has_required = self.fields.iter().any(|field| required::forbids_null(field));
        let faults = [(UNREADABLE, lenient), (INCOMPLETE, has_required)].into_iter().filter(|(_, needed)| *needed);
        fields.extend(faults.map(|(name, _)| Arc::new(Field::new(name, DataType::Utf8, true))));
        Arc::new(Schema::new(fields))
    }

    /// Builds the batch of `rows` decoded records from their columns, `found`, and the `errors` of the malformed ones.
    /// `fault` adds to an error the place of its record.
    pub(crate) fn assemble(
        &self,
        schema: &SchemaRef,
        constants: &[Option<ScalarValue>],
        rows: usize,
        found: Vec<Option<ArrayRef>>,
        errors: BTreeMap<usize, String>,
        mut fault: impl FnMut(usize, String) -> Fault,
    ) -> Result<RecordBatch> {
        if self.on_malformed == OnMalformed::Fail
            && let Some((&row, error)) = errors.first_key_value()
        {
            // A file may be corrected in time for another attempt. A message stays as it is.
            let kind = if self.format.is_connected() { ErrorKind::Refused } else { ErrorKind::Other };
            let fault = fault(row, error.clone());
            let error = kind.error(format!("{fault}; {}", fault::MALFORMED_ADVICE));
            return Err(error
                .with_place(&fault.file, fault.line.and_then(|line| line.try_into().ok()))
                .in_entity(&self.entity));
        }
        let mut columns = Vec::new();
        let mut incomplete = BTreeMap::new();
        for (at, (column, field)) in found.into_iter().zip(&self.fields).enumerate() {
            let column = match (column, &constants[at]) {
                (Some(column), None) => column,
                (Some(column), Some(_)) if column.null_count() == 0 => column,
                (column, Some(value)) => {
                    let constant = value.to_array_of_size(rows)?;
                    match column {
                        Some(own) => zip(&is_null(&own)?, &constant, &own)?,
                        None => constant,
                    }
                }
                (None, None) => new_null_array(schema.field(at).data_type(), rows),
            };
            if required::forbids_null(field) && (column.null_count() > 0 || field.data_type().is_nested()) {
                for row in required::lacking(&column, field).set_indices().filter(|row| !errors.contains_key(row)) {
                    incomplete.entry(row).or_insert_with(|| fault::required_is_null(field.name()));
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

/// `field` in its storable type. A type that Delta lacks stays, since the pipe may cast the column or leave it out.
pub(crate) fn storable_if_possible(field: &Field) -> Field {
    Field::new(field.name(), types::storable(field.data_type()).unwrap_or_else(|| field.data_type().clone()), true)
}
