//! Rules and built-in interceptors in the settings. They become the same values as attributes do.

use kindling_base::error::Result;
use kindling_core::checks::{self, InputName};
use kindling_core::entity::Entity;
use kindling_core::pipe::{Builtin, Pipe, Target};
use kindling_core::rules::{Rule, Signature};
use kindling_core::validation::Validation;
use kindling_core::words::unknown;

use super::Draft;
use super::rule_arguments::{self, expression};
use super::yaml::{Entries, Node};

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
    if validation.constraint {
        checks::constraint(entity.is_table()).map_err(|problem| node.error(problem))?;
    }
    let in_code = all.iter().filter(|other| other.id == entity.id).flat_map(|entity| &entity.validations);
    if !is_overruled(&validation, in_code) {
        entity.validations.push(validation);
    }
    Ok(())
}

/// Adds a rule to one pipe. As in an attribute, it judges the one input unless it says otherwise.
pub(super) fn apply_to_pipe(pipe: &mut Pipe, in_code: &[Pipe], node: &Node, all: &[Entity]) -> Result<()> {
    let mut entries = node.entries()?;
    let validation = validation(node, &mut entries, all, false)?;
    let on = entries.take("on");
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

/// Whether a rule in the code has the same explicit name, and so wins. Any other rules add up.
fn is_overruled<'a>(validation: &Validation, mut in_code: impl Iterator<Item = &'a Validation>) -> bool {
    validation.name.is_some() && in_code.any(|earlier| earlier.name == validation.name)
}

/// Adds a built-in, unless an attribute gives the same one. Within the settings, only `add_columns` may be repeated.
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
                let validation = validation(node, &mut entries, &draft.entities, false)?;
                let on = entries.take("on");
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

/// What a rule judges. One that comes after the pipe's function, and has no `on`, judges the output.
fn target(node: &Node, on: Option<&Node>, before: bool, pipe: &Pipe) -> Result<Target> {
    let on = on.map(Node::text).transpose()?;
    if on.is_none() && !before {
        return Ok(Target::Output);
    }
    let names: Vec<_> =
        pipe.inputs.iter().map(|input| InputName { name: &input.name, entity: Some(&input.entity) }).collect();
    let position = checks::judged_input(on.as_deref(), &names)
        .map_err(|problem| node.error(format!("in the pipe `{}`: {problem}", pipe.id)))?;
    Ok(position.map_or(Target::Output, |position| Target::Input(pipe.inputs[position].name.clone())))
}

fn unknown_type(node: &Node) -> kindling_base::error::Error {
    let rules = Rule::SIGNATURES
        .iter()
        .filter(|signature| !signature.takes_function())
        .map(|signature| format!("{RULE}{}", signature.key));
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
    checks::builtin_position(kind.raw(), before, "`post`").map_err(|problem| kind.error(problem))?;
    Ok((builtin, entries.read("priority", |value| value.parse("a whole number"))?))
}

fn validation(node: &Node, entries: &mut Entries<'_>, entities: &[Entity], on_entity: bool) -> Result<Validation> {
    let validation = Validation {
        rules: rules(node, entries, entities)?,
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

/// Reads the rule that `type` names. It becomes several if it takes one column and is given a list.
fn rules(node: &Node, entries: &mut Entries<'_>, entities: &[Entity]) -> Result<Vec<Rule>> {
    let kind = entries.require("type")?;
    let signature = kind.text()?.strip_prefix(RULE).and_then(Signature::find);
    let signature = signature.filter(|signature| !signature.takes_function()).ok_or_else(|| unknown_type(kind))?;
    let build = |arguments| {
        signature.build(arguments).map_err(|error| node.get(error.name).unwrap_or(node).error(error.problem))
    };
    rule_arguments::read(signature, entries, entities)?.iter().map(build).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::declare::settings::yaml;

    /// The arguments of each rule that `text` declares, or the error.
    fn outcome(text: &str) -> String {
        let node = yaml::parse(text).unwrap().unwrap();
        let mut entity = Entity::new("raw.a".parse().unwrap());
        let all = [entity.clone()];
        if let Err(error) = apply_to_entity(&mut entity, &node, &all) {
            return error.to_string();
        }
        let show = |rule: &Rule| {
            let arguments = rule.arguments().into_iter();
            arguments.map(|(name, texts)| format!("{name}={}", texts.join(","))).collect::<Vec<_>>().join(" ")
        };
        entity.validations[0].rules.iter().map(show).collect::<Vec<_>>().join("; ")
    }

    #[test]
    fn each_type_of_parameter_is_read() {
        for (text, expected) in [
            ("{ type: validate.not_null, columns: [a, b] }", "column=a; column=b"),
            ("{ type: validate.unique, column: [a, b] }", "columns=a,b"),
            ("{ type: validate.range, column: a, gt: 1.10, max: 2 }", "column=a gt=1.10 max=2"),
            ("{ type: validate.range, column: a, min: '1' }", r#"column=a min="1""#),
            ("{ type: validate.one_of, column: a, values: [NO, 1, 007] }", r#"column=a values="NO","1","007""#),
            ("{ type: validate.matches, column: a, pattern: ^x }", "column=a pattern=^x"),
            ("{ type: validate.length, column: a, max: 3 }", "column=a max=3"),
            ("{ type: validate.references, column: a, entity: raw_a, target: b }", "column=a entity=raw.a target=b"),
            ("{ type: validate.expect, sql: a > 0 }", "sql=a > 0"),
            ("{ type: validate.schema_matches, entity: raw.a }", "entity=raw.a"),
            ("{ type: validate.fresh, column: a, within: 1s }", "column=a within=1000000000"),
            ("{ type: validate.sql, sql: select true from raw_a }", "sql=select true from raw_a entities=raw.a"),
        ] {
            assert_eq!(outcome(text), expected);
        }
    }

    #[test]
    fn a_mistake_is_named_with_its_line() {
        for (text, expected) in [
            ("type: validate.range\ncolumn: a\nmin: 1\ngt: 2", "line 4: give `min` or `gt`, not both"),
            ("type: validate.min_rows\nrows: -1", "line 2: expected a whole number, zero or more, not `-1`"),
            ("type: validate.fresh\ncolumn: a", "line 1: `within` is missing"),
            ("type: validate.length\ncolumn: a\nmin: 1\nmaxx: 2", "line 4: unknown key `maxx`; did you mean `max`?"),
            ("type: validate.custom\nfunction: f", "line 1: unknown type `validate.custom`"),
        ] {
            assert!(outcome(text).starts_with(expected), "{}", outcome(text));
        }
    }
}
