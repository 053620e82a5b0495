//! Gives an attempt the rows of any entity, each from one snapshot.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Mutex};

use datafusion::arrow::datatypes::{Fields, SchemaRef};
use datafusion::prelude::{DataFrame, Expr, ident, lit};
use futures::FutureExt;
use futures::future::BoxFuture;
use kindling_base::Locked;
use kindling_base::error::{Error, ErrorKind, Result, guarded};
use kindling_base::exec::frames;
use kindling_base::types::{self, required};
use kindling_core::entity::{Entity, Kind as EntityKind};
use kindling_core::id::EntityId;
use kindling_core::pipe::{Pipe, Target};
use kindling_core::rules::Rule;
use kindling_core::source::OnMalformed;
use kindling_core::validation::{OnFail, Validation};
use kindling_formats::fault::{self, INCOMPLETE, UNREADABLE};

use super::compose;
use crate::commit::Output;
use crate::context::RunContext;
use crate::context::options::AttemptOptions;
use crate::context::view_cache::ViewCache;
use crate::engine::sql;
use crate::incremental::IncrementalInput;
use crate::intercept::PipeContext;
use crate::intercept::context::AttemptScope;
use crate::judge::table::{JudgedTable, Outcome, TableRuleRunner};
use crate::judge::verdict::MALFORMED;
use crate::judge::{Extent, GateList, Guard, GuardKind, RuleContext, RuleSet};
use crate::read::{Contents, Sources};
use crate::strategy;

/// The limit on nested references. Rules in the settings can make entities refer to each other without end.
const MAX_REFERENCE_DEPTH: usize = 16;

/// Opens the entities that one attempt reads, and puts their gates on their rows.
#[derive(Clone)]
pub(crate) struct Reader {
    pub(crate) run: Arc<RunContext>,
    pub(crate) scope: AttemptScope,
    pub(crate) sources: Sources,
    pub(crate) opened: Arc<Mutex<BTreeMap<EntityId, Contents>>>,
    pub(crate) known_schemas: Option<Arc<KnownSchemas>>,
    /// Whether the rows are a new delivery of data. A replay is not, nor is a batch that only moves the cursor.
    pub(crate) is_delivery: bool,
    /// The pipe whose connections it uses.
    pub(crate) owner: String,
    pub(crate) views: Arc<ViewCache>,
    /// Whether the plan must show each input and each gate, in cached views too.
    pub(crate) shows_inputs: bool,
    /// The context that `custom` rules are given.
    context: Option<Arc<PipeContext>>,
    depth: usize,
}

/// In a preflight, the columns that the run will give each table or view, or `None` where they cannot be known.
pub(crate) type KnownSchemas = HashMap<EntityId, Option<SchemaRef>>;

impl Reader {
    pub(crate) fn new(run: &Arc<RunContext>, scope: AttemptScope) -> Self {
        let sources = Sources {
            store: run.tables.store.clone(),
            session: scope.session.clone(),
            warnings: scope.warnings.clone(),
            inferred: run.inferred.clone(),
        };
        Self {
            run: run.clone(),
            scope,
            sources,
            opened: Arc::default(),
            known_schemas: None,
            is_delivery: true,
            owner: String::new(),
            views: run.views.clone(),
            shows_inputs: false,
            context: None,
            depth: 0,
        }
    }

    /// Removes `min_rows`, and the `max_failed` of rules that act on rows, unless the rows are a delivery. Those bounds
    /// say nothing of other rows.
    pub(crate) fn relax_unless_delivery(&self, validations: &mut [Validation]) {
        for validation in validations.iter_mut().filter(|_| !self.is_delivery) {
            validation.max_failed.take_if(|_| validation.on_fail.acts_on_rows());
            validation.rules.retain(|rule| !matches!(rule, Rule::MinRows(_)));
        }
    }

    pub(crate) fn with_gates(&self, gates: GateList) -> Self {
        Self { scope: AttemptScope { gates, ..self.scope.clone() }, depth: self.depth + 1, ..self.clone() }
    }

