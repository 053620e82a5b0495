//! A pipeline with everything decided: attributes, then the settings, then code.

pub(crate) mod monitoring;
mod places;
mod problems;
pub(crate) mod registry;
mod rewiring;
mod settings;
mod settings_entities;
mod settings_pipes;
mod settings_rules;
mod yaml;

use std::collections::{BTreeMap, HashMap};
use std::path::PathBuf;
use std::sync::Arc;

use datafusion::logical_expr::ScalarUDF;
use datafusion::object_store::path::Path;
use kindling_core::entity::{Entity, Kind as EntityKind};
use kindling_core::graph::Graph;
use kindling_core::id::EntityId;
use kindling_core::pipe::{Pipe, Write};
use kindling_core::source::Subscription;

use self::monitoring::Monitoring;
use self::registry::{Code, Registry};
use self::settings::Draft;
use crate::engine::meter::Meters;
use crate::engine::session::Engine;
use crate::error::{Error, Kind, Result};
use crate::intercept::builtins::Built;
use crate::intercept::chain::{Acts, Link};
use crate::intercept::hook::Hook;
use crate::rules::node::GatePlanner;
use crate::signals::Listener;
use crate::storage::{self, Store};

/// What code and the command line have said of a pipeline.
#[derive(Clone, Default)]
pub(crate) struct Setup {
    /// The name and version of the package that has `main!`.
    pub(crate) package: Option<(&'static str, &'static str)>,
    pub(crate) warehouse: Option<String>,
    pub(crate) settings: Option<PathBuf>,
    pub(crate) profile: Option<String>,
    pub(crate) sources: Vec<(String, String)>,
    pub(crate) connectors: Vec<(String, Arc<dyn crate::connect::Source>)>,
    pub(crate) sinks: Vec<(String, Arc<dyn crate::connect::Sink>)>,
    pub(crate) memory_limit: Option<u64>,
    pub(crate) interceptors: Vec<(String, Link)>,
    pub(crate) listeners: Vec<Listener>,
    pub(crate) functions: Vec<ScalarUDF>,
    pub(crate) store_layer: Option<Arc<dyn Fn(Store) -> Store + Send + Sync>>,
    /// Where a display of progress wants each running pipe's meter.
    pub(crate) meters: Option<Meters>,
    /// Whether standard output is JSON or CSV, into which nothing else may be printed.
    pub(crate) stdout_is_data: bool,
    /// Whether this is a test of one pipe, which is to touch nothing outside its folder.
    pub(crate) sealed: bool,
}

/// What a failed rule does to its pipe, if its action is `fail`.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum OnFailure {
    #[default]
    Fail,
    Warn,
    /// This many checks in a run only warn.
    Tolerate(usize),
}

pub(crate) struct Project {
    pub(crate) graph: Graph,
    pub(crate) code: Code,
    /// The interceptors of each pipe, by its id.
    pub(crate) links: HashMap<String, Vec<Link>>,
    pub(crate) setup: Setup,
    pub(crate) params: BTreeMap<String, String>,
    pub(crate) on_failure: OnFailure,
    pub(crate) checks_log: Option<PathBuf>,
    pub(crate) monitoring: Monitoring,
    pub(crate) stall_after: std::time::Duration,
    pub(crate) warnings: Vec<String>,
    warehouse: Path,
    storage: storage::Options,
}

/// The name that the user started this program by, which is the pipeline's too.
pub(crate) fn program() -> String {
    let path = PathBuf::from(std::env::args_os().next().unwrap_or_default());
    path.file_stem().map_or("pipeline".into(), |name| name.to_string_lossy().into_owned())
}

/// One error for all `problems`.
pub(crate) fn usage(problems: Vec<String>) -> Error {
    Kind::Usage.error(match &problems[..] {
        [only] => only.clone(),
        _ => format!("the pipeline has {} problems:\n  - {}", problems.len(), problems.join("\n  - ")),
    })
}

