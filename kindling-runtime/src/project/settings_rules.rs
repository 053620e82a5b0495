//! Rules and built-in interceptors in the settings. They become the same values as attributes do.

use datafusion::prelude::SessionContext;
use datafusion::sql::sqlparser::dialect::GenericDialect;
use datafusion::sql::sqlparser::parser::Parser;
use kindling_core::entity::Entity;
use kindling_core::pipe::{Builtin, Pipe, Target};
use kindling_core::rule::{Bound, Literal, Rule};
use kindling_core::validation::Validation;
use kindling_core::words::{self, unknown};

use super::settings::Draft;
use super::yaml::{Entries, Node};
use crate::engine::sql;
use crate::error::Result;

const RULE: &str = "validate.";
const BUILTINS: [&str; 4] = ["add_lineage", "add_columns", "audit", "quality"];

pub(super) fn find_entity(entities: &[Entity], name: &Node) -> Result<usize> {
    position(entities, &name.text()?).map_err(|problem| name.error(problem))
}

pub(super) fn position(entities: &[Entity], name: &str) -> Result<usize, String> {
    let found = entities.iter().position(|entity| entity.id.answers_to(name));
    found.ok_or_else(|| unknown("entity", name, entities.iter().map(|entity| entity.id.as_str())))
}

pub(super) fn apply_to_entity(entity: &mut Entity, node: &Node, all: &[Entity]) -> Result<()> {
    let mut entries = node.entries()?;
    let validation = validation(node, &mut entries, all, true)?;
    entries.finish()?;
    if validation.constraint && !entity.is_table() {
        return Err(node.error("`constraint` is for a table that a pipe writes"));
    }
    let in_code = all.iter().filter(|other| other.id == entity.id).flat_map(|entity| &entity.validations);
    if !is_overruled(&validation, in_code) {
        entity.validations.push(validation);
    }
    Ok(())
}

/// A rule of one pipe. As in an attribute, it judges the one input unless it says otherwise.
pub(super) fn apply_to_pipe(pipe: &mut Pipe, in_code: &[Pipe], node: &Node, all: &[Entity]) -> Result<()> {
    let mut entries = node.entries()?;
    let (validation, on) = (validation(node, &mut entries, all, false)?, entries.take("on"));
    entries.finish()?;
    let target = target(node, on, true, pipe)?;
    add_rule(pipe, in_code, target, validation);
    Ok(())
}

fn add_rule(pipe: &mut Pipe, in_code: &[Pipe], target: Target, validation: Validation) {
    let in_code = in_code.iter().filter(|other| other.id == pipe.id).flat_map(|pipe| &pipe.validations);
    if !is_overruled(&validation, in_code.map(|(_, own)| own)) {
        pipe.validations.push((target, validation));
    }
}

/// Rules add up, but one `in_code` wins against one here with the same explicit name.
fn is_overruled<'a>(validation: &Validation, mut in_code: impl Iterator<Item = &'a Validation>) -> bool {
    validation.name.is_some() && in_code.any(|earlier| earlier.name == validation.name)
}

/// An attribute wins against the same built-in here. Within the settings, only columns add up.
fn add_builtin(pipe: &mut Pipe, in_code: &[Pipe], builtin: &(Builtin, Option<i32>), node: &Node) -> Result<()> {
    let has_kind = |pipe: &Pipe| pipe.builtins.iter().any(|(own, _)| own.same_kind(&builtin.0));
    if pipe.builtins.contains(builtin) || in_code.iter().any(|other| other.id == pipe.id && has_kind(other)) {
        return Ok(());
    }
    if has_kind(pipe) && !matches!(builtin.0, Builtin::AddColumns(_)) {
        return Err(
            node.error(format!("the pipe `{}` is given this twice, with other keys; narrow a pattern", pipe.id))
        );
    }
    pipe.builtins.push(builtin.clone());
    Ok(())
}

