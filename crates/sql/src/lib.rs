//! Kindling's SQL: DataFusion's, with the answers that PostgreSQL and DuckDB agree on, and other engines' idioms.
//! Use it through the `kindling` crate. `docs/sql.md` describes the dialect.
//!
//! A query goes through three steps. Each topic, such as `numbers`, adds its part of each to the `Dialect`.
//!
//! 1. [`parse`] reads the text, and rewrites the syntax that DataFusion's planner lacks.
//! 2. [`plan`] has DataFusion plan it, with our macros among its functions.
//! 3. [`resolve`] expands the macros, settles each type, and replaces what DataFusion would get wrong. It is also an
//!    analyzer rule, so frames that were built in Rust get the same answers.
//!
//! Invariant: nothing here knows of pipes, files or Delta tables.

#[cfg(test)]
mod checker_tests;
mod define;
mod dialect;
mod functions;
mod names;
mod numbers;
mod optimizer;
mod planning;
mod relations;
mod resolve;
mod subqueries;
#[cfg(test)]
mod testing;
mod time;
mod types;

pub use self::dialect::{expand_without_arguments, install, is_built_in};
pub use self::names::functions;
pub use self::numbers::{is_quotient, number_literal, without_exponent};
pub use self::planning::{parse, plan, plan_expression, tables_of};
pub use self::resolve::resolve;
