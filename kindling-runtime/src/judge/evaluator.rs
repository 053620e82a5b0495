//! Which code evaluates each rule.

use kindling_core::rules::Rule;

use super::row::RowRule;
use super::table::TableRule;

/// A rule, as the trait that evaluates it.
pub(super) enum Evaluator<'a> {
    Row(&'a dyn RowRule),
    Table(&'a dyn TableRule),
}

impl<'a> Evaluator<'a> {
    pub(super) fn of(rule: &'a Rule) -> Self {
        match rule {
            Rule::NotNull(rule) => Self::Row(rule),
            Rule::Range(rule) => Self::Row(rule),
            Rule::OneOf(rule) => Self::Row(rule),
            Rule::Matches(rule) => Self::Row(rule),
            Rule::Length(rule) => Self::Row(rule),
            Rule::References(rule) => Self::Row(rule),
            Rule::Unique(rule) => Self::Row(rule),
            Rule::Expect(rule) => Self::Row(rule),
            Rule::Predicate(rule) => Self::Row(rule),
            Rule::MinRows(rule) => Self::Table(rule),
            Rule::MaxRows(rule) => Self::Table(rule),
            Rule::HasColumns(rule) => Self::Table(rule),
            Rule::SchemaMatches(rule) => Self::Table(rule),
            Rule::Fresh(rule) => Self::Table(rule),
            Rule::Sql(rule) => Self::Table(rule),
            Rule::Custom(rule) => Self::Table(rule),
        }
    }
}

#[cfg(test)]
mod tests {
    use datafusion::arrow::datatypes::Schema;
    use kindling_core::rules::{Arguments, Parameter, ParameterStyle, ParameterType, Signature};

    use super::*;

    /// The rule with `1` for each required argument, which is a name, a count and a duration.
    fn example(signature: &Signature) -> Rule {
        let add = |arguments: Arguments, parameter: &Parameter| {
            let arguments = arguments.with(parameter.name, 1);
            if let ParameterType::EntityColumn { column: second } | ParameterType::SqlQuery { entities: second } =
                parameter.ty
            {
                return arguments.with(second, 1);
            }
            arguments
        };
        let required = signature.parameters.iter().filter(|parameter| parameter.style != ParameterStyle::Optional);
        signature.build(&required.fold(Arguments::default(), add)).unwrap()
    }

    #[test]
    fn each_rule_is_evaluated_as_its_definition_says() {
        for rule in Rule::SIGNATURES.iter().map(example) {
            let evaluator = Evaluator::of(&rule);
            assert_eq!(matches!(evaluator, Evaluator::Row(_)), rule.is_row_rule(), "{}", rule.key());
            let has_sql = matches!(evaluator, Evaluator::Row(row) if row.constraint(&Schema::empty()).is_some());
            assert_eq!(has_sql, rule.can_be_constraint(), "{}", rule.key());
        }
    }
}
