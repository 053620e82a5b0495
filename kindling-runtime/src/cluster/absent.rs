//! Replaces the cluster module while the feature `cluster` is off. Each entry point returns an error that names the
//! feature.

use std::sync::Arc;

use datafusion::object_store::path::Path;
use kindling_base::error::{Result, needs_feature};
use kindling_base::exec::remote::Remote;
use kindling_base::storage::Store;
use kindling_base::warnings::Warnings;

use crate::engine::session::Engine;

/// A cluster that cannot exist in this build.
#[derive(Clone)]
pub(crate) enum Cluster {}

impl Cluster {
    pub(crate) fn new(_: &str, _: &Engine, _: Store, _: Path) -> Result<Self> {
        Err(needs_feature("cluster"))
    }

    pub(crate) async fn open(&self) -> Result<()> {
        match *self {}
    }

    pub(crate) async fn close(&self) {
        match *self {}
    }

    pub(crate) fn remote(&self, _: Warnings) -> Arc<dyn Remote> {
        match *self {}
    }
}

pub(crate) async fn scheduler(_: Engine, _: String) -> Result<()> {
    Err(needs_feature("cluster"))
}

pub(crate) async fn executor(_: Engine, _: String, _: String, _: Option<u16>) -> Result<()> {
    Err(needs_feature("cluster"))
}
