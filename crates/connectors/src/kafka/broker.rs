//! A client of librdkafka, and the requests for metadata and offsets that are made through it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Mutex;
use std::time::{Duration, Instant};

use kindling_base::Locked;
use kindling_base::error::{Error, ErrorKind, Result};
use kindling_core::source::{Source, Subscription};
use kindling_core::words::{quoted, unknown};
use rdkafka::consumer::{BaseConsumer, Consumer, ConsumerContext};
use rdkafka::error::{KafkaError, RDKafkaErrorCode};
use rdkafka::{ClientConfig, ClientContext, Offset, TopicPartitionList};

use super::{Offsets, PartitionId, native};

const REQUEST_TIMEOUT: Duration = Duration::from_secs(5);

/// A consumer, with the address that its errors name.
pub(super) struct Broker {
    /// It is `None` only while the broker is dropped.
    consumer: Option<BaseConsumer<LastBrokerError>>,
    address: String,
}

/// The partitions that a source reads, and the ids of what holds them, where the broker tells.
pub(super) struct Topology {
    pub(super) cluster: Option<String>,
    pub(super) topic_ids: BTreeMap<String, String>,
    pub(super) partitions: Vec<PartitionId>,
}

/// The last reason that librdkafka gave for a failure. Its error codes alone say little.
#[derive(Default)]
pub(super) struct LastBrokerError(pub(super) Mutex<Option<String>>);

impl ClientContext for LastBrokerError {
    fn error(&self, error: KafkaError, reason: &str) {
        if error.rdkafka_error_code() != Some(RDKafkaErrorCode::AllBrokersDown) {
            *self.0.locked() = Some(reason.to_owned());
        }
    }
}

impl ConsumerContext for LastBrokerError {}

fn config(source: &Source) -> ClientConfig {
    let defaults = [
        ("bootstrap.servers", source.path.as_str()),
        // `assign` demands a group id, although no group is joined.
        ("group.id", "kindling"),
        ("client.id", "kindling"),
        ("enable.auto.commit", "false"),
        ("enable.auto.offset.store", "false"),
        ("auto.offset.reset", "error"),
        ("isolation.level", "read_committed"),
        // A partition that is assigned later waits for the fetch that is under way.
        ("fetch.wait.max.ms", "50"),
        // The default is to stop fetching for a second whenever 100,000 messages wait.
        ("fetch.queue.backoff.ms", "10"),
        ("queued.min.messages", "300000"),
    ];
    let given = source.fetch_options.client.iter().map(|(key, value)| (key.as_str(), value.as_str()));
    defaults.into_iter().chain(given).map(|(key, value)| (key.to_owned(), value.to_owned())).collect()
}

/// Finds an option that librdkafka does not take, without connecting.
pub(super) fn check(source: &Source) -> Result<()> {
    config(source).create_native_config().map(drop).map_err(misconfigured)
}

pub(super) fn misconfigured(error: KafkaError) -> Error {
    ErrorKind::Usage.error(match error {
        // The error's own text would show the value.
        KafkaError::ClientConfig(_, problem, key, _) => format!("the Kafka option `{key}`: {problem}"),
        other => other.to_string(),
    })
}

impl Broker {
    /// A client that only asks questions. On a connection that fetches, they would wait behind the fetch.
    pub(super) fn for_questions(source: &Source) -> Result<Self> {
        Self::new(source, config(source).remove("group.id"))
    }

    /// A client that fetches. With `tells_ends`, it reports the end of a partition as an error.
    pub(super) fn for_messages(source: &Source, tells_ends: bool) -> Result<Self> {
        Self::new(source, config(source).set("enable.partition.eof", tells_ends.to_string()))
    }

    fn new(source: &Source, config: &ClientConfig) -> Result<Self> {
        let consumer = config.create_with_context(LastBrokerError::default()).map_err(misconfigured)?;
        Ok(Self { consumer: Some(consumer), address: source.path.clone() })
    }

    pub(super) fn consumer(&self) -> &BaseConsumer<LastBrokerError> {
        self.consumer.as_ref().expect("it is there until the drop")
    }

    /// Begins to fetch from these offsets too.
    pub(super) fn assign(&self, offsets: &Offsets) -> Result<()> {
        let list = partition_list(offsets.iter().map(|(partition, offset)| (partition, Offset::Offset(*offset))))?;
        self.consumer().incremental_assign(&list).map_err(Error::other)
    }

    /// The offset after the last message or transaction marker that was taken off the queue, in each partition.
    pub(super) fn positions(&self) -> Result<Offsets> {
        let list = self.consumer().position().map_err(Error::other)?;
        let known = list.elements().into_iter().filter_map(|own| match own.offset() {
            Offset::Offset(offset) => Some(((own.topic().to_owned(), own.partition()), offset)),
            _ => None,
        });
        Ok(known.collect())
    }

    pub(super) fn pause(&self, partition: &PartitionId) -> Result<()> {
        self.consumer().pause(&partition_list([(partition, Offset::Invalid)].into_iter())?).map_err(Error::other)
    }

    pub(super) fn stall(&self, reason: impl std::fmt::Display) -> Error {
        ErrorKind::Unreachable.error(format!("cannot read from Kafka at {}: {reason}", self.address))
    }

    /// The error for a broker that did not answer. It takes messages off the queue, so the client must not be used
    /// again.
    pub(super) fn unreachable_error(&self, error: KafkaError) -> Error {
        // The reasons arrive as events behind the log's lines, and only a poll with a timeout gets past those.
        (0..4).for_each(|_| _ = self.consumer().poll(Duration::from_millis(10)));
        let reason = self
            .consumer()
            .context()
            .0
            .locked()
            .take()
            .unwrap_or_else(|| format!("{error}; check the address and `security.protocol`"));
        self.stall(reason)
    }

