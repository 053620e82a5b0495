//! Finds what is new in a pipe's input, and makes the pipe's plan right for it.

pub(crate) mod event_time;
pub(crate) mod files;
mod flow;
pub(crate) mod held;
pub(crate) mod log;
pub(crate) mod mark;
mod offsets;
pub(crate) mod recompute;
pub(crate) mod replay;
pub(crate) mod restate;
mod versions;
pub(crate) mod watermark;

use std::collections::BTreeMap;
use std::sync::atomic::AtomicBool;

use datafusion::common::ScalarValue;
use datafusion::prelude::{DataFrame, Expr};
use kindling_base::error::{Error, ErrorKind, Result};
use kindling_core::entity::Entity;
use kindling_core::pipe::{Incremental, OnChange};
use kindling_core::write::Write;
use kindling_formats::InferredType;

use crate::commit::manifest::{Cursor, Position};
use crate::commit::{ExternalChange, Output};
use crate::delta::changes::Changes;
use crate::judge::verdict::Finding;
use crate::read::{Contents, Sources};

pub(crate) use self::flow::{is_marker, marked, reads_marker};

const REBUILD: &str = "rebuild the output with `--full-refresh`";

/// An incremental pipe's input, and what its output knows of it.
pub(crate) struct IncrementalInput<'a> {
    pub(crate) sources: &'a Sources,
    pub(crate) entity: &'a Entity,
    pub(crate) contents: Contents,
    /// Whether the input has one row for each value of its `merge_columns`.
    pub(crate) keyed: bool,
    pub(crate) incremental: &'a Incremental,
    pub(crate) write: Write,
    /// The column that orders the output's versions of a key.
    pub(crate) sequence_by: Option<&'a str>,
    pub(crate) output: &'a Output,
    pub(crate) output_entity: &'a Entity,
    /// Whether the pipe has `delete_when`.
    pub(crate) has_deletes: bool,
    /// Whether its commits are not kept, as under `--no-write`.
    pub(crate) is_dry: bool,
    pub(crate) refresh: bool,
    /// Whether a refresh may lose what cannot be read again.
    pub(crate) may_lose_data: bool,
    /// When the pipe began to catch up.
    pub(crate) as_of: std::time::SystemTime,
    /// Whether a file that has only just been written is left for a later batch.
    pub(crate) waits_for_recent_files: bool,
    /// The time of the attempt, in microseconds.
    pub(crate) now: i64,
    /// The time up to which it has all that its sources had, in microseconds.
    pub(crate) complete_until: i64,
    /// Whether it is a table that has got further in some partitions of its messages than in others.
    pub(crate) is_uneven: bool,
    /// Is set once its source has said that no more rows will come.
    pub(crate) has_ended: AtomicBool,
}

/// The rows that one commit takes in.
pub(crate) struct Batch {
    pub(crate) rows: DataFrame,
    /// Whether they are all the input's rows, as at the first run.
    pub(crate) is_whole_input: bool,
    /// Whether it is known to have none, and only moves the cursor.
    pub(crate) is_empty: bool,
    pub(crate) backlog: Backlog,
    /// The input as far as this batch goes, if that may not be all of it.
    input_so_far: Option<Contents>,
    /// A filter for the rows that may have been judged in an earlier batch.
    pub(crate) reread_filter: Option<Expr>,
    /// The rows that were deleted, and the old form of those that were updated.
    deleted: Option<DataFrame>,
    /// Whether the keys of the changed rows must be computed again from the whole input.
    needs_whole_input: bool,
    /// Says which file is being read for the second time, if one is.
    rewritten: Option<String>,
    /// Rows from the output's own quarantine, if this is a replay.
    replayed: Option<Option<DataFrame>>,
    /// The partitions that may give more rows, and whether each has rows waiting, if the input has told.
    partitions: Option<BTreeMap<String, bool>>,
    /// Whether the input was asked for new rows. Otherwise the watermark stays, since rows may be waiting.
    has_looked: bool,
    next: Next,
}

/// What is left to read after a batch.
#[derive(Clone, Copy, Default)]
pub(crate) struct Backlog {
    /// Whether another batch should follow at once.
    pub(crate) more: bool,
    /// How much is unread, in the input's own units: files, versions or messages.
    pub(crate) lag: Option<u64>,
    /// Whether the input will never have more.
    pub(crate) has_ended: bool,
}

/// Where the cursor goes if the batch is committed.
enum Next {
    Known(Position),
    Files(files::Next),
    Mark(Box<mark::Next>),
}

impl Batch {
    /// The `rows` of a commit that leaves the cursor at `position`.
    fn at(output: &Output, position: &Position, rows: DataFrame) -> Self {
        let position = match position {
            Position::Files(log) => files::unchanged_position(output, log),
            Position::Version { .. } | Position::Mark(_) | Position::Source { .. } => position.clone(),
        };
        Self { has_looked: false, ..Self::new(rows, false, Next::Known(position)) }
    }

    /// Whether some of its rows were in an earlier batch too.
    pub(crate) fn rereads(&self) -> bool {
        self.reread_filter.is_some() || self.rewritten.is_some()
    }

    fn new(rows: DataFrame, is_whole_input: bool, next: Next) -> Self {
        let backlog = Backlog { lag: Some(0), ..Backlog::default() };
        Self {
            rows,
            is_whole_input,
            is_empty: false,
            backlog,
            input_so_far: None,
            reread_filter: None,
            deleted: None,
            needs_whole_input: false,
            rewritten: None,
            replayed: None,
            partitions: None,
            has_looked: true,
            next,
        }
    }
}

