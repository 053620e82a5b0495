//! Reads batches from the assigned partitions.
//!
//! Offsets have gaps, where a topic was compacted and where a transaction left its marker. So nothing here counts
//! offsets: the end of a batch follows from what the client has fetched and from the broker's end offsets.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use chrono::{DateTime, Utc};
use kindling_base::error::Result;
use kindling_core::source::{Bound, Source};
use rdkafka::error::{KafkaError, RDKafkaErrorCode};
use rdkafka::message::BorrowedMessage;
use rdkafka::{Message as _, Offset};

use super::assignment::Assignment;
use super::broker::Broker;
use super::cursor::{Cursor, Stamp};
use super::{Offsets, PartitionId, native};
use crate::messages::{Message, Messages, Partition};
use crate::{Fetched, Wanted};

/// How old the end offsets of a lag may be.
const MAX_END_OFFSETS_AGE: Duration = Duration::from_secs(1);
const POLL_TIMEOUT: Duration = Duration::from_millis(20);
/// How long a first batch waits for more messages, once it has reached the broker's end offsets.
const FIRST_BATCH_GRACE: Duration = Duration::from_millis(300);
/// How long the partitions that are behind may give nothing before the broker is asked whether the rest is a gap.
const GAP_TIMEOUT: Duration = Duration::from_secs(3);
/// How long they may give nothing before that is a stall.
const STALL_TIMEOUT: Duration = Duration::from_secs(20);

/// An open consumer, and how far it has to read.
pub(super) struct Session {
    assignment: Assignment,
    /// The end offsets that catching up must reach.
    target: Offsets,
    /// The `as_of` of the read that set `target`.
    target_as_of: Option<SystemTime>,
    /// The latest end offsets that are known, from which the lag is computed.
    ends: Offsets,
    ends_fetched: Instant,
}

/// What one poll has brought.
enum Polled {
    Nothing,
    /// A message that was taken, or passed over as one that was read before or is before `start`.
    Message,
    /// A message at or after the source's `end`.
    End(PartitionId),
    /// A message that has taken the offset of one that was read.
    OtherLog(PartitionId, i64),
    Error(KafkaError),
}

/// How long the partitions that are behind their target have stood still.
struct Standstill {
    remaining: u64,
    since: Instant,
    has_asked_for_gaps: bool,
}

impl Standstill {
    fn at(remaining: u64) -> Self {
        Self { remaining, since: Instant::now(), has_asked_for_gaps: false }
    }
}

impl Session {
    pub(super) fn open(source: Arc<Source>, cursor: Option<Cursor>) -> Result<Self> {
        let assignment = Assignment::open(source.clone(), cursor)?;
        source.fetch_options.end.iter().try_for_each(|end| assignment.check_partitions_of("end", end))?;
        Ok(Self {
            assignment,
            target: Offsets::new(),
            target_as_of: None,
            ends: Offsets::new(),
            ends_fetched: Instant::now(),
        })
    }

    pub(super) fn cursor(&self) -> &Cursor {
        &self.assignment.cursor
    }

    fn end(&self) -> Option<&Bound> {
        self.assignment.source.fetch_options.end.as_ref()
    }

    pub(super) fn read(&mut self, wanted: &Wanted) -> Result<Fetched> {
        self.assignment.refresh_if_due()?;
        let grace = if self.target_as_of.is_none() { FIRST_BATCH_GRACE } else { Duration::ZERO };
        if self.target_as_of.replace(wanted.as_of) != Some(wanted.as_of) || self.assignment.has_restarted {
            self.set_target()?;
        }
        let mut messages = Messages::default();
        let mut timeout = Duration::ZERO;
        let mut standstill = Standstill::at(self.remaining(&self.target));
        while messages.room(wanted.max_rows) > 0 {
            match self.poll(std::mem::take(&mut timeout), &mut messages)? {
                Polled::Message => continue,
                Polled::Nothing => timeout = POLL_TIMEOUT,
                Polled::End(partition) => self.assignment.messages.pause(&partition)?,
                Polled::OtherLog(partition, offset) => {
                    self.assignment.read_again(
                        &partition,
                        &format!("the message at offset {offset} is not the one that was read"),
                    )?;
                }
                Polled::Error(error) => self.recover(error)?,
            }
            if self.assignment.has_restarted {
                self.set_target()?;
            }
            self.skip_transaction_markers()?;
            let remaining = self.remaining(&self.target);
            if remaining != standstill.remaining {
                standstill = Standstill::at(remaining);
            }
            if remaining > 0 {
                self.check_standstill(&mut standstill)?;
            } else if standstill.since.elapsed() >= grace {
                return self.fetched(messages, wanted);
            }
        }
        if self.ends_fetched.elapsed() > MAX_END_OFFSETS_AGE {
            self.fetch_ends()?;
        }
        self.fetched(messages, wanted)
    }

