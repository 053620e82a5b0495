//! Exports: copies of a table that are kept in step with it. Attributes and settings give the same keys.

use std::collections::BTreeMap;
use std::fmt;

use crate::source::{TableName, bare_url, check_client_option, one_value};
use crate::words::{keywords, unknown};

/// One copy of a table.
#[derive(Debug, Clone)]
pub struct Export {
    /// What the copy is.
    pub format: ExportFormat,
    /// Its path, its database's URL or its brokers.
    pub place: String,
    /// Its table or its topic.
    pub name: String,
    /// Whether a CSV file is for a spreadsheet.
    pub is_spreadsheet: bool,
    /// Properties of librdkafka.
    pub client: BTreeMap<String, String>,
}

keywords! {
    /// What an export writes.
    ExportFormat, "export" {
        /// A CSV file.
        Csv = "csv",
        /// A file of JSON lines.
        Json = "json",
        /// A Parquet file.
        Parquet = "parquet",
        /// A table in PostgreSQL.
        Postgres = "postgres",
        /// A Kafka topic.
        Kafka = "kafka",
    }
}

impl ExportFormat {
    /// Its keys. The first says where the export is.
    pub fn keys(self) -> &'static [&'static str] {
        match self {
            Self::Csv => &["path", "spreadsheet"],
            Self::Json | Self::Parquet => &["path"],
            Self::Postgres => &["url", "table"],
            Self::Kafka => &["brokers", "topic", "options"],
        }
    }

    /// Whether it is one file.
    pub fn is_file(self) -> bool {
        self.keys()[0] == "path"
    }
}

impl Export {
    /// An export with no place yet.
    pub fn new(format: ExportFormat) -> Self {
        Self { format, place: String::new(), name: String::new(), is_spreadsheet: false, client: BTreeMap::new() }
    }

    /// Sets `key` from the text of its value, or of each item if it is a list. For `options`, the items are names and
    /// values in turn.
    pub fn set(&mut self, key: &str, values: &[String]) -> Result<(), String> {
        let one = || one_value(key, values).cloned();
        match key {
            _ if !self.format.keys().contains(&key) => {
                return Err(unknown(&format!("{} option", self.format), key, self.format.keys()));
            }
            "brokers" => self.place = values.join(","),
            "path" => self.place = one().and_then(checked_path)?,
            "url" => self.place = one()?,
            "table" => self.name = one().and_then(|name| name.parse::<TableName>().map(|_| name))?,
            "topic" => self.name = one()?,
            "spreadsheet" => self.is_spreadsheet = one()?.parse().map_err(|_| format!("`{key}` is true or false"))?,
            _ => {
                for [name, value] in values.as_chunks().0 {
                    check_client_option(name)?;
                    self.client.insert(name.clone(), value.clone());
                }
            }
        }
        Ok(())
    }

    /// Finds a key that is missing.
    pub fn check(&self) -> Result<(), String> {
        let needed = [&self.place, &self.name].into_iter().zip(self.format.keys());
        let missing = needed.take(if self.format.is_file() { 1 } else { 2 }).find(|(value, _)| value.is_empty());
        missing.map_or(Ok(()), |(_, key)| Err(format!("an export to `{}` needs `{key}`", self.format)))
    }
}

fn checked_path(path: String) -> Result<String, String> {
    if path.ends_with('/') {
        return Err(format!("an export is one file; add its name to `{path}`"));
    }
    match [".gz", ".zst", ".bz2", ".zip", ".xlsx"].into_iter().find(|ending| path.to_lowercase().ends_with(ending)) {
        Some(ending) => Err(format!("an export is not written as `{ending}`; give its path another ending")),
        None => Ok(path),
    }
}

/// Its place, with no password.
impl fmt::Display for Export {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.format {
            ExportFormat::Csv | ExportFormat::Json | ExportFormat::Parquet => f.write_str(&self.place),
            ExportFormat::Postgres => write!(f, "{} at {}", self.name, bare_url(&self.place)),
            ExportFormat::Kafka => write!(f, "kafka://{}/{}", self.place, self.name),
        }
    }
}
