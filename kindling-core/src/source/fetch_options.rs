//! Which of a source's rows are read, and how many at a time.

use std::collections::BTreeMap;
use std::time::Duration;

use super::kafka::{Subscription, check_client_option};
use super::{Bound, DatabaseOptions, Format, one_value};
use crate::words::{self, keywords, unknown};

/// Which of a source's rows are read, and how many at a time.
#[derive(Debug, Clone, Default)]
pub struct FetchOptions {
    /// Where a pipe begins that has read nothing yet.
    pub start: Start,
    /// The first messages that are not read.
    pub end: Option<Bound>,
    /// Whether a Delta table gives its change feed, or a table in a database its log.
    pub changes: bool,
    /// Whether a Delta table's commits that update or delete rows are passed over.
    pub skip_change_commits: bool,
    /// The most rows in a batch.
    pub max_rows: Option<u64>,
    /// The most files in a batch.
    pub max_files: Option<u64>,
    /// What a message holds.
    pub payload: Payload,
    /// The URL of the schema registry.
    pub registry: Option<String>,
    /// What is around the row in a message.
    pub envelope: Envelope,
    /// What a message with no value means.
    pub tombstones: Option<Tombstones>,
    /// What happens when messages were deleted unread.
    pub on_data_loss: OnDataLoss,
    /// The Kafka partitions that are read.
    pub subscription: Option<Subscription>,
    /// Properties of librdkafka.
    pub client: BTreeMap<String, String>,
    /// The AWS region.
    pub region: Option<String>,
    /// A URL in place of AWS's own.
    pub endpoint: Option<String>,
    /// How fast `rate` makes rows.
    pub rows_per_second: Option<u64>,
    /// How long `rate` takes to reach that speed.
    pub ramp_up: Duration,
    /// What is read from a database.
    pub database: DatabaseOptions,
}

/// Where a pipe begins to read.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub enum Start {
    /// With all that there is.
    #[default]
    Earliest,
    /// With what comes after its first run.
    Latest,
    /// With the changes of this version of a Delta table.
    Version(u64),
    /// With the messages at a time or at some offsets.
    At(Bound),
}

keywords! {
    /// What a message holds.
    #[derive(Default)]
    Payload, "format" {
        /// An object, whose keys are matched to the fields.
        #[default]
        Json = "json",
        /// The field `value`, as text.
        Text = "text",
        /// The field `value`, as it is.
        Bytes = "bytes",
        /// A record in Avro, after the id of its schema in a registry.
        Avro = "avro",
    }
}

impl Payload {
    /// Whether it has named values, which are matched to the fields.
    pub fn is_record(self) -> bool {
        matches!(self, Self::Json | Self::Avro)
    }
}

keywords! {
    /// What is around the row in a message.
    #[derive(Default)]
    Envelope, "envelope" {
        /// Nothing.
        #[default]
        None = "none",
        /// A change event of Debezium.
        Debezium = "debezium",
    }
}

keywords! {
    /// What a message with no value means.
    Tombstones, "action" {
        /// It is a row with its key and `_deleted`.
        Delete = "delete",
    }
}

keywords! {
    /// What happens when messages were deleted before they were read.
    #[derive(Default)]
    OnDataLoss, "action" {
        /// The pipe fails.
        #[default]
        Fail = "fail",
        /// The pipe goes on with the oldest that is left.
        Warn = "warn",
    }
}