    fn poll(&mut self, timeout: Duration, messages: &mut Messages) -> Result<Polled> {
        let Assignment { messages: client, cursor, source, .. } = &mut self.assignment;
        let message = match client.consumer().poll(timeout) {
            None => return Ok(Polled::Nothing),
            Some(Err(error)) => return Ok(Polled::Error(error)),
            Some(Ok(message)) => message,
        };
        let (topic, number) = (message.topic(), message.partition());
        let id = || (topic.to_owned(), number);
        let stamp = Stamp {
            offset: message.offset(),
            leader_epoch: native::leader_epoch(&message),
            millis: message.timestamp().to_millis(),
        };
        let Some(position) = cursor.get_mut(topic, number) else { return Ok(Polled::Message) };
        if stamp.offset < position.next {
            let is_other = position.is_contradicted_by(stamp);
            return Ok(if is_other { Polled::OtherLog(id(), stamp.offset) } else { Polled::Message });
        }
        if let Some(end) = &source.fetch_options.end {
            if let Some(end) = end.offset(topic, number).filter(|end| stamp.offset >= *end) {
                position.next = position.next.max(end);
            }
            position.ended_by = position.ended_by.max(end.time().filter(|end| stamp.millis >= Some(*end)));
            if position.has_reached(end, topic, number) {
                return Ok(Polled::End(id()));
            }
        }
        position.next = stamp.offset + 1;
        position.last = Some(stamp);
        position.not_before.take_if(|start| stamp.millis.is_none_or(|millis| millis >= *start));
        if position.not_before.is_some() {
            return Ok(Polled::Message);
        }
        push(&message, stamp, messages).map(|()| Polled::Message)
    }

    fn set_target(&mut self) -> Result<()> {
        self.assignment.has_restarted = false;
        self.fetch_ends()?;
        self.target = self.ends.clone();
        Ok(())
    }

    fn fetch_ends(&mut self) -> Result<()> {
        let asked = self.assignment.questions.offsets(&self.assignment.partitions, Offset::End);
        // A partition that has lost its leader, or a topic that is gone, is the better explanation.
        let mut ends = asked.or_else(|error| self.assignment.refresh().and(Err(error)))?;
        for ((topic, number), offset) in &mut ends {
            *offset = self.end().and_then(|end| end.offset(topic, *number)).map_or(*offset, |end| end.min(*offset));
        }
        self.ends = ends;
        self.ends_fetched = Instant::now();
        Ok(())
    }

    fn recover(&mut self, error: KafkaError) -> Result<()> {
        match error.rdkafka_error_code() {
            Some(RDKafkaErrorCode::AutoOffsetReset) => self.assignment.recover(),
            // Brokers close idle connections, and restart one by one. The client mends that by itself.
            Some(RDKafkaErrorCode::BrokerTransportFailure | RDKafkaErrorCode::AllBrokersDown) => {
                self.assignment.refresh()
            }
            // The client looks for the group's coordinator, though it joins no group.
            Some(RDKafkaErrorCode::GroupAuthorizationFailed) => Ok(()),
            _ => Err(self.assignment.messages.unreachable_error(error)),
        }
    }

    /// Moves past the transaction markers, which the client consumes without returning them.
    fn skip_transaction_markers(&mut self) -> Result<()> {
        for (partition, offset) in self.assignment.messages.positions()? {
            let offset =
                self.end().and_then(|end| end.offset(&partition.0, partition.1)).map_or(offset, |end| end.min(offset));
            if !self.assignment.has_ended(&partition) {
                self.skip_to(&partition, offset);
            }
        }
        Ok(())
    }

    fn skip_to(&mut self, (topic, number): &PartitionId, offset: i64) {
        if let Some(position) = self.assignment.cursor.get_mut(topic, *number) {
            position.next = position.next.max(offset);
        }
    }

