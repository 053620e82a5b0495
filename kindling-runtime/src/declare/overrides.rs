//! Applies the locations, connectors and sinks that code and the command line put in place of the declared ones.

use std::sync::Arc;

use std::sync::Mutex;

use kindling_base::Locked;
use kindling_base::error::{ErrorKind, Result};
use kindling_core::entity::{Entity, Kind as EntityKind, SinkKind};
use kindling_core::schema::{Column, Origin, Type};
use kindling_core::source::{DELETED, Format, LSN, Payload, Source};
use kindling_core::words::unknown;

use super::Setup;
use super::settings::Draft;

pub(super) fn apply(draft: &mut Draft, setup: &Setup) -> Result<()> {
    for (name, location) in &setup.sources {
        if let EntityKind::Source(source) = &mut find(&mut draft.entities, "source", name, is_source)?.kind {
            relocate(source, location).map_err(|problem| ErrorKind::Usage.error(format!("{name}: {problem}")))?;
        }
    }
    draft.entities.iter_mut().for_each(imply_columns);
    for (name, connector) in setup.connectors.clone() {
        let entity = find(&mut draft.entities, "source", &name, is_source)?;
        if let EntityKind::Source(source) = &mut entity.kind {
            source.format = Format::Custom;
            source.fetch_options.start = Default::default();
            source.fetch_options.changes = false;
        }
        draft.code.sources.insert(entity.id.clone(), Arc::new(move || connector.clone()));
    }
    for (name, sink) in setup.sinks.clone() {
        let entity = find(&mut draft.entities, "sink", &name, |entity| entity.sink.is_some())?;
        entity.sink = Some(SinkKind::Custom);
        draft.code.sinks.insert(entity.id.clone(), Arc::new(move || sink.clone()));
    }
    Ok(())
}

fn is_source(entity: &Entity) -> bool {
    entity.source().is_some()
}

fn find<'a>(entities: &'a mut [Entity], what: &str, name: &str, is_one: fn(&Entity) -> bool) -> Result<&'a mut Entity> {
    let known: Vec<_> = entities.iter().filter(|entity| is_one(entity)).map(|entity| entity.id.to_string()).collect();
    let found = entities.iter_mut().find(|entity| is_one(entity) && entity.id.answers_to(name));
    found.ok_or_else(|| ErrorKind::Usage.error(unknown(what, name, known)))
}

/// Moves a source to `location`. A `kafka://brokers/topic` or a `kinesis://stream` also changes its format.
fn relocate(source: &mut Source, location: &str) -> Result<(), String> {
    let (format, rest) = match location.split_once("://") {
        Some(("kafka", rest)) => (Format::Kafka, rest),
        Some(("kinesis", rest)) => (Format::Kinesis, rest),
        _ => (source.format, location),
    };
    if format != source.format {
        let old = std::mem::replace(source, Source::new(format));
        source.on_malformed = old.on_malformed;
        source.fetch_options.payload = old.fetch_options.payload;
        source.fetch_options.registry = old.fetch_options.registry;
        source.fetch_options.envelope = old.fetch_options.envelope;
        source.fetch_options.tombstones = old.fetch_options.tombstones;
        source.fetch_options.max_rows = old.fetch_options.max_rows;
    }
    let (place, topic) = rest.split_once('/').filter(|_| format == Format::Kafka).unzip();
    topic.into_iter().try_for_each(|topic| source.set("topic", &[topic.to_owned()]))?;
    let key = format
        .place()
        .ok_or(format!("`{format}` has no location; give a `kafka://brokers/topic` or a `kinesis://stream`"))?;
    source.set(key, &[place.unwrap_or(rest).to_owned()])
}

const fn column(name: &'static str, ty: Type) -> Column {
    Column { name, ty, optional: false, origin: Origin::Named(name) }
}

/// Gives a source the columns that its keys imply.
fn imply_columns(entity: &mut Entity) {
    let Some(source) = entity.source() else { return };
    let columns = match (source.format, source.fetch_options.payload) {
        _ if !entity.columns.is_empty() => entity.columns,
        (Format::Rate, _) => const { &[column("timestamp", Type::Timestamp), column("value", Type::Int(64))] },
        (_, Payload::Text) => const { &[column("value", Type::Text)] },
        (_, Payload::Bytes) => const { &[column("value", Type::Binary)] },
        (_, Payload::Json | Payload::Avro) => return,
    };
    let implied = [(source.tells_deletes(), DELETED, Type::Bool), (source.is_database_log(), LSN, Type::Int(64))];
    let lacking = implied.into_iter().filter(|(has, name, _)| *has && columns.iter().all(|own| own.name != *name));
    let lacking: Vec<_> = lacking.map(|(_, name, ty)| Column { optional: true, ..column(name, ty) }).collect();
    entity.columns = if lacking.is_empty() { columns } else { interned([columns, &lacking].concat()) };
}

/// Columns are constants for the compiler's sake, so each distinct list is leaked once.
fn interned(all: Vec<Column>) -> &'static [Column] {
    static INTERNED: Mutex<Vec<&'static [Column]>> = Mutex::new(Vec::new());

    let mut interned = INTERNED.locked();
    let known = interned.iter().copied().find(|known| **known == all);
    known.unwrap_or_else(|| {
        let leaked = &*all.leak();
        interned.push(leaked);
        leaked
    })
}
