//! Exports to a topic: a JSON message for each new or changed row, and a tombstone for each key that is gone.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use async_trait::async_trait;
use datafusion::arrow::array::{RecordBatch, StructArray};
use futures::TryStreamExt;
use kindling_base::Locked;
use kindling_base::error::{Error, ErrorKind, Result};
use kindling_base::types::text::ValueWriter;
use kindling_core::export::Export;
use rdkafka::error::{KafkaError, RDKafkaErrorCode};
use rdkafka::producer::{BaseProducer, BaseRecord, DeliveryResult, Producer, ProducerContext};
use rdkafka::{ClientConfig, ClientContext};

use super::broker::{LastBrokerError, misconfigured};
use crate::export::{ExportedTable, Position, Takes, Target, Update};

const POLL: Duration = Duration::from_millis(5);

pub(crate) struct KafkaTarget {
    config: ClientConfig,
    topic: String,
    key: Vec<String>,
    sender: Option<Arc<Sender>>,
}

struct Sender {
    producer: BaseProducer<Deliveries>,
    topic: String,
    key: Vec<String>,
}

/// The first message that was not delivered, and the broker's last complaint.
#[derive(Default)]
struct Deliveries {
    failure: Mutex<Option<KafkaError>>,
    reason: LastBrokerError,
}

impl ClientContext for Deliveries {
    fn error(&self, error: KafkaError, reason: &str) {
        self.reason.error(error, reason);
    }
}

impl ProducerContext for Deliveries {
    type DeliveryOpaque = ();

    fn delivery(&self, result: &DeliveryResult<'_>, (): ()) {
        if let Err((error, _)) = result {
            self.failure.locked().get_or_insert_with(|| error.clone());
        }
    }
}

impl KafkaTarget {
    pub(crate) fn new(export: &Export, table: ExportedTable) -> Result<Self> {
        let defaults = [
            ("bootstrap.servers", export.place.as_str()),
            ("client.id", "kindling"),
            ("acks", "all"),
            // As the Java client does, so that a key has the same partition from both.
            ("partitioner", "murmur2_random"),
            ("message.timeout.ms", "30000"),
            ("queue.buffering.max.kbytes", "65536"),
        ];
        let given = export.client.iter().map(|(key, value)| (key.as_str(), value.as_str()));
        let config: ClientConfig =
            defaults.into_iter().chain(given).map(|(key, value)| (key.to_owned(), value.to_owned())).collect();
        config.create_native_config().map_err(misconfigured)?;
        Ok(Self { config, topic: export.name.clone(), key: table.key, sender: None })
    }
}

#[async_trait]
impl Target for KafkaTarget {
    fn takes(&self) -> Takes {
        Takes::Events
    }

    async fn begin(&mut self, noted: Option<Position>) -> Result<Option<Position>> {
        Ok(noted)
    }

    /// An update has one message for a key, and all are delivered before the next. So a key's messages keep their order.
    async fn finish(&mut self, update: Option<Update>) -> Result<()> {
        let Some(update) = update else { return Ok(()) };
        let sender = match self.sender.take() {
            Some(sender) => sender,
            None => {
                let producer = self.config.create_with_context(Deliveries::default()).map_err(misconfigured)?;
                Arc::new(Sender { producer, topic: self.topic.clone(), key: self.key.clone() })
            }
        };
        for (mut rows, has_values) in update.gone.map(|gone| (gone, false)).into_iter().chain([(update.rows, true)]) {
            while let Some(batch) = rows.try_next().await? {
                let sender = sender.clone();
                tokio::task::spawn_blocking(move || sender.send(batch, has_values)).await??;
            }
        }
        let waiting = sender.clone();
        tokio::task::spawn_blocking(move || waiting.wait()).await??;
        self.sender = Some(sender);
        Ok(())
    }
}

impl Sender {
    fn send(&self, batch: RecordBatch, has_values: bool) -> Result<()> {
        let positions = self.key.iter().map(|name| batch.schema().index_of(name)).collect::<Result<Vec<_>, _>>()?;
        let keys = StructArray::from(batch.project(&positions)?);
        let rows = batch.num_rows();
        let values = StructArray::from(batch);
        let mut key_writer = ValueWriter::json(&keys)?;
        let mut value_writer = ValueWriter::json(&values)?;
        let mut key = Vec::new();
        let mut value = Vec::new();
        for row in 0..rows {
            key.clear();
            value.clear();
            let has_key = !self.key.is_empty() && key_writer.write(row, &mut key)?;
            let has_value = has_values && value_writer.write(row, &mut value)?;
            let mut record = BaseRecord::<Vec<u8>, Vec<u8>>::to(&self.topic);
            record.key = has_key.then_some(&key);
            record.payload = has_value.then_some(&value);
            while let Err((error, unsent)) = self.producer.send(record) {
                if error.rdkafka_error_code() != Some(RDKafkaErrorCode::QueueFull) {
                    return Err(self.explain(&error));
                }
                self.poll(POLL)?;
                record = unsent;
            }
        }
        self.poll(Duration::ZERO)
    }

    /// Waits until every message is delivered.
    fn wait(&self) -> Result<()> {
        while self.producer.in_flight_count() > 0 {
            self.poll(POLL)?;
        }
        self.poll(Duration::ZERO)
    }

    fn poll(&self, time: Duration) -> Result<()> {
        self.producer.poll(time);
        let failure = self.producer.context().failure.locked().take();
        failure.map_or(Ok(()), |error| Err(self.explain(&error)))
    }

    fn explain(&self, error: &KafkaError) -> Error {
        match error.rdkafka_error_code() {
            Some(RDKafkaErrorCode::MessageSizeTooLarge) => ErrorKind::Refused
                .error("a row is too large for a message; raise `message.max.bytes` in the export's `options`, and the topic's limit"),
            Some(RDKafkaErrorCode::UnknownTopic | RDKafkaErrorCode::UnknownTopicOrPartition) => {
                ErrorKind::Unreachable.error(format!("there is no topic `{}`; create it", self.topic))
            }
            _ => {
                let reason = self.producer.context().reason.0.locked().take();
                let reason = reason.unwrap_or("check the `brokers`, and that the topic exists".into());
                ErrorKind::Unreachable.error(format!("{error}; {reason}"))
            }
        }
    }
}
