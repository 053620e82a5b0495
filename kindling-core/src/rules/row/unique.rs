//! `unique = [a, b]`.

use crate::rules::definition::check_not_empty;
use crate::rules::{ArgumentError, Arguments, Parameter, RuleDefinition, Scope};
use crate::schema::AcceptedTypes;

/// Fails every row whose key another row has too.
#[derive(Debug, Clone, PartialEq)]
pub struct Unique {
    /// The columns of the key.
    pub columns: Vec<String>,
}

impl RuleDefinition for Unique {
    const KEY: &'static str = "unique";
    const SCOPE: Scope = Scope::Row;
    const PARAMETERS: &'static [Parameter] = &[Parameter::COLUMNS];

    fn from_arguments(arguments: &Arguments) -> Result<Self, ArgumentError> {
        Ok(Self { columns: arguments.texts("columns")? })
    }

    fn arguments(&self) -> Arguments {
        Arguments::default().with_list("columns", &self.columns)
    }

    fn columns(&self) -> &[String] {
        &self.columns
    }

    fn accepted_types(&self) -> AcceptedTypes {
        AcceptedTypes::KEY
    }

    fn check(&self) -> Result<(), String> {
        check_not_empty(&self.columns)
    }
}
