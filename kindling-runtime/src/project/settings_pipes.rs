//! `pipes` in the settings: new pipes, made of SQL or a `#[transform]`, and changes to those in the code.

use datafusion::prelude::SessionContext;
use kindling_core::entity::Entity;
use kindling_core::id::check_pipe_id;
use kindling_core::pipe::{Incremental, Input, Pipe, Watermark};
use kindling_core::words::{self, counted, unknown};

use super::registry::{PipeFunction, Transform};
use super::settings::Draft;
use super::settings_rules::{self, find_entity};
use super::yaml::{Entries, Node};
use crate::engine::sql;
use crate::error::Result;

pub(super) fn apply(draft: &mut Draft, in_code: &[Pipe], id: &Node, node: &Node) -> Result<()> {
    let mut entries = node.entries()?;
    let at = match draft.pipes.iter().position(|pipe| pipe.id == id.raw()) {
        Some(at) if node.get("output").is_none() => at,
        None if ["output", "sql", "function"].iter().all(|key| node.get(key).is_none()) => {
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
        settings_rules::apply_to_pipe(pipe, in_code, rule, &draft.entities)?;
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
    let (inputs, function) = match (entries.take("sql"), entries.take("function")) {
        (Some(query), None) => (sql_inputs(query, listed, entities)?, PipeFunction::Sql(query.text()?.into())),
        (None, Some(name)) => {
            let known = &draft.code.transforms;
            let found =
                known.get(&name.text()?).ok_or_else(|| name.error(unknown("#[transform]", name.raw(), known.keys())));
            let (Transform { parameters, function, package: own }, listed) = (found?, listed.unwrap_or_default());
            if parameters.len() != listed.len() {
                let (takes, names) =
                    (counted(parameters.len() as u64, "input"), words::quoted(parameters.iter().map(|(name, _)| name)));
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
        _ => return Err(node.error("a pipe needs exactly one of `sql` and `function`")),
    };
    let pipe = Pipe {
        id: id.raw().to_owned(),
        name: entries.read("name", Node::text)?,
        description: entries.read("description", Node::text)?,
        after: entries.read("after", ids)?.unwrap_or_default(),
        write: entries.read("write", Node::word)?,
        incremental: incremental(node, entries, &inputs)?,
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

/// The entities that `query` reads, which must all be `listed` if there is a list.
fn sql_inputs(
    query: &Node,
    listed: Option<Vec<kindling_core::id::EntityId>>,
    entities: &[Entity],
) -> Result<Vec<Input>> {
    let (is_closed, mut ids) = (listed.is_some(), listed.unwrap_or_default());
    for table in sql::tables_of(&SessionContext::new().state(), &query.text()?).map_err(|error| query.error(error))? {
        let id = &entities
            [settings_rules::position(entities, &table.to_string()).map_err(|problem| query.error(problem))?]
        .id;
        match ids.contains(id) {
            false if is_closed => return Err(query.error(format!("this reads `{id}`; add that to `inputs`"))),
            false => ids.push(id.clone()),
            true => {}
        }
    }
    Ok(ids.into_iter().map(|entity| Input { name: entity.parameter(), entity, optional: false }).collect())
}

/// `incremental: true`, or an input, or `{ on, column, lookback }`.
fn incremental(pipe: &Node, entries: &mut Entries<'_>, inputs: &[Input]) -> Result<Option<Incremental>> {
    let (on_change, watermark) = (entries.read("on_change", Node::word)?, entries.read("watermark", watermark)?);
    let Some(node) = entries.take("incremental").filter(|node| node.raw() != "false") else {
        let is_plain = on_change.is_none() && watermark.is_none();
        return if is_plain {
            Ok(None)
        } else {
            Err(pipe.error("`on_change` and `watermark` need `incremental: true`"))
        };
    };
    let (mut on, mut column, mut lookback) = ((node.raw() != "true").then_some(node), None, None);
    if node.is_map() {
        let mut entries = node.entries()?;
        (on, column, lookback) =
            (entries.take("on"), entries.read("column", Node::text)?, entries.read("lookback", Node::duration)?);
        entries.finish()?;
    }
    let names = || inputs.iter().map(|input| input.entity.as_str());
    let input = match (on, inputs) {
        _ if lookback.is_some() && column.is_none() => {
            Err(node.error("`lookback` reaches below a column's mark; add `column`"))
        }
        (None, [only]) => Ok(only),
        (None, _) => Err(node.error(format!("say which input is incremental, of [{}]", words::quoted(names())))),
        (Some(on), _) => inputs
            .iter()
            .find(|input| input.entity.answers_to(on.raw()))
            .ok_or_else(|| on.error(unknown("input", on.raw(), names()))),
    }?;
    Ok(Some(Incremental {
        input: input.name.clone(),
        column,
        lookback,
        on_change: on_change.unwrap_or_default(),
        watermark,
    }))
}

fn watermark(node: &Node) -> Result<Watermark> {
    let mut entries = node.entries()?;
    let (column, delay) = (entries.require("column")?.text()?, entries.require("delay")?);
    entries.finish()?;
    Ok(Watermark { column, delay: words::delay(&delay.text()?).map_err(|problem| delay.error(problem))? })
}
