//! Builds a column for each field of JSON objects, matching keys to fields.

use std::borrow::Cow;
use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;

use datafusion::arrow::array::ArrayRef;
use datafusion::arrow::datatypes::{Field, Fields};
use kindling_base::error::Result;
use kindling_base::types::{abridged, header};
use serde::Deserialize;
use serde::de::{Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;

use super::builder::{ColumnBuilder, ValueError};
use super::detector::column_key;
use super::{ParseContext, Problem};
use crate::columns::{self, Likeness};

/// Builds the columns of a source, or the fields of a column of records.
pub(crate) struct RecordBuilder<'a> {
    pub(super) fields: Fields,
    builders: Vec<ColumnBuilder<'a>>,
    /// The field that each spelling of a key stands for.
    keys: HashMap<String, Option<(usize, Likeness)>>,
    /// The best key so far for each field, in the object that is being read.
    found: Vec<Option<Found>>,
    /// Whether a key may be left out for a closer one. Without a declaration, every key's value must be kept.
    is_declared: bool,
    /// Whether the objects are those of one file, so that the keys of one say what the keys of another mean.
    is_one_file: bool,
    /// For each field, the likeness of the best key that any object has had.
    pub(crate) seen: Vec<Option<Likeness>>,
    /// Whether the last object had a key for any field.
    pub(crate) has_matched: bool,
}

#[derive(Clone)]
struct Found {
    likeness: Likeness,
    value: Range<usize>,
    /// Another key that has as good a claim to the field.
    rival: Option<String>,
}

impl<'a> RecordBuilder<'a> {
    pub(crate) fn new(context: &'a ParseContext, rows: usize) -> Self {
        Self::of(context, &context.scan.fields, rows)
    }

    /// A builder of only some of the source's `fields`.
    pub(crate) fn of(context: &'a ParseContext, fields: &Fields, rows: usize) -> Self {
        Self::nested(context, "", "", fields, rows)
    }

    pub(super) fn nested(context: &'a ParseContext, prefix: &str, key: &str, fields: &Fields, rows: usize) -> Self {
        let builder = |field: &Arc<Field>| {
            let name = format!("{prefix}{}", field.name());
            ColumnBuilder::nested(context, name, column_key(key, header(field)), field.data_type(), rows)
        };
        Self {
            fields: fields.clone(),
            builders: fields.iter().map(builder).collect(),
            keys: HashMap::new(),
            found: vec![None; fields.len()],
            is_declared: context.scan.declared,
            is_one_file: !context.scan.format.is_connected(),
            seen: vec![None; fields.len()],
            has_matched: false,
        }
    }

    /// Adds one value to each field, from text that should be a JSON object.
    pub(crate) fn push(&mut self, json: &str) -> Result<(), ValueError> {
        let parsed = entries(json, |key, value| {
            let Some((at, likeness)) = self.position(key) else { return };
            let start = value.as_ptr().addr() - json.as_ptr().addr();
            match &mut self.found[at] {
                Some(earlier) if earlier.likeness == likeness || !self.is_declared => earlier.rival = Some(key.into()),
                Some(earlier) if earlier.likeness > likeness => {}
                best => *best = Some(Found { likeness, value: start..start + value.len(), rival: None }),
            }
        });
        self.has_matched = self.found.iter().any(Option::is_some);
        let mut outcome = Ok(());
        for ((builder, found), seen) in self.builders.iter_mut().zip(&mut self.found).zip(&mut self.seen) {
            let likeness = found.as_ref().map(|found| found.likeness);
            let best = likeness.max(*seen);
            let earlier = std::mem::replace(seen, best);
            // Where `price` and `price %` both occur, the second is another column even in a record that lacks the first.
            let is_mixed = self.is_one_file && earlier.min(likeness) == Some(Likeness::Letters) && earlier != likeness;
            let pushed = match found.take().filter(|_| !(is_mixed && likeness < earlier)) {
                Some(found) if is_mixed => Err(builder.fail(&json[found.value], Problem::Ambiguous(
                    "has this column's key, and an earlier record only a key that differs in its signs; declare a column for each of the two",
                ))),
                Some(Found { rival: Some(key), .. }) => builder.reject(&key, "is the second key for this column"),
                Some(found) => builder.push_json(&json[found.value]),
                None => {
                    builder.push_null();
                    Ok(())
                }
            };
            if outcome.is_ok() {
                outcome = pushed;
            }
        }
        parsed.map_err(|error| ValueError::new("", json, Problem::Malformed(syntax_problem(json, &error))))?;
        outcome
    }

    fn position(&mut self, key: &str) -> Option<(usize, Likeness)> {
        if let Some(known) = self.keys.get(key) {
            return *known;
        }
        let position = columns::field_for(&self.fields, key);
        *self.keys.entry(key.to_owned()).or_insert(position)
    }

    pub(crate) fn push_nulls(&mut self) {
        self.builders.iter_mut().for_each(ColumnBuilder::push_null);
    }

    pub(crate) fn finish(self) -> Result<Vec<ArrayRef>> {
        self.builders.into_iter().map(ColumnBuilder::finish).collect()
    }
}

/// Says why `json` is no object, to follow its abridged text. Where that hides the fault, the text around it is shown.
pub(crate) fn syntax_problem(json: &str, error: &serde_json::Error) -> String {
    let cause = error.to_string();
    let cause = cause.split(" at line ").next().unwrap_or_default();
    let line_start: usize = json.split_inclusive('\n').take(error.line().saturating_sub(1)).map(str::len).sum();
    let at = json.floor_char_boundary(line_start + error.column().saturating_sub(1));
    let advice = match &json[at..] {
        rest if rest.starts_with("NaN") || rest.starts_with("Infinity") => {
            "; JSON has no NaN or Infinity, so write null or put it in quotes"
        }
        rest if rest.starts_with("//") || rest.starts_with("/*") => {
            "; comments are passed over only at the top of a file"
        }
        _ => "",
    };
    // A secret is recognised only whole, so the text is not cut if it holds one.
    let can_be_cut = kindling_base::secrets::redact(json) == json;
    let place = match at > 60 && can_be_cut {
        true => {
            format!(" in `…{}`", abridged(&json[json.floor_char_boundary(at - 40)..json.floor_char_boundary(at + 20)]))
        }
        false => String::new(),
    };
    format!("is not a JSON object ({cause}{place}{advice})")
}

/// A JSON string that is copied only if it has escapes.
#[derive(Deserialize)]
struct Borrowed<'a>(#[serde(borrow)] Cow<'a, str>);

/// The text of a JSON string.
pub(crate) fn string(json: &str) -> Option<Cow<'_, str>> {
    serde_json::from_str::<Borrowed>(json).ok().map(|text| text.0)
}

/// Calls `each` with every key of a JSON object and the text of its value, which is a part of `json`.
pub(crate) fn entries(json: &str, each: impl FnMut(&str, &str)) -> serde_json::Result<()> {
    struct Entries<F>(F);

    impl<'de, F: FnMut(&str, &str)> Visitor<'de> for Entries<F> {
        type Value = ();

        fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
            f.write_str("an object")
        }

        fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<(), A::Error> {
            while let Some((key, value)) = map.next_entry::<Borrowed, &RawValue>()? {
                self.0(&key.0, value.get());
            }
            Ok(())
        }
    }

    let mut parser = serde_json::Deserializer::from_str(json);
    parser.deserialize_map(Entries(each))?;
    parser.end()
}
