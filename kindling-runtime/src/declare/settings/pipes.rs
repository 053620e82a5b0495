//! `pipes` in the settings: new pipes, made of SQL or a `#[transform]`, and changes to those in the code.

use std::path::Path;

use kindling_base::error::Result;
use kindling_core::checks::{self, InputName};
use kindling_core::entity::Entity;
use kindling_core::id::check_pipe_id;
use kindling_core::pipe::{DeleteMissing, Incremental, Incrementality, Input, Pipe, Watermark};
use kindling_core::words::{self, counted, unknown};

use super::Draft;
use super::rule_arguments::{entities_read, expression};
use super::rules::{self, find_entity};
use super::yaml::{Entries, Node};
use crate::declare::registry::{PipeFunction, Transform};
use crate::engine::sql_place::SqlPlace;

pub(super) fn apply(draft: &mut Draft, in_code: &[Pipe], id: &Node, node: &Node) -> Result<()> {
    let mut entries = node.entries()?;
    let at = match draft.pipes.iter().position(|pipe| pipe.id == id.raw()) {
        Some(at) if node.get("output").is_none() => at,
        None if ["output", "sql", "sql_file", "function"].iter().all(|key| node.get(key).is_none()) => {
            return Err(id.error(unknown("pipe", id.raw(), draft.pipes.iter().map(|pipe| &pipe.id))));
        }
        Some(_) => {
            return Err(id.error(format!("the code has a pipe `{}` already; give this one another id", id.raw())));
        }
        None => {
            let (pipe, function) = declare(draft, id, node, &mut entries)?;
            draft.code.pipes.insert(pipe.id.clone(), function);
            draft.pipes.push(pipe);
            draft.pipes.len() - 1
        }
    };
    let pipe = &mut draft.pipes[at];
    pipe.trigger = entries.read("trigger", Node::word)?.or(pipe.trigger);
    pipe.retries =
        entries.read("retries", |value| value.parse("a number of further attempts"))?.unwrap_or(pipe.retries);
    pipe.timeout = entries.read("timeout", Node::duration)?.or(pipe.timeout);
    pipe.params.extend(entries.read("params", Node::texts_by_key)?.unwrap_or_default());
    pipe.tags.extend(entries.read("tags", Node::texts_by_key)?.unwrap_or_default());
    for rule in entries.take("validate").map_or(&[][..], Node::items) {
        rules::apply_to_pipe(pipe, in_code, rule, &draft.entities)?;
    }
    entries.finish()
}

fn declare(draft: &Draft, id: &Node, node: &Node, entries: &mut Entries<'_>) -> Result<(Pipe, PipeFunction)> {
    check_pipe_id(id.raw()).map_err(|problem| id.error(problem))?;
    let entities = &draft.entities;
    let ids = |node: &Node| {
        node.items()
            .iter()
            .map(|item| Ok(entities[find_entity(entities, item)?].id.clone()))
            .collect::<Result<Vec<_>>>()
    };
    let output = entities[find_entity(entities, entries.require("output")?)?].id.clone();
    let listed = entries.read("inputs", ids)?;
    let mut package = draft.package;
    let (inputs, function) = match (entries.take("sql"), entries.take("sql_file"), entries.take("function")) {
        (Some(query), None, None) => {
            let place = SqlPlace { file: draft.settings_file.as_str().into(), line: query.line() };
            let text = query.text()?;
            (sql_inputs(query, &text, listed, entities)?, PipeFunction::Sql(text.into(), place))
        }
        (None, Some(file), None) => {
            let path = file.text()?;
            let text =
                std::fs::read_to_string(Path::new(&draft.settings_file).with_file_name(&path)).map_err(|error| {
                    file.error(format!("cannot read `{path}` ({error}); the path starts at the folder of the settings"))
                })?;
            let text = text.trim_start_matches('\u{feff}');
            (
                sql_inputs(file, text, listed, entities)?,
                PipeFunction::Sql(text.into(), SqlPlace { file: path.into(), line: 1 }),
            )
        }
        (None, None, Some(name)) => {
            let known = &draft.code.transforms;
            let found =
                known.get(&name.text()?).ok_or_else(|| name.error(unknown("#[transform]", name.raw(), known.keys())));
            let Transform { parameters, function, package: own } = found?;
            let listed = listed.unwrap_or_default();
            if parameters.len() != listed.len() {
                let takes = counted(parameters.len() as u64, "input");
                let names = words::quoted(parameters.iter().map(|(name, _)| name));
                return Err(name.error(format!(
                    "`{}` takes {takes} ({names}), and `inputs` has {}",
                    name.raw(),
                    listed.len()
                )));
            }
            package = *own;
            let inputs = parameters.iter().cloned().zip(listed).map(|((name, optional), entity)| Input {
                name,
                entity,
                optional,
            });
            (inputs.collect(), function.clone())
        }
        _ => {
            return Err(node.error("a pipe needs exactly one of `sql` and `function`, or `sql_file` in place of `sql`"));
        }
    };
    let follows_all = node.get("incremental").is_some_and(|on| checks::means_all(on.raw(), &input_names(&inputs)));
    let incremental = incremental(node, entries, &inputs, follows_all)?;
    let follows = Incrementality::of(incremental.is_some(), follows_all);
    let pipe = Pipe {
        id: id.raw().to_owned(),
        name: entries.read("name", Node::text)?,
        description: entries.read("description", Node::text)?,
        after: entries.read("after", ids)?.unwrap_or_default(),
        write: entries.read("write", Node::word)?,
        incremental,
        follows_all,
        delete_when: entries.read("delete_when", expression)?,
        delete_missing: entries.read("delete_missing", |node| delete_missing(node, follows))?.flatten(),
        tags: Default::default(),
        retries: 0,
        timeout: None,
        trigger: None,
        params: Default::default(),
        validations: Vec::new(),
        builtins: Vec::new(),
        package,
        inputs,
        output,
    };
    Ok((pipe, function))
}

