//! `matches(column, "^regex$")`.

use crate::rules::{ArgumentError, Arguments, Parameter, ParameterType, RuleDefinition, Scope};
use crate::schema::{AcceptedTypes, Family};

/// Fails a row whose text does not match a regular expression.
#[derive(Debug, Clone, PartialEq)]
pub struct Matches {
    /// The column that is judged.
    pub column: String,
    /// The regular expression, which may match any part of the text.
    pub pattern: String,
}

impl RuleDefinition for Matches {
    const KEY: &'static str = "matches";
    const SCOPE: Scope = Scope::Row;
    const PARAMETERS: &'static [Parameter] =
        &[Parameter::COLUMN, Parameter::positional("pattern", ParameterType::Text).example("\"^regex$\"")];
    const CAN_BE_CONSTRAINT: bool = true;

    fn from_arguments(arguments: &Arguments) -> Result<Self, ArgumentError> {
        Ok(Self { column: arguments.text("column")?, pattern: arguments.text("pattern")? })
    }

    fn arguments(&self) -> Arguments {
        Arguments::default().with("column", &self.column).with("pattern", &self.pattern)
    }

    fn columns(&self) -> &[String] {
        std::slice::from_ref(&self.column)
    }

    fn accepted_types(&self) -> AcceptedTypes {
        AcceptedTypes { families: &[Family::Text], reason: "`matches` judges text" }
    }

    fn check(&self) -> Result<(), String> {
        regex::Regex::new(&self.pattern).map(drop).map_err(|error| {
            let error = error.to_string();
            let cause = error.lines().last().unwrap_or_default().trim_start_matches("error: ");
            format!("this is not a valid regular expression: {cause}")
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_invalid_pattern_is_explained_in_one_line() {
        let rule = Matches { column: "a".into(), pattern: "(open".into() };
        assert_eq!(rule.check().unwrap_err(), "this is not a valid regular expression: unclosed group");
    }
}
