//! Kindling through its public API, against real Delta tables.
//!
//! This is the one test binary, since each would link DataFusion again. A test declares its
//! pipeline in a module of its own, and runs it in a temporary [`support::Lake`].

mod cli;
mod compile_errors;
mod encodings;
mod entities;
mod exactly_once;
mod faulty_store;
mod gates;
mod incremental;
mod incremental_model;
mod inspection;
mod interceptors;
mod limits;
mod lineage;
mod monitoring;
mod quarantine;
mod rules;
mod rules_model;
mod safeguards;
mod scheduler;
mod settings;
mod sources;
mod sources_delta;
mod sources_model;
mod sources_parquet;
mod sql_macro;
mod streams;
mod support;
mod testing;
mod writes;
