//! One connection's way through a stream's shards. A shard is read only after its parents are read
//! to their ends, so that the records of one key stay in order across a split or a merge.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant, SystemTime};

use aws_sdk_kinesis::types::{Record, Shard};
use chrono::{DateTime, Utc};
use futures::future::{BoxFuture, try_join_all};
use kindling_core::source::{Source, Start};

use super::Cursor;
use super::service::{Answer, Service};
use crate::connect::messages::{Message, Messages};
use crate::connect::{Fetched, Wanted, data_loss};
use crate::error::{Kind, Result};

/// A shard answers five calls a second.
const PACE: Duration = Duration::from_millis(200);
/// How many shards are asked at once. An answer can have 10 MB.
const AT_ONCE: usize = 8;
/// How many times in a row a round may be refused before that is an error.
const REFUSALS: u32 = 6;
/// The steps of `Cursor::complete_to`, in seconds.
const STEP: i64 = 600;

pub(super) struct Session {
    service: Service,
    pub(super) cursor: Cursor,
    /// How long the stream keeps records, in seconds.
    retention: i64,
    shards: Vec<Shard>,
    /// For each shard, the second in which the last record that was read arrived.
    reached: BTreeMap<String, i64>,
    /// For each shard, its iterator, and when it was last asked.
    iterators: BTreeMap<String, (Option<String>, Instant)>,
    /// The shards that have given all that they had at that moment.
    caught_up: (BTreeSet<String>, SystemTime),
    warnings: Vec<String>,
}

impl Session {
    pub(super) async fn open(source: &Source, cursor: Option<Cursor>) -> Result<Self> {
        let service = Service::new(source).await?;
        let ((created, retention), now, mut warnings) = (service.summary().await?, Utc::now(), Vec::new());
        let fresh = Cursor { stream: (source.path.clone(), created), ..Cursor::default() };
        let cursor = match cursor {
            None => Cursor { since: (source.intake.start == Start::Latest).then(|| now.timestamp_millis()), ..fresh },
            Some(cursor) if cursor.stream != fresh.stream => {
                let what =
                    format!("the stream `{}` is not the `{}` that was read until now", source.path, cursor.stream.0);
                data_loss(source, what, &mut warnings).map(|()| fresh)?
            }
            Some(cursor) => cursor,
        };
        let caught_up = (BTreeSet::new(), SystemTime::UNIX_EPOCH);
        let mut session = Self {
            service,
            cursor,
            retention,
            reached: BTreeMap::new(),
            shards: Vec::new(),
            iterators: BTreeMap::new(),
            caught_up,
            warnings,
        };
        session.list(source).await.map(|()| session)
    }

    async fn list(&mut self, source: &Source) -> Result<()> {
        self.shards = self.service.shards().await?;
        let is_listed = |id: &String| self.shards.iter().any(|shard| shard.shard_id == *id);
        for (id, _) in self.cursor.shards.iter().filter(|(id, place)| !place.done && !is_listed(id)) {
            data_loss(source, format!("{id} expired before it was read to its end"), &mut self.warnings)?;
        }
        self.cursor.shards.retain(|id, _| is_listed(id));
        self.shards.iter().for_each(|shard| _ = self.cursor.shards.entry(shard.shard_id.clone()).or_default());
        Ok(())
    }

    /// The shards that may be read and may have more, those that have waited longest first.
    fn ready(&self) -> Vec<String> {
        let is_done = |id: &String| self.cursor.shards.get(id).is_none_or(|place| place.done);
        let is_free = |shard: &&Shard| shard.parent_shard_id.iter().chain(&shard.adjacent_parent_shard_id).all(is_done);
        let ready = self.shards.iter().filter(is_free).map(|shard| shard.shard_id.clone());
        let mut ready: Vec<_> = ready.filter(|id| !is_done(id) && !self.caught_up.0.contains(id)).collect();
        ready.sort_by_key(|id| self.iterators.get(id).map(|(_, asked)| *asked));
        ready
    }

