//! Works out what takes a copy of a table from one version to the latest.

use datafusion::prelude::{DataFrame, JoinType, SessionContext};
use futures::future::OptionFuture;
use kindling_base::error::Result;
use kindling_base::exec::frames;
use kindling_base::types;
use kindling_base::warnings::Warnings;
use kindling_connectors::export::{Position, Takes, Update};

use crate::delta::Table;
use crate::delta::changes::{ChangeLimits, Changes};

const UNREADABLE: &str =
    "a version that was exported can no longer be read, so the keys that were deleted since may get no tombstones";

struct PlannedUpdate {
    rows: DataFrame,
    gone: Option<DataFrame>,
    is_whole: bool,
}

pub(super) struct UpdatePlanner<'a> {
    pub(super) table: &'a Table,
    pub(super) latest: Position,
    pub(super) key: Vec<String>,
    pub(super) session: &'a SessionContext,
    pub(super) warnings: &'a Warnings,
}

impl UpdatePlanner<'_> {
    /// The update for a copy that is at `position`, or `None` if it has the latest rows. It may also have some rows of
    /// the version `unfinished`, and of later ones.
    pub(super) async fn update(
        &self,
        position: Option<&Position>,
        unfinished: Option<&Position>,
        takes: Takes,
    ) -> Result<Option<Update>> {
        let Some(mut planned) = self.since(position, takes).await? else { return Ok(None) };
        if let Some(unfinished) = unfinished.filter(|at| **at != self.latest && !self.key.is_empty()) {
            planned = self.with_keys_touched_since(unfinished, planned).await?;
        }
        let PlannedUpdate { rows, gone, is_whole } = planned;
        let gone = OptionFuture::from(gone.map(DataFrame::execute_stream)).await.transpose()?;
        Ok(Some(Update { position: self.latest.clone(), is_whole, rows: rows.execute_stream().await?, gone }))
    }

    /// Adds the latest state of each key that any commit since `position` may have changed, also where one undid another.
    async fn with_keys_touched_since(&self, position: &Position, planned: PlannedUpdate) -> Result<PlannedUpdate> {
        let limits = ChangeLimits { keeps_transient_files: true, ..ChangeLimits::default() };
        let changes = Changes::read(self.table, position.version + 1, limits).await?;
        let changes = changes.filter(|_| position.table_id == self.latest.table_id);
        let (Some(changes), Some(latest), Some(mut layout)) =
            (changes, self.table.frame(self.session).await?, self.table.layout()?)
        else {
            self.warnings.warn(UNREADABLE.into());
            return Ok(planned);
        };
        if changes.vacuumed(self.table).await? {
            self.warnings.warn(UNREADABLE.into());
            return Ok(planned);
        }
        let key_of = |rows| frames::project(rows, frames::idents(&self.key));
        layout.partition_columns.retain(|column| self.key.contains(column));
        layout.schema = key_of(latest.clone())?.schema().inner().clone();
        let touched = self.table.scan(self.session, &layout, changes.files().cloned().collect()).await?;
        let all = frames::union([touched, key_of(planned.rows)?].into_iter().chain(planned.gone))?;
        let keys = all.ok_or("there are no keys")?.distinct()?;
        Ok(PlannedUpdate {
            rows: frames::semi_or_anti_join(latest.clone(), JoinType::LeftSemi, keys.clone(), &self.key, None)?,
            gone: self.gone(keys, latest)?,
            is_whole: planned.is_whole,
        })
    }

    async fn since(&self, position: Option<&Position>, takes: Takes) -> Result<Option<PlannedUpdate>> {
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
            Takes::NewRows => changes.removes_rows(),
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
        Ok(Some(PlannedUpdate { rows: inserted, gone, is_whole: false }))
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
    async fn whole(&self, takes: Takes, position: Option<&Position>) -> Result<Option<PlannedUpdate>> {
        let Some(mut rows) = self.table.frame(self.session).await? else { return Ok(None) };
        let mut gone = None;
        if let Some(position) = position.filter(|_| takes == Takes::Events) {
            match self.rows_at(position).await {
                Some(old) => gone = self.gone(old, rows.clone())?,
                None => self.warnings.warn(UNREADABLE.into()),
            }
        }
        if takes == Takes::Whole && !self.key.is_empty() {
            rows = rows.sort_by(frames::idents(&self.key))?;
        }
        Ok(Some(PlannedUpdate { rows, gone, is_whole: true }))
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
}
