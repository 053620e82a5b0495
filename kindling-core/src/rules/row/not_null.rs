//! `not_null = column`.

use crate::rules::{ArgumentError, Arguments, Parameter, RuleDefinition, Scope};

/// Fails a row whose value is null.
#[derive(Debug, Clone, PartialEq)]
pub struct NotNull {
    /// The column that is judged.
    pub column: String,
}

impl RuleDefinition for NotNull {
    const KEY: &'static str = "not_null";
    const SCOPE: Scope = Scope::Row;
    const PARAMETERS: &'static [Parameter] = &[Parameter::COLUMN];
    const CAN_BE_CONSTRAINT: bool = true;

    fn from_arguments(arguments: &Arguments) -> Result<Self, ArgumentError> {
        Ok(Self { column: arguments.text("column")? })
    }

    fn arguments(&self) -> Arguments {
        Arguments::default().with("column", &self.column)
    }

    fn columns(&self) -> &[String] {
        std::slice::from_ref(&self.column)
    }
}
