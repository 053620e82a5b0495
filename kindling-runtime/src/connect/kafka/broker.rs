//! A client of librdkafka, and the questions that are put to the broker through it.

use std::sync::Mutex;
use std::time::Duration;

use kindling_core::source::{Source, Subscription};
use kindling_core::words::unknown;
use rdkafka::consumer::{BaseConsumer, Consumer, ConsumerContext};
use rdkafka::error::{KafkaError, RDKafkaErrorCode};
use rdkafka::{ClientConfig, ClientContext, Offset, TopicPartitionList};

use super::Offsets;
use crate::Locked;
use crate::error::{Error, Kind, Result};

const ANSWER: Duration = Duration::from_secs(5);

pub(super) struct Broker {
    /// It is only taken to be dropped.
    consumer: Option<BaseConsumer<Complaints>>,
    address: String,
}

/// The last reason that librdkafka gave for a failure. Its error codes alone say little.
#[derive(Default)]
pub(super) struct Complaints(Mutex<Option<String>>);

impl ClientContext for Complaints {
    fn error(&self, error: KafkaError, reason: &str) {
        if error.rdkafka_error_code() != Some(RDKafkaErrorCode::AllBrokersDown) {
            *self.0.locked() = Some(reason.to_owned());
        }
    }
}

impl ConsumerContext for Complaints {}

fn config(source: &Source) -> ClientConfig {
    let defaults = [
        ("bootstrap.servers", source.path.as_str()),
        // `assign` demands one.
        ("group.id", "kindling"),
        ("client.id", "kindling"),
        ("enable.auto.commit", "false"),
        ("enable.auto.offset.store", "false"),
        ("auto.offset.reset", "error"),
        ("isolation.level", "read_committed"),
        // Other requests wait behind a fetch on its connection.
        ("fetch.wait.max.ms", "50"),
        // The default is to stop fetching for a second whenever 100,000 messages wait.
        ("fetch.queue.backoff.ms", "10"),
        ("queued.min.messages", "300000"),
    ];
    let given = source.intake.client.iter().map(|(key, value)| (key.as_str(), value.as_str()));
    defaults.into_iter().chain(given).map(|(key, value)| (key.to_owned(), value.to_owned())).collect()
}

/// Finds an option that librdkafka does not take, without connecting.
pub(in crate::connect) fn check(source: &Source) -> Result<()> {
    config(source).create_native_config().map(drop).map_err(misconfigured)
}

fn misconfigured(error: KafkaError) -> Error {
    Kind::Usage.error(match error {
        // The error's own text would show the value.
        KafkaError::ClientConfig(_, problem, key, _) => format!("the Kafka option `{key}`: {problem}"),
        other => other.to_string(),
    })
}

impl Broker {
    pub(super) fn new(source: &Source) -> Result<Self> {
        let consumer = config(source).create_with_context(Complaints::default()).map_err(misconfigured)?;
        Ok(Self { consumer: Some(consumer), address: source.path.clone() })
    }

    pub(super) fn consumer(&self) -> &BaseConsumer<Complaints> {
        self.consumer.as_ref().expect("it is there until the drop")
    }

    /// The error for a broker that did not answer. It takes messages off the queue, so the client is spent.
    pub(super) fn lost(&self, error: KafkaError) -> Error {
        // The reasons arrive as events, behind the log's lines, which only a poll that may wait gets past.
        (0..4).for_each(|_| _ = self.consumer().poll(Duration::from_millis(10)));
        let reason = self
            .consumer()
            .context()
            .0
            .locked()
            .take()
            .unwrap_or_else(|| format!("{error}; check the address and `security.protocol`"));
        Kind::Unreachable.error(format!("cannot read from Kafka at {}: {reason}", self.address))
    }

    /// The partitions that `subscription` means now.
    pub(super) fn partitions(&self, subscription: &Subscription) -> Result<Vec<(String, i32)>> {
        let named: Vec<&String> = match subscription {
            Subscription::Topics(topics) => topics.iter().collect(),
            Subscription::Partitions(partitions) => partitions.iter().map(|(topic, _)| topic).collect(),
            Subscription::Pattern(_) => Vec::new(),
        };
        let only = named.first().filter(|first| named.iter().all(|topic| topic == *first));
        let ask = |topic: Option<&str>| self.consumer().fetch_metadata(topic, ANSWER).map_err(|error| self.lost(error));
        let metadata = ask(only.map(|topic| topic.as_str()))?;
        let mut all = Vec::new();
        for topic in metadata.topics() {
            all.extend(topic.partitions().iter().map(|partition| (topic.name().to_owned(), partition.id())));
        }
        if let Some(missing) = named.iter().find(|topic| all.iter().all(|(name, _)| name != **topic)) {
            let code = metadata.topics().iter().find(|topic| topic.name() == *missing).and_then(|topic| topic.error());
            return Err(Kind::Unreachable.error(match code.map(RDKafkaErrorCode::from) {
                None | Some(RDKafkaErrorCode::UnknownTopicOrPartition) => {
                    unknown("topic", missing, ask(None)?.topics().iter().map(|topic| topic.name()).take(50))
                }
                Some(code) => format!("cannot read the topic `{missing}`: {code}"),
            }));
        }
        match subscription {
            Subscription::Topics(topics) => all.retain(|(topic, _)| topics.contains(topic)),
            // Kafka's own topics hold no messages of anyone's.
            Subscription::Pattern(pattern) => {
                all.retain(|(topic, _)| pattern.is_match(topic) && !topic.starts_with("__"))
            }
            Subscription::Partitions(chosen) => {
                if let Some((topic, partition)) = chosen.iter().find(|partition| !all.contains(partition)) {
                    return Err(Kind::Refused
                        .error(format!("the topic `{topic}` has no partition {partition}; correct `assign`")));
                }
                all.retain(|partition| chosen.contains(partition));
            }
        }
        Ok(all)
    }

    /// The `Beginning` or the `End` of each partition, in one request to each broker. Under
    /// `read_committed`, a partition ends where its first open transaction begins.
    pub(super) fn edge(&self, partitions: &[(String, i32)], edge: Offset) -> Result<Offsets> {
        let mut offsets = Offsets::new();
        if partitions.is_empty() {
            return Ok(offsets);
        }
        let asked = list(partitions.iter().map(|(topic, partition)| (topic.as_str(), *partition, edge)))?;
        for found in self.consumer().offsets_for_times(asked, ANSWER).map_err(|error| self.lost(error))?.elements() {
            found.error().map_err(|error| self.lost(error))?;
            let offset = if let Offset::Offset(offset) = found.offset() { offset } else { 0 };
            offsets.entry(found.topic().to_owned()).or_default().insert(found.partition(), offset);
        }
        Ok(offsets)
    }
}

pub(super) fn list<'a>(offsets: impl Iterator<Item = (&'a str, i32, Offset)>) -> Result<TopicPartitionList> {
    let mut list = TopicPartitionList::new();
    for (topic, partition, offset) in offsets {
        list.add_partition_offset(topic, partition, offset).map_err(Error::other)?;
    }
    Ok(list)
}

impl Drop for Broker {
    /// Closing waits for the network, which no batch should.
    fn drop(&mut self) {
        let consumer = self.consumer.take();
        let _ = std::thread::Builder::new().spawn(move || drop(consumer));
    }
}
