//! Writes values as text for `COPY`, which the server reads into whatever type its column has.

use datafusion::arrow::array::{Array, AsArray, RecordBatch};
use datafusion::arrow::datatypes::DataType;
use kindling_base::error::Result;
use kindling_base::types::text::ValueWriter;

use crate::postgres::copy_text;

/// The type of the column that is made for the storable type `ty`.
pub(super) fn sql_type(ty: &DataType) -> String {
    match ty {
        DataType::Boolean => "boolean".into(),
        DataType::Int8 | DataType::Int16 => "smallint".into(),
        DataType::Int32 => "integer".into(),
        DataType::Int64 => "bigint".into(),
        DataType::Float32 => "real".into(),
        DataType::Float64 => "double precision".into(),
        DataType::Decimal128(precision, scale) => format!("numeric({precision}, {scale})"),
        DataType::Binary => "bytea".into(),
        DataType::Date32 => "date".into(),
        DataType::Timestamp(..) => "timestamptz".into(),
        DataType::List(item) if !item.data_type().is_nested() => format!("{}[]", sql_type(item.data_type())),
        nested if nested.is_nested() => "jsonb".into(),
        _ => "text".into(),
    }
}

/// The lines of `batch`.
pub(super) fn encode(batch: &RecordBatch) -> Result<Vec<u8>> {
    let writers = batch.columns().iter().map(|column| ColumnWriter::new(column));
    let mut writers = writers.collect::<Result<Vec<_>>>()?;
    let mut lines = Vec::new();
    let mut value = Vec::new();
    for row in 0..batch.num_rows() {
        for writer in &mut writers {
            value.clear();
            let is_valid = writer.write(row, &mut value)?;
            copy_text::write_cell(is_valid.then_some(&value), &mut lines);
            lines.push(b'\t');
        }
        lines.pop();
        lines.push(b'\n');
    }
    Ok(lines)
}

struct ColumnWriter<'a> {
    column: &'a dyn Array,
    /// Writes its values, or the items of its lists if those become arrays.
    values: ValueWriter<'a>,
    /// Where each list starts among the items.
    offsets: Option<&'a [i32]>,
    is_bytes: bool,
}

impl<'a> ColumnWriter<'a> {
    fn new(column: &'a dyn Array) -> Result<Self> {
        let list = column.as_list_opt::<i32>().filter(|list| !list.value_type().is_nested());
        let values = list.map_or(column, |list| list.values().as_ref());
        let is_bytes = *values.data_type() == DataType::Binary;
        Ok(Self { column, values: ValueWriter::new(values)?, offsets: list.map(|list| list.value_offsets()), is_bytes })
    }

    /// Writes the value of `row`, or returns `false` if it is null.
    fn write(&mut self, row: usize, out: &mut Vec<u8>) -> Result<bool> {
        let Some(offsets) = self.offsets.filter(|_| self.column.is_valid(row)) else {
            return Ok(self.column.is_valid(row) && self.write_value(row, out)?);
        };
        out.push(b'{');
        let mut item = Vec::new();
        for at in offsets[row]..offsets[row + 1] {
            out.extend((at > offsets[row]).then_some(b','));
            item.clear();
            if self.write_value(at as usize, &mut item)? {
                let escaped = item
                    .iter()
                    .flat_map(|&byte| matches!(byte, b'"' | b'\\').then_some(b'\\').into_iter().chain([byte]));
                out.extend([b'"'].into_iter().chain(escaped).chain([b'"']));
            } else {
                out.extend_from_slice(b"NULL");
            }
        }
        out.push(b'}');
        Ok(true)
    }

    fn write_value(&mut self, at: usize, out: &mut Vec<u8>) -> Result<bool> {
        if self.is_bytes {
            out.extend_from_slice(b"\\x");
        }
        self.values.write(at, out)
    }
}
