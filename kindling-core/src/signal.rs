//! What listeners are told as a run goes on.

use std::collections::BTreeMap;

use serde::Serialize;

use crate::report::{CheckResult, PipeReport, Report};

/// An event in a run.
#[derive(Debug, Clone, Serialize)]
#[serde(tag = "signal")]
#[non_exhaustive]
pub enum Signal {
    /// The pipes to run are chosen and put in order.
    PlanGenerated(RunEvent),
    /// The run starts.
    BeforeRun(RunEvent),
    /// The run has ended, well or not.
    AfterRun(Report),
    /// A pipe starts. It is sent once, however many attempts follow.
    BeforePipe(PipeEvent),
    /// A pipe has ended, with any status.
    AfterPipe(PipeReport),
    /// A pipe has failed for good. `AfterPipe` follows.
    PipeFailed(PipeReport),
    /// A pipe's function is about to be called.
    PreTransform(PipeEvent),
    /// A pipe's function has returned its plan.
    PostTransform(PipeEvent),
    /// Nothing broke a rule.
    ValidationPassed(CheckResult),
    /// Something broke a rule. The status tells a warning from a failure.
    ValidationFailed(CheckResult),
    /// `quality` has scored an output.
    QualityMetrics(QualityMetrics),
    /// Rows were published with a lineage column.
    LineageApplied(LineageApplied),
    /// An interceptor returned an error or panicked.
    InterceptorError(InterceptorError),
}

/// Declares a payload that may gain fields, with the constructor that the runtime then needs.
macro_rules! payload {
    ($(#[$meta:meta])* $name:ident { $($(#[$field_meta:meta])* $field:ident: $ty:ty,)* }) => {
        $(#[$meta])*
        #[derive(Debug, Clone, Serialize)]
        #[non_exhaustive]
        pub struct $name {
            $($(#[$field_meta])* pub $field: $ty,)*
        }

        impl $name {
            #[doc(hidden)]
            pub fn new($($field: $ty),*) -> Self {
                Self { $($field),* }
            }
        }
    };
}

payload! {
    /// A run that is about to start.
    RunEvent {
        /// The run's id.
        run_id: String,
        /// The ids of its pipes, each after all that it depends on.
        pipes: Vec<String>,
    }
}

payload! {
    /// A pipe that is running.
    PipeEvent {
        /// The run's id.
        run_id: String,
        /// The pipe's id.
        pipe: String,
        /// The id of its output.
        output: String,
        /// Which attempt this is, from 1.
        attempt: u32,
    }
}

payload! {
    /// How complete an output is.
    QualityMetrics {
        /// The pipe's id.
        pipe: String,
        /// The rows scored.
        rows: u64,
        /// 100 minus the mean percentage of nulls in the scored columns.
        score: f64,
        /// The nulls in each column that does not start with `_`.
        null_counts: BTreeMap<String, u64>,
    }
}

payload! {
    /// A lineage column that was published.
    LineageApplied {
        /// The pipe's id.
        pipe: String,
        /// The column's name.
        column: String,
        /// The version it records.
        version: String,
    }
}

payload! {
    /// An interceptor's failure.
    InterceptorError {
        /// The pipe's id.
        pipe: String,
        /// The interceptor's name.
        interceptor: String,
        /// What went wrong.
        message: String,
    }
}
