//! How a malformed record travels from its reader to the gate that drops or quarantines it.

use datafusion::arrow::datatypes::Fields;
use datafusion::common::ScalarValue;
use datafusion::prelude::{Expr, ends_with, ident, lit, not, when};
use serde::{Deserialize, Serialize};

use crate::error::Result;
use crate::types::required;

/// A column that holds a [`Fault`] for each record that could not be read, and otherwise null.
pub(crate) const UNREADABLE: &str = "__kindling_unreadable";

/// The same for each record that lacks a required value. That is judged after the explicit
/// rules, so the record's place in its file must come along until then.
pub(crate) const INCOMPLETE: &str = "__kindling_incomplete";

/// The quarantine's column for what is wrong with a record.
pub(crate) const ERROR: &str = "_error";

const LACKS: &str = "a required value is null (an `Option` field would allow that)";

pub(crate) const WAY_ON: &str = "correct the data, or put `on_malformed = quarantine` on the entity";

/// What is wrong with a record, and where it is.
#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct Fault {
    pub(crate) file: String,
    /// From 1. In a Parquet file it is the row; a Delta table has none.
    pub(crate) line: Option<i64>,
    /// Whether those are a partition and an offset.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(crate) is_message: bool,
    pub(crate) raw: String,
    pub(crate) error: String,
}

impl Fault {
    pub(crate) fn encode(&self) -> String {
        serde_json::to_string(self).unwrap_or_default()
    }

    pub(crate) fn decode(text: &str) -> Self {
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
pub(crate) fn incomplete(declared: &Fields, place: &str) -> Result<Expr> {
    let mut faults = lit(ScalarValue::Utf8(None));
    for field in declared.iter().rev().filter(|field| required::demands(field)) {
        let fault = Fault { file: place.into(), error: lacks(field.name()), ..Fault::default() };
        faults = when(required::expr(field), lit(fault.encode())).otherwise(faults)?;
    }
    Ok(faults)
}

/// Says that the column `name` lacks a value.
pub(super) fn lacks(name: &str) -> String {
    format!("column `{name}`: {LACKS}")
}

/// True for a quarantined record that could not be read, and so has no reliable value in any column.
pub(crate) fn was_unreadable() -> Expr {
    not(ends_with(ident(ERROR), lit(LACKS)))
}
