//! Checks the whole graph. The compiler has checked what attributes declare, but not what the settings add.

use kindling_core::checks;
use kindling_core::entity::Entity;
use kindling_core::export::ExportFormat;
use kindling_core::graph::Graph;
use kindling_core::pipe::Pipe;
use kindling_core::schema::{AcceptedTypes, Meta, Origin, Type};
use kindling_core::source::{DELETED, Format, LSN, Source};
use kindling_core::wiring::{self, Mistake};
use kindling_formats::Options;

use super::write_of;
use crate::delta::change_feed;

pub(super) fn of(graph: &Graph) -> Vec<String> {
    let within = |place: &str, problems: Vec<String>| {
        problems.into_iter().map(|problem| format!("{place}: {problem}")).collect::<Vec<_>>()
    };
    let entities = graph.entities().flat_map(|entity| within(entity.id.as_str(), of_entity(entity)));
    entities
        .chain(graph.pipes().iter().flat_map(|pipe| within(&format!("pipe `{}`", pipe.id), of_pipe(graph, pipe))))
        .collect()
}

fn text_of(mistake: Option<Mistake>) -> Option<String> {
    mistake.map(|mistake| mistake.text().to_owned())
}

fn of_entity(entity: &Entity) -> Vec<String> {
    let keys = entity.merge_columns.iter().chain(&entity.partition_columns).chain(&entity.sequence_by);
    let mut problems: Vec<_> =
        keys.filter_map(|key| text_of(wiring::column(&entity.descriptor(), key, AcceptedTypes::KEY))).collect();
    if entity.sequence_by.is_some() {
        problems.extend(checks::sequence_by(!entity.merge_columns.is_empty()).err());
    }
    if entity.columns.iter().any(|column| column.origin != Origin::Named(column.name)) {
        problems.extend(checks::column_origin(entity.source().is_some()).err());
    }
    if let Some(source) = entity.source() {
        problems.extend(of_source(entity, source));
    }
    for export in &entity.exports {
        let errors = [kindling_connectors::export::check(export).err(), kindling_databases::check_export(export).err()];
        problems.extend(errors.iter().flatten().map(ToString::to_string));
        problems.extend(checks::export(entity.sink.is_some()).err());
    }
    problems
}

