//! The connectors of a run. Each is made when it is first needed, and kept between batches.

use std::collections::HashMap;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Mutex};

use kindling_base::Locked;
use kindling_base::error::{Error, Result};
use kindling_connectors::export::{Position, Target};
use kindling_connectors::{Sink, Source};
use kindling_core::entity::Entity;
use kindling_core::id::EntityId;
use kindling_core::source::{self, Format};
use kindling_databases::Database;
use kindling_databases::server::Server;

use crate::declare::Project;
use crate::declare::registry::Factory;

/// The sources and sinks that a run has connected to.
#[derive(Default)]
pub(crate) struct Connections {
    /// Each pipe is at a cursor of its own, so it has its own connection.
    sources: Mutex<HashMap<(String, EntityId), Arc<dyn Source>>>,
    servers: Mutex<HashMap<(String, EntityId), Arc<dyn Server>>>,
    sinks: Mutex<HashMap<EntityId, Arc<dyn Sink>>>,
    /// The exports whose last update went well, by their table and their position in its list.
    pub(crate) exports: Mutex<HashMap<(EntityId, usize), OpenExport>>,
}

/// The target of an export, and the version that it has.
pub(crate) struct OpenExport {
    pub(crate) target: Box<dyn Target>,
    pub(crate) position: Position,
}

impl Connections {
    pub(crate) fn source(
        &self,
        project: &Project,
        pipe: &str,
        entity: &Entity,
        source: &source::Source,
    ) -> Result<Arc<dyn Source>> {
        get_or_make(&self.sources, (pipe.to_owned(), entity.id.clone()), || {
            if source.format == Format::Custom {
                make(&project.code.sources[&entity.id])
            } else {
                kindling_connectors::built_in(entity, source)
            }
        })
    }

    /// The database of `entity`, with a snapshot of its own.
    pub(crate) fn database(&self, pipe: &str, entity: &Entity, source: &source::Source) -> Result<Database> {
        get_or_make(&self.servers, (pipe.to_owned(), entity.id.clone()), || kindling_databases::server(source))
            .map(Database::new)
    }

    pub(crate) fn sink(&self, project: &Project, entity: &Entity) -> Result<Arc<dyn Sink>> {
        get_or_make(&self.sinks, entity.id.clone(), || make(&project.code.sinks[&entity.id]))
    }
}

fn get_or_make<K: Eq + std::hash::Hash, V: Clone>(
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
