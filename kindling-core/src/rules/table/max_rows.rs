//! `max_rows = 1000`.

use crate::rules::{ArgumentError, Arguments, Parameter, ParameterType, RuleDefinition, Scope};

/// Fails a table that has too many rows.
#[derive(Debug, Clone, PartialEq)]
pub struct MaxRows {
    /// The greatest number of rows that passes.
    pub rows: u64,
}

impl RuleDefinition for MaxRows {
    const KEY: &'static str = "max_rows";
    const SCOPE: Scope = Scope::Table;
    const PARAMETERS: &'static [Parameter] =
        &[Parameter::positional("rows", ParameterType::Count { expected: "a number of rows" })];

    fn from_arguments(arguments: &Arguments) -> Result<Self, ArgumentError> {
        Ok(Self { rows: arguments.count("rows")? })
    }

    fn arguments(&self) -> Arguments {
        Arguments::default().with("rows", self.rows)
    }
}
