//! The ids of entities and pipes, and the names that follow from them.

use std::fmt;
use std::str::FromStr;

/// An entity's `layer.name`.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct EntityId(String);

impl EntityId {
    /// Wraps an id that the macros have already parsed.
    pub fn checked(id: &str) -> Self {
        Self(id.to_owned())
    }

    /// The id as written.
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// The layer and the name within it.
    pub fn parts(&self) -> (&str, &str) {
        self.0.split_once('.').unwrap_or(("", &self.0))
    }

    /// The name of a parameter that reads the entity. A layer has no underscore, so no
    /// two ids share one.
    pub fn parameter(&self) -> String {
        self.0.replace('.', "_")
    }

    /// Whether `name` is this id or its parameter name.
    pub fn answers_to(&self, name: &str) -> bool {
        self.0 == name || self.parameter() == name
    }
}

impl FromStr for EntityId {
    type Err = String;

    fn from_str(id: &str) -> Result<Self, String> {
        let plain = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit();
        let Some((layer, name)) = id.split_once('.') else {
            return Err(format!("an id has the form `layer.name`, such as \"raw.{id}\""));
        };
        if !layer.starts_with(|c: char| c.is_ascii_lowercase()) || !layer.chars().all(plain) {
            return Err(format!(
                "the layer `{layer}` must be lower-case letters and digits, with a letter first and no underscore"
            ));
        }
        if matches!(layer, "kindling" | "quarantine") {
            return Err(format!("the layer `{layer}` is reserved; choose another"));
        }
        if !name.starts_with(plain) || !name.chars().all(|c| plain(c) || c == '_') {
            return Err(format!(
                "the name `{name}` must be lower-case letters, digits and underscores, and not start with an underscore"
            ));
        }
        Ok(Self(id.to_owned()))
    }
}

impl fmt::Display for EntityId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

/// Checks that `id` may name a pipe.
pub fn check_pipe_id(id: &str) -> Result<(), &'static str> {
    let is_plain = !id.is_empty() && id.chars().all(|c| c.is_alphanumeric() || "_-.".contains(c));
    if is_plain { Ok(()) } else { Err("a pipe's id is made of letters, digits, `_`, `-` and `.`") }
}

/// The struct that an id or a parameter name stands for: `raw.orders` is `RawOrders`.
pub fn struct_name(name: &str) -> String {
    name.split(['.', '_'])
        .flat_map(|word| {
            let mut letters = word.chars();
            let first = letters.next().map(|c| c.to_ascii_uppercase());
            first.into_iter().chain(letters)
        })
        .collect()
}
