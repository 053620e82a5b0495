//! Builds the DataFusion plan of a pipe: its inputs, their rules, its function, and the rules of its output.
//!
//! Nothing here writes, or knows when a pipe is run.

pub(crate) mod compose;
pub(crate) mod fingerprint;
pub(crate) mod input_rules;
pub(crate) mod lineage;
pub(crate) mod output;
pub(crate) mod preflight;
pub(crate) mod reader;
