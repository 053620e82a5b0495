//! The rules that data is judged by.
//!
//! A rule is a struct in a file of its own that implements [`RuleDefinition`], and a line in `rules!` below. The
//! parsers of attributes and of settings both go by its [`Parameter`]s, so neither of them names a rule.

mod arguments;
mod definition;
mod literal;

/// The rules that judge each row.
pub mod row {
    pub mod expect;
    pub mod length;
    pub mod matches;
    pub mod not_null;
    pub mod one_of;
    pub mod predicate;
    pub mod range;
    pub mod references;
    pub mod unique;
}

/// The rules that judge a table as a whole.
pub mod table {
    pub mod custom;
    pub mod fresh;
    pub mod has_columns;
    pub mod max_rows;
    pub mod min_rows;
    pub mod schema_matches;
    pub mod sql;
}

pub use self::arguments::{ArgumentError, Arguments};
pub use self::definition::{Parameter, ParameterStyle, ParameterType, RuleDefinition, Scope, Signature};
pub use self::literal::Literal;
use crate::id::EntityId;
use crate::schema::AcceptedTypes;

/// Declares `Rule` with a variant for each struct, and the methods that pass a call on to that struct.
macro_rules! rules {
    ($($folder:ident::$file:ident::$name:ident,)*) => {
        $(pub use self::$folder::$file::$name;)*

        /// One check. `not_null = [a, b]` is two of these.
        #[derive(Debug, Clone, PartialEq)]
        pub enum Rule {
            $(#[doc = concat!("See [`", stringify!($name), "`].")] $name($name),)*
        }

        impl Rule {
            /// The signature of every rule, in the order in which messages list them.
            pub const SIGNATURES: &[Signature] = &[$(
                Signature::of::<$name>(|arguments| $name::from_arguments(arguments).map(Self::$name)),
            )*];

            /// The word that declares the rule. It is hashed into stored fingerprints, so it must never change.
            pub fn key(&self) -> &'static str {
                match self { $(Self::$name(_) => $name::KEY,)* }
            }

            /// The name and text of every argument, from which [`Signature::build`] makes an equal rule.
            ///
            /// They are hashed into stored fingerprints, so their names, order and encoding must never change.
            pub fn arguments(&self) -> Vec<(&'static str, Vec<String>)> {
                match self { $(Self::$name(rule) => rule.arguments().into(),)* }
            }

            /// Whether it judges each row, rather than the table as a whole.
            pub fn is_row_rule(&self) -> bool {
                match self { $(Self::$name(_) => $name::SCOPE == Scope::Row,)* }
            }

            /// Whether it can be stored as a CHECK constraint.
            pub fn can_be_constraint(&self) -> bool {
                match self { $(Self::$name(_) => $name::CAN_BE_CONSTRAINT,)* }
            }

            /// The check's name when the user gives none.
            pub(crate) fn default_name(&self) -> String {
                match self { $(Self::$name(rule) => rule.default_name(),)* }
            }

            /// The columns that must exist for the rule to be judged.
            pub fn columns(&self) -> &[String] {
                match self { $(Self::$name(rule) => rule.columns(),)* }
            }

            /// The types that the rule's columns may have.
            pub fn accepted_types(&self) -> AcceptedTypes {
                match self { $(Self::$name(rule) => rule.accepted_types(),)* }
            }

            /// The entities whose rows the rule reads or whose columns it compares.
            pub fn entities(&self) -> &[EntityId] {
                match self { $(Self::$name(rule) => rule.entities(),)* }
            }

            /// The user's SQL that the rule evaluates: the expression of `expect`, or the query of `sql`.
            pub fn sql(&self) -> Option<&str> {
                match self { $(Self::$name(rule) => rule.sql(),)* }
            }

            fn function(&self) -> Option<&str> {
                match self { $(Self::$name(rule) => rule.function(),)* }
            }

            /// Finds what is wrong with the rule whatever the data.
            pub fn check(&self) -> Result<(), String> {
                match self { $(Self::$name(rule) => rule.check(),)* }
            }
        }
    };
}

rules! {
    row::not_null::NotNull,
    row::range::Range,
    row::one_of::OneOf,
    row::matches::Matches,
    row::length::Length,
    row::references::References,
    row::unique::Unique,
    row::expect::Expect,
    row::predicate::Predicate,
    table::min_rows::MinRows,
    table::max_rows::MaxRows,
    table::has_columns::HasColumns,
    table::schema_matches::SchemaMatches,
    table::fresh::Fresh,
    table::sql::Sql,
    table::custom::Custom,
}

