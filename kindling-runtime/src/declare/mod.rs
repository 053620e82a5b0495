//! A pipeline with everything decided: attributes, then the settings, then code.

pub(crate) mod forgotten;
mod overrides;
mod places;
mod problems;
pub(crate) mod registry;
pub(crate) mod settings;

use std::collections::{BTreeMap, HashMap};
use std::path::PathBuf;
use std::sync::Arc;

use datafusion::logical_expr::ScalarUDF;
use datafusion::object_store::path::Path;
use kindling_base::error::{Error, ErrorKind, Result};
use kindling_base::storage::{self, Store};
use kindling_core::entity::{Entity, Kind as EntityKind};
use kindling_core::graph::Graph;
use kindling_core::id::EntityId;
use kindling_core::pipe::Pipe;
use kindling_core::source::{Subscription, bare_url};
use kindling_core::wiring::ColumnList;
use kindling_core::write::Write;

use self::registry::{Registry, UserFunctions};
use self::settings::Draft;
use self::settings::monitoring::Monitoring;
use crate::delta::scan::FileList;
use crate::engine::meter::Meters;
use crate::engine::session::{Engine, Extension};
use crate::intercept::builtins::BuiltinInterceptor;
use crate::intercept::chain::{InterceptorSide, NamedInterceptor};
use crate::intercept::hook::Hook;
use crate::judge::node::GatePlanner;
use crate::judge::pushdown::PushThroughGates;
use crate::signals::Listener;

