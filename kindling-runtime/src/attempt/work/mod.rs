//! Finds what an attempt has to write.

mod batch;
mod drift;
pub(super) mod follow;
mod restate;

use std::collections::BTreeMap;

use datafusion::prelude::DataFrame;
use kindling_base::error::Result;

use super::Attempt;
use super::prepared_commit::Rejudged;
use crate::commit::Output;
use crate::commit::fingerprint::Fingerprint;
use crate::commit::manifest::FileVersions;
use crate::incremental::held::HeldRows;
use crate::incremental::{Batch, IncrementalInput};
use crate::plan::compose;
use crate::plan::fingerprint::{self, Comparison, PipeFingerprint};
use crate::strategy::Totals;
use crate::write::{Coverage, SupersededKeys};

/// The plan of the rows that an attempt has to write, and what its commit must record of them.
pub(crate) struct PlannedWrite {
    pub(crate) rows: DataFrame,
    pub(crate) coverage: Coverage,
    pub(crate) stale: Option<SupersededKeys>,
    pub(crate) stored_rows: StoredRows,
    pub(crate) fingerprint: Fingerprint,
    pub(crate) quarantine: QuarantineChange,
    pub(crate) progress: Progress,
    /// Whether the inputs are unchanged, and the stored fingerprint cannot tell whether the code is.
    pub(crate) may_repeat_last_commit: bool,
}

/// What becomes of the rows that the table has.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum StoredRows {
    /// The write builds on them, and must fit their columns.
    Kept,
    /// They make way, except for those that are equal to new ones.
    KeptWhereEqual,
    Dropped,
}

/// What becomes of the open rows of the quarantine.
#[derive(Default)]
pub(crate) struct QuarantineChange {
    pub(crate) closes_all: bool,
    /// The tables of which some rows are judged again, and so are closed.
    pub(crate) rejudged: BTreeMap<String, Rejudged>,
    /// Whether rows may be quarantined that are open already.
    pub(crate) rereads_rows: bool,
}

/// How far the commit takes the pipe in its inputs.
#[derive(Default)]
pub(crate) enum Progress {
    /// The fingerprint says it all.
    #[default]
    Whole,
    Batch(Box<Batch>, Option<Box<HeldRows>>),
    /// The cursor stays. The rows came from this later version of the input, if any.
    Restated(Box<Batch>, Option<u64>),
    Followed(BTreeMap<String, FileVersions>, Option<Box<Totals>>),
}

impl PlannedWrite {
    /// A write of `rows` in the pipe's own write mode.
    fn new(attempt: &Attempt<'_>, rows: DataFrame, fingerprint: Fingerprint) -> Self {
        let is_kept = attempt.keeps_stored_rows();
        Self {
            rows,
            fingerprint,
            coverage: Coverage::Batch,
            stale: None,
            stored_rows: if is_kept { StoredRows::Kept } else { StoredRows::Dropped },
            quarantine: QuarantineChange { closes_all: !is_kept, ..QuarantineChange::default() },
            progress: Progress::Whole,
            may_repeat_last_commit: false,
        }
    }
}

/// Plans the pipe over the rows that it has to read, or returns `None` if nothing has changed.
pub(crate) async fn find(
    attempt: &mut Attempt<'_>,
    output: &Output,
    input: Option<&IncrementalInput<'_>>,
) -> Result<Option<PlannedWrite>> {
    drift::check_stored_table(attempt, output).await?;
    if let Some(condition) = attempt.run.restate_of(attempt.pipe) {
        return Box::pin(restate::find(attempt, output, input, condition)).await.map(Some);
    }
    if let Some(input) = input {
        return Box::pin(batch::find(attempt, output, input)).await;
    }
    if attempt.options.trusts_unchanged_inputs
        && let Some(last) = &output.last
        && fingerprint::has_same_inputs(&attempt.reader, &last.fingerprint).await?
    {
        return Ok(None);
    }
    attempt.begin();
    let pipe = attempt.pipe;
    let rows = compose::pipe_result(&attempt.reader, pipe, &mut attempt.cx, None).await?;
    let current = PipeFingerprint::of(&attempt.reader, pipe, &rows).await?;
    if pipe.follows_all {
        return Box::pin(follow::find(attempt, output, rows, current)).await;
    }
    let is_forced = attempt.run.options.force || attempt.options.refresh;
    let comparison =
        if is_forced { Comparison::Changed } else { current.compare(&attempt.reader, pipe, output).await? };
    Ok((comparison != Comparison::Unchanged).then(|| PlannedWrite {
        may_repeat_last_commit: comparison == Comparison::CodeUnknown,
        ..PlannedWrite::new(attempt, rows, current.fingerprint)
    }))
}
