//! What every part of Kindling's engine stands on: errors, storage, Arrow types and additions to DataFusion's plans.
//! Use it through the `kindling` crate.
//!
//! Invariant: nothing here knows of pipes, rules or the Delta log.

#![allow(missing_docs, reason = "most items are public only for the other crates of Kindling")]

mod delegate;
pub mod error;
pub mod exec;
pub mod hidden;
mod lock;
pub mod secrets;
pub mod storage;
pub mod types;
pub mod variables;
pub mod warnings;

pub use self::lock::Locked;
