//! Paths into JSON, such as `$.items[0].name`.

use datafusion::common::{Result, plan_datafusion_err};

/// One step from a value to those within it.
#[derive(Debug, Clone, PartialEq)]
pub(super) enum Step {
    Key(String),
    /// It counts from 0, or from the end if it is negative.
    Index(i64),
    /// An element of PostgreSQL's `'{items,0}'`, which is a key in an object and an index in an array.
    KeyOrIndex(String),
    EveryMember,
    EveryItem,
}

impl Step {
    pub(super) fn is_wildcard(&self) -> bool {
        matches!(self, Self::EveryMember | Self::EveryItem)
    }
}

/// Whether `text` is a path. Other text is one key, even if it starts with a dollar as `$ref` does.
pub(super) fn is_path(text: &str) -> bool {
    text == "$" || text.starts_with("$.") || text.starts_with("$[")
}

/// The steps of a path or of a key.
pub(super) fn parse(text: &str) -> Result<Vec<Step>> {
    if !is_path(text) {
        return Ok(vec![Step::Key(text.into())]);
    }
    let mut steps = Vec::new();
    let mut rest = &text[1..];
    while !rest.is_empty() {
        let (step, after) = first_step(rest).ok_or_else(|| {
            plan_datafusion_err!(
                "`{text}` is not a JSON path; its steps may be .key, .\"a key\", [0], [-1], [*] and .*"
            )
        })?;
        steps.push(step);
        rest = after;
    }
    Ok(steps)
}

fn first_step(text: &str) -> Option<(Step, &str)> {
    for (open, close) in [(".\"", "\""), ("[\"", "\"]"), ("['", "']")] {
        if let Some(quoted) = text.strip_prefix(open) {
            return quoted.split_once(close).map(|(key, rest)| (Step::Key(key.into()), rest));
        }
    }
    if let Some(bracketed) = text.strip_prefix('[') {
        let (index, rest) = bracketed.split_once(']')?;
        let step = match index.trim() {
            "*" => Step::EveryItem,
            index if index.starts_with("#-") => Step::Index(index[1..].parse().ok()?),
            index => Step::Index(index.parse().ok()?),
        };
        return Some((step, rest));
    }
    let dotted = text.strip_prefix('.')?;
    let (key, rest) = dotted.split_at(dotted.find(['.', '[']).unwrap_or(dotted.len()));
    match key {
        "" | "**" => None,
        "*" => Some((Step::EveryMember, rest)),
        _ => Some((Step::Key(key.into()), rest)),
    }
}