/// The options that calls on `Pipeline` and the command line have set.
#[derive(Clone, Default)]
pub(crate) struct Setup {
    /// The name and version of the package that has `main!`.
    pub(crate) package: Option<(&'static str, &'static str)>,
    pub(crate) warehouse: Option<String>,
    pub(crate) settings: Option<PathBuf>,
    pub(crate) profile: Option<String>,
    pub(crate) sources: Vec<(String, String)>,
    pub(crate) connectors: Vec<(String, Arc<dyn kindling_connectors::Source>)>,
    pub(crate) sinks: Vec<(String, Arc<dyn kindling_connectors::Sink>)>,
    pub(crate) memory_limit: Option<u64>,
    pub(crate) interceptors: Vec<(String, NamedInterceptor)>,
    pub(crate) listeners: Vec<Listener>,
    pub(crate) functions: Vec<ScalarUDF>,
    pub(crate) store_layer: Option<Arc<dyn Fn(Store) -> Store + Send + Sync>>,
    /// Where each running pipe puts its meter, if progress is displayed.
    pub(crate) meters: Option<Meters>,
    /// Whether standard output is JSON or CSV, into which nothing else may be printed.
    pub(crate) stdout_is_data: bool,
    /// Whether this is a test of one pipe, which is to touch nothing outside its folder.
    pub(crate) isolated: bool,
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

/// A checked pipeline, with its settings applied.
pub(crate) struct Project {
    pub(crate) graph: Graph,
    pub(crate) code: UserFunctions,
    /// The interceptors of each pipe, by its id.
    pub(crate) interceptors: HashMap<String, Vec<NamedInterceptor>>,
    /// What the compiler knows of each entity's columns, by its id.
    pub(crate) compiled_columns: HashMap<&'static str, &'static ColumnList<'static>>,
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
    ErrorKind::Usage.error(match &problems[..] {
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
        overrides::apply(&mut draft, setup)?;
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
            settings_file: _,
        } = draft;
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
        let always_replaced = graph.pipes().iter().filter(|pipe| {
            graph.entity(&pipe.output).full_refresh == Some(false) && write_of(&graph, pipe).replaces_all()
        });
        warnings.extend(always_replaced.map(|pipe| {
            format!("`{}` has `full_refresh = false`, but `{}` replaces its rows at each run", pipe.output, pipe.id)
        }));
        let project = Self {
            interceptors: graph
                .pipes()
                .iter()
                .map(|pipe| (pipe.id.clone(), interceptors_of(pipe, registry, setup)))
                .collect(),
            warehouse: storage::locate(setup.warehouse.as_deref().or(warehouse.as_deref()).unwrap_or("warehouse"))?,
            stall_after: stall_after.unwrap_or(std::time::Duration::from_secs(300)),
            code,
            storage,
            compiled_columns: registry.columns.clone(),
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
    pub(crate) fn with_declarations(
        self,
        change: impl FnOnce(&mut Vec<Entity>, &mut Vec<Pipe>) -> Result<()>,
    ) -> Result<Self> {
        let mut entities = self.graph.entities().cloned().collect();
        let mut pipes = self.graph.pipes().to_vec();
        change(&mut entities, &mut pipes)?;
        Ok(Self { graph: Graph::new(entities, pipes).map_err(usage)?, ..self })
    }

    /// A new connection to the disk and the buckets.
    pub(crate) fn store(&self) -> Store {
        self.setup.store_layer.iter().fold(storage::open(self.storage.clone()), |store, layer| layer(store))
    }

    /// What makes sessions over `store`, with the pipeline's functions and its memory limit.
    pub(crate) fn engine(&self, store: &Store) -> Result<Engine> {
        let functions = [&self.code.scalars[..], &self.setup.functions].concat();
        let gates = Extension {
            planner: Arc::new(GatePlanner),
            optimizer_rule: Arc::new(PushThroughGates),
            profile: |table| table.downcast_ref::<FileList>()?.profile(),
        };
        Engine::new(store, self.setup.memory_limit, gates, functions)
    }

    /// Where the table of `entity` is.
    pub(crate) fn root(&self, entity: &Entity) -> Result<Path> {
        let (layer, name) = entity.id.parts();
        match &entity.kind {
            EntityKind::Table { path: Some(path) } => storage::locate(path),
            EntityKind::Table { path: None } | EntityKind::View { .. } | EntityKind::Source(_) => {
                storage::below(&self.warehouse, &format!("{layer}/{name}"))
            }
        }
    }

    /// The place of `entity`, as the user would type it.
    pub(crate) fn location(&self, entity: &Entity) -> Result<Option<String>> {
        Ok(match &entity.kind {
            EntityKind::Source(source) if source.format.is_database() => {
                let table = source.fetch_options.database.table.as_ref();
                Some(format!("{} at {}", table.map_or("a query".into(), ToString::to_string), bare_url(&source.path)))
            }
            EntityKind::Source(source) => {
                (!source.path.is_empty()).then(|| kindling_base::secrets::redact(&source.path).into())
            }
            EntityKind::Table { .. } => Some(storage::display_path(&self.root(entity)?)),
            EntityKind::View { .. } => None,
        })
    }

    /// The places of `entity` as other tools know them: the system that holds each, and its name there.
    pub(crate) fn addresses(&self, entity: &Entity) -> Result<Vec<(String, String)>> {
        Ok(match &entity.kind {
            EntityKind::Source(source) if source.format.is_connected() => {
                let broker = format!("kafka://{}", source.path.split(',').next().unwrap_or_default());
                let topics = source.fetch_options.subscription.iter().flat_map(Subscription::named_topics);
                topics.map(|topic| (broker.clone(), topic.to_owned())).collect()
            }
            EntityKind::Source(source) if source.format.is_database() => {
                let url = bare_url(&kindling_base::variables::expand(&source.path).unwrap_or_default());
                let place = url.split_once("://").and_then(|(_, rest)| rest.split_once('/'));
                let tables = place.zip(source.fetch_options.database.table.as_ref()).into_iter();
                tables
                    .map(|((host, database), table)| {
                        (format!("{}://{host}", source.format), format!("{database}.{table}"))
                    })
                    .collect()
            }
            EntityKind::Source(source) => vec![storage::address(&storage::locate(&source.path)?)],
            EntityKind::Table { .. } => vec![storage::address(&self.root(entity)?)],
            EntityKind::View { .. } => Vec::new(),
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
        let keeps_repeats = |pipe| self.write_of(pipe).repeats_keys();
        !entity.merge_columns.is_empty() && !self.graph.producer(&entity.id).is_some_and(keeps_repeats)
    }
}

fn write_of(graph: &Graph, pipe: &Pipe) -> Write {
    pipe.write_to(!graph.entity(&pipe.output).merge_columns.is_empty())
}

/// The error for a program, or a `module` of it, with nothing to run.
pub(crate) fn no_pipes(module: &str) -> Error {
    let place = if module.is_empty() { String::new() } else { format!(" in `{module}`") };
    ErrorKind::Usage.error(format!(
        "no pipes found{place}; put #[pipe] on a function, or add one under `pipes` in settings.yaml. If they are in a library, add `use that_crate as _;` to the program"
    ))
}

/// The interceptors of `pipe`: its built-ins, then its hooks, then those that code has added.
fn interceptors_of(pipe: &Pipe, registry: &Registry, setup: &Setup) -> Vec<NamedInterceptor> {
    let own = registry.pipe_hooks.get(&pipe.id).map_or(&[][..], Vec::as_slice);
    let is_own = |hook: &Hook| own.iter().any(|own| own.before == hook.before && own.function.id == hook.function.id);
    let by_pattern = registry
        .pattern_hooks
        .iter()
        .filter(|(pattern, hook)| pipe.matches(pattern) && !is_own(hook))
        .map(|(_, hook)| hook);
    let hooks = own.iter().chain(by_pattern).map(|hook| NamedInterceptor {
        name: Some(hook.name.clone()),
        custom: true,
        side: if hook.before { InterceptorSide::Before } else { InterceptorSide::After },
        interceptor: Arc::new(hook.clone()),
    });
    let builtins = BuiltinInterceptor::all(pipe).map(|built| NamedInterceptor {
        name: Some(built.name().into()),
        custom: false,
        side: InterceptorSide::After,
        interceptor: Arc::new(built),
    });
    let in_code = setup
        .interceptors
        .iter()
        .filter(|(pattern, _)| pipe.matches(pattern))
        .map(|(_, interceptor)| interceptor.clone());
    builtins.chain(hooks).chain(in_code).collect()
}
