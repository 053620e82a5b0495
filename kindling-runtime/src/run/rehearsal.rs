//! Plans pipes on inputs that have no rows, to find mistakes before anything is written.

use std::sync::Arc;

use datafusion::arrow::datatypes::SchemaRef;
use datafusion::prelude::DataFrame;
use kindling_core::pipe::{Pipe, Write};
use kindling_core::report::{PipeReport, Status};

use super::attempt::Manner;
use super::compose::NewRows;
use super::plan::Destination;
use super::reader::{Reader, Shapes};
use super::{Purpose, RunState, idle, outline};
use crate::Locked;
use crate::engine::frames;
use crate::engine::spool::Spool;
use crate::error::{Kind, Result, guarded};
use crate::incremental::recompute;
use crate::intercept::context::Scope;
use crate::intercept::{Interceptor, PipeContext};
use crate::rules::{Brief, Docket, Extent};
use crate::signals::Signals;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Depth {
    /// Before a run: only mistakes in columns count, and only functions that merely build a plan are called.
    Columns,
    /// For `describe` and `--explain`: every function is called, and its plan kept.
    Plans,
    /// For `check`: every function is called, and every file's header is read.
    Everything,
}

pub(super) async fn reports(run: &Arc<RunState>, depth: Depth) -> Vec<PipeReport> {
    rehearse(run, depth).await.into_iter().map(|(report, _)| report).collect()
}

/// The report of each selected pipe. At the depth `Plans` it has an outline, and the plan comes with it.
pub(super) async fn rehearse(run: &Arc<RunState>, depth: Depth) -> Vec<(PipeReport, Option<DataFrame>)> {
    let (mut shapes, mut reports) = (Arc::new(Shapes::new()), Vec::new());
    let scope = Scope { signals: Signals::default(), ..run.scope() };
    for pipe in run.pipes() {
        let scope = match depth {
            Depth::Columns => Scope { docket: Docket::new(), ..scope.clone() },
            _ => Scope { signals: Signals::default(), ..run.scope() },
        };
        let mut reader = Reader::new(run, scope);
        reader.rehearsal = Some(shapes.clone());
        let mut cx = PipeContext::new(reader.scope.clone(), &pipe.id);
        let Some(planned) =
            run.interrupt.run_until_cancelled(guarded(Box::pin(plan(&reader, pipe, &mut cx, depth)))).await
        else {
            break;
        };
        let mut report = match &planned {
            Ok(_) => idle(pipe, Status::Succeeded, None),
            Err(error) => {
                let counts = error.kind == Kind::Plan
                    || (depth != Depth::Columns && !matches!(error.kind, Kind::Skip | Kind::Absent | Kind::Retry));
                idle(pipe, if counts { Status::Failed } else { Status::Skipped }, Some(error.to_string()))
            }
        };
        report.warnings = reader.scope.notes.take();
        let (schema, rows) = planned.ok().unzip();
        let is_traced_view =
            run.project.monitoring.openlineage.is_some() && run.project.graph.entity(&pipe.output).is_view();
        if let Some(rows) = rows.as_ref().filter(|_| is_traced_view) {
            run.view_outlines.locked().insert(pipe.id.clone(), outline::of(&run.project.graph, pipe, &cx, rows));
        }
        let rows = rows.filter(|_| depth == Depth::Plans);
        report.outline = rows.as_ref().map(|rows| outline::of(&run.project.graph, pipe, &cx, rows));
        reports.push((report, rows));
        drop(reader);
        // Its readers can be described from what is stored.
        if depth == Depth::Plans && schema.is_none() {
            continue;
        }
        // `check` goes on from the declaration, so as to find every mistake at once.
        let declared = Some(run.project.graph.entity(&pipe.output).columns)
            .filter(|columns| !columns.is_empty() && depth == Depth::Everything);
        let plain = pipe.builtins.is_empty()
            && run.project.links[&pipe.id].is_empty()
            && run.project.write_of(pipe) != Write::History;
        let fallback = declared
            .filter(|_| plain)
            .and_then(|columns| crate::types::storable_schema(&crate::types::declared(columns)).ok());
        Arc::make_mut(&mut shapes).insert(pipe.output.clone(), schema.or(fallback));
    }
    reports
}

/// Whether calling the pipe's code once more can make no difference that a user would see.
fn only_plans(run: &RunState, pipe: &Pipe) -> bool {
    let project = &run.project;
    let views = project
        .graph
        .needs(pipe)
        .into_iter()
        .filter(|id| !project.graph.entity(id).is_table())
        .filter_map(|id| project.graph.producer(id));
    project.code.pipes[&pipe.id].only_plans()
        && !pipe.inputs.is_empty()
        && (pipe.retries, pipe.timeout) == (0, None)
        && !project.links[&pipe.id].iter().any(|link| link.custom)
        && views.into_iter().all(|view| run.pipes().any(|selected| selected.id == view.id) || only_plans(run, view))
}

