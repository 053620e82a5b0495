//! Builds a pipe's plan: its inputs, its interceptors and its function.

use std::sync::Arc;

use datafusion::optimizer::AnalyzerRule;
use datafusion::optimizer::analyzer::type_coercion::TypeCoercion;
use datafusion::prelude::DataFrame;
use futures::future::BoxFuture;
use kindling_core::entity::Entity;
use kindling_core::id::EntityId;
use kindling_core::pipe::{Pipe, Target};
use kindling_core::signal::{PipeEvent, Signal};

use super::plan;
use super::reader::Reader;
use crate::engine::sql;
use crate::error::{Kind, Result, guarded};
use crate::handover::handover;
use crate::incremental;
use crate::intercept::chain::{Acts, Chain, Link, Moment};
use crate::intercept::{Action, Interceptor, PipeContext};
use crate::project::registry::PipeFunction;
use crate::rules::{Brief, Docket, Extent, Watch};
use crate::write::conform::{Step, conform};

pub(crate) const INPUT_RULES_PRIORITY: i32 = 10;

/// What an incremental pipe's input holds in place of all its rows.
#[derive(Clone)]
pub(super) struct NewRows {
    pub(super) rows: DataFrame,
    pub(super) extent: Extent,
    /// What the pipe's watermark has reached, in microseconds.
    pub(super) watermark: Option<i64>,
}

impl Reader {
    /// The plan of what `pipe` would write, before its output's rules.
    pub(super) async fn compose(&self, pipe: &Pipe, cx: &mut PipeContext, new: Option<NewRows>) -> Result<DataFrame> {
        cx.scope.params = self.run.params_of(pipe);
        let rules = self.load_inputs(pipe, cx, new).await?;
        let rules = Link { name: None, custom: false, acts: Acts::Before, interceptor: Arc::new(rules) };
        let chain = Chain::new(std::iter::once(rules).chain(self.run.project.links[&pipe.id].iter().cloned()));
        let (output, signals) = (self.entity(&pipe.output), &self.scope.signals);
        let event =
            PipeEvent::new(self.scope.run_id.clone(), pipe.id.clone(), pipe.output.to_string(), self.scope.attempt);
        let work = async {
            chain.run(cx, Moment::Before).await?;
            if cx.output().is_ok() {
                return Err(Kind::Refused
                    .error("`set_output` was called before the function, which would undo it; use `post_transform`"));
            }
            signals.send(Signal::PreTransform(event.clone()));
            let result = call(&self.run.project.code.pipes[&pipe.id], pipe, cx.clone()).await?;
            cx.set_output(conform(self.adopt(result)?, output, Step::Returned)?);
            signals.send(Signal::PostTransform(event));
            chain.run(cx, Moment::After).await?;
            conform(self.adopt(cx.output()?)?, output, Step::Final)
        };
        sql::SESSION.scope(self.scope.session.clone(), work).await
    }

    /// Puts the inputs into `cx`, and returns the interceptor that will judge them.
    pub(super) async fn load_inputs(
        &self,
        pipe: &Pipe,
        cx: &mut PipeContext,
        new: Option<NewRows>,
    ) -> Result<InputRules> {
        let (mut briefs, mut absent) = (Vec::new(), None);
        // New rows are judged where they are the input, whatever a view reads beside them.
        for input in pipe
            .inputs
            .iter()
            .filter(|input| new.is_some() && pipe.incremental.as_ref().is_some_and(|on| on.input == input.name))
        {
            self.scope.docket.first_read(&input.entity);
        }

        for input in &pipe.inputs {
            let entity = self.entity(&input.entity);
            let incremental =
                pipe.incremental.as_ref().filter(|incremental| incremental.input == input.name).zip(new.clone());
            let mut guards = Vec::new();
            let (rows, extent, mark) = match incremental {
                Some((incremental, new)) => {
                    let watermark = incremental.watermark.as_ref();
                    guards.extend(
                        watermark
                            .map(|own| incremental::watermark::guard(&new.rows, own, new.watermark))
                            .transpose()?,
                    );
                    let mark = incremental.column.as_ref().or(watermark.map(|watermark| &watermark.column));
                    (incremental::marked(new.rows), new.extent, mark.cloned())
                }
                None => (self.arriving(entity).await, Extent::Whole, None),
            };
            cx.inputs.insert(input.name.clone(), None);
            // A source that also comes through a view is held to its own rules once.
            let again = entity.source().is_some()
                && matches!(extent, Extent::Whole)
                && !self.scope.docket.first_read(&entity.id);

            match rows {
                Err(error) if error.kind == Kind::Absent => absent = absent.or((!input.optional).then_some(error)),
                rows if again => {
                    let quiet = self.with_docket(Docket::silent());
                    cx.set_input(
                        &input.name,
                        quiet.admit(entity, quiet.screen(entity, rows?, Extent::Whole)?, Brief::default()).await?,
                    )?;
                }
                rows => cx.set_input(&input.name, self.screen(entity, rows?, extent.clone())?)?,
            }
            let validations = pipe.validations_on(&Target::Input(input.name.clone())).cloned().collect();
            briefs.push((
                input.name.clone(),
                entity.id.clone(),
                again,
                Brief { validations, guards, extent, watch: Watch { mark, ..Watch::default() }, ..Brief::default() },
            ));
        }
        absent.map_or_else(|| Ok(InputRules { reader: self.clone(), briefs }), Err)
    }

