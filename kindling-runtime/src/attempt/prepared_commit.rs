//! A commit that is ready to be made: its Delta actions, its manifest and its staged quarantine.

use std::collections::BTreeMap;

use datafusion::common::ScalarValue;
use datafusion::prelude::{DataFrame, Expr, lit, not};
use deltalake::kernel::{Action, Add};
use kindling_base::error::Result;
use kindling_base::exec::feed::Feed;
use kindling_base::exec::frames;
use kindling_base::types;
use kindling_core::report::Status;
use kindling_formats::fault;

use super::work::QuarantineChange;
use crate::commit::Output;
use crate::commit::manifest::{Manifest, Quarantine};
use crate::commit::quarantine::{QUARANTINED_AT, RUN_ID};
use crate::delta::definition::{self, Definition};
use crate::delta::{self, stats};
use crate::intercept::context::AttemptScope;
use crate::write::{FileChanges, Stage, SupersededKeys, UncommittedFiles};

/// The open rows of a quarantine table that an attempt judges again.
pub(crate) enum Rejudged {
    All,
    /// All but those that pass this filter.
    AllBut(Expr),
    Keys(SupersededKeys),
}

impl Rejudged {
    /// Those of the `open` rows that stay open, or `None` if all do.
    async fn others(&self, open: DataFrame) -> Result<Option<DataFrame>> {
        let mut tested = open.clone();
        if !frames::has(&open, fault::ERROR) {
            tested = frames::with_columns(tested, vec![(fault::ERROR.into(), frames::null_of(&types::TEXT)?)])?;
        }
        let (closed, others) = match self {
            Self::All => (tested.clone(), tested.filter(lit(false))?),
            Self::AllBut(stays) => (tested.clone().filter(not(stays.clone()))?, tested.filter(stays.clone())?),
            Self::Keys(keys) => (keys.select(tested.clone()).await?, keys.reject(tested)?),
        };
        frames::first_row(closed)
            .await?
            .map(|_| frames::retain(others, |column| frames::has(&open, column)))
            .transpose()
    }
}

/// A commit whose files are all written.
pub(crate) struct PreparedCommit {
    pub(super) output: Output,
    pub(super) actions: Vec<Action>,
    pub(crate) manifest: Manifest,
    pub(super) rows_written: u64,
    pub(super) rows_deleted: u64,
    /// The pipe's status after the commit, which is `Unchanged` if the commit only records a new fingerprint.
    pub(super) status: Status,
}

impl PreparedCommit {
    /// `live_files` is the files that the table will have.
    pub(crate) fn new(
        output: Output,
        stage: &Stage,
        definition: &Definition,
        changes: FileChanges,
        live_files: &[Add],
        rows_written: u64,
    ) -> Result<Self> {
        let mut actions = definition::actions(&stage.table, &stage.layout, definition)?;
        actions.extend(delta::file_actions(&changes.removed, &changes.added, true));
        Ok(Self {
            output,
            actions,
            manifest: Manifest { rows: stats::rows(live_files), ..Manifest::default() },
            rows_written,
            rows_deleted: 0,
            status: Status::Succeeded,
        })
    }

    /// Writes the gates' quarantined rows, and closes the open ones that `change` names.
    pub(crate) async fn stage_quarantine(
        &mut self,
        scope: &AttemptScope,
        uncommitted: &UncommittedFiles,
        change: QuarantineChange,
    ) -> Result<()> {
        let QuarantineChange { closes_all, rejudged, rereads_rows } = change;
        let output = &self.output;
        let manifest = &mut self.manifest;

        manifest.run_id = scope.run_id.clone();
        manifest.quarantine = match output.last.as_ref().filter(|_| !closes_all) {
            Some(last) => Quarantine { pending: BTreeMap::new(), ..last.quarantine.clone() },
            None => Quarantine { open_since: manifest.stamp, ..Quarantine::default() },
        };
        let stamp = (QUARANTINED_AT.to_owned(), lit(types::timestamp_value(manifest.stamp)));
        let run_id = (RUN_ID.to_owned(), lit(ScalarValue::Utf8View(Some(scope.run_id.clone()))));

        let mut parts: BTreeMap<String, Vec<DataFrame>> = BTreeMap::new();
        for gated in scope.gates.all() {
            if let Some(spool) = gated.gate.quarantine.as_ref().filter(|spool| spool.rows() > 0) {
                let rows = frames::with_columns(spool.frame(&scope.session)?, vec![run_id.clone(), stamp.clone()])?;
                parts.entry(gated.entity.parameter()).or_default().push(rows);
            }
        }
        for (name, rejudged) in rejudged.into_iter().filter(|_| !closes_all) {
            if !matches!(rejudged, Rejudged::All)
                && let Some(open) = output.quarantine().open_rows(&scope.session, &name).await?
            {
                let Some(still_open) = rejudged.others(open).await? else { continue };
                // Closing goes by time, so a row that stays open is written again.
                parts.entry(name.clone()).or_default().push(frames::with_columns(still_open, vec![stamp.clone()])?);
            }
            manifest.quarantine.reopened.insert(name, manifest.stamp);
        }
        for (name, parts) in parts {
            let stays_open = !closes_all && manifest.quarantine.reopened.get(&name) != Some(&manifest.stamp);
            let known = if rereads_rows && stays_open {
                output.quarantine().open_rows(&scope.session, &name).await?
            } else {
                None
            };
            let actions = output.quarantine().stage(&scope.session, uncommitted, &name, parts, known).await?;
            manifest.quarantine.pending.extend((!actions.is_empty()).then_some((name, actions)));
        }
        Ok(())
    }
}
