//! Works out what takes a copy of a table from one version to the latest.

use datafusion::prelude::{DataFrame, JoinType, SessionContext};
use futures::future::OptionFuture;
use kindling_base::error::Result;
use kindling_base::exec::frames;
use kindling_base::types;
use kindling_base::warnings::Warnings;
use kindling_connectors::export::{Position, Takes, Update};

use crate::delta::Table;
use crate::delta::changes::Changes;

pub(super) struct UpdatePlanner<'a> {
    pub(super) table: &'a Table,
    pub(super) latest: Position,
    pub(super) key: Vec<String>,
    pub(super) session: &'a SessionContext,
    pub(super) warnings: &'a Warnings,
}

impl UpdatePlanner<'_> {
    /// The update for a copy that is at `position`, or `None` if it has the latest rows.
    pub(super) async fn update(&self, position: Option<&Position>, takes: Takes) -> Result<Option<Update>> {
        let Some(position) = position else { return self.whole(takes, None).await };
        let mut changes = None;
        if position.table_id == self.latest.table_id {
            // Another process may have exported a later version meanwhile.
            if position.version >= self.latest.version
                && self.table.tables.open(&self.table.root).await?.version() >= Some(position.version)
            {
                return Ok(None);
            }
            changes =
                Changes::since(self.table, position.version).await?.filter(|_| position.version < self.latest.version);
        }
        let Some(changes) = changes else { return self.whole(takes, Some(position)).await };
        let needs_whole = match takes {
            Takes::Whole => !changes.is_empty() || changes.redefined,
            Takes::NewRows => changes.removed_bytes() > 0,
            Takes::Changes | Takes::Events => false,
        };
        if needs_whole || !self.can_read(&changes, position).await? {
            return self.whole(takes, Some(position)).await;
        }
        if takes == Takes::Whole {
            return Ok(None);
        }
        let (inserted, deleted) = changes.rows(self.table, self.session).await?;
        let gone = deleted.map(|deleted| self.gone(deleted, inserted.clone())).transpose()?.flatten();
        self.streams(inserted, gone, false).await
    }

    /// Whether the files of `changes` are there, and can be read in the columns that the table has now.
    async fn can_read(&self, changes: &Changes, since: &Position) -> Result<bool> {
        if changes.redefined {
            let old = self.table.load(Some(since.version)).await.and_then(|old| old.layout()).ok().flatten();
            let has_only_grown = old.zip(self.table.layout()?).is_some_and(|(old, new)| {
                old.partition_columns == new.partition_columns
                    && old.schema.fields().iter().all(|field| new.schema.fields().iter().any(|own| own == field))
            });
            if !has_only_grown {
                return Ok(false);
            }
        }
        Ok(!changes.vacuumed(self.table).await?)
    }

    /// All the rows, for a copy that is at `position`.
    async fn whole(&self, takes: Takes, position: Option<&Position>) -> Result<Option<Update>> {
        let Some(mut rows) = self.table.frame(self.session).await? else { return Ok(None) };
        let mut gone = None;
        if let Some(position) = position.filter(|_| takes == Takes::Events) {
            match self.rows_at(position).await {
                Some(old) => gone = self.gone(old, rows.clone())?,
                None => self.warnings.warn(
                    "the version that was last exported can no longer be read, so all rows are sent again, and no tombstones for those that were deleted since".into(),
                ),
            }
        }
        if takes == Takes::Whole && !self.key.is_empty() {
            rows = rows.sort_by(frames::idents(&self.key))?;
        }
        self.streams(rows, gone, true).await
    }

    async fn rows_at(&self, position: &Position) -> Option<DataFrame> {
        let old =
            self.table.load(Some(position.version)).await.ok().filter(|old| old.id() == Some(&position.table_id))?;
        for file in old.files() {
            datafusion::object_store::ObjectStoreExt::head(&old.store, &old.locate(&file.path).ok()?).await.ok()?;
        }
        old.frame(self.session).await.ok()?
    }

    /// The keys that are among the `old` rows and not among the `new` ones.
    fn gone(&self, old: DataFrame, new: DataFrame) -> Result<Option<DataFrame>> {
        if self.key.is_empty() {
            self.warnings.warn("it has no key, so its export cannot be told of the rows that it has lost".into());
            return Ok(None);
        }
        let new = frames::project(new, frames::idents(&self.key))?;
        let old = types::arrange(old, new.schema().fields())?;
        frames::semi_or_anti_join(old, JoinType::LeftAnti, new, &self.key, None).map(Some)
    }

    async fn streams(&self, rows: DataFrame, gone: Option<DataFrame>, is_whole: bool) -> Result<Option<Update>> {
        let gone = OptionFuture::from(gone.map(DataFrame::execute_stream)).await.transpose()?;
        Ok(Some(Update { position: self.latest.clone(), is_whole, rows: rows.execute_stream().await?, gone }))
    }
}
