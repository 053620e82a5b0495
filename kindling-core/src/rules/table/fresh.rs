//! `fresh(column, within = "24h")`.

use std::time::Duration;

use crate::rules::{ArgumentError, Arguments, Parameter, ParameterType, RuleDefinition, Scope};
use crate::schema::{AcceptedTypes, Family};

/// Fails a table whose newest date or timestamp is too old.
#[derive(Debug, Clone, PartialEq)]
pub struct Fresh {
    /// The column that is judged.
    pub column: String,
    /// The greatest age that passes.
    pub within: Duration,
}

impl RuleDefinition for Fresh {
    const KEY: &'static str = "fresh";
    const SCOPE: Scope = Scope::Table;
    const PARAMETERS: &'static [Parameter] =
        &[Parameter::COLUMN, Parameter::named("within", ParameterType::Duration).example("\"24h\"")];

    fn from_arguments(arguments: &Arguments) -> Result<Self, ArgumentError> {
        Ok(Self { column: arguments.text("column")?, within: arguments.duration("within")? })
    }

    fn arguments(&self) -> Arguments {
        Arguments::default().with("column", &self.column).with_duration("within", self.within)
    }

    fn columns(&self) -> &[String] {
        std::slice::from_ref(&self.column)
    }

    fn accepted_types(&self) -> AcceptedTypes {
        AcceptedTypes { families: &[Family::Date, Family::Timestamp], reason: "`fresh` judges dates and timestamps" }
    }
}
