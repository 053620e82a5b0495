//! `entities` in the settings: changes to those in the code, and new ones.

use std::collections::HashMap;
use std::sync::{LazyLock, Mutex};

use kindling_base::Locked;
use kindling_base::error::Result;
use kindling_core::checks;
use kindling_core::entity::{ConsoleOptions, Entity, Kind as EntityKind, SinkKind, check_property};
use kindling_core::schema::{Column, Meta, Origin, Type};
use kindling_core::source::{Format, Source};
use kindling_core::words::unknown;

use super::yaml::{Entries, Node};
use super::{exports, rules};

/// The kinds of source that an entry gives, each with its value.
fn kinds(node: &Node) -> impl Iterator<Item = (Format, &Node)> {
    Format::built_in().filter_map(|format| Some((format, node.get(format.word())?)))
}

/// Whether an entry gives a source of its own, and so may declare an entity that no pipe writes.
pub(super) fn is_source(node: &Node) -> bool {
    kinds(node).next().is_some()
}

/// All the keys with which an entry can say what a source reads.
pub(super) fn source_keys() -> impl Iterator<Item = &'static str> {
    Format::built_in().flat_map(|format| format.keys().into_iter().chain([format.word()]))
}

/// `settings` with `csv: { path: x }` for each `csv: x`, and the like, so that two can be merged.
pub(super) fn in_long_form(settings: &Node) -> Node {
    let places = Format::built_in().filter_map(|format| Some((format.word(), format.place()?)));
    places.fold(settings.clone(), |settings, (kind, place)| {
        settings.changed(&[["entities", "*", kind]], &|given| {
            Some(if given.is_map() { given.clone() } else { given.under(place) })
        })
    })
}

/// The keys to remove from an entity's entry before a profile's entry, `over`, is merged into it. They would
/// otherwise override the source that the profile gives.
pub(super) fn superseded(over: &Node) -> Vec<&'static str> {
    let Some((format, given)) = kinds(over).next() else { return Vec::new() };
    let own = format.keys();
    source_keys().filter(|&key| key != format.word() && (!own.contains(&key) || given.get(key).is_some())).collect()
}

/// Applies an entity's entry. Only an entity that `is_new` can be given columns, keys or a kind, since the compiler
/// has checked pipes against those of the others.
pub(super) fn apply(entity: &mut Entity, is_new: bool, node: &Node, all: &[Entity]) -> Result<()> {
    let mut entries = node.entries()?;
    if let [(first, _), (second, at), ..] = kinds(node).collect::<Vec<_>>()[..] {
        checks::one_kind(&[first.word(), second.word()]).map_err(|problem| at.error(problem))?;
    }
    if is_new || entity.source().is_some() {
        for format in Format::built_in() {
            if let Some(node) = entries.take(format.word()) {
                // The old source's options are kept only if the format stays the same.
                let old = entity.source().cloned();
                let on_malformed = old.as_ref().map(|old| old.on_malformed).unwrap_or_default();
                let source =
                    old.filter(|old| old.format == format).unwrap_or(Source { on_malformed, ..Source::new(format) });
                entity.kind = EntityKind::Source(Box::new(declared_source(source, node)?));
            }
        }
    }
    if is_new {
        declare(entity, &mut entries)?;
    }
    match &mut entity.kind {
        EntityKind::Source(source) => {
            source.on_malformed = entries.read("on_malformed", Node::word)?.unwrap_or(source.on_malformed);
            apply_source(source, node, &mut entries)?;
        }
        EntityKind::Table { path } => {
            *path = entries.read("path", Node::text)?;
            entity.on_drift = entries.read("on_drift", Node::word)?.unwrap_or(entity.on_drift);
            entity.full_refresh = entries.read("full_refresh", Node::flag)?.or(entity.full_refresh);
            if let Some(exports) = entries.read("export", exports::parse)? {
                entity.exports = exports;
            }
            if let Some(properties) = entries.take("properties") {
                for (key, value) in properties.pairs()? {
                    check_property(key.raw(), &value.text()?).map_err(|problem| key.error(problem))?;
                }
                entity.properties.extend(properties.texts_by_key()?);
            }
        }
        EntityKind::View { cache } => *cache = entries.read("cache", Node::flag)?.unwrap_or(*cache),
    }
    entity.name = entries.read("name", Node::text)?.or(entity.name.take());
    entity.tags.extend(entries.read("tags", Node::texts_by_key)?.unwrap_or_default());
    for rule in entries.take("validate").map_or(&[][..], Node::items) {
        rules::apply_to_entity(entity, rule, all)?;
    }
    entries.finish()
}

fn declare(entity: &mut Entity, entries: &mut Entries<'_>) -> Result<()> {
    entity.description = entries.read("description", Node::text)?;
    entity.columns = entries.read("columns", columns)?.unwrap_or_default();
    if entity.is_table() {
        if entries.read("view", Node::flag)? == Some(true) {
            entity.kind = EntityKind::View { cache: false };
            return Ok(());
        }
        let console = entries.read("console", console)?.flatten();
        entity.sink = console.map(|_| SinkKind::Console);
        entity.console = console.unwrap_or_default();
        entity.partition_columns = entries.read("partition_columns", Node::texts)?.unwrap_or_default();
        entity.sequence_by = entries.read("sequence_by", Node::text)?;
    }
    entity.merge_columns = entries.read("merge_columns", Node::texts)?.unwrap_or_default();
    Ok(())
}

