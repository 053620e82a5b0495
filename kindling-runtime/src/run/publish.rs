//! The last steps of an attempt: its quarantine is staged, and its commit made.

use std::collections::BTreeMap;

use datafusion::common::ScalarValue;
use datafusion::prelude::{DataFrame, Expr, lit, not};
use deltalake::kernel::{Action, Add};
use kindling_core::signal::Signal;

use super::attempt::Attempt;
use crate::commit::Output;
use crate::commit::manifest::{Manifest, Quarantine};
use crate::commit::quarantine::{QUARANTINED_AT, RUN_ID};
use crate::delta::definition::Definition;
use crate::delta::{self, stats};
use crate::engine::feed::Feed;
use crate::engine::frames;
use crate::error::Result;
use crate::intercept::builtins::Built;
use crate::source::fault;
use crate::write::{Stage, Swap};
use crate::{storage, types};

/// A commit whose files are all written.
pub(super) struct Publication {
    output: Output,
    actions: Vec<Action>,
    pub(super) manifest: Manifest,
    rows_written: u64,
}

impl Publication {
    /// `standing` is the files that the table will have.
    pub(super) fn new(
        output: Output,
        stage: &Stage,
        definition: &Definition,
        swap: Swap,
        standing: &[Add],
        rows_written: u64,
    ) -> Result<Self> {
        let mut actions = stage.table.define(&stage.layout, definition)?;
        actions.extend(delta::swap(&swap.removed, &swap.added, true));
        Ok(Self {
            output,
            actions,
            manifest: Manifest { rows: stats::rows(standing), ..Manifest::default() },
            rows_written,
        })
    }
}

impl Attempt<'_> {
    /// Writes the gates' quarantined rows. Unless the write `keeps` the stored rows, all earlier
    /// ones are closed; otherwise those of the `rejudged` tables, except what their filters pick.
    /// If the batch `repeats` rows of earlier ones, a row that is open already is not added again.
    pub(super) async fn stage_quarantine(
        &self,
        publication: &mut Publication,
        keeps: bool,
        rejudged: BTreeMap<String, Option<Expr>>,
        repeats: bool,
    ) -> Result<()> {
        let (output, manifest, scope) = (&publication.output, &mut publication.manifest, &self.reader.scope);
        manifest.run_id = scope.run_id.clone();
        manifest.quarantine = match output.last.as_ref().filter(|_| keeps) {
            Some(last) => Quarantine { pending: BTreeMap::new(), ..last.quarantine.clone() },
            None => Quarantine { open_since: manifest.stamp, ..Quarantine::default() },
        };
        let stamp = (QUARANTINED_AT.to_owned(), lit(types::stamp(manifest.stamp)));
        let run_id = (RUN_ID.to_owned(), lit(ScalarValue::Utf8View(Some(scope.run_id.clone()))));

        let mut parts: BTreeMap<String, Vec<DataFrame>> = BTreeMap::new();
        for case in scope.docket.cases() {
            if let Some(spool) = case.gate.quarantine.as_ref().filter(|spool| spool.rows() > 0) {
                let rows = frames::with_columns(spool.frame(&scope.session)?, vec![run_id.clone(), stamp.clone()])?;
                parts.entry(case.entity.parameter()).or_default().push(rows);
            }
        }
        for (name, left) in rejudged.into_iter().filter(|_| keeps) {
            if let Some(left) = left
                && let Some(open) = output.open_rows(&scope.session, &name).await?
            {
                let mut tested = open.clone();
                if !frames::has(&open, fault::ERROR) {
                    tested = frames::with_columns(tested, vec![(fault::ERROR.into(), frames::null_of(&types::TEXT)?)])?;
                }
                if frames::first_row(tested.clone().filter(not(left.clone()))?).await?.is_none() {
                    continue;
                }
                // Closing goes by time, so a row that stays open is written again.
                let left = frames::retain(tested.filter(left)?, |column| frames::has(&open, column))?;
                parts.entry(name.clone()).or_default().push(frames::with_columns(left, vec![stamp.clone()])?);
            }
            manifest.quarantine.reopened.insert(name, manifest.stamp);
        }
        for (name, parts) in parts {
            let stays_open = keeps && manifest.quarantine.reopened.get(&name) != Some(&manifest.stamp);
            let known = if repeats && stays_open { output.open_rows(&scope.session, &name).await? } else { None };
            let actions = output.stage_quarantine(&scope.session, &self.litter, &name, parts, known).await?;
            manifest.quarantine.pending.extend((!actions.is_empty()).then_some((name, actions)));
        }
        Ok(())
    }

    pub(super) async fn publish(&mut self, publication: Publication) -> Result<Output> {
        let Publication { output, actions, manifest, rows_written } = publication;
        let quarantine = manifest
            .quarantine
            .pending
            .keys()
            .map(|name| Ok(storage::shown(&output.quarantine_path(name)?)))
            .collect::<Result<_>>()?;
        let output = output.publish(actions, manifest, &self.litter).await?;
        if let Err(error) = output.settle_quarantine().await {
            self.reader.scope.notes.warn(format!(
                "its rows are published, but its quarantined rows will show only after the next run: {error}"
            ));
        }
        (self.report.rows_written, self.report.quarantine) = (rows_written, quarantine);
        self.report.version = output.last.as_ref().map(|manifest| manifest.version);
        for tally in self.reader.scope.docket.cases().iter().map(|case| case.gate.tally()) {
            self.report.rows_dropped += tally.dropped;
            self.report.rows_quarantined += tally.quarantined;
        }
        for lineage in Built::all(self.pipe).filter_map(|built| built.lineage(&self.pipe.id)) {
            self.run.signals.send(Signal::LineageApplied(lineage));
        }
        Ok(output)
    }
}
