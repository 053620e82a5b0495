//! Entities: the tables, views and sources that pipes connect.

use std::collections::BTreeMap;

use crate::export::Export;
use crate::id::EntityId;
use crate::schema::Column;
use crate::source::{Format, Source};
use crate::validation::Validation;
use crate::wiring::{EntityDescriptor, Role};
use crate::words::keywords;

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
    /// Where each batch is handed on. Its table then holds only the last one.
    pub sink: Option<SinkKind>,
    /// How its batches are printed, if its sink is the console.
    pub console: ConsoleOptions,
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
    /// The copies that are kept in step with it.
    pub exports: Vec<Export>,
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
    /// Data that the pipeline reads and never writes.
    Source(Box<Source>),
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

keywords! {
    /// What takes an entity's rows.
    SinkKind, "sink" {
        /// Standard output.
        Console = "console",
        /// A user's `Sink`.
        Custom = "sink",
    }
}

/// How the console prints a batch.
#[derive(Debug, Clone, Copy)]
pub struct ConsoleOptions {
    /// How many of its rows.
    pub rows: u32,
    /// Whether long values are cut.
    pub truncate: bool,
}

impl Default for ConsoleOptions {
    fn default() -> Self {
        Self { rows: 20, truncate: false }
    }
}

impl Entity {
    /// A table with no columns, and with every option at its default.
    pub fn new(id: EntityId) -> Self {
        Self {
            id,
            name: None,
            description: None,
            tags: BTreeMap::new(),
            kind: Kind::Table { path: None },
            sink: None,
            console: ConsoleOptions::default(),
            columns: &[],
            merge_columns: Vec::new(),
            partition_columns: Vec::new(),
            sequence_by: None,
            on_drift: OnDrift::default(),
            full_refresh: None,
            properties: BTreeMap::new(),
            validations: Vec::new(),
            exports: Vec::new(),
        }
    }

    /// What it is, in the word that declares it.
    pub fn kind_name(&self) -> String {
        match (&self.kind, self.sink) {
            (_, Some(sink)) => sink.to_string(),
            (Kind::Table { .. }, _) => "table".into(),
            (Kind::View { .. }, _) => "view".into(),
            (Kind::Source(source), _) => source.format.to_string(),
        }
    }

    /// Whether it is a source of messages.
    pub fn is_messages(&self) -> bool {
        self.source().is_some_and(|source| source.format.is_messages())
    }

    /// Whether it is a source in a database.
    pub fn is_database(&self) -> bool {
        self.source().is_some_and(|source| source.format.is_database())
    }

    /// Its source, if it is one.
    pub fn source(&self) -> Option<&Source> {
        match &self.kind {
            Kind::Source(source) => Some(source),
            Kind::Table { .. } | Kind::View { .. } => None,
        }
    }

    /// What the checks in [`wiring`](crate::wiring) need to know of it.
    pub fn descriptor(&self) -> EntityDescriptor<'_> {
        let role = match self.kind {
            Kind::Source(_) if self.is_messages() => Role::Messages,
            Kind::Source(_) => Role::Source,
            Kind::View { .. } => Role::View,
            Kind::Table { .. } if self.sink.is_some() => Role::Sink,
            Kind::Table { .. } => Role::Table,
        };
        EntityDescriptor {
            id: self.id.as_str(),
            columns: self.columns,
            role,
            keyed: !self.merge_columns.is_empty(),
            partitioned: !self.partition_columns.is_empty(),
            ..EntityDescriptor::BROKEN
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

    /// Whether it is a view, which each of its readers computes.
    pub fn is_view(&self) -> bool {
        matches!(self.kind, Kind::View { .. })
    }

    /// The rules that judge each read or write, which are those without `at`.
    pub fn flow_validations(&self) -> impl Iterator<Item = &Validation> {
        self.validations.iter().filter(|validation| validation.at.is_none())
    }
}

/// Checks that Kindling can honour a Delta table property.
///
/// The `delta.` properties that are not listed here switch on table features that its writer lacks,
/// or would expire the transaction that marks what a pipe has read.
pub fn check_property(key: &str, value: &str) -> Result<(), String> {
    type Form = (&'static str, fn(&str) -> bool);
    const FLAG: Form = ("`true` or `false`", |value| value.parse::<bool>().is_ok());
    const COUNT: Form =
        ("a whole number above 0, with no unit", |value| value.parse::<i64>().is_ok_and(|count| count > 0));
    const COLUMNS: Form = ("a number of columns, or -1", |value| value.parse::<i32>().is_ok_and(|count| count >= -1));
    const INTERVAL: Form = ("an interval such as `interval 30 days`", |value| {
        let ["interval", count, unit] = value.split(' ').collect::<Vec<_>>()[..] else { return false };
        let units = ["millisecond", "second", "minute", "hour", "day", "week"];
        count.parse::<u32>().is_ok() && units.contains(&unit.strip_suffix('s').unwrap_or(unit))
    });
    const HONOURED: [(&str, Form); 11] = [
        ("delta.appendOnly", FLAG),
        ("delta.checkpointInterval", COUNT),
        ("delta.checkpoint.writeStatsAsJson", FLAG),
        ("delta.checkpoint.writeStatsAsStruct", FLAG),
        ("delta.dataSkippingNumIndexedCols", COLUMNS),
        ("delta.deletedFileRetentionDuration", INTERVAL),
        ("delta.enableChangeDataFeed", FLAG),
        ("delta.enableDeletionVectors", FLAG),
        ("delta.enableExpiredLogCleanup", FLAG),
        ("delta.logRetentionDuration", INTERVAL),
        ("delta.targetFileSize", COUNT),
    ];
    match HONOURED.iter().find(|(honoured, _)| *honoured == key) {
        // delta-rs passes over a value that it cannot parse, and takes the default.
        Some((_, (form, fits))) if !fits(value) => Err(format!("`{key}` takes {form}, not `{value}`")),
        None if key.starts_with("delta.") => Err(format!(
            "Kindling cannot write a table with `{key}`; it honours {}",
            crate::words::quoted(HONOURED.map(|(key, _)| key))
        )),
        _ => Ok(()),
    }
}
