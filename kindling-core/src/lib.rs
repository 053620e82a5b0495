//! The words a pipeline is described in: entities, pipes, rules, reports and signals.
//!
//! Invariant: nothing here depends on DataFusion or Delta Lake, and nothing does I/O.
//! The macros and the runtime both build on this crate, so a mistake reads the same
//! whether it was made in an attribute or in the settings.

pub mod checks;
pub mod entity;
pub mod export;
pub mod graph;
pub mod id;
pub mod lineage;
pub mod pipe;
pub mod report;
pub mod rules;
pub mod schema;
pub mod selection;
pub mod signal;
pub mod source;
pub mod sql;
pub mod stream;
pub mod validation;
pub mod wiring;
pub mod words;
pub mod write;
