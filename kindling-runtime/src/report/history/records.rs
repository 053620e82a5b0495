//! The rows of the history's tables.

use std::sync::Arc;

use chrono::{DateTime, SubsecRound, Utc};
use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use kindling_base::types::{self, TEXT};
use kindling_core::report::{CheckResult, CheckStatus, PipeReport, Report, Status};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

/// A row of a table in the layer `kindling`.
pub(crate) trait Record: Serialize + DeserializeOwned + Sync {
    const TABLE: &str;

    fn schema() -> SchemaRef;
}

macro_rules! record {
    ($(#[$meta:meta])* $name:ident in $table:literal { $($(#[$doc:meta])* $field:ident: $ty:ty = $stored:expr,)* }) => {
        $(#[$meta])*
        #[derive(Debug, Clone, Serialize, Deserialize)]
        pub(crate) struct $name {
            $($(#[$doc])* pub(crate) $field: $ty,)*
        }

        impl Record for $name {
            const TABLE: &str = $table;

            fn schema() -> SchemaRef {
                Arc::new(Schema::new(vec![$(Field::new(stringify!($field), $stored, true)),*]))
            }
        }
    };
}

record! {
    /// One pipe in one run.
    PipeRun in "runs" {
        run_id: String = TEXT,
        /// When the run began.
        started_at: DateTime<Utc> = types::timestamp(),
        run_status: Status = TEXT,
        run_seconds: f64 = DataType::Float64,
        pipe: String = TEXT,
        output: String = TEXT,
        status: Status = TEXT,
        message: Option<String> = TEXT,
        seconds: f64 = DataType::Float64,
        rows_written: u64 = DataType::Int64,
        rows_dropped: u64 = DataType::Int64,
        rows_quarantined: u64 = DataType::Int64,
        version: Option<u64> = DataType::Int64,
    }
}

record! {
    /// One check in one run.
    CheckRun in "checks" {
        run_id: String = TEXT,
        started_at: DateTime<Utc> = types::timestamp(),
        pipe: Option<String> = TEXT,
        entity: String = TEXT,
        name: String = TEXT,
        status: CheckStatus = TEXT,
        rows_checked: u64 = DataType::Int64,
        rows_failed: u64 = DataType::Int64,
        message: Option<String> = TEXT,
    }
}

/// The records of a run that has just ended.
pub(super) fn of(report: &Report, started_at: DateTime<Utc>) -> (Vec<PipeRun>, Vec<CheckRun>) {
    let run_seconds = (Utc::now() - started_at).num_milliseconds() as f64 / 1000.0;
    let started_at = started_at.trunc_subsecs(6);
    let pipe = |pipe: &PipeReport| PipeRun {
        run_id: report.run_id.clone(),
        started_at,
        run_status: report.status,
        run_seconds,
        pipe: pipe.id.clone(),
        output: pipe.output.clone(),
        status: pipe.status,
        message: pipe.message.clone(),
        seconds: pipe.seconds,
        rows_written: pipe.rows_written,
        rows_dropped: pipe.rows_dropped,
        rows_quarantined: pipe.rows_quarantined,
        version: pipe.version,
    };
    let check = |check: &CheckResult| CheckRun {
        run_id: report.run_id.clone(),
        started_at,
        pipe: check.pipe.clone(),
        entity: check.entity.clone(),
        name: check.name.clone(),
        status: check.status,
        rows_checked: check.rows_checked,
        rows_failed: check.rows_failed,
        message: check.message.clone(),
    };
    (report.pipes.iter().map(pipe).collect(), report.all_checks().map(check).collect())
}

impl PipeRun {
    /// The percentage of its rows that rules removed.
    pub(crate) fn percent_removed(&self) -> f64 {
        let removed = self.rows_dropped + self.rows_quarantined;
        percent(removed, removed + self.rows_written)
    }
}

impl CheckRun {
    /// The percentage of its rows that failed. A table rule fails whole or not at all.
    pub(crate) fn percent_failed(&self) -> f64 {
        match (self.rows_failed, self.status) {
            (0, CheckStatus::Failed | CheckStatus::Warning) => 100.0,
            (failed, _) => percent(failed, self.rows_checked),
        }
    }
}

fn percent(part: u64, whole: u64) -> f64 {
    100.0 * part as f64 / whole.max(1) as f64
}
