//! JSON files: one object on each line, a sequence of objects, or one array of them.

mod nested;
mod records;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, HashMap};
use std::ops::Range;
use std::sync::Arc;

use kindling_base::error::{ErrorKind, Result};
use kindling_base::exec::feed::{self, Lazy};
use kindling_base::types::{abridged, header, holds_path};
use kindling_core::source::ReadOptions;
use serde_json::value::RawValue;

use self::nested::NestedItems;
use self::records::Framing;
use crate::files::listing::SourceFile;
use crate::files::names;
use crate::format::{DecodedRecords, FileFormat, OpenedFile};
use crate::infer::{FileColumns, InferredType, Unreadable};
use crate::scan::Scan;
use crate::text::ParseContext;
use crate::text::chunks::{Chunk, TextReader};
use crate::text::detector::{self, FormatDetector, FormatVotes};
use crate::text::record::{self, RecordBuilder};

/// The deepest nesting that is inferred. Each level becomes a type, and no engine can use deeper types.
const NESTING_LIMIT: usize = 32;

/// JSON objects, whose framing is detected for each file.
pub(crate) struct JsonFormat;

impl FileFormat for JsonFormat {
    fn extensions(&self) -> &'static [&'static str] {
        &["json", "jsonl", "ndjson"]
    }

    fn open(&self, scan: &Arc<Scan>, file: &SourceFile) -> Result<OpenedFile> {
        let (framing, newline, chunks) = open_text(scan, file)?;
        let detector = FormatDetector::new(chunk_votes(scan.clone(), file.clone()));
        let context = Arc::new(ParseContext { scan: scan.clone(), file: file.clone(), detector, presumes_point: true });
        let parts = chunks.map(move |chunk| {
            let context = context.clone();
            let chunk = chunk?;
            Ok(Box::new(std::iter::once_with(move || decode(&context, framing, newline, chunk)))
                as Lazy<DecodedRecords>)
        });
        Ok(OpenedFile { headers: None, parts: Box::new(parts) })
    }

    fn infer_columns(&self, scan: &Scan, file: &SourceFile) -> Result<FileColumns> {
        infer_columns(scan, file)
    }

    fn rows_per_byte(&self, scan: &Scan, file: &SourceFile) -> Option<f64> {
        TextReader::open(scan, file).ok()?.lines_per_byte()
    }

    fn is_compressed(&self, file: &SourceFile) -> bool {
        names::is_packed(&file.key)
    }

    fn is_text(&self) -> bool {
        true
    }

    fn has_row_groups(&self) -> bool {
        false
    }

    fn is_columnar(&self) -> bool {
        false
    }
}

/// Detects the file's framing, and gives it with the byte that ends a line and the text of the records.
fn open_text(scan: &Scan, file: &SourceFile) -> Result<(Framing, u8, Lazy<Chunk>)> {
    let path = scan.options.given.records.as_deref();
    let mut text = match path {
        Some(path) => TextReader::open_filtered(scan, file, |input| Box::new(NestedItems::new(input, path)))?,
        None => TextReader::open(scan, file)?,
    };
    text.skip_fence()?;
    text.skip_comments("//")?;
    let framing =
        path.map_or_else(|| Framing::detect(&text.head(), text.is_all_in_head(), text.newline), |_| Framing::Items);
    tracing::debug!(
        "{}: {}, JSON {}",
        file.display_path,
        text.describe(),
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
        return Err(ErrorKind::Refused
            .error("its array does not end with `]`, so the file is cut short or a quote or bracket is never closed"));
    }
    let is_open = |last: &Range<usize>| serde_json::from_str::<&RawValue>(&chunk.text[last.clone()]).is_err();
    if framing == Framing::Sequence && chunk.last && records.last().is_some_and(is_open) {
        return Err(ErrorKind::Refused
            .error("a record never ends, so the file is cut short or a quote or bracket is never closed"));
    }
    Ok(records)
}

fn decode(context: &ParseContext, framing: Framing, newline: u8, chunk: Chunk) -> Result<DecodedRecords> {
    let records = split(framing, &chunk)?;
    let rows = records.len();
    let mut builder = RecordBuilder::new(context, rows);
    let mut errors = BTreeMap::new();
    for (row, span) in records.iter().enumerate() {
        let json = &chunk.text[span.clone()];
        if let Some(encoding_error) = chunk.encoding_error(json) {
            builder.push_nulls();
            errors.insert(row, encoding_error);
        } else if let Err(value_error) = builder.push(json) {
            match value_error.into_message() {
                Ok(message) => _ = errors.insert(row, message),
                Err(error) => {
                    let mut locate = chunk.locator(newline, move |row| records[row].clone());
                    return Err(error.at_line(locate(row).0));
                }
            }
        }
    }
    let scan = &context.scan;
    let folders = context.file.folder_values();
    if scan.declared && rows > 0 && chunk.first {
        if errors.is_empty() && builder.seen.iter().all(Option::is_none) {
            let advice = "its first records have none of the declared keys; if the rows are in a list inside, say where with `records = \"data.items\"`";
            scan.warn(&context.file, "records", advice);
        }
        let unseen = scan
            .fields
            .iter()
            .zip(&builder.seen)
            .filter(|(field, seen)| seen.is_none() && !holds_path(field) && field.is_nullable());
        for (field, _) in unseen.filter(|(field, _)| folders.iter().all(|(key, _)| key != header(field))) {
            scan.warn(
                &context.file,
                field.name(),
                &format!("its first records lack the key `{}`, so it is null there", header(field)),
            );
        }
    }
    let columns = builder.finish()?.into_iter().map(Some).collect();
    Ok(DecodedRecords { rows, columns, errors, locate: chunk.locator(newline, move |row| records[row].clone()) })
}