    /// Passes over offsets that hold no message, and fails if the others do not come. The client retries in silence.
    fn check_standstill(&mut self, standstill: &mut Standstill) -> Result<()> {
        let waited = standstill.since.elapsed();
        if waited < GAP_TIMEOUT {
            return Ok(());
        }
        let behind: Vec<_> = self.behind(&self.target).map(|(partition, _)| partition.clone()).collect();
        if !std::mem::replace(&mut standstill.has_asked_for_gaps, true) {
            // A new leader's end may be behind the old one's for a while.
            self.fetch_ends()?;
            for partition in &behind {
                if !self.has_only_gaps(partition)? {
                    break;
                }
                self.skip_to(partition, self.target[partition].min(self.ends.get(partition).copied().unwrap_or(0)));
            }
        } else if waited > STALL_TIMEOUT {
            self.assignment.refresh()?;
            let names: Vec<_> = behind.iter().take(5).map(|(topic, number)| format!("{topic}/{number}")).collect();
            return Err(self.assignment.messages.stall(format!(
                "{} has unread messages, and none has come for {} seconds; check the broker that leads it",
                names.join(", "),
                STALL_TIMEOUT.as_secs()
            )));
        }
        Ok(())
    }

    /// Whether a client that fetches `partition` alone comes to its end without a message. The notice names no topic.
    fn has_only_gaps(&self, partition: &PartitionId) -> Result<bool> {
        let client = Broker::for_messages(&self.assignment.source, true)?;
        client.assign(&Offsets::from([(partition.clone(), self.cursor().next(partition))]))?;
        let began = Instant::now();
        while began.elapsed() < GAP_TIMEOUT {
            match client.consumer().poll(POLL_TIMEOUT) {
                Some(Err(KafkaError::PartitionEOF(_))) => return Ok(true),
                Some(Ok(message)) => return Ok(message.offset() >= self.target[partition]),
                Some(Err(_)) | None => {}
            }
        }
        Ok(false)
    }

    /// The partitions that have offsets to read before `ends`, and how many.
    fn behind<'a>(&'a self, ends: &'a Offsets) -> impl Iterator<Item = (&'a PartitionId, u64)> {
        let open = ends.iter().filter(|(partition, _)| !self.assignment.has_ended(partition));
        open.map(|(partition, end)| (partition, (end - self.cursor().next(partition)).max(0) as u64))
            .filter(|(_, remaining)| *remaining > 0)
    }

    fn remaining(&self, ends: &Offsets) -> u64 {
        self.behind(ends).map(|(_, remaining)| remaining).sum()
    }

    fn fetched(&mut self, messages: Messages, wanted: &Wanted) -> Result<Fetched> {
        let waiting: BTreeSet<_> = self.behind(&self.ends).map(|(partition, _)| partition.clone()).collect();
        let as_of = DateTime::<Utc>::from(wanted.as_of).timestamp_millis();
        if let Some(end) = self.end().and_then(Bound::time).filter(|end| *end <= as_of) {
            let Assignment { partitions, cursor, .. } = &mut self.assignment;
            for (topic, number) in partitions.iter().filter(|id| !waiting.contains(id)) {
                cursor
                    .get_mut(topic, *number)
                    .into_iter()
                    .for_each(|position| position.ended_by = position.ended_by.max(Some(end)));
            }
        }
        let open = self.assignment.open_partitions();
        let partitions: Vec<_> =
            open.map(|id| Partition { topic: id.0.clone(), number: id.1, is_waiting: waiting.contains(id) }).collect();
        let fetched = Fetched::new(messages.finish()?, serde_json::to_string(self.cursor())?)
            .more(self.remaining(&self.target) > 0)
            .lag(self.remaining(&self.ends));
        Ok(Fetched {
            has_ended: partitions.is_empty(),
            has_rewound: std::mem::take(&mut self.assignment.has_rewound),
            partitions: Some(partitions),
            warnings: std::mem::take(&mut self.assignment.warnings),
            ..fetched
        })
    }
}

fn push(message: &BorrowedMessage<'_>, stamp: Stamp, messages: &mut Messages) -> Result<()> {
    messages.push(Message {
        value: message.payload(),
        key: message.key(),
        topic: message.topic(),
        partition: message.partition(),
        offset: Some(stamp.offset),
        sequence: None,
        timestamp: stamp.millis.and_then(|millis| millis.checked_mul(1000)),
        headers: native::headers(message),
    })
}
