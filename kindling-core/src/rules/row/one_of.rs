//! `one_of(column, ["x", "y"])`.

use crate::rules::literal::{check_one_kind, comparable_types};
use crate::rules::{ArgumentError, Arguments, Literal, Parameter, ParameterType, RuleDefinition, Scope};
use crate::schema::AcceptedTypes;

/// Fails a row whose value is not in a list.
#[derive(Debug, Clone, PartialEq)]
pub struct OneOf {
    /// The column that is judged.
    pub column: String,
    /// The values that pass.
    pub values: Vec<Literal>,
}

impl RuleDefinition for OneOf {
    const KEY: &'static str = "one_of";
    const SCOPE: Scope = Scope::Row;
    const PARAMETERS: &'static [Parameter] =
        &[Parameter::COLUMN, Parameter::positional("values", ParameterType::Literals).example("[\"x\", \"y\"]")];
    const CAN_BE_CONSTRAINT: bool = true;

    fn from_arguments(arguments: &Arguments) -> Result<Self, ArgumentError> {
        Ok(Self { column: arguments.text("column")?, values: arguments.literals("values")? })
    }

    fn arguments(&self) -> Arguments {
        Arguments::default().with("column", &self.column).with_literals("values", &self.values)
    }

    fn columns(&self) -> &[String] {
        std::slice::from_ref(&self.column)
    }

    fn accepted_types(&self) -> AcceptedTypes {
        comparable_types(&Vec::from_iter(&self.values))
    }

    fn check(&self) -> Result<(), String> {
        if self.values.is_empty() {
            return Err("`one_of` needs at least one value".into());
        }
        check_one_kind(&Vec::from_iter(&self.values))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_values_are_at_least_one_and_of_one_kind() {
        let check = |values| OneOf { column: "a".into(), values }.check();
        assert_eq!(check(vec![Literal::Bool(true)]), Ok(()));
        assert!(check(Vec::new()).unwrap_err().contains("at least one value"));
        assert!(
            check(vec![Literal::Number("1".into()), Literal::Text("1".into())]).unwrap_err().contains("all numbers")
        );
    }
}
