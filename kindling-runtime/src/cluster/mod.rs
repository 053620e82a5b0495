//! Runs a pipe's queries on Ballista, with the scheduler and the executors in the user's own binary.
//!
//! The driver plans as it always does. `planner` swaps each step that only one process could run for a `node`,
//! `codec` turns the plan into bytes, and `job` submits it and takes in what comes back: file lists and counts.
//! Ballista cuts the plan into stages, shuffles between them, and runs a lost task again.

mod build;
mod client;
mod codec;
mod failure;
mod job;
mod node;
mod planner;
mod serve;
mod stages;
mod task;
mod tickets;

use std::sync::Arc;

use datafusion::object_store::ObjectStoreExt;
use datafusion::object_store::path::Path;
use futures::future::BoxFuture;
use kindling_base::error::{ErrorKind, Result};
use kindling_base::exec::remote::{Remote, TaskEnvironment};
use kindling_base::storage::{self, Store};
use kindling_base::warnings::Warnings;
use kindling_core::words::counted;

use self::client::Scheduler;
use self::codec::Codec;
use crate::engine::session::Engine;

pub(crate) use self::serve::{executor, scheduler};

/// The greatest size of a plan, or of a batch that is sent between two processes.
const MAX_MESSAGE_BYTES: usize = 1 << 30;

/// One run's connection to a cluster.
#[derive(Clone)]
pub(crate) struct Cluster {
    scheduler: Scheduler,
    codec: Arc<Codec>,
    store: Store,
    scratch: Path,
}

impl Cluster {
    /// `scratch` is a folder in the warehouse that is this run's alone.
    pub(crate) fn new(url: &str, engine: &Engine, store: Store, scratch: Path) -> Result<Self> {
        let address = url.strip_prefix("df://").map(|address| address.trim_end_matches('/'));
        let address =
            address.ok_or_else(|| ErrorKind::Usage.error(format!("`{url}` is no cluster; write `df://HOST:PORT`")))?;
        Ok(Self { scheduler: Scheduler::at(address)?, codec: Arc::new(Codec::new(engine)), store, scratch })
    }

    /// Checks that the cluster can take work.
    pub(crate) fn open(&self) -> BoxFuture<'_, Result<()>> {
        Box::pin(async {
            self.scheduler.handshake().await?;
            let executors = self.scheduler.await_executors().await?;
            tracing::info!("running on {}, with {}", self.scheduler, counted(executors, "executor"));
            Ok(self.store.put(&self.warehouse_marker()?, Vec::new().into()).await.map(drop)?)
        })
    }

    /// The path of a marker file. An executor that finds it sees the driver's warehouse, and not a disk of its own.
    fn warehouse_marker(&self) -> Result<Path> {
        storage::below(&self.scratch, "beacon")
    }

    /// Ends the run's jobs, and deletes its scratch folder. What cannot be deleted is left for `maintain`.
    pub(crate) fn close(&self) -> BoxFuture<'_, ()> {
        Box::pin(async {
            self.scheduler.await_cleanup().await;
            _ = storage::delete_folder(&self.store, &self.scratch).await;
        })
    }

    /// Returns the remote planner for a session whose warnings go to `warnings`.
    pub(crate) fn remote(&self, warnings: Warnings) -> Arc<dyn Remote> {
        let store = self.store.clone();
        let scratch = self.scratch.clone();
        let environment = TaskEnvironment { store, runtime: tokio::runtime::Handle::current(), warnings, scratch };
        Arc::new(planner::Planner { cluster: self.clone(), environment })
    }
}
