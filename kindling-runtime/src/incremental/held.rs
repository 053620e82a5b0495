//! The input rows that a grouping will need again, where its input cannot give them.
//!
//! Messages are gone once they are read, and a table does not know which of its rows came late. So
//! those that passed are kept in files, which the cursor lists, until their window closes. They are
//! kept as they left the input's last gate, and are not judged again: a rule may say otherwise later.

use std::sync::Arc;

use datafusion::prelude::{DataFrame, Expr, ident, lit};
use deltalake::kernel::Add;
use kindling_base::error::{ErrorKind, Result};
use kindling_base::types;

use super::watermark::{self, Window};
use super::{Batch, IncrementalInput, REBUILD};
use crate::commit::manifest::HeldFiles;
use crate::delta::stats::{self, Stats};
use crate::judge::table::micros;
use crate::judge::{Gate, GateList};
use crate::write::{Stage, UncommittedFiles};

/// Held files below this size count as small.
const SMALL_FILE_BYTES: i64 = 4 << 20;
/// Once there are this many small files, they are joined with the next batch's rows.
const MAX_SMALL_FILES: usize = 16;

/// Splits held `files` into those to join with the next batch's rows, and those that stay as they are.
pub(crate) fn due_for_joining(files: impl Iterator<Item = Add>) -> (Vec<Add>, Vec<Add>) {
    let (mut small, mut others): (Vec<_>, Vec<_>) = files.partition(|file| file.size < SMALL_FILE_BYTES);
    if small.len() < MAX_SMALL_FILES {
        others.append(&mut small);
    }
    (small, others)
}

/// The rows that earlier batches have held, and those that one batch adds.
pub(crate) struct HeldRows {
    stage: Stage,
    earlier: HeldFiles,
    /// The batch's rows that passed the input's rules.
    pub(super) passed: DataFrame,
    /// The input's last gate, if it has any.
    pub(super) gate: Option<Arc<Gate>>,
    /// The window that the groups lie in, with the name of the time column.
    window: Option<(Window, String)>,
}

impl HeldRows {
    pub(super) fn new(
        input: &IncrementalInput<'_>,
        batch: &Batch,
        window: Option<Window>,
        gates: &GateList,
        uncommitted: &UncommittedFiles,
    ) -> Result<Self> {
        let earlier = match input.cursor().filter(|_| !input.refresh).map(|cursor| cursor.held.clone()) {
            None => HeldFiles::default(),
            Some(Some(held)) => held,
            Some(None) => {
                return Err(ErrorKind::Refused
                    .error(format!("this pipe now groups rows that it did not keep when it read them; {REBUILD}")));
            }
        };
        if let Some(closed) = earlier.closed_before
            && window
                .as_ref()
                .map(|window| window.closed_before(&input.sources.session, Some(closed)))
                .transpose()?
                .flatten()
                != Some(closed)
        {
            return Err(ErrorKind::Refused.error(format!(
                "its groups now reach into windows that are closed, whose rows it no longer has; restore its window and its watermark, or {REBUILD}"
            )));
        }
        let watermark = input.incremental.watermark.as_ref();
        let (gate, passed) = gates.last_on_new_rows().unzip();
        let passed = passed.unwrap_or_else(|| batch.rows.clone());
        let schema = types::storable_schema(passed.schema().fields())?;

        Ok(Self {
            passed: types::arrange(passed, schema.fields())?,
            gate,
            stage: input.output.held_stage(schema, &input.sources.session, uncommitted)?,
            window: window.zip(watermark.map(|watermark| watermark.column.clone())),
            earlier,
        })
    }

    /// The rows of `files` and of the batch, without those of windows before `closed`.
    async fn with_new(&self, files: &[Add], closed: Option<i64>) -> Result<DataFrame> {
        let rows = self.stage.scan(files).await?.union(self.passed.clone())?;
        Ok(self
            .time()
            .zip(closed)
            .into_iter()
            .try_fold(rows, |rows, (time, closed)| rows.filter(time.gt_eq(watermark::instant(closed))))?)
    }

    fn time(&self) -> Option<Expr> {
        self.window.as_ref().map(|(_, column)| ident(column))
    }

    /// All the rows of the groups that are still open.
    pub(super) async fn open(&self) -> Result<DataFrame> {
        self.with_new(&self.earlier.files, self.earlier.closed_before).await
    }

    /// The rows of the windows that `watermark` closes.
    pub(super) async fn closing(&self, watermark: Option<i64>) -> Result<DataFrame> {
        let closed = self.closed_before(watermark)?.filter(|&closed| Some(closed) > self.earlier.closed_before);
        let is_closed =
            self.time().zip(closed).map_or(lit(false), |(time, closed)| time.lt(watermark::instant(closed)));
        Ok(self.open().await?.filter(is_closed)?)
    }

    fn closed_before(&self, watermark: Option<i64>) -> Result<Option<i64>> {
        let closed = self.window.as_ref().map(|(window, _)| window.closed_before(&self.stage.session, watermark));
        Ok(closed.transpose()?.flatten().max(self.earlier.closed_before))
    }

    /// Whether `watermark` closes a window that is open.
    pub(crate) fn closes_window(&self, watermark: Option<i64>) -> Result<bool> {
        Ok(self.closed_before(watermark)? > self.earlier.closed_before)
    }

    /// Counts the rows of `files` that are not in a window before `closed`.
    async fn count_open(&self, files: &[Add], closed: Option<i64>) -> Result<Option<u64>> {
        let Some((time, closed)) = self.time().zip(closed).filter(|_| !files.is_empty()) else {
            return Ok(stats::rows(files));
        };
        Ok(Some(self.stage.scan(files).await?.filter(time.gt_eq(watermark::instant(closed)))?.count().await? as u64))
    }

    /// Writes the batch's rows, and returns what is held once they are committed with `watermark`.
    pub(crate) async fn stage(self, watermark: Option<i64>) -> Result<HeldFiles> {
        let closed_before = self.closed_before(watermark)?;
        // Statistics are cut to milliseconds.
        let has_only_closed_windows = |file: &Add| {
            let newest = self
                .window
                .as_ref()
                .and_then(|(_, time)| Stats::new(&self.stage.layout, std::slice::from_ref(file)).greatest(time));
            newest
                .and_then(|newest| micros(&newest).ok()?)
                .zip(closed_before)
                .is_some_and(|(newest, closed)| newest + 1000 <= closed)
        };
        let open = self.earlier.files.iter().filter(|file| !has_only_closed_windows(file)).cloned();
        let (small, mut files) = due_for_joining(open);
        files.extend(self.stage.write_as_one(self.with_new(&small, closed_before).await?).await?);
        let rows = self.count_open(&files, closed_before).await?;
        Ok(HeldFiles { files, closed_before, rows })
    }
}
