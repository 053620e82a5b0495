#![doc = include_str!("../README.md")]

pub use kindling_core::report::{CheckResult, CheckStatus, PipeReport, Report, Status};
pub use kindling_core::schema::{Date, Decimal, Timestamp};
pub use kindling_core::signal::{InterceptorError, LineageApplied, PipeEvent, QualityMetrics, RunEvent, Signal};
pub use kindling_macros::{Record, entity, pipe, post_transform, pre_transform, sql, validate};
pub use kindling_runtime::datafusion::arrow;
pub use kindling_runtime::{
    Action, Error, Interceptor, Maintain, Maintained, OnError, Outcome, PipeContext, Pipeline, Result, Run,
    async_trait, datafusion, deltalake, testing,
};

/// All that a pipeline usually needs: `use kindling::prelude::*;`.
pub mod prelude {
    pub use crate::datafusion::functions_aggregate::expr_fn::{
        approx_distinct, array_agg, avg, bool_and, bool_or, count, count_distinct, max, median, min, stddev, sum,
    };
    pub use crate::datafusion::prelude::*;
    pub use crate::{
        Action, CheckResult, CheckStatus, Date, Decimal, Error, Interceptor, OnError, Outcome, PipeContext, PipeReport,
        Pipeline, QualityMetrics, Record, Report, Result, Run, Signal, Status, Timestamp, async_trait, entity, pipe,
        post_transform, pre_transform, sql, validate,
    };
}

/// Generates `main`, which makes the program a command line for its pipeline.
///
/// `kindling::main!(|pipeline| pipeline.listener(…))` adjusts the [`Pipeline`] first. Flags on
/// the command line override what is set there.
///
/// It also makes mimalloc the global allocator. A program that has its own writes
/// `kindling::main!(keep_allocator, |pipeline| pipeline)`.
#[macro_export]
macro_rules! main {
    () => {
        $crate::main!(|pipeline| pipeline);
    };
    (keep_allocator, $adjust:expr $(,)?) => {
        fn main() -> ::std::process::ExitCode {
            $crate::__private::main($adjust)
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

    pub use kindling_core::entity::{Entity, Format, Kind, OnDrift, OnMalformed, Source};
    pub use kindling_core::id::EntityId;
    pub use kindling_core::pipe::{Builtin, Incremental, Input, OnChange, Pipe, Target, Write};
    pub use kindling_core::rule::{Bound, Literal, Rule};
    pub use kindling_core::schema::{Column, ColumnType, Family, Need, Origin, Type};
    pub use kindling_core::validation::{At, OnFail, Tolerance, Validation};
    pub use kindling_core::wiring::{self, Role, Shape};
    pub use kindling_runtime::datafusion::prelude::{Expr, ident};
    pub use kindling_runtime::expansion::*;
}
