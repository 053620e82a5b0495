//! Turns values in a server's text form into record batches.

mod array;
mod builder;
mod scalars;

use std::collections::BTreeMap;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, RecordBatch, RecordBatchOptions, StringArray, new_null_array};
use datafusion::arrow::datatypes::{DataType, Field, Fields, Schema, SchemaRef};
use kindling_base::error::{ErrorKind, Result};
use kindling_base::types::{self, required};
use kindling_formats::fault::{self, Fault, INCOMPLETE, MALFORMED_ADVICE, UNREADABLE};

use self::builder::Builder;

const BATCH_ROWS: usize = 8192;
const BATCH_BYTES: usize = 8 << 20;

/// Which fault columns follow the fields. Without the first, a value that cannot be read is an error.
#[derive(Clone, Copy, Default)]
pub struct FaultColumns {
    pub unreadable: bool,
    pub incomplete: bool,
}

/// Collects rows, cell by cell.
pub struct Decoder {
    fields: Fields,
    builders: Vec<Builder>,
    faults: FaultColumns,
    schema: SchemaRef,
    place: String,
    rows: usize,
    bytes: usize,
    /// The cells that could not be read, by their row.
    bad_cells: BTreeMap<usize, Vec<BadCell>>,
    /// The rows that stand for deletes. They need only a key, which their reader asks for.
    deletes: Vec<usize>,
}

struct BadCell {
    column: usize,
    text: String,
    problem: String,
}

impl Decoder {
    /// A decoder for the declared `fields`. Faults name `place`. With `is_hex`, bytes come as `\x` and hex digits.
    pub fn new(fields: Fields, faults: FaultColumns, place: &str, is_hex: bool) -> Result<Self> {
        let mut all = types::storable_schema(&fields)?.fields().to_vec();
        let builders = all.iter().map(|field| Builder::new(field.data_type(), is_hex)).collect();
        for (name, is_wanted) in [(UNREADABLE, faults.unreadable), (INCOMPLETE, faults.incomplete)] {
            all.extend(is_wanted.then(|| Arc::new(Field::new(name, DataType::Utf8, true))));
        }
        Ok(Self {
            fields,
            builders,
            faults,
            schema: Arc::new(Schema::new(all)),
            place: place.to_owned(),
            rows: 0,
            bytes: 0,
            bad_cells: BTreeMap::new(),
            deletes: Vec::new(),
        })
    }

