//! What the macros register, and the traits through which the compiler checks the wiring.

use std::any::TypeId;
use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;

use datafusion::logical_expr::ScalarUDF;
use datafusion::prelude::{DataFrame, Expr};
use futures::future::BoxFuture;
use kindling_base::error::{Error, Result};
use kindling_core::entity::Entity;
use kindling_core::export::{Export, ExportFormat};
use kindling_core::id::EntityId;
use kindling_core::pipe::Pipe;
use kindling_core::rules::{Rule, Signature};
use kindling_core::source::{Format, OnMalformed, Source};
use kindling_core::wiring::{ColumnList, EntityDescriptor, NodeRef};

use crate::engine::function;
use crate::engine::sql_place::SqlPlace;
use crate::intercept::PipeContext;
use crate::intercept::hook::Hook;
use crate::judge::table::Outcome;

/// A struct with `#[entity]`.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not an entity",
    label = "put #[entity(id = \"layer.name\")] on this struct"
)]
pub trait Declared: Sized + 'static {
    /// Who must produce it: [`Outside`] for a source, and otherwise [`Piped`].
    type By;
    /// What the compiler knows of it.
    const DESCRIPTOR: EntityDescriptor<'static>;
    /// The entities that its rules name.
    const NAMED_BY_RULES: &'static [NodeRef];

    /// Builds its description, and registers whatever that names.
    fn declare(registry: &mut Registry) -> Entity;

    /// Registers it if it is new, and gives its id.
    fn register(registry: &mut Registry) -> EntityId {
        registry.declare(TypeId::of::<Self>(), Self::declare);
        EntityId::checked(Self::DESCRIPTOR.id)
    }
}

/// Says that the entity `E` is produced. Two pipes for one output implement this twice, and the
/// name is what rustc then shows.
#[diagnostic::on_unimplemented(
    message = "no pipe produces `{E}`",
    label = "nothing writes this entity",
    note = "add a function with #[pipe(output = {E})], or make the entity a source, such as with `csv = \"path\"`"
)]
pub trait OnePipeProduces<E> {
    /// The place of `E` in the graph.
    const NODE: NodeRef;
}

/// Produces a source.
pub struct Outside;

/// Produces a table or a view.
pub struct Piped;

/// What a pipe may return.
#[diagnostic::on_unimplemented(
    message = "a pipe cannot return `{Self}`",
    label = "return `DataFrame` or `Result<DataFrame>`"
)]
pub trait PipeResult {
    /// The frame, or the error.
    fn into_frame(self) -> Result<DataFrame>;
}

#[diagnostic::do_not_recommend]
impl PipeResult for DataFrame {
    fn into_frame(self) -> Result<DataFrame> {
        Ok(self)
    }
}

#[diagnostic::do_not_recommend]
impl<E: Into<Box<dyn std::error::Error + Send + Sync>>> PipeResult for Result<DataFrame, E> {
    fn into_frame(self) -> Result<DataFrame> {
        self.map_err(Error::other)
    }
}

