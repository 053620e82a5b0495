//! `expect = "a > b"`.

use crate::rules::{ArgumentError, Arguments, Parameter, ParameterType, RuleDefinition, Scope};

/// Fails a row for which a SQL expression is not true.
#[derive(Debug, Clone, PartialEq)]
pub struct Expect {
    /// The expression.
    pub sql: String,
}

impl RuleDefinition for Expect {
    const KEY: &'static str = "expect";
    const SCOPE: Scope = Scope::Row;
    const PARAMETERS: &'static [Parameter] = &[Parameter::positional("sql", ParameterType::SqlExpression)];
    const CAN_BE_CONSTRAINT: bool = true;

    fn from_arguments(arguments: &Arguments) -> Result<Self, ArgumentError> {
        Ok(Self { sql: arguments.text("sql")? })
    }

    fn arguments(&self) -> Arguments {
        Arguments::default().with("sql", &self.sql)
    }

    fn default_name(&self) -> String {
        format!("{}({})", Self::KEY, self.sql)
    }

    fn sql(&self) -> Option<&str> {
        Some(&self.sql)
    }
}
