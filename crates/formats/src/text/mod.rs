//! What CSV, JSON and workbooks share: text, and the values written in it.

pub(crate) mod builder;
pub(crate) mod chunks;
pub(crate) mod dates;
pub(crate) mod detector;
mod encoding;
mod leaf;
pub(crate) mod line_ends;
pub(crate) mod numbers;
pub(crate) mod record;

use std::sync::Arc;

use datafusion::arrow::datatypes::Field;
use datafusion::common::ScalarValue;
use kindling_base::error::{Error, ErrorKind, Result};

use self::builder::ColumnBuilder;
use self::detector::FormatDetector;
use crate::files::listing::SourceFile;
use crate::scan::Scan;

/// The options and the detected conventions by which the values of one file are parsed.
pub(crate) struct ParseContext {
    pub(crate) scan: Arc<Scan>,
    pub(crate) file: SourceFile,
    pub(crate) detector: FormatDetector,
    /// Whether `1.234` has a decimal point unless the file shows otherwise. Where fields are separated by semicolons,
    /// the point is as likely to separate thousands.
    pub(crate) presumes_point: bool,
}

/// Why a value was not read.
pub(crate) enum Problem {
    /// The record is malformed, and `on_malformed` decides. The text follows the value in a message.
    Malformed(String),
    /// The value can be read two ways, so no record of the file can be trusted.
    Ambiguous(&'static str),
    Failed(Box<Error>),
}

impl From<Error> for Problem {
    fn from(error: Error) -> Self {
        Self::Failed(Box::new(error))
    }
}

/// Whether a trimmed cell stands for null outside a text column.
pub(crate) fn is_null_word(cell: &str) -> bool {
    cell.is_empty() || cell == "\\N" || ["NA", "N/A", "#N/A", "NULL"].iter().any(|word| cell.eq_ignore_ascii_case(word))
}

/// The value of a `key=value` folder, as the column `field`.
pub(crate) fn folder_value(
    scan: &Arc<Scan>,
    file: &SourceFile,
    field: &Field,
    value: Option<&str>,
) -> Result<ScalarValue> {
    let context = ParseContext {
        scan: scan.clone(),
        file: file.clone(),
        detector: FormatDetector::empty(),
        presumes_point: true,
    };
    let mut builder = ColumnBuilder::new(&context, field, 1);
    if let Err(value_error) = builder.push_cell(value.unwrap_or_default()) {
        return Err(ErrorKind::Refused.error(format!("in its folder's name, {}", value_error.into_message()?)));
    }
    Ok(ScalarValue::try_from_array(&builder.finish()?, 0)?)
}