/// Reads `console: true`, or `console: { rows: 5, truncate: true }`.
fn console(node: &Node) -> Result<Option<ConsoleOptions>> {
    let default = ConsoleOptions::default();
    if !node.is_map() {
        return Ok(node.flag()?.then_some(default));
    }
    let mut entries = node.entries()?;
    let rows = entries.read("rows", |rows| rows.parse("a whole number"))?.unwrap_or(default.rows);
    let truncate = entries.read("truncate", Node::flag)?.unwrap_or(default.truncate);
    entries.finish().map(|()| Some(ConsoleOptions { rows, truncate }))
}

/// Reads `{ 0: 42 }` or `{ clicks: { 0: 42 } }`, as `0=42` or `clicks:0=42`.
fn offsets(node: &Node) -> Result<Vec<String>> {
    let mut items = Vec::new();
    for (key, value) in node.pairs()? {
        match value.is_map() {
            true => items.extend(offsets(value)?.iter().map(|item| format!("{}:{item}", key.raw()))),
            false => items.push(format!("{}={}", key.raw(), value.text()?)),
        }
    }
    Ok(items)
}

/// Reads `csv: path`, or `csv: { path: …, delimiter: … }`.
fn declared_source(mut source: Source, node: &Node) -> Result<Source> {
    if let (false, Some(place)) = (node.is_map(), source.format.place()) {
        source.set(place, &node.option_values(place)?).map_err(|problem| node.error(problem))?;
        return Ok(source);
    }
    let mut entries = node.entries()?;
    apply_source(&mut source, node, &mut entries)?;
    entries.finish().map(|()| source)
}

fn apply_source(source: &mut Source, node: &Node, entries: &mut Entries<'_>) -> Result<()> {
    let mut given = Vec::new();
    for key in source.format.keys() {
        let Some(value) = entries.take(key) else { continue };
        let texts = match key {
            "start" | "end" if value.is_map() => offsets(value)?,
            _ => value.option_values(key)?,
        };
        source.set(key, &texts).map_err(|problem| value.error(problem))?;
        kindling_formats::Options::resolve(&source.options).map_err(|problem| value.error(problem))?;
        given.push(key);
    }
    // A mistyped key is the likelier cause of a missing one, and the caller reports it.
    if entries.is_empty() { source.check(&given).map_err(|problem| node.error(problem)) } else { Ok(()) }
}

/// Columns are constants for the compiler's sake. Those of the settings are leaked, once for each distinct text.
fn columns(node: &Node) -> Result<&'static [Column]> {
    static INTERNED: LazyLock<Mutex<HashMap<String, &'static [Column]>>> = LazyLock::new(Mutex::default);
    let key = format!("{node:?}");
    if let Some(interned) = INTERNED.locked().get(&key) {
        return Ok(interned);
    }
    let columns = node.pairs()?.iter().map(|(name, spec)| column(name.raw().to_owned().leak(), spec));
    let columns = columns.collect::<Result<Vec<_>>>()?.leak();
    Ok(INTERNED.locked().entry(key).or_insert(columns))
}

/// Reads `name: Type`, or `name: { type: Type, name: header }`, or the same with `meta`.
fn column(name: &'static str, spec: &Node) -> Result<Column> {
    let mut ty = spec;
    let mut origin = Origin::Named(name);
    if spec.is_map() {
        let mut entries = spec.entries()?;
        ty = entries.require("type")?;
        let header = entries.read("name", Node::text)?;
        let meta: Option<Meta> = entries.read("meta", Node::word)?;
        checks::one_origin(header.iter().count() + meta.iter().count()).map_err(|problem| spec.error(problem))?;
        origin = match (header, meta) {
            (None, None) => origin,
            (Some(header), _) => Origin::Named(header.leak()),
            (None, Some(meta)) => {
                if meta == Meta::File {
                    Origin::File
                } else {
                    Origin::Message(meta)
                }
            }
        };
        entries.finish()?;
    }
    let (ty, optional) = column_type(&ty.raw().replace(' ', "")).map_err(|problem| ty.error(problem))?;
    Ok(Column { name, ty, optional, origin })
}

/// A field's type as Rust spells it, and whether it is an `Option`.
fn column_type(text: &str) -> Result<(Type, bool), String> {
    const PLAIN: [(&str, Type); 11] = [
        ("bool", Type::Bool),
        ("i8", Type::Int(8)),
        ("i16", Type::Int(16)),
        ("i32", Type::Int(32)),
        ("i64", Type::Int(64)),
        ("f32", Type::Float(32)),
        ("f64", Type::Float(64)),
        ("String", Type::Text),
        ("Vec<u8>", Type::Binary),
        ("Date", Type::Date),
        ("Timestamp", Type::Timestamp),
    ];
    let within = |outer: &str| text.strip_prefix(outer)?.strip_prefix('<')?.strip_suffix('>');
    let digits = within("Decimal")
        .and_then(|both| both.split_once(','))
        .and_then(|(all, scale)| all.parse().ok().zip(scale.parse().ok()));
    let ty = match (PLAIN.iter().find(|(name, _)| *name == text), within("Option"), within("Vec"), digits) {
        (Some((_, ty)), ..) => *ty,
        (_, Some(inner), ..) => return column_type(inner).map(|(ty, _)| (ty, true)),
        (_, _, Some(item), _) => {
            column_type(item).map(|(item, optional)| Type::List { item: Box::leak(Box::new(item)), optional })?
        }
        (.., Some((precision, scale))) => Type::Decimal(precision, scale),
        _ => {
            return Err(unknown(
                "type",
                text,
                PLAIN.map(|(name, _)| name).into_iter().chain(["\"Decimal<P, S>\"", "Vec<T>", "Option<T>"]),
            ));
        }
    };
    kindling_core::wiring::field(ty).map_or(Ok((ty, false)), |mistake| Err(mistake.text().to_owned()))
}
