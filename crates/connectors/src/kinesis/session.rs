//! Reads batches from a stream's shards. A shard is read only after its parents are read to their ends, so that the
//! records of one key stay in order across a split or a merge.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant, SystemTime};

use aws_sdk_kinesis::types::Record;
use chrono::{DateTime, Utc};
use futures::future::{BoxFuture, try_join_all};
use kindling_base::error::{ErrorKind, Result};
use kindling_core::source::{Bound, Source, Start};

use super::Cursor;
use super::service::{RecordsResponse, Service};
use super::shards::{self, Shards};
use crate::messages::{Message, Messages, Partition};
use crate::{Fetched, Wanted, handle_data_loss};

/// The least time between two polls of a shard, which answers five calls a second.
const POLL_INTERVAL: Duration = Duration::from_millis(200);
/// How many shards are polled at once. One response can hold 10 MB.
const CONCURRENT_SHARDS: usize = 8;
/// How many rounds in a row may be refused for every shard before that is an error.
const MAX_REFUSED_ROUNDS: u32 = 6;
/// The steps of `Cursor::complete_to`, in seconds.
const COMPLETE_TO_STEP: i64 = 600;

/// An open client, and how far it has read each shard.
pub(super) struct Session {
    service: Service,
    pub(super) cursor: Cursor,
    /// How long the stream keeps records, in seconds.
    retention: i64,
    shards: Shards,
    /// For each shard, the second of arrival up to which it has been read.
    reached: BTreeMap<String, i64>,
    /// The last poll of each shard.
    polls: BTreeMap<String, ShardPoll>,
    /// The shards that have given every record that they had at `as_of`.
    caught_up: BTreeSet<String>,
    /// The shards whose next record is at or after the source's `end`.
    stopped: BTreeSet<String>,
    as_of: SystemTime,
    warnings: Vec<String>,
}

/// When a shard was last polled, and where its next poll goes on.
struct ShardPoll {
    /// It is `None` if a new iterator must be made from the cursor.
    next_iterator: Option<String>,
    polled: Instant,
}

impl Session {
    pub(super) async fn open(source: &Source, cursor: Option<Cursor>) -> Result<Self> {
        let service = Service::new(source).await?;
        let (created, retention) = service.summary().await?;
        let now = Utc::now();
        let mut warnings = Vec::new();
        let fresh = Cursor { stream: (source.path.clone(), created), ..Cursor::default() };
        let cursor = match cursor {
            None => match &source.fetch_options.start {
                Start::Earliest | Start::Version(_) => fresh,
                Start::Latest => Cursor { since: Some(now.timestamp_millis()), ..fresh },
                Start::At(bound) => Cursor { since: bound.time(), ..fresh },
            },
            Some(cursor) if cursor.stream != fresh.stream => {
                let what =
                    format!("the stream `{}` is not the `{}` that was read until now", source.path, cursor.stream.0);
                handle_data_loss(source, what, &mut warnings).map(|()| fresh)?
            }
            Some(cursor) => cursor,
        };
        let mut session = Self {
            service,
            cursor,
            retention,
            reached: BTreeMap::new(),
            shards: Shards::default(),
            stopped: BTreeSet::new(),
            polls: BTreeMap::new(),
            caught_up: BTreeSet::new(),
            as_of: SystemTime::UNIX_EPOCH,
            warnings,
        };
        session.refresh_shards(source).await.map(|()| session)
    }

    async fn refresh_shards(&mut self, source: &Source) -> Result<()> {
        self.shards.update(self.service.shards().await?);
        let unfinished =
            self.cursor.shards.iter().filter(|(_, position)| !position.done && !self.cursor.has_reached_end(source));
        for (id, _) in unfinished.filter(|(id, _)| self.shards.has_expired(id)) {
            handle_data_loss(source, format!("{id} expired before it was read to its end"), &mut self.warnings)?;
        }
        self.cursor.shards.retain(|id, _| !self.shards.has_expired(id));
        self.note_new_shards();
        Ok(())
    }

    fn note_new_shards(&mut self) {
        self.shards.ids().for_each(|id| _ = self.cursor.shards.entry(id.clone()).or_default());
    }