/// The columns that `pipe` will give its output, and the plan of its rows.
async fn plan(reader: &Reader, pipe: &Pipe, cx: &mut PipeContext, depth: Depth) -> Result<(SchemaRef, DataFrame)> {
    let (run, entity) = (&reader.run, reader.entity(&pipe.output));
    let write = run.project.write_of(pipe);
    let inputs = || pipe.inputs.iter().map(|input| reader.entity(&input.entity));
    if depth == Depth::Everything {
        for source in inputs().filter(|entity| entity.source().is_some()) {
            let contents = reader.contents(source).await?;
            reader.sources.check_headers(source, &contents).await?;
        }
    }
    let keeps = write != Write::Replace && !run.options.full_refresh;
    let output = if entity.is_table() && (write != Write::Replace || depth == Depth::Everything) {
        Some(run.output(pipe).await?)
    } else {
        None
    };

    let incremental = pipe.incremental.as_ref().filter(|_| write != Write::Replace);
    let mut new = None;
    if let (Some(output), Some(input)) = (&output, incremental.and(pipe.incremental_input())) {
        let input = reader.entity(&input.entity);
        let rows = match input.source() {
            // Only the new files are looked at, as in the run.
            Some(source)
                if input.columns.is_empty()
                    && !source.format.is_connected()
                    && let Some(intake) = reader
                        .intake(pipe, output, Manner::new(Purpose::NewRows, run.options.full_refresh))
                        .await? =>
            {
                match intake.batch().await? {
                    Some(batch) => frames::empty(&reader.scope.session, batch.rows.schema().inner().clone())?,
                    None => intake.no_rows().await?,
                }
            }
            _ => reader.arriving(input).await?,
        };
        new = Some(NewRows { rows, extent: Extent::New(None), watermark: None });
    }

    if depth == Depth::Columns && !only_plans(run, pipe) {
        let rules_come_first = run.project.links[&pipe.id]
            .iter()
            .all(|link| link.interceptor.priority() >= super::compose::INPUT_RULES_PRIORITY);
        if rules_come_first && inputs().all(|entity| entity.is_table() || entity.source().is_some()) {
            reader.load_inputs(pipe, cx, new).await?.pre_transform(cx).await?;
        }
        return Err(Kind::Skip.error("its function may do more than plan"));
    }
    let (schema, rows) = if entity.is_table() {
        let result = reader.compose(pipe, cx, new).await?;
        if let Some(incremental) = incremental {
            recompute::check(&result, entity, incremental, write)?;
        }
        let table = output.as_ref().map(|output| &output.table);
        table.map(|table| table.check_writable(keeps && matches!(write, Write::Merge | Write::History))).transpose()?;
        let plan = reader
            .plan(pipe, result, &Destination { table, write, keeps, yields: false, stamp: reader.scope.now })
            .await?;
        check_types(plan.rows.clone(), depth).await?;
        (plan.layout.schema, plan.rows)
    } else {
        let rows = reader.view(pipe, cx).await?;
        check_types(rows.clone(), depth).await?;
        (Spool::schema_of(&rows), rows)
    };
    // The rules with `at` would otherwise show their mistakes only after the run.
    for judged in inputs().filter(|input| input.source().is_some()).chain([entity]).collect::<Vec<_>>() {
        let validations: Vec<_> =
            judged.validations.iter().filter(|validation| validation.at.is_some()).cloned().collect();
        if !validations.is_empty() {
            let rows = if judged.id == entity.id {
                frames::empty(&reader.scope.session, schema.clone())?
            } else {
                reader.arriving(judged).await?
            };
            let brief = Brief { validations, extent: Extent::Output, ..Brief::default() };
            reader.scope.docket.judge(&judged.id, rows, brief, reader).await?;
        }
    }
    for case in reader.scope.docket.cases() {
        reader.bench().rehearse(&case).await?;
    }
    Ok((schema, rows))
}

/// Many mistakes of type show only when a plan is analyzed.
async fn check_types(rows: DataFrame, depth: Depth) -> Result<()> {
    let (state, plan) = rows.into_parts();
    let checked = match depth {
        Depth::Columns | Depth::Plans => {
            state.analyzer().execute_and_check(plan, state.config_options(), |_, _| {}).map(drop)
        }
        Depth::Everything => state.create_physical_plan(&plan).await.map(drop),
    };
    checked.map_err(|error| crate::Error::from(error).with_kind(Kind::Plan))
}
