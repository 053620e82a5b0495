//! Sources: where they are, and how they are read. Attributes and settings give the same keys.

mod bound;
mod database;
mod fetch_options;
mod format;
mod kafka;
mod read_options;

pub use self::bound::{Bound, PartitionOffset};
pub use self::database::{DatabaseOptions, Origin, TableName, bare_url};
pub use self::fetch_options::{Envelope, FetchOptions, OnDataLoss, Payload, Start, Tombstones};
pub use self::format::Format;
pub use self::kafka::Subscription;
pub(crate) use self::kafka::check_client_option;
pub use self::read_options::{Character, ReadOptions};
use crate::words::{keywords, unknown};

/// The column that is true in a row which stands for a delete.
pub const DELETED: &str = "_deleted";

/// The column that orders the changes from a database's log.
pub const LSN: &str = "_lsn";

/// Where a source is, and how to read it.
#[derive(Debug, Clone)]
pub struct Source {
    /// What kind of source it is.
    pub format: Format,
    /// A file, a folder or a glob; or else its brokers, stream, address or URL.
    pub path: String,
    /// What happens to a record that cannot be read.
    pub on_malformed: OnMalformed,
    /// How its records are parsed.
    pub options: ReadOptions,
    /// Which of its rows are read, and how many at a time.
    pub fetch_options: FetchOptions,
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

impl Source {
    /// A source with no place yet, and with every option at its default.
    pub fn new(format: Format) -> Self {
        Self {
            format,
            path: String::new(),
            on_malformed: OnMalformed::default(),
            options: ReadOptions::default(),
            fetch_options: FetchOptions::default(),
        }
    }

    /// Sets `key` from the text of its value, or of each item if it is a list. For `options`, the
    /// items are names and values in turn.
    pub fn set(&mut self, key: &str, values: &[String]) -> Result<(), String> {
        let format = self.format;
        match key {
            _ if !format.keys().contains(&key) => return Err(unknown(&format!("{format} option"), key, format.keys())),
            "brokers" => self.path = values.join(","),
            _ if format.place() == Some(key) => self.path = one_value(key, values)?.clone(),
            _ if format.is_read_option(key) => self.options.set(key, values)?,
            _ => self.fetch_options.set(format, key, values)?,
        }
        Ok(())
    }

    /// Finds a key that is missing, or keys that exclude each other. `given` are the keys that have been set.
    pub fn check(&self, given: &[&str]) -> Result<(), String> {
        let format = self.format;
        if self.options.escape_unquoted.is_some() && self.options.escape.and_then(Character::byte).is_none() {
            return Err("`escape_unquoted` needs `escape`".into());
        }
        self.fetch_options.check()?;
        match format.place().filter(|_| self.path.is_empty()) {
            Some("path") => Err(format!("a source needs a path; write `{format} = \"…\"` or `{format}(path = \"…\")`")),
            Some(place) => Err(format!("`{format}` needs `{place}`")),
            None if format == Format::Kafka => {
                kafka::check_subscription(self.fetch_options.subscription.as_ref(), given)
            }
            None if format.is_database() && self.fetch_options.max_rows.is_some() && !self.fetch_options.changes => {
                Err("`max_rows_per_batch` is for `changes`; a table is read in one batch".into())
            }
            None if format.is_database() => self.fetch_options.database.check(self.fetch_options.changes),
            None => Ok(()),
        }
    }

    /// Whether it is the log of a table in a database.
    pub fn is_database_log(&self) -> bool {
        self.format.is_database() && self.fetch_options.changes
    }

    /// Whether its rows have `_deleted`.
    pub fn tells_deletes(&self) -> bool {
        self.is_database_log() || self.fetch_options.tells_deletes()
    }

    /// Whether it is read as a log of changes, so that the rows read so far need not be the rows that it holds now.
    pub fn is_log(&self) -> bool {
        let FetchOptions { changes, skip_change_commits, start, .. } = &self.fetch_options;
        self.format.is_connected() || *changes || *skip_change_commits || *start != Start::Earliest
    }
}

pub(crate) fn one_value<'a>(key: &str, values: &'a [String]) -> Result<&'a String, String> {
    if let [value] = values { Ok(value) } else { Err(format!("`{key}` takes one value")) }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn set(format: Format, key: &str, value: &str) -> Result<Source, String> {
        let mut source = Source::new(format);
        source.set(key, &[value.to_owned()]).map(|()| source)
    }

    #[test]
    fn every_key_of_every_format_takes_some_value() {
        let values = [
            "1",
            "true",
            ",",
            "latest",
            "json",
            "warn",
            "%Y",
            "http://localhost",
            "clicks:0",
            "5s",
            "2024-03-01",
            "debezium",
            "delete",
        ];
        for &format in Format::ALL {
            for key in format.keys() {
                assert!(values.iter().any(|value| set(format, key, value).is_ok()), "{format} {key}");
            }
        }
    }

    #[test]
    fn a_key_of_another_format_is_unknown() {
        assert!(set(Format::Json, "delimiter", ";").unwrap_err().starts_with("unknown json option `delimiter`"));
    }

    #[test]
    fn a_quote_is_one_mark_or_none_and_not_the_delimiter() {
        assert_eq!(set(Format::Csv, "quote", "'").unwrap().options.quote, Some(Character::Byte(b'\'')));
        assert_eq!(set(Format::Csv, "escape", "").unwrap().options.escape, Some(Character::Unused));
        assert!(set(Format::Csv, "quote", "ab").unwrap_err().contains("one ASCII punctuation mark"));
        let mut source = set(Format::Csv, "quote", "|").unwrap();
        assert!(source.set("delimiter", &["|".into()]).unwrap_err().contains("cannot also be"));
    }

    #[test]
    fn only_delta_starts_at_a_version() {
        assert_eq!(set(Format::Delta, "start", "3").unwrap().fetch_options.start, Start::Version(3));
        assert!(set(Format::Kafka, "start", "3").unwrap_err().starts_with("`start` takes a time"));
    }

    #[test]
    fn kafka_needs_brokers_and_one_subscription() {
        let mut source = set(Format::Kafka, "topic", "clicks").unwrap();
        assert_eq!(source.check(&["topic"]).unwrap_err(), "`kafka` needs `brokers`");
        source.set("brokers", &["a:1".into(), "b:2".into()]).unwrap();
        assert_eq!(source.path, "a:1,b:2");
        assert_eq!(source.check(&["brokers", "topic"]), Ok(()));
        assert!(source.check(&["brokers", "topic", "pattern"]).unwrap_err().contains("exactly one"));
    }
}
