//! What Kindling keeps beside the Delta log. `docs/storage.md` describes the format.
//!
//! Users' warehouses hold these files, so a field may be added with a default, and none may
//! be renamed or given another meaning without a new [`FORMAT`].

use std::collections::{BTreeMap, BTreeSet};

use chrono::{DateTime, Utc};
use datafusion::object_store::path::Path;
use datafusion::object_store::{self, ObjectStoreExt, PutMode};
use deltalake::kernel::{Action, Add};
use kindling_base::error::{ErrorKind, Result};
use kindling_base::storage;
use kindling_core::write::Write;
use kindling_formats::InferredType;
use kindling_formats::listing::SourceFile;
use serde::{Deserialize, Serialize};

use super::fingerprint::Fingerprint;
use crate::delta::Table;

pub(crate) const FORMAT: u32 = 1;

/// The files beside the manifests that never expire: a stream's lease, the id that a sink last took, and
/// the versions that the exports have.
pub(crate) const LEASE: &str = "stream";
pub(crate) const DELIVERED: &str = "delivered";
pub(crate) const EXPORTED: &str = "exported";

/// The record of one commit of a pipe. Its number is the commit's transaction version.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(crate) struct Manifest {
    pub(crate) format: u32,
    pub(crate) run_id: String,
    /// The time of the commit, which is later than that of every earlier manifest. The commit's quarantined rows carry
    /// it.
    pub(crate) stamp: DateTime<Utc>,
    /// The version of the table that the commit made.
    pub(crate) version: u64,
    /// The rows that the table then had.
    pub(crate) rows: Option<u64>,
    pub(crate) fingerprint: Fingerprint,
    pub(crate) cursor: Option<Cursor>,
    pub(crate) quarantine: Quarantine,
    /// The first release stored none.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) written_as: Option<WrittenAs>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) followed: Option<Followed>,
    /// The files with the key and the sequence of each delete, below [`held_folder`].
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) tombstones: Vec<Add>,
}

/// The write mode and the key of a commit.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct WrittenAs {
    pub(crate) write: Write,
    pub(crate) merge_columns: Vec<String>,
}

/// What a pipe with `incremental = all` needs to know besides its fingerprint.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(crate) struct Followed {
    /// The files of each input that has any, by the input's id.
    pub(crate) files: BTreeMap<String, FileVersions>,
    pub(crate) totals: Option<StoredTotals>,
}

/// The size of each file and the time of its last modification, by its key.
pub(crate) type FileVersions = BTreeMap<String, (u64, i64)>;

/// The counts and sums of each group of one grouping.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct StoredTotals {
    /// Which of the plan's groupings it is, counted from the top.
    pub(crate) grouping: usize,
    /// The files, with paths below [`held_folder`].
    pub(crate) files: Vec<Add>,
}

/// How far an incremental pipe has read.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Cursor {
    pub(crate) entity: String,
    pub(crate) position: Position,
    /// The newest value read in each column that a `fresh` rule names, in microseconds.
    pub(crate) newest: BTreeMap<String, i64>,
    /// The watermark, in microseconds. A new row with an earlier time is late.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) watermark: Option<i64>,
    /// What the watermark follows from. An input without partitions counts as one, with an empty name.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub(crate) partitions: BTreeMap<String, PartitionTime>,
    /// Whether some partitions of the messages that the output comes from are read further than others. Older rows may
    /// then follow, so a watermark on the output waits.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(crate) is_uneven: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) held: Option<HeldFiles>,
    /// The versions of a Delta input, later than the position, that some rows were restated from.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) restated_from: Vec<u64>,
}

/// How far time has got in one partition, in microseconds.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) struct PartitionTime {
    /// The newest time among its rows that have passed.
    pub(crate) newest: Option<i64>,
    /// When it last had rows, by the clock.
    pub(crate) active_at: i64,
}

/// The files with the input rows that a grouping will need again.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(crate) struct HeldFiles {
    /// The files, with paths below [`held_folder`].
    pub(crate) files: Vec<Add>,
    /// The windows before this time, in microseconds, are closed, even if the files still have rows of theirs.
    pub(crate) closed_before: Option<i64>,
    /// The rows of the groups that are open. The first release stored none.
    #[serde(default)]
    pub(crate) rows: Option<u64>,
}

/// A place in an incremental input, in the terms of that kind of input.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Position {
    Files(FileLog),
    Version {
        table_id: String,
        version: u64,
    },
    Mark(Mark),
    /// What kind of connector was read, and its own cursor.
    Source {
        kind: String,
        cursor: String,
    },
}

/// The files that have been read. Most are listed in earlier manifests.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(crate) struct FileLog {
    /// The numbers of the earlier manifests that list files, oldest first. A later entry for a file overrides an
    /// earlier one.
    pub(crate) earlier: Vec<i64>,
    pub(crate) files: BTreeMap<String, FileRecord>,
    /// The columns found so far, if the source declares none.
    pub(crate) columns: InferredType,
}

