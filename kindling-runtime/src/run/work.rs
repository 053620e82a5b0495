//! Finds what an attempt has to write.

use std::collections::BTreeMap;

use datafusion::prelude::{DataFrame, Expr};
use kindling_core::pipe::{Pipe, Write};

use super::Purpose;
use super::attempt::{Attempt, Manner};
use super::compose::NewRows;
use super::reader::Reader;
use crate::commit::Output;
use crate::commit::manifest::Fingerprint;
use crate::engine::frames;
use crate::error::{Kind, Result};
use crate::incremental::held::Holding;
use crate::incremental::{Batch, Intake, recompute};
use crate::rules::Extent;
use crate::source::fault;
use crate::write::Stale;

/// What there is to write.
pub(super) struct Work {
    pub(super) rows: DataFrame,
    pub(super) stale: Option<Stale>,
    pub(super) batch: Option<Batch>,
    pub(super) holding: Option<Holding>,
    pub(super) fingerprint: Fingerprint,
    /// The quarantine tables whose rows are being judged again, each with a filter for those that are not.
    pub(super) rejudged: BTreeMap<String, Option<Expr>>,
}

impl Attempt<'_> {
    /// `None` if nothing has changed.
    pub(super) async fn find_work(&mut self, output: &Output, intake: Option<&Intake<'_>>) -> Result<Option<Work>> {
        let (reader, pipe) = (&self.reader.clone(), self.pipe);
        let Some(intake) = intake else {
            if self.manner.lazy
                && let Some(last) = &output.last
                && reader.has_inputs_of(&last.fingerprint).await?
            {
                return Ok(None);
            }
            self.begin();
            let rows = reader.compose(pipe, &mut self.cx, None).await?;
            let print = reader.print(pipe, &rows).await?;
            let unchanged =
                !self.run.options.force && !self.manner.refresh && reader.is_unchanged(pipe, &print, output).await?;
            return Ok((!unchanged).then(|| Work {
                rows,
                stale: None,
                batch: None,
                holding: None,
                fingerprint: print.fingerprint,
                rejudged: BTreeMap::new(),
            }));
        };
        let Some((batch, mut rejudged)) = self.find_batch(intake).await? else { return Ok(None) };
        let extent = if batch.everything { Extent::New(None) } else { Extent::New(Some(intake.newest())) };
        self.begin();
        self.reader.is_delivery &= !batch.is_empty;
        // Late rows that are replayed are wanted after all.
        let watermark = intake.watermark().filter(|_| self.manner.purpose != Purpose::Replay);
        let (reader, new) = (&self.reader, NewRows { rows: batch.rows.clone(), extent, watermark });
        let result = reader.compose(pipe, &mut self.cx, Some(new)).await?;
        let mut fingerprint = reader.print(pipe, &result).await?.fingerprint;
        match (&output.last, self.manner.purpose) {
            (Some(last), Purpose::Replay) => fingerprint.inputs = last.fingerprint.inputs.clone(),
            (Some(last), _) if !batch.everything && last.fingerprint.code != fingerprint.code => {
                reader.scope.notes.warn("its code, rules or columns have changed, which applies to new rows only; `--full-refresh` applies that to all".into());
            }
            _ => {}
        }
        if let Some(again) = batch
            .again
            .as_ref()
            .filter(|_| intake.incremental.column.as_ref().is_some_and(|column| frames::has(&result, column)))
        {
            rejudged.insert(self.entity.id.parameter(), Some(again.clone().is_not_true()));
        }
        // The other inputs are judged whole with each batch.
        for case in reader
            .scope
            .docket
            .cases()
            .iter()
            .filter(|case| matches!(case.extent, Extent::Whole) && case.entity != intake.entity.id)
        {
            rejudged.insert(case.entity.parameter(), None);
        }
        let checked = recompute::check(&result, self.entity, intake.incremental, self.write)?;
        let holding = checked.holding(intake, &batch, &reader.scope.docket, &self.litter)?;
        let (rows, stale) =
            checked.apply(result, intake, &batch, self.entity, (holding.as_ref(), &reader.scope.docket)).await?;
        Ok(Some(Work { rows, stale, batch: Some(batch), holding, fingerprint, rejudged }))
    }

    /// Tells the listeners that the pipe has work, unless they know.
    fn begin(&mut self) {
        if !std::mem::replace(&mut self.has_begun, true) {
            self.run.announce_start(self.pipe);
        }
    }

    async fn find_batch(&self, intake: &Intake<'_>) -> Result<Option<(Batch, BTreeMap<String, Option<Expr>>)>> {
        let name = intake.entity.id.parameter();
        if self.manner.purpose == Purpose::Replay {
            let replay = intake.replay(self.entity).await?;
            return Ok(replay.map(|(batch, left)| {
                (batch, BTreeMap::from([(name, Some(left)), (self.entity.id.parameter(), None)]))
            }));
        }
        if let Some(reason) = intake.contents.absence(intake.entity) {
            return Err(Kind::Absent.error(reason));
        }
        Ok(intake.batch().await?.map(|batch| {
            let not_again = batch.again.clone().map(|again| again.or(fault::was_unreadable()).is_not_true());
            (batch, not_again.map(|left| (name, Some(left))).into_iter().collect())
        }))
    }
}

impl Reader {
    /// How `pipe` finds its new rows. One that replaces its output needs all of them.
    pub(super) async fn intake<'a>(
        &'a self,
        pipe: &'a Pipe,
        output: &'a Output,
        manner: Manner,
    ) -> Result<Option<Intake<'a>>> {
        let write = self.run.project.write_of(pipe);
        let Some(incremental) = pipe.incremental.as_ref().filter(|_| write != Write::Replace) else {
            return Ok(None);
        };
        let Some(input) = pipe.incremental_input() else {
            return Ok(None);
        };
        let entity = self.entity(&input.entity);
        let (contents, keyed) = (self.contents(entity).await?, self.run.project.is_keyed(entity));
        Ok(Some(Intake {
            sources: &self.sources,
            entity,
            contents,
            keyed,
            incremental,
            write,
            output,
            refresh: manner.refresh,
            as_of: manner.as_of,
            settles: manner.settles,
            may_lose: self.run.options.may_lose(),
        }))
    }
}
