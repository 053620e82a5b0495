//! Pipes: the functions that turn entities into another.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::id::EntityId;
use crate::stream::Trigger;
use crate::validation::Validation;
use crate::words::keywords;

/// A declared pipe.
#[derive(Debug, Clone)]
pub struct Pipe {
    /// Its id, by default the function's name.
    pub id: String,
    /// A label for people.
    pub name: Option<String>,
    /// Its doc comment.
    pub description: Option<String>,
    /// Labels to select by.
    pub tags: BTreeMap<String, String>,
    /// The name and version of the package that declares it.
    pub package: (&'static str, &'static str),
    /// What it reads.
    pub inputs: Vec<Input>,
    /// What it produces.
    pub output: EntityId,
    /// What it waits for without reading.
    pub after: Vec<EntityId>,
    /// How it writes, if the user said.
    pub write: Option<Write>,
    /// Which input holds only what is new.
    pub incremental: Option<Incremental>,
    /// How often a failed attempt is made again.
    pub retries: u32,
    /// How long an attempt may take.
    pub timeout: Option<Duration>,
    /// When it runs in a stream, if not when the others do.
    pub trigger: Option<Trigger>,
    /// Parameters of its own, from the settings.
    pub params: BTreeMap<String, String>,
    /// Its rules, each with what it judges.
    pub validations: Vec<(Target, Validation)>,
    /// Its built-in interceptors, each with its priority if the user gave one.
    pub builtins: Vec<(Builtin, Option<i32>)>,
}

/// A parameter of a pipe.
#[derive(Debug, Clone)]
pub struct Input {
    /// The parameter's name, which is also its table alias.
    pub name: String,
    /// The entity it reads.
    pub entity: EntityId,
    /// Whether the pipe runs when the entity is absent.
    pub optional: bool,
}

/// What a pipe's rule judges.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Target {
    /// The parameter of this name.
    Input(String),
    /// What would be written.
    Output,
}

/// How a pipe finds what is new.
#[derive(Debug, Clone)]
pub struct Incremental {
    /// The parameter that holds only new rows.
    pub input: String,
    /// The column whose high-water mark tells them, if files or versions do not.
    pub column: Option<String>,
    /// How far below the mark to read again.
    pub lookback: Option<Duration>,
    /// What to do when rows that were read have changed.
    pub on_change: OnChange,
    /// Which rows are too late.
    pub watermark: Option<Watermark>,
}

/// How far a row's time may lag the newest that has passed.
#[derive(Debug, Clone)]
pub struct Watermark {
    /// The column of the incremental input that holds the time.
    pub column: String,
    /// The lag that is allowed.
    pub delay: Duration,
}

keywords! {
    /// How a pipe's rows meet the stored ones.
    Write, "write" {
        /// Swap all rows.
        Replace = "replace",
        /// Add rows.
        Append = "append",
        /// Insert or update by key.
        Merge = "merge",
        /// Add only new keys.
        Insert = "insert",
        /// Swap only the partitions present.
        ReplacePartitions = "replace_partitions",
        /// Keep every version of a key.
        History = "history",
    }
}

keywords! {
    /// What an incremental pipe does when rows that it has read have changed.
    #[derive(Default)]
    OnChange, "action" {
        /// Stop, and say how to go on.
        #[default]
        Fail = "fail",
        /// Rebuild the output.
        Refresh = "refresh",
        /// Take what is new, and leave what is stored.
        Ignore = "ignore",
    }
}

/// An interceptor that Kindling brings.
#[derive(Debug, Clone, PartialEq)]
pub enum Builtin {
    /// Scores the output by its nulls.
    Quality {
        /// The lowest score that is published.
        fail_below: Option<f64>,
    },
    /// Adds columns, each a name and a SQL expression.
    AddColumns(Vec<(String, String)>),
    /// Adds a struct that says where each row was made.
    Lineage {
        /// The layer in the column's name, by default the output's.
        layer: Option<String>,
        /// The version to record, by default the package's.
        version: Option<String>,
    },
    /// Adds the pipe, version and time as plain columns.
    Audit,
}

impl Builtin {
    /// The names that built-ins go by.
    pub const KEYS: [&str; 4] = ["quality", "add_columns", "lineage", "audit"];

    /// Whether both are the same built-in, whatever their arguments.
    pub fn same_kind(&self, other: &Self) -> bool {
        std::mem::discriminant(self) == std::mem::discriminant(other)
    }

    /// Finds what is wrong with its arguments.
    pub fn check(&self) -> Result<(), String> {
        match self {
            Self::Quality { fail_below: Some(score) } if !(0.0..=100.0).contains(score) => {
                Err("`fail_below` is a score from 0 to 100".into())
            }
            Self::AddColumns(columns) if columns.is_empty() => {
                Err("name a column and its SQL, such as `add_columns(loaded_on = \"current_date()\")`".into())
            }
            _ => Ok(()),
        }
    }
}

impl Write {
    /// Whether the write goes by the output's key.
    pub fn is_keyed(self) -> bool {
        matches!(self, Self::Merge | Self::Insert | Self::History)
    }
}

impl Pipe {
    /// How it writes an output that has a key, or has none.
    pub fn write_to(&self, keyed: bool) -> Write {
        self.write.unwrap_or(match (&self.incremental, keyed) {
            (None, _) => Write::Replace,
            (Some(_), false) => Write::Append,
            (Some(_), true) => Write::Merge,
        })
    }

    /// The input that holds only what is new.
    pub fn incremental_input(&self) -> Option<&Input> {
        let incremental = self.incremental.as_ref()?;
        self.inputs.iter().find(|input| input.name == incremental.input)
    }

    /// Its rules on `target`.
    pub fn validations_on<'a>(&'a self, target: &'a Target) -> impl Iterator<Item = &'a Validation> {
        self.validations.iter().filter(move |(on, _)| on == target).map(|(_, validation)| validation)
    }

    /// Whether the glob `pattern` matches its id or its output's.
    pub fn matches(&self, pattern: &str) -> bool {
        let pattern = wildmatch::WildMatch::new(pattern);
        pattern.matches(&self.id) || pattern.matches(self.output.as_str())
    }
}
