//! Gives entities the other places that code and the command line have named.

use std::sync::Arc;

use kindling_core::entity::{Entity, Kind as EntityKind, SinkKind};
use kindling_core::schema::{Column, Origin, Type};
use kindling_core::source::{Format, Payload, Source};
use kindling_core::words::unknown;

use super::Setup;
use super::settings::Draft;
use crate::error::{Kind, Result};

pub(super) fn apply(draft: &mut Draft, setup: &Setup) -> Result<()> {
    for (name, location) in &setup.sources {
        if let EntityKind::Source(source) = &mut find(&mut draft.entities, "source", name, is_source)?.kind {
            relocate(source, location).map_err(|problem| Kind::Usage.error(format!("{name}: {problem}")))?;
        }
    }
    draft.entities.iter_mut().for_each(imply_columns);
    for (name, connector) in setup.connectors.clone() {
        let entity = find(&mut draft.entities, "source", &name, is_source)?;
        if let EntityKind::Source(source) = &mut entity.kind {
            (source.format, source.intake.start, source.intake.changes) = (Format::Custom, Default::default(), false);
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
    found.ok_or_else(|| Kind::Usage.error(unknown(what, name, known)))
}

/// `kafka://brokers/topic` and `kinesis://stream` make it a source of that kind.
fn relocate(source: &mut Source, location: &str) -> Result<(), String> {
    let (format, rest) = match location.split_once("://") {
        Some(("kafka", rest)) => (Format::Kafka, rest),
        Some(("kinesis", rest)) => (Format::Kinesis, rest),
        _ => (source.format, location),
    };
    if format != source.format {
        let old = std::mem::replace(source, Source::new(format));
        (source.on_malformed, source.intake.payload, source.intake.max_rows) =
            (old.on_malformed, old.intake.payload, old.intake.max_rows);
    }
    let (place, topic) = rest.split_once('/').filter(|_| format == Format::Kafka).unzip();
    topic.into_iter().try_for_each(|topic| source.set("topic", &[topic.to_owned()]))?;
    let key = format
        .place()
        .ok_or(format!("`{format}` has no location; give a `kafka://brokers/topic` or a `kinesis://stream`"))?;
    source.set(key, &[place.unwrap_or(rest).to_owned()])
}

/// Gives a source of messages that declares no columns those that its form implies.
fn imply_columns(entity: &mut Entity) {
    const fn column(name: &'static str, ty: Type) -> Column {
        Column { name, ty, optional: false, origin: Origin::Named(name) }
    }
    let Some(source) = entity.source().filter(|_| entity.columns.is_empty()) else { return };
    entity.columns = match (source.format, source.intake.payload) {
        (Format::Rate, _) => const { &[column("timestamp", Type::Timestamp), column("value", Type::Int(64))] },
        (_, Payload::Text) => const { &[column("value", Type::Text)] },
        (_, Payload::Bytes) => const { &[column("value", Type::Binary)] },
        (_, Payload::Json) => &[],
    };
}
