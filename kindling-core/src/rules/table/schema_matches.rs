//! `schema_matches = Other`.

use crate::id::EntityId;
use crate::rules::{ArgumentError, Arguments, Parameter, ParameterType, RuleDefinition, Scope};

/// Fails a table that lacks a column of another entity, or has it with another type.
#[derive(Debug, Clone, PartialEq)]
pub struct SchemaMatches {
    /// The entity whose columns are expected.
    pub entity: EntityId,
}

impl RuleDefinition for SchemaMatches {
    const KEY: &'static str = "schema_matches";
    const SCOPE: Scope = Scope::Table;
    const PARAMETERS: &'static [Parameter] = &[Parameter::positional("entity", ParameterType::Entity)];

    fn from_arguments(arguments: &Arguments) -> Result<Self, ArgumentError> {
        Ok(Self { entity: arguments.entity("entity")? })
    }

    fn arguments(&self) -> Arguments {
        Arguments::default().with("entity", &self.entity)
    }

    fn default_name(&self) -> String {
        format!("{}({})", Self::KEY, self.entity)
    }

    fn entities(&self) -> &[EntityId] {
        std::slice::from_ref(&self.entity)
    }
}
