//! `export` in an entity's entry.

use kindling_base::error::Result;
use kindling_core::export::{Export, ExportFormat};

use super::yaml::Node;

/// Reads one export, or a list of them. Each is `csv: path` or `postgres: { url: …, table: … }`.
pub(super) fn parse(node: &Node) -> Result<Vec<Export>> {
    let mut exports = Vec::new();
    for item in node.items() {
        for (format, given) in item.pairs()? {
            exports.push(parse_one(format.word()?, given)?);
        }
    }
    Ok(exports)
}

fn parse_one(format: ExportFormat, node: &Node) -> Result<Export> {
    let long_form = if node.is_map() { node.clone() } else { node.under(format.keys()[0]) };
    let mut entries = long_form.entries()?;
    let mut export = Export::new(format);
    for key in format.keys() {
        if let Some(value) = entries.take(key) {
            export.set(key, &value.option_values(key)?).map_err(|problem| value.error(problem))?;
        }
    }
    entries.finish()?;
    export.check().map_err(|problem| node.error(problem))?;
    Ok(export)
}
