//! Proves that no key repeats, at almost no cost, when keys arrive in order.
//!
//! Rows come as runs in which each key is above the one before. If no two runs overlap, all
//! keys differ. Otherwise nothing is proved, and the staged files are searched.

use datafusion::arrow::array::{ArrayRef, RecordBatch, UInt32Array};
use datafusion::arrow::buffer::BooleanBuffer;
use datafusion::arrow::compute::kernels::cmp::{eq, lt};
use datafusion::arrow::compute::take;
use datafusion::arrow::datatypes::Schema;
use datafusion::arrow::row::{OwnedRow, RowConverter, SortField};

use crate::error::Result;

const MOST_RUNS: usize = 1 << 16;

pub(super) struct KeyOrder {
    columns: Vec<usize>,
    converter: RowConverter,
    /// The first and last key of each run, or `None` once there are too many to be of use.
    runs: Option<Vec<(OwnedRow, OwnedRow)>>,
}

impl KeyOrder {
    pub(super) fn new(schema: &Schema, key: &[String]) -> Result<Self> {
        let columns = key.iter().map(|column| schema.index_of(column)).collect::<Result<Vec<_>, _>>()?;
        let converter = RowConverter::new(
            columns.iter().map(|&at| SortField::new(schema.field(at).data_type().clone())).collect(),
        )?;
        Ok(Self { runs: (!columns.is_empty()).then(Vec::new), columns, converter })
    }

    /// Notes a batch that has rows.
    pub(super) fn see(&mut self, batch: &RecordBatch) -> Result<()> {
        let Some(runs) = &mut self.runs else { return Ok(()) };
        let key: Vec<&ArrayRef> = self.columns.iter().map(|&at| batch.column(at)).collect();
        let steps = batch.num_rows() - 1;
        let mut rises = BooleanBuffer::new_unset(steps);
        for column in key.iter().rev() {
            let (before, after) = (column.slice(0, steps), column.slice(1, steps));
            rises = lt(&before, &after)?.values() | &(eq(&before, &after)?.values() & &rises);
        }
        let breaks = !&rises;
        if runs.len() + breaks.count_set_bits() > MOST_RUNS || key.iter().any(|column| column.null_count() > 0) {
            self.runs = None;
            return Ok(());
        }
        let inner = breaks.set_indices().flat_map(|last| [last, last + 1]);
        let ends: UInt32Array = std::iter::once(0).chain(inner).chain([steps]).map(|row| row as u32).collect();
        let ends = key.iter().map(|column| take(column, &ends, None)).collect::<Result<Vec<_>, _>>()?;
        let ends = self.converter.convert_columns(&ends)?;
        runs.extend((0..ends.num_rows()).step_by(2).map(|at| (ends.row(at).owned(), ends.row(at + 1).owned())));
        Ok(())
    }

    pub(super) fn all_distinct(orders: Vec<Self>) -> bool {
        let Some(runs) = orders.into_iter().map(|order| order.runs).collect::<Option<Vec<_>>>() else {
            return false;
        };
        let mut runs = runs.concat();
        runs.sort();
        runs.windows(2).all(|pair| pair[0].1 < pair[1].0)
    }
}
