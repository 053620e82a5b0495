//! Which partitions are fetched, and from where. This is where data loss is found.

use std::sync::Arc;
use std::time::{Duration, Instant};

use kindling_base::error::{ErrorKind, Result};
use kindling_core::source::{Bound, Source, Start};
use rdkafka::Offset;

use super::broker::{Broker, Topology};
use super::cursor::Cursor;
use super::{Offsets, PartitionId};
use crate::handle_data_loss;

/// How often the broker is asked for new partitions, their leaders and the topics' ids.
const REFRESH_INTERVAL: Duration = Duration::from_secs(5);

/// The two clients of a session, and the positions that one of them fetches from.
pub(super) struct Assignment {
    pub(super) source: Arc<Source>,
    pub(super) questions: Broker,
    pub(super) messages: Broker,
    pub(super) cursor: Cursor,
    pub(super) partitions: Vec<PartitionId>,
    /// The offset that each partition was assigned at.
    assigned: Offsets,
    refreshed: Instant,
    /// Whether a position has gone back or jumped since this was last cleared.
    pub(super) has_restarted: bool,
    /// Whether a partition is read from its start again, since this was last cleared.
    pub(super) has_rewound: bool,
    pub(super) warnings: Vec<String>,
}

impl Assignment {
    pub(super) fn open(source: Arc<Source>, cursor: Option<Cursor>) -> Result<Self> {
        let start = if cursor.is_none() { source.fetch_options.start.clone() } else { Start::Earliest };
        let mut assignment = Self {
            questions: Broker::for_questions(&source)?,
            messages: Broker::for_messages(&source, false)?,
            cursor: cursor.unwrap_or_default(),
            partitions: Vec::new(),
            assigned: Offsets::new(),
            refreshed: Instant::now(),
            has_restarted: false,
            has_rewound: false,
            warnings: Vec::new(),
            source,
        };
        assignment.refresh_from(&start).map(|()| assignment)
    }

    pub(super) fn refresh_if_due(&mut self) -> Result<()> {
        if self.refreshed.elapsed() > REFRESH_INTERVAL { self.refresh() } else { Ok(()) }
    }

    /// Checks that the topics are those of the cursor, and assigns the partitions that are new.
    pub(super) fn refresh(&mut self) -> Result<()> {
        self.refresh_from(&Start::Earliest)
    }

    fn refresh_from(&mut self, start: &Start) -> Result<()> {
        let Some(subscription) = &self.source.fetch_options.subscription else { return Ok(()) };
        let topology = self.questions.topology(subscription)?;
        self.refreshed = Instant::now();
        let has_other_logs = self.forget_other_logs(&topology)?;
        self.partitions = topology.partitions;
        let unread: Vec<_> = self.partitions.iter().filter(|id| self.cursor.get(id).is_none()).cloned().collect();
        for (partition, offset) in self.starts(&unread, start)? {
            // The time may be in the future, and some brokers answer any time with their first offset.
            self.cursor.set(&partition, offset).not_before =
                if let Start::At(bound) = start { bound.time() } else { None };
        }
        let has_lost_partitions = self.assigned.keys().any(|id| self.partitions.binary_search(id).is_err());
        if has_other_logs || has_lost_partitions { self.restart() } else { self.assign_new() }
    }

    /// Applies `on_data_loss` to the offsets of another cluster, or of an earlier topic of the same name.
    fn forget_other_logs(&mut self, topology: &Topology) -> Result<bool> {
        let mut losses = Vec::new();
        if let (Some(was), Some(is)) = (&self.cursor.cluster, &topology.cluster)
            && was != is
        {
            let topics = kindling_core::words::quoted(self.cursor.topics.keys());
            losses.push(format!("the offsets of {topics} are those of the cluster `{was}`, and this is `{is}`"));
            self.cursor.topics.clear();
        }
        self.cursor.cluster = topology.cluster.clone().or(self.cursor.cluster.take());
        for (name, id) in &topology.topic_ids {
            let topic = self.cursor.topics.entry(name.clone()).or_default();
            if topic.id.replace(id.clone()).is_some_and(|was| was != *id) {
                losses.push(format!("the topic `{name}` was deleted and made anew since it was last read"));
                topic.partitions.clear();
            }
        }
        let has_losses = !losses.is_empty();
        self.has_rewound |= has_losses;
        losses.into_iter().try_for_each(|what| self.lose(what)).map(|()| has_losses)
    }

    /// Where `start` is in each of `partitions`.
    fn starts(&self, partitions: &[PartitionId], start: &Start) -> Result<Offsets> {
        let ask = |at| self.questions.offsets(partitions, at);
        match start {
            Start::Earliest | Start::Version(_) => ask(Offset::Beginning),
            Start::Latest => ask(Offset::End),

            Start::At(Bound::Time(time)) => {
                Ok(ask(Offset::End)?.into_iter().chain(ask(Offset::Offset(*time))?).collect())
            }
            Start::At(bound @ Bound::Offsets(_)) => {
                self.check_partitions_of("start", bound)?;
                let mut starts = ask(Offset::Beginning)?;
                for ((topic, number), end) in ask(Offset::End)? {
                    let Some(offset) = bound.offset(&topic, number) else { continue };
                    if offset > end {
                        let problem = format!("`start` is offset {offset} of {topic}/{number}, which ends at {end}");
                        return Err(ErrorKind::Refused.error(problem));
                    }
                    starts.insert((topic, number), offset);
                }
                Ok(starts)
            }
        }
    }