pub(super) fn apply_interceptors(draft: &mut Draft, in_code: &[Pipe], pattern: &Node, lists: &Node) -> Result<()> {
    let mut pipes: Vec<_> = draft.pipes.iter_mut().filter(|pipe| pipe.matches(pattern.raw())).collect();
    if pipes.is_empty() {
        draft.warnings.push(format!("the pattern `{}` in the settings matches no pipe", pattern.raw()));
    }
    let mut entries = lists.entries()?;
    let lists = [(true, entries.take("pre")), (false, entries.take("post"))];
    entries.finish()?;
    for (before, list) in lists {
        for node in list.map_or(&[][..], Node::items) {
            let mut entries = node.entries()?;
            if node.entries()?.require("type")?.text()?.starts_with(RULE) {
                let (validation, on) = (validation(node, &mut entries, &draft.entities, false)?, entries.take("on"));
                entries.finish()?;
                for pipe in &mut pipes {
                    let target = target(node, on, before, pipe)?;
                    add_rule(pipe, in_code, target, validation.clone());
                }
            } else {
                let builtin = builtin(node, &mut entries, before)?;
                entries.finish()?;
                pipes.iter_mut().try_for_each(|pipe| add_builtin(pipe, in_code, &builtin, node))?;
            }
        }
    }
    Ok(())
}

fn target(node: &Node, on: Option<&Node>, before: bool, pipe: &Pipe) -> Result<Target> {
    let names = || pipe.inputs.iter().map(|input| input.name.as_str());
    match (on.map(Node::text).transpose()?, &pipe.inputs[..]) {
        (Some(on), _) if on == "output" => Ok(Target::Output),
        (Some(on), inputs) => match inputs.iter().find(|input| input.name == on || input.entity.answers_to(&on)) {
            Some(input) => Ok(Target::Input(input.name.clone())),
            None => Err(node.error(format!(
                "in the pipe `{}`: {}",
                pipe.id,
                unknown("parameter", &on, names().chain(["output"]))
            ))),
        },
        (None, [only]) if before => Ok(Target::Input(only.name.clone())),
        (None, [_, _, ..]) if before => Err(node.error(format!(
            "the pipe `{}` has several inputs; add `on:` with one of {}",
            pipe.id,
            words::quoted(names())
        ))),
        (None, _) => Ok(Target::Output),
    }
}

fn unknown_type(node: &Node) -> crate::Error {
    let rules = Rule::KEYS.iter().filter(|key| !matches!(**key, "rule" | "custom")).map(|key| format!("{RULE}{key}"));
    node.error(unknown("type", node.raw(), rules.chain(BUILTINS.map(str::to_owned))))
}

fn builtin(node: &Node, entries: &mut Entries<'_>, before: bool) -> Result<(Builtin, Option<i32>)> {
    let kind = entries.require("type")?;
    let builtin = match kind.text()?.as_str() {
        "add_lineage" | "lineage" => Builtin::Lineage {
            layer: entries.read("layer", Node::text)?,
            version: entries.read("version", Node::text)?,
        },
        "audit" => Builtin::Audit,
        "quality" => {
            Builtin::Quality { fail_below: entries.read("fail_below", |value| value.parse("a score from 0 to 100"))? }
        }
        "add_columns" => {
            let columns = entries
                .require("columns")?
                .pairs()?
                .iter()
                .map(|(name, sql)| Ok((name.raw().to_owned(), expression(sql)?)));
            Builtin::AddColumns(columns.collect::<Result<_>>()?)
        }
        _ => return Err(unknown_type(kind)),
    };
    builtin.check().map_err(|problem| node.error(problem))?;
    if before {
        return Err(kind.error(format!("`{}` works on the output; move it to `post`", kind.raw())));
    }
    Ok((builtin, entries.read("priority", |value| value.parse("a whole number"))?))
}

fn validation(node: &Node, entries: &mut Entries<'_>, entities: &[Entity], on_entity: bool) -> Result<Validation> {
    let validation = Validation {
        rules: rules(entries, entities)?,
        on_fail: entries.read("on_fail", Node::word)?.unwrap_or_default(),
        max_failed: entries.read("max_failed", Node::word)?,
        when: entries.read("when", expression)?,
        name: entries.read("name", Node::text)?,
        sample: entries.read("sample", |value| value.parse("a share of the keys, such as 0.1"))?,
        constraint: entries.read("constraint", |value| value.parse("true or false"))?.unwrap_or(false),
        at: entries.read("at", Node::word)?,
    };
    validation.rules.iter().try_for_each(Rule::check).map_err(|problem| node.error(problem))?;
    validation.check(on_entity).map_err(|(_, problem)| node.error(problem))?;
    Ok(validation)
}

