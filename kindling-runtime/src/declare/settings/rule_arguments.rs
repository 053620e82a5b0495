//! Reads a rule's arguments, by the parameters that its signature declares.

use datafusion::prelude::SessionContext;
use kindling_base::error::Result;
use kindling_core::entity::Entity;
use kindling_core::id::EntityId;
use kindling_core::rules::{Arguments, Literal, ParameterStyle, ParameterType, Signature};
use kindling_core::sql::parse_expression;

use super::rules::{find_entity, position};
use super::yaml::{Entries, Node};
use crate::engine::sql;

/// The arguments of each rule that an entry declares. A rule on one column is made once for each column listed.
pub(super) fn read(signature: &Signature, entries: &mut Entries<'_>, entities: &[Entity]) -> Result<Vec<Arguments>> {
    let entity = |node: &Node| find_entity(entities, node).map(|at| &entities[at].id);
    let mut arguments = Arguments::default();
    let mut each_column = None;
    for parameter in signature.parameters {
        let name = parameter.name;
        // Users write `column` or `columns`, as suits the number that they list.
        let node = match (name, parameter.style) {
            (_, ParameterStyle::Optional) => entries.take(name),
            ("column" | "columns", _) => Some(entries.take("column").map_or_else(|| entries.require("columns"), Ok)?),
            (_, ParameterStyle::Positional | ParameterStyle::Named) => Some(entries.require(name)?),
        };
        let Some(node) = node else { continue };
        arguments = match parameter.ty {
            ParameterType::EachColumn => {
                each_column = Some((name, node.texts()?));
                arguments
            }
            ParameterType::Columns => arguments.with_list(name, node.texts()?),
            ParameterType::Literal => arguments.with_literals(name, [&literal(node)?]),
            ParameterType::Literals => arguments.with_literals(name, &literals(node)?),
            ParameterType::Count { .. } => arguments.with(name, node.parse::<u64>("a whole number, zero or more")?),
            ParameterType::Text => arguments.with(name, node.text()?),
            ParameterType::Duration => arguments.with_duration(name, node.duration()?),
            ParameterType::Entity => arguments.with(name, entity(node)?),
            ParameterType::EntityColumn { column } => {
                arguments.with(name, entity(node)?).with(column, entries.require(column)?.text()?)
            }
            ParameterType::SqlExpression => arguments.with(name, expression(node)?),
            ParameterType::SqlQuery { entities: list } => {
                arguments.with(name, node.text()?).with_list(list, entities_read(node, &node.text()?, entities)?)
            }
            ParameterType::Function => return Err(node.error("a Rust function can be named only in an attribute")),
        };
    }
    Ok(match each_column {
        Some((name, columns)) => columns.iter().map(|column| arguments.clone().with(name, column)).collect(),
        None => vec![arguments],
    })
}

/// The entities that the SQL `text` reads. An error is put at `query`.
pub(super) fn entities_read(query: &Node, text: &str, entities: &[Entity]) -> Result<Vec<EntityId>> {
    let tables = sql::tables_of(&SessionContext::new().state(), text).map_err(|error| query.error(error))?;
    let ids = tables.iter().map(|table| position(entities, &table.to_string()).map(|at| entities[at].id.clone()));
    ids.collect::<Result<_, String>>().map_err(|problem| query.error(problem))
}

/// Reads a list of values. If any is text, all are: in `[A, 1]`, the 1 is a code like the A.
fn literals(node: &Node) -> Result<Vec<Literal>> {
    let values = node.items().iter().map(literal).collect::<Result<Vec<_>>>()?;
    if values.iter().any(|value| matches!(value, Literal::Text(_))) {
        return Ok(values.iter().map(|value| Literal::Text(value.to_string())).collect());
    }
    Ok(values)
}

/// A value in quotes is text, unless it is a variable, which YAML wants quoted.
fn literal(node: &Node) -> Result<Literal> {
    let text = node.text()?;
    let leading_zero = matches!(text.as_bytes(), [b'0', b'0'..=b'9', ..]);
    Ok(match text.parse() {
        _ if node.is_quoted() && text == node.raw() => Literal::Text(text),
        Ok(value) => Literal::Bool(value),
        Err(_) if text.parse::<f64>().is_ok_and(f64::is_finite) && !leading_zero => Literal::Number(text),
        Err(_) => Literal::Text(text),
    })
}

/// Reads one SQL expression, and checks its syntax.
pub(super) fn expression(node: &Node) -> Result<String> {
    let text = node.text()?;
    let parsed = parse_expression(&text);
    parsed.map(|_| text.clone()).map_err(|error| node.error(format!("this is not a valid SQL expression: {error}")))
}
