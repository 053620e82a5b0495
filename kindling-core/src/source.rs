//! Sources: where they are, and how they are read. Attributes and settings give the same keys.

use std::collections::BTreeMap;

pub use crate::read_options::ReadOptions;
use crate::schema::Meta;
use crate::words::{keywords, unknown};

/// Where a source is, and how to read it.
#[derive(Debug, Clone)]
pub struct Source {
    /// What it is.
    pub format: Format,
    /// A file, a folder or a glob; or else its brokers, stream or address.
    pub path: String,
    /// What happens to a record that cannot be read.
    pub on_malformed: OnMalformed,
    /// What the user said of the records' form.
    pub options: ReadOptions,
    /// Which of its rows are read, and how many at a time.
    pub intake: IntakeOptions,
}

/// Which of a source's rows are read, and how many at a time.
#[derive(Debug, Clone, Default)]
pub struct IntakeOptions {
    /// Where a pipe begins that has read nothing yet.
    pub start: Start,
    /// Whether a Delta table gives its change feed.
    pub changes: bool,
    /// The most rows in a batch.
    pub max_rows: Option<u64>,
    /// The most files in a batch.
    pub max_files: Option<u64>,
    /// What a message holds.
    pub payload: Payload,
    /// What happens when messages were deleted unread.
    pub on_data_loss: OnDataLoss,
    /// What Kafka is asked for.
    pub subscription: Option<Subscription>,
    /// Properties of librdkafka.
    pub client: BTreeMap<String, String>,
    /// The AWS region.
    pub region: Option<String>,
    /// A URL in place of AWS's own.
    pub endpoint: Option<String>,
    /// How fast `rate` makes rows.
    pub rows_per_second: Option<u64>,
}

/// Where a pipe begins to read.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Start {
    /// With all that there is.
    #[default]
    Earliest,
    /// With what comes after its first run.
    Latest,
    /// With the changes of this version of a Delta table.
    Version(u64),
}

/// Some partitions of Kafka's.
#[derive(Debug, Clone)]
pub enum Subscription {
    /// All those of these topics.
    Topics(Vec<String>),
    /// All those of the topics whose whole name matches.
    Pattern(regex::Regex),
    /// Just these.
    Partitions(Vec<(String, i32)>),
}

keywords! {
    /// What a source is.
    Format, "format" {
        /// Delimited text.
        Csv = "csv",
        /// JSON lines, or one array.
        Json = "json",
        /// Parquet files.
        Parquet = "parquet",
        /// A Delta table.
        Delta = "delta",
        /// Kafka topics.
        Kafka = "kafka",
        /// A Kinesis stream.
        Kinesis = "kinesis",
        /// Made-up messages, at a steady rate.
        Rate = "rate",
        /// Lines from a TCP server.
        Socket = "socket",
        /// A user's `Source`.
        Custom = "source",
    }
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

keywords! {
    /// What happens to a source record that cannot be read.
    #[derive(Default)]
    OnMalformed, "action" {
        /// The pipe fails.
        #[default]
        Fail = "fail",
        /// The record is counted and left out.
        Drop = "drop",
        /// The record is kept aside, as it was written.
        Quarantine = "quarantine",
    }
}

impl Format {
    /// The formats that are declared by their name.
    pub const NAMED: [Self; 8] =
        [Self::Csv, Self::Json, Self::Parquet, Self::Delta, Self::Kafka, Self::Kinesis, Self::Rate, Self::Socket];

    /// Whether it gives messages, which cannot be counted on to be there a second time.
    pub fn is_messages(self) -> bool {
        matches!(self, Self::Kafka | Self::Kinesis | Self::Rate | Self::Socket)
    }

    /// Whether a `Source` implementation reads it.
    pub fn is_connected(self) -> bool {
        self.is_messages() || self == Self::Custom
    }

    /// The key that says where it is.
    pub fn place(self) -> Option<&'static str> {
        match self {
            Self::Kafka => Some("brokers"),
            Self::Kinesis => Some("stream"),
            Self::Socket => Some("address"),
            Self::Rate | Self::Custom => None,
            _ => Some("path"),
        }
    }

    /// All the keys that it takes.
    pub fn keys(self) -> Vec<&'static str> {
        let own: &[&str] = match self {
            Self::Csv | Self::Json | Self::Parquet => &["max_files_per_batch"],
            Self::Delta => &["start", "changes", "max_files_per_batch"],
            Self::Kafka => &["topic", "pattern", "assign", "start", "on_data_loss", "format", "options"],
            Self::Kinesis => &["region", "endpoint", "start", "on_data_loss", "format"],
            Self::Rate => &["rows_per_second"],
            Self::Socket => &["format"],
            Self::Custom => &[],
        };
        let rows = (self == Self::Delta || self.is_connected()).then_some("max_rows_per_batch");
        self.place().into_iter().chain(ReadOptions::keys(self).iter().chain(own).copied()).chain(rows).collect()
    }

    /// What `#[column(meta = …)]` can ask of it.
    pub fn metas(self) -> &'static [Meta] {
        match self {
            Self::Csv | Self::Json | Self::Parquet => &[Meta::File],
            Self::Delta | Self::Custom => &[],
            _ => &[Meta::Key, Meta::Topic, Meta::Partition, Meta::Offset, Meta::Timestamp, Meta::Headers],
        }
    }
}

