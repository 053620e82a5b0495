//! Reads JSON one level at a time. Values stay text, so that a number keeps all its digits.

use std::borrow::Cow;

use datafusion::common::{Result, exec_datafusion_err};
use serde::Deserialize;
use serde::de::{Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;

use super::path::Step;

/// The outermost level of a JSON value.
pub(super) enum Level<'a> {
    Object(Vec<(Cow<'a, str>, &'a str)>),
    Array(Vec<&'a str>),
    Scalar,
}

impl<'a> Level<'a> {
    /// Fails unless all of `json` is valid.
    pub(super) fn read(json: &'a str) -> Result<Self> {
        Ok(match json.trim_start().as_bytes().first() {
            Some(b'{') => Self::Object(read::<Members>(json)?.0),
            Some(b'[') => Self::Array(read::<Vec<&RawValue>>(json)?.into_iter().map(RawValue::get).collect()),
            _ => validate(json).map(|()| Self::Scalar)?,
        })
    }

    /// Adds the values that `step` leads to. Of a repeated key, the last counts.
    fn follow(self, step: &Step, found: &mut Vec<&'a str>) {
        match self {
            Self::Object(members) => match step {
                Step::Key(key) | Step::KeyOrIndex(key) => {
                    found.extend(members.iter().rfind(|(name, _)| name == key).map(|(_, value)| *value));
                }
                Step::EveryMember => found.extend(members.iter().map(|(_, value)| *value)),
                Step::Index(_) | Step::EveryItem => {}
            },
            Self::Array(items) => match step {
                Step::Index(index) => found.extend(item(&items, *index)),
                Step::KeyOrIndex(index) => found.extend(index.parse().ok().and_then(|index| item(&items, index))),
                Step::EveryItem => found.extend(items),
                Step::Key(_) | Step::EveryMember => {}
            },
            Self::Scalar => {}
        }
    }
}

fn item<'a>(items: &[&'a str], index: i64) -> Option<&'a str> {
    let from_start = if index < 0 { index + items.len() as i64 } else { index };
    items.get(usize::try_from(from_start).ok()?).copied()
}

/// The values at the end of `steps`.
pub(super) fn find<'a>(json: &'a str, steps: &[Step]) -> Result<Vec<&'a str>> {
    if steps.is_empty() {
        validate(json)?;
    }
    let mut found = vec![json];
    for step in steps {
        for value in std::mem::take(&mut found) {
            Level::read(value)?.follow(step, &mut found);
        }
    }
    Ok(found)
}

pub(super) fn is_valid(json: &str) -> bool {
    serde_json::from_str::<&RawValue>(json).is_ok()
}

pub(super) fn validate(json: &str) -> Result<()> {
    read::<&RawValue>(json).map(|_| ())
}

/// Valid JSON without the white space between its tokens.
pub(super) fn compact(json: &str) -> Cow<'_, str> {
    if !json.bytes().any(|byte| byte.is_ascii_whitespace()) {
        return json.into();
    }
    let mut is_in_string = false;
    let mut is_escaped = false;
    let kept = json.chars().filter(|&character| {
        is_in_string ^= character == '"' && !is_escaped;
        is_escaped = character == '\\' && !is_escaped;
        is_in_string || !character.is_ascii_whitespace()
    });
    kept.collect::<String>().into()
}

/// Compact JSON as SQL's text: a string loses its quotes and escapes, and `null` is a null.
pub(super) fn unquote(json: &str) -> Result<Option<Cow<'_, str>>> {
    Ok(match json {
        "null" => None,
        _ if json.starts_with('"') => Some(read::<Text>(json)?.0),
        _ => Some(json.into()),
    })
}

fn read<'a, T: Deserialize<'a>>(json: &'a str) -> Result<T> {
    serde_json::from_str(json).map_err(|error| {
        let start = kindling_core::words::printable(&json.chars().take(40).collect::<String>(), false);
        exec_datafusion_err!("the text that starts `{start}` is not JSON ({error}); `try_parse_json(x)` makes it null")
    })
}

/// A string that is copied only if it has escapes.
#[derive(Deserialize)]
struct Text<'a>(#[serde(borrow)] Cow<'a, str>);

/// The members of an object, in their order.
struct Members<'a>(Vec<(Cow<'a, str>, &'a str)>);

impl<'a> Deserialize<'a> for Members<'a> {
    fn deserialize<D: Deserializer<'a>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Members(Vec::new()))
    }
}

impl<'a> Visitor<'a> for Members<'a> {
    type Value = Self;

    fn expecting(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        formatter.write_str("an object")
    }

    fn visit_map<A: MapAccess<'a>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some((key, value)) = map.next_entry::<Text, &RawValue>()? {
            self.0.push((key.0, value.get()));
        }
        Ok(self)
    }
}