    pub(crate) fn with_context(&self, cx: &PipeContext) -> Self {
        Self { context: Some(Arc::new(cx.clone())), ..self.clone() }
    }

    pub(crate) fn table_rule_runner(&self) -> TableRuleRunner<'_> {
        TableRuleRunner { context: self, session: &self.scope.session, now: self.scope.now }
    }

    pub(crate) fn entity(&self, id: &EntityId) -> &Entity {
        self.run.project.graph.entity(id)
    }

    pub(crate) async fn contents(&self, entity: &Entity) -> Result<Contents> {
        if let Some(contents) = self.opened.locked().get(&entity.id) {
            return Ok(contents.clone());
        }
        let run = &self.run;
        let project = &self.run.project;
        let contents = match entity.source().filter(|source| !source.format.is_stored()) {
            Some(source) if source.format.is_database() => {
                Contents::Database(run.connections.database(&self.owner, entity, source)?)
            }
            Some(source) => Contents::Connected(run.connections.source(project, &self.owner, entity, source)?),
            None => Contents::open(&run.tables, entity, &project.root(entity)?, &self.scope.warnings).await?,
        };
        Ok(self.opened_as(entity, contents))
    }

    /// Pins `entity` to `contents` for this reader, unless it is pinned already, and returns the pinned contents.
    pub(crate) fn opened_as(&self, entity: &Entity, contents: Contents) -> Contents {
        self.opened.locked().entry(entity.id.clone()).or_insert(contents).clone()
    }

    /// The rows of `entity` before any rule of a reader, or an error of kind `Absent`.
    pub(crate) fn unjudged_rows<'a>(&'a self, entity: &'a Entity) -> BoxFuture<'a, Result<DataFrame>> {
        async move {
            let stand_in = |schema| frames::stand_in(&self.scope.session, entity.id.as_str(), schema);
            match (self.known_schemas.as_ref().map(|schemas| schemas.get(&entity.id)), &entity.kind) {
                (Some(Some(Some(schema))), _) => stand_in(schema.clone()),
                (Some(Some(None)), _) => {
                    Err(ErrorKind::Skip.error(format!("the columns of `{}` are not known", entity.id)))
                }
                (Some(None), EntityKind::Source(_)) if !entity.columns.is_empty() => {
                    stand_in(types::storable_schema(&types::declared(entity.columns))?)
                }
                (None, EntityKind::View { cache: true }) if !self.shows_inputs => {
                    compose::cached_view(self, entity).await
                }
                (_, EntityKind::View { .. }) => compose::inline(self, entity).await,
                (known_schemas, EntityKind::Table { .. } | EntityKind::Source(_)) => {
                    let contents = self.contents(entity).await?;
                    let rows = self.sources.whole(entity, &contents).await?;
                    match contents {
                        _ if known_schemas.is_some() => stand_in(rows.schema().inner().clone()),
                        // A pipe may read its input twice, and must find the same rows.
                        Contents::Connected(_) if !self.scope.gates.is_uncounted() => {
                            kindling_base::exec::spool::Spool::of(rows).await?.frame(&self.scope.session)
                        }
                        Contents::Files(_) | Contents::Table(_) if self.shows_inputs => {
                            strategy::marked(rows, &entity.id)
                        }
                        Contents::Connected(_) | Contents::Database(_) | Contents::Files(_) | Contents::Table(_) => {
                            Ok(rows)
                        }
                    }
                }
            }
        }
        .boxed()
    }

    /// How `pipe` finds its new rows. One that replaces its output needs all of them.
    pub(crate) async fn incremental_input<'a>(
        &'a self,
        pipe: &'a Pipe,
        output: &'a Output,
        options: AttemptOptions,
    ) -> Result<Option<IncrementalInput<'a>>> {
        let write = self.run.project.write_of(pipe);
        let Some(incremental) = pipe.incremental.as_ref().filter(|_| !write.replaces_all()) else {
            return Ok(None);
        };
        let Some(input) = pipe.incremental_input() else {
            return Ok(None);
        };
        let entity = self.entity(&input.entity);
        let now = self.scope.now.timestamp_micros();
        // It is asked before the table is opened, which then has at least what the answer stands for.
        let complete_until = self.run.complete_until(entity).unwrap_or(now);
        let contents = self.contents(entity).await?;
        let keyed = self.run.project.is_keyed(entity);
        let is_uneven = match &contents {
            Contents::Table(table) if self.may_be_uneven(entity) => crate::commit::is_uneven(table).await?,
            Contents::Table(_) | Contents::Files(_) | Contents::Connected(_) | Contents::Database(_) => false,
        };
        Ok(Some(IncrementalInput {
            sources: &self.sources,
            entity,
            contents,
            keyed,
            incremental,
            write,
            output,
            output_entity: self.entity(&pipe.output),
            sequence_by: self.entity(&pipe.output).sequence_by.as_deref().filter(|_| write.updates_rows()),
            refresh: options.refresh,
            has_deletes: pipe.delete_when.is_some(),
            is_dry: self.run.options.no_write,
            as_of: options.as_of,
            waits_for_recent_files: options.waits_for_recent_files,
            may_lose_data: self.run.options.may_lose_data(),
            now,
            complete_until,
            is_uneven,
            has_ended: Default::default(),
        }))
    }

    /// Whether `table` comes from partitions through incremental pipes, and some watermark may need to know how evenly.
    fn may_be_uneven(&self, table: &Entity) -> bool {
        let graph = &self.run.project.graph;
        let input_of = |entity: &&Entity| Some(graph.entity(&graph.producer(&entity.id)?.incremental_input()?.entity));
        let mut sources = std::iter::successors(Some(table), input_of).filter_map(Entity::source);
        sources.any(|source| source.format.has_partitions())
            && graph.pipes().iter().flat_map(|pipe| &pipe.incremental).any(|own| own.watermark.is_some())
    }

    /// The rules that judge the input `name` of `pipe`.
    pub(crate) fn input_rules<'a>(&'a self, pipe: &'a Pipe, name: &str, entity: &EntityId) -> Vec<&'a Validation> {
        let entity = self.entity(entity);
        let own = entity.flow_validations().filter(|_| entity.source().is_some());
        own.chain(
            pipe.validations
                .iter()
                .filter(|(on, _)| matches!(on, Target::Input(input) if input == name))
                .map(|(_, rules)| rules),
        )
        .collect()
    }

    /// Takes out the records of a source that could not be read.
    pub(crate) fn remove_unreadable(&self, entity: &Entity, rows: DataFrame, extent: Extent) -> Result<DataFrame> {
        let guards = malformed(entity, &rows, UNREADABLE);
        self.scope.gates.observe(&entity.id, rows, RuleSet { guards, extent, ..RuleSet::default() })
    }

    /// Judges readable rows by a source's own rules and by those of `rule_set`, all at one gate.
    pub(crate) fn judge_input<'a>(
        &'a self,
        entity: &'a Entity,
        mut rows: DataFrame,
        mut rule_set: RuleSet,
    ) -> BoxFuture<'a, Result<DataFrame>> {
        Box::pin(async move {
            let declared = types::declared(entity.columns);
            let required: Fields = declared
                .iter()
                .filter(|field| required::forbids_null(field) && frames::has(&rows, field.name()))
                .cloned()
                .collect();
            if entity.source().is_some() && !required.is_empty() && !frames::has(&rows, INCOMPLETE) {
                // An interceptor has left out the column that knows each record's place.
                rows = frames::with_columns(
                    rows,
                    vec![(INCOMPLETE.into(), fault::incomplete(&required, entity.id.as_str())?)],
                )?;
            }
            if entity.source().is_some() {
                rule_set.validations.splice(0..0, entity.flow_validations().cloned());
            }
            // An interceptor may also have filled the value in.
            let still_lacks = required.iter().map(required::expr).reduce(Expr::or).unwrap_or(lit(false));
            let guards = malformed(entity, &rows, INCOMPLETE).into_iter();
            rule_set
                .guards
                .splice(0..0, guards.map(|guard| Guard { fails: guard.fails.and(still_lacks.clone()), ..guard }));
            if matches!(rule_set.extent, Extent::New(_)) {
                self.relax_unless_delivery(&mut rule_set.validations);
            }
            if matches!(rule_set.extent, Extent::New(_)) && refers_to_itself(entity, &rule_set.validations) {
                rule_set.referenced_rows = Some(self.with_gates(GateList::uncounted()).remove_unreadable(
                    entity,
                    self.unjudged_rows(entity).await?,
                    Extent::Whole,
                )?);
            }
            // A row that the server keeps back has no rule to meet, and no fault that would have to be counted.
            rule_set.lets_filters_pass = rule_set.validations.is_empty()
                && matches!(rule_set.extent, Extent::Whole)
                && entity
                    .source()
                    .is_some_and(|source| source.format.is_database() && source.on_malformed == OnMalformed::Fail);
            self.scope.gates.judge(&entity.id, rows, rule_set, self).await
        })
    }
}

