//! What a query needs so that other processes can run it. The `cluster` module does the sending.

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
use crate::storage::Store;
use crate::warnings::Warnings;

/// Runs a session's queries somewhere else.
pub trait Remote: Send + Sync {
    /// A plan that has the optimized `query` run there and gives its rows, or `None` if it must run here.
    fn plan<'a>(
        &'a self,
        query: &'a LogicalPlan,
        state: &'a SessionState,
    ) -> BoxFuture<'a, Result<Option<Arc<dyn ExecutionPlan>>>>;

    /// The outcome of `task` on each partition of the optimized `query`, or `None` if that must run here.
    fn run<'a>(
        &'a self,
        query: &'a LogicalPlan,
        state: &'a SessionState,
        task: &'a dyn RemoteTask,
    ) -> BoxFuture<'a, Result<Option<Vec<String>>>>;

    fn environment(&self) -> &TaskEnvironment;
}

/// The store, runtime and scratch folder with which one process runs its part of a query.
#[derive(Clone)]
pub struct TaskEnvironment {
    pub store: Store,
    pub runtime: Handle,
    pub warnings: Warnings,
    /// A folder that every process sees, until the run ends.
    pub scratch: Path,
}

/// Consumes one partition's rows where they are computed, so that only a summary travels, as JSON.
///
/// It may be run again on the same rows, and only one run's result is used. So its side effects must stay invisible
/// until the driver commits them.
pub trait RemoteTask: Any + Debug + Send + Sync {
    fn run(&self, rows: SendableRecordBatchStream, environment: TaskEnvironment) -> BoxFuture<'_, Result<String>>;
}

/// Some rows of a feed, in a form that can be sent. They are the same each time it is opened.
pub trait InputSplit: Any + Send + Sync {
    fn open(&self, environment: TaskEnvironment) -> Result<Arc<dyn Feed>>;
}

/// A session's remote, among its extensions.
pub struct Extension(pub Arc<dyn Remote>);

/// What runs the queries of `frame`'s session, unless this process does.
pub fn of(frame: &DataFrame) -> Option<Arc<dyn Remote>> {
    Some(frame.clone().into_parts().0.config().get_extension::<Extension>()?.0.clone())
}

impl dyn Remote {
    /// The outcome of `task` on each partition of `frame`, in their order, or `None` if that cannot be sent.
    pub async fn dispatch<T: DeserializeOwned>(
        &self,
        frame: &DataFrame,
        task: impl RemoteTask,
    ) -> Result<Option<Vec<T>>> {
        let (state, query) = frame.clone().into_parts();
        let Some(outcomes) = self.run(&state.optimize(&query)?, &state, &task).await? else { return Ok(None) };
        Ok(Some(outcomes.iter().map(|outcome| serde_json::from_str(outcome)).collect::<Result<_, _>>()?))
    }
}
