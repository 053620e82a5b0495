//! What differs between file formats. A format implements [`FileFormat`] and has one arm in [`file_format`].

use std::collections::BTreeMap;
use std::sync::Arc;

use datafusion::arrow::array::ArrayRef;
use kindling_base::error::Result;
use kindling_base::exec::feed::Lazy;
use kindling_base::exec::profile::Profile;
use kindling_base::exec::sizes::COMPRESSION_RATIO;
use kindling_core::source::Format;

use crate::csv::CsvFormat;
use crate::excel::ExcelFormat;
use crate::files::listing::SourceFile;
use crate::infer::FileColumns;
use crate::json::JsonFormat;
use crate::parquet::ParquetFormat;
use crate::scan::Scan;

/// Reads the files of one format.
///
/// Its methods may block. They need not name the file or the entity in an error, since their callers do.
pub(crate) trait FileFormat: Sync {
    /// The extensions by which its files are picked from a folder, in lower case and without the dot.
    fn extensions(&self) -> &'static [&'static str];

    /// Reads the header or footer of `file`, and prepares to decode the columns of `scan`.
    ///
    /// A malformed record is no error here. It keeps its row and is listed in [`DecodedRecords::errors`].
    fn open(&self, scan: &Arc<Scan>, file: &SourceFile) -> Result<OpenedFile>;

    /// The columns of `file`, for a source that declares none.
    fn infer_columns(&self, scan: &Scan, file: &SourceFile) -> Result<FileColumns>;

    /// Estimates the rows in each byte of [`Self::uncompressed_size`], without reading all of `file`.
    fn rows_per_byte(&self, scan: &Scan, file: &SourceFile) -> Option<f64>;

    /// The rows of `file` and the ranges of the scan's columns, if it states them.
    fn profile(&self, _scan: &Scan, _file: &SourceFile) -> Option<Profile> {
        None
    }

    /// Whether `file` is compressed, as far as the format and the file's name tell.
    fn is_compressed(&self, file: &SourceFile) -> bool;

    /// Whether its files are text, which may be packed with gzip, zstd, bzip2 or zip.
    fn is_text(&self) -> bool;

    /// Whether several processes can share one file by its row groups. If so, [`OpenedFile::parts`] has one part for
    /// each row group, and an exact `size_hint`.
    fn has_row_groups(&self) -> bool;

    /// Whether a column that a query does not use can be left unread.
    fn is_columnar(&self) -> bool;

    /// Estimates the bytes of `file` once it is decompressed.
    fn uncompressed_size(&self, file: &SourceFile) -> u64 {
        file.meta.size * if self.is_compressed(file) { COMPRESSION_RATIO } else { 1 }
    }
}

/// The reader of `format`, or `None` if its sources are not read as files.
pub(crate) fn file_format(format: Format) -> Option<&'static dyn FileFormat> {
    match format {
        Format::Csv => Some(&CsvFormat),
        Format::Json => Some(&JsonFormat),
        Format::Parquet => Some(&ParquetFormat),
        Format::Excel => Some(&ExcelFormat),
        Format::Delta
        | Format::Postgres
        | Format::Mysql
        | Format::Kafka
        | Format::Kinesis
        | Format::Rate
        | Format::Socket
        | Format::Custom => None,
    }
}

/// A file whose header or footer has been read, and whose rows have not.
pub(crate) struct OpenedFile {
    /// The file's column names. A JSON file has none apart from its records.
    pub(crate) headers: Option<Vec<String>>,
    /// The file's rows, in parts that can be decoded in parallel.
    pub(crate) parts: Lazy<Lazy<DecodedRecords>>,
}

/// Consecutive records of a file, decoded into columns.
pub(crate) struct DecodedRecords {
    pub(crate) rows: usize,
    /// An array for each column of the scan, or `None` if the file lacks that column.
    pub(crate) columns: Vec<Option<ArrayRef>>,
    /// The error of each record that could not be read, by its row.
    pub(crate) errors: BTreeMap<usize, String>,
    /// Gives the line of the record in a row, and its text as it was written.
    pub(crate) locate: Box<dyn FnMut(usize) -> (u64, String) + Send>,
}
