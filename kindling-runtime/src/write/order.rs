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
use serde::{Deserialize, Serialize};

use crate::error::Result;

const MOST_RUNS: usize = 1 << 16;

pub(super) struct KeyOrder {
    columns: Vec<usize>,
    converter: RowConverter,
    pub(super) runs: Runs,
}

/// The first and last key of each run, in the row format. `None` once they can prove nothing.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Runs(Option<Vec<(Vec<u8>, Vec<u8>)>>);

impl KeyOrder {
    pub(super) fn new(schema: &Schema, key: &[String]) -> Result<Self> {
        let columns = key.iter().map(|column| schema.index_of(column)).collect::<Result<Vec<_>, _>>()?;
        let converter = RowConverter::new(
            columns.iter().map(|&at| SortField::new(schema.field(at).data_type().clone())).collect(),
        )?;
        Ok(Self { runs: Runs((!columns.is_empty()).then(Vec::new)), columns, converter })
    }

    /// Notes a batch that has rows.
    pub(super) fn see(&mut self, batch: &RecordBatch) -> Result<()> {
        let Some(runs) = &mut self.runs.0 else { return Ok(()) };
        let key: Vec<&ArrayRef> = self.columns.iter().map(|&at| batch.column(at)).collect();
        let steps = batch.num_rows() - 1;
        let mut rises = BooleanBuffer::new_unset(steps);
        for column in key.iter().rev() {
            let (before, after) = (column.slice(0, steps), column.slice(1, steps));
            rises = lt(&before, &after)?.values() | &(eq(&before, &after)?.values() & &rises);
        }
        let breaks = !&rises;
        if runs.len() + breaks.count_set_bits() > MOST_RUNS || key.iter().any(|column| column.null_count() > 0) {
            self.runs = Runs(None);
            return Ok(());
        }
        let inner = breaks.set_indices().flat_map(|last| [last, last + 1]);
        let ends: UInt32Array = std::iter::once(0).chain(inner).chain([steps]).map(|row| row as u32).collect();
        let ends = key.iter().map(|column| take(column, &ends, None)).collect::<Result<Vec<_>, _>>()?;
        let ends = self.converter.convert_columns(&ends)?;
        runs.extend(
            (0..ends.num_rows()).step_by(2).map(|at| (ends.row(at).data().to_vec(), ends.row(at + 1).data().to_vec())),
        );
        Ok(())
    }
}

impl Runs {
    /// One run that spans `all`, if none of theirs overlap.
    pub(super) fn join(all: impl IntoIterator<Item = Self>) -> Self {
        Self(all.into_iter().map(|runs| runs.0).collect::<Option<Vec<_>>>().and_then(|runs| {
            let mut runs = runs.concat();
            runs.sort();
            let span = runs.first().zip(runs.last()).map(|(first, last)| (first.0.clone(), last.1.clone()));
            runs.windows(2).all(|pair| pair[0].1 < pair[1].0).then(|| span.into_iter().collect())
        }))
    }

    /// Whether joined runs have shown that no key is repeated.
    pub(super) fn are_distinct(&self) -> bool {
        self.0.is_some()
    }
}
