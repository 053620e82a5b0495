//! Building blocks for DataFusion's plans: operations on frames, tables fed by blocking code, and spooled rows.

pub mod feed;
pub mod frames;
mod kernel;
pub mod profile;
pub mod remote;
pub mod sizes;
pub mod spool;
pub mod wire;

pub use self::kernel::{Function, Kernel, kernel};