/// The entities that `text` reads, which must all be `listed` if there is a list. An error is put at `query`.
fn sql_inputs(
    query: &Node,
    text: &str,
    listed: Option<Vec<kindling_core::id::EntityId>>,
    entities: &[Entity],
) -> Result<Vec<Input>> {
    let has_list = listed.is_some();
    let mut ids = listed.unwrap_or_default();
    for id in &entities_read(query, text, entities)? {
        match ids.contains(id) {
            false if has_list => return Err(query.error(format!("this reads `{id}`; add that to `inputs`"))),
            false => ids.push(id.clone()),
            true => {}
        }
    }
    Ok(ids.into_iter().map(|entity| Input { name: entity.parameter(), entity, optional: false }).collect())
}

/// Reads `delete_missing`, which is `true`, `false` or `{ max }`.
fn delete_missing(node: &Node, follows: Incrementality) -> Result<Option<DeleteMissing>> {
    let mut max = None;
    if node.is_map() {
        let mut entries = node.entries()?;
        max = entries.read("max", Node::word)?;
        entries.finish()?;
    } else if !node.flag()? {
        return Ok(None);
    }
    checks::delete_missing(follows).map_err(|problem| node.error(problem))?;
    Ok(Some(DeleteMissing { max }))
}

fn input_names(inputs: &[Input]) -> Vec<InputName<'_>> {
    inputs.iter().map(|input| InputName { name: input.entity.as_str(), entity: Some(&input.entity) }).collect()
}

/// Reads `incremental` where it is `true`, or an input, or `{ on, column, lookback }`.
fn incremental(
    pipe: &Node,
    entries: &mut Entries<'_>,
    inputs: &[Input],
    follows_all: bool,
) -> Result<Option<Incremental>> {
    let on_change = entries.read("on_change", Node::word)?;
    let watermark = entries.read("watermark", watermark)?;
    let Some(node) = entries.take("incremental").filter(|node| node.raw() != "false" && !follows_all) else {
        if on_change.is_some() || watermark.is_some() {
            let key = if on_change.is_some() { "on_change" } else { "watermark" };
            checks::incremental_option(key, Incrementality::of(false, follows_all))
                .map_err(|problem| pipe.error(problem))?;
        }
        return Ok(None);
    };
    let mut on = (node.raw() != "true").then_some(node);
    let mut column = None;
    let mut lookback = None;
    if node.is_map() {
        let mut entries = node.entries()?;
        on = entries.take("on");
        column = entries.read("column", Node::text)?;
        lookback = entries.read("lookback", Node::duration)?;
        entries.finish()?;
    }
    if lookback.is_some() {
        checks::lookback(column.is_some()).map_err(|problem| node.error(problem))?;
    }
    let position = checks::incremental_input(on.map(Node::raw), &input_names(inputs))
        .map_err(|problem| on.unwrap_or(node).error(problem))?;
    Ok(Some(Incremental {
        input: inputs[position].name.clone(),
        column,
        lookback,
        on_change: on_change.unwrap_or_default(),
        watermark,
    }))
}

fn watermark(node: &Node) -> Result<Watermark> {
    let mut entries = node.entries()?;
    let column = entries.require("column")?.text()?;
    let delay = entries.require("delay")?;
    let idle = entries.read("idle", Node::duration)?;
    entries.finish()?;
    Ok(Watermark { column, idle, delay: words::delay(&delay.text()?).map_err(|problem| delay.error(problem))? })
}