    pub fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }

    /// How many cells a row has.
    pub fn width(&self) -> usize {
        self.builders.len()
    }

    /// Adds the cell of `column` to the current row.
    #[inline]
    pub fn push(&mut self, column: usize, cell: Option<&[u8]>) {
        let Some(text) = cell else { return self.builders[column].push_null() };
        self.bytes += text.len();
        if let Err(problem) = self.builders[column].push(text) {
            let text = String::from_utf8_lossy(text).into_owned();
            let ty = types::type_name(self.fields[column].data_type());
            let problem = problem.describe(&types::abridged(&text), &ty);
            self.reject(column, text, problem);
        }
    }

    /// Adds a cell that makes the current row malformed.
    #[cold]
    pub fn reject(&mut self, column: usize, text: String, problem: String) {
        self.builders[column].push_null();
        self.bad_cells.entry(self.rows).or_default().push(BadCell { column, text, problem });
    }

    /// Ends a row, which has had a cell for each column.
    #[inline]
    pub fn end_row(&mut self) {
        self.rows += 1;
    }

    /// Ends a row that stands for a delete. Its values may be missing or unreadable, unless the column `is_key`.
    pub fn end_delete(&mut self, is_key: impl Fn(usize) -> bool) {
        if let Some(mut cells) = self.bad_cells.remove(&self.rows) {
            cells.retain(|cell| is_key(cell.column));
            self.bad_cells.extend((!cells.is_empty()).then_some((self.rows, cells)));
        }
        self.deletes.push(self.rows);
        self.end_row();
    }

    pub fn is_empty(&self) -> bool {
        self.rows == 0
    }

    /// Whether it has a batch's worth of rows.
    #[inline]
    pub fn is_full(&self) -> bool {
        self.rows >= BATCH_ROWS || self.bytes >= BATCH_BYTES
    }

    /// Takes the rows out.
    pub fn finish(&mut self) -> Result<RecordBatch> {
        let mut columns = self.builders.iter_mut().map(Builder::finish).collect::<Result<Vec<_>>>()?;
        let unreadable = self.unreadable(&columns);
        let incomplete = self.faults.incomplete.then(|| self.incomplete(&columns));
        if self.faults.unreadable {
            columns.push(self.fault_column(unreadable));
        } else if let Some(fault) = unreadable.into_values().next() {
            let row = types::abridged(&fault.raw);
            return Err(ErrorKind::Refused.error(format!("{fault}, in the row [{row}]; {MALFORMED_ADVICE}")));
        }
        columns.extend(incomplete.map(|faults| self.fault_column(faults)));
        let options = RecordBatchOptions::new().with_row_count(Some(std::mem::take(&mut self.rows)));
        self.bytes = 0;
        self.bad_cells.clear();
        self.deletes.clear();
        Ok(RecordBatch::try_new_with_options(self.schema(), columns, &options)?)
    }

    fn unreadable(&self, columns: &[ArrayRef]) -> BTreeMap<usize, Fault> {
        let fault = |(&row, cells): (&usize, &Vec<BadCell>)| {
            let error = format!("column `{}`: {}", self.fields[cells[0].column].name(), cells[0].problem);
            (row, self.fault(columns, row, error))
        };
        self.bad_cells.iter().map(fault).collect()
    }

    fn incomplete(&self, columns: &[ArrayRef]) -> BTreeMap<usize, Fault> {
        let mut faults = BTreeMap::new();
        for (values, field) in columns.iter().zip(&self.fields).filter(|(_, field)| required::forbids_null(field)) {
            let lacking = required::lacking(values, field);
            for row in lacking.set_indices().filter(|row| self.deletes.binary_search(row).is_err()) {
                faults.entry(row).or_insert_with(|| self.fault(columns, row, fault::required_is_null(field.name())));
            }
        }
        faults
    }

    fn fault(&self, columns: &[ArrayRef], row: usize, error: String) -> Fault {
        let cell = |(at, field): (usize, &Arc<Field>)| {
            let bad = self.bad_cells.get(&row).and_then(|cells| cells.iter().find(|cell| cell.column == at));
            let text = bad.map_or_else(|| types::display_value(&columns[at], row), |cell| cell.text.clone());
            format!("{} = {text}", field.name())
        };
        let raw = self.fields.iter().enumerate().map(cell).collect::<Vec<_>>().join(", ");
        Fault { file: self.place.clone(), raw, error, ..Fault::default() }
    }

    fn fault_column(&self, faults: BTreeMap<usize, Fault>) -> ArrayRef {
        if faults.is_empty() {
            return new_null_array(&DataType::Utf8, self.rows);
        }
        Arc::new((0..self.rows).map(|row| faults.get(&row).map(Fault::encode)).collect::<StringArray>())
    }
}

#[cfg(test)]
mod tests {
    use datafusion::arrow::array::AsArray;
    use datafusion::arrow::datatypes::DataType::*;

    use super::*;

    /// The value of `text` as `ty`, or what is wrong with it.
    fn decode(text: &str, ty: DataType) -> String {
        let faults = FaultColumns { unreadable: true, incomplete: false };
        let mut decoder = Decoder::new(vec![Field::new("x", ty, true)].into(), faults, "t", true).unwrap();
        decoder.push(0, Some(text.as_bytes()));
        decoder.end_row();
        let batch = decoder.finish().unwrap();
        match batch[UNREADABLE].as_string::<i32>().iter().next().unwrap() {
            Some(fault) => Fault::decode(fault).error.replace("column `x`: ", ""),
            None => types::display_value(&batch["x"], 0),
        }
    }

