//! `min_rows = 1`.

use crate::rules::{ArgumentError, Arguments, Parameter, ParameterType, RuleDefinition, Scope};

/// Fails a table that has too few rows.
#[derive(Debug, Clone, PartialEq)]
pub struct MinRows {
    /// The least number of rows that passes.
    pub rows: u64,
}

impl RuleDefinition for MinRows {
    const KEY: &'static str = "min_rows";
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