/// The size, time and hash that a source file had when it was read. A file that was moved away counts as empty.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(crate) struct FileRecord {
    pub(crate) size: u64,
    /// The time of its last modification, in nanoseconds.
    pub(crate) modified: i64,
    pub(crate) xxh3: String,
}

impl FileRecord {
    /// Whether `file` has this size and this time.
    pub(crate) fn describes(&self, file: &SourceFile) -> bool {
        (self.size, self.modified) == (file.meta.size, file.modified())
    }
}

/// A column's high-water mark.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Mark {
    pub(crate) column: String,
    /// The mark as text. There is none until a row with a value has passed.
    pub(crate) value: Option<String>,
    /// The rows that the next run will not read, as the source had them.
    pub(crate) unread: BucketCounts,
    /// The files that the source has had, without which a refresh would lose rows.
    pub(crate) files: BTreeSet<String>,
    /// A database's digest of the rows that the next run will read again. While it holds, there is nothing new.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) digest: Option<String>,
}

/// Row counts by the hash bucket of a value. A deleted row masks an inserted one only if both are in one bucket.
pub(crate) type BucketCounts = BTreeMap<u16, u64>;

/// The state of a pipe's quarantine tables, each by the parameter name of its judged entity.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(crate) struct Quarantine {
    /// Rows that were quarantined before this are closed.
    pub(crate) open_since: DateTime<Utc>,
    /// For single tables, a later time that takes the place of `open_since`.
    pub(crate) reopened: BTreeMap<String, DateTime<Utc>>,
    /// The actions to commit to each quarantine table once the output is committed.
    pub(crate) pending: BTreeMap<String, Vec<Action>>,
}

/// The folder of the manifests of the table at `root`.
pub(crate) fn folder(root: &Path) -> Result<Path> {
    storage::below(root, "_kindling")
}

pub(crate) fn held_folder(table: &Table) -> Result<Path> {
    storage::below(&folder(&table.root)?, "held")
}

pub(crate) fn path(table: &Table, number: i64) -> Result<Path> {
    storage::below(&folder(&table.root)?, &format!("{number:020}.json"))
}

impl Manifest {
    pub(crate) async fn load(table: &Table, number: i64) -> Result<Self> {
        #[derive(Deserialize)]
        struct Version {
            format: u32,
        }
        let path = path(table, number)?;
        let location = storage::display_path(&path);
        let lost = |problem: &dyn std::fmt::Display| {
            ErrorKind::Refused.error(format!("{location}, the record of what the table was built from, {problem}; restore it, or rebuild the table with `--full-refresh --force`"))
        };
        let bytes = storage::found(table.store.get(&path).await)?.ok_or_else(|| lost(&"is missing"))?.bytes().await?;
        let damaged = |error| lost(&format!("is damaged ({error})"));
        match serde_json::from_slice::<Version>(&bytes).map_err(damaged)?.format {
            format if format > FORMAT => Err(ErrorKind::Usage.error(format!(
                "{location} is in format {format}, and this version of Kindling reads up to {FORMAT}; upgrade Kindling"
            ))),
            _ => serde_json::from_slice(&bytes).map_err(damaged),
        }
    }

    /// Stores the manifest under the first free number from `number`, and returns that number.
    pub(super) async fn save(&self, table: &Table, mut number: i64) -> Result<i64> {
        while !self.create(table, number).await? {
            number += 1;
        }
        // Some object stores ignore the condition on a put, and then two runs would both commit.
        if table.version().is_none() && storage::is_remote(&table.root) && self.create(table, number).await? {
            return Err(ErrorKind::Refused.error(format!(
                "the store of {table} ignores `If-None-Match`, so commits would not be safe; upgrade it, or use another"
            )));
        }
        Ok(number)
    }

    /// Stores the manifest under `number`, or returns `false` if that is taken.
    async fn create(&self, table: &Table, number: i64) -> Result<bool> {
        match table
            .store
            .put_opts(&path(table, number)?, serde_json::to_vec(self)?.into(), PutMode::Create.into())
            .await
        {
            Err(object_store::Error::AlreadyExists { .. }) => Ok(false),
            saved => Ok(saved.map(|_| true)?),
        }
    }

    pub(crate) fn held_paths(&self, table: &Table) -> Result<Vec<Path>> {
        let rows = self.cursor.iter().flat_map(|cursor| &cursor.held).flat_map(|held| &held.files);
        let totals = self.followed.iter().flat_map(|followed| &followed.totals).flat_map(|totals| &totals.files);
        let files = rows.chain(totals).chain(&self.tombstones);
        files.map(|file| storage::below(&held_folder(table)?, &file.path)).collect()
    }

    /// The input rows that are kept for open groups.
    pub(crate) fn rows_held(&self) -> u64 {
        let held = self.cursor.as_ref().and_then(|cursor| cursor.held.as_ref());
        held.and_then(|held| held.rows.or_else(|| crate::delta::stats::rows(&held.files))).unwrap_or(0)
    }

    pub(crate) fn file_log(&self) -> Option<&FileLog> {
        match &self.cursor.as_ref()?.position {
            Position::Files(log) => Some(log),
            Position::Version { .. } | Position::Mark(_) | Position::Source { .. } => None,
        }
    }
}