    #[track_caller]
    fn check(ty: DataType, cases: &[(&str, &str)]) {
        for (text, expected) in cases {
            let found = decode(text, ty.clone());
            assert_eq!(found.split(';').next().unwrap(), *expected, "{text}");
        }
    }

    #[test]
    fn a_number_keeps_its_value_or_is_malformed() {
        check(Int8, &[("-128", "-128"), ("128", "`128` does not fit in i8"), ("12.00", "12"), ("1e+02", "100")]);
        check(
            Int64,
            &[("-9223372036854775808", "-9223372036854775808"), ("1.5", "`1.5` has more decimal places than i64")],
        );
        check(Int64, &[("18446744073709551615", "`18446744073709551615` does not fit in i64")]);
        check(Decimal128(5, 2), &[("-0.5", "-0.50"), ("999.990000", "999.99"), ("1.5e-1", "0.15"), ("0e+99", "0.00")]);
        check(
            Decimal128(5, 2),
            &[("1000", "`1000` does not fit in Decimal<5, 2>"), ("NaN", "`NaN` has no place in Decimal<5, 2>")],
        );
        check(Decimal128(38, 0), &[(&format!("1.{}", "0".repeat(60)), "1")]);
        check(
            Float64,
            &[("NaN", "NaN"), ("-Infinity", "-inf"), ("0.1", "0.1"), ("1e400", "`1e400` does not fit in f64")],
        );
        check(Float64, &[("9007199254740993", "`9007199254740993` does not fit in f64")]);
    }

    #[test]
    fn a_time_is_in_the_years_1_to_9999() {
        check(Date32, &[("0001-01-01", "0001-01-01"), ("0000-00-00", "`0000-00-00` has no place in Date")]);
        check(
            Date32,
            &[
                ("0044-03-15 BC", "`0044-03-15 BC` has no place in Date"),
                ("2023-02-29", "`2023-02-29` has no place in Date"),
            ],
        );
        check(
            types::timestamp(),
            &[("1969-12-31 23:59:59.5+00", "1969-12-31T23:59:59.500Z"), ("2024-01-31", "2024-01-31T00:00:00Z")],
        );
        check(types::timestamp(), &[("infinity", "`infinity` has no place in Timestamp")]);
        check(
            types::timestamp(),
            &[("0044-03-15 00:00:00+00 BC", "`0044-03-15 00:00:00+00 BC` has no place in Timestamp")],
        );
    }

    #[test]
    fn a_malformed_array_leaves_nothing_to_the_next() {
        let field = Field::new("x", types::list_of(types::list_of(Int8, true), true), true);
        let faults = FaultColumns { unreadable: true, incomplete: false };
        let mut decoder = Decoder::new(vec![field].into(), faults, "t", true).unwrap();
        for text in ["{{1,300}}", "{{5,6}}"] {
            decoder.push(0, Some(text.as_bytes()));
            decoder.end_row();
        }
        assert_eq!(types::display_value(&decoder.finish().unwrap()["x"], 1), "[[5, 6]]");
    }

    #[test]
    fn an_array_has_the_declared_dimensions() {
        let list = |item| types::list_of(item, true);
        check(list(Int32), &[("{}", "[]"), ("{1,NULL,3}", "[1, null, 3]"), ("[0:1]={4,5}", "[4, 5]")]);
        check(list(Int32), &[("{{1},{2}}", "`{{1},{2}}` has other dimensions than Vec<i32>")]);
        check(
            list(list(Int32)),
            &[("{{1},{2}}", "[[1], [2]]"), ("{1}", "`{1}` has other dimensions than Vec<Vec<i32>>")],
        );
        check(list(types::TEXT), &[(r#"{"a,\"b\\","NULL","{c}"}"#, r#"[a,"b\, NULL, {c}]"#)]);
        check(list(Binary), &[(r#"{"\\x00ff"}"#, "[00ff]")]);
    }
}
