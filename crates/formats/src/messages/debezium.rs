//! Finds the row inside a change event of Debezium.

use datafusion::arrow::datatypes::Fields;
use serde::Deserialize;
use serde_json::value::RawValue;

use super::logical::{self, Logical};
use crate::columns::field_for;
use crate::text::record::entries;

/// What Debezium puts in place of a value that the database's log leaves out: as text, and in a list of numbers.
const PLACEHOLDERS: [&str; 2] =
    ["__debezium_unavailable_value", "[95,95,100,101,98,101,122,105,117,109,95,117,110,97,"];

/// The one of `fields` for which the object `row` has a placeholder.
pub(super) fn unavailable(row: &str, fields: &Fields) -> Option<usize> {
    let has_placeholder = |json: &str| PLACEHOLDERS.iter().any(|placeholder| json.contains(placeholder));
    let mut found = None;
    if has_placeholder(row) {
        let check =
            |key: &str, value: &str| found = found.or(field_for(fields, key).filter(|_| has_placeholder(value)));
        entries(row, check).ok()?;
    }
    found.map(|(at, _)| at)
}

/// A change to one row.
#[derive(Deserialize)]
pub(super) struct Change<'a> {
    op: &'a str,
    #[serde(borrow)]
    before: Option<&'a RawValue>,
    #[serde(borrow)]
    after: Option<&'a RawValue>,
    #[serde(borrow)]
    source: Option<&'a RawValue>,
}

#[derive(Deserialize)]
struct Source {
    ts_ms: i64,
}

impl<'a> Change<'a> {
    pub(super) fn parse(json: &'a str) -> Result<Self, String> {
        let change: Self =
            serde_json::from_str(json).map_err(|error| format!("it is no change event of Debezium ({error})"))?;
        match change.op {
            "c" | "r" | "u" if change.after.is_none() => Err("the change has no `after`".into()),
            "c" | "r" | "u" | "d" => Ok(change),
            "t" => Err("the table was truncated, which no row can stand for; the stored rows are still there".into()),
            op => Err(format!("the event `{op}` is no change to a row")),
        }
    }

    pub(super) fn is_delete(&self) -> bool {
        self.op == "d"
    }

    /// The row as the change leaves it, or as it was deleted if the event tells.
    pub(super) fn row(&self) -> Option<&'a str> {
        if self.is_delete() { self.before } else { self.after }.map(RawValue::get)
    }

    /// The object `row`, with the keys `_op`, `_source` and `_changed_at` too.
    pub(super) fn with_details(&self, row: &str) -> String {
        let Some(rest) = row.strip_prefix('{') else { return row.to_owned() };
        let source = self.source.map_or("null", RawValue::get);
        let mut json = format!(r#"{{"_op":"{}","_source":{source}"#, self.op);
        if let Ok(Source { ts_ms }) = serde_json::from_str(source) {
            json.push_str(r#","_changed_at":"#);
            logical::write_integer(&mut json, ts_ms, Some(Logical::INSTANT_IN_MILLIS));
        }
        json.extend([if rest.trim_start().starts_with('}') { "" } else { "," }, rest]);
        json
    }
}
