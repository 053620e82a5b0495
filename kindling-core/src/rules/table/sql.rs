//! `sql = "select count(*) > 0 from raw_orders"`.

use crate::id::EntityId;
use crate::rules::{ArgumentError, Arguments, Parameter, ParameterType, RuleDefinition, Scope};

/// Fails a table unless a query gives one value, which is true.
#[derive(Debug, Clone, PartialEq)]
pub struct Sql {
    /// The query.
    pub query: String,
    /// The entities that the query reads.
    pub entities: Vec<EntityId>,
}

impl RuleDefinition for Sql {
    const KEY: &'static str = "sql";
    const SCOPE: Scope = Scope::Table;
    const PARAMETERS: &'static [Parameter] =
        &[Parameter::positional("sql", ParameterType::SqlQuery { entities: "entities" })];

    fn from_arguments(arguments: &Arguments) -> Result<Self, ArgumentError> {
        Ok(Self { query: arguments.text("sql")?, entities: arguments.entities("entities")? })
    }

    fn arguments(&self) -> Arguments {
        Arguments::default().with("sql", &self.query).with_list("entities", &self.entities)
    }

    fn default_name(&self) -> String {
        format!("{}({})", Self::KEY, self.query)
    }

    fn entities(&self) -> &[EntityId] {
        &self.entities
    }

    fn sql(&self) -> Option<&str> {
        Some(&self.query)
    }
}
