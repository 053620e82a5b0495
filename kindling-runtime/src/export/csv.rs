//! Writes CSV. A null is an empty cell, and empty text is `""`.

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::{DataType, Schema};
use kindling_base::error::Result;
use kindling_base::types::text::ValueWriter;

#[derive(Clone, Copy)]
pub(super) struct CsvWriter {
    pub(super) is_spreadsheet: bool,
}

impl CsvWriter {
    pub(super) fn header(self, schema: &Schema) -> Vec<u8> {
        // Without a byte-order mark, Excel takes UTF-8 for the machine's own encoding.
        let mut line = if self.is_spreadsheet { "\u{feff}".into() } else { Vec::new() };
        for field in schema.fields() {
            self.cell(field.name().as_bytes(), true, &mut line);
            line.push(b',');
        }
        self.end_line(&mut line);
        line
    }

    pub(super) fn lines(self, batch: &RecordBatch) -> Result<Vec<u8>> {
        let mut writers = batch.columns().iter().map(|column| ValueWriter::new(column)).collect::<Result<Vec<_>>>()?;
        let mut lines = Vec::new();
        let mut value = Vec::new();
        for row in 0..batch.num_rows() {
            for (writer, column) in writers.iter_mut().zip(batch.columns()) {
                value.clear();
                if writer.write(row, &mut value)? {
                    if self.is_spreadsheet && matches!(column.data_type(), DataType::Timestamp(..)) {
                        // Excel reads a time only without its `T` and its `Z`.
                        value.retain(|&byte| byte != b'Z');
                        value.iter_mut().filter(|byte| **byte == b'T').for_each(|byte| *byte = b' ');
                    }
                    self.cell(&value, column.data_type().is_string(), &mut lines);
                }
                lines.push(b',');
            }
            self.end_line(&mut lines);
        }
        Ok(lines)
    }

    fn cell(self, value: &[u8], is_text: bool, out: &mut Vec<u8>) {
        let starts_formula = |text: &[u8]| matches!(text.first(), Some(b'=' | b'+' | b'-' | b'@' | b'\t' | b'\r'));
        let is_formula =
            self.is_spreadsheet && is_text && (starts_formula(value) || starts_formula(value.trim_ascii_start()));
        // Other delimiters are quoted too, since a reader may guess at one.
        let has_special = value.iter().any(|byte| matches!(byte, b',' | b';' | b'\t' | b'|' | b'"' | b'\n' | b'\r'));
        if !(is_formula || has_special || value.is_empty() || value.trim_ascii() != value) {
            return out.extend_from_slice(value);
        }
        out.push(b'"');
        out.extend(is_formula.then_some(b'\''));
        out.extend(value.iter().flat_map(|&byte| std::iter::repeat_n(byte, if byte == b'"' { 2 } else { 1 })));
        out.push(b'"');
    }

    /// Ends a line that has a comma after its last cell.
    fn end_line(self, out: &mut Vec<u8>) {
        out.pop();
        out.extend_from_slice(if self.is_spreadsheet { b"\r\n" } else { b"\n" });
    }
}
