//! Proves that no key repeats, at almost no cost, when keys arrive in order.
//!
//! Rows come as runs in which each key is above the one before. If no two runs overlap, all
//! keys differ. Otherwise nothing is proved, and the staged files are searched.

use datafusion::arrow::array::{ArrayRef, RecordBatch, UInt32Array};
use datafusion::arrow::buffer::BooleanBuffer;
use datafusion::arrow::compute::kernels::cmp::{eq, lt};
use datafusion::arrow::compute::take;
use datafusion::arrow::datatypes::Schema;
use datafusion::arrow::row::{RowConverter, SortField};
use kindling_base::error::Result;
use serde::{Deserialize, Serialize};

/// Beyond this many runs the keys count as unordered, which bounds the memory of the proof.
const MAX_RUNS: usize = 1 << 16;

/// Watches the keys of one partition's batches, and gathers their ascending runs.
pub(super) struct KeyOrder {
    columns: Vec<usize>,
    converter: RowConverter,
    pub(super) runs: KeyRuns,
}

/// The range of each ascending run of keys. It is `None` once the runs can prove nothing.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct KeyRuns(Option<Vec<KeyRange>>);

/// The first and last key of one run, in Arrow's row format.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
struct KeyRange {
    first: Vec<u8>,
    last: Vec<u8>,
}

impl KeyOrder {
    pub(super) fn new(schema: &Schema, key: &[String]) -> Result<Self> {
        let columns = key.iter().map(|column| schema.index_of(column)).collect::<Result<Vec<_>, _>>()?;
        let converter = RowConverter::new(
            columns.iter().map(|&at| SortField::new(schema.field(at).data_type().clone())).collect(),
        )?;
        Ok(Self { runs: KeyRuns((!columns.is_empty()).then(Vec::new)), columns, converter })
    }

    /// Notes a batch that has rows.
    pub(super) fn observe(&mut self, batch: &RecordBatch) -> Result<()> {
        let Some(runs) = &mut self.runs.0 else { return Ok(()) };
        let key: Vec<&ArrayRef> = self.columns.iter().map(|&at| batch.column(at)).collect();
        let steps = batch.num_rows() - 1;
        let mut rises = BooleanBuffer::new_unset(steps);
        for column in key.iter().rev() {
            let before = column.slice(0, steps);
            let after = column.slice(1, steps);
            rises = lt(&before, &after)?.values() | &(eq(&before, &after)?.values() & &rises);
        }
        let breaks = !&rises;
        if runs.len() + breaks.count_set_bits() > MAX_RUNS || key.iter().any(|column| column.null_count() > 0) {
            self.runs = KeyRuns(None);
            return Ok(());
        }
        let inner = breaks.set_indices().flat_map(|last| [last, last + 1]);
        let ends: UInt32Array = std::iter::once(0).chain(inner).chain([steps]).map(|row| row as u32).collect();
        let ends = key.iter().map(|column| take(column, &ends, None)).collect::<Result<Vec<_>, _>>()?;
        let ends = self.converter.convert_columns(&ends)?;
        runs.extend(
            (0..ends.num_rows())
                .step_by(2)
                .map(|at| KeyRange { first: ends.row(at).data().to_vec(), last: ends.row(at + 1).data().to_vec() }),
        );
        Ok(())
    }
}

impl KeyRuns {
    /// One run that spans `all`, if none of theirs overlap.
    pub(super) fn join(all: impl IntoIterator<Item = Self>) -> Self {
        Self(all.into_iter().map(|runs| runs.0).collect::<Option<Vec<_>>>().and_then(|runs| {
            let mut runs = runs.concat();
            runs.sort();
            let span = runs
                .first()
                .zip(runs.last())
                .map(|(lowest, highest)| KeyRange { first: lowest.first.clone(), last: highest.last.clone() });
            runs.windows(2).all(|pair| pair[0].last < pair[1].first).then(|| span.into_iter().collect())
        }))
    }

    /// Whether joined runs have shown that no key is repeated.
    pub(super) fn are_distinct(&self) -> bool {
        self.0.is_some()
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use datafusion::arrow::array::Int64Array;
    use datafusion::arrow::datatypes::{DataType, Field};

    use super::*;

    /// The runs of one partition, written as batches with `;` between them. A key is `1` or `1.2`, and `_` is null.
    fn runs(partition: &str) -> KeyRuns {
        let key = ["major".to_owned(), "minor".to_owned()];
        let schema =
            Arc::new(Schema::new(key.iter().map(|name| Field::new(name, DataType::Int64, true)).collect::<Vec<_>>()));
        let mut order = KeyOrder::new(&schema, &key).unwrap();
        for batch in partition.split(';').filter(|batch| !batch.trim().is_empty()) {
            let keys = batch.split_whitespace().map(|key| key.split_once('.').unwrap_or((key, "0")));
            let major: Int64Array = keys.clone().map(|(major, _)| major.parse::<i64>().ok()).collect();
            let minor: Int64Array = keys.map(|(_, minor)| minor.parse::<i64>().ok()).collect();
            let batch = RecordBatch::try_new(schema.clone(), vec![Arc::new(major), Arc::new(minor)]).unwrap();
            order.observe(&batch).unwrap();
        }
        order.runs
    }

    /// `partitions` have `|` between them.
    #[track_caller]
    fn check(partitions: &str, is_proved: bool) {
        assert_eq!(KeyRuns::join(partitions.split('|').map(runs)).are_distinct(), is_proved, "{partitions}");
    }

    #[test]
    fn runs_that_do_not_overlap_prove_the_keys_distinct() {
        check("", true);
        check("7", true);
        check("-2 -1 0 1; 2 3", true);
        check("4 5 6 1 2 3", true);
        check("3 2 1", true);
        check("5 6 | | 1 2; 8 9", true);
        check("1.1 1.2 2.1", true);
    }

    #[test]
    fn a_repeated_key_is_never_proved_distinct() {
        check("1 2 2 3", false);
        check("1 2; 2 3", false);
        check("1 2 3 | 2", false);
        check("1.2 2.1 1.2", false);
    }

    #[test]
    fn overlapping_runs_and_nulls_prove_nothing() {
        check("1 3 5 | 2 4 6", false);
        check("1 _ 3", false);
        check("1.1 | 2._", false);
    }

    #[test]
    fn the_joined_runs_of_executors_can_be_joined_again() {
        let executor = |partitions: &str| KeyRuns::join(partitions.split('|').map(runs));
        assert!(KeyRuns::join([executor("3 4 | 1 2"), executor("5 6")]).are_distinct());
        assert!(!KeyRuns::join([executor("3 4 | 1 2"), executor("4 5")]).are_distinct());
        assert!(!KeyRuns::join([executor("1 1"), executor("5 6")]).are_distinct());
    }
}