impl FetchOptions {
    /// Sets the option `key` from the text of its value, or of each item if it is a list.
    pub(super) fn set(&mut self, format: Format, key: &str, values: &[String]) -> Result<(), String> {
        let one = || one_value(key, values);
        let count =
            || one()?.parse().ok().filter(|&count| count > 0).ok_or(format!("`{key}` is a whole number above zero"));
        let flag = || one()?.parse().map_err(|_| format!("`{key}` is true or false"));
        let url = || {
            let url = Some(one()?).filter(|url| url.starts_with("http"));
            url.cloned().ok_or(format!("the {key} is an `http://` or `https://` URL"))
        };
        match key {
            "start" => self.start = start(format, values)?,
            "end" => self.end = Some(bound(format, key, values)?),
            "changes" => self.changes = flag()?,
            "skip_change_commits" => self.skip_change_commits = flag()?,
            "ramp_up" => self.ramp_up = words::delay(one()?)?,
            "envelope" => self.envelope = one()?.parse()?,
            "tombstones" => self.tombstones = Some(one()?.parse()?),
            "registry" => self.registry = Some(url()?),
            "max_rows_per_batch" => self.max_rows = Some(count()?),
            "max_files_per_batch" => self.max_files = Some(count()?),
            "rows_per_second" => self.rows_per_second = Some(count()?),
            "format" => self.payload = one()?.parse()?,
            "on_data_loss" => self.on_data_loss = one()?.parse()?,
            "region" => self.region = Some(one()?.clone()),
            "endpoint" => self.endpoint = Some(url()?),
            "topic" => self.subscription = Some(Subscription::topics(values)?),
            "assign" => self.subscription = Some(Subscription::partitions(values)?),
            "pattern" => self.subscription = Some(Subscription::pattern(one()?)?),
            "table" | "query" | "slot" | "publication" => self.database.set(key, one()?)?,
            "options" => {
                for [name, value] in values.as_chunks().0 {
                    check_client_option(name)?;
                    self.client.insert(name.clone(), value.clone());
                }
            }
            _ => return Err(format!("`{key}` is no option of a source")),
        }
        Ok(())
    }

    /// Whether its messages can stand for deletes.
    pub fn tells_deletes(&self) -> bool {
        self.envelope == Envelope::Debezium || self.tombstones.is_some()
    }

    /// Finds keys that need or exclude each other.
    pub(super) fn check(&self) -> Result<(), String> {
        let is_avro = self.payload == Payload::Avro;
        let ends_first = match (&self.start, &self.end) {
            (Start::At(Bound::Time(start)), Some(Bound::Time(end))) => end < start,
            (Start::At(start), Some(end)) => (start.offsets().iter()).any(|at| {
                end.offset(at.topic.as_deref().unwrap_or(""), at.partition).is_some_and(|end| end < at.offset)
            }),
            (Start::Earliest | Start::Latest | Start::Version(_) | Start::At(_), _) => false,
        };
        let problems = [
            (is_avro && self.registry.is_none(), "`format = avro` needs `registry`, the URL of the schema registry"),
            (!is_avro && self.registry.is_some(), "`registry` is for `format = avro`"),
            (
                self.envelope != Envelope::None && !self.payload.is_record(),
                "`envelope` needs `format = json` or `avro`",
            ),
            (
                self.changes && self.skip_change_commits,
                "`changes` reads what `skip_change_commits` passes over; remove one",
            ),
            (ends_first, "`end` is before `start`"),
        ];
        problems.into_iter().find(|(is_wrong, _)| *is_wrong).map_or(Ok(()), |(_, problem)| Err(problem.into()))
    }
}

fn start(format: Format, values: &[String]) -> Result<Start, String> {
    let text = one_value("start", values).map_or("", String::as_str);
    match (text, text.parse()) {
        ("earliest", _) => Ok(Start::Earliest),
        ("latest", _) => Ok(Start::Latest),
        (_, Ok(version)) if format == Format::Delta => Ok(Start::Version(version)),
        _ if format == Format::Delta => Err("`start` is a version, or `latest`".into()),
        _ if !text.is_empty() && text.chars().all(char::is_alphabetic) => {
            Err(unknown("start", text, ["earliest", "latest"]))
        }
        _ => bound(format, "start", values).map(Start::At),
    }
}

fn bound(format: Format, key: &str, values: &[String]) -> Result<Bound, String> {
    let has_offsets = format == Format::Kafka;
    Bound::parse(values).filter(|bound| has_offsets || bound.time().is_some()).ok_or_else(|| {
        let offsets = if has_offsets { r#", or offsets by partition, such as ["clicks:0=42"]"# } else { "" };
        format!(r#"`{key}` takes a time, such as "2024-03-01T08:00:00Z"{offsets}"#)
    })
}