    pub(super) fn read<'a>(&'a mut self, source: &'a Source, wanted: &'a Wanted) -> BoxFuture<'a, Result<Fetched>> {
        Box::pin(async move {
            // Kinesis goes on from its oldest record without a word, so only the time can tell.
            if self.cursor.complete_to.take_if(|read| Utc::now().timestamp() - *read > self.retention).is_some() {
                let hours = self.retention / 3600;
                let what = format!("the stream keeps records for {hours} hours, and reading has fallen further behind");
                data_loss(source, what, &mut self.warnings)?;
            }
            if self.caught_up.1 != wanted.as_of {
                self.caught_up = (BTreeSet::new(), wanted.as_of);
            }
            let (mut messages, mut refusals) = (Messages::default(), 0);
            loop {
                let (room, mut ready) = (messages.room(wanted.max_rows), self.ready());
                ready.truncate(AT_ONCE.min(room));
                if ready.is_empty() {
                    break;
                }
                let answers = try_join_all(ready.iter().map(|shard| self.ask(shard, room / ready.len()))).await?;
                refusals = if answers.iter().all(|answer| matches!(answer, Some(Answer::Expired | Answer::Throttled))) {
                    refusals + 1
                } else {
                    0
                };
                for (shard, answer) in ready.iter().zip(answers) {
                    self.take(source, shard, answer, &mut messages).await?;
                }
                match refusals {
                    0 => {}
                    1..REFUSALS => tokio::time::sleep(PACE * (1 << (refusals - 1))).await,
                    _ => {
                        return Err(
                            Kind::Unreachable.error("Kinesis keeps throttling; add shards, or give it fewer readers")
                        );
                    }
                }
            }
            let behind: Vec<_> = self.ready().iter().map(|shard| self.reached.get(shard).copied()).collect();
            let (more, as_of) = (!behind.is_empty(), DateTime::<Utc>::from(wanted.as_of).timestamp());
            let complete_to = behind.into_iter().min().unwrap_or(Some(as_of));
            self.cursor.complete_to = complete_to.map(|second| second / STEP * STEP).max(self.cursor.complete_to);
            let fetched = Fetched::new(messages.finish()?, serde_json::to_string(&self.cursor)?).more(more);
            Ok(Fetched { warnings: std::mem::take(&mut self.warnings), lag: (!more).then_some(0), ..fetched })
        })
    }

    /// `None` if the shard is closed, and has nothing after the cursor.
    async fn ask(&self, shard: &str, most: usize) -> Result<Option<Answer>> {
        let (mut iterator, asked) =
            self.iterators.get(shard).map_or((None, None), |(iterator, at)| (iterator.clone(), Some(*at)));
        if let Some(asked) = asked {
            tokio::time::sleep(PACE.saturating_sub(asked.elapsed())).await;
        }
        if iterator.is_none() {
            iterator =
                self.service.iterator(shard, self.cursor.shards[shard].after.as_deref(), self.cursor.since).await?;
        }
        let Some(iterator) = iterator else { return Ok(None) };
        self.service.records(iterator, most).await.map(Some)
    }

    async fn take(
        &mut self,
        source: &Source,
        shard: &str,
        answer: Option<Answer>,
        messages: &mut Messages,
    ) -> Result<()> {
        let (records, next, behind) = match answer {
            Some(Answer::Page(page)) => (page.records, page.next_shard_iterator, page.millis_behind_latest),
            None => (Vec::new(), None, None),
            // The next iterator is made from the cursor.
            Some(Answer::Expired | Answer::Throttled) => {
                self.iterators.insert(shard.to_owned(), (None, Instant::now()));
                return Ok(());
            }
        };
        let partition = shard.rsplit('-').next().and_then(|number| number.parse().ok()).unwrap_or_default();
        let arrival = |record: &Record| record.approximate_arrival_timestamp.and_then(|at| at.to_millis().ok());
        for record in &records {
            messages.push(Message {
                value: Some(record.data.as_ref()),
                key: record.partition_key().map(str::as_bytes),
                topic: &source.path,
                partition,
                sequence: Some(&record.sequence_number),
                timestamp: arrival(record).map(|millis| millis * 1000),
                ..Message::default()
            })?;
        }
        self.reached.extend(records.last().and_then(arrival).map(|millis| (shard.to_owned(), millis / 1000)));
        // A page may be empty, or short, with more behind it.
        let as_of = DateTime::<Utc>::from(self.caught_up.1).timestamp_millis();
        let has_passed = records.last().and_then(arrival).is_some_and(|arrived| arrived > as_of);
        let is_at_tip = records.is_empty() && behind.unwrap_or(0) <= Utc::now().timestamp_millis() - as_of;
        // A closed shard is read until it says that it has ended, since its children wait for that.
        let is_closed =
            |known: &Shard| known.sequence_number_range().is_some_and(|range| range.ending_sequence_number.is_some());
        if (has_passed || is_at_tip) && !self.shards.iter().any(|known| known.shard_id == shard && is_closed(known)) {
            self.caught_up.0.insert(shard.to_owned());
        }
        let place = self.cursor.shards.entry(shard.to_owned()).or_default();
        place.after = records.last().map(|record| record.sequence_number.clone()).or(place.after.take());
        place.done = next.is_none();
        match next {
            Some(next) => _ = self.iterators.insert(shard.to_owned(), (Some(next), Instant::now())),
            None => {
                self.iterators.remove(shard);
                self.list(source).await?;
            }
        }
        Ok(())
    }
}
