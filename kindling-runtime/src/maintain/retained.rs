//! The versions of a table that must stay readable, and the files that they name.
//!
//! A version is retained if the table had it at any time within the retention, or if a pipe has yet to read it.

use std::collections::{BTreeSet, HashMap};
use std::time::Duration;

use chrono::{DateTime, TimeDelta, Utc};
use deltalake::kernel::{Action, DeletionVectorDescriptor};
use deltalake::table::config::TablePropertiesExt;
use futures::{StreamExt, TryStreamExt};
use kindling_base::error::{Error, Result};

use kindling_connectors::export;

use super::Maintain;
use super::log_listing::LogListing;
use crate::commit::Output;
use crate::commit::fingerprint::InputState;
use crate::commit::manifest::Position;
use crate::delta::{Table, paths};

/// A stream makes too many commits to read them all each hour. Those before the newest so many are left to the
/// tombstones, where the table keeps these for long enough.
const NEWEST_COMMITS: usize = 2_000;

/// The old versions that pipes still need, by table id.
#[derive(Default)]
pub(super) struct RetainedVersions {
    /// Incremental pipes will read the files of every change after this version.
    cursors: HashMap<String, u64>,
    /// Any pipe may read the log after this version.
    oldest: HashMap<String, u64>,
}

impl RetainedVersions {
    pub(super) fn add_output(&mut self, output: &Output) {
        let (Some(last), Some(own)) = (&output.last, output.table.id()) else { return };
        lower(&mut self.oldest, own, last.version);
        for state in last.fingerprint.inputs.values() {
            match state {
                InputState::Table { id, version } => {
                    lower(&mut self.oldest, id, *version);
                    if last.followed.is_some() {
                        lower(&mut self.cursors, id, *version);
                    }
                }
                InputState::Absent | InputState::Files { .. } => {}
            }
        }
        if let Some(Position::Version { table_id, version }) = last.cursor.as_ref().map(|cursor| &cursor.position) {
            lower(&mut self.cursors, table_id, *version);
            lower(&mut self.oldest, table_id, *version);
        }
    }

    /// An export will read the files of every change after the version that it has.
    pub(super) fn add_export(&mut self, position: &export::Position) {
        lower(&mut self.cursors, &position.table_id, position.version);
        lower(&mut self.oldest, &position.table_id, position.version);
    }

    pub(super) fn oldest(&self, table: &Table) -> Option<u64> {
        self.oldest.get(table.id()?).copied()
    }

    /// The decoded paths of the files that the retained versions of `table` name. An error means that they are not known.
    ///
    /// Tombstones alone would not do. A checkpoint drops them after the table's own retention, which may be shorter than
    /// `retention`, or may have been. And they do not tell of deletion vectors, so `has_vectors` has every commit read.
    pub(super) async fn files(
        &self,
        table: &Table,
        retention: TimeDelta,
        has_vectors: bool,
    ) -> Result<BTreeSet<String>> {
        let cutoff = Utc::now() - retention;
        let mut named = NamedFiles::default();
        let Some(state) = table.state() else { return Ok(named.0) };
        table.files().into_iter().try_for_each(|file| named.add(file.path, file.deletion_vector))?;
        for tombstone in state.all_tombstones(&table.log).try_collect::<Vec<_>>().await? {
            if tombstone.deletion_timestamp().is_some_and(|removed| removed > cutoff.timestamp_millis()) {
                named.add(tombstone.path().into_owned(), None)?;
            }
        }

        let listing = LogListing::of(table).await?;
        let commits = listing.commits();
        let unread = self.cursors.get(state.metadata().id()).map_or(u64::MAX, |cursor| cursor + 1);
        let recent = commits.iter().find(|(_, written)| **written > cutoff).map_or(u64::MAX, |(version, _)| *version);
        let tombstones_suffice = !has_vectors && retention <= own_retention(table);
        let read = |version| async move { Ok::<_, Error>((version, table.log.read_commit_entry(version).await?)) };
        let mut entries = futures::stream::iter((0..=state.version()).rev()).map(read).buffered(16).enumerate();
        while let Some((count, entry)) = entries.next().await {
            let (version, Some(entry)) = entry? else {
                // The versions before a gap are gone, unless one has a checkpoint to be read from.
                let first = state.version().saturating_sub(count as u64);
                return match listing.checkpoints().range(..first).next() {
                    Some((old, _)) if !tombstones_suffice => Err(Error::msg(format!(
                        "the log has a checkpoint of version {old}, and lacks the commit {first} after it"
                    ))),
                    _ => Ok(named.0),
                };
            };
            let actions = deltalake::logstore::get_actions(version, &entry)?;
            let is_recent = version >= recent || actions.iter().filter_map(time_of).any(|time| time > cutoff);
            if version < unread && (!is_recent || (tombstones_suffice && count >= NEWEST_COMMITS)) {
                break;
            }
            actions.into_iter().try_for_each(|action| named.add_action(action))?;
        }
        Ok(named.0)
    }
}

fn lower(versions: &mut HashMap<String, u64>, id: &str, version: u64) {
    versions.entry(id.to_owned()).and_modify(|oldest| *oldest = version.min(*oldest)).or_insert(version);
}

/// When the writer says that an action was taken. A copy of the log may have given its files other times.
fn time_of(action: &Action) -> Option<DateTime<Utc>> {
    DateTime::from_timestamp_millis(match action {
        Action::CommitInfo(info) => info.timestamp?,
        Action::Remove(file) => file.deletion_timestamp?,
        _ => return None,
    })
}

#[derive(Default)]
struct NamedFiles(BTreeSet<String>);

impl NamedFiles {
    fn add(&mut self, path: String, vector: Option<DeletionVectorDescriptor>) -> Result<()> {
        self.0.insert(path);
        self.0.extend(vector.as_ref().map(paths::of_deletion_vector).transpose()?.flatten());
        Ok(())
    }

    fn add_action(&mut self, action: Action) -> Result<()> {
        match action {
            Action::Add(file) => self.add(file.path, file.deletion_vector),
            Action::Remove(file) => self.add(file.path, file.deletion_vector),
            Action::Cdc(file) => self.add(file.path, None),
            _ => Ok(()),
        }
    }
}

/// How long files that no version names are kept.
pub(super) fn retention(table: &Table, options: &Maintain) -> TimeDelta {
    options.retain.map_or_else(|| own_retention(table), as_time_delta)
}

fn own_retention(table: &Table) -> TimeDelta {
    let properties = table.state().map(|state| state.table_config().clone()).unwrap_or_default();
    as_time_delta(properties.deleted_file_retention_duration())
}

/// It is at most a century, so that it can be subtracted from the time.
pub(super) fn as_time_delta(retention: Duration) -> TimeDelta {
    TimeDelta::from_std(retention).unwrap_or(TimeDelta::MAX).min(TimeDelta::days(36_500))
}
