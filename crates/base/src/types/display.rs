//! Values and rows as a message shows them.

use datafusion::arrow::array::{Array, RecordBatch};
use datafusion::arrow::util::display::{ArrayFormatter, FormatOptions};
use kindling_core::words::printable;

/// A value for a message, cut short if it is long.
pub fn display_value(array: &dyn Array, row: usize) -> String {
    let options = FormatOptions::new().with_null("null");
    let text = ArrayFormatter::try_new(array, &options).and_then(|formatter| formatter.value(row).try_to_string());
    abridged(&text.unwrap_or_else(|_| "?".into()))
}

pub fn abridged(text: &str) -> String {
    // Once it is cut, a secret can no longer be recognised.
    let text = crate::secrets::redact(text);
    let kept: String = text.chars().take(80).chain(text.chars().nth(80).map(|_| '…')).collect();
    printable(&kept, false)
}

/// A row for a message: `id = 7, amount = -1`.
pub fn display_row(batch: &RecordBatch, row: usize) -> String {
    let fields = batch.schema_ref().fields().iter().zip(batch.columns());
    let visible = fields.filter(|(field, _)| !crate::hidden::is_internal(field.name()));
    let cells: Vec<_> =
        visible.map(|(field, column)| format!("{} = {}", field.name(), display_value(column, row))).collect();
    cells.join(", ")
}
