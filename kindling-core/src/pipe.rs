//! Pipes: the functions that turn entities into another.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::id::EntityId;
use crate::stream::Trigger;
use crate::validation::{Tolerance, Validation};
use crate::words::keywords;
use crate::write::Write;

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
    /// Whether it has `incremental = all`, and so follows every change to any input.
    pub follows_all: bool,
    /// The SQL condition under which a row of its result deletes its key.
    pub delete_when: Option<String>,
    /// Whether its result is a whole snapshot, so that the keys which it lacks are deleted.
    pub delete_missing: Option<DeleteMissing>,
    /// How often a failed attempt is made again.
    pub retries: u32,
    /// How long an attempt may take.
    pub timeout: Option<Duration>,
    /// When it runs in a stream, if it does not follow the stream's trigger.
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

/// Which changes to its inputs a pipe follows.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Incrementality {
    /// It reads all of its inputs each time.
    None,
    /// One input holds only what is new.
    OneInput,
    /// `incremental = all`.
    AllInputs,
}

impl Incrementality {
    /// That of a pipe which names an incremental input, or follows all, or does neither.
    pub fn of(names_input: bool, follows_all: bool) -> Self {
        match (names_input, follows_all) {
            (_, true) => Self::AllInputs,
            (true, false) => Self::OneInput,
            (false, false) => Self::None,
        }
    }
}

/// How a pipe finds what is new.
#[derive(Debug, Clone)]
pub struct Incremental {
    /// The parameter that holds only new rows.
    pub input: String,
    /// The column whose high-water mark tells which rows are new, if files or versions do not.
    pub column: Option<String>,
    /// How far below the mark to read again.
    pub lookback: Option<Duration>,
    /// What to do when rows that were read have changed.
    pub on_change: OnChange,
    /// Which rows are too late.
    pub watermark: Option<Watermark>,
}

/// The options of `delete_missing`.
#[derive(Debug, Clone, Copy)]
pub struct DeleteMissing {
    /// How many of the stored keys one run may delete.
    pub max: Option<Tolerance>,
}

/// How far a row's time may lag the newest that has passed.
#[derive(Debug, Clone)]
pub struct Watermark {
    /// The column of the incremental input that holds the time.
    pub column: String,
    /// The lag that is allowed.
    pub delay: Duration,
    /// How long a partition may give no row before the watermark goes on without it.
    pub idle: Option<Duration>,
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
            Self::Quality { .. } | Self::AddColumns(_) | Self::Lineage { .. } | Self::Audit => Ok(()),
        }
    }
}

impl Pipe {
    /// How it writes an output that has a key, or has none.
    pub fn write_to(&self, keyed: bool) -> Write {
        Write::chosen(self.write, self.incrementality(), keyed)
    }

    /// Which changes to its inputs it follows.
    pub fn incrementality(&self) -> Incrementality {
        Incrementality::of(self.incremental.is_some(), self.follows_all)
    }

    /// The input that holds only what is new.
    pub fn incremental_input(&self) -> Option<&Input> {
        let incremental = self.incremental.as_ref()?;
        self.inputs.iter().find(|input| input.name == incremental.input)
    }

    /// The id of the incremental input, or `all`.
    pub fn incremental_on(&self) -> Option<&str> {
        self.incremental_input().map(|input| input.entity.as_str()).or(self.follows_all.then_some("all"))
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
