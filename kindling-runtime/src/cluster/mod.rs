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
use kindling_core::words::counted;

use self::client::Scheduler;
use self::codec::Codec;
pub(crate) use self::serve::{executor, scheduler};
use crate::engine::remote::{Remote, Site};
use crate::engine::session::Engine;
use crate::error::{Kind, Result};
use crate::notes::Notes;
use crate::storage::{self, Store};

/// The most that a plan, or a batch between two processes, may be.
const MESSAGE_BYTES: usize = 1 << 30;

/// One run's use of a cluster.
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
            address.ok_or_else(|| Kind::Usage.error(format!("`{url}` is no cluster; write `df://HOST:PORT`")))?;
        Ok(Self { scheduler: Scheduler::at(address)?, codec: Arc::new(Codec::new(engine)), store, scratch })
    }

    /// Checks that the cluster can take work.
    pub(crate) fn open(&self) -> BoxFuture<'_, Result<()>> {
        Box::pin(async {
            self.scheduler.greet().await?;
            let executors = self.scheduler.await_executors().await?;
            tracing::info!("running on {}, with {}", self.scheduler, counted(executors, "executor"));
            Ok(self.store.put(&self.beacon()?, Vec::new().into()).await.map(drop)?)
        })
    }

    /// A file by which an executor knows that it sees the driver's warehouse, and not a disk of its own.
    fn beacon(&self) -> Result<Path> {
        storage::below(&self.scratch, "beacon")
    }

    /// Ends the run's jobs, and deletes its scratch folder. Whatever will not go is left for `maintain`.
    pub(crate) fn close(&self) -> BoxFuture<'_, ()> {
        Box::pin(async {
            self.scheduler.settle().await;
            _ = storage::delete_folder(&self.store, &self.scratch).await;
        })
    }

    /// For a session whose warnings go to `notes`.
    pub(crate) fn remote(&self, notes: Notes) -> Arc<dyn Remote> {
        let (store, scratch) = (self.store.clone(), self.scratch.clone());
        let site = Site { store, runtime: tokio::runtime::Handle::current(), notes, scratch };
        Arc::new(planner::Planner { cluster: self.clone(), site })
    }
}