impl Rule {
    /// The path of the user's function that gives a condition for each row, as in `rule = f`.
    pub fn predicate(&self) -> Option<&str> {
        self.function().filter(|_| self.is_row_rule())
    }

    /// The path of the user's function that judges the whole table, as in `custom = f`.
    pub fn custom(&self) -> Option<&str> {
        self.function().filter(|_| !self.is_row_rule())
    }

    /// The rule's column and limit, if it is `fresh`.
    pub fn freshness(&self) -> Option<&Fresh> {
        if let Self::Fresh(fresh) = self { Some(fresh) } else { None }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    type Given = &'static [(&'static str, &'static [&'static str])];

    /// A key, the stored text of some arguments, and the default name of the check.
    const EXAMPLES: &[(&str, Given, &str)] = &[
        ("not_null", &[("column", &["a"])], "not_null(a)"),
        ("range", &[("column", &["a"]), ("min", &["1"]), ("lt", &["2.50"])], "range(a)"),
        ("range", &[("column", &["a"]), ("gt", &["\"1\""]), ("max", &["\"2\""])], "range(a)"),
        ("one_of", &[("column", &["a"]), ("values", &["true", "false"])], "one_of(a)"),
        ("matches", &[("column", &["a"]), ("pattern", &["^x$"])], "matches(a)"),
        ("length", &[("column", &["a"]), ("max", &["3"])], "length(a)"),
        ("references", &[("column", &["a"]), ("entity", &["raw.b"]), ("target", &["id"])], "references(a)"),
        ("unique", &[("columns", &["a", "b"])], "unique(a, b)"),
        ("expect", &[("sql", &["a > 0"])], "expect(a > 0)"),
        ("rule", &[("function", &["shop::is_paid"])], "rule(is_paid)"),
        ("min_rows", &[("rows", &["1"])], "min_rows"),
        ("max_rows", &[("rows", &["9"])], "max_rows"),
        ("has_columns", &[("columns", &["a", "b"])], "has_columns(a, b)"),
        ("schema_matches", &[("entity", &["raw.b"])], "schema_matches(raw.b)"),
        ("fresh", &[("column", &["a"]), ("within", &["1500000000"])], "fresh(a)"),
        ("sql", &[("sql", &["select true"]), ("entities", &["raw.a", "raw.b"])], "sql(select true)"),
        ("custom", &[("function", &["shop::balances"])], "custom(balances)"),
    ];

    fn owned(given: Given) -> Vec<(&'static str, Vec<String>)> {
        given.iter().map(|(name, texts)| (*name, texts.iter().map(ToString::to_string).collect())).collect()
    }

    fn examples() -> impl Iterator<Item = Rule> {
        EXAMPLES.iter().map(|(key, given, _)| Signature::find(key).unwrap().build(&owned(given).into()).unwrap())
    }

    #[test]
    fn stored_keys_arguments_and_names_stay_as_they_are() {
        for (rule, (key, given, name)) in examples().zip(EXAMPLES) {
            assert_eq!(rule.key(), *key);
            assert_eq!(rule.arguments(), owned(given));
            assert_eq!(rule.default_name(), *name);
            assert_eq!(rule.check(), Ok(()));
        }
    }

    #[test]
    fn every_rule_has_an_example() {
        for signature in Rule::SIGNATURES {
            assert!(EXAMPLES.iter().any(|(key, ..)| *key == signature.key), "add `{}` to EXAMPLES", signature.key);
        }
    }

    #[test]
    fn accessors_answer_only_for_their_own_rules() {
        let keys = |has: fn(&Rule) -> bool| examples().filter(has).map(|rule| rule.key()).collect::<Vec<_>>();
        assert_eq!(keys(|rule| rule.sql().is_some()), ["expect", "sql"]);
        assert_eq!(keys(|rule| rule.predicate().is_some()), ["rule"]);
        assert_eq!(keys(|rule| rule.custom().is_some()), ["custom"]);
        assert_eq!(keys(|rule| rule.freshness().is_some()), ["fresh"]);
        assert_eq!(keys(|rule| !rule.entities().is_empty()), ["references", "schema_matches", "sql"]);
    }
}