    /// Lists the shards until each that has ended has a child, since its keys go on there.
    async fn await_children(&mut self, source: &Source) -> Result<()> {
        for round in 0.. {
            let Some(childless) = self.shards.ids().find(|id| self.is_done(id) && !self.shards.has_children(id)) else {
                break;
            };
            if round == MAX_REFUSED_ROUNDS {
                let problem =
                    format!("{childless} of `{}` has ended, and Kinesis lists no shard that follows it", source.path);
                return Err(ErrorKind::Unreachable.error(problem));
            }
            tokio::time::sleep(POLL_INTERVAL * round).await;
            self.refresh_shards(source).await?;
        }
        Ok(())
    }

    fn is_done(&self, id: &String) -> bool {
        self.cursor.shards.get(id).is_none_or(|position| position.done)
    }

    /// Whether the shard, or one that comes before it, has reached the source's `end`.
    fn is_stopped(&self, id: &String) -> bool {
        self.stopped.contains(id)
            || (!self.stopped.is_empty() && self.shards.parents(id).iter().any(|parent| self.is_stopped(parent)))
    }

    /// The shards that may give more records.
    fn open_shards(&self) -> impl Iterator<Item = &String> {
        self.shards.ids().filter(|id| !self.is_done(id) && !self.is_stopped(id))
    }

    /// The shards that may be read and may have more, those that have waited longest first.
    fn ready(&self) -> Vec<String> {
        let parents_are_done = |id: &&String| self.shards.parents(id).iter().all(|parent| self.is_done(parent));
        let ready = self.open_shards().filter(parents_are_done).filter(|id| !self.caught_up.contains(*id));
        let mut ready: Vec<_> = ready.cloned().collect();
        ready.sort_by_key(|id| self.polls.get(id).map(|poll| poll.polled));
        ready
    }

    /// Kinesis silently goes on from its oldest record, so only the time shows that records have expired.
    fn check_retention(&mut self, source: &Source) -> Result<()> {
        let oldest_kept = Utc::now().timestamp() - self.retention;
        if self.cursor.has_reached_end(source) || self.cursor.complete_to.take_if(|read| *read < oldest_kept).is_none()
        {
            return Ok(());
        }
        let hours = self.retention / 3600;
        let what = format!("the stream keeps records for {hours} hours, and reading has fallen further behind");
        handle_data_loss(source, what, &mut self.warnings)
    }

    fn fetched(&mut self, source: &Source, messages: Messages) -> Result<Fetched> {
        let rows = messages.finish()?;
        let behind: Vec<_> = self.ready().iter().map(|shard| self.reached.get(shard).copied()).collect();
        let more = !behind.is_empty();
        let as_of = DateTime::<Utc>::from(self.as_of);
        let end = source.fetch_options.end.as_ref().and_then(Bound::time);
        let has_ended = !more && end.is_some_and(|end| end <= as_of.timestamp_millis());
        let is_news = !rows.is_empty() || (has_ended && !self.cursor.has_reached_end(source));
        let step = if is_news { 1 } else { COMPLETE_TO_STEP };
        let complete_to = behind.into_iter().min().unwrap_or(Some(as_of.timestamp()));
        self.cursor.complete_to = complete_to.map(|second| second / step * step).max(self.cursor.complete_to);
        let partition = |id: &String| Partition {
            topic: source.path.clone(),
            number: shards::number(id),
            is_waiting: !self.caught_up.contains(id),
        };
        Ok(Fetched {
            partitions: Some(self.open_shards().filter(|_| !has_ended).map(partition).collect()),
            has_ended,
            warnings: std::mem::take(&mut self.warnings),
            lag: (!more).then_some(0),
            ..Fetched::new(rows, serde_json::to_string(&self.cursor)?).more(more)
        })
    }

