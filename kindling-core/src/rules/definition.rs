//! What a rule declares about itself.

use super::{ArgumentError, Arguments, Rule};
use crate::id::EntityId;
use crate::schema::AcceptedTypes;

/// All that is known of a rule without any data. The runtime has a second trait that evaluates it.
pub trait RuleDefinition: Sized {
    /// The word that declares the rule, in an attribute and after `validate.` in the settings.
    const KEY: &'static str;

    /// Whether it judges each row or the whole table.
    const SCOPE: Scope;

    /// What the user gives it.
    ///
    /// In an attribute, a rule with one parameter is written `key = value`, and one with several is written
    /// `key(first, second, name = third)`. In the settings, each parameter is a key of its own.
    const PARAMETERS: &'static [Parameter];

    /// Whether it can be stored as a CHECK constraint. If so, its evaluation in the runtime must give the SQL.
    const CAN_BE_CONSTRAINT: bool = false;

    /// Makes the rule from what a parser has read for its parameters.
    fn from_arguments(arguments: &Arguments) -> Result<Self, ArgumentError>;

    /// The arguments from which `from_arguments` makes an equal rule.
    ///
    /// They are hashed into stored fingerprints, so their names and order must never change.
    fn arguments(&self) -> Arguments;

    /// The check's name when the user gives none. Reports, quarantined rows and constraints carry it.
    fn default_name(&self) -> String {
        match self.columns() {
            [] => Self::KEY.to_owned(),
            columns => format!("{}({})", Self::KEY, columns.join(", ")),
        }
    }

    /// The columns that must exist for the rule to be judged.
    fn columns(&self) -> &[String] {
        &[]
    }

    /// The types that the rule's columns may have.
    fn accepted_types(&self) -> AcceptedTypes {
        AcceptedTypes::ANY
    }

    /// The entities whose rows the rule reads or whose columns it compares. Its pipe waits for them.
    fn entities(&self) -> &[EntityId] {
        &[]
    }

    /// The user's SQL that the rule evaluates.
    fn sql(&self) -> Option<&str> {
        None
    }

    /// The path under which the runtime holds the user's function that the rule calls.
    fn function(&self) -> Option<&str> {
        None
    }

    /// Finds what is wrong with the arguments whatever the data, and says what to write instead.
    fn check(&self) -> Result<(), String> {
        Ok(())
    }
}

/// What a rule judges.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Scope {
    /// Each row passes or fails.
    Row,
    /// The table passes or fails as a whole.
    Table,
}

/// The constants of a [`RuleDefinition`] as a value, which a parser finds by the rule's key.
#[derive(Debug)]
pub struct Signature {
    /// The word that declares the rule.
    pub key: &'static str,
    /// Whether the rule judges each row or the whole table.
    pub scope: Scope,
    /// What the user gives the rule.
    pub parameters: &'static [Parameter],
    /// Whether the rule can be stored as a CHECK constraint.
    pub can_be_constraint: bool,
    constructor: Constructor,
}

type Constructor = fn(&Arguments) -> Result<Rule, ArgumentError>;

impl Signature {
    pub(super) const fn of<R: RuleDefinition>(constructor: Constructor) -> Self {
        Self {
            key: R::KEY,
            scope: R::SCOPE,
            parameters: R::PARAMETERS,
            can_be_constraint: R::CAN_BE_CONSTRAINT,
            constructor,
        }
    }

    /// The signature of the rule that `key` declares.
    pub fn find(key: &str) -> Option<&'static Self> {
        Rule::SIGNATURES.iter().find(|signature| signature.key == key)
    }

    /// Makes the rule. A parser then calls [`Rule::check`].
    pub fn build(&self, arguments: &Arguments) -> Result<Rule, ArgumentError> {
        (self.constructor)(arguments)
    }

    /// Whether the rule takes a Rust function, which the settings cannot give.
    pub fn takes_function(&self) -> bool {
        self.parameters.iter().any(|parameter| parameter.ty == ParameterType::Function)
    }
}

/// One value that the user gives a rule.
#[derive(Debug, Clone, Copy)]
pub struct Parameter {
    /// Its key in the settings and in [`Arguments`].
    pub name: &'static str,
    /// What it holds.
    pub ty: ParameterType,
    /// How an attribute gives it, and whether it may be left out.
    pub style: ParameterStyle,
    /// How it could be written in an attribute, for the message that shows a rule's usage.
    pub example: Option<&'static str>,
}

/// How an attribute gives a parameter.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ParameterStyle {
    /// By its position. It is required.
    Positional,
    /// As `name = value`, after the positional parameters. It is required.
    Named,
    /// As `name = value`, after all the required parameters, or not at all.
    Optional,
}

/// What a parameter holds. Each parser knows how to read each of these.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ParameterType {
    /// One column. If the user lists several, the parser makes a rule for each.
    EachColumn,
    /// Several columns, which one rule judges together.
    Columns,
    /// A number, a boolean or text, to compare with a column's values.
    Literal,
    /// A list of such values.
    Literals,
    /// A whole number, zero or more.
    Count {
        /// Completes "expected …" in the error for any other value in an attribute.
        expected: &'static str,
    },
    /// Any text.
    Text,
    /// A duration above zero.
    Duration,
    /// An entity.
    Entity,
    /// An entity and one of its columns, which must hold the same values as the judged column.
    EntityColumn {
        /// The name of the argument that holds the column.
        column: &'static str,
    },
    /// A SQL expression over one row.
    SqlExpression,
    /// A SQL query.
    SqlQuery {
        /// The name of the argument in which the parser lists the entities that the query reads.
        entities: &'static str,
    },
    /// The path of a Rust function: a predicate for a row rule, or an `async fn` for a table rule.
    Function,
}

impl Parameter {
    /// The column of a rule that judges one column.
    pub const COLUMN: Self = Self::positional("column", ParameterType::EachColumn).example("column");

    /// The columns of a rule that judges several together.
    pub const COLUMNS: Self = Self::positional("columns", ParameterType::Columns).example("[a, b]");

    /// A required parameter that an attribute gives by its position.
    pub const fn positional(name: &'static str, ty: ParameterType) -> Self {
        Self { name, ty, style: ParameterStyle::Positional, example: None }
    }

    /// A required parameter that an attribute gives as `name = value`.
    pub const fn named(name: &'static str, ty: ParameterType) -> Self {
        Self { name, ty, style: ParameterStyle::Named, example: None }
    }

    /// A parameter that may be left out.
    pub const fn optional(name: &'static str, ty: ParameterType) -> Self {
        Self { name, ty, style: ParameterStyle::Optional, example: None }
    }

    /// Shows the parameter with this value in the rule's usage.
    pub const fn example(self, value: &'static str) -> Self {
        Self { example: Some(value), ..self }
    }
}

/// The check's name for a rule that calls the function at `path`. It leaves out the function's module.
pub(super) fn name_after_function(key: &str, path: &str) -> String {
    format!("{key}({})", path.rsplit("::").next().unwrap_or(path))
}

/// Refuses an empty list of columns.
pub(super) fn check_not_empty(columns: &[String]) -> Result<(), String> {
    if columns.is_empty() { Err("name at least one column".into()) } else { Ok(()) }
}
