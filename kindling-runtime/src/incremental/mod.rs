//! Finds what is new in a pipe's input, and makes the pipe's plan right for it.

mod files;
mod flow;
pub(crate) mod held;
pub(crate) mod mark;
mod offsets;
pub(crate) mod recompute;
pub(crate) mod replay;
mod versions;
pub(crate) mod watermark;

use std::collections::BTreeMap;

use datafusion::common::ScalarValue;
use datafusion::prelude::{DataFrame, Expr};
use kindling_core::entity::Entity;
use kindling_core::pipe::{Incremental, OnChange, Write};

pub(crate) use self::flow::{is_marker, marked};
use crate::commit::manifest::{Cursor, InputState, Position};
use crate::commit::{Meddling, Output};
use crate::error::{Error, Kind, Result};
use crate::rules::table::micros;
use crate::rules::verdict::Finding;
use crate::source::{Contents, Guess, Sources, listing};

const REBUILD: &str = "rebuild the output with `--full-refresh`";

/// An incremental pipe's input, and what its output knows of it.
pub(crate) struct Intake<'a> {
    pub(crate) sources: &'a Sources,
    pub(crate) entity: &'a Entity,
    pub(crate) contents: Contents,
    /// Whether the input has one row for each value of its `merge_columns`.
    pub(crate) keyed: bool,
    pub(crate) incremental: &'a Incremental,
    pub(crate) write: Write,
    pub(crate) output: &'a Output,
    pub(crate) refresh: bool,
    /// Whether a refresh may lose what cannot be read again.
    pub(crate) may_lose: bool,
    /// When the pipe began to catch up.
    pub(crate) as_of: std::time::SystemTime,
    /// Whether a file that has only just been written is left for a later batch.
    pub(crate) settles: bool,
}

/// The rows that one commit takes in.
pub(crate) struct Batch {
    pub(crate) rows: DataFrame,
    /// Whether they are all the input's rows, as at the first run.
    pub(crate) everything: bool,
    /// Whether it is known to have none, and only moves the cursor.
    pub(crate) is_empty: bool,
    pub(crate) backlog: Backlog,
    /// The input as far as this batch goes, if that may not be all of it.
    reach: Option<Contents>,
    /// Picks the rows that may have been judged before.
    pub(crate) again: Option<Expr>,
    /// The rows that were deleted, and the old form of those that were updated.
    deleted: Option<DataFrame>,
    /// Says which file is being read for the second time, if one is.
    rewritten: Option<String>,
    /// Rows from the output's own quarantine, if this is a replay.
    replayed: Option<Option<DataFrame>>,
    next: Next,
}

/// What is left to read after a batch.
#[derive(Clone, Copy, Default)]
pub(crate) struct Backlog {
    /// Whether another batch should follow at once.
    pub(crate) more: bool,
    /// In the input's own units.
    pub(crate) lag: Option<u64>,
}

/// Where the cursor goes if the batch is committed.
enum Next {
    Known(Position),
    Files(files::Next),
    Mark(Box<mark::Next>),
}

impl Batch {
    /// Whether some of its rows were in an earlier batch too.
    pub(crate) fn rereads(&self) -> bool {
        self.again.is_some() || self.rewritten.is_some()
    }

    fn new(rows: DataFrame, everything: bool, next: Next) -> Self {
        let backlog = Backlog { more: false, lag: Some(0) };
        Self {
            rows,
            everything,
            is_empty: false,
            backlog,
            reach: None,
            again: None,
            deleted: None,
            rewritten: None,
            replayed: None,
            next,
        }
    }
}

