//! Rules as Delta CHECK constraints, and constraints as expressions.

use std::fmt;
use std::ops::ControlFlow;

use datafusion::arrow::datatypes::{DataType, Schema};
use datafusion::prelude::{DataFrame, Expr};
use datafusion::sql::sqlparser::ast;
use kindling_base::error::{Error, ErrorKind, Result};
use kindling_core::rules::Literal;
use kindling_core::validation::Validation;

use super::evaluator::Evaluator;

/// The name and SQL of each rule that is to be stored, in words that both Spark and DataFusion read.
pub(crate) fn stored<'a>(validations: impl Iterator<Item = &'a Validation>, schema: &Schema) -> Vec<(String, String)> {
    let mut constraints = Vec::new();
    for validation in validations.filter(|validation| validation.constraint) {
        for rule in &validation.rules {
            // A declaration is refused unless each of its rules can be a constraint.
            let Evaluator::Row(evaluator) = Evaluator::of(rule) else { continue };
            let Some(holds) = evaluator.constraint(schema) else { continue };
            let sql = validation
                .when
                .as_ref()
                .map_or(holds.clone(), |when| format!("NOT coalesce({when}, false) OR ({holds})"));
            constraints.push((validation.check_name(rule), sql));
        }
    }
    constraints
}

/// A column in a constraint. It is displayed as its quoted name.
pub(super) struct SqlColumn<'a> {
    name: &'a str,
    pub(super) ty: &'a DataType,
}

impl<'a> SqlColumn<'a> {
    pub(super) fn new(name: &'a str, schema: &'a Schema) -> Self {
        Self { name, ty: schema.field_with_name(name).map_or(&DataType::Null, |field| field.data_type()) }
    }

    /// SQL that holds if the column is null or meets all `conditions`. A constraint fails on null, where a rule passes.
    pub(super) fn is_null_or(&self, conditions: impl IntoIterator<Item = Option<String>>) -> String {
        let conditions: Vec<_> = conditions.into_iter().flatten().collect();
        format!("{self} IS NULL OR ({})", conditions.join(" AND "))
    }

    /// A rule's value, as SQL that compares exactly with the column.
    pub(super) fn literal(&self, value: &Literal) -> String {
        if let Some(instant) = value.instant().filter(|_| matches!(self.ty, DataType::Timestamp(..))) {
            return string_literal(&instant.format("%FT%T%.fZ").to_string());
        }
        match value {
            Literal::Text(text) => string_literal(text),
            Literal::Number(digits) if *self.ty == DataType::Float32 => format!("CAST({digits} AS FLOAT)"),
            Literal::Number(_) | Literal::Bool(_) => value.to_string(),
        }
    }
}

impl fmt::Display for SqlColumn<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "`{}`", self.name.replace('`', "``"))
    }
}

/// `value` as SQL. Dialects disagree on how to escape a quote or a backslash, so neither is written.
pub(super) fn string_literal(value: &str) -> String {
    let spliced = value.replace('\'', "', chr(39), '").replace('\\', "', chr(92), '");
    if spliced == value { format!("'{value}'") } else { format!("concat('{spliced}')") }
}

/// True for the rows of `frame` that break the constraint `sql`.
pub(crate) fn broken(frame: &DataFrame, name: &str, sql: &str) -> Result<Expr> {
    let (state, _) = frame.clone().into_parts();
    let holds = kindling_sql::plan_expression(&state, sql, frame.schema(), |expr| match_names(expr, frame)).map_err(
        |error| {
            Error::from(error)
                .with_kind(ErrorKind::Refused)
                .within(format!("cannot obey the table's constraint `{name}`, `{sql}`"))
        },
    )?;
    Ok(holds.is_not_true())
}

/// Spells each column in `expr` as `frame` does. Delta's names ignore case, and DataFusion's do not.
fn match_names(expr: &mut ast::Expr, frame: &DataFrame) {
    let _ = ast::visit_expressions_mut(expr, |expr| {
        let ident = match expr {
            ast::Expr::Identifier(ident) => Some(ident),
            ast::Expr::CompoundIdentifier(path) => path.first_mut(),
            _ => None,
        };
        if let Some(ident) = ident
            && let Some(field) =
                frame.schema().fields().iter().find(|field| field.name().eq_ignore_ascii_case(&ident.value))
        {
            *ident = ast::Ident::with_quote('"', field.name());
        }
        ControlFlow::<()>::Continue(())
    });
}

#[cfg(test)]
mod tests {
    use datafusion::arrow::datatypes::Field;
    use kindling_base::types;
    use kindling_core::rules::{Arguments, NotNull, Rule, Signature};

    use super::*;

    /// The constraint of the rule `key` on a column `a` of type `ty`.
    fn sql(key: &str, ty: DataType, given: &[(&'static str, &[&str])]) -> String {
        let column = Arguments::default().with("column", "a");
        let arguments = given.iter().fold(column, |arguments, (name, values)| arguments.with_list(name, *values));
        let rules = vec![Signature::find(key).unwrap().build(&arguments).unwrap()];
        let validation = Validation { rules, constraint: true, ..Validation::default() };
        stored([&validation].into_iter(), &Schema::new(vec![Field::new("a", ty, true)])).remove(0).1
    }

    #[test]
    fn a_range_is_written_in_the_type_of_its_column() {
        assert_eq!(
            sql("range", DataType::Int64, &[("min", &["0"]), ("lt", &["9"])]),
            "`a` IS NULL OR (`a` >= 0 AND `a` < 9)"
        );
        assert_eq!(
            sql("range", DataType::Float32, &[("max", &["0.1"])]),
            "`a` IS NULL OR (`a` <= CAST(0.1 AS FLOAT) AND NOT isnan(`a`))"
        );
        assert_eq!(
            sql("range", types::timestamp(), &[("gt", &["\"2024-01-31\""])]),
            "`a` IS NULL OR (`a` > '2024-01-31T00:00:00Z')"
        );
    }

    #[test]
    fn quotes_and_backslashes_are_never_escaped() {
        assert_eq!(
            sql("one_of", types::TEXT, &[("values", &["\"x\"", "\"it's\""])]),
            "`a` IS NULL OR (`a` IN ('x', concat('it', chr(39), 's')))"
        );
        assert_eq!(
            sql("matches", types::TEXT, &[("pattern", &[r"^\d"])]),
            "`a` IS NULL OR (regexp_like(`a`, concat('^', chr(92), 'd')))"
        );
    }

    #[test]
    fn a_length_counts_what_its_column_holds() {
        let length = |ty| sql("length", ty, &[("max", &["3"])]);
        assert_eq!(length(types::TEXT), "`a` IS NULL OR (char_length(`a`) <= 3)");
        assert_eq!(length(types::list_of(DataType::Int64, true)), "`a` IS NULL OR (cardinality(`a`) <= 3)");
    }

    #[test]
    fn a_row_outside_when_meets_the_constraint() {
        let plain =
            Validation { rules: vec![Rule::NotNull(NotNull { column: "a`b".into() })], ..Validation::default() };
        let scoped = Validation { constraint: true, when: Some("paid".into()), ..plain.clone() };
        assert_eq!(
            stored([&plain, &scoped].into_iter(), &Schema::empty()),
            [("not_null(a`b)".to_owned(), "NOT coalesce(paid, false) OR (`a``b` IS NOT NULL)".to_owned())]
        );
    }
}
