//! Names for columns and aliases that no user sees.

const INTERNAL: &str = "__kindling_";

pub fn internal(name: impl std::fmt::Display) -> String {
    format!("{INTERNAL}{name}")
}

pub fn is_internal(name: &str) -> bool {
    name.starts_with(INTERNAL)
}
