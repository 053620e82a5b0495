//! What Kindling adds to DataFusion that knows nothing of pipes or tables.

pub(crate) mod feed;
pub(crate) mod frames;
mod kernel;
mod memory;
pub(crate) mod meter;
pub(crate) mod session;
pub(crate) mod spool;
pub(crate) mod sql;

pub(crate) use kernel::{Kernel, kernel};

/// Planning recurses, and a long pipe outgrows the usual stack.
pub(crate) const STACK_BYTES: usize = 16 << 20;

/// Threads to run pipes on, for a caller that has none.
pub(crate) fn runtime() -> std::io::Result<tokio::runtime::Runtime> {
    tokio::runtime::Builder::new_multi_thread().enable_all().thread_stack_size(STACK_BYTES).build()
}

const INTERNAL: &str = "__kindling_";

/// A name for a column or an alias that no user sees.
pub(crate) fn internal(name: impl std::fmt::Display) -> String {
    format!("{INTERNAL}{name}")
}

pub(crate) fn is_internal(name: &str) -> bool {
    name.starts_with(INTERNAL)
}
