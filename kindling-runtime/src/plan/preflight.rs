//! Plans pipes on inputs that have no rows, to find mistakes before anything is written.

use std::sync::Arc;
use std::time::Duration;

use datafusion::arrow::datatypes::SchemaRef;
use datafusion::prelude::DataFrame;
use kindling_base::Locked;
use kindling_base::error::{Error, ErrorKind, Result, guarded};
use kindling_base::exec::frames;
use kindling_base::exec::spool::Spool;
use kindling_core::entity::Entity;
use kindling_core::id::EntityId;
use kindling_core::pipe::{OnChange, Pipe};
use kindling_core::report::{PipeReport, Status};
use kindling_core::rules::Rule;

use super::input_rules::{INPUT_RULES_PRIORITY, InputRules, NewRows};
use super::output::{Destination, OutputPlan};
use super::reader::{KnownSchemas, Reader};
use super::{compose, lineage};
use crate::commit::Output;
use crate::commit::manifest::Manifest;
use crate::context::options::{AttemptOptions, Purpose};
use crate::context::{RunContext, empty_report};
use crate::declare::registry::PipeFunction;
use crate::delta::definition;
use crate::engine::sql_place;
use crate::incremental::{IncrementalInput, recompute, replay};
use crate::intercept::context::AttemptScope;
use crate::intercept::{Interceptor, PipeContext};
use crate::judge::{Extent, GateList, RuleSet};
use crate::read::Contents;
use crate::signals::Signals;

/// How much of each pipe a preflight plans and checks.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Depth {
    /// Before a run: only functions that merely build a plan are called, and what another attempt may get past is no mistake.
    BeforeRun,
    /// For `describe` and `--explain`: every function is called, and its plan kept.
    Plans,
    /// For `check`: every function is called, and every file's header is read.
    Everything,
}

pub(crate) async fn reports(run: &Arc<RunContext>, depth: Depth) -> Vec<PipeReport> {
    plan_pipes(run, depth).await.into_iter().map(|(report, _)| report).collect()
}

/// The report of each selected pipe. At the depth `Plans` it has the column lineage, and the plan comes with it.
pub(crate) async fn plan_pipes(run: &Arc<RunContext>, depth: Depth) -> Vec<(PipeReport, Option<DataFrame>)> {
    let mut known_schemas = Arc::new(KnownSchemas::new());
    let mut reports = Vec::new();
    let scope = AttemptScope { signals: Signals::default(), ..run.scope() };
    for pipe in run.pipes() {
        let scope = match depth {
            Depth::BeforeRun => AttemptScope { gates: GateList::new(), ..scope.clone() },
            Depth::Plans | Depth::Everything => AttemptScope { signals: Signals::default(), ..run.scope() },
        };
        let mut reader = Reader::new(run, scope);
        reader.known_schemas = Some(known_schemas.clone());
        let mut cx = PipeContext::new(reader.scope.clone(), &pipe.id);
        sql_place::forget_queries(&reader.scope.session);
        let planning = Box::pin(async {
            let planning = guarded(Box::pin(plan(&reader, pipe, &mut cx, depth)));
            let limit = pipe.timeout.filter(|_| depth == Depth::BeforeRun).unwrap_or(Duration::MAX);
            tokio::time::timeout(limit, planning)
                .await
                .unwrap_or_else(|_| Err(ErrorKind::Skip.error("planning it timed out")))
        });
        let Some(planned) = run.interrupt.run_until_cancelled(planning).await else { break };
        let planned = planned.map_err(|error| sql_place::locate_in_session(&reader.scope.session, error));
        let mut report = match &planned {
            Ok(_) => empty_report(pipe, Status::Succeeded, None),
            Err(error) => {
                let status = if is_mistake(error.kind(), pipe, depth) { Status::Failed } else { Status::Skipped };
                empty_report(pipe, status, Some(error.to_string()))
            }
        };
        report.warnings = reader.scope.warnings.take();
        let (schema, rows) = planned.ok().unzip();
        let is_traced_view =
            run.project.monitoring.openlineage.is_some() && run.project.graph.entity(&pipe.output).is_view();
        if let Some(rows) = rows.as_ref().filter(|_| is_traced_view) {
            run.view_lineages.locked().insert(pipe.id.clone(), lineage::of(&run.project.graph, pipe, &cx, rows));
        }
        let rows = rows.filter(|_| depth == Depth::Plans);
        report.lineage = rows.as_ref().map(|rows| lineage::of(&run.project.graph, pipe, &cx, rows));
        reports.push((report, rows));
        drop(reader);
        // The readers of a pipe that could not be planned can be described from what is stored.
        if depth == Depth::Plans && schema.is_none() {
            continue;
        }
        // `check` goes on from the declaration, so as to find every mistake at once.
        let declared = Some(run.project.graph.entity(&pipe.output).columns)
            .filter(|columns| !columns.is_empty() && depth == Depth::Everything);
        let plain = pipe.builtins.is_empty()
            && run.project.interceptors[&pipe.id].is_empty()
            && !run.project.write_of(pipe).keeps_versions();
        let fallback = declared
            .filter(|_| plain)
            .and_then(|columns| kindling_base::types::storable_schema(&kindling_base::types::declared(columns)).ok());
        Arc::make_mut(&mut known_schemas).insert(pipe.output.clone(), schema.or(fallback));
    }
    reports
}

