//! What happened to a table between two versions, read from its commits.

use std::collections::HashMap;

use datafusion::arrow::datatypes::DataType;
use datafusion::functions_aggregate::expr_fn::sum;
use datafusion::object_store::ObjectStoreExt;
use datafusion::prelude::{DataFrame, SessionContext, abs, cast, ident, lit, range};
use deltalake::kernel::{Action, Add};
use futures::{StreamExt, TryStreamExt};
use kindling_base::error::{Error, Result};
use kindling_base::exec::frames;
use kindling_base::exec::spool::Spool;
use kindling_base::hidden::internal;

use super::{Layout, Table, paths, vectors};

/// The files that commits added and removed to change data. A compaction changes none.
#[derive(Default)]
pub(crate) struct Changes {
    /// The added files, each with a version whose snapshot holds it.
    added: Vec<(u64, Add)>,
    removed: Vec<(u64, Add)>,
    /// Whether the schema or the partitioning may have changed.
    pub(crate) redefined: bool,
    /// Whether an older version was restored.
    pub(crate) restored: bool,
    /// Whether any commit changed data, even if a later one undid it.
    pub(crate) any_data: bool,
    /// Whether any commit left the table without a change feed.
    pub(crate) feed_went_off: bool,
    /// The version of the last commit.
    pub(crate) last: Option<u64>,
}

/// How many added rows and files make one batch. `None` is no limit.
#[derive(Clone, Copy, Default)]
pub(crate) struct ChangeLimits {
    pub(crate) rows: Option<u64>,
    pub(crate) files: Option<u64>,
    /// Whether a commit that removes rows counts as if it changed none.
    pub(crate) skips_change_commits: bool,
    /// Whether a file that came and went within the range is among the added and the removed ones.
    pub(crate) keeps_transient_files: bool,
}

impl Changes {
    /// The changes after `version`, or `None` if the log no longer has them all.
    pub(crate) async fn since(table: &Table, version: u64) -> Result<Option<Self>> {
        Self::read(table, version + 1, ChangeLimits::default()).await
    }

    /// The changes from version `first` on, or `None` if the log no longer has them all. It stops after the commit with
    /// which the added rows or files reach `limits`.
    pub(crate) async fn read(table: &Table, first: u64, limits: ChangeLimits) -> Result<Option<Self>> {
        let versions = first..table.version().map_or(0, |latest| latest + 1);
        let read = |version| async move { Ok::<_, Error>((version, table.log.read_commit_entry(version).await?)) };
        let mut commits = futures::stream::iter(versions).map(read).buffered(16);
        let mut changes = Self::default();
        let mut rows_added = 0;
        while let Some((version, commit)) = commits.try_next().await? {
            let Some(commit) = commit else { return Ok(None) };
            let mut before: Option<Vec<Add>> = None;
            let added_before = changes.added.len();
            for action in deltalake::logstore::get_actions(version, &commit)? {
                match action {
                    Action::Add(file) if file.data_change => changes.added.push((version, file)),
                    Action::Remove(remove) if remove.data_change => {
                        let file = match (remove.size, remove.partition_values) {
                            // A file with a vector is read by its number of rows, which only the snapshot has.
                            (Some(size), Some(partition_values)) if remove.deletion_vector.is_none() => {
                                Some(Add { path: remove.path, size, partition_values, ..Add::default() })
                            }
                            // A writer may leave these out, and then only the older snapshot has them.
                            _ => {
                                if before.is_none() {
                                    before = Some(table.load(Some(version - 1)).await?.files());
                                }
                                before.iter().flatten().find(|file| file.path == remove.path).cloned()
                            }
                        };
                        changes.removed.extend(file.map(|file| (version - 1, file)));
                    }
                    Action::Metadata(metadata) => {
                        let feed = metadata.configuration().get(super::change_feed::PROPERTY);
                        changes.feed_went_off |= feed.is_none_or(|value| !value.eq_ignore_ascii_case("true"));
                        changes.redefined = true;
                    }
                    Action::CommitInfo(info) => changes.restored |= info.operation.as_deref() == Some("RESTORE"),
                    _ => {}
                }
            }
            if limits.skips_change_commits && !changes.removed.is_empty() {
                changes.added.truncate(added_before);
                changes.removed.clear();
            }
            changes.last = Some(version);
            changes.any_data = changes.any_data || !changes.is_empty();
            let added = changes.added.iter().filter(|(at, _)| limits.rows.is_some() && *at == version);
            rows_added +=
                added.map(|(_, file)| super::stats::rows(std::slice::from_ref(file)).unwrap_or(0)).sum::<u64>();
            if limits.rows.is_some_and(|most| rows_added >= most)
                || limits.files.is_some_and(|most| changes.added.len() as u64 >= most)
            {
                changes.cancel_out();
                if !changes.is_empty() {
                    break;
                }
            }
        }
        if !limits.keeps_transient_files {
            changes.cancel_out();
        }
        Ok(Some(changes))
    }

