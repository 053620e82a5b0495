//! `references(column, Other::column)`.

use crate::id::EntityId;
use crate::rules::{ArgumentError, Arguments, Parameter, ParameterType, RuleDefinition, Scope};
use crate::schema::AcceptedTypes;

/// Fails a row whose value is not found in a column of an entity, as a foreign key would.
#[derive(Debug, Clone, PartialEq)]
pub struct References {
    /// The column that is judged.
    pub column: String,
    /// The entity that is searched, which may be the judged one.
    pub entity: EntityId,
    /// The column of that entity that is searched.
    pub target: String,
}

impl RuleDefinition for References {
    const KEY: &'static str = "references";
    const SCOPE: Scope = Scope::Row;
    const PARAMETERS: &'static [Parameter] = &[
        Parameter::COLUMN,
        Parameter::positional("entity", ParameterType::EntityColumn { column: "target" }).example("Other::column"),
    ];

    fn from_arguments(arguments: &Arguments) -> Result<Self, ArgumentError> {
        Ok(Self {
            column: arguments.text("column")?,
            entity: arguments.entity("entity")?,
            target: arguments.text("target")?,
        })
    }

    fn arguments(&self) -> Arguments {
        Arguments::default().with("column", &self.column).with("entity", &self.entity).with("target", &self.target)
    }

    fn columns(&self) -> &[String] {
        std::slice::from_ref(&self.column)
    }

    fn accepted_types(&self) -> AcceptedTypes {
        AcceptedTypes::KEY
    }

    fn entities(&self) -> &[EntityId] {
        std::slice::from_ref(&self.entity)
    }
}