    /// What `subscription` means now. It waits a little for an election, and fails if a partition then has no leader.
    pub(super) fn topology(&self, subscription: &Subscription) -> Result<Topology> {
        // Nobody else takes this client's events off its queue.
        while self.consumer().poll(Duration::from_millis(1)).is_some() {}
        let began = Instant::now();
        let mut leaders = self.leaders(subscription)?;
        while let Some(((topic, number), _)) = leaders.iter().find(|(_, leader)| **leader < 0) {
            if began.elapsed() > REQUEST_TIMEOUT {
                return Err(self.stall(format!("{topic}/{number} has no leader")));
            }
            std::thread::sleep(REQUEST_TIMEOUT / 20);
            leaders = self.leaders(subscription)?;
        }
        let mut topics: Vec<_> = leaders.keys().map(|(topic, _)| topic.as_str()).collect();
        topics.dedup();
        let client = self.consumer().client();
        let ids = leaders.values().next().map(|leader| native::topic_ids(client, *leader, &topics, REQUEST_TIMEOUT));
        Ok(Topology {
            cluster: client.fetch_cluster_id(Duration::ZERO),
            topic_ids: ids.unwrap_or_default(),
            partitions: leaders.into_keys().collect(),
        })
    }

    /// The number of the broker that leads each partition, or -1.
    fn leaders(&self, subscription: &Subscription) -> Result<BTreeMap<PartitionId, i32>> {
        let named = subscription.named_topics();
        let ask = |topic: Option<&str>| {
            self.consumer().fetch_metadata(topic, REQUEST_TIMEOUT).map_err(|error| self.unreachable_error(error))
        };
        let metadata = ask(named.first().copied().filter(|_| named.len() == 1))?;
        let mut all = BTreeMap::new();
        for topic in metadata.topics() {
            all.extend(topic.partitions().iter().map(|own| ((topic.name().to_owned(), own.id()), own.leader())));
        }
        if let Some(missing) = named.iter().find(|topic| all.keys().all(|(name, _)| name != **topic)) {
            let code = metadata.topics().iter().find(|topic| topic.name() == *missing).and_then(|topic| topic.error());
            return Err(ErrorKind::Unreachable.error(match code.map(RDKafkaErrorCode::from) {
                None | Some(RDKafkaErrorCode::UnknownTopicOrPartition) => {
                    unknown("topic", missing, ask(None)?.topics().iter().map(|topic| topic.name()).take(50))
                }
                Some(code) => format!("cannot read the topic `{missing}`: {code}"),
            }));
        }
        match subscription {
            Subscription::Topics(topics) => all.retain(|(topic, _), _| topics.contains(topic)),
            Subscription::Pattern { text, whole } => {
                // Kafka's internal topics hold no user's messages.
                all.retain(|(topic, _), _| whole.is_match(topic) && !topic.starts_with("__"));
                if all.is_empty() {
                    return Err(self.stall(format!(
                        "no topic matches `{text}`; a pattern is a regex for the whole name, in which `.*` is any text"
                    )));
                }
            }
            Subscription::Partitions(chosen) => {
                if let Some((topic, number)) = chosen.iter().find(|partition| !all.contains_key(partition)) {
                    return Err(ErrorKind::Refused
                        .error(format!("the topic `{topic}` has no partition {number}; correct `assign`")));
                }
                all.retain(|partition, _| chosen.contains(partition));
            }
        }
        Ok(all)
    }

    /// The `Beginning` or the `End` of each partition, in one request to each broker. Under `read_committed`, a
    /// partition ends where its first open transaction begins.
    ///
    /// An `Offset` stands for a time in milliseconds. A partition with no message since then is left out.
    pub(super) fn offsets(&self, partitions: &[PartitionId], at: Offset) -> Result<Offsets> {
        let mut offsets = Offsets::new();
        if partitions.is_empty() {
            return Ok(offsets);
        }
        let asked = partition_list(partitions.iter().map(|partition| (partition, at)))?;
        let answer = self.consumer().offsets_for_times(asked, REQUEST_TIMEOUT).map_err(|error| {
            let topics: BTreeSet<_> = partitions.iter().map(|(topic, _)| topic).collect();
            self.unreachable_error(error).within(format!("the offsets of {}", quoted(topics)))
        })?;
        for found in answer.elements() {
            let partition = (found.topic().to_owned(), found.partition());
            found.error().map_err(|error| self.stall(format!("{}/{}: {error}", partition.0, partition.1)))?;
            match (found.offset(), at) {
                (Offset::Offset(offset), _) => offsets.insert(partition, offset),
                (_, Offset::Offset(_)) => continue,
                _ => offsets.insert(partition, 0),
            };
        }
        Ok(offsets)
    }
}

fn partition_list<'a>(offsets: impl Iterator<Item = (&'a PartitionId, Offset)>) -> Result<TopicPartitionList> {
    let mut list = TopicPartitionList::new();
    for ((topic, number), offset) in offsets {
        list.add_partition_offset(topic, *number, offset).map_err(Error::other)?;
    }
    Ok(list)
}

impl Drop for Broker {
    /// Closes the consumer on another thread, since closing waits for the network and no batch should.
    fn drop(&mut self) {
        let consumer = self.consumer.take();
        let _ = std::thread::Builder::new().spawn(move || drop(consumer));
    }
}
