//! Resolves the scopes of a query as the engine would, for `query!`. Use it through the `kindling` crate.
//!
//! A macro does not know the columns of a pipe's inputs. So what depends on them becomes a list of checks, which the
//! compiler runs with `kindling_core::wiring`. Tests run the same checks without rustc, and hold them to the engine.
//!
//! Invariants: nothing here knows DataFusion or `syn`; and where the meaning of some syntax is not known, its names pass.

mod built_ins;
mod from;
mod grouping;
mod program;
mod query;
mod scope;
mod select;
#[cfg(test)]
mod tests;
mod uses;

pub use self::built_ins::{Kind, built_ins, is_built_in};
pub use self::program::Program;
pub use self::query::{Resolved, resolve};
pub use self::scope::{Column, Name, Relation};