fn rules(entries: &mut Entries<'_>, entities: &[Entity]) -> Result<Vec<Rule>> {
    let kind = entries.require("type")?;
    let columns =
        |entries: &mut Entries<'_>| entries.take("column").map_or_else(|| entries.require("columns"), Ok)?.texts();
    let each = |columns: Vec<String>, rule: &dyn Fn(String) -> Rule| columns.into_iter().map(rule).collect();
    let entity = |entries: &mut Entries<'_>| {
        Ok::<_, crate::Error>(entities[find_entity(entities, entries.require("entity")?)?].id.clone())
    };
    let count = |node: &Node| node.parse::<u64>("a whole number, zero or more");
    Ok(match kind.text()?.strip_prefix(RULE).unwrap_or_default() {
        "not_null" => each(columns(entries)?, &|column| Rule::NotNull { column }),
        "range" => {
            let (lower, upper) = (bound(entries, "min", "gt")?, bound(entries, "max", "lt")?);
            each(columns(entries)?, &|column| Rule::Range { column, lower: lower.clone(), upper: upper.clone() })
        }
        "one_of" => {
            let nodes = entries.require("values")?.items();
            let mut values = nodes.iter().map(literal).collect::<Result<Vec<_>>>()?;
            // In `[A, 1]`, the 1 is a code like the A.
            if values.iter().any(|value| matches!(value, Literal::Text(_))) {
                values = values.iter().map(|value| Literal::Text(value.to_string())).collect();
            }
            each(columns(entries)?, &|column| Rule::OneOf { column, values: values.clone() })
        }
        "matches" => {
            let pattern = entries.require("pattern")?.text()?;
            each(columns(entries)?, &|column| Rule::Matches { column, pattern: pattern.clone() })
        }
        "length" => {
            let (min, max) = (entries.read("min", count)?, entries.read("max", count)?);
            each(columns(entries)?, &|column| Rule::Length { column, min, max })
        }
        "references" => {
            let (entity, target) = (entity(entries)?, entries.require("target")?.text()?);
            each(columns(entries)?, &|column| Rule::References {
                column,
                entity: entity.clone(),
                target: target.clone(),
            })
        }
        "fresh" => {
            let within = entries.require("within")?.duration()?;
            each(columns(entries)?, &|column| Rule::Fresh { column, within })
        }
        "unique" => vec![Rule::Unique { columns: columns(entries)? }],
        "has_columns" => vec![Rule::HasColumns { columns: columns(entries)? }],
        "expect" => vec![Rule::Expect { sql: expression(entries.require("sql")?)? }],
        "min_rows" => vec![Rule::MinRows { rows: count(entries.require("rows")?)? }],
        "max_rows" => vec![Rule::MaxRows { rows: count(entries.require("rows")?)? }],
        "schema_matches" => vec![Rule::SchemaMatches { entity: entity(entries)? }],
        "sql" => {
            let node = entries.require("sql")?;
            let query = node.text()?;
            let tables = sql::tables_of(&SessionContext::new().state(), &query).map_err(|error| node.error(error))?;
            let named = tables.iter().map(|table| {
                Ok(entities[position(entities, &table.to_string()).map_err(|problem| node.error(problem))?].id.clone())
            });
            vec![Rule::Sql { entities: named.collect::<Result<_>>()?, query }]
        }
        _ => return Err(unknown_type(kind)),
    })
}

fn bound(entries: &mut Entries<'_>, inclusive: &'static str, strict: &'static str) -> Result<Option<Bound>> {
    match (entries.take(inclusive), entries.take(strict)) {
        (Some(_), Some(second)) => Err(second.error(format!("give `{inclusive}` or `{strict}`, not both"))),
        (first, second) => {
            first.or(second).map(|node| Ok(Bound { value: literal(node)?, strict: second.is_some() })).transpose()
        }
    }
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

fn expression(node: &Node) -> Result<String> {
    let text = node.text()?;
    let parsed = Parser::new(&GenericDialect).try_with_sql(&text).and_then(|mut parser| {
        parser.parse_expr()?;
        parser.expect_token(&datafusion::sql::sqlparser::tokenizer::Token::EOF)
    });
    parsed.map(|_| text.clone()).map_err(|error| node.error(format!("this is not a valid SQL expression: {error}")))
}