/// Whether an error in planning `pipe` counts against it.
fn is_mistake(kind: ErrorKind, pipe: &Pipe, depth: Depth) -> bool {
    if depth != Depth::BeforeRun {
        return !matches!(kind, ErrorKind::Skip | ErrorKind::Absent | ErrorKind::Retry);
    }
    // A pipe that rebuilds its output when its input has changed may get past what the stored table would refuse.
    let may_refresh = pipe.incremental.as_ref().is_some_and(|incremental| incremental.on_change == OnChange::Refresh);
    matches!(kind, ErrorKind::Plan | ErrorKind::Usage) || (kind == ErrorKind::Refused && !may_refresh)
}

/// Whether calling the pipe's code once more can make no difference that a user would see.
pub(crate) fn only_plans(run: &RunContext, pipe: &Pipe) -> bool {
    let project = &run.project;
    let views = project
        .graph
        .needs(pipe)
        .into_iter()
        .filter(|id| !project.graph.entity(id).is_table())
        .filter_map(|id| project.graph.producer(id));
    let function = &project.code.pipes[&pipe.id];
    // A function without inputs must get its rows by itself.
    let may_fetch = pipe.inputs.is_empty() && !matches!(function, PipeFunction::Sql(..));
    function.only_plans()
        && !may_fetch
        && !project.interceptors[&pipe.id].iter().any(|link| link.custom)
        && views.into_iter().all(|view| run.pipes().any(|selected| selected.id == view.id) || only_plans(run, view))
}

/// The columns that `pipe` will give its output, and the plan of its rows.
async fn plan(reader: &Reader, pipe: &Pipe, cx: &mut PipeContext, depth: Depth) -> Result<(SchemaRef, DataFrame)> {
    let run = &reader.run;
    let entity = reader.entity(&pipe.output);

    let needs_output = entity.is_table() && (!run.project.write_of(pipe).replaces_all() || depth != Depth::Plans);
    let output = if needs_output { Some(run.output(pipe).await?) } else { None };
    if depth != Depth::Plans {
        check_headers(reader, pipe, depth, output.as_ref()).await?;
    }
    let new = match &output {
        Some(output) => empty_new_rows(reader, pipe, output).await?,
        None => None,
    };
    if depth == Depth::BeforeRun && !only_plans(run, pipe) {
        plan_input_rules(reader, pipe, cx, new).await?;
        return Err(ErrorKind::Skip.error("its function may do more than plan"));
    }
    let (schema, rows) = if entity.is_table() {
        let plan = plan_table(reader, pipe, cx, new, output.as_ref()).await?;
        (plan.layout.schema, plan.rows)
    } else {
        let rows = compose::view_result(reader, pipe, cx).await?;
        (Spool::schema_of(&rows), rows)
    };
    if depth != Depth::Plans {
        check_plan(run, &rows).await?;
    }
    plan_rules_with_at(reader, pipe, &schema).await?;
    for gated in reader.scope.gates.all() {
        reader.table_rule_runner().preflight(&gated).await?;
    }
    Ok((schema, rows))
}

