//! Gives an attempt the rows of any entity, each from one snapshot.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Mutex};

use datafusion::arrow::datatypes::{Fields, SchemaRef};
use datafusion::prelude::{DataFrame, Expr, ident, lit};
use futures::FutureExt;
use futures::future::BoxFuture;
use kindling_core::entity::{Entity, Kind as EntityKind};
use kindling_core::id::EntityId;
use kindling_core::rule::Rule;
use kindling_core::source::OnMalformed;
use kindling_core::validation::{OnFail, Validation};

use super::RunState;
use crate::engine::{frames, sql};
use crate::error::{Error, Kind, Result, guarded};
use crate::intercept::PipeContext;
use crate::intercept::context::Scope;
use crate::rules::table::{Bench, Outcome, Subject};
use crate::rules::verdict::MALFORMED;
use crate::rules::{Brief, Docket, Extent, Guard, GuardKind, Surroundings};
use crate::source::fault::{self, INCOMPLETE, UNREADABLE};
use crate::source::{Contents, Sources};
use crate::types::required;
use crate::{Locked, types};

/// Rules in the settings can make entities refer to each other without end.
const DEEPEST_REFERENCE: usize = 16;

#[derive(Clone)]
pub(super) struct Reader {
    pub(super) run: Arc<RunState>,
    pub(super) scope: Scope,
    pub(super) sources: Sources,
    pub(super) opened: Arc<Mutex<BTreeMap<EntityId, Contents>>>,
    pub(super) rehearsal: Option<Arc<Shapes>>,
    /// Whether the rows are a delivery. A replay is none, nor is a batch that only moves the cursor.
    pub(super) is_delivery: bool,
    /// The pipe whose connections it uses.
    pub(super) owner: String,
    pub(super) views: Arc<super::cache::Views>,
    /// The context that `custom` rules are given.
    context: Option<Arc<PipeContext>>,
    depth: usize,
}

/// In a rehearsal, the columns that the run will give each table or view, or `None` where
/// they cannot be known.
pub(super) type Shapes = HashMap<EntityId, Option<SchemaRef>>;

impl Reader {
    pub(super) fn new(run: &Arc<RunState>, scope: Scope) -> Self {
        let sources = Sources {
            store: run.tables.store.clone(),
            session: scope.session.clone(),
            notes: scope.notes.clone(),
            inferred: run.inferred.clone(),
        };
        Self {
            run: run.clone(),
            scope,
            sources,
            opened: Arc::default(),
            rehearsal: None,
            is_delivery: true,
            owner: String::new(),
            views: run.views.clone(),
            context: None,
            depth: 0,
        }
    }

    /// Bounds on a delivery's size and on its share of bad rows say nothing of other rows.
    pub(super) fn adapt(&self, validations: &mut [Validation]) {
        for validation in validations.iter_mut().filter(|_| !self.is_delivery) {
            validation.max_failed.take_if(|_| validation.on_fail.acts_on_rows());
            validation.rules.retain(|rule| !matches!(rule, Rule::MinRows { .. }));
        }
    }

    pub(super) fn with_docket(&self, docket: Docket) -> Self {
        Self { scope: Scope { docket, ..self.scope.clone() }, depth: self.depth + 1, ..self.clone() }
    }

    pub(super) fn with_context(&self, cx: &PipeContext) -> Self {
        Self { context: Some(Arc::new(cx.clone())), ..self.clone() }
    }

