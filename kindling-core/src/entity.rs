//! Entities: the tables, views and sources that pipes connect.

use std::collections::BTreeMap;

use crate::id::EntityId;
use crate::schema::Column;
use crate::validation::Validation;
use crate::words::{keywords, unknown};

/// A declared entity.
#[derive(Debug, Clone)]
pub struct Entity {
    /// Its `layer.name`.
    pub id: EntityId,
    /// A label for people.
    pub name: Option<String>,
    /// Its doc comment.
    pub description: Option<String>,
    /// Labels to select by.
    pub tags: BTreeMap<String, String>,
    /// How it is kept.
    pub kind: Kind,
    /// Its declared columns. A unit struct has none.
    pub columns: &'static [Column],
    /// Its key.
    pub merge_columns: Vec<String>,
    /// Its folder layout.
    pub partition_columns: Vec<String>,
    /// The column that tells which version of a key is newest.
    pub sequence_by: Option<String>,
    /// What happens when new rows have columns that the table lacks.
    pub on_drift: OnDrift,
    /// Whether it may be rebuilt, if the user said.
    pub full_refresh: Option<bool>,
    /// Delta table properties.
    pub properties: BTreeMap<String, String>,
    /// Its rules.
    pub validations: Vec<Validation>,
}

/// How an entity is kept.
#[derive(Debug, Clone)]
pub enum Kind {
    /// A Delta table that one pipe writes.
    Table {
        /// Where it is, if not in the warehouse.
        path: Option<String>,
    },
    /// A plan that each reader inlines.
    View {
        /// Whether it is computed once a run instead.
        cache: bool,
    },
    /// Somebody else's data.
    Source(Source),
}

/// Where a source is, and how to read it.
#[derive(Debug, Clone)]
pub struct Source {
    /// The format of its files.
    pub format: Format,
    /// A file, a folder or a glob.
    pub path: String,
    /// What happens to a record that cannot be read.
    pub on_malformed: OnMalformed,
    /// What the user said of the files' form.
    pub options: ReadOptions,
}

/// What the user said of a source's form. Whatever is not said is detected for each file.
#[derive(Debug, Clone, Default)]
pub struct ReadOptions {
    /// The byte between fields.
    pub delimiter: Option<u8>,
    /// The name of the text encoding.
    pub encoding: Option<String>,
    /// Cells that stand for null, in text columns too.
    pub null: Vec<String>,
    /// A `strftime` pattern.
    pub date_format: Option<String>,
    /// The decimal mark.
    pub decimal: Option<u8>,
    /// The zone of timestamps that give no offset.
    pub timezone: Option<String>,
    /// Whether the files start straight with data.
    pub headerless: bool,
    /// How many lines come before the header.
    pub skip_rows: Option<u64>,
}

keywords! {
    /// The format of a source.
    Format, "format" {
        /// Delimited text.
        Csv = "csv",
        /// JSON lines, or one array.
        Json = "json",
        /// Parquet files.
        Parquet = "parquet",
        /// A Delta table.
        Delta = "delta",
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

keywords! {
    /// What happens when new rows have columns that the table lacks.
    #[derive(Default)]
    OnDrift, "action" {
        /// The table gains them.
        #[default]
        AddColumns = "add_columns",
        /// The pipe fails.
        Fail = "fail",
    }
}

impl Entity {
    /// Its source, if it is one.
    pub fn source(&self) -> Option<&Source> {
        match &self.kind {
            Kind::Source(source) => Some(source),
            _ => None,
        }
    }

    /// Whether it is a table that a pipe writes.
    pub fn is_table(&self) -> bool {
        matches!(self.kind, Kind::Table { .. })
    }

    /// Whether it is a Delta table, the pipeline's own or someone else's.
    pub fn is_delta(&self) -> bool {
        self.is_table() || self.source().is_some_and(|source| source.format == Format::Delta)
    }

    /// Whether its readers compute it.
    pub fn is_view(&self) -> bool {
        matches!(self.kind, Kind::View { .. })
    }

    /// The rules that judge each read or write, which are those without `at`.
    pub fn flow_validations(&self) -> impl Iterator<Item = &Validation> {
        self.validations.iter().filter(|validation| validation.at.is_none())
    }
}

impl std::fmt::Display for Kind {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Table { .. } => f.write_str("table"),
            Self::View { .. } => f.write_str("view"),
            Self::Source(source) => source.format.fmt(f),
        }
    }
}

impl ReadOptions {
    /// The options that `format` takes.
    pub fn keys(format: Format) -> &'static [&'static str] {
        const ALL: [&str; 8] =
            ["timezone", "encoding", "null", "date_format", "decimal", "delimiter", "header", "skip_rows"];
        match format {
            Format::Csv => &ALL,
            Format::Json => &ALL[..5],
            Format::Parquet => &ALL[..1],
            Format::Delta => &[],
        }
    }

    /// Sets the option `key` from the text of its value, or of each item if it is a list.
    pub fn set(&mut self, format: Format, key: &str, values: &[String]) -> Result<(), String> {
        if !Self::keys(format).contains(&key) {
            return Err(unknown(&format!("{format} option"), key, ["path"].iter().chain(Self::keys(format))));
        }
        let value = match values {
            _ if key == "null" => {
                self.null = values.to_vec();
                return Ok(());
            }
            [value] => value,
            _ => return Err(format!("`{key}` takes one value")),
        };
        match (key, value.as_bytes()) {
            ("delimiter", [byte]) if !b"\"\r\n".contains(byte) => self.delimiter = Some(*byte),
            ("delimiter", _) => {
                return Err("the delimiter is one ASCII character, such as \";\" or \"\\t\"".into());
            }
            ("decimal", [byte @ (b'.' | b',')]) => self.decimal = Some(*byte),
            ("decimal", _) => return Err("the decimal mark is \".\" or \",\"".into()),
            ("header", _) => self.headerless = !value.parse::<bool>().map_err(|_| "`header` is true or false")?,
            ("skip_rows", _) => self.skip_rows = Some(value.parse().map_err(|_| "`skip_rows` is a number of lines")?),
            ("date_format", _) => {
                if !value.contains('%') || chrono::format::StrftimeItems::new(value).parse().is_err() {
                    return Err(format!("`{value}` is not a date format; write one such as \"%d/%m/%Y\""));
                }
                self.date_format = Some(value.clone());
            }
            ("encoding", _) => self.encoding = Some(value.clone()),
            _ => self.timezone = Some(value.clone()),
        }
        Ok(())
    }
}

/// Checks that Kindling can honour a Delta table property.
///
/// The others switch on table features that its writer lacks, or would expire the
/// transaction that marks what a pipe has read.
pub fn check_property(key: &str) -> Result<(), String> {
    const HONOURED: [&str; 10] = [
        "delta.appendOnly",
        "delta.checkpointInterval",
        "delta.checkpoint.writeStatsAsJson",
        "delta.checkpoint.writeStatsAsStruct",
        "delta.dataSkippingNumIndexedCols",
        "delta.deletedFileRetentionDuration",
        "delta.enableChangeDataFeed",
        "delta.enableExpiredLogCleanup",
        "delta.logRetentionDuration",
        "delta.targetFileSize",
    ];
    if key.starts_with("delta.") && !HONOURED.contains(&key) {
        return Err(format!(
            "Kindling cannot write a table with `{key}`; it honours {}",
            crate::words::quoted(HONOURED)
        ));
    }
    Ok(())
}