impl Intake<'_> {
    fn cursor(&self) -> Option<&Cursor> {
        self.output.last.as_ref()?.cursor.as_ref()
    }

    /// The newest values that `fresh` rules have seen, where finding them again would mean reading old files.
    pub(crate) fn newest(&self) -> BTreeMap<String, i64> {
        let cursor = self
            .cursor()
            .filter(|cursor| !self.refresh && matches!(cursor.position, Position::Files(_) | Position::Source { .. }));
        cursor.map(|cursor| cursor.newest.clone()).unwrap_or_default()
    }

    fn is_log(&self) -> bool {
        self.entity.source().is_some_and(|source| source.is_log())
    }

    /// The watermark that the next batch is judged by.
    pub(crate) fn watermark(&self) -> Option<i64> {
        self.cursor().filter(|_| !self.refresh)?.watermark
    }

    /// The watermark after a batch whose newest passing row has the time `passed`.
    pub(crate) fn watermark_after(&self, passed: Option<&ScalarValue>) -> Result<Option<i64>> {
        let Some(watermark) = &self.incremental.watermark else { return Ok(None) };
        let newest = passed.map(micros).transpose()?.flatten();
        Ok(newest.map(|newest| newest.saturating_sub(watermark.delay.as_micros() as i64)).max(self.watermark()))
    }

    /// What is new, or `None` if nothing is.
    pub(crate) async fn batch(&self) -> Result<Option<Batch>> {
        let position = self.position().await?;
        match (&self.incremental.column, &self.contents, position) {
            (Some(column), _, None) => mark::batch(self, column, None).await,
            (Some(column), _, Some(Position::Mark(mark))) if mark.column == *column => {
                mark::batch(self, column, Some(mark)).await
            }
            (None, Contents::Files(files), None | Some(Position::Files(_))) => files::batch(self, files).await,
            (None, Contents::Table(table), None) => versions::batch(self, table, None).await,
            (None, Contents::Table(table), Some(Position::Version { table_id, version })) => {
                versions::batch(self, table, Some((table_id, *version))).await
            }
            (None, Contents::Connected(source), None) => offsets::batch(self, &**source, None).await,
            (None, Contents::Connected(source), Some(Position::Source { kind, cursor }))
                if *kind == self.entity.kind_name() =>
            {
                offsets::batch(self, &**source, Some(cursor)).await
            }
            _ => Err(Kind::Refused.error(format!("the output found its new rows in another way until now; {REBUILD}"))),
        }
    }

    /// Where to go on from, once it is clear that the output is still what the cursor describes.
    async fn position(&self) -> Result<Option<&Position>> {
        let refuse = |problem: String| Err(Kind::Refused.error(format!("{problem}; {REBUILD}")));
        match self.cursor() {
            _ if self.refresh => Ok(None),
            None if self.write == Write::Append && !self.output.table.files().is_empty() => refuse(
                "the output was not built incrementally, so appending all of the input would double its rows".into(),
            ),
            None => Ok(None),
            Some(cursor) if cursor.entity != self.entity.id.as_str() => {
                refuse(format!("the output was built from `{}`, and now reads `{}`", cursor.entity, self.entity.id))
            }
            Some(_) if self.output.meddling().await? == Meddling::Restored => {
                refuse("the output was restored to an older version, so it lacks rows that count as read".into())
            }
            Some(cursor) => Ok(Some(&cursor.position)),
        }
    }

    /// The cursor's next position, and what is to be reported about it. `passed` is the greatest
    /// value of the mark's column among the rows that passed.
    pub(crate) async fn advance(
        &self,
        batch: &Batch,
        passed: Option<ScalarValue>,
    ) -> Result<(Position, Option<Finding>)> {
        match &batch.next {
            Next::Known(position) => Ok((position.clone(), None)),
            Next::Files(next) => Ok((next.position(self).await?, None)),
            Next::Mark(next) => next.position(self, passed).await,
        }
    }

    /// The columns found so far in an input that declares none.
    pub(crate) fn known_columns(&self) -> Guess {
        let log = self.output.last.as_ref().and_then(|last| last.file_log()).filter(|_| !self.refresh);
        log.map(|log| log.columns.clone()).unwrap_or_default()
    }

    /// All the input's rows, which must still include all that were ever read.
    async fn whole(&self) -> Result<DataFrame> {
        self.whole_of(&self.contents).await
    }

    async fn whole_of(&self, contents: &Contents) -> Result<DataFrame> {
        match contents {
            Contents::Files(files) if self.incremental.column.is_none() => files::whole(self, files, false).await,
            contents => self.sources.whole(self.entity, contents).await,
        }
    }

    /// The input as far as the cursor has got. What came later has not been judged yet.
    async fn as_read(&self) -> Result<DataFrame> {
        match (&self.contents, self.cursor().map(|cursor| &cursor.position)) {
            (Contents::Files(files), Some(Position::Files(_))) => files::whole(self, files, true).await,
            (Contents::Table(table), Some(Position::Version { table_id, version })) if table.id() == Some(table_id) => {
                self.sources.whole(self.entity, &Contents::Table(table.load(Some(*version)).await?)).await
            }
            _ => Err(Kind::Refused
                .error(format!("`{}` is no longer what the output was built from; {REBUILD}", self.entity.id))),
        }
    }

    /// Acts on rows that changed after they were read. It returns `Ok` if they are to be ignored.
    fn rewritten(&self, what: &str) -> Result<()> {
        let id = &self.entity.id;
        if self.incremental.on_change == OnChange::Ignore {
            self.sources.notes.warn(format!("{id}: {what}; `on_change = ignore` leaves the stored rows as they are"));
            return Ok(());
        }
        Err(self.gap(&format!("{what}, which this pipe cannot carry into its output"), " or `on_change = ignore`"))
    }

    /// The error for an input that cannot be followed on from the cursor.
    fn gap(&self, what: &str, other_way: &str) -> Error {
        let kind = if self.incremental.on_change == OnChange::Refresh { Kind::Refresh } else { Kind::Refused };
        kind.error(format!(
            "{}: {what}; {REBUILD}, or decide beforehand with `on_change = refresh`{other_way}",
            self.entity.id
        ))
    }
}

impl Contents {
    pub(crate) fn state(&self) -> InputState {
        match self {
            Self::Connected(_) => InputState::Absent,
            Self::Files(files) => InputState::Files { digest: listing::digest(files) },
            Self::Table(table) => table
                .id()
                .zip(table.version())
                .map_or(InputState::Absent, |(id, version)| InputState::Table { id: id.to_owned(), version }),
        }
    }

    /// Whether it has the rows that it had in the state `then`. A compaction changes none.
    pub(crate) async fn is_as(&self, then: &InputState) -> Result<bool> {
        Ok(match (self, then) {
            (Self::Table(table), InputState::Table { id, version })
                if table.id() == Some(id) && table.version() > Some(*version) =>
            {
                table.changes_since(*version).await?.is_some_and(|changes| changes.is_empty() && !changes.redefined)
            }
            (Self::Connected(_), _) => false,
            _ => self.state() == *then,
        })
    }
}
