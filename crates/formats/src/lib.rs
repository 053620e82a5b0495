//! Reads CSV, JSON and Parquet files, workbooks, and the values in messages, as Arrow batches. Use it through the `kindling`
//! crate.
//!
//! A record that cannot be read keeps its row, with its [`fault`] in a hidden column for the rules to act on.
//! `format.rs` says how a file format is added.
//!
//! Invariant: nothing here knows of pipes, cursors or Delta tables.

#![allow(missing_docs, reason = "most items are public only for the other crates of Kindling")]

pub mod columns;
mod csv;
mod excel;
pub mod fault;
mod files;
mod format;
pub mod infer;
mod json;
pub mod messages;
mod options;
mod parquet;
mod scan;
mod table;
#[cfg(test)]
mod test_scan;
mod text;

pub use self::files::feed::FileFeed;
pub use self::files::inspection::{FileInspection, InspectionKind};
pub use self::files::{listing, split};
pub use self::infer::InferredType;
pub use self::options::Options;
pub use self::scan::Scan;
