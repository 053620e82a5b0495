//! What CSV and JSON share: text, and the values written in it.

pub(super) mod builder;
pub(super) mod chunks;
pub(super) mod dates;
mod leaf;
pub(super) mod numbers;
pub(super) mod survey;

use std::sync::Arc;

use datafusion::arrow::datatypes::Field;
use datafusion::common::ScalarValue;

use self::builder::Builder;
use self::survey::Survey;
use super::files::Reading;
use super::listing::SourceFile;
use crate::error::{Error, Kind, Result};

/// What is needed to read the values of one file.
pub(super) struct Cells {
    pub(super) reading: Arc<Reading>,
    pub(super) file: SourceFile,
    pub(super) survey: Survey,
    /// Whether `1.234` has a decimal point unless the file shows otherwise. Where fields are
    /// parted by semicolons, it is as likely to be a thousand.
    pub(super) presumes_point: bool,
}

/// Why a value was not read.
pub(super) enum Problem {
    /// The record is at fault, and `on_malformed` decides. This completes "`value` …".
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
pub(super) fn is_null_word(cell: &str) -> bool {
    cell.is_empty() || cell == "\\N" || ["NA", "N/A", "#N/A", "NULL"].iter().any(|word| cell.eq_ignore_ascii_case(word))
}

/// The value of a `key=value` folder, as the column `field`.
pub(super) fn folder_value(
    reading: &Arc<Reading>,
    file: &SourceFile,
    field: &Field,
    value: Option<&str>,
) -> Result<ScalarValue> {
    let cells =
        Cells { reading: reading.clone(), file: file.clone(), survey: Survey::of_nothing(), presumes_point: true };
    let mut builder = Builder::new(&cells, field, 1);
    if let Err(flaw) = builder.push_cell(value.unwrap_or_default()) {
        return Err(Kind::Refused.error(format!("in its folder's name, {}", flaw.into_message()?)));
    }
    Ok(ScalarValue::try_from_array(&builder.finish()?, 0)?)
}