/// Reads `file` again, for the votes of each chunk on decimal marks and date orders.
fn chunk_votes(scan: Arc<Scan>, file: SourceFile) -> Lazy<FormatVotes> {
    fn observe(votes: &mut FormatVotes, columns: &HashMap<String, bool>, key: &str, json: &str, depth: usize) {
        match json.as_bytes().first() {
            _ if depth > NESTING_LIMIT => {}
            Some(b'{') => {
                _ = record::entries(json, |name, value| {
                    observe(votes, columns, &detector::column_key(key, name), value, depth + 1)
                })
            }
            Some(b'[') => items(json).for_each(|item| observe(votes, columns, key, item, depth + 1)),
            _ => {
                if let Some((is_number, text)) = columns.get(key).zip(record::string(json)) {
                    votes.observe(key, *is_number, &text);
                }
            }
        }
    }
    feed::deferred(move || {
        let (framing, _, chunks) = open_text(&scan, &file)?;
        let columns: HashMap<_, _> =
            scan.fields.iter().flat_map(|field| detector::columns_to_detect("", field)).collect();
        Ok(Box::new(chunks.map(move |chunk| {
            let chunk = chunk?;
            let mut votes = FormatVotes::default();
            split(framing, &chunk)?
                .into_iter()
                .for_each(|span| observe(&mut votes, &columns, "", &chunk.text[span], 0));
            Ok(votes)
        })))
    })
}

fn items(list: &str) -> impl Iterator<Item = &str> {
    serde_json::from_str::<Vec<&RawValue>>(list).unwrap_or_default().into_iter().map(RawValue::get)
}

/// Infers the type of each column from all of its values in `file`.
fn infer_columns(scan: &Scan, file: &SourceFile) -> Result<FileColumns> {
    let (framing, newline, chunks) = open_text(scan, file)?;
    let mut columns = FileColumns::default();
    for chunk in chunks {
        let chunk = chunk?;
        for span in split(framing, &chunk)? {
            let json = &chunk.text[span.clone()];
            let inferred =
                if json.starts_with('{') { infer_value(json, &scan.options.given, 0)? } else { InferredType::Nothing };
            let has_columns = matches!(&inferred, InferredType::Record(fields) if !fields.is_empty());
            if !has_columns
                && columns.unreadable.is_none()
                && let Err(error) = record::entries(json, |_, _| {})
            {
                columns.unreadable = Some(Unreadable {
                    file: file.display_path.clone(),
                    line: chunk.line
                        + memchr::memchr_iter(newline, &chunk.text.as_bytes()[..span.start]).count() as u64,
                    problem: format!(
                        "`{}` {}, and no other record gives any columns; correct the file",
                        abridged(json),
                        record::syntax_problem(json, &error)
                    ),
                });
            }
            columns.inferred.join(inferred);
        }
    }
    Ok(columns)
}

fn infer_value(json: &str, options: &ReadOptions, depth: usize) -> Result<InferredType> {
    if depth > NESTING_LIMIT {
        return Err(ErrorKind::Refused.error(format!("its values are nested more than {NESTING_LIMIT} deep; declare the entity's fields, with a `String` for the deep one")));
    }
    Ok(match json.as_bytes().first() {
        Some(b'{') => {
            let mut fields: Vec<(String, Result<InferredType>)> = Vec::new();
            let parsed = record::entries(json, |name, value| {
                if fields.iter().all(|(seen, _)| !seen.eq_ignore_ascii_case(name)) {
                    fields.push((name.to_owned(), infer_value(value, options, depth + 1)));
                }
            });
            // A broken record is reported when the rows are read.
            let fields = fields.into_iter().filter(|_| parsed.is_ok()).map(|(name, inferred)| Ok((name, inferred?)));
            InferredType::Record(fields.collect::<Result<_>>()?)
        }
        Some(b'[') => {
            let mut item = InferredType::Nothing;
            for json in items(json) {
                item.join(infer_value(json, options, depth + 1)?);
            }
            InferredType::List(Box::new(item))
        }
        Some(b'"') => match record::string(json) {
            Some(text) if options.null.iter().any(|null| *null == text) => InferredType::Nothing,
            Some(text) => InferredType::by_format(&text, options).unwrap_or_else(|| InferredType::of_text(&text)),
            None => InferredType::Text,
        },
        Some(b't' | b'f') => InferredType::Bool,
        Some(b'n') => InferredType::Nothing,
        _ if json.contains(['e', 'E']) && crate::infer::is_float(json) => InferredType::Float,
        _ => InferredType::of_number(json, false).unwrap_or(InferredType::Text),
    })
}
