//! How far each partition has been read, and what those offsets point into. It is stored as JSON.

use std::collections::BTreeMap;

use kindling_base::error::Result;
use kindling_core::source::Bound;
use serde::{Deserialize, Serialize};

use super::PartitionId;
use crate::{Wanted, parse_cursor};

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Cursor {
    pub(super) cluster: Option<String>,
    /// Topics that are no longer read stay, in case they are read again.
    pub(super) topics: BTreeMap<String, Topic>,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Topic {
    pub(super) id: Option<String>,
    pub(super) partitions: BTreeMap<i32, Position>,
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(super) struct Position {
    pub(super) next: i64,
    /// The last message that was read. A new client fetches it again, and so sees whether the log is still the same.
    pub(super) last: Option<Stamp>,
    /// The time of `start`, in milliseconds, until a message has reached it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) not_before: Option<i64>,
    /// The time of `end`, in milliseconds, once every message before it has been read.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) ended_by: Option<i64>,
}

/// What tells a message from one that has taken its offset.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(super) struct Stamp {
    pub(super) offset: i64,
    pub(super) leader_epoch: Option<i32>,
    pub(super) millis: Option<i64>,
}

impl Cursor {
    /// Reads either form. The first release stored only the next offset of each topic's partitions.
    pub(super) fn parse(wanted: &Wanted) -> Result<Option<Self>> {
        let Ok(Some(offsets)) = parse_cursor::<BTreeMap<String, BTreeMap<i32, i64>>>(wanted) else {
            return parse_cursor(wanted);
        };
        let topic = |offsets: BTreeMap<i32, i64>| Topic {
            id: None,
            partitions: offsets.into_iter().map(|(number, next)| (number, Position::at(next))).collect(),
        };
        Ok(Some(Self { cluster: None, topics: offsets.into_iter().map(|(name, own)| (name, topic(own))).collect() }))
    }

    pub(super) fn get(&self, (topic, number): &PartitionId) -> Option<&Position> {
        self.topics.get(topic)?.partitions.get(number)
    }

    pub(super) fn get_mut(&mut self, topic: &str, number: i32) -> Option<&mut Position> {
        self.topics.get_mut(topic)?.partitions.get_mut(&number)
    }

    pub(super) fn next(&self, partition: &PartitionId) -> i64 {
        self.get(partition).map_or(0, |position| position.next)
    }

    pub(super) fn set(&mut self, (topic, number): &PartitionId, next: i64) -> &mut Position {
        self.topics
            .entry(topic.clone())
            .or_default()
            .partitions
            .entry(*number)
            .and_modify(|own| *own = Position::at(next))
            .or_insert(Position::at(next))
    }
}

impl Position {
    fn at(next: i64) -> Self {
        Self { next, last: None, not_before: None, ended_by: None }
    }

    /// Whether every message before `end` has been read, if this is the position in that partition.
    pub(super) fn has_reached(&self, end: &Bound, topic: &str, number: i32) -> bool {
        end.offset(topic, number).is_some_and(|end| self.next >= end)
            || end.time().is_some_and(|end| Some(end) <= self.ended_by)
    }

    /// Whether a message before `next` shows that the log is not the one that was read.
    pub(super) fn is_contradicted_by(&self, found: Stamp) -> bool {
        self.last.is_some_and(|last| {
            let has_other_epoch = last.leader_epoch.zip(found.leader_epoch).is_some_and(|(was, is)| was != is);
            found.offset > last.offset
                || (found.offset == last.offset && (has_other_epoch || found.millis != last.millis))
        })
    }
}

#[cfg(test)]
mod tests {
    use std::time::SystemTime;

    use super::*;

    fn parse(text: &str) -> Cursor {
        Cursor::parse(&Wanted::new(Some(text.into()), 1, SystemTime::UNIX_EPOCH)).unwrap().unwrap()
    }

    #[test]
    fn a_cursor_of_the_first_release_goes_on() {
        let cursor = parse(r#"{"cluster":{"0":3},"topics":{"1":7}}"#);
        assert_eq!((cursor.next(&("cluster".into(), 0)), cursor.next(&("topics".into(), 1))), (3, 7));
        assert_eq!(parse(&serde_json::to_string(&cursor).unwrap()), cursor);
    }

    #[test]
    fn another_epoch_or_time_at_the_last_offset_is_another_log() {
        let last = Stamp { offset: 5, leader_epoch: Some(2), millis: Some(100) };
        let position = Position { last: Some(last), ..Position::at(8) };
        for (found, expected) in [
            (last, false),
            (Stamp { leader_epoch: None, ..last }, false),
            (Stamp { leader_epoch: Some(3), ..last }, true),
            (Stamp { millis: Some(101), ..last }, true),
            (Stamp { offset: 6, ..last }, true),
        ] {
            assert_eq!(position.is_contradicted_by(found), expected, "{found:?}");
        }
    }
}
