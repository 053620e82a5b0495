//! `length(column, min = 1, max = 3)`.

use crate::rules::{ArgumentError, Arguments, Parameter, ParameterType, RuleDefinition, Scope};
use crate::schema::{AcceptedTypes, Family};

/// Fails a row whose value has too few or too many characters, bytes or items.
#[derive(Debug, Clone, PartialEq)]
pub struct Length {
    /// The column that is judged.
    pub column: String,
    /// The least length that passes.
    pub min: Option<u64>,
    /// The greatest length that passes.
    pub max: Option<u64>,
}

impl RuleDefinition for Length {
    const KEY: &'static str = "length";
    const SCOPE: Scope = Scope::Row;
    const PARAMETERS: &'static [Parameter] = &[
        Parameter::COLUMN,
        Parameter::optional("min", LENGTH).example("1"),
        Parameter::optional("max", LENGTH).example("3"),
    ];
    const CAN_BE_CONSTRAINT: bool = true;

    fn from_arguments(arguments: &Arguments) -> Result<Self, ArgumentError> {
        Ok(Self {
            column: arguments.text("column")?,
            min: arguments.optional("min", Arguments::count)?,
            max: arguments.optional("max", Arguments::count)?,
        })
    }

    fn arguments(&self) -> Arguments {
        Arguments::default().with("column", &self.column).with_optional("min", self.min).with_optional("max", self.max)
    }

    fn columns(&self) -> &[String] {
        std::slice::from_ref(&self.column)
    }

    fn accepted_types(&self) -> AcceptedTypes {
        AcceptedTypes {
            families: &[Family::Text, Family::Binary, Family::List],
            reason: "`length` judges text, bytes and lists; for a number use `range`",
        }
    }

    fn check(&self) -> Result<(), String> {
        match (self.min, self.max) {
            (None, None) => Err("`length` needs a bound: `min` or `max`".into()),
            (Some(min), Some(max)) if min > max => Err("`min` is above `max`, so no value can pass; swap them".into()),
            _ => Ok(()),
        }
    }
}

const LENGTH: ParameterType = ParameterType::Count { expected: "a length: a whole number, zero or more" };

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn some_length_must_be_able_to_pass() {
        let check = |min, max| Length { column: "a".into(), min, max }.check();
        assert_eq!(check(Some(2), Some(2)), Ok(()));
        assert!(check(None, None).unwrap_err().contains("needs a bound"));
        assert!(check(Some(3), Some(2)).unwrap_err().contains("swap them"));
    }
}
