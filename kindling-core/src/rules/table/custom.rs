//! `custom = my_function`.

use crate::rules::definition::name_after_function;
use crate::rules::{ArgumentError, Arguments, Parameter, ParameterType, RuleDefinition, Scope};

/// Hands the whole table to a user's function, which says whether it passes.
#[derive(Debug, Clone, PartialEq)]
pub struct Custom {
    /// The path under which the runtime holds the function.
    pub function: String,
}

impl RuleDefinition for Custom {
    const KEY: &'static str = "custom";
    const SCOPE: Scope = Scope::Table;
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
