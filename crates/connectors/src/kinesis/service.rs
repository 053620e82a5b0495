//! The calls to Kinesis. The SDK retries those that are throttled, with backoff.

use std::time::Duration;

use aws_config::retry::RetryConfig;
use aws_config::timeout::TimeoutConfig;
use aws_config::{BehaviorVersion, Region};
use aws_sdk_kinesis::Client;
use aws_sdk_kinesis::operation::get_records::GetRecordsOutput;
use aws_sdk_kinesis::primitives::DateTime;
use aws_sdk_kinesis::types::{Shard, ShardIteratorType};
use futures::future::BoxFuture;
use kindling_base::error::{Error, ErrorKind, Result};
use kindling_core::source::Source;

/// The most records that one call may ask for.
const MAX_PAGE_RECORDS: usize = 10_000;

/// A client for one stream.
pub(super) struct Service {
    client: Client,
    stream: String,
}

/// The outcome of a `GetRecords` call.
pub(super) enum RecordsResponse {
    Page(Box<GetRecordsOutput>),
    /// The iterator has expired, as it does after five minutes.
    Expired,
    /// The shard's read throughput was exceeded, even after the SDK's retries.
    Throttled,
}

impl Service {
    pub(super) fn new(source: &Source) -> BoxFuture<'_, Result<Self>> {
        Box::pin(async move {
            let timeouts = TimeoutConfig::builder().operation_attempt_timeout(Duration::from_secs(15)).build();
            let mut loader = aws_config::defaults(BehaviorVersion::latest())
                .timeout_config(timeouts)
                .retry_config(RetryConfig::standard());
            loader = source
                .fetch_options
                .region
                .iter()
                .fold(loader, |loader, region| loader.region(Region::new(region.clone())));
            let config =
                source.fetch_options.endpoint.iter().fold(loader, |loader, url| loader.endpoint_url(url)).load().await;
            if config.region().is_none() {
                return Err(ErrorKind::Usage.error("Kinesis needs a region; give `region`, or set AWS_REGION"));
            }
            Ok(Self { client: Client::new(&config), stream: source.path.clone() })
        })
    }

    fn unreachable_error(&self, error: impl std::error::Error + 'static) -> Error {
        ErrorKind::Unreachable.error(format!(
            "cannot read the Kinesis stream `{}`: {}",
            self.stream,
            kindling_base::error::with_causes(&error)
        ))
    }

    /// When the stream was made, and how long it keeps records, both in seconds.
    pub(super) fn summary(&self) -> BoxFuture<'_, Result<(i64, i64)>> {
        Box::pin(async move {
            let response = self.client.describe_stream_summary().stream_name(&self.stream).send().await;
            let summary = response.map_err(|error| self.unreachable_error(error))?.stream_description_summary;
            let summary = summary.ok_or("Kinesis did not describe the stream")?;
            Ok((summary.stream_creation_timestamp.secs(), i64::from(summary.retention_period_hours) * 3600))
        })
    }

    /// All shards that still have records, open or closed.
    pub(super) fn shards(&self) -> BoxFuture<'_, Result<Vec<Shard>>> {
        Box::pin(async move {
            let mut shards = Vec::new();
            let mut request = self.client.list_shards().stream_name(&self.stream);
            loop {
                let page = request.send().await.map_err(|error| self.unreachable_error(error))?;
                shards.extend(page.shards.unwrap_or_default());
                // A request with a token must not name the stream.
                let Some(token) = page.next_token else { return Ok(shards) };
                request = self.client.list_shards().next_token(token);
            }
        })
    }

    /// An iterator for the records `after` a sequence number, or else `since` a moment, or else for all.
    pub(super) fn iterator<'a>(
        &'a self,
        shard: &'a str,
        after: Option<&'a str>,
        since: Option<i64>,
    ) -> BoxFuture<'a, Result<Option<String>>> {
        Box::pin(async move {
            let request = self.client.get_shard_iterator().stream_name(&self.stream).shard_id(shard);
            let request = match (after, since) {
                (Some(after), _) => {
                    request.shard_iterator_type(ShardIteratorType::AfterSequenceNumber).starting_sequence_number(after)
                }
                (_, Some(since)) => {
                    request.shard_iterator_type(ShardIteratorType::AtTimestamp).timestamp(DateTime::from_millis(since))
                }
                _ => request.shard_iterator_type(ShardIteratorType::TrimHorizon),
            };
            Ok(request.send().await.map_err(|error| self.unreachable_error(error))?.shard_iterator)
        })
    }

    pub(super) fn records(&self, iterator: String, max_records: usize) -> BoxFuture<'_, Result<RecordsResponse>> {
        Box::pin(async move {
            let response = self
                .client
                .get_records()
                .shard_iterator(iterator)
                .limit(max_records.clamp(1, MAX_PAGE_RECORDS) as i32)
                .send()
                .await;
            response.map(|page| RecordsResponse::Page(Box::new(page))).or_else(|error| match error.as_service_error() {
                Some(cause) if cause.is_expired_iterator_exception() => Ok(RecordsResponse::Expired),
                Some(cause) if cause.is_provisioned_throughput_exceeded_exception() => Ok(RecordsResponse::Throttled),
                _ => Err(self.unreachable_error(error)),
            })
        })
    }
}