/// Calls a pipe's function with its inputs.
#[derive(Clone)]
pub enum PipeFunction {
    /// It builds a plan, and so cannot have read any rows.
    Plain(fn(PipeContext) -> Result<DataFrame>),
    /// It is `async`.
    Async(fn(PipeContext) -> BoxFuture<'static, Result<DataFrame>>),
    /// A query from the settings.
    Sql(Arc<str>, SqlPlace),
}

impl PipeFunction {
    pub(crate) fn only_plans(&self) -> bool {
        !matches!(self, Self::Async(_))
    }
}

/// A function with `#[transform]`.
#[derive(Clone)]
pub(crate) struct Transform {
    /// The name of each input, and whether it may be absent.
    pub(crate) parameters: Vec<(String, bool)>,
    pub(crate) function: PipeFunction,
    pub(crate) package: (&'static str, &'static str),
}

/// Makes a user's connector.
pub(crate) type Factory<T> = Arc<dyn Fn() -> Arc<T> + Send + Sync>;

/// A function that can be a `custom` rule. The trait lets its future borrow the context.
#[diagnostic::on_unimplemented(
    message = "this function cannot be a rule",
    label = "expected an `async fn(DataFrame, &PipeContext) -> Result<Outcome>`"
)]
pub trait CustomRule<'a>: Send + Sync + 'static {
    /// Calls it.
    fn call(&self, rows: DataFrame, cx: &'a PipeContext) -> BoxFuture<'a, Result<Outcome>>;
}

#[diagnostic::do_not_recommend]
impl<'a, F, Fut> CustomRule<'a> for F
where
    F: Fn(DataFrame, &'a PipeContext) -> Fut + Send + Sync + 'static,
    Fut: Future<Output = Result<Outcome>> + Send + 'a,
{
    fn call(&self, rows: DataFrame, cx: &'a PipeContext) -> BoxFuture<'a, Result<Outcome>> {
        Box::pin(self(rows, cx))
    }
}

/// One annotated item, as `inventory` collects it.
pub struct Registration {
    /// The module that it is in.
    pub module: &'static str,
    /// The file that it is in, as rustc names it.
    pub file: &'static str,
    /// Adds it to a registry.
    pub register: fn(&mut Registry),
}

inventory::collect!(Registration);

/// The declarations of a pipeline, before the settings are applied.
#[derive(Clone, Default)]
pub struct Registry {
    known: HashSet<TypeId>,
    pub(crate) entities: Vec<Entity>,
    pub(crate) pipes: Vec<Pipe>,
    pub(crate) code: UserFunctions,
    /// The hooks of each pipe, by its id.
    pub(crate) pipe_hooks: HashMap<String, Vec<Hook>>,
    /// The hooks that name their pipes, each with its pattern.
    pub(crate) pattern_hooks: Vec<(&'static str, Hook)>,
    /// What the compiler knows of each entity's columns, by its id.
    pub(crate) columns: HashMap<&'static str, &'static ColumnList<'static>>,
    pub(crate) problems: Vec<String>,
}

/// The user's functions, under the names that the declarations give them.
#[derive(Clone, Default)]
pub(crate) struct UserFunctions {
    pub(crate) pipes: HashMap<String, PipeFunction>,
    pub(crate) transforms: BTreeMap<String, Transform>,
    pub(crate) sources: HashMap<EntityId, Factory<dyn kindling_connectors::Source>>,
    pub(crate) sinks: HashMap<EntityId, Factory<dyn kindling_connectors::Sink>>,
    pub(crate) predicates: HashMap<String, fn() -> Expr>,
    pub(crate) customs: HashMap<String, Arc<dyn for<'a> CustomRule<'a>>>,
    /// Those with `#[function]`.
    pub(crate) scalars: Vec<ScalarUDF>,
}

impl Registry {
    /// What is declared in `module` and below it, or everywhere if that is empty.
    pub(crate) fn discover(module: &str) -> Self {
        let mut registry = Self::default();
        let is_within = |other: &str| {
            other
                .strip_prefix(module)
                .is_some_and(|rest| module.is_empty() || rest.is_empty() || rest.starts_with("::"))
        };
        for registration in inventory::iter::<Registration>.into_iter().filter(|found| is_within(found.module)) {
            (registration.register)(&mut registry);
        }
        registry.code.scalars = function::discover(is_within, &mut registry.problems);
        // The linker decides the order of registrations.
        registry.pattern_hooks.sort_by(|(_, a), (_, b)| a.name.cmp(&b.name));
        registry
    }

    fn declare(&mut self, ty: TypeId, declare: fn(&mut Self) -> Entity) {
        if self.known.insert(ty) {
            let entity = declare(self);
            self.entities.push(entity);
        }
    }

    /// Builds a source from the text of its keys.
    pub fn source(
        &mut self,
        format: Format,
        on_malformed: OnMalformed,
        given: Vec<(String, Vec<String>)>,
    ) -> Box<Source> {
        let mut source = Source { on_malformed, ..Source::new(format) };
        self.problems.extend(given.iter().filter_map(|(key, values)| source.set(key, values).err()));
        source
            .fetch_options
            .client
            .iter()
            .for_each(|(name, value)| kindling_base::secrets::register_if_secret(name, value));
        Box::new(source)
    }

    /// Builds an export from the text of its keys.
    pub fn export(&mut self, format: ExportFormat, given: Vec<(String, Vec<String>)>) -> Export {
        let mut export = Export::new(format);
        self.problems.extend(given.iter().filter_map(|(key, values)| export.set(key, values).err()));
        export.client.iter().for_each(|(name, value)| kindling_base::secrets::register_if_secret(name, value));
        export
    }

    /// Builds rules from their keys and the text of their arguments.
    #[expect(clippy::type_complexity, reason = "the macros emit plain tuples")]
    pub fn rules(&mut self, given: Vec<(&str, Vec<(&'static str, Vec<String>)>)>) -> Vec<Rule> {
        let mut rules = Vec::new();
        for (key, arguments) in given {
            match Signature::find(key).map(|signature| signature.build(&arguments.into())) {
                Some(Ok(rule)) => rules.push(rule),
                Some(Err(error)) => self.problems.push(format!("rule `{key}`: {}", error.problem)),
                None => self.problems.push(format!("there is no rule `{key}`")),
            }
        }
        rules
    }

    /// Registers what makes the `source = …` of the entity `id`.
    pub fn connector<S: kindling_connectors::Source>(&mut self, id: &str, make: fn() -> S) {
        self.code.sources.insert(EntityId::checked(id), Arc::new(move || Arc::new(make())));
    }

    /// Registers what makes the `sink = …` of the entity `id`.
    pub fn sink<S: kindling_connectors::Sink>(&mut self, id: &str, make: fn() -> S) {
        self.code.sinks.insert(EntityId::checked(id), Arc::new(move || Arc::new(make())));
    }

    /// Registers a function for pipes in the settings.
    pub fn transform(
        &mut self,
        name: &str,
        package: (&'static str, &'static str),
        parameters: Vec<(String, bool)>,
        function: PipeFunction,
    ) {
        if self.code.transforms.insert(name.to_owned(), Transform { parameters, function, package }).is_some() {
            self.problems.push(format!("two functions are the #[transform] `{name}`; give one of them `name = \"…\"`"));
        }
    }

    /// Registers what the compiler knows of an entity's columns.
    pub fn columns(&mut self, columns: &'static ColumnList<'static>) {
        self.columns.insert(columns.entity, columns);
    }

    /// Registers a pipe.
    pub fn pipe(&mut self, pipe: Pipe, function: PipeFunction, hooks: Vec<Hook>) {
        self.code.pipes.insert(pipe.id.clone(), function);
        self.pipe_hooks.insert(pipe.id.clone(), hooks);
        self.pipes.push(pipe);
    }

    /// Registers a hook for the pipes that match `pattern`.
    pub fn hook(&mut self, pattern: &'static str, hook: Hook) {
        self.pattern_hooks.push((pattern, hook));
    }

    /// Registers the function of a `rule`, and gives its name.
    pub fn predicate(&mut self, module: &str, path: &str, function: fn() -> Expr) -> String {
        let name = format!("{module}::{path}");
        self.code.predicates.insert(name.clone(), function);
        name
    }

    /// Registers the function of a `custom` rule, and gives its name.
    pub fn custom(&mut self, module: &str, path: &str, function: impl for<'a> CustomRule<'a>) -> String {
        let name = format!("{module}::{path}");
        self.code.customs.insert(name.clone(), Arc::new(function));
        name
    }
}