pub(crate) fn refers_to_itself(entity: &Entity, validations: &[Validation]) -> bool {
    validations
        .iter()
        .flat_map(|validation| &validation.rules)
        .any(|rule| matches!(rule, Rule::References(references) if references.entity == entity.id))
}

pub(crate) fn malformed(entity: &Entity, rows: &DataFrame, column: &'static str) -> Vec<Guard> {
    let guard = entity.source().filter(|_| frames::has(rows, column)).map(|source| Guard {
        name: MALFORMED.into(),
        fails: ident(column).is_not_null(),
        action: match source.on_malformed {
            OnMalformed::Fail => OnFail::Fail,
            OnMalformed::Drop => OnFail::Drop,
            OnMalformed::Quarantine => OnFail::Quarantine,
        },
        kind: GuardKind::Malformed(column.into()),
    });
    guard.into_iter().collect()
}

impl RuleContext for Reader {
    fn whole<'a>(&'a self, id: &'a EntityId) -> BoxFuture<'a, Result<Option<JudgedTable>>> {
        Box::pin(async move {
            if self.depth > MAX_REFERENCE_DEPTH {
                return Err(ErrorKind::Refused.error(format!(
                    "the rules of `{id}` and of another entity refer to each other; give one of them `at: end`"
                )));
            }
            let entity = self.entity(id);
            let uncounted = self.with_gates(GateList::uncounted());
            if entity.is_messages() {
                return Ok(None);
            }
            let rows = match uncounted.unjudged_rows(entity).await {
                Err(error) if error.kind() == ErrorKind::Absent => return Ok(None),
                rows => rows?,
            };
            if entity.is_table()
                && self.known_schemas.is_none()
                && let Contents::Table(table) = self.contents(entity).await?
                && let Some(layout) = table.layout()?
            {
                return Ok(Some(JudgedTable::of_files(rows, layout, table.files())));
            }
            Ok(Some(JudgedTable::new(
                uncounted
                    .judge_input(entity, uncounted.remove_unreadable(entity, rows, Extent::Whole)?, RuleSet::default())
                    .await?,
            )))
        })
    }

    fn columns<'a>(&'a self, id: &'a EntityId) -> BoxFuture<'a, Result<Option<Fields>>> {
        Box::pin(async move {
            match self.entity(id).columns {
                [] => Ok(self.whole(id).await?.map(|whole| whole.frame.schema().fields().clone())),
                declared => Ok(Some(types::declared(declared))),
            }
        })
    }

    fn predicate(&self, function: &str) -> Result<Expr> {
        std::panic::catch_unwind(self.run.project.code.predicates[function]).map_err(Error::from_panic)
    }

    fn custom<'a>(&'a self, function: &'a str, rows: DataFrame) -> BoxFuture<'a, Result<Outcome>> {
        Box::pin(async move {
            let cx = self.context.clone().unwrap_or_else(|| Arc::new(PipeContext::new(self.scope.clone(), "")));
            let rule = &self.run.project.code.customs[function];
            sql::SESSION.scope(self.scope.session.clone(), guarded(async { rule.call(rows, &cx).await })).await
        })
    }
}
