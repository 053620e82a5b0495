//! A stream's shards and their lineage. Kinesis may list a split or a merge late, so a list can lack children.

use std::collections::BTreeMap;

use aws_sdk_kinesis::types::{ChildShard, Shard};

/// The shards that are known, by their ids, which ascend in the order in which they were made.
#[derive(Default)]
pub(super) struct Shards {
    known: BTreeMap<String, KnownShard>,
    newest_listed: Option<String>,
}

struct KnownShard {
    parents: Vec<String>,
    is_closed: bool,
}

impl Shards {
    /// Takes in a new list. Shards that are older than its newest and not in it have expired.
    pub(super) fn update(&mut self, listed: Vec<Shard>) {
        self.newest_listed = listed.iter().map(|shard| shard.shard_id.clone()).max();
        self.known.retain(|id, _| Some(id) > self.newest_listed.as_ref());
        for shard in listed {
            let is_closed = shard.sequence_number_range.is_some_and(|range| range.ending_sequence_number.is_some());
            let parents = shard.parent_shard_id.into_iter().chain(shard.adjacent_parent_shard_id).collect();
            self.known.insert(shard.shard_id, KnownShard { parents, is_closed });
        }
    }

    /// Takes in the children that the last page of a shard names. One whose other parent is not known waits for a list.
    pub(super) fn add_children(&mut self, children: Vec<ChildShard>) {
        for child in children {
            if child.parent_shards.iter().all(|parent| self.known.contains_key(parent) || self.has_expired(parent)) {
                self.known
                    .entry(child.shard_id)
                    .or_insert(KnownShard { parents: child.parent_shards, is_closed: false });
            }
        }
    }

    pub(super) fn ids(&self) -> impl Iterator<Item = &String> {
        self.known.keys()
    }

    pub(super) fn parents(&self, id: &str) -> &[String] {
        self.known.get(id).map_or(&[], |shard| &shard.parents)
    }

    pub(super) fn is_closed(&self, id: &str) -> bool {
        self.known.get(id).is_some_and(|shard| shard.is_closed)
    }

    pub(super) fn has_children(&self, id: &String) -> bool {
        self.known.values().any(|shard| shard.parents.contains(id))
    }

    /// Whether `id` is gone for good, and is not just too new to be listed.
    pub(super) fn has_expired(&self, id: &String) -> bool {
        !self.known.contains_key(id) && Some(id) < self.newest_listed.as_ref()
    }
}

/// The number at the end of a shard's id.
pub(super) fn number(id: &str) -> i32 {
    id.rsplit('-').next().and_then(|number| number.parse().ok()).unwrap_or_default()
}
