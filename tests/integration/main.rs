//! Kindling through its public API, against real Delta tables.
//!
//! All tests in Rust share this binary, since each would link DataFusion again. A test declares its
//! pipeline in a module of its own, and runs it in a temporary [`support::Lake`].

mod cli;
mod compile_errors;
mod encodings;
mod entities;
mod errors;
mod exactly_once;
mod faulty_store;
mod follow;
mod functions;
mod gates;
mod incremental;
mod incremental_model;
mod inspection;
mod interceptors;
mod layout;
mod lineage;
mod monitoring;
mod quarantine;
mod query_macro;
mod rules;
mod rules_model;
mod safeguards;
mod scheduler;
mod settings;
mod sources;
mod sources_delta;
mod sources_model;
mod sources_parquet;
mod sql_docs;
mod sql_macro;
mod streams;
mod support;
mod testing;
mod upgrade;
mod writes;