    /// Forgets each file that came and went within the range.
    fn cancel_out(&mut self) {
        let identity = |file: &Add| {
            (file.path.clone(), file.deletion_vector.as_ref().map(|dv| (dv.path_or_inline_dv.clone(), dv.offset)))
        };
        let mut net = HashMap::<_, i64>::new();
        for (files, sign) in [(&self.added, 1), (&self.removed, -1)] {
            files.iter().for_each(|(_, file)| *net.entry(identity(file)).or_default() += sign);
        }
        for (files, sign) in [(&mut self.added, 1), (&mut self.removed, -1)] {
            files.retain(|(_, file)| {
                let left = net.entry(identity(file)).or_default();
                let keep = *left * sign > 0;
                *left -= sign * i64::from(keep);
                keep
            });
        }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.added.is_empty() && self.removed.is_empty()
    }

    pub(crate) fn removes_rows(&self) -> bool {
        !self.removed.is_empty()
    }

    /// About how many bytes [`rows`](Self::rows) reads of the removed files. One that comes back has only lost some rows.
    pub(crate) fn removed_bytes(&self) -> u64 {
        let back: HashMap<_, _> = self.added.iter().map(|(_, file)| (&file.path, file)).collect();
        let deleted = |file: &Add| file.deletion_vector.as_ref().map_or(0, |vector| vector.cardinality);
        let bytes =
            |file: &Add| match back.get(&file.path).and_then(|new| Some((*new, super::stats::rows_written(new)?))) {
                Some((new, rows)) => deleted(new).abs_diff(deleted(file)) * (file.size as u64 / rows.max(1) + 1),
                None => file.size as u64,
            };
        self.removed.iter().map(|(_, file)| bytes(file)).sum()
    }

    /// The files that [`rows`](Self::rows) reads.
    pub(crate) fn files(&self) -> impl Iterator<Item = &Add> {
        self.added.iter().chain(&self.removed).map(|(_, file)| file)
    }

    /// Whether a vacuum has deleted any of the added or removed files.
    pub(crate) async fn vacuumed(&self, table: &Table) -> Result<bool> {
        for file in self.files() {
            let vector = file.deletion_vector.as_ref().map(paths::of_deletion_vector).transpose()?.flatten();
            for path in vector.iter().chain([&file.path]) {
                if kindling_base::storage::found(table.store.head(&table.locate(path)?).await)?.is_none() {
                    return Ok(true);
                }
            }
        }
        Ok(false)
    }

    /// The inserted rows, and the deleted ones if there are any. An update is one of each. A rewritten file holds
    /// mostly unchanged rows, and those cancel out.
    pub(crate) async fn rows(&self, table: &Table, session: &SessionContext) -> Result<(DataFrame, Option<DataFrame>)> {
        let layout = &table.layout()?.ok_or_else(|| Error::msg(format!("{table} does not exist")))?;
        let mut added = self.added.clone();
        let mut removed = self.removed.clone();
        vectors::narrow(table, removed.iter_mut().map(|(_, file)| file), added.iter_mut().map(|(_, file)| file))
            .await?;
        let added = scan_at_versions(table, session, layout, &added).await?;
        if self.removed.is_empty() {
            return Ok((added, None));
        }
        let removed = scan_at_versions(table, session, layout, &removed).await?;
        let net = internal(NET_COPIES);
        let copy = internal("copy");
        let columns: Vec<_> = layout.schema.fields().iter().map(|field| ident(field.name())).collect();
        let balance = Spool::of(net_copies(added, removed)?).await?.frame(session)?;
        let side = |filter| {
            let copies = range(lit(0_i64), cast(abs(ident(&net)), DataType::Int64), lit(1_i64));
            let rows = frames::with_columns(balance.clone().filter(filter)?, vec![(copy.clone(), copies)])?;
            frames::project(rows.unnest_columns(&[&copy])?, columns.clone())
        };
        let deleted = side(ident(&net).lt(lit(0)))?;
        let any_deleted = frames::first_row(deleted.clone()).await?.is_some();
        Ok((side(ident(&net).gt(lit(0)))?, any_deleted.then_some(deleted)))
    }
}

const NET_COPIES: &str = "net";

/// The rows that `added` and `removed` hold a different number of, each with that difference in a hidden column.
pub(crate) fn net_copies(added: DataFrame, removed: DataFrame) -> Result<DataFrame> {
    let net = internal(NET_COPIES);
    let columns = added.schema().fields().iter().map(|field| ident(field.name())).collect();
    let signed = |rows, sign: i64| frames::with_columns(rows, vec![(net.clone(), lit(sign))]);
    let sums = signed(added, 1)?.union(signed(removed, -1)?)?.aggregate(columns, vec![sum(ident(&net)).alias(&net)])?;
    Ok(sums.filter(ident(&net).not_eq(lit(0)))?)
}

/// The rows of `files`, each of which comes with a version whose snapshot holds it.
async fn scan_at_versions(
    table: &Table,
    session: &SessionContext,
    layout: &Layout,
    files: &[(u64, Add)],
) -> Result<DataFrame> {
    let (with_snapshot, plain): (Vec<_>, Vec<_>) =
        files.iter().cloned().partition(|(_, file)| table.needs_snapshot(file));
    let mut rows = table.scan(session, layout, plain.into_iter().map(|(_, file)| file).collect()).await?;
    for group in with_snapshot.chunk_by(|a, b| a.0 == b.0) {
        let files = group.iter().map(|(_, file)| file.clone()).collect();
        rows = rows.union(table.load(Some(group[0].0)).await?.scan(session, layout, files).await?)?;
    }
    Ok(rows)
}
