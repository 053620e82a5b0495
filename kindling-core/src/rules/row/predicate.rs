//! `rule = my_function`.

use crate::rules::definition::name_after_function;
use crate::rules::{ArgumentError, Arguments, Parameter, ParameterType, RuleDefinition, Scope};

/// Fails a row for which the expression that a user's function returns is not true.
#[derive(Debug, Clone, PartialEq)]
pub struct Predicate {
    /// The path under which the runtime holds the function.
    pub function: String,
}

impl RuleDefinition for Predicate {
    const KEY: &'static str = "rule";
    const SCOPE: Scope = Scope::Row;
    const PARAMETERS: &'static [Parameter] = &[Parameter::positional("function", ParameterType::Function)];

    fn from_arguments(arguments: &Arguments) -> Result<Self, ArgumentError> {
        Ok(Self { function: arguments.text("function")? })
    }

    fn arguments(&self) -> Arguments {
        Arguments::default().with("function", &self.function)
    }

    fn default_name(&self) -> String {
        name_after_function(Self::KEY, &self.function)
    }

    fn function(&self) -> Option<&str> {
        Some(&self.function)
    }
}
