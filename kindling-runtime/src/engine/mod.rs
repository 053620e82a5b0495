//! What Kindling adds to DataFusion that knows nothing of pipes or tables.

pub(crate) mod feed;
pub(crate) mod frames;
mod kernel;
mod memory;
pub(crate) mod session;
pub(crate) mod spool;
pub(crate) mod sql;

pub(crate) use kernel::{Kernel, kernel};

const INTERNAL: &str = "__kindling_";

/// A name for a column or an alias that no user sees.
pub(crate) fn internal(name: impl std::fmt::Display) -> String {
    format!("{INTERNAL}{name}")
}

pub(crate) fn is_internal(name: &str) -> bool {
    name.starts_with(INTERNAL)
}
