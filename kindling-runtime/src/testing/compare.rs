//! Compares rows with those that a test expects, and shows how they differ.

use std::collections::BTreeMap;

use datafusion::arrow::array::{Array, RecordBatch, StringArray};
use datafusion::arrow::compute::{cast, concat_batches};
use datafusion::arrow::datatypes::DataType;
use datafusion::arrow::util::display::array_value_to_string;
use datafusion::prelude::DataFrame;
use kindling_base::error::Result;
use kindling_core::words::unknown;

use super::expect;
use super::text::TextTable;

/// The rows that a run produced.
#[derive(Debug)]
pub(super) struct ActualRows(RecordBatch);

/// The cells of a row as text. A null is `None`.
type Row = Vec<Option<String>>;

/// How many times a row is expected, and how many times it was found.
#[derive(Default)]
struct RowCounts {
    expected: usize,
    found: usize,
}

impl ActualRows {
    pub(super) fn of_batches(batches: &[RecordBatch]) -> Result<Option<Self>> {
        Ok(batches.first().map(|first| concat_batches(first.schema_ref(), batches).map(Self)).transpose()?)
    }

    pub(super) async fn of(rows: DataFrame) -> Result<Self> {
        let schema = kindling_base::exec::spool::Spool::schema_of(&rows);
        Ok(Self(concat_batches(&schema, &rows.collect().await?)?))
    }
}

#[track_caller]
pub(super) fn assert_rows(subject: &str, table: &str, found: Option<&ActualRows>) {
    let TextTable { names, rows: mut expected } = expect(TextTable::parse(table));
    let mut rows = vec![Row::new(); found.map_or(0, |found| found.0.num_rows())];
    for (column, (name, ActualRows(found))) in names.iter().zip(found.into_iter().cycle()).enumerate() {
        let known = found.schema_ref().fields().iter().map(|field| field.name());
        let values = expect(
            found.column_by_name(name).ok_or_else(|| format!("in {subject}: {}", unknown("column", name, known))),
        );
        for (index, row) in rows.iter_mut().enumerate() {
            let text = values.is_valid(index).then(|| array_value_to_string(values, index).unwrap_or_default());
            row.push(text.map(|text| normalize(text, values.data_type())));
        }
        expected
            .iter_mut()
            .for_each(|row| row[column] = row[column].take().map(|text| normalize(text, values.data_type())));
    }
    let mut counts: BTreeMap<Row, RowCounts> = BTreeMap::new();
    expected.into_iter().for_each(|row| counts.entry(row).or_default().expected += 1);
    rows.into_iter().for_each(|row| counts.entry(row).or_default().found += 1);
    let same = counts.values().all(|count| count.expected == count.found);
    assert!(same, "{subject} differs (- is missing, + is not expected):\n{}", diff(names, &counts));
}

/// Rewrites a value in one canonical form, so that `10` equals `10.00` and `2024-03-01 09:00` equals the instant that
/// it names.
fn normalize(text: String, ty: &DataType) -> String {
    match ty {
        DataType::Decimal128(..) if text.contains('.') => text.trim_end_matches('0').trim_end_matches('.').to_owned(),
        // The last digits of a sum depend on the order of its terms.
        DataType::Float32 | DataType::Float64 => {
            let digits = if *ty == DataType::Float32 { 5 } else { 11 };
            let rounded = text.parse::<f64>().and_then(|number| format!("{number:.digits$e}").parse::<f64>());
            rounded.map_or(text, |number| number.to_string())
        }
        DataType::Timestamp(..) => {
            let whole = if text.len() == "2024-03-01 09:00".len() { format!("{text}:00") } else { text.clone() };
            let instant = cast(&StringArray::from(vec![whole]), ty).ok().filter(|instant| instant.is_valid(0));
            instant.and_then(|instant| array_value_to_string(&instant, 0).ok()).unwrap_or(text)
        }
        _ => text,
    }
}

fn diff(names: Vec<String>, counts: &BTreeMap<Row, RowCounts>) -> String {
    let cell_text = |cell: &Option<String>| match cell.as_deref() {
        None => "null".into(),
        Some(text) if text.trim() != text || matches!(text, "" | "null") || text.contains(char::is_control) => {
            format!("{text:?}")
        }
        Some(text) => text.to_owned(),
    };
    let mut lines = vec![(' ', names)];
    for (row, &RowCounts { expected, found }) in counts {
        let marks =
            [(' ', expected.min(found)), ('-', expected.saturating_sub(found)), ('+', found.saturating_sub(expected))];
        let marks = marks.into_iter().flat_map(|(mark, times)| std::iter::repeat_n(mark, times));
        lines.extend(marks.map(|mark| (mark, row.iter().map(cell_text).collect())));
    }
    let width = |column: usize| lines.iter().map(|(_, cells)| cells[column].chars().count()).max().unwrap_or(0);
    let widths: Vec<_> = (0..lines[0].1.len()).map(width).collect();
    let line = |(mark, cells): &(char, Vec<String>)| {
        let cells: Vec<_> = cells.iter().zip(&widths).map(|(cell, width)| format!("{cell:width$}")).collect();
        format!("{mark} {}\n", cells.join(" | ").trim_end())
    };
    lines.iter().map(line).collect()
}

#[cfg(test)]
mod tests {
    use datafusion::arrow::datatypes::TimeUnit;

    use super::*;

    #[test]
    fn equal_values_get_the_same_text() {
        let check = |text: &str, ty, expected| assert_eq!(normalize(text.into(), &ty), expected);
        check("10.00", DataType::Decimal128(10, 2), "10");
        check("9.50", DataType::Decimal128(10, 2), "9.5");
        check("100", DataType::Decimal128(10, 2), "100");
        check("0.30000000000000004", DataType::Float64, "0.3");
        check("1.0000001", DataType::Float32, "1");
        check("1.0000001", DataType::Float64, "1.0000001");
        check("2024-03-01 09:00", DataType::Timestamp(TimeUnit::Microsecond, None), "2024-03-01T09:00:00");
        check("soon", DataType::Timestamp(TimeUnit::Microsecond, None), "soon");
        check("10.00", DataType::Utf8, "10.00");
    }

    #[test]
    fn a_diff_marks_each_missing_and_each_extra_row() {
        let row = |id: &str, name: Option<&str>| vec![Some(id.to_owned()), name.map(str::to_owned)];
        let counts = BTreeMap::from([
            (row("1", Some("Ann")), RowCounts { expected: 2, found: 1 }),
            (row("2", None), RowCounts { expected: 1, found: 0 }),
            (row("2", Some("null")), RowCounts { expected: 0, found: 1 }),
        ]);
        let text = diff(vec!["id".into(), "name".into()], &counts);
        assert_eq!(
            text.lines().collect::<Vec<_>>(),
            ["  id | name", "  1  | Ann", "- 1  | Ann", "- 2  | null", "+ 2  | \"null\""]
        );
    }
}
