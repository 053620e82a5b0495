//! Compares rows with those that a test expects, and shows how they differ.

use std::collections::BTreeMap;

use datafusion::arrow::array::{Array, RecordBatch, StringArray};
use datafusion::arrow::compute::{cast, concat_batches};
use datafusion::arrow::datatypes::DataType;
use datafusion::arrow::util::display::array_value_to_string;
use datafusion::prelude::DataFrame;
use kindling_core::words::unknown;

use super::expect;
use super::text::Text;
use crate::error::Result;

/// Rows that a run left.
#[derive(Debug)]
pub(super) struct Found(RecordBatch);

type Row = Vec<Option<String>>;

impl Found {
    pub(super) fn of_batches(batches: &[RecordBatch]) -> Result<Option<Self>> {
        Ok(batches.first().map(|first| concat_batches(first.schema_ref(), batches).map(Self)).transpose()?)
    }

    pub(super) async fn of(rows: DataFrame) -> Result<Self> {
        let schema = crate::engine::spool::Spool::schema_of(&rows);
        Ok(Self(concat_batches(&schema, &rows.collect().await?)?))
    }
}

#[track_caller]
pub(super) fn assert_rows(what: &str, table: &str, found: Option<&Found>) {
    let Text { names, rows: mut expected } = expect(Text::parse(table));
    let mut rows = vec![Row::new(); found.map_or(0, |found| found.0.num_rows())];
    for (at, (name, Found(found))) in names.iter().zip(found.into_iter().cycle()).enumerate() {
        let known = found.schema_ref().fields().iter().map(|field| field.name());
        let values =
            expect(found.column_by_name(name).ok_or_else(|| format!("in {what}: {}", unknown("column", name, known))));
        for (index, row) in rows.iter_mut().enumerate() {
            let text = values.is_valid(index).then(|| array_value_to_string(values, index).unwrap_or_default());
            row.push(text.map(|text| normal(text, values.data_type())));
        }
        expected.iter_mut().for_each(|row| row[at] = row[at].take().map(|text| normal(text, values.data_type())));
    }
    // For each row, how often it is expected and how often it is there.
    let mut counts: BTreeMap<Row, (usize, usize)> = BTreeMap::new();
    expected.into_iter().for_each(|row| counts.entry(row).or_default().0 += 1);
    rows.into_iter().for_each(|row| counts.entry(row).or_default().1 += 1);
    let same = counts.values().all(|(expected, found)| expected == found);
    assert!(same, "{what} differs (- is missing, + is not expected):\n{}", diff(names, &counts));
}

/// One spelling for each value, so that `10` is `10.00` and `2024-03-01 09:00` the instant it names.
fn normal(text: String, ty: &DataType) -> String {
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

fn diff(names: Vec<String>, counts: &BTreeMap<Row, (usize, usize)>) -> String {
    let shown = |cell: &Option<String>| match cell.as_deref() {
        None => "null".into(),
        Some(text) if text.trim() != text || matches!(text, "" | "null") || text.contains(char::is_control) => {
            format!("{text:?}")
        }
        Some(text) => text.to_owned(),
    };
    let mut lines = vec![(' ', names)];
    for (row, &(expected, found)) in counts {
        let marks =
            [(' ', expected.min(found)), ('-', expected.saturating_sub(found)), ('+', found.saturating_sub(expected))];
        let marks = marks.into_iter().flat_map(|(mark, times)| std::iter::repeat_n(mark, times));
        lines.extend(marks.map(|mark| (mark, row.iter().map(shown).collect())));
    }
    let width = |at: usize| lines.iter().map(|(_, cells)| cells[at].chars().count()).max().unwrap_or(0);
    let widths: Vec<_> = (0..lines[0].1.len()).map(width).collect();
    let line = |(mark, cells): &(char, Vec<String>)| {
        let cells: Vec<_> = cells.iter().zip(&widths).map(|(cell, width)| format!("{cell:width$}")).collect();
        format!("{mark} {}\n", cells.join(" | ").trim_end())
    };
    lines.iter().map(line).collect()
}
