//! A rule's arguments as text: what the parsers produce, the macros emit and fingerprints hash.

use std::time::Duration;

use super::Literal;
use crate::id::EntityId;

/// The name of each argument of a rule, with the text of its value, or of each item if it is a list.
///
/// The encoding is stored in fingerprints. A literal that is text has double quotes around it, with nothing
/// escaped, and a duration is its number of nanoseconds. An optional argument that was not given has no entry.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Arguments(Vec<(&'static str, Vec<String>)>);

/// Why a rule cannot be made from its arguments.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct ArgumentError {
    /// The argument that the error should point at.
    pub name: &'static str,
    /// What is wrong with it.
    pub problem: String,
}

type Result<T> = std::result::Result<T, ArgumentError>;

impl Arguments {
    /// Adds an argument whose value is displayed as it is: text, a column, an entity or a count.
    pub fn with(self, name: &'static str, value: impl ToString) -> Self {
        self.with_list(name, [value])
    }

    /// Adds an argument if it has a value.
    pub fn with_optional(self, name: &'static str, value: Option<impl ToString>) -> Self {
        value.into_iter().fold(self, |arguments, value| arguments.with(name, value))
    }

    /// Adds an argument that is a list.
    pub fn with_list(mut self, name: &'static str, values: impl IntoIterator<Item = impl ToString>) -> Self {
        self.0.push((name, values.into_iter().map(|value| value.to_string()).collect()));
        self
    }

    /// Adds an argument that is one literal, or a list of them.
    pub fn with_literals<'a>(self, name: &'static str, values: impl IntoIterator<Item = &'a Literal>) -> Self {
        self.with_list(name, values.into_iter().map(encode_literal))
    }

    /// Adds an argument that is a duration.
    pub fn with_duration(self, name: &'static str, duration: Duration) -> Self {
        self.with(name, duration.as_nanos())
    }

    /// The names of the arguments, in the order in which they were added.
    pub fn names(&self) -> impl Iterator<Item = &'static str> {
        self.0.iter().map(|(name, _)| *name)
    }

    /// What `read` gives for the argument `name`, if there is one.
    pub fn optional<T>(&self, name: &'static str, read: fn(&Self, &'static str) -> Result<T>) -> Result<Option<T>> {
        self.names().any(|given| given == name).then(|| read(self, name)).transpose()
    }

    /// The items of a list.
    pub fn texts(&self, name: &'static str) -> Result<Vec<String>> {
        let found = self.0.iter().find(|(given, _)| *given == name);
        found.map(|(_, texts)| texts.clone()).ok_or_else(|| error(name, "is missing"))
    }

    /// A single value.
    pub fn text(&self, name: &'static str) -> Result<String> {
        let [text] = <[String; 1]>::try_from(self.texts(name)?).map_err(|_| error(name, "takes one value"))?;
        Ok(text)
    }

    /// A whole number.
    pub fn count(&self, name: &'static str) -> Result<u64> {
        self.text(name)?.parse().map_err(|_| error(name, "is a whole number, zero or more"))
    }

    /// A duration.
    pub fn duration(&self, name: &'static str) -> Result<Duration> {
        self.count(name).map(Duration::from_nanos)
    }

    /// One literal.
    pub fn literal(&self, name: &'static str) -> Result<Literal> {
        Ok(decode_literal(&self.text(name)?))
    }

    /// A list of literals.
    pub fn literals(&self, name: &'static str) -> Result<Vec<Literal>> {
        Ok(self.texts(name)?.iter().map(|text| decode_literal(text)).collect())
    }

    /// An entity, which the parser has already looked up.
    pub fn entity(&self, name: &'static str) -> Result<EntityId> {
        Ok(EntityId::checked(&self.text(name)?))
    }

    /// A list of entities, which the parser has already looked up.
    pub fn entities(&self, name: &'static str) -> Result<Vec<EntityId>> {
        Ok(self.texts(name)?.iter().map(|id| EntityId::checked(id)).collect())
    }
}

impl From<Vec<(&'static str, Vec<String>)>> for Arguments {
    fn from(entries: Vec<(&'static str, Vec<String>)>) -> Self {
        Self(entries)
    }
}

impl From<Arguments> for Vec<(&'static str, Vec<String>)> {
    fn from(arguments: Arguments) -> Self {
        arguments.0
    }
}

fn error(name: &'static str, predicate: &str) -> ArgumentError {
    ArgumentError { name, problem: format!("`{name}` {predicate}") }
}

fn encode_literal(literal: &Literal) -> String {
    match literal {
        Literal::Bool(value) => value.to_string(),
        Literal::Number(digits) => digits.clone(),
        Literal::Text(text) => format!("\"{text}\""),
    }
}

fn decode_literal(encoded: &str) -> Literal {
    match encoded.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')) {
        Some(text) => Literal::Text(text.to_owned()),
        None => encoded.parse().map_or_else(|_| Literal::Number(encoded.to_owned()), Literal::Bool),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn literals_keep_their_kind() {
        let mut literals = vec![Literal::Bool(true), Literal::Number("1".into()), Literal::Number("-1.50".into())];
        literals.extend(["1", "true", "", "\"", "\"a\""].map(|text| Literal::Text(text.into())));
        assert_eq!(Arguments::default().with_literals("values", &literals).literals("values"), Ok(literals));
    }

    #[test]
    fn the_longest_duration_fits() {
        let century = crate::words::duration("100years 1ns").unwrap();
        assert_eq!(Arguments::default().with_duration("within", century).duration("within"), Ok(century));
    }

    #[test]
    fn only_an_optional_argument_may_be_missing() {
        let arguments = Arguments::default().with_optional("min", None::<u64>).with_optional("max", Some(3));
        assert_eq!(arguments.optional("min", Arguments::count), Ok(None));
        assert_eq!(arguments.optional("max", Arguments::count), Ok(Some(3)));
        assert_eq!(arguments.count("min").unwrap_err().problem, "`min` is missing");
    }
}
