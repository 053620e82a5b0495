//! One connection's way through its partitions.
//!
//! Offsets have gaps, where a topic was compacted and where a transaction left its marker. So
//! nothing here counts offsets: a batch ends by what the client has fetched, and by the broker's ends.

use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use kindling_core::source::{Source, Start};
use rdkafka::consumer::Consumer;
use rdkafka::error::{KafkaError, RDKafkaErrorCode};
use rdkafka::message::{BorrowedMessage, Headers};
use rdkafka::{Message as _, Offset};

use super::Offsets;
use super::broker::{self, Broker};
use crate::connect::messages::{Message, Messages};
use crate::connect::{Fetched, Wanted, data_loss};
use crate::error::{Error, Result};

/// How often the broker is asked for new partitions, which also shows that it is there.
const REFRESH: Duration = Duration::from_secs(5);
/// How old the ends behind a lag may be. Asking waits behind a fetch, so it is not done for each batch.
const STALE: Duration = Duration::from_secs(1);
const POLL: Duration = Duration::from_millis(20);
/// How long a first batch waits for more, once it has reached the ends that the broker gave.
const GRACE: Duration = Duration::from_millis(300);
/// How long a batch waits for offsets below those ends. They may all be gaps.
const PATIENCE: Duration = Duration::from_secs(10);
/// A batch with this many messages or bytes may have emptied the client's queue, and not the broker.
const LARGE: (usize, usize) = (20_000, 8 << 20);

pub(super) struct Session {
    source: Arc<Source>,
    broker: Broker,
    /// It keeps the offsets of partitions that are no longer read, in case they are again.
    pub(super) offsets: Offsets,
    assigned: Vec<(String, i32)>,
    refreshed: Instant,
    /// The ends that catching up must reach, and the moment that they were asked for.
    target: (Offsets, Option<SystemTime>),
    /// The last ends that are known, for the lag, and when they were asked for.
    ends: (Offsets, Instant),
    warnings: Vec<String>,
}

impl Session {
    pub(super) fn open(source: Arc<Source>, cursor: Option<Offsets>) -> Result<Self> {
        let start =
            if cursor.is_none() && source.intake.start == Start::Latest { Offset::End } else { Offset::Beginning };
        let mut session = Self {
            broker: Broker::new(&source)?,
            offsets: cursor.unwrap_or_default(),
            assigned: Vec::new(),
            refreshed: Instant::now(),
            target: Default::default(),
            ends: (Offsets::new(), Instant::now()),
            warnings: Vec::new(),
            source,
        };
        session.refresh(start).map(|()| session)
    }

    /// Takes on the partitions that are new. One that the cursor lacks is read from `start`.
    fn refresh(&mut self, start: Offset) -> Result<()> {
        let Some(subscription) = &self.source.intake.subscription else { return Ok(()) };
        let mut new = self.broker.partitions(subscription)?;
        new.retain(|partition| !self.assigned.contains(partition));
        self.refreshed = Instant::now();
        for (topic, starts) in self.broker.edge(&new, start)? {
            let known = self.offsets.entry(topic).or_default();
            starts.into_iter().for_each(|(partition, offset)| _ = known.entry(partition).or_insert(offset));
        }
        self.skip_lost(&new, false)?;
        self.assign(&new)?;
        self.assigned.extend(new);
        Ok(())
    }

    fn assign(&self, partitions: &[(String, i32)]) -> Result<()> {
        let offsets =
            partitions.iter().map(|(topic, at)| (topic.as_str(), *at, Offset::Offset(self.offsets[topic][at])));
        self.broker.consumer().incremental_assign(&broker::list(offsets)?).map_err(Error::other)
    }

    /// Deals with offsets that the broker no longer has. Once it has `refused` one, those beyond
    /// its ends count too: such a topic was made anew, or cut back.
    fn skip_lost(&mut self, partitions: &[(String, i32)], refused: bool) -> Result<()> {
        let ends = self.broker.edge(if refused { partitions } else { &[] }, Offset::End)?;
        for (topic, beginnings) in self.broker.edge(partitions, Offset::Beginning)? {
            for (partition, first) in beginnings {
                let next = self.offsets.entry(topic.clone()).or_default().entry(partition).or_insert(first);
                let what = match ends.get(&topic).and_then(|ends| ends.get(&partition)) {
                    _ if *next < first => format!("offsets {next} to {} were deleted before they were read", first - 1),
                    Some(&end) if *next > end => {
                        format!(
                            "it ends at offset {end}, but was read up to {next}, so it was made anew or cut back, and reading it from its start may repeat rows"
                        )
                    }
                    _ => continue,
                };
                data_loss(&self.source, format!("{topic}/{partition}: {what}"), &mut self.warnings)?;
                *next = first;
            }
        }
        Ok(())
    }

