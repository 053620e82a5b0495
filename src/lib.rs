#![doc = include_str!("../README.md")]

pub use kindling_core::report::{CheckResult, CheckStatus, PipeReport, Report, Status, Strategy};
pub use kindling_core::schema::{Date, Decimal, Timestamp};
pub use kindling_core::signal::{InterceptorError, LineageApplied, PipeEvent, QualityMetrics, RunEvent, Signal};
pub use kindling_core::stream::{PipeHealth, StreamState, Trigger};
pub use kindling_macros::{
    Record, entity, function, pipe, post_transform, pre_transform, query, sql, transform, validate,
};
pub use kindling_runtime::datafusion::arrow;
pub use kindling_runtime::{
    Action, Error, ErrorKind, Fetched, Interceptor, Maintain, Maintained, OnError, Outcome, PipeContext, PipeSlot,
    Pipeline, Quarantined, Result, Run, Sink, Source, StreamHandle, Wanted, async_trait, datafusion, deltalake,
    testing,
};

/// All that a pipeline usually needs: `use kindling::prelude::*;`.
pub mod prelude {
    pub use crate::datafusion::functions_aggregate::expr_fn::{
        approx_distinct, array_agg, avg, bool_and, bool_or, count, count_distinct, max, median, min, stddev, sum,
    };
    pub use crate::datafusion::prelude::*;
    pub use crate::{
        Action, CheckResult, CheckStatus, Date, Decimal, Error, Fetched, Interceptor, InterceptorError, LineageApplied,
        OnError, Outcome, PipeContext, PipeReport, Pipeline, QualityMetrics, Record, Report, Result, Run, Signal, Sink,
        Source, Status, StreamState, Timestamp, Trigger, Wanted, async_trait, entity, function, pipe, post_transform,
        pre_transform, query, sql, transform, validate,
    };
}

/// Generates `main`, which makes the program a command line for its pipeline.
///
/// `kindling::main!(|pipeline| pipeline.listener(…))` adjusts the [`Pipeline`] first. Flags on
/// the command line override what is set there.
///
/// It also makes mimalloc the global allocator. A program that has its own writes
/// `kindling::main!(keep_allocator, |pipeline| pipeline)`.
///
/// ```no_run,standalone_crate
/// use kindling::prelude::*;
///
/// kindling::main!(|pipeline| pipeline.warehouse("/srv/warehouse").listener(|signal: &Signal| {
///     if let Signal::PipeFailed(pipe) = signal {
///         eprintln!("page someone about {}", pipe.id);
///     }
/// }));
/// ```
#[macro_export]
macro_rules! main {
    () => {
        $crate::main!(|pipeline| pipeline);
    };
    (keep_allocator, $adjust:expr $(,)?) => {
        fn main() -> ::std::process::ExitCode {
            $crate::__private::main((::core::env!("CARGO_PKG_NAME"), ::core::env!("CARGO_PKG_VERSION")), $adjust)
        }
    };
    ($adjust:expr $(,)?) => {
        #[global_allocator]
        static ALLOCATOR: $crate::__private::MiMalloc = $crate::__private::MiMalloc;

        $crate::main!(keep_allocator, $adjust);
    };
}

/// What the macros' code names. It is no part of the API.
#[doc(hidden)]
pub mod __private {
    pub use std::boxed::Box;
    pub use std::string::String;

    pub use kindling_core::entity::{ConsoleOptions, Entity, Kind, OnDrift, SinkKind};
    pub use kindling_core::export::ExportFormat;
    pub use kindling_core::id::EntityId;
    pub use kindling_core::pipe::{
        Builtin, DeleteMissing, Incremental, Incrementality, Input, OnChange, Pipe, Target, Watermark,
    };
    pub use kindling_core::schema::{AcceptedTypes, Column, ColumnType, Family, Meta, Origin, Type};
    pub use kindling_core::source::{Format, OnMalformed};
    pub use kindling_core::stream::Trigger;
    pub use kindling_core::validation::{At, OnFail, Tolerance, Validation};
    pub use kindling_core::wiring::{self, EntityDescriptor, Role};
    pub use kindling_core::write::Write;
    pub use kindling_runtime::datafusion::prelude::{Expr, ident};
    pub use kindling_runtime::expansion::*;
}

/// Has `cargo test` compile the code in the manual, and in the macros' reference.
#[cfg(doctest)]
mod manual {
    macro_rules! pages {
        ($($name:ident: $folder:literal,)*) => {$(
            #[doc = include_str!(concat!("../", $folder, "/", stringify!($name), ".md"))]
            mod $name {}
        )*};
    }

    pages! {
        databases: "docs",
        exports: "docs",
        incremental: "docs",
        messages: "docs",
        migrating: "docs",
        queries: "docs",
        sources: "docs",
        streaming: "docs",
        testing: "docs",
        entity: "kindling-macros/docs",
        pipe: "kindling-macros/docs",
        transform: "kindling-macros/docs",
        validate: "kindling-macros/docs",
        pre_transform: "kindling-macros/docs",
        post_transform: "kindling-macros/docs",
        record: "kindling-macros/docs",
        sql: "kindling-macros/docs",
        query: "kindling-macros/docs",
        function: "kindling-macros/docs",
    }
}