    /// The plan of a view, with all its rules.
    pub(super) async fn inline(&self, view: &Entity) -> Result<DataFrame> {
        let Some(pipe) = self.run.project.graph.producer(&view.id) else {
            return Err(Kind::Refused.error(format!(
                "the pipe of the view `{}` is not in this pipeline; discover its module too",
                view.id
            )));
        };
        self.view(pipe, &mut PipeContext::new(self.scope.clone(), &pipe.id)).await
    }

    pub(super) async fn view(&self, pipe: &Pipe, cx: &mut PipeContext) -> Result<DataFrame> {
        let view = self.entity(&pipe.output);
        let plan = async {
            let rows = self.compose(pipe, cx, None).await?;
            self.scope.docket.judge(&view.id, rows, plan::output_brief(pipe, view), self).await
        };
        plan.await.map_err(|error| error.within(format!("in the view `{}`", view.id)))
    }

    /// Takes over a frame that a user built, perhaps in a session of their own, which cannot plan gates.
    ///
    /// Its types are not final until its casts are put in, and the table's schema is made from them.
    fn adopt(&self, rows: DataFrame) -> Result<DataFrame> {
        let state = self.scope.session.state();
        let typed = TypeCoercion::new().analyze(rows.into_unoptimized_plan(), state.config_options());
        Ok(DataFrame::new(state, typed.map_err(|error| crate::Error::from(error).with_kind(Kind::Plan))?))
    }
}

async fn call(function: &PipeFunction, pipe: &Pipe, cx: PipeContext) -> Result<DataFrame> {
    match *function {
        PipeFunction::Sql(ref query) => {
            let mut tables = Vec::new();
            for input in &pipe.inputs {
                let names = [input.name.as_str().into(), input.entity.as_str().into()];
                tables.extend(names.into_iter().zip(std::iter::repeat(cx.input(&input.name)?)));
            }
            let rows = sql::plan(cx.session().state(), query, tables).map_err(|error| error.with_kind(Kind::Plan))?;
            sql::with_parameters(rows, |name| cx.param(name)).map_err(|error| error.with_kind(Kind::Plan))
        }
        PipeFunction::Async(function) => guarded(function(cx)).await,
        // It may block, and that must hold up neither the other pipes nor its own timeout.
        PipeFunction::Plain(function) => {
            let span = tracing::Span::current();
            tokio::task::spawn_blocking(move || {
                span.in_scope(|| sql::SESSION.sync_scope(cx.session().clone(), || function(cx)))
            })
            .await?
        }
    }
}

/// Puts each input's gate in front of the function.
pub(super) struct InputRules {
    reader: Reader,
    /// Each input's name, its entity, whether that has passed its own rules already, and the pipe's rules on it.
    briefs: Vec<(String, EntityId, bool, Brief)>,
}

impl InputRules {
    fn judge<'a>(
        &'a self,
        id: &'a EntityId,
        admitted: bool,
        rows: DataFrame,
        brief: Brief,
    ) -> BoxFuture<'a, Result<DataFrame>> {
        let reader = &self.reader;
        if admitted {
            Box::pin(reader.scope.docket.judge(id, rows, brief, reader))
        } else {
            reader.admit(reader.entity(id), rows, brief)
        }
    }
}

impl Interceptor for InputRules {
    fn priority(&self) -> i32 {
        INPUT_RULES_PRIORITY
    }

    handover!(pre_transform<'cx>(cx: &'cx mut PipeContext) -> Result<Action> => gate_inputs);
}

impl InputRules {
    fn gate_inputs<'a>(&'a self, cx: &'a mut PipeContext) -> BoxFuture<'a, Result<Action>> {
        Box::pin(async move {
            let mut mistakes: Option<crate::Error> = None;
            for (name, id, admitted, brief) in &self.briefs {
                let Ok(rows) = cx.input(name) else { continue };
                match self.judge(id, *admitted, rows, brief.clone()).await {
                    Ok(rows) => cx.set_input(name, rows)?,
                    Err(error) if error.kind == Kind::Plan => mistakes = Some(error.after(mistakes)),
                    Err(error) => return Err(error),
                }
            }
            mistakes.map_or(Ok(Action::Continue), Err)
        })
    }
}
