//! Kindling's engine and command line. Use it through the `kindling` crate.
//!
//! The modules follow a row's way, and each imports only from those above it in this list:
//!
//! | Module | Job |
//! |---|---|
//! | `hidden`, `handover`, `secrets`, `error`, `notes`, `signals` | Small things that all layers use |
//! | `storage`, `engine`, `types`, `delta` | Bytes, DataFusion, Arrow types and Delta tables |
//! | `connect` | The `Source` and `Sink` traits, and the built-in connectors |
//! | `source` | Files, tables and messages become frames |
//! | `rules`, `intercept` | Rows are judged, and user code runs around a function |
//! | `write` | Rows are staged as files, and reconciled with the stored ones |
//! | `commit` | The one commit point, and the quarantine behind it |
//! | `incremental` | What is new, and what a plan makes of it |
//! | `cluster` | The same queries, on Ballista |
//! | `project` | Declarations and settings |
//! | `history`, `observe` | What past runs did, and the listeners that record it |
//! | `run` | One attempt at a pipe, and the scheduler and the stream that make them |
//! | `inspect` | Descriptions, diagrams and the HTML report |
//! | `pipeline`, `testing`, `cli` | The entry points |
//!
//! Invariant: nothing here knows `syn`, and nothing is visible to a reader before its commit.

mod cli;
#[cfg_attr(not(feature = "cluster"), path = "cluster/absent.rs")]
mod cluster;
mod commit;
mod connect;
mod delta;
mod engine;
mod error;
mod handover;
mod hidden;
mod history;
mod incremental;
mod inspect;
mod intercept;
mod notes;
mod observe;
mod pipeline;
mod project;
mod rules;
mod run;
mod secrets;
mod signals;
mod source;
mod storage;
pub mod testing;
mod types;
mod write;

use std::sync::{Mutex, MutexGuard, PoisonError};

pub use async_trait::async_trait;
pub use datafusion;
pub use deltalake;

pub use self::connect::{Fetched, Sink, Source, Wanted};
pub use self::error::{Error, Result};
pub use self::intercept::{Action, Interceptor, PipeContext};
pub use self::pipeline::Pipeline;
pub use self::rules::table::Outcome;
pub use self::run::maintain::{Maintain, Maintained};
pub use self::run::options::{OnError, Run};
pub use self::run::query::Quarantined;
pub use self::run::stream::StreamHandle;

/// What the macros' code names. It is no part of the API.
#[doc(hidden)]
pub mod expansion {
    pub use inventory;
    pub use mimalloc::MiMalloc;

    pub use crate::cli::main;
    pub use crate::engine::sql::{SqlArgument, sql};
    pub use crate::intercept::hook::{Hook, hook_function};
    pub use crate::project::registry::{
        Declared, OnePipeProduces, Outside, PipeFunction, PipeResult, Piped, Registration, Registry,
    };
}

/// A user's panic fails only its pipe, so a lock that it poisoned must stay usable.
trait Locked<T> {
    fn locked(&self) -> MutexGuard<'_, T>;
}

impl<T> Locked<T> for Mutex<T> {
    fn locked(&self) -> MutexGuard<'_, T> {
        self.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