    pub(super) fn bench(&self) -> Bench<'_> {
        Bench { around: self, session: &self.scope.session, now: self.scope.now }
    }

    pub(super) fn entity(&self, id: &EntityId) -> &Entity {
        self.run.project.graph.entity(id)
    }

    pub(super) async fn contents(&self, entity: &Entity) -> Result<Contents> {
        if let Some(contents) = self.opened.locked().get(&entity.id) {
            return Ok(contents.clone());
        }
        let (run, project) = (&self.run, &self.run.project);
        let contents = match entity.source().filter(|source| source.format.is_connected()) {
            Some(source) => Contents::Connected(run.connections.source(project, &self.owner, entity, source)?),
            None => Contents::open(&run.tables, entity, &project.root(entity)?).await?,
        };
        Ok(self.opened_as(entity, contents))
    }

    /// Fixes what `entity` holds for this reader, unless that is done. It returns what counts.
    pub(super) fn opened_as(&self, entity: &Entity, contents: Contents) -> Contents {
        self.opened.locked().entry(entity.id.clone()).or_insert(contents).clone()
    }

    /// The rows of `entity` before any rule of a reader, or an error of kind `Absent`.
    pub(super) fn arriving<'a>(&'a self, entity: &'a Entity) -> BoxFuture<'a, Result<DataFrame>> {
        async move {
            let stand_in = |schema| frames::stand_in(&self.scope.session, entity.id.as_str(), schema);
            match (self.rehearsal.as_ref().map(|shapes| shapes.get(&entity.id)), &entity.kind) {
                (Some(Some(Some(schema))), _) => stand_in(schema.clone()),
                (Some(Some(None)), _) => Err(Kind::Skip.error(format!("the columns of `{}` are not known", entity.id))),
                (Some(None), EntityKind::Source(_)) if !entity.columns.is_empty() => {
                    stand_in(types::storable_schema(&types::declared(entity.columns))?)
                }
                (None, EntityKind::View { cache: true }) => self.views.read(self, entity).await,
                (_, EntityKind::View { .. }) => self.inline(entity).await,
                (rehearsal, _) => {
                    let contents = self.contents(entity).await?;
                    let rows = self.sources.whole(entity, &contents).await?;
                    match contents {
                        _ if rehearsal.is_some() => stand_in(rows.schema().inner().clone()),
                        // A pipe may read its input twice, and must find the same rows.
                        Contents::Connected(_) if !self.scope.docket.is_silent() => {
                            crate::engine::spool::Spool::of(rows).await?.frame(&self.scope.session)
                        }
                        _ => Ok(rows),
                    }
                }
            }
        }
        .boxed()
    }

    /// Takes out the records of a source that could not be read.
    pub(super) fn screen(&self, entity: &Entity, rows: DataFrame, extent: Extent) -> Result<DataFrame> {
        let guards = malformed(entity, &rows, UNREADABLE);
        self.scope.docket.observe(&entity.id, rows, Brief { guards, extent, ..Brief::default() })
    }

    /// Judges screened rows by a source's own rules and by those of `brief`, all at one gate.
    pub(super) fn admit<'a>(
        &'a self,
        entity: &'a Entity,
        mut rows: DataFrame,
        mut brief: Brief,
    ) -> BoxFuture<'a, Result<DataFrame>> {
        Box::pin(async move {
            let declared = types::declared(entity.columns);
            let required: Fields = declared
                .iter()
                .filter(|field| required::demands(field) && frames::has(&rows, field.name()))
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
                brief.validations.splice(0..0, entity.flow_validations().cloned());
            }
            // An interceptor may also have filled the value in.
            let still_lacks = required.iter().map(required::expr).reduce(Expr::or).unwrap_or(lit(false));
            let guards = malformed(entity, &rows, INCOMPLETE).into_iter();
            brief
                .guards
                .splice(0..0, guards.map(|guard| Guard { fails: guard.fails.and(still_lacks.clone()), ..guard }));
            if matches!(brief.extent, Extent::New(_)) {
                self.adapt(&mut brief.validations);
            }
            if matches!(brief.extent, Extent::New(_)) && refers_to_itself(entity, &brief.validations) {
                brief.kin = Some(self.with_docket(Docket::silent()).screen(
                    entity,
                    self.arriving(entity).await?,
                    Extent::Whole,
                )?);
            }
            self.scope.docket.judge(&entity.id, rows, brief, self).await
        })
    }
}

pub(super) fn refers_to_itself(entity: &Entity, validations: &[Validation]) -> bool {
    validations
        .iter()
        .flat_map(|validation| &validation.rules)
        .any(|rule| matches!(rule, Rule::References { entity: other, .. } if *other == entity.id))
}

pub(super) fn malformed(entity: &Entity, rows: &DataFrame, column: &'static str) -> Vec<Guard> {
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

impl Surroundings for Reader {
    fn whole<'a>(&'a self, id: &'a EntityId) -> BoxFuture<'a, Result<Option<Subject>>> {
        Box::pin(async move {
            if self.depth > DEEPEST_REFERENCE {
                return Err(Kind::Refused.error(format!(
                    "the rules of `{id}` and of another entity refer to each other; give one of them `at: end`"
                )));
            }
            let (entity, quiet) = (self.entity(id), self.with_docket(Docket::silent()));
            if entity.is_messages() {
                return Ok(None);
            }
            let rows = match quiet.arriving(entity).await {
                Err(error) if error.kind == Kind::Absent => return Ok(None),
                rows => rows?,
            };
            if entity.is_table()
                && self.rehearsal.is_none()
                && let Contents::Table(table) = self.contents(entity).await?
                && let Some(layout) = table.layout()?
            {
                return Ok(Some(Subject::of_files(rows, layout, table.files())));
            }
            Ok(Some(Subject::new(
                quiet.admit(entity, quiet.screen(entity, rows, Extent::Whole)?, Brief::default()).await?,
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
