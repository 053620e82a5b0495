//! How much a table or a query holds, and how work is cut by that.

use datafusion::arrow::datatypes::Schema;
use datafusion::common::Statistics;
use datafusion::common::stats::Precision;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::datasource::empty::EmptyTable;
use datafusion::datasource::source_as_provider;
use datafusion::logical_expr::LogicalPlan;

/// About how many bytes of rows one compressed byte holds.
pub const COMPRESSION_RATIO: u64 = 4;

/// About how much `query` reads. It is zero only if there is nothing.
pub fn bytes_read(query: &LogicalPlan) -> usize {
    let mut bytes = 0;
    let _ = query.apply_with_subqueries(|node| {
        if let LogicalPlan::TableScan(scan) = node
            && let Ok(table) = source_as_provider(&scan.source)
            && !table.is::<EmptyTable>()
        {
            bytes += table.statistics().and_then(|known| known.total_byte_size.get_value().copied()).unwrap_or(1);
        }
        Ok(TreeNodeRecursion::Continue)
    });
    bytes
}

/// The statistics by which a table tells [`bytes_read`] its size.
pub fn statistics(schema: &Schema, bytes: usize) -> Statistics {
    Statistics::new_unknown(schema).with_total_byte_size(Precision::Inexact(bytes))
}

/// Cuts `items` into at most `count` runs of about the same `size`, in their order.
pub fn split_by_size<T>(items: &[T], count: usize, size: impl Fn(&T) -> u64) -> Vec<&[T]> {
    let share = items.iter().map(&size).sum::<u64>() / count.max(1) as u64 + 1;
    let mut before = 0;
    let is_same_run = |item: &T, next: &T| {
        let own = (before + size(item) / 2) / share;
        before += size(item);
        own == (before + size(next) / 2) / share
    };
    items.chunk_by(is_same_run).collect()
}
