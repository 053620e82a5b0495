//! Stands in for the cluster while its feature is off, and says so.

use std::sync::Arc;

use datafusion::object_store::path::Path;

use crate::engine::remote::Remote;
use crate::engine::session::Engine;
use crate::error::{Result, needs_feature};
use crate::notes::Notes;
use crate::storage::Store;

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

    pub(crate) fn remote(&self, _: Notes) -> Arc<dyn Remote> {
        match *self {}
    }
}

pub(crate) async fn scheduler(_: Engine, _: String) -> Result<()> {
    Err(needs_feature("cluster"))
}

pub(crate) async fn executor(_: Engine, _: String, _: String, _: Option<u16>) -> Result<()> {
    Err(needs_feature("cluster"))
}
