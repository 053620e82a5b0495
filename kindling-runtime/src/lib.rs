//! Kindling's engine and command line. Use it through the `kindling` crate.
//!
//! `docs/architecture.md` gives each folder's job, and the order in which they may import each other.
//!
//! Invariant: nothing here knows `syn`, and nothing is visible to a reader before its commit.

mod attempt;
mod cli;
#[cfg_attr(not(feature = "cluster"), path = "cluster/absent.rs")]
mod cluster;
mod commit;
mod context;
mod declare;
mod delta;
mod engine;
mod export;
mod incremental;
mod inspect;
mod intercept;
mod judge;
mod maintain;
mod pipeline;
mod plan;
mod read;
mod report;
mod run;
mod signals;
mod slots;
mod strategy;
mod stream;
pub mod testing;
mod write;

pub use async_trait::async_trait;
pub use datafusion;
pub use deltalake;
pub use kindling_base::error::{Error, ErrorKind, Result};
pub use kindling_connectors::{Fetched, Sink, Source, Wanted};

pub use self::context::options::{OnError, Run};
pub use self::inspect::query::Quarantined;
pub use self::intercept::{Action, Interceptor, PipeContext};
pub use self::judge::table::Outcome;
pub use self::maintain::{Maintain, Maintained};
pub use self::pipeline::Pipeline;
pub use self::slots::PipeSlot;
pub use self::stream::StreamHandle;

/// What the macros' code names. It is no part of the API.
#[doc(hidden)]
pub mod expansion {
    pub use datafusion::arrow::array::{Array, ArrayRef};
    pub use inventory;
    pub use mimalloc::MiMalloc;

    pub use crate::cli::main;
    pub use crate::declare::registry::{
        Declared, OnePipeProduces, Outside, PipeFunction, PipeResult, Piped, Registration, Registry,
    };
    pub use crate::engine::function::{
        Defined, FunctionArgument, FunctionDefinition, FunctionName, FunctionResult, has_no_nulls, record_column,
        record_field,
    };
    pub use crate::engine::sql_macro::{SqlArgument, after, sql};
    pub use crate::intercept::hook::{Hook, hook_function};
}