    pub(super) fn read<'a>(&'a mut self, source: &'a Source, wanted: &'a Wanted) -> BoxFuture<'a, Result<Fetched>> {
        Box::pin(async move {
            self.check_retention(source)?;
            if self.as_of != wanted.as_of {
                self.caught_up.clear();
                self.as_of = wanted.as_of;
            }
            let mut messages = Messages::default();
            let mut refusals = 0;
            loop {
                self.await_children(source).await?;
                let room = messages.room(wanted.max_rows);
                let mut ready = self.ready();
                ready.truncate(CONCURRENT_SHARDS.min(room));
                if ready.is_empty() {
                    break;
                }
                let responses =
                    try_join_all(ready.iter().map(|shard| self.poll_shard(shard, room / ready.len()))).await?;
                refusals = if responses
                    .iter()
                    .all(|response| matches!(response, Some(RecordsResponse::Expired | RecordsResponse::Throttled)))
                {
                    refusals + 1
                } else {
                    0
                };
                for (shard, response) in ready.iter().zip(responses) {
                    self.apply_response(source, shard, response, &mut messages)?;
                }
                match refusals {
                    0 => {}
                    1..MAX_REFUSED_ROUNDS => tokio::time::sleep(POLL_INTERVAL * (1 << (refusals - 1))).await,
                    _ => {
                        return Err(ErrorKind::Unreachable
                            .error("Kinesis keeps throttling; add shards, or give it fewer readers"));
                    }
                }
            }
            self.fetched(source, messages)
        })
    }

    /// Polls one shard. The result is `None` if the shard is closed and has nothing after the cursor.
    async fn poll_shard(&self, shard: &str, max_records: usize) -> Result<Option<RecordsResponse>> {
        let mut iterator = None;
        if let Some(last) = self.polls.get(shard) {
            iterator = last.next_iterator.clone();
            tokio::time::sleep(POLL_INTERVAL.saturating_sub(last.polled.elapsed())).await;
        }
        if iterator.is_none() {
            iterator =
                self.service.iterator(shard, self.cursor.shards[shard].after.as_deref(), self.cursor.since).await?;
        }
        let Some(iterator) = iterator else { return Ok(None) };
        self.service.records(iterator, max_records).await.map(Some)
    }

    fn apply_response(
        &mut self,
        source: &Source,
        shard: &str,
        response: Option<RecordsResponse>,
        messages: &mut Messages,
    ) -> Result<()> {
        let (mut records, next, behind) = match response {
            Some(RecordsResponse::Page(page)) => {
                self.shards.add_children(page.child_shards.unwrap_or_default());
                self.note_new_shards();
                (page.records, page.next_shard_iterator, page.millis_behind_latest)
            }
            None => (Vec::new(), None, None),
            // Only the iterator knows how many empty pages are behind it, so it is kept unless it has expired.
            Some(refusal @ (RecordsResponse::Expired | RecordsResponse::Throttled)) => {
                let last = self.polls.remove(shard).filter(|_| matches!(refusal, RecordsResponse::Throttled));
                let next_iterator = last.and_then(|poll| poll.next_iterator);
                self.polls.insert(shard.to_owned(), ShardPoll { next_iterator, polled: Instant::now() });
                return Ok(());
            }
        };
        let partition = shards::number(shard);
        let arrival = |record: &Record| record.approximate_arrival_timestamp.and_then(|at| at.to_millis().ok());
        let end = source.fetch_options.end.as_ref().and_then(Bound::time);
        if let Some(at) = records.iter().position(|record| end.is_some() && arrival(record) >= end) {
            records.truncate(at);
            self.stopped.insert(shard.to_owned());
        }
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
        let reached = records.last().map_or(behind.map(|behind| Utc::now().timestamp_millis() - behind), arrival);
        self.reached.extend(reached.map(|millis| (shard.to_owned(), millis / 1000)));
        // A page may be empty, or short, with more behind it.
        let as_of = DateTime::<Utc>::from(self.as_of).timestamp_millis();
        let has_passed = records.last().and_then(arrival).is_some_and(|arrived| arrived > as_of);
        let is_at_tip = records.is_empty() && behind.unwrap_or(0) <= Utc::now().timestamp_millis() - as_of;
        // A closed shard is read until it says that it has ended, since its children wait for that.
        if (has_passed || is_at_tip) && !self.shards.is_closed(shard) {
            self.caught_up.insert(shard.to_owned());
        }
        let position = self.cursor.shards.entry(shard.to_owned()).or_default();
        position.after = records.last().map(|record| record.sequence_number.clone()).or(position.after.take());
        position.done = next.is_none() && !self.stopped.contains(shard);
        self.polls.insert(shard.to_owned(), ShardPoll { next_iterator: next, polled: Instant::now() });
        Ok(())
    }
}
