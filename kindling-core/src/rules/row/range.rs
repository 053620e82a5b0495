//! `range(column, min = 0, max = 9)`.

use std::cmp::Ordering;

use crate::rules::literal::{check_one_kind, comparable_types};
use crate::rules::{ArgumentError, Arguments, Literal, Parameter, ParameterType, RuleDefinition, Scope};
use crate::schema::AcceptedTypes;

/// Fails a row whose value is outside the bounds, or is NaN.
#[derive(Debug, Clone, PartialEq)]
pub struct Range {
    /// The column that is judged.
    pub column: String,
    /// The bound that `min` or `gt` gives.
    pub lower: Option<Bound>,
    /// The bound that `max` or `lt` gives.
    pub upper: Option<Bound>,
}

impl RuleDefinition for Range {
    const KEY: &'static str = "range";
    const SCOPE: Scope = Scope::Row;
    const PARAMETERS: &'static [Parameter] = &[
        Parameter::COLUMN,
        Parameter::optional("min", ParameterType::Literal).example("0"),
        Parameter::optional("max", ParameterType::Literal).example("9"),
        Parameter::optional("gt", ParameterType::Literal),
        Parameter::optional("lt", ParameterType::Literal),
    ];
    const CAN_BE_CONSTRAINT: bool = true;

    fn from_arguments(arguments: &Arguments) -> Result<Self, ArgumentError> {
        Ok(Self {
            column: arguments.text("column")?,
            lower: bound(arguments, "min", "gt")?,
            upper: bound(arguments, "max", "lt")?,
        })
    }

    fn arguments(&self) -> Arguments {
        let mut arguments = Arguments::default().with("column", &self.column);
        for (bound, inclusive, strict) in [(&self.lower, "min", "gt"), (&self.upper, "max", "lt")] {
            if let Some(bound) = bound {
                arguments = arguments.with_literals(if bound.strict { strict } else { inclusive }, [&bound.value]);
            }
        }
        arguments
    }

    fn columns(&self) -> &[String] {
        std::slice::from_ref(&self.column)
    }

    fn accepted_types(&self) -> AcceptedTypes {
        comparable_types(&self.values())
    }

    fn check(&self) -> Result<(), String> {
        check_one_kind(&self.values())?;
        match (&self.lower, &self.upper) {
            (None, None) => Err("`range` needs a bound: `min`, `max`, `gt` or `lt`".into()),
            (Some(lower), Some(upper)) => match lower.value.compare(&upper.value) {
                Some(Ordering::Greater) => {
                    Err("the lower bound is above the upper bound, so no value can pass; swap them".into())
                }
                Some(Ordering::Equal) if lower.strict || upper.strict => {
                    Err("no value lies strictly between equal bounds; use `min` and `max`".into())
                }
                _ => Ok(()),
            },
            _ => Ok(()),
        }
    }
}

impl Range {
    fn values(&self) -> Vec<&Literal> {
        self.lower.iter().chain(&self.upper).map(|bound| &bound.value).collect()
    }
}

/// One end of a range.
#[derive(Debug, Clone, PartialEq)]
pub struct Bound {
    /// Where the range ends.
    pub value: Literal,
    /// Whether the value itself is outside the range, as it is for `gt` and `lt`.
    pub strict: bool,
}

/// Reads one end of the range, which either of two arguments may give.
fn bound(arguments: &Arguments, inclusive: &str, strict: &str) -> Result<Option<Bound>, ArgumentError> {
    let mut given = arguments.names().filter(|name| *name == inclusive || *name == strict);
    let Some(name) = given.next() else { return Ok(None) };
    if let Some(second) = given.next() {
        return Err(ArgumentError { name: second, problem: format!("give `{inclusive}` or `{strict}`, not both") });
    }
    Ok(Some(Bound { value: arguments.literal(name)?, strict: name == strict }))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn range(bounds: &[(&'static str, &str)]) -> Result<Range, ArgumentError> {
        let column = Arguments::default().with("column", "a");
        Range::from_arguments(&bounds.iter().fold(column, |arguments, (name, value)| arguments.with(name, value)))
    }

    #[test]
    fn an_end_that_is_given_twice_points_at_the_second() {
        let error = range(&[("gt", "1"), ("min", "2")]).unwrap_err();
        assert_eq!(error, ArgumentError { name: "min", problem: "give `min` or `gt`, not both".into() });
    }

    #[test]
    fn some_value_must_be_able_to_pass() {
        let check = |bounds| range(bounds).unwrap().check();
        assert_eq!(check(&[("min", "1"), ("max", "1.0")]), Ok(()));
        assert!(check(&[]).unwrap_err().contains("needs a bound"));
        assert!(check(&[("min", "10"), ("max", "9")]).unwrap_err().contains("swap them"));
        assert!(check(&[("min", "1"), ("lt", "1")]).unwrap_err().contains("strictly between"));
        assert!(check(&[("min", "1"), ("max", "\"2\"")]).unwrap_err().contains("all numbers"));
    }
}
