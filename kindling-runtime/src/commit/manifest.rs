//! What Kindling keeps beside the Delta log. `docs/storage.md` describes the format.
//!
//! Users' warehouses hold these files, so a field may be added with a default, and none may
//! be renamed or given another meaning without a new [`FORMAT`].

use std::collections::{BTreeMap, BTreeSet};

use chrono::{DateTime, Utc};
use datafusion::object_store::path::Path;
use datafusion::object_store::{self, ObjectStoreExt, PutMode};
use deltalake::kernel::Action;
use serde::{Deserialize, Serialize};

use crate::delta::Table;
use crate::error::{Kind, Result};
use crate::source::Guess;
use crate::storage;

pub(crate) const FORMAT: u32 = 1;

/// The files beside the manifests that never expire: a stream's lease, and the id that a sink last took.
pub(crate) const LEASE: &str = "stream";
pub(crate) const DELIVERED: &str = "delivered";

/// What one commit of a pipe knew. The commit's transaction version is its number.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(crate) struct Manifest {
    pub(crate) format: u32,
    pub(crate) run_id: String,
    /// Later than that of every earlier manifest. The commit's quarantined rows carry it.
    pub(crate) stamp: DateTime<Utc>,
    /// The version of the table that the commit made.
    pub(crate) version: u64,
    /// The rows that the table then had.
    pub(crate) rows: Option<u64>,
    pub(crate) fingerprint: Fingerprint,
    pub(crate) cursor: Option<Cursor>,
    pub(crate) quarantine: Quarantine,
}

/// What the commit was computed from.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Fingerprint {
    /// A digest of the plan and the rules.
    pub(crate) code: String,
    /// The parameters that the pipe asked for.
    pub(crate) params: BTreeMap<String, Option<String>>,
    pub(crate) inputs: BTreeMap<String, InputState>,
    /// Tells one build of the program from another.
    pub(crate) build: String,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum InputState {
    Absent,
    Files { digest: String },
    Table { id: String, version: u64 },
}

/// How far an incremental pipe has read.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Cursor {
    pub(crate) entity: String,
    pub(crate) position: Position,
    /// The newest value read in each column that a `fresh` rule names, in microseconds.
    pub(crate) newest: BTreeMap<String, i64>,
    /// In microseconds. A new row with an earlier time is late.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) watermark: Option<i64>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) held: Option<Held>,
}

/// The input rows that a grouping will need again.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(crate) struct Held {
    /// Below [`held_folder`].
    pub(crate) files: Vec<deltalake::kernel::Add>,
    /// In microseconds. The windows before it are closed, whatever rows of theirs the files still have.
    pub(crate) closed_before: Option<i64>,
}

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
    /// The numbers of those manifests, oldest first. A later entry for a file overrides an earlier one.
    pub(crate) earlier: Vec<i64>,
    pub(crate) files: BTreeMap<String, Seen>,
    /// The columns found so far, if the source declares none.
    pub(crate) columns: Guess,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Seen {
    pub(crate) size: u64,
    /// In nanoseconds.
    pub(crate) modified: i64,
    pub(crate) xxh3: String,
}

/// A column's high-water mark.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Mark {
    pub(crate) column: String,
    /// As text. There is none until a row with a value has passed.
    pub(crate) value: Option<String>,
    /// The rows that the next run will not read, as the source had them.
    pub(crate) unread: Census,
    /// The files that the source has had, without which a refresh would lose rows.
    pub(crate) files: BTreeSet<String>,
}

/// How many rows fall into each of some buckets, by the hash of a value. A row that leaves
/// can hide one that comes only if both are in one bucket.
pub(crate) type Census = BTreeMap<u16, u64>;

/// The state of a pipe's quarantine tables, each by the parameter name of its judged entity.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(crate) struct Quarantine {
    /// Rows that were quarantined before this are closed.
    pub(crate) open_since: DateTime<Utc>,
    /// A later such moment for single tables.
    pub(crate) reopened: BTreeMap<String, DateTime<Utc>>,
    /// The commits that this one owes to the tables.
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
        let shown = storage::shown(&path);
        let lost = |how: &dyn std::fmt::Display| {
            Kind::Refused.error(format!("{shown}, the record of what the table was built from, {how}; restore it, or rebuild the table with `--full-refresh --force`"))
        };
        let bytes = storage::found(table.store.get(&path).await)?.ok_or_else(|| lost(&"is missing"))?.bytes().await?;
        let damaged = |error| lost(&format!("is damaged ({error})"));
        match serde_json::from_slice::<Version>(&bytes).map_err(damaged)?.format {
            format if format > FORMAT => Err(Kind::Usage.error(format!(
                "{shown} is in format {format}, and this version of Kindling reads up to {FORMAT}; upgrade Kindling"
            ))),
            _ => serde_json::from_slice(&bytes).map_err(damaged),
        }
    }

    /// Stores it under the first free number from `number`, which is returned.
    pub(super) async fn save(&self, table: &Table, mut number: i64) -> Result<i64> {
        while !self.create(table, number).await? {
            number += 1;
        }
        // Some object stores ignore the condition on a put, and then two runs would both commit.
        if table.version().is_none() && storage::is_remote(&table.root) && self.create(table, number).await? {
            return Err(Kind::Refused.error(format!(
                "the store of {table} ignores `If-None-Match`, so commits would not be safe; upgrade it, or use another"
            )));
        }
        Ok(number)
    }

    /// Stores it under `number`, or returns `false` if that is taken.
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
        let files = self.cursor.iter().flat_map(|cursor| &cursor.held).flat_map(|held| &held.files);
        files.map(|file| storage::below(&held_folder(table)?, &file.path)).collect()
    }

    pub(crate) fn file_log(&self) -> Option<&FileLog> {
        match &self.cursor.as_ref()?.position {
            Position::Files(log) => Some(log),
            _ => None,
        }
    }
}
