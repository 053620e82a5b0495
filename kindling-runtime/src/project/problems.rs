//! What the compiler could not see, or would have seen if the settings were code.

use kindling_core::entity::{Entity, Kind};
use kindling_core::graph::Graph;
use kindling_core::pipe::{Pipe, Write};
use kindling_core::schema::{Meta, Need, Origin, Type};
use kindling_core::source::{Format, Payload, Source, Start};
use kindling_core::wiring::{self, Mistake, Role, Shape};

use super::write_of;
use crate::connect;
use crate::delta::change_feed;
use crate::source::Options;

pub(super) fn of(graph: &Graph) -> Vec<String> {
    let within = |place: &str, problems: Vec<String>| {
        problems.into_iter().map(|problem| format!("{place}: {problem}")).collect::<Vec<_>>()
    };
    let entities = graph.entities().flat_map(|entity| within(entity.id.as_str(), of_entity(entity)));
    entities
        .chain(graph.pipes().iter().flat_map(|pipe| within(&format!("pipe `{}`", pipe.id), of_pipe(graph, pipe))))
        .collect()
}

fn shape(entity: &Entity) -> Shape<'_> {
    let role = match entity.kind {
        Kind::Source(_) if entity.is_messages() => Role::Messages,
        Kind::Source(_) => Role::Source,
        Kind::View { .. } => Role::View,
        Kind::Table { .. } if entity.sink.is_some() => Role::Sink,
        Kind::Table { .. } => Role::Table,
    };
    let (keyed, partitioned) = (!entity.merge_columns.is_empty(), !entity.partition_columns.is_empty());
    Shape { id: entity.id.as_str(), columns: entity.columns, role, keyed, partitioned }
}

fn told(mistake: Option<Mistake>) -> Option<String> {
    mistake.map(|mistake| mistake.text().to_owned())
}

fn of_entity(entity: &Entity) -> Vec<String> {
    let keys = entity.merge_columns.iter().chain(&entity.partition_columns).chain(&entity.sequence_by);
    let mut problems: Vec<_> = keys.filter_map(|key| told(wiring::column(&shape(entity), key, Need::KEY))).collect();
    if entity.sequence_by.is_some() && entity.merge_columns.is_empty() {
        problems.push("`sequence_by` is for a table with a key; add `merge_columns`".into());
    }
    match entity.source() {
        Some(source) => problems.extend(of_source(entity, source)),
        None if entity.columns.iter().any(|column| column.origin != Origin::Named(column.name)) => {
            problems.push("a column's `name` and `meta` are for sources".into());
        }
        None => {}
    }
    problems
}

fn of_source(entity: &Entity, source: &Source) -> Vec<String> {
    let errors = [Options::resolve(&source.options).err(), connect::check(source).err()];
    let mut problems: Vec<_> =
        errors.iter().flatten().map(ToString::to_string).chain(source.check(&[]).err()).collect();
    let (format, payload) = (source.format, source.intake.payload);
    if format.is_messages() && entity.columns.is_empty() {
        problems.push("a JSON message is matched to columns; declare them, or give `format: text`".into());
    }
    // Whatever stands in for a source in a test is trusted to have its parts.
    for column in entity.columns.iter().filter(|_| format != Format::Custom) {
        let (name, meta) = match column.origin {
            Origin::Named(_) if payload == Payload::Json => continue,
            Origin::Named(_) => {
                let fits = column.name == "value" && matches!(column.ty, Type::Text | Type::Binary);
                problems.extend((!fits).then(|| {
                    format!(
                        "`format = {payload}` fills one field, `value`, a `String` or a `Vec<u8>`; remove `{}`",
                        column.name
                    )
                }));
                continue;
            }
            Origin::File => (column.name, Meta::File),
            Origin::Message(meta) => (column.name, meta),
        };
        problems.extend(match (meta, format, column.ty) {
            _ if !format.metas().contains(&meta) => {
                Some(format!("`{name}` asks for the `{meta}`, which `{format}` does not have"))
            }
            (Meta::Offset, Format::Kinesis, ty) if ty != Type::Text => {
                Some(format!("a sequence number fits no integer; make `{name}` a `String`"))
            }
            _ => told(wiring::column(&shape(entity), name, meta.need())),
        });
    }
    problems
}

fn of_pipe(graph: &Graph, pipe: &Pipe) -> Vec<String> {
    let (output, write) = (graph.entity(&pipe.output), write_of(graph, pipe));
    let mut problems: Vec<_> =
        told(wiring::output(&shape(output), pipe.write, pipe.incremental.is_some())).into_iter().collect();
    let mut refuse = |is_wrong: bool, problem: &str| problems.extend(is_wrong.then(|| problem.to_owned()));
    if let Some(other) = graph.producer(&pipe.output).filter(|other| other.id != pipe.id) {
        refuse(true, &format!("`{}` writes `{}` too; give each its own output", other.id, pipe.output));
    }
    refuse(
        pipe.inputs.iter().any(|input| input.entity == pipe.output),
        "it reads its own output; to update what is stored, merge",
    );
    refuse(
        output.is_view() && (pipe.retries > 0 || pipe.timeout.is_some() || pipe.trigger.is_some()),
        "it makes a view, which runs inside its readers; put `retries`, `timeout` and `trigger` on those",
    );
    let feeds_changes = output.properties.iter().any(|(key, value)| key == change_feed::PROPERTY && value == "true");
    refuse(
        feeds_changes && matches!(write, Write::Merge | Write::History),
        &format!(
            "`write = {write}` would owe change files to `{}`, which Kindling does not write; remove the property",
            change_feed::PROPERTY
        ),
    );
    let new = pipe.incremental_input().filter(|_| write != Write::Replace).map(|input| &input.entity);
    for entity in graph.needs(pipe).into_iter().map(|id| graph.entity(id)) {
        let is_new = new == Some(&entity.id);
        if !pipe.after.contains(&entity.id) {
            told(wiring::input(&shape(entity), is_new)).iter().for_each(|problem| refuse(true, problem));
        }
        let skips =
            entity.source().is_some_and(|source| source.intake.changes || source.intake.start != Start::Earliest);
        refuse(
            skips && !is_new && !entity.is_messages(),
            &format!("`{}` has `start` or `changes`, which need an `incremental` pipe", entity.id),
        );
    }
    if let Some((incremental, input)) = pipe.incremental.as_ref().zip(pipe.incremental_input()) {
        let input = graph.entity(&input.entity);
        refuse(
            incremental.lookback.is_some() && !write.is_keyed(),
            &format!(
                "it has a `lookback`, whose rows `write = {write}` would repeat; give its output `merge_columns`, and merge"
            ),
        );
        let is_paced = input
            .source()
            .is_some_and(|source| source.is_log() || source.intake.max_rows.or(source.intake.max_files).is_some());
        refuse(
            incremental.column.is_some() && (is_paced || incremental.watermark.is_some()),
            "a `column` to find new rows by goes with no watermark, connector, `start`, `changes` or bound on batches; remove one",
        );
        if let Some(watermark) = &incremental.watermark {
            refuse(write == Write::Replace, "it replaces its output, so no row is late; remove `watermark`");
            told(wiring::column(&shape(input), &watermark.column, Need::WATERMARK))
                .iter()
                .for_each(|problem| refuse(true, problem));
        }
    }
    problems
}