impl Project {
    pub(crate) fn new(registry: &Registry, setup: &Setup) -> Result<Self> {
        let mut draft = Draft {
            entities: registry.entities.clone(),
            pipes: registry.pipes.clone(),
            code: registry.code.clone(),
            package: setup.package.or(registry.pipes.iter().map(|pipe| pipe.package).min()).unwrap_or_default(),
            ..Draft::default()
        };
        settings::apply(&mut draft, setup)?;
        rewiring::apply(&mut draft, setup)?;
        let Draft {
            entities,
            pipes,
            code,
            stall_after,
            warehouse,
            storage,
            params,
            on_failure,
            checks_log,
            monitoring,
            mut warnings,
            package: _,
        } = draft;
        if pipes.is_empty() {
            return Err(no_pipes(""));
        }
        let graph = Graph::new(entities, pipes).map_err(usage)?;
        let problems: Vec<_> = registry.problems.iter().cloned().chain(problems::of(&graph)).collect();
        if !problems.is_empty() {
            return Err(usage(problems));
        }
        let patterns = registry
            .pattern_hooks
            .iter()
            .map(|(pattern, _)| *pattern)
            .chain(setup.interceptors.iter().map(|(pattern, _)| pattern.as_str()));
        let unmatched = patterns.filter(|pattern| !graph.pipes().iter().any(|pipe| pipe.matches(pattern)));
        warnings.extend(unmatched.map(|pattern| format!("the interceptor pattern `{pattern}` matches no pipe")));
        let unguarded = graph.pipes().iter().filter(|pipe| {
            graph.entity(&pipe.output).full_refresh == Some(false) && write_of(&graph, pipe) == Write::Replace
        });
        warnings.extend(unguarded.map(|pipe| {
            format!("`{}` has `full_refresh = false`, but `{}` replaces its rows at each run", pipe.output, pipe.id)
        }));
        let project = Self {
            links: graph.pipes().iter().map(|pipe| (pipe.id.clone(), links(pipe, registry, setup))).collect(),
            warehouse: storage::locate(setup.warehouse.as_deref().or(warehouse.as_deref()).unwrap_or("warehouse"))?,
            stall_after: stall_after.unwrap_or(std::time::Duration::from_secs(300)),
            code,
            storage,
            setup: setup.clone(),
            graph,
            params,
            on_failure,
            checks_log,
            monitoring,
            warnings,
        };
        let problems = places::problems(&project)?;
        if problems.is_empty() { Ok(project) } else { Err(usage(problems)) }
    }

    /// The same project, with its entities and pipes as `change` leaves them.
    pub(crate) fn recast(self, change: impl FnOnce(&mut Vec<Entity>, &mut Vec<Pipe>) -> Result<()>) -> Result<Self> {
        let (mut entities, mut pipes) = (self.graph.entities().cloned().collect(), self.graph.pipes().to_vec());
        change(&mut entities, &mut pipes)?;
        Ok(Self { graph: Graph::new(entities, pipes).map_err(usage)?, ..self })
    }

    /// A new connection to the disk and the buckets.
    pub(crate) fn store(&self) -> Store {
        self.setup.store_layer.iter().fold(storage::open(self.storage.clone()), |store, layer| layer(store))
    }

    /// What makes sessions over `store`, with the pipeline's functions and its memory limit.
    pub(crate) fn engine(&self, store: &Store) -> Result<Engine> {
        Engine::new(store, self.setup.memory_limit, Arc::new(GatePlanner), self.setup.functions.clone())
    }

    /// Where the table of `entity` is.
    pub(crate) fn root(&self, entity: &Entity) -> Result<Path> {
        let (layer, name) = entity.id.parts();
        match &entity.kind {
            EntityKind::Table { path: Some(path) } => storage::locate(path),
            _ => storage::below(&self.warehouse, &format!("{layer}/{name}")),
        }
    }

