//! Builds a pipe's plan: its inputs, its interceptors and its function.

use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::logical_expr::ExprSchemable;
use datafusion::prelude::DataFrame;
use kindling_base::Locked;
use kindling_base::error::{Error, ErrorKind, Result, guarded};
use kindling_base::exec::frames;
use kindling_core::entity::Entity;
use kindling_core::pipe::Pipe;
use kindling_core::signal::{PipeEvent, Signal};

use super::input_rules::{InputRules, NewRows};
use super::output;
use super::reader::Reader;
use crate::context::view_cache::CachedView;
use crate::declare::registry::PipeFunction;
use crate::engine::captured::Captures;
use crate::engine::sql;
use crate::intercept::PipeContext;
use crate::intercept::chain::{Chain, InterceptorPhase, InterceptorSide, NamedInterceptor};
use crate::judge::GateList;
use crate::write::conform::{Step, conform};

/// The column of a pipe's result that is true where a row deletes its key. It is not stored.
pub(crate) const IS_DELETE: &str = "_kindling_is_delete";

/// The plan of what `pipe` would write, before its output's rules.
pub(crate) async fn pipe_result(
    reader: &Reader,
    pipe: &Pipe,
    cx: &mut PipeContext,
    new: Option<NewRows>,
) -> Result<DataFrame> {
    cx.scope.params = reader.run.params_of(pipe);
    let rules = InputRules::load(reader, pipe, cx, new).await?;
    let rules =
        NamedInterceptor { name: None, custom: false, side: InterceptorSide::Before, interceptor: Arc::new(rules) };
    let chain = Chain::new(std::iter::once(rules).chain(reader.run.project.interceptors[&pipe.id].iter().cloned()));
    let output = reader.entity(&pipe.output);
    let signals = &reader.scope.signals;
    let event =
        PipeEvent::new(reader.scope.run_id.clone(), pipe.id.clone(), pipe.output.to_string(), reader.scope.attempt);
    let work = async {
        chain.run(cx, InterceptorPhase::Before).await?;
        if cx.output().is_ok() {
            return Err(ErrorKind::Refused
                .error("`set_output` was called before the function, which would undo it; use `post_transform`"));
        }
        signals.send(Signal::PreTransform(event.clone()));
        let result = call(&reader.run.project.code.pipes[&pipe.id], pipe, cx.clone()).await?;
        cx.set_output(conform(with_delete_flag(into_own_session(reader, result)?, pipe)?, output, Step::Returned)?);
        signals.send(Signal::PostTransform(event));
        chain.run(cx, InterceptorPhase::After).await?;
        conform(into_own_session(reader, cx.output()?)?, output, Step::Final)
    };
    sql::SESSION.scope(reader.scope.session.clone(), work).await
}

/// Adds [`IS_DELETE`] to the `result` of a pipe with `delete_when`, whose condition may name columns that are not stored.
fn with_delete_flag(result: DataFrame, pipe: &Pipe) -> Result<DataFrame> {
    let Some(condition) = &pipe.delete_when else { return Ok(result) };
    let within = |error: Error| error.with_kind(ErrorKind::Plan).within("`delete_when`");
    let is_delete = sql::expression(&result, condition).map_err(within)?;
    if is_delete.get_type(result.schema())? != DataType::Boolean {
        return Err(within(Error::msg(format!("`{condition}` is not true or false; compare it with a value"))));
    }
    frames::with_columns(result, vec![(IS_DELETE.into(), is_delete.is_true())])
}

/// The plan of a view, with all its rules.
pub(crate) async fn inline(reader: &Reader, view: &Entity) -> Result<DataFrame> {
    let Some(pipe) = reader.run.project.graph.producer(&view.id) else {
        return Err(ErrorKind::Refused
            .error(format!("the pipe of the view `{}` is not in this pipeline; discover its module too", view.id)));
    };
    view_result(reader, pipe, &mut PipeContext::new(reader.scope.clone(), &pipe.id)).await
}

pub(crate) async fn view_result(reader: &Reader, pipe: &Pipe, cx: &mut PipeContext) -> Result<DataFrame> {
    let view = reader.entity(&pipe.output);
    let plan = async {
        let rows = pipe_result(reader, pipe, cx, None).await?;
        reader.scope.gates.judge(&view.id, rows, output::output_rule_set(pipe, view), reader).await
    };
    plan.await.map_err(|error| error.within(format!("in the view `{}`", view.id)))
}

/// Takes over a frame that a user built, perhaps in a session of their own, which cannot plan gates.
///
/// Its types are not final until it is resolved, and the table's schema is made from them.
fn into_own_session(reader: &Reader, rows: DataFrame) -> Result<DataFrame> {
    let rows = DataFrame::new(reader.scope.session.state(), rows.into_unoptimized_plan());
    sql::resolved(rows).map_err(|error| error.with_kind(ErrorKind::Plan))
}

/// The rows of a view with `cache`, which are computed once a run. The reader takes over the view's gates and inputs.
pub(super) async fn cached_view(reader: &Reader, view: &Entity) -> Result<DataFrame> {
    let plan = Box::pin(async {
        let mut own = reader.with_gates(GateList::new());
        // The parameters that its first reader has asked for are not the view's.
        own.scope.params_read = Arc::default();
        let plan = inline(&own, view).await?;
        let opened = own.opened.locked().clone();
        let params_read = own.scope.params_read.locked().clone();
        Ok(CachedView::new(plan, own.scope.gates, opened, params_read))
    });
    let cached = reader.views.get_or_plan(&view.id, plan).await?;
    cached.gates.all().into_iter().for_each(|gated| reader.scope.gates.add(gated));
    for (id, contents) in &cached.opened {
        reader.opened_as(reader.entity(id), contents.clone());
    }
    reader.scope.params_read.locked().extend(cached.params_read.clone());
    Ok(reader.scope.session.read_table(cached)?)
}

async fn call(function: &PipeFunction, pipe: &Pipe, cx: PipeContext) -> Result<DataFrame> {
    match *function {
        PipeFunction::Sql(ref query, ref place) => {
            let mut tables = Vec::new();
            for input in &pipe.inputs {
                let names = [input.name.as_str().into(), input.entity.as_str().into()];
                tables.extend(names.into_iter().zip(std::iter::repeat(cx.input(&input.name)?)));
            }
            sql::plan_of_pipe(cx.session().state(), query, place, tables, Captures::default(), |rows| {
                sql::with_parameters(rows, |name| cx.param(name))
            })
        }
        PipeFunction::Async(function) => guarded(function(cx)).await,
        // A plain function may block, and that must hold up neither the other pipes nor its own timeout.
        PipeFunction::Plain(function) => {
            let span = tracing::Span::current();
            tokio::task::spawn_blocking(move || {
                span.in_scope(|| sql::SESSION.sync_scope(cx.session().clone(), || function(cx)))
            })
            .await?
        }
    }
}