impl IncrementalInput<'_> {
    pub(crate) fn cursor(&self) -> Option<&Cursor> {
        self.output.last.as_ref()?.cursor.as_ref()
    }

    /// The newest values that `fresh` rules have seen, where finding them again would mean reading old files.
    pub(crate) fn newest(&self) -> BTreeMap<String, i64> {
        let cursor = self
            .cursor()
            .filter(|cursor| !self.refresh && matches!(cursor.position, Position::Files(_) | Position::Source { .. }));
        cursor.map(|cursor| cursor.newest.clone()).unwrap_or_default()
    }

    pub(crate) fn is_log(&self) -> bool {
        self.entity.source().is_some_and(|source| source.is_log())
    }

    /// The watermark that the next batch is judged by.
    pub(crate) fn watermark(&self) -> Option<i64> {
        self.cursor().filter(|_| !self.refresh)?.watermark
    }

    /// Whether its rows carry their partition as far as the gate, for the watermark.
    fn tells_partitions(&self) -> bool {
        self.incremental.watermark.is_some()
            && self.entity.source().is_some_and(|source| source.format.has_partitions())
    }

    /// The next batch of new rows, or `None` if nothing is new.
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
                versions::batch(self, table, Some(versions::LastRead { table_id, version: *version })).await
            }
            (None, Contents::Connected(source), None) => offsets::batch(self, &**source, None).await,
            (None, Contents::Connected(source), Some(Position::Source { kind, cursor }))
                if *kind == self.entity.kind_name() =>
            {
                offsets::batch(self, &**source, Some(cursor)).await
            }
            (None, Contents::Database(database), None) if let Some(log) = database.log() => {
                log::first_batch(self, log).await.map(Some)
            }
            (None, Contents::Database(database), Some(Position::Source { kind, cursor }))
                if let Some(log) = database.log().filter(|_| *kind == self.entity.kind_name()) =>
            {
                log::batch(self, log, cursor).await
            }
            (_, Contents::Files(_) | Contents::Table(_) | Contents::Connected(_) | Contents::Database(_), _) => {
                let problem = format!("the output found its new rows in another way until now; {REBUILD}");
                Err(ErrorKind::Refused.error(problem))
            }
        }
    }

    /// The position to go on from, once it is clear that the output is still what the cursor describes.
    async fn position(&self) -> Result<Option<&Position>> {
        let refuse = |problem: String| Err(ErrorKind::Refused.error(format!("{problem}; {REBUILD}")));
        match self.cursor() {
            _ if self.refresh => Ok(None),
            None if self.write.appends() && !self.output.table.files().is_empty() => refuse(
                "the output was not built incrementally, so appending all of the input would double its rows".into(),
            ),
            None => Ok(None),
            Some(cursor) if cursor.entity != self.entity.id.as_str() => {
                refuse(format!("the output was built from `{}`, and now reads `{}`", cursor.entity, self.entity.id))
            }
            Some(_) if self.output.external_change().await? == ExternalChange::Restored => {
                let how = "restored to an older version, or changed by commits that its log no longer has";
                refuse(format!("the output was {how}, so it may lack rows that count as read"))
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
    pub(crate) fn known_columns(&self) -> InferredType {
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
            Contents::Files(_) | Contents::Table(_) | Contents::Connected(_) | Contents::Database(_) => {
                self.sources.whole(self.entity, contents).await
            }
        }
    }

    /// The input as far as the cursor has got. What came later has not been judged yet.
    async fn as_read(&self) -> Result<DataFrame> {
        match (&self.contents, self.cursor().map(|cursor| &cursor.position)) {
            (Contents::Files(files), Some(Position::Files(_))) => files::whole(self, files, true).await,
            (Contents::Table(table), Some(Position::Version { table_id, version })) if table.id() == Some(table_id) => {
                // After a compaction, the files of the version that was read may be gone.
                let is_latest = Changes::since(table, *version).await?.is_some_and(|changes| changes.is_empty());
                let table = if is_latest { table.clone() } else { table.load(Some(*version)).await? };
                self.sources.whole(self.entity, &Contents::Table(table)).await
            }
            (Contents::Files(_) | Contents::Table(_) | Contents::Connected(_) | Contents::Database(_), _) => {
                Err(ErrorKind::Refused
                    .error(format!("`{}` is no longer what the output was built from; {REBUILD}", self.entity.id)))
            }
        }
    }

    /// Acts on rows that changed after they were read. It returns `Ok` if they are to be ignored.
    fn allow_rewritten(&self, what: &str) -> Result<()> {
        let id = &self.entity.id;
        if self.incremental.on_change == OnChange::Ignore {
            self.sources
                .warnings
                .warn(format!("{id}: {what}; `on_change = ignore` leaves the stored rows as they are"));
            return Ok(());
        }
        Err(self.cannot_continue(
            &format!("{what}, which this pipe cannot carry into its output"),
            " or `on_change = ignore`",
        ))
    }

    /// The error for an input that cannot be followed on from the cursor.
    fn cannot_continue(&self, what: &str, other_remedy: &str) -> Error {
        let kind =
            if self.incremental.on_change == OnChange::Refresh { ErrorKind::Refresh } else { ErrorKind::Refused };
        kind.error(format!("{what}; {REBUILD}, or decide beforehand with `on_change = refresh`{other_remedy}"))
            .in_entity(&self.entity.id)
    }
}
