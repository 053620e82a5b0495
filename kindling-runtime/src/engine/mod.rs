//! What Kindling adds to DataFusion that knows nothing of pipes or tables.

pub(crate) mod feed;
pub(crate) mod frames;
mod kernel;
mod memory;
pub(crate) mod meter;
pub(crate) mod remote;
pub(crate) mod session;
pub(crate) mod sizes;
pub(crate) mod spool;
pub(crate) mod sql;
pub(crate) mod wire;

pub(crate) use kernel::{Function, Kernel, kernel};

/// Planning recurses, and a long pipe outgrows the usual stack.
pub(crate) const STACK_BYTES: usize = 16 << 20;

/// Threads to run pipes on, for a caller that has none.
pub(crate) fn runtime() -> std::io::Result<tokio::runtime::Runtime> {
    tokio::runtime::Builder::new_multi_thread().enable_all().thread_stack_size(STACK_BYTES).build()
}