fn of_source(entity: &Entity, source: &Source) -> Vec<String> {
    let errors = [
        Options::resolve(&source.options).err(),
        kindling_connectors::check(source).err(),
        kindling_databases::check(source).err(),
    ];
    let mut problems: Vec<_> =
        errors.iter().flatten().map(ToString::to_string).chain(source.check(&[]).err()).collect();
    let format = source.format;
    let payload = source.fetch_options.payload;
    problems.extend(checks::message_columns(source, !entity.columns.is_empty()).err());
    // A user's connector may replace any source in a test, so it is trusted to give whatever the columns ask for.
    for column in entity.columns.iter().filter(|_| format != Format::Custom) {
        let (name, meta) = match column.origin {
            Origin::Named(DELETED) if source.tells_deletes() => {
                problems.extend((column.ty != Type::Bool).then(|| format!("`{DELETED}` is a `bool`")));
                continue;
            }
            Origin::Named(LSN) if source.is_database_log() => {
                problems.extend((column.ty != Type::Int(64)).then(|| format!("`{LSN}` is an `i64`")));
                continue;
            }
            Origin::Named(_) if payload.is_record() => continue,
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
        if let Err(problem) = checks::column_meta(name, meta, Some(format)) {
            problems.push(problem);
        } else if meta == Meta::Offset && format == Format::Kinesis && column.ty != Type::Text {
            problems.push(format!("a sequence number fits no integer; make `{name}` a `String`"));
        } else {
            problems.extend(text_of(wiring::column(&entity.descriptor(), name, meta.accepted_types())));
        }
    }
    problems
}

fn of_pipe(graph: &Graph, pipe: &Pipe) -> Vec<String> {
    let output = graph.entity(&pipe.output);
    let write = write_of(graph, pipe);
    let mut problems: Vec<_> =
        text_of(wiring::output(&output.descriptor(), pipe.write, pipe.incrementality())).into_iter().collect();
    let delete_when = pipe.delete_when.iter().map(|_| "delete_when");
    for key in delete_when.chain(pipe.delete_missing.map(|_| "delete_missing")) {
        problems.extend(text_of(wiring::deletes(&output.descriptor(), pipe.write, pipe.incrementality(), key)));
    }
    let mut refuse = |is_wrong: bool, problem: &str| problems.extend(is_wrong.then(|| problem.to_owned()));
    if let Some(other) = graph.producer(&pipe.output).filter(|other| other.id != pipe.id) {
        refuse(true, &format!("`{}` writes `{}` too; give each its own output", other.id, pipe.output));
    }
    if let Err(problem) = pipe.inputs.iter().try_for_each(|input| checks::dependency(&input.entity, &pipe.output)) {
        refuse(true, &problem);
    }
    refuse(
        output.is_view() && (pipe.retries > 0 || pipe.timeout.is_some() || pipe.trigger.is_some()),
        "it makes a view, which runs inside its readers; put `retries`, `timeout` and `trigger` on those",
    );
    let feeds_changes = output.properties.iter().any(|(key, value)| key == change_feed::PROPERTY && value == "true");
    refuse(
        feeds_changes && write.updates_rows(),
        &format!(
            "`write = {write}` would owe change files to `{}`, which Kindling does not write; remove the property",
            change_feed::PROPERTY
        ),
    );
    for export in output.exports.iter().filter(|export| export.format == ExportFormat::Postgres) {
        let is_read = |source: &Source| {
            source.path == export.place && source.fetch_options.database.table == export.name.parse().ok()
        };
        let is_own_source = graph.needs(pipe).into_iter().any(|id| graph.entity(id).source().is_some_and(is_read));
        refuse(is_own_source, &format!("it reads {export}, and exports to it too; name another `table`"));
    }
    let only_adds = write.appends() && !pipe.follows_all;
    let has_key = !output.merge_columns.is_empty() && (write.keeps_versions() || !write.repeats_keys());
    refuse(
        output.exports.iter().any(|export| export.format == ExportFormat::Kafka) && !has_key && !only_adds,
        "its output is exported to Kafka, which can learn of a removed row only by its key; give the output `merge_columns` and replace or merge it, or append to it",
    );
    let new = pipe.incremental_input().filter(|_| !write.replaces_all()).map(|input| &input.entity);
    for entity in graph.needs(pipe).into_iter().map(|id| graph.entity(id)) {
        let is_new = new == Some(&entity.id);
        if !pipe.after.contains(&entity.id) {
            text_of(wiring::input(&entity.descriptor(), is_new)).iter().for_each(|problem| refuse(true, problem));
        }
        let reads_from_offset = entity.source().is_some_and(|source| source.is_log() && !source.format.is_connected());
        refuse(
            reads_from_offset && !is_new && !entity.is_messages(),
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
        refuse(
            input.is_database()
                && incremental.column.is_none()
                && !write.replaces_all()
                && !input.source().is_some_and(Source::is_log),
            "a database does not tell which rows are new; give `incremental` a `column` that rises, or in PostgreSQL add `changes` to the source",
        );
        let slot = input.source().and_then(|source| source.fetch_options.database.slot.as_ref());
        let has_same_slot = |other: &&Pipe| {
            let source = other.incremental_input().and_then(|input| graph.entity(&input.entity).source());
            other.id < pipe.id
                && source.is_some_and(|source| {
                    source.fetch_options.database.slot.as_ref() == slot
                        && input.source().is_some_and(|own| own.path == source.path)
                })
        };
        if let Some((slot, other)) = slot.zip(graph.pipes().iter().find(has_same_slot)) {
            refuse(
                true,
                &format!("`{}` reads the slot `{slot}` too; remove `slot`, so that each has its own", other.id),
            );
        }
        let has_own_cursor = input.source().is_some_and(|source| {
            source.is_log() || source.fetch_options.max_rows.or(source.fetch_options.max_files).is_some()
        });
        refuse(
            incremental.column.is_some() && (has_own_cursor || incremental.watermark.is_some()),
            "a `column` to find new rows by goes with no watermark, connector, `start`, `changes` or bound on batches; remove one",
        );
        if let Some(watermark) = &incremental.watermark {
            refuse(write.replaces_all(), "it replaces its output, so no row is late; remove `watermark`");
            text_of(wiring::column(&input.descriptor(), &watermark.column, AcceptedTypes::WATERMARK))
                .iter()
                .for_each(|problem| refuse(true, problem));
        }
    }
    problems
}