/// Checks the headers of the files that `pipe` reads against the declared columns.
///
/// Before a run, only the newest file of each source is opened, since a source may have thousands that are not read again.
/// Nor is that one, if it is older than the last commit of a pipe that reads only new files.
async fn check_headers(reader: &Reader, pipe: &Pipe, depth: Depth, output: Option<&Output>) -> Result<()> {
    let last = output.and_then(|output| output.last.as_ref()).filter(|_| !reader.run.options.full_refresh);
    for source in pipe.inputs.iter().map(|input| reader.entity(&input.entity)) {
        let Some(declared) = source.source().filter(|_| !source.columns.is_empty() || source.is_database()) else {
            continue;
        };
        if depth == Depth::BeforeRun && declared.format.is_connected() {
            continue;
        }
        let has_read =
            |last: &&Manifest| last.cursor.as_ref().is_some_and(|cursor| cursor.entity == source.id.as_str());
        let read_until = last.filter(has_read).map(|last| last.stamp);
        // A source that cannot be opened yet must not hide the mistakes in the plan.
        let contents = match reader.contents(source).await {
            Err(_) if depth == Depth::BeforeRun => continue,
            Ok(Contents::Files(files)) if depth == Depth::BeforeRun => Contents::Files(Arc::new(
                files
                    .iter()
                    .filter(|file| Some(file.meta.last_modified) > read_until)
                    .max_by_key(|file| file.meta.last_modified)
                    .into_iter()
                    .cloned()
                    .collect(),
            )),
            contents => contents?,
        };
        match reader.sources.check_headers(source, &contents).await {
            Err(error) if depth == Depth::BeforeRun && error.kind() == ErrorKind::Unreachable => {}
            checked => checked?,
        }
    }
    Ok(())
}

/// A batch with the columns of the incremental input and no rows, or `None` if `pipe` reads all of its input.
async fn empty_new_rows(reader: &Reader, pipe: &Pipe, output: &Output) -> Result<Option<NewRows>> {
    let run = &reader.run;
    let Some(input) = pipe.incremental_input().filter(|_| !run.project.write_of(pipe).replaces_all()) else {
        return Ok(None);
    };
    let entity = reader.entity(&input.entity);
    let options = AttemptOptions::first(Purpose::NewRows, run.options.full_refresh);
    let infers_columns = entity.columns.is_empty() && entity.source().is_some_and(|source| source.format.is_stored());
    let rows = if infers_columns && let Some(input) = reader.incremental_input(pipe, output, options).await? {
        // The columns are inferred from the new files only, as they are in the run.
        match input.batch().await? {
            Some(batch) => frames::empty(&reader.scope.session, batch.rows.schema().inner().clone())?,
            None => replay::no_rows(&input).await?,
        }
    } else {
        reader.unjudged_rows(entity).await?
    };
    Ok(Some(NewRows { rows, extent: Extent::New(None), watermark: None }))
}

/// The result of `pipe` over no new rows, and the reader that has planned it. Its gates, signals and warnings are its own.
pub(crate) async fn rehearse(
    reader: &Reader,
    pipe: &Pipe,
    input: &IncrementalInput<'_>,
) -> Result<(Reader, DataFrame)> {
    let mut reader = reader.with_gates(GateList::new());
    reader.scope.signals = Signals::default();
    reader.scope.warnings = Default::default();
    let new = NewRows { rows: replay::no_rows(input).await?, extent: Extent::New(None), watermark: input.watermark() };
    let result =
        compose::pipe_result(&reader, pipe, &mut PipeContext::new(reader.scope.clone(), &pipe.id), Some(new)).await?;
    Ok((reader, result))
}

