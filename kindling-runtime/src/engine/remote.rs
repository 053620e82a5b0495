//! What a query needs so that other processes can run it. The `cluster` module does the sending.
#![cfg_attr(not(feature = "cluster"), expect(dead_code, reason = "only a cluster asks for these"))]

use std::any::Any;
use std::fmt::Debug;
use std::sync::Arc;

use datafusion::arrow::array::AsArray;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::datasource::empty::EmptyTable;
use datafusion::datasource::source_as_provider;
use datafusion::execution::{SendableRecordBatchStream, SessionState};
use datafusion::logical_expr::LogicalPlan;
use datafusion::object_store::path::Path;
use datafusion::physical_plan::{ExecutionPlan, collect};
use datafusion::prelude::DataFrame;
use futures::future::BoxFuture;
use serde::de::DeserializeOwned;
use tokio::runtime::Handle;

use super::feed::Feed;
use crate::error::Result;
use crate::notes::Notes;
use crate::storage::Store;

/// Runs a session's queries somewhere else.
pub(crate) trait Remote: Send + Sync {
    /// A plan that has the optimized `query` run there, or `None` if it must run here. It gives the rows, or with
    /// an `errand` one outcome for each partition: JSON, in its first column.
    fn plan<'a>(
        &'a self,
        query: &'a LogicalPlan,
        state: &'a SessionState,
        errand: Option<Arc<dyn Errand>>,
    ) -> BoxFuture<'a, Result<Option<Arc<dyn ExecutionPlan>>>>;

    fn site(&self) -> &Site;
}

/// What one process has for its share of a query.
#[derive(Clone)]
pub(crate) struct Site {
    pub(crate) store: Store,
    pub(crate) runtime: Handle,
    pub(crate) notes: Notes,
    /// A folder that every process sees, until the run ends.
    pub(crate) scratch: Path,
}

/// Consumes one partition's rows where they are computed, so that only a summary travels.
///
/// It may be run again on the same rows. Only one outcome counts, so it must leave nothing that counts by itself.
pub(crate) trait Errand: Any + Debug + Send + Sync {
    fn run(&self, rows: SendableRecordBatchStream, site: Site) -> BoxFuture<'_, Result<String>>;
}

/// Some rows of a feed, in a form that can be sent. They are the same each time it is opened.
pub(crate) trait Portion: Any + Send + Sync {
    fn open(&self, site: Site) -> Result<Arc<dyn Feed>>;
}

/// A session's remote, among its extensions.
pub(super) struct Extension(pub(super) Arc<dyn Remote>);

/// What runs the queries of `frame`'s session, unless this process does.
pub(crate) fn of(frame: &DataFrame) -> Option<Arc<dyn Remote>> {
    Some(frame.clone().into_parts().0.config().get_extension::<Extension>()?.0.clone())
}

impl dyn Remote {
    /// The outcome of `errand` on each partition of `frame`, in their order, or `None` if that cannot be sent.
    pub(crate) async fn dispatch<T: DeserializeOwned>(
        &self,
        frame: &DataFrame,
        errand: impl Errand,
    ) -> Result<Option<Vec<T>>> {
        let (state, query) = frame.clone().into_parts();
        let Some(job) = self.plan(&state.optimize(&query)?, &state, Some(Arc::new(errand))).await? else {
            return Ok(None);
        };
        let batches = collect(job, state.task_ctx()).await?;
        let outcomes = batches.iter().flat_map(|batch| batch.column(0).as_string::<i32>().iter().flatten());
        Ok(Some(outcomes.map(serde_json::from_str).collect::<Result<_, _>>()?))
    }
}

/// About how much `query` reads. It is zero only if there is nothing.
pub(crate) fn bytes_read(query: &LogicalPlan) -> usize {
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
pub(crate) fn sized(schema: &datafusion::arrow::datatypes::Schema, bytes: usize) -> datafusion::common::Statistics {
    let bytes = datafusion::common::stats::Precision::Inexact(bytes);
    datafusion::common::Statistics::new_unknown(schema).with_total_byte_size(bytes)
}

/// Cuts `items` into at most `count` runs of about the same `size`, in their order.
pub(crate) fn runs<T>(items: &[T], count: usize, size: impl Fn(&T) -> u64) -> Vec<&[T]> {
    let share = items.iter().map(&size).sum::<u64>() / count.max(1) as u64 + 1;
    let mut before = 0;
    let is_same_run = |item: &T, next: &T| {
        let own = (before + size(item) / 2) / share;
        before += size(item);
        own == (before + size(next) / 2) / share
    };
    items.chunk_by(is_same_run).collect()
}