    pub(super) fn read(&mut self, wanted: &Wanted) -> Result<Fetched> {
        if self.refreshed.elapsed() > REFRESH {
            self.refresh(Offset::Beginning)?;
        }
        let grace = if self.target.1.is_none() { self.aim(wanted).map(|()| GRACE)? } else { Duration::ZERO };
        let (mut messages, mut taken, mut quiet_since) = (Messages::default(), (0, 0), None);
        let mut reached = None;
        while messages.room(wanted.max_rows) > 0 {
            let trouble = match self.broker.consumer().poll(if quiet_since.is_some() { POLL } else { Duration::ZERO }) {
                Some(Ok(message)) => {
                    taken = (taken.0 + 1, taken.1 + message.payload_len());
                    take(&message, &mut self.offsets, &mut messages)?;
                    quiet_since = None;
                    continue;
                }
                other => other.and_then(Result::err),
            };
            if let Some(error) = trouble {
                self.recover(error)?;
                continue;
            }
            if (taken.0 >= LARGE.0 || taken.1 >= LARGE.1) && self.target.1 != Some(wanted.as_of) {
                self.aim(wanted)?;
            }
            self.pass_markers()?;
            let is_behind = self.distance(&self.target.0) > 0;
            let quiet = quiet_since.get_or_insert_with(Instant::now).elapsed();
            // The grace does not begin anew with each message, or a steady trickle would never be committed.
            let is_over =
                if is_behind { quiet >= PATIENCE } else { reached.get_or_insert_with(Instant::now).elapsed() >= grace };
            if is_over {
                if is_behind {
                    self.refresh(Offset::Beginning)?;
                    self.target.0.clear();
                }
                return self.fetched(messages).map(|fetched| fetched.lag(0));
            }
        }
        if self.target.1 != Some(wanted.as_of) {
            self.aim(wanted)?;
        } else if self.ends.1.elapsed() > STALE {
            self.ask_ends()?;
        }
        let lag = self.distance(&self.ends.0);
        let more = self.distance(&self.target.0) > 0;
        self.fetched(messages).map(|fetched| fetched.more(more).lag(lag))
    }

    fn aim(&mut self, wanted: &Wanted) -> Result<()> {
        self.ask_ends()?;
        self.target = (self.ends.0.clone(), Some(wanted.as_of));
        Ok(())
    }

    fn ask_ends(&mut self) -> Result<()> {
        self.ends = (self.broker.edge(&self.assigned, Offset::End)?, Instant::now());
        Ok(())
    }

    fn recover(&mut self, error: KafkaError) -> Result<()> {
        match error.rdkafka_error_code() {
            Some(RDKafkaErrorCode::AutoOffsetReset) => {
                let assigned = self.assigned.clone();
                // The old client's positions and queue are of the offsets that are being left.
                self.broker = Broker::new(&self.source)?;
                self.skip_lost(&assigned, true)?;
                self.target.0.clear();
                self.assign(&assigned)
            }
            // Brokers close idle connections, and restart one by one. The client mends that by itself.
            Some(RDKafkaErrorCode::BrokerTransportFailure | RDKafkaErrorCode::AllBrokersDown) => {
                self.refresh(Offset::Beginning)
            }
            _ => Err(self.broker.lost(error)),
        }
    }

    /// Moves past the transaction markers that the client has taken and not shown.
    fn pass_markers(&mut self) -> Result<()> {
        for position in self.broker.consumer().position().map_err(Error::other)?.elements() {
            let next = self.offsets.get_mut(position.topic()).and_then(|topic| topic.get_mut(&position.partition()));
            if let (Some(next), Offset::Offset(offset)) = (next, position.offset()) {
                *next = offset.max(*next);
            }
        }
        Ok(())
    }

    /// How many offsets lie before `ends`.
    fn distance(&self, ends: &Offsets) -> u64 {
        let each =
            ends.iter().flat_map(|(topic, ends)| ends.iter().map(move |(at, end)| end - self.offsets[topic][at]));
        each.map(|distance| distance.max(0) as u64).sum()
    }

    fn fetched(&mut self, messages: Messages) -> Result<Fetched> {
        let fetched = Fetched::new(messages.finish()?, serde_json::to_string(&self.offsets)?);
        Ok(Fetched { warnings: std::mem::take(&mut self.warnings), ..fetched })
    }
}

fn take(message: &BorrowedMessage<'_>, offsets: &mut Offsets, messages: &mut Messages) -> Result<()> {
    let (topic, partition, offset) = (message.topic(), message.partition(), message.offset());
    let Some(next) = offsets.get_mut(topic).and_then(|topic| topic.get_mut(&partition)).filter(|next| offset >= **next)
    else {
        return Ok(());
    };
    *next = offset + 1;
    let headers = message.headers().into_iter().flat_map(|headers| headers.iter());
    messages.push(Message {
        value: message.payload(),
        key: message.key(),
        topic,
        partition,
        offset: Some(offset),
        sequence: None,
        timestamp: message.timestamp().to_millis().and_then(|millis| millis.checked_mul(1000)),
        headers: headers.map(|header| (header.key, header.value)).collect(),
    })
}
