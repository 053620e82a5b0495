//! What a run tells of itself. These types serialize to the command line's JSON.

use serde::Serialize;

use crate::words::{counted, keywords, thousands};

/// The outcome of a run.
#[derive(Debug, Clone, Default, Serialize)]
#[non_exhaustive]
pub struct Report {
    /// The id that the run's lineage and quarantined rows carry.
    pub run_id: String,
    /// `Failed` if a pipe or a check failed, and otherwise `Succeeded`.
    pub status: Status,
    /// The selected pipes, each after all that it depends on.
    pub pipes: Vec<PipeReport>,
    /// Checks of whole entities, which belong to no pipe.
    pub checks: Vec<CheckResult>,
    /// What deserves a look, and belongs to no pipe.
    pub warnings: Vec<String>,
}

/// The outcome of one pipe.
#[derive(Debug, Clone, Default, Serialize)]
#[non_exhaustive]
pub struct PipeReport {
    /// The pipe's id.
    pub id: String,
    /// The id of its output.
    pub output: String,
    /// How it ended.
    pub status: Status,
    /// Why it failed or was skipped.
    pub message: Option<String>,
    /// How long it took, with all its attempts.
    pub seconds: f64,
    /// The rows that passed and were handed to the write.
    pub rows_written: u64,
    /// The rows that rules removed.
    pub rows_dropped: u64,
    /// The rows that were moved aside.
    pub rows_quarantined: u64,
    /// The version of the table that it committed.
    pub version: Option<u64>,
    /// Its checks, inputs first.
    pub checks: Vec<CheckResult>,
    /// Where this run's quarantined rows are.
    pub quarantine: Vec<String>,
    /// What deserves a look, besides the checks.
    pub warnings: Vec<String>,
    /// The rows that were read from its inputs. What the executors of a cluster read is not counted.
    pub rows_read: u64,
    /// The stored keys that were deleted, or whose history was closed. Without a key, the rows that the table has fewer.
    pub rows_deleted: u64,
    /// How a pipe with `incremental = all` brought its output up to date.
    pub strategy: Option<Strategy>,
    /// Why the strategy was `full`.
    pub strategy_reason: Option<String>,
    /// For Kindling's own listeners, if one needs it. It is no part of the API.
    #[doc(hidden)]
    #[serde(skip)]
    pub lineage: Option<crate::lineage::PipeLineage>,
}

/// The outcome of one check.
#[derive(Debug, Clone, Default, Serialize)]
#[non_exhaustive]
pub struct CheckResult {
    /// The check's name, such as `range(amount)`.
    pub name: String,
    /// The id of the entity it judged.
    pub entity: String,
    /// How it ended.
    pub status: CheckStatus,
    /// The rows it judged.
    pub rows_checked: u64,
    /// The rows that broke it. Zero for a table rule.
    pub rows_failed: u64,
    /// What it found, unless it passed.
    pub message: Option<String>,
    /// A few of the offending rows, for a check that stops a pipe.
    pub samples: Vec<String>,
    /// The pipe it ran in.
    #[serde(skip)]
    pub pipe: Option<String>,
    /// What follows the counts in the message of a row rule, such as `; dropped`. It is no part of the API.
    #[doc(hidden)]
    #[serde(skip)]
    pub consequence: Option<String>,
}

keywords! {
    /// How a pipe or a run ended.
    #[derive(Default)]
    #[non_exhaustive]
    Status, "status" {
        /// It did its work.
        #[default]
        Succeeded = "succeeded",
        /// It had no work to do.
        Unchanged = "unchanged",
        /// It was left out, for the reason in its message.
        Skipped = "skipped",
        /// It published nothing, for the reason in its message.
        Failed = "failed",
    }
}

keywords! {
    /// How a pipe with `incremental = all` brought its output up to date.
    #[non_exhaustive]
    Strategy, "strategy" {
        /// The result of the new rows was added.
        Append = "append",
        /// The keys or groups that the changes touch were computed again.
        Keys = "keys",
        /// The totals of a grouping were updated from the changed rows alone.
        Deltas = "deltas",
        /// Everything was computed.
        Full = "full",
    }
}

keywords! {
    /// How a check ended.
    #[derive(Default)]
    #[non_exhaustive]
    CheckStatus, "status" {
        /// Nothing broke the rule.
        #[default]
        Passed = "passed",
        /// Something broke the rule, within what its options allow.
        Warning = "warning",
        /// Something broke the rule, and that fails the run.
        Failed = "failed",
        /// A table that the rule needs does not exist yet.
        Skipped = "skipped",
    }
}

impl CheckResult {
    /// Words the message of a row rule from its counts. It is no part of the API.
    #[doc(hidden)]
    pub fn describe_counts(&mut self) {
        if let Some(consequence) = &self.consequence {
            let failed = thousands(self.rows_failed);
            self.message = Some(format!("{failed} of {} failed{consequence}", counted(self.rows_checked, "row")));
        }
    }
}

impl Report {
    /// Whether no pipe and no check failed.
    pub fn succeeded(&self) -> bool {
        self.status != Status::Failed
    }

    /// The pipe with this id.
    pub fn pipe(&self, id: &str) -> Option<&PipeReport> {
        self.pipes.iter().find(|pipe| pipe.id == id)
    }

    /// Every check of the run: the pipes', then those of whole entities.
    pub fn all_checks(&self) -> impl Iterator<Item = &CheckResult> {
        self.pipes.iter().flat_map(|pipe| &pipe.checks).chain(&self.checks)
    }

    /// The checks that something broke, whether they ended as a failure or a warning.
    pub fn failed_checks(&self) -> impl Iterator<Item = &CheckResult> {
        self.all_checks().filter(|check| matches!(check.status, CheckStatus::Failed | CheckStatus::Warning))
    }

    /// Whether nothing broke any check.
    pub fn all_checks_passed(&self) -> bool {
        self.failed_checks().next().is_none()
    }
}
