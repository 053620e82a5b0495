//! What a query needs so that other processes can run it. The `cluster` module does the sending.
#![cfg_attr(not(feature = "cluster"), expect(dead_code, reason = "only a cluster asks for these"))]

use std::any::Any;
use std::fmt::Debug;
use std::sync::Arc;

use datafusion::execution::{SendableRecordBatchStream, SessionState};
use datafusion::logical_expr::LogicalPlan;
use datafusion::object_store::path::Path;
use datafusion::physical_plan::ExecutionPlan;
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
    /// A plan that has the optimized `query` run there and gives its rows, or `None` if it must run here.
    fn plan<'a>(
        &'a self,
        query: &'a LogicalPlan,
        state: &'a SessionState,
    ) -> BoxFuture<'a, Result<Option<Arc<dyn ExecutionPlan>>>>;

    /// The outcome of `errand` on each partition of the optimized `query`, or `None` if that must run here.
    fn run<'a>(
        &'a self,
        query: &'a LogicalPlan,
        state: &'a SessionState,
        errand: &'a dyn Errand,
    ) -> BoxFuture<'a, Result<Option<Vec<String>>>>;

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

/// Consumes one partition's rows where they are computed, so that only a summary travels, as JSON.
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
        let Some(outcomes) = self.run(&state.optimize(&query)?, &state, &errand).await? else { return Ok(None) };
        Ok(Some(outcomes.iter().map(|outcome| serde_json::from_str(outcome)).collect::<Result<_, _>>()?))
    }
}
