//! The connectors of a run. Each is made when it is first needed, and kept between batches.

use std::collections::HashMap;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Mutex};

use kindling_core::entity::Entity;
use kindling_core::id::EntityId;
use kindling_core::source::{self, Format};

use crate::Locked;
use crate::connect::{self, Sink, Source};
use crate::error::{Error, Result};
use crate::project::Project;
use crate::project::registry::Factory;

#[derive(Default)]
pub(super) struct Connections {
    /// Each pipe is at a cursor of its own, so it has its own connection.
    sources: Mutex<HashMap<(String, EntityId), Arc<dyn Source>>>,
    sinks: Mutex<HashMap<EntityId, Arc<dyn Sink>>>,
}

impl Connections {
    pub(super) fn source(
        &self,
        project: &Project,
        pipe: &str,
        entity: &Entity,
        source: &source::Source,
    ) -> Result<Arc<dyn Source>> {
        kept(&self.sources, (pipe.to_owned(), entity.id.clone()), || match source.format {
            Format::Custom => make(&project.code.sources[&entity.id]),
            _ => connect::built_in(entity, source),
        })
    }

    pub(super) fn sink(&self, project: &Project, entity: &Entity) -> Result<Arc<dyn Sink>> {
        kept(&self.sinks, entity.id.clone(), || make(&project.code.sinks[&entity.id]))
    }
}

fn kept<K: Eq + std::hash::Hash, V: Clone>(
    all: &Mutex<HashMap<K, V>>,
    key: K,
    make: impl FnOnce() -> Result<V>,
) -> Result<V> {
    let known = all.locked().get(&key).cloned();
    known.map_or_else(|| make().map(|made| all.locked().entry(key).or_insert(made).clone()), Ok)
}

fn make<T: ?Sized>(factory: &Factory<T>) -> Result<Arc<T>> {
    catch_unwind(AssertUnwindSafe(|| factory())).map_err(Error::from_panic)
}
