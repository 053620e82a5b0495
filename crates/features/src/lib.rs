//! This crate has no code. Every other one has it as a dev-dependency.
//!
//! Cargo builds a dependency again for each set of features. Without this crate, `cargo test -p` of one crate, and a
//! build with an optional feature, would each build DataFusion once more. `.ci/features` checks that they do not.
