//! The files of a table's log, by what their names say.

use std::collections::{BTreeMap, BTreeSet};

use chrono::{DateTime, Utc};
use datafusion::object_store::ObjectMeta;
use kindling_base::error::Result;
use kindling_base::storage;

use crate::delta::Table;

pub(super) const LOG_FOLDER: &str = "_delta_log";

/// What a file in the log's folder is.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Kind {
    Commit,
    /// A whole checkpoint is part 1 of 1.
    Checkpoint {
        part: u32,
        of: u32,
    },
    /// A checksum, or several commits in one file. Readers do without either.
    Optional,
}

/// The files whose names are understood, with the version that each is of or starts at. The oldest comes first.
pub(super) struct LogListing(Vec<(u64, Kind, ObjectMeta)>);

impl LogListing {
    pub(super) async fn of(table: &Table) -> Result<Self> {
        Ok(Self::new(table.store.list_with_delimiter(Some(&storage::below(&table.root, LOG_FOLDER)?)).await?.objects))
    }

    fn new(files: Vec<ObjectMeta>) -> Self {
        let parse =
            |file: ObjectMeta| parse_name(file.location.filename()?).map(|(version, kind)| (version, kind, file));
        let mut files: Vec<_> = files.into_iter().filter_map(parse).collect();
        files.sort_by_key(|(version, ..)| *version);
        Self(files)
    }

    /// The time at which each commit's file was written.
    pub(super) fn commits(&self) -> BTreeMap<u64, DateTime<Utc>> {
        let commits = self.0.iter().filter(|(_, kind, _)| *kind == Kind::Commit);
        commits.map(|(version, _, file)| (*version, file.last_modified)).collect()
    }

    /// For each version that has files of a checkpoint, whether they make up a whole one.
    pub(super) fn checkpoints(&self) -> BTreeMap<u64, bool> {
        let mut parts = BTreeMap::<_, BTreeSet<_>>::new();
        for (version, kind, file) in &self.0 {
            if let Kind::Checkpoint { part, of } = *kind {
                parts.entry((*version, of)).or_default().extend((file.size > 0).then_some(part));
            }
        }
        let mut checkpoints = BTreeMap::new();
        for ((version, of), found) in parts {
            *checkpoints.entry(version).or_default() |= found.len() == of as usize;
        }
        checkpoints
    }

    pub(super) fn files_before(self, version: u64) -> Vec<ObjectMeta> {
        self.0.into_iter().filter(|(own, ..)| *own < version).map(|(.., file)| file).collect()
    }
}

fn parse_name(name: &str) -> Option<(u64, Kind)> {
    let (version, rest) = name.split_once('.').filter(|(version, _)| version.len() == 20)?;
    let whole = Kind::Checkpoint { part: 1, of: 1 };
    let kind = match rest.split('.').collect::<Vec<_>>()[..] {
        ["json"] => Kind::Commit,
        ["crc"] | [_, "compacted", "json"] => Kind::Optional,
        ["checkpoint", "parquet"] => whole,
        ["checkpoint", id, "json" | "parquet"] if uuid::Uuid::try_parse(id).is_ok() => whole,
        ["checkpoint", part, of, "parquet"] => {
            let of = of.parse().ok()?;
            Kind::Checkpoint { part: part.parse().ok().filter(|part| (1..=of).contains(part))?, of }
        }
        _ => return None,
    };
    Some((version.parse().ok()?, kind))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_checkpoint_is_whole_only_with_all_its_parts() {
        let file = |(version, name, size): (u64, &str, u64)| ObjectMeta {
            location: format!("{version:020}.{name}").into(),
            last_modified: DateTime::default(),
            size,
            e_tag: None,
            version: None,
        };
        let files = [
            (1, "checkpoint.parquet", 9),
            (2, "checkpoint.parquet", 0),
            (3, "checkpoint.0000000001.0000000002.parquet", 9),
            (3, "checkpoint.0000000002.0000000003.parquet", 9),
            (4, "checkpoint.0000000001.0000000002.parquet", 9),
            (4, "checkpoint.0000000002.0000000002.parquet", 9),
            (5, "checkpoint.7c9e6679-7425-40de-944b-e07fc1f90ae7.json", 9),
            (6, "checkpoint.parquet.tmp", 9),
            (6, "json", 9),
        ];
        let listing = LogListing::new(files.map(file).into());
        assert_eq!(listing.checkpoints(), [(1, true), (2, false), (3, false), (4, true), (5, true)].into());
        assert_eq!(listing.commits().into_keys().collect::<Vec<_>>(), [6]);
        assert_eq!(listing.files_before(7).len(), 8);
    }
}
