//! JSON: lines, or one array.

mod records;

use std::collections::{BTreeMap, HashMap};
use std::ops::Range;
use std::sync::Arc;

use kindling_core::source::ReadOptions;
use serde_json::value::RawValue;

use self::records::Framing;
use super::files::{Decoded, Opened, Reading};
use super::infer::Guess;
use super::listing::SourceFile;
use super::text::Cells;
use super::text::builder::{self, Record};
use super::text::chunks::{Chunk, Text};
use super::text::survey::{self, Evidence, Survey};
use crate::engine::feed::{self, Lazy};
use crate::error::{Kind, Result};
use crate::types::{header, holds_path};

/// With no declaration, each level becomes a type, and deeper types are of use to no engine.
const NESTING_LIMIT: usize = 32;

pub(super) fn open(reading: &Arc<Reading>, file: &SourceFile) -> Result<Opened> {
    let (framing, newline, chunks) = start(reading, file)?;
    let survey = Survey::new(evidence(reading.clone(), file.clone()));
    let cells = Arc::new(Cells { reading: reading.clone(), file: file.clone(), survey, presumes_point: true });
    let parts = chunks.map(move |chunk| {
        let (cells, chunk) = (cells.clone(), chunk?);
        Ok(Box::new(std::iter::once_with(move || decode(&cells, framing, newline, chunk))) as Lazy<Decoded>)
    });
    Ok(Opened { headers: None, parts: Box::new(parts) })
}

fn start(reading: &Reading, file: &SourceFile) -> Result<(Framing, u8, Lazy<Chunk>)> {
    let mut text = Text::open(reading, file)?;
    let framing = Framing::detect(&text.head(), text.newline);
    tracing::debug!(
        "{}: {}, JSON {}",
        file.shown,
        text.form(),
        if framing == Framing::Array { "array" } else { "records" }
    );
    if framing == Framing::Array {
        text.skip_bytes(text.head().find('[').map_or(0, |bracket| bracket + 1));
    }
    Ok((framing, text.newline, Box::new(text.chunks(move |bytes| framing.boundary(bytes)))))
}

fn split(framing: Framing, chunk: &Chunk) -> Result<Vec<Range<usize>>> {
    let mut records = framing.split(&chunk.text);
    if framing == Framing::Array && chunk.last && records.pop().is_none_or(|last| &chunk.text[last] != "]") {
        return Err(Kind::Refused
            .error("its array does not end with `]`, so the file is cut short or a quote or bracket is never closed"));
    }
    let is_open = |last: &Range<usize>| serde_json::from_str::<&RawValue>(&chunk.text[last.clone()]).is_err();
    if framing == Framing::Sequence && chunk.last && records.last().is_some_and(is_open) {
        return Err(
            Kind::Refused.error("a record never ends, so the file is cut short or a quote or bracket is never closed")
        );
    }
    Ok(records)
}

fn decode(cells: &Cells, framing: Framing, newline: u8, chunk: Chunk) -> Result<Decoded> {
    let records = split(framing, &chunk)?;
    let rows = records.len();
    let (mut builder, mut errors) = (Record::new(cells, rows), BTreeMap::new());
    for (row, span) in records.iter().enumerate() {
        let json = &chunk.text[span.clone()];
        if let Some(damage) = chunk.damage(json) {
            builder.push_nulls();
            errors.insert(row, damage);
        } else if let Err(flaw) = builder.push(json) {
            match flaw.into_message() {
                Ok(message) => _ = errors.insert(row, message),
                Err(error) => {
                    return Err(error
                        .within(format!("line {}", chunk.locator(newline, move |row| records[row].clone())(row).0)));
                }
            }
        }
    }
    let (reading, folders) = (&cells.reading, cells.file.folder_values());
    if reading.declared && rows > 0 && chunk.first {
        let unseen = reading
            .fields
            .iter()
            .zip(&builder.seen)
            .filter(|(field, seen)| !**seen && !holds_path(field) && field.is_nullable());
        for (field, _) in unseen.filter(|(field, _)| folders.iter().all(|(key, _)| key != header(field))) {
            reading.warn(
                &cells.file,
                field.name(),
                &format!("its first records lack the key `{}`, so it is null there", header(field)),
            );
        }
    }
    let columns = builder.finish()?.into_iter().map(Some).collect();
    Ok(Decoded { rows, columns, errors, locate: chunk.locator(newline, move |row| records[row].clone()) })
}

