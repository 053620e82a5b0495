//! `has_columns = [a, b]`.

use crate::rules::definition::check_not_empty;
use crate::rules::{ArgumentError, Arguments, Parameter, RuleDefinition, Scope};

/// Fails a table that lacks any of some columns.
#[derive(Debug, Clone, PartialEq)]
pub struct HasColumns {
    /// The columns. They are not the rule's `columns()`, since a missing one fails the check and is no error.
    pub columns: Vec<String>,
}

impl RuleDefinition for HasColumns {
    const KEY: &'static str = "has_columns";
    const SCOPE: Scope = Scope::Table;
    const PARAMETERS: &'static [Parameter] = &[Parameter::COLUMNS];

    fn from_arguments(arguments: &Arguments) -> Result<Self, ArgumentError> {
        Ok(Self { columns: arguments.texts("columns")? })
    }

    fn arguments(&self) -> Arguments {
        Arguments::default().with_list("columns", &self.columns)
    }

    fn default_name(&self) -> String {
        format!("{}({})", Self::KEY, self.columns.join(", "))
    }

    fn check(&self) -> Result<(), String> {
        check_not_empty(&self.columns)
    }
}