    /// The place of `entity`, as the user would type it.
    pub(crate) fn location(&self, entity: &Entity) -> Result<Option<String>> {
        Ok(match &entity.kind {
            EntityKind::Source(source) => {
                (!source.path.is_empty()).then(|| crate::secrets::redact(&source.path).into())
            }
            EntityKind::Table { .. } => Some(storage::shown(&self.root(entity)?)),
            EntityKind::View { .. } => None,
        })
    }

    /// The place of `entity` as other tools know it: the system that holds it, and its name there.
    pub(crate) fn address(&self, entity: &Entity) -> Result<Option<(String, String)>> {
        Ok(match &entity.kind {
            EntityKind::Source(source) if let Some(Subscription::Topics(topics)) = &source.intake.subscription => {
                Some((format!("kafka://{}", source.path.split(',').next().unwrap_or_default()), topics.join(",")))
            }
            EntityKind::Source(source) if source.format.is_connected() => None,
            EntityKind::Source(source) => Some(storage::address(&storage::locate(&source.path)?)),
            EntityKind::Table { .. } => Some(storage::address(&self.root(entity)?)),
            EntityKind::View { .. } => None,
        })
    }

    /// The folder of the layer `kindling`.
    pub(crate) fn own_root(&self) -> Result<Path> {
        storage::below(&self.warehouse, "kindling")
    }

    /// Where each run on a cluster has a folder, until it ends.
    pub(crate) fn scratch_root(&self) -> Result<Path> {
        storage::below(&self.own_root()?, "_scratch")
    }

    fn quarantines(&self) -> Result<Path> {
        storage::below(&self.warehouse, "quarantine")
    }

    pub(crate) fn quarantine_root(&self, output: &EntityId) -> Result<Path> {
        storage::below(&self.quarantines()?, &output.parameter())
    }

    pub(crate) fn write_of(&self, pipe: &Pipe) -> Write {
        write_of(&self.graph, pipe)
    }

    /// Whether `entity` has one row for each value of its `merge_columns`.
    pub(crate) fn is_keyed(&self, entity: &Entity) -> bool {
        let keeps_repeats =
            |pipe| matches!(self.write_of(pipe), Write::Append | Write::History | Write::ReplacePartitions);
        !entity.merge_columns.is_empty() && !self.graph.producer(&entity.id).is_some_and(keeps_repeats)
    }
}

fn write_of(graph: &Graph, pipe: &Pipe) -> Write {
    pipe.write_to(!graph.entity(&pipe.output).merge_columns.is_empty())
}

/// The error for a program, or a `module` of it, with nothing to run.
pub(crate) fn no_pipes(module: &str) -> Error {
    let place = if module.is_empty() { String::new() } else { format!(" in `{module}`") };
    Kind::Usage.error(format!(
        "no pipes found{place}; put #[pipe] on a function, and if they are in a library, add `use that_crate as _;` to the program"
    ))
}

fn links(pipe: &Pipe, registry: &Registry, setup: &Setup) -> Vec<Link> {
    let own = registry.pipe_hooks.get(&pipe.id).map_or(&[][..], Vec::as_slice);
    let is_own = |hook: &Hook| own.iter().any(|own| own.before == hook.before && own.function.id == hook.function.id);
    let by_pattern = registry
        .pattern_hooks
        .iter()
        .filter(|(pattern, hook)| pipe.matches(pattern) && !is_own(hook))
        .map(|(_, hook)| hook);
    let hooks = own.iter().chain(by_pattern).map(|hook| Link {
        name: Some(hook.name.clone()),
        custom: true,
        acts: if hook.before { Acts::Before } else { Acts::After },
        interceptor: Arc::new(hook.clone()),
    });
    let builtins = Built::all(pipe).map(|built| Link {
        name: Some(built.name().into()),
        custom: false,
        acts: Acts::After,
        interceptor: Arc::new(built),
    });
    let in_code = setup.interceptors.iter().filter(|(pattern, _)| pipe.matches(pattern)).map(|(_, link)| link.clone());
    builtins.chain(hooks).chain(in_code).collect()
}