    /// Refuses a `bound` that names a partition which is not read.
    pub(super) fn check_partitions_of(&self, key: &str, bound: &Bound) -> Result<()> {
        let mut named = bound.offsets().iter();
        let stray = named.find(|named| !self.partitions.iter().any(|(topic, number)| named.is_in(topic, *number)));
        stray.map_or(Ok(()), |stray| {
            let topic = stray.topic.as_ref().map(|topic| format!(" of `{topic}`")).unwrap_or_default();
            let problem =
                format!("`{key}` names partition {}{topic}, which this source does not read", stray.partition);
            Err(ErrorKind::Refused.error(problem))
        })
    }

    /// The partitions that have not reached the source's `end`.
    pub(super) fn open_partitions(&self) -> impl Iterator<Item = &PartitionId> {
        self.partitions.iter().filter(|id| !self.has_ended(id))
    }

    pub(super) fn has_ended(&self, partition: &PartitionId) -> bool {
        let end = self.source.fetch_options.end.as_ref();
        end.zip(self.cursor.get(partition)).is_some_and(|(end, at)| at.has_reached(end, &partition.0, partition.1))
    }

    /// Assigns each open partition that is not assigned yet, at the last message that was read if that is still there.
    fn assign_new(&mut self) -> Result<()> {
        let new: Vec<_> = self.open_partitions().filter(|id| !self.assigned.contains_key(id)).cloned().collect();
        let mut offsets = self.questions.offsets(&new, Offset::Beginning)?;
        for (partition, offset) in &mut offsets {
            let (first, next) = (*offset, self.cursor.next(partition));
            if next < first {
                let (topic, number) = partition;
                self.lose(format!(
                    "{topic}/{number}: offsets {next} to {} were deleted before they were read",
                    first - 1
                ))?;
                self.cursor.set(partition, first);
                continue;
            }
            let last = self.cursor.get(partition).and_then(|position| position.last);
            *offset = last.map(|last| last.offset).filter(|last| *last >= first).unwrap_or(next);
        }
        if !offsets.is_empty() {
            self.messages.assign(&offsets)?;
        }
        self.assigned.extend(offsets);
        Ok(())
    }

    /// Fetches from the cursor with a new client. The old one's queue belongs to positions that are abandoned.
    fn restart(&mut self) -> Result<()> {
        self.messages = Broker::for_messages(&self.source, false)?;
        self.assigned.clear();
        self.has_restarted = true;
        self.assign_new()
    }

    /// Goes on after the broker has refused an offset, or the client has noticed a truncation. Neither names the partition.
    pub(super) fn recover(&mut self) -> Result<()> {
        self.has_restarted = false;
        self.refresh()?;
        let mut is_explained = self.has_restarted;
        let positions = self.messages.positions()?;
        let firsts = self.questions.offsets(&self.partitions, Offset::Beginning)?;
        for (partition, end) in self.questions.offsets(&self.partitions, Offset::End)? {
            let next = self.cursor.next(&partition);
            if next > end {
                self.rewind(&partition, &format!("it ends at offset {end}, but was read up to {next}"))?;
            }
            let fetched_from = positions.get(&partition).or(self.assigned.get(&partition));
            is_explained |= next > end || fetched_from.is_some_and(|from| Some(from) < firsts.get(&partition));
        }
        if !is_explained {
            let topics = kindling_core::words::quoted(self.cursor.topics.keys());
            self.lose(format!(
                "a partition of {topics} was cut back, as after the election of a leader that was behind"
            ))?;
        }
        self.restart()
    }

    /// Applies `on_data_loss` to a partition whose log is not the one that was read, and fetches it from its start.
    pub(super) fn read_again(&mut self, partition: &PartitionId, evidence: &str) -> Result<()> {
        self.rewind(partition, evidence)?;
        self.restart()
    }

    fn rewind(&mut self, partition: &PartitionId, evidence: &str) -> Result<()> {
        let (topic, number) = partition;
        self.lose(format!(
            "{topic}/{number}: {evidence}, so it was made anew or cut back, and reading it from its start may repeat rows"
        ))?;
        self.has_rewound = true;
        for (partition, first) in self.questions.offsets(std::slice::from_ref(partition), Offset::Beginning)? {
            self.cursor.set(&partition, first);
        }
        Ok(())
    }

    fn lose(&mut self, what: String) -> Result<()> {
        handle_data_loss(&self.source, what, &mut self.warnings)
    }
}
