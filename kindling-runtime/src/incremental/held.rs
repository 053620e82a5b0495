//! The input rows that a grouping will need again, where its input cannot give them.
//!
//! Messages are gone once they are read, and a table does not know which of its rows came late. So
//! those that passed are kept in files, which the cursor lists, until their window closes. They are
//! kept as they left the input's last gate, and are not judged again: a rule may say otherwise later.

use std::sync::Arc;

use datafusion::prelude::{DataFrame, Expr, ident, lit};
use deltalake::kernel::Add;

use super::watermark::{self, Window};
use super::{Batch, Intake, REBUILD};
use crate::commit::manifest::{self, Held};
use crate::delta::Layout;
use crate::delta::stats::Stats;
use crate::error::{Kind, Result};
use crate::rules::table::micros;
use crate::rules::{Docket, Gate};
use crate::types;
use crate::write::{Litter, Stage};

/// This many files below this size are joined with the next batch's.
const CROWD: (usize, i64) = (16, 4 << 20);

/// What is held, and what one batch adds to it.
pub(crate) struct Holding {
    stage: Stage,
    earlier: Held,
    /// The batch's rows that passed, and the last gate that they did, if there is any.
    pub(super) passed: DataFrame,
    pub(super) gate: Option<Arc<Gate>>,
    /// With the column of the time.
    window: Option<(Window, String)>,
}

impl Holding {
    pub(super) fn new(
        intake: &Intake<'_>,
        batch: &Batch,
        window: Option<Window>,
        docket: &Docket,
        litter: &Litter,
    ) -> Result<Self> {
        let earlier = match intake.cursor().filter(|_| !intake.refresh).map(|cursor| cursor.held.clone()) {
            None => Held::default(),
            Some(Some(held)) => held,
            Some(None) => {
                return Err(Kind::Refused
                    .error(format!("this pipe now groups rows that it did not keep when it read them; {REBUILD}")));
            }
        };
        let watermark = intake.incremental.watermark.as_ref();
        let (gate, passed) = docket.last_on_new_rows().unzip();
        let passed = passed.unwrap_or_else(|| batch.rows.clone());
        let schema = types::storable_schema(passed.schema().fields())?;
        let table = &intake.output.table;
        Ok(Self {
            passed: types::arrange(passed, schema.fields())?,
            gate,
            stage: Stage::new(
                table.tables.place(&manifest::held_folder(table)?)?,
                Layout { schema, partition_columns: Vec::new() },
                &intake.sources.session,
                litter,
            ),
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

    /// Those of the windows that `watermark` closes.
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

    /// Writes the batch's rows, and returns what is held once they are committed with `watermark`.
    pub(crate) async fn stage(self, watermark: Option<i64>) -> Result<Held> {
        let closed_before = self.closed_before(watermark)?;
        // Statistics are cut to milliseconds.
        let is_spent = |file: &Add| {
            let newest = self
                .window
                .as_ref()
                .and_then(|(_, time)| Stats::new(&self.stage.layout, std::slice::from_ref(file)).greatest(time));
            newest
                .and_then(|newest| micros(&newest).ok()?)
                .zip(closed_before)
                .is_some_and(|(newest, closed)| newest + 1000 <= closed)
        };
        let open = self.earlier.files.iter().filter(|file| !is_spent(file)).cloned();
        let (mut small, mut files): (Vec<_>, Vec<_>) = open.partition(|file| file.size < CROWD.1);
        if small.len() < CROWD.0 {
            files.append(&mut small);
        }
        files.extend(self.stage.write_as_one(self.with_new(&small, closed_before).await?).await?);
        Ok(Held { files, closed_before })
    }
}