/// Plans the rules on the inputs of `pipe`, unless that would call an interceptor or the function of a view.
async fn plan_input_rules(reader: &Reader, pipe: &Pipe, cx: &mut PipeContext, new: Option<NewRows>) -> Result<()> {
    let interceptors = &reader.run.project.interceptors[&pipe.id];
    let rules_come_first = interceptors.iter().all(|named| named.interceptor.priority() >= INPUT_RULES_PRIORITY);
    let is_stored = |entity: &Entity| entity.is_table() || entity.source().is_some();
    if rules_come_first && pipe.inputs.iter().all(|input| is_stored(reader.entity(&input.entity))) {
        InputRules::load(reader, pipe, cx, new).await?.pre_transform(cx).await?;
    }
    Ok(())
}

/// Plans a pipe that writes a table. `output` is `None` where the stored table makes no difference to the plan.
async fn plan_table(
    reader: &Reader,
    pipe: &Pipe,
    cx: &mut PipeContext,
    new: Option<NewRows>,
    output: Option<&Output>,
) -> Result<OutputPlan> {
    let write = reader.run.project.write_of(pipe);
    let result = compose::pipe_result(reader, pipe, cx, new).await?;
    if let Some(incremental) = pipe.incremental.as_ref().filter(|_| !write.replaces_all()) {
        recompute::check(&result, reader.entity(&pipe.output), incremental, write)?;
    }
    let may_rebuild = write.replaces_all() || (pipe.follows_all && !write.keeps_versions());
    let keeps_stored_rows = !may_rebuild && !reader.run.options.full_refresh;
    let table = output.map(|output| &output.table);
    if let Some(table) = table {
        definition::check_writable(table, keeps_stored_rows && write.updates_rows())?;
    }
    let commit_time = reader.scope.now;
    let destination =
        Destination { table, write, keeps_stored_rows, restates: false, quarantines_taken_keys: false, commit_time };
    super::output::plan(reader, pipe, result, &destination).await
}

/// Plans the rules with `at` that a run of `pipe` would judge, whose mistakes would otherwise show only after the run.
///
/// They are those of its output, which will have the columns `schema`, and of all that it needs and no earlier pipe
/// produces. The first pipe also stands for the selected sources that nothing reads.
async fn plan_rules_with_at(reader: &Reader, pipe: &Pipe, schema: &SchemaRef) -> Result<()> {
    let run = &reader.run;
    let graph = &run.project.graph;
    let mut ids = graph.needs(pipe);
    if run.pipes().next().is_some_and(|first| first.id == pipe.id) {
        let is_unread = |id: &&EntityId| run.pipes().all(|pipe| !graph.needs(pipe).contains(id));
        let with_rules = run.selection.entities.iter().filter(|id| !graph.entity(id).validations.is_empty());
        ids.extend(with_rules.filter(is_unread));
    }
    ids.retain(|id| run.pipes().all(|selected| selected.output != **id));
    for entity in ids.into_iter().chain([&pipe.output]).map(|id| graph.entity(id)) {
        let validations: Vec<_> = entity.validations.iter().filter(|each| each.at.is_some()).cloned().collect();
        if validations.is_empty() {
            continue;
        }
        let rows = if entity.id == pipe.output {
            frames::empty(&reader.scope.session, schema.clone())?
        } else if entity.is_view() {
            // Its function is none of this run's, and may do more than plan.
            continue;
        } else {
            // A rule with `at` only reports, also that its entity cannot be read.
            let Ok(rows) = reader.unjudged_rows(entity).await else { continue };
            rows
        };
        let has_row_rules = validations.iter().flat_map(|each| &each.rules).any(Rule::is_row_rule);
        let rule_set = RuleSet { validations, extent: Extent::Output, ..RuleSet::default() };
        let judged = reader.scope.gates.judge(&entity.id, rows, rule_set, reader).await?;
        if has_row_rules {
            check_plan(run, &judged).await.map_err(|error| error.in_entity(&entity.id))?;
        }
    }
    Ok(())
}

/// Many mistakes show only when a plan is optimized, or made into a physical one. That is done here, also on a cluster.
async fn check_plan(run: &RunContext, rows: &DataFrame) -> Result<()> {
    let planned = run.session.state().create_physical_plan(rows.logical_plan()).await;
    planned.map(drop).map_err(|error| Error::from(error).with_kind(ErrorKind::Plan))
}
