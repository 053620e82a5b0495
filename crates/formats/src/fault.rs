//! The hidden columns that carry the error of a malformed record from its reader to the gate that drops or quarantines
//! it.

use datafusion::arrow::datatypes::Fields;
use datafusion::common::ScalarValue;
use datafusion::prelude::{Expr, ends_with, ident, lit, not, when};
use kindling_base::error::Result;
use kindling_base::types::required;
use serde::{Deserialize, Serialize};

/// A column that holds a [`Fault`] for each record that could not be read, and otherwise null.
pub const UNREADABLE: &str = "__kindling_unreadable";

/// A column that holds a [`Fault`] for each record that lacks a required value. That is checked after the explicit
/// rules, so the record's place in its file must be kept until then.
pub const INCOMPLETE: &str = "__kindling_incomplete";

/// The quarantine's column for what is wrong with a record.
pub const ERROR: &str = "_error";

const REQUIRED_IS_NULL: &str = "a required value is null (an `Option` field would allow that)";

/// The advice that ends the error for a malformed record.
pub const MALFORMED_ADVICE: &str = "correct the data, or put `on_malformed = quarantine` on the entity";

/// What is wrong with a record, and where it is.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Fault {
    pub file: String,
    /// The line, from 1. In a Parquet file it is the row, and a Delta table has none.
    pub line: Option<i64>,
    /// Whether `file` and `line` hold a message's partition and offset.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_message: bool,
    pub raw: String,
    pub error: String,
}

impl Fault {
    pub fn encode(&self) -> String {
        serde_json::to_string(self).unwrap_or_default()
    }

    pub fn decode(text: &str) -> Self {
        serde_json::from_str(text).unwrap_or_default()
    }
}

impl std::fmt::Display for Fault {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self.line {
            Some(offset) if self.is_message => write!(f, "{}, offset {offset}: {}", self.file, self.error),
            Some(line) => write!(f, "{}, line {line}: {}", self.file, self.error),
            None => write!(f, "{}: {}", self.file, self.error),
        }
    }
}

/// The [`INCOMPLETE`] column for rows whose place in a file is not known.
pub fn incomplete(declared: &Fields, place: &str) -> Result<Expr> {
    let mut faults = lit(ScalarValue::Utf8(None));
    for field in declared.iter().rev().filter(|field| required::forbids_null(field)) {
        let fault = Fault { file: place.into(), error: required_is_null(field.name()), ..Fault::default() };
        faults = when(required::expr(field), lit(fault.encode())).otherwise(faults)?;
    }
    Ok(faults)
}

/// The error of a record whose required column `name` is null.
pub fn required_is_null(name: &str) -> String {
    format!("column `{name}`: {REQUIRED_IS_NULL}")
}

/// True for a quarantined record that could not be read, and so has no reliable value in any column.
pub fn was_unreadable() -> Expr {
    not(ends_with(ident(ERROR), lit(REQUIRED_IS_NULL)))
}
