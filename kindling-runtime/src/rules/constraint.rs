//! Rules as Delta CHECK constraints, and constraints as expressions.

use std::ops::ControlFlow;

use datafusion::arrow::datatypes::{DataType, Schema};
use datafusion::prelude::{DataFrame, Expr};
use datafusion::sql::sqlparser::ast;
use kindling_core::rule::{Bound, Literal, Rule};
use kindling_core::schema::Family;
use kindling_core::validation::Validation;

use crate::error::{Error, Kind, Result};
use crate::types;

/// The name and SQL of each rule that is to be stored, in words that both Spark and DataFusion read.
pub(crate) fn stored<'a>(validations: impl Iterator<Item = &'a Validation>, schema: &Schema) -> Vec<(String, String)> {
    let mut constraints = Vec::new();
    for validation in validations.filter(|validation| validation.constraint) {
        for rule in &validation.rules {
            let holds = holds(rule, schema);
            let sql = validation
                .when
                .as_ref()
                .map_or(holds.clone(), |when| format!("NOT coalesce({when}, false) OR ({holds})"));
            constraints.push((validation.check_name(rule), sql));
        }
    }
    constraints
}

fn holds(rule: &Rule, schema: &Schema) -> String {
    let name = rule.columns().first().map_or("", String::as_str);
    let ty = schema.field_with_name(name).map_or(&DataType::Null, |field| field.data_type());
    let column = format!("`{}`", name.replace('`', "``"));
    let conditions: Vec<String> = match rule {
        Rule::Expect { sql } => return sql.clone(),
        Rule::Range { lower, upper, .. } => {
            let side = |bound: &Option<Bound>, operator: &str| {
                bound.as_ref().map(|bound| {
                    format!("{column} {operator}{} {}", if bound.strict { "" } else { "=" }, literal(&bound.value, ty))
                })
            };
            [side(lower, ">"), side(upper, "<"), ty.is_floating().then(|| format!("NOT isnan({column})"))]
                .into_iter()
                .flatten()
                .collect()
        }
        Rule::OneOf { values, .. } => {
            vec![format!(
                "{column} IN ({})",
                values.iter().map(|value| literal(value, ty)).collect::<Vec<_>>().join(", ")
            )]
        }
        Rule::Matches { pattern, .. } => vec![format!("regexp_like({column}, {})", text(pattern))],
        Rule::Length { min, max, .. } => {
            let length = match types::family(ty) {
                Some(Family::List) => "cardinality",
                Some(Family::Binary) => "octet_length",
                _ => "char_length",
            };
            [(">=", min), ("<=", max)]
                .into_iter()
                .filter_map(|(operator, limit)| Some(format!("{length}({column}) {operator} {}", (*limit)?)))
                .collect()
        }
        _ => return format!("{column} IS NOT NULL"),
    };
    // A constraint fails on null, where these rules pass.
    format!("{column} IS NULL OR ({})", conditions.join(" AND "))
}

fn literal(value: &Literal, ty: &DataType) -> String {
    match (value, value.instant()) {
        (_, Some(instant)) if matches!(ty, DataType::Timestamp(..)) => text(&instant.format("%FT%T%.fZ").to_string()),
        (Literal::Text(value), _) => text(value),
        (Literal::Number(digits), _) if *ty == DataType::Float32 => {
            format!("CAST({digits} AS FLOAT)")
        }
        (value, _) => value.to_string(),
    }
}

/// Dialects disagree on how to escape a quote or a backslash, so neither is written.
fn text(value: &str) -> String {
    let spliced = value.replace('\'', "', chr(39), '").replace('\\', "', chr(92), '");
    if spliced == value { format!("'{value}'") } else { format!("concat('{spliced}')") }
}

/// True for the rows of `frame` that break the constraint `sql`.
pub(crate) fn broken(frame: &DataFrame, name: &str, sql: &str) -> Result<Expr> {
    let (state, _) = frame.clone().into_parts();
    let plan = || {
        let mut parsed = state.sql_to_expr_with_alias(sql, &state.config_options().sql_parser.dialect)?;
        // Delta's names ignore case, and DataFusion's do not.
        let _ = ast::visit_expressions_mut(&mut parsed.expr, |expr| {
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
        state.create_logical_expr_from_sql_expr(parsed, frame.schema())
    };
    let holds = plan().map_err(|error| {
        Error::from(error)
            .with_kind(Kind::Refused)
            .within(format!("cannot obey the table's constraint `{name}`, `{sql}`"))
    })?;
    Ok(holds.is_not_true())
}