fn evidence(reading: Arc<Reading>, file: SourceFile) -> Lazy<Evidence> {
    fn observe(evidence: &mut Evidence, columns: &HashMap<String, bool>, key: &str, json: &str, depth: usize) {
        match json.as_bytes().first() {
            _ if depth > NESTING_LIMIT => {}
            Some(b'{') => {
                _ = builder::entries(json, |name, value| {
                    observe(evidence, columns, &survey::column_key(key, name), value, depth + 1)
                })
            }
            Some(b'[') => items(json).for_each(|item| observe(evidence, columns, key, item, depth + 1)),
            _ => {
                if let Some((is_number, text)) = columns.get(key).zip(builder::string(json)) {
                    evidence.observe(key, *is_number, &text);
                }
            }
        }
    }
    feed::deferred(move || {
        let (framing, _, chunks) = start(&reading, &file)?;
        let columns: HashMap<_, _> = reading.fields.iter().flat_map(|field| survey::surveyed("", field)).collect();
        Ok(Box::new(chunks.map(move |chunk| {
            let (chunk, mut evidence) = (chunk?, Evidence::default());
            split(framing, &chunk)?
                .into_iter()
                .for_each(|span| observe(&mut evidence, &columns, "", &chunk.text[span], 0));
            Ok(evidence)
        })))
    })
}

fn items(list: &str) -> impl Iterator<Item = &str> {
    serde_json::from_str::<Vec<&RawValue>>(list).unwrap_or_default().into_iter().map(RawValue::get)
}

pub(super) fn guess(reading: &Reading, file: &SourceFile) -> Result<Guess> {
    let (framing, _, chunks) = start(reading, file)?;
    let mut guess = Guess::Nothing;
    for chunk in chunks {
        let chunk = chunk?;
        for json in
            split(framing, &chunk)?.into_iter().map(|span| &chunk.text[span]).filter(|json| json.starts_with('{'))
        {
            guess.join(guess_value(json, &reading.options.given, 0)?);
        }
    }
    Ok(guess)
}

fn guess_value(json: &str, options: &ReadOptions, depth: usize) -> Result<Guess> {
    if depth > NESTING_LIMIT {
        return Err(Kind::Refused.error(format!("its values are nested more than {NESTING_LIMIT} deep; declare the entity's fields, with a `String` for the deep one")));
    }
    Ok(match json.as_bytes().first() {
        Some(b'{') => {
            let mut fields: Vec<(String, Result<Guess>)> = Vec::new();
            let parsed = builder::entries(json, |name, value| {
                if fields.iter().all(|(seen, _)| !seen.eq_ignore_ascii_case(name)) {
                    fields.push((name.to_owned(), guess_value(value, options, depth + 1)));
                }
            });
            // A broken record is reported when the rows are read.
            let fields = fields.into_iter().filter(|_| parsed.is_ok()).map(|(name, guess)| Ok((name, guess?)));
            Guess::Record(fields.collect::<Result<_>>()?)
        }
        Some(b'[') => {
            let mut item = Guess::Nothing;
            for json in items(json) {
                item.join(guess_value(json, options, depth + 1)?);
            }
            Guess::List(Box::new(item))
        }
        Some(b'"') => match builder::string(json) {
            Some(text) if options.null.iter().any(|null| *null == text) => Guess::Nothing,
            Some(text) => Guess::by_format(&text, options).unwrap_or_else(|| Guess::of_text(&text)),
            None => Guess::Text,
        },
        Some(b't' | b'f') => Guess::Bool,
        Some(b'n') => Guess::Nothing,
        _ if json.contains(['e', 'E']) && super::infer::is_float(json) => Guess::Float,
        _ => Guess::of_number(json, false).unwrap_or(Guess::Text),
    })
}