impl Source {
    /// A source that nothing has been said of yet.
    pub fn new(format: Format) -> Self {
        let (on_malformed, options, intake) = Default::default();
        Self { format, path: String::new(), on_malformed, options, intake }
    }

    /// Sets `key` from the text of its value, or of each item if it is a list. For `options`, the
    /// items are names and values in turn.
    pub fn set(&mut self, key: &str, values: &[String]) -> Result<(), String> {
        let (format, intake) = (self.format, &mut self.intake);
        let one = || if let [value] = values { Ok(value) } else { Err(format!("`{key}` takes one value")) };
        let count =
            || one()?.parse().ok().filter(|&count| count > 0).ok_or(format!("`{key}` is a whole number above zero"));
        match key {
            _ if !format.keys().contains(&key) => return Err(unknown(&format!("{format} option"), key, format.keys())),
            "brokers" => self.path = values.join(","),
            _ if format.place() == Some(key) => self.path = one()?.clone(),
            "start" => intake.start = start(format, one()?)?,
            "changes" => intake.changes = one()?.parse().map_err(|_| "`changes` is true or false")?,
            "max_rows_per_batch" => intake.max_rows = Some(count()?),
            "max_files_per_batch" => intake.max_files = Some(count()?),
            "rows_per_second" => intake.rows_per_second = Some(count()?),
            "format" => intake.payload = one()?.parse()?,
            "on_data_loss" => intake.on_data_loss = one()?.parse()?,
            "region" => intake.region = Some(one()?.clone()),
            "endpoint" if !one()?.starts_with("http") => {
                return Err("the endpoint is an `http://` or `https://` URL".into());
            }
            "endpoint" => intake.endpoint = Some(one()?.clone()),
            "topic" => {
                intake.subscription =
                    Some(Subscription::Topics(values.iter().map(|name| topic(name)).collect::<Result<_, _>>()?))
            }
            "assign" => {
                intake.subscription =
                    Some(Subscription::Partitions(values.iter().map(|name| partition(name)).collect::<Result<_, _>>()?))
            }
            "pattern" => {
                let whole = regex::Regex::new(&format!("^(?:{})$", one()?));
                intake.subscription = Some(Subscription::Pattern(whole.map_err(|_| "the pattern is no valid regex")?));
            }
            "options" => {
                for [name, value] in values.as_chunks().0 {
                    check_client_option(name)?;
                    intake.client.insert(name.clone(), value.clone());
                }
            }
            _ => self.options.set(key, values)?,
        }
        Ok(())
    }

    /// Finds what is missing or given twice over, once each of the keys `given` is set.
    pub fn check(&self, given: &[&str]) -> Result<(), String> {
        let format = self.format;
        let ways = given.iter().filter(|key| ["topic", "pattern", "assign"].contains(key)).count();
        let is_empty = match &self.intake.subscription {
            Some(Subscription::Topics(topics)) => topics.is_empty(),
            Some(Subscription::Partitions(partitions)) => partitions.is_empty(),
            other => other.is_none(),
        };
        match format.place().filter(|_| self.path.is_empty()) {
            Some("path") => Err(format!("a source needs a path; write `{format} = \"…\"` or `{format}(path = \"…\")`")),
            Some(place) => Err(format!("`{format}` needs `{place}`")),
            None if format == Format::Kafka && (is_empty || ways > 1) => {
                Err("`kafka` needs exactly one of `topic`, `pattern` and `assign`".into())
            }
            None => Ok(()),
        }
    }

    /// Whether what was read from it is more than, or other than, what it now holds.
    pub fn is_log(&self) -> bool {
        self.format.is_connected() || self.intake.changes || self.intake.start != Start::Earliest
    }
}

fn start(format: Format, text: &str) -> Result<Start, String> {
    match (text, text.parse()) {
        ("earliest", _) => Ok(Start::Earliest),
        ("latest", _) => Ok(Start::Latest),
        (_, Ok(version)) if format == Format::Delta => Ok(Start::Version(version)),
        _ if format == Format::Delta => Err("`start` is a version, or `latest`".into()),
        _ => Err(unknown("start", text, ["earliest", "latest"])),
    }
}

fn topic(name: &str) -> Result<String, String> {
    let is_valid = !name.is_empty() && name.chars().all(|c| c.is_ascii_alphanumeric() || "._-".contains(c));
    let problem = || format!("`{name}` is no topic's name; give several as a list, or match them with `pattern`");
    is_valid.then(|| name.to_owned()).ok_or_else(problem)
}

fn partition(text: &str) -> Result<(String, i32), String> {
    let parts = text.rsplit_once(':').and_then(|(name, number)| Some((name, number.parse::<u16>().ok()?)));
    let (name, number) = parts.ok_or_else(|| format!("`{text}` is no partition; write one such as \"clicks:0\""))?;
    Ok((topic(name)?, number.into()))
}

fn check_client_option(name: &str) -> Result<(), String> {
    match name {
        "bootstrap.servers" | "metadata.broker.list" => Err(format!("use `brokers` in place of `{name}`")),
        "auto.offset.reset" => Err(format!("use `start` and `on_data_loss` in place of `{name}`")),
        "enable.auto.commit" | "enable.auto.offset.store" | "enable.partition.eof" => {
            Err(format!("offsets are kept in the output's commit, so `{name}` cannot be set; remove it"))
        }
        _ => Ok(()),
    }
}
