//! All that is known of an entity: from its declaration, its pipe's plan, its table and the history.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use kindling_base::error::Result;
use kindling_base::secrets::redact;
use kindling_base::types;
use kindling_core::entity::Entity;
use kindling_core::id::EntityId;
use kindling_core::lineage::{Origins, PipeLineage, TracedColumn};
use kindling_core::pipe::{Pipe, Target};
use kindling_core::validation::{At, OnFail, Tolerance, Validation};
use kindling_core::wiring::ColumnList;
use kindling_core::write::Write;
use serde::{Serialize, Serializer};

use crate::context::RunContext;
use crate::declare::Project;
use crate::inspect::query;
use crate::intercept::chain::InterceptorSide;
use crate::plan::input_rules::INPUT_RULES_PRIORITY;
use crate::report::history::PipeRun;

/// The summary of an entity that `list` prints.
#[derive(Serialize)]
pub(crate) struct Listing {
    pub(crate) id: String,
    pub(crate) kind: String,
    pub(crate) location: Option<String>,
    pub(crate) pipe: Option<String>,
    pub(crate) inputs: Vec<String>,
    pub(crate) write: Option<Write>,
    pub(crate) description: Option<String>,
}

/// The details of an entity that `describe` and the report show.
#[derive(Serialize)]
pub(crate) struct Description {
    #[serde(flatten)]
    pub(crate) listing: Listing,
    pub(crate) name: Option<String>,
    pub(crate) pipe_name: Option<String>,
    pub(crate) tags: BTreeMap<String, String>,
    /// The input that the entity's pipe reads incrementally, or `all`.
    pub(crate) incremental: Option<String>,
    pub(crate) merge_columns: Vec<String>,
    pub(crate) partition_columns: Vec<String>,
    pub(crate) sequence_by: Option<String>,
    /// Where it is exported to.
    pub(crate) exports: Vec<String>,
    /// The pipes that read it.
    pub(crate) readers: Vec<String>,
    pub(crate) version: Option<u64>,
    pub(crate) rows: Option<u64>,
    pub(crate) columns: Vec<Column>,
    pub(crate) compile_time: CompileTimeColumns,
    pub(crate) rules: Vec<Rule>,
    pub(crate) interceptors: Vec<InterceptorStep>,
    pub(crate) last_run: Option<PipeRun>,
    /// Why parts of the description are missing.
    pub(crate) warnings: Vec<String>,
}

/// Whether the compiler checks the names of an entity's columns in its readers.
#[derive(Serialize)]
pub(crate) struct CompileTimeColumns {
    pub(crate) checked: bool,
    /// `declared`, `inferred` or `open`.
    pub(crate) columns: &'static str,
    /// What would close an open list.
    pub(crate) remedy: Option<String>,
}

impl CompileTimeColumns {
    fn new(project: &Project, entity: &Entity) -> Self {
        let open = |remedy| Self { checked: false, columns: "open", remedy: Some(remedy) };
        match project.compiled_columns.get(entity.id.as_str()) {
            None => open("the compiler does not read the settings; declare the entity and its pipe in the code".into()),
            Some(ColumnList { open: Some(reason), .. }) => open(reason.to_string()),
            Some(list) => {
                Self { checked: true, columns: list.inferred_by.map_or("declared", |_| "inferred"), remedy: None }
            }
        }
    }
}

/// A column of a described entity, with its lineage.
#[derive(Serialize)]
pub(crate) struct Column {
    pub(crate) name: String,
    #[serde(rename = "type")]
    pub(crate) ty: String,
    pub(crate) required: bool,
    /// The columns of the pipe's inputs that it is computed from.
    pub(crate) from: Vec<String>,
    /// The source columns that `from` is computed from in the end.
    pub(crate) sources: Vec<String>,
}

/// A rule on a described entity or on an input of its pipe.
#[derive(Serialize)]
pub(crate) struct Rule {
    pub(crate) name: String,
    pub(crate) entity: String,
    pub(crate) on_fail: OnFail,
    #[serde(serialize_with = "serialize_tolerance")]
    pub(crate) max_failed: Option<Tolerance>,
    pub(crate) when: Option<String>,
    pub(crate) sample: Option<f64>,
    pub(crate) at: Option<At>,
    pub(crate) constraint: bool,
}

/// Serializes a tolerance as a number of rows, or as text such as `5%`.
fn serialize_tolerance<S: Serializer>(tolerance: &Option<Tolerance>, serializer: S) -> Result<S::Ok, S::Error> {
    match tolerance {
        Some(Tolerance::Rows(rows)) => serializer.serialize_u64(*rows),
        share => share.map(|share| share.to_string()).serialize(serializer),
    }
}

/// An interceptor on one side of a pipe's function.
#[derive(Serialize)]
pub(crate) struct InterceptorStep {
    /// `before` or `after` the function.
    pub(crate) when: &'static str,
    pub(crate) priority: i32,
    pub(crate) name: String,
}

impl Listing {
    pub(crate) fn new(project: &Project, entity: &Entity) -> Result<Self> {
        let pipe = project.graph.producer(&entity.id);
        let own = entity.description.as_ref().or(entity.name.as_ref());
        Ok(Self {
            id: entity.id.to_string(),
            kind: entity.kind_name(),
            location: project.location(entity)?,
            pipe: pipe.map(|pipe| pipe.id.clone()),
            inputs: pipe.iter().flat_map(|pipe| &pipe.inputs).map(|input| input.entity.to_string()).collect(),
            write: pipe.filter(|_| !entity.is_view()).map(|pipe| project.write_of(pipe)),
            description: own.or(pipe.and_then(|pipe| pipe.description.as_ref())).cloned(),
        })
    }
}

/// Describes `entities`. Columns are traced as far back as the pipes that `run` has selected.
pub(crate) async fn describe(run: &Arc<RunContext>, entities: &BTreeSet<EntityId>) -> Result<Vec<Description>> {
    let project = &run.project;
    let graph = &run.project.graph;
    let mut lineages = BTreeMap::new();
    let mut mistakes = BTreeMap::new();
    for (report, _) in query::plans(run).await {
        let id = EntityId::checked(&report.output);
        mistakes.extend(report.message.map(|message| (id.clone(), message)));
        lineages.extend(report.lineage.map(|lineage| (id, lineage)));
    }
    let sources = sources(graph.pipes(), &lineages);
    let pipes = entities.iter().filter_map(|id| graph.producer(id)).map(|pipe| pipe.id.as_str());
    let last_runs = run.history.runs(&pipes.collect(), 1).await?;

    let mut described = Vec::new();
    for entity in entities.iter().map(|id| graph.entity(id)) {
        let id = &entity.id;
        let pipe = graph.producer(&entity.id);
        let mut warnings: Vec<_> =
            mistakes.get(id).map(|why| format!("its columns cannot be traced: {why}")).into_iter().collect();
        let version_and_rows =
            query::version_and_rows(run, entity).await.map_err(|error| warnings.push(error.to_string())).ok().flatten();
        let columns = match lineages.get(id) {
            Some(lineage) => lineage.columns.clone(),
            None if entity.columns.is_empty() || (entity.is_table() && version_and_rows.is_some()) => {
                query::columns(run, entity).await.map_err(|error| warnings.push(error.to_string())).unwrap_or_default()
            }
            None => declared(entity),
        };
        let column = |TracedColumn { name, ty, from }| Column {
            required: entity.columns.iter().any(|column| column.name == name && !column.optional),
            from: qualified_names(&from),
            sources: sources.get(&(id.clone(), name.clone())).map(qualified_names).unwrap_or_default(),
            name,
            ty,
        };
        let incremental = pipe.and_then(Pipe::incremental_on).map(str::to_owned);
        let readers = graph.pipes().iter().filter(|pipe| graph.needs(pipe).contains(id));
        described.push(Description {
            listing: Listing::new(project, entity)?,
            name: entity.name.clone(),
            pipe_name: pipe.and_then(|pipe| pipe.name.clone()),
            tags: pipe.iter().flat_map(|pipe| pipe.tags.clone()).chain(entity.tags.clone()).collect(),
            incremental,
            merge_columns: entity.merge_columns.clone(),
            partition_columns: entity.partition_columns.clone(),
            sequence_by: entity.sequence_by.clone(),
            exports: entity.exports.iter().map(ToString::to_string).collect(),
            readers: readers.map(|pipe| pipe.id.clone()).collect(),
            version: version_and_rows.map(|(version, _)| version),
            rows: version_and_rows.and_then(|(_, rows)| rows),
            columns: columns.into_iter().map(column).collect(),
            compile_time: CompileTimeColumns::new(project, entity),
            rules: rules(entity, pipe),
            interceptors: pipe.map(|pipe| interceptor_steps(project, pipe)).unwrap_or_default(),
            last_run: last_runs.iter().rfind(|run| pipe.is_some_and(|pipe| pipe.id == run.pipe)).cloned(),
            warnings,
        });
    }
    Ok(described)
}

fn declared(entity: &Entity) -> Vec<TracedColumn> {
    let fields = types::declared(entity.columns);
    let fields = fields.iter().map(|field| (field.name().clone(), types::type_name(field.data_type())));
    fields.map(|(name, ty)| TracedColumn { name, ty, from: Origins::new() }).collect()
}

fn qualified_names(origins: &Origins) -> Vec<String> {
    origins.iter().map(|(entity, column)| format!("{entity}.{column}")).collect()
}

/// Maps each column that a pipe makes to the earliest columns that it is computed from. `pipes` must be in dependency
/// order.
fn sources(pipes: &[Pipe], lineages: &BTreeMap<EntityId, PipeLineage>) -> BTreeMap<(EntityId, String), Origins> {
    let mut sources: BTreeMap<_, Origins> = BTreeMap::new();
    for pipe in pipes {
        for column in lineages.get(&pipe.output).into_iter().flat_map(|lineage| &lineage.columns) {
            let earliest = |origin| sources.get(origin).cloned().unwrap_or_else(|| [Clone::clone(origin)].into());
            let earliest = column.from.iter().flat_map(earliest).collect();
            sources.insert((pipe.output.clone(), column.name.clone()), earliest);
        }
    }
    sources
}

/// The rules of the entity and of its pipe, inputs first.
fn rules(entity: &Entity, pipe: Option<&Pipe>) -> Vec<Rule> {
    let mut judged: Vec<(&EntityId, &Validation)> = Vec::new();
    for (pipe, input) in pipe.iter().flat_map(|pipe| pipe.inputs.iter().map(move |input| (pipe, input))) {
        let on_input = pipe.validations.iter().filter(|(on, _)| *on == Target::Input(input.name.clone()));
        judged.extend(on_input.map(|(_, validation)| (&input.entity, validation)));
    }
    let on_output = pipe.into_iter().flat_map(|pipe| pipe.validations_on(&Target::Output));
    judged.extend(entity.validations.iter().chain(on_output).map(|validation| (&entity.id, validation)));
    let each = |(on, validation): (&EntityId, &Validation)| {
        let rule = |rule| Rule {
            name: redact(&validation.check_name(rule)).into(),
            entity: on.to_string(),
            on_fail: validation.on_fail,
            max_failed: validation.max_failed,
            when: validation.when.as_ref().map(|sql| redact(sql).into()),
            sample: validation.sample,
            at: validation.at,
            constraint: validation.constraint,
        };
        validation.rules.iter().map(rule).collect::<Vec<_>>()
    };
    judged.into_iter().flat_map(each).collect()
}

/// The interceptors of `pipe`, in the order they run.
fn interceptor_steps(project: &Project, pipe: &Pipe) -> Vec<InterceptorStep> {
    let has_input_rules = pipe.validations.iter().any(|(on, _)| *on != Target::Output)
        || pipe
            .inputs
            .iter()
            .map(|input| project.graph.entity(&input.entity))
            .any(|input| input.source().is_some() && input.flow_validations().next().is_some());
    let rules = has_input_rules.then(|| (InterceptorSide::Before, INPUT_RULES_PRIORITY, "input rules".to_owned()));
    let links = project.interceptors[&pipe.id].iter();
    let links = links.map(|link| (link.side, link.interceptor.priority(), link.name.clone().unwrap_or_default()));
    let mut links: Vec<_> = rules.into_iter().chain(links).collect();
    links.sort_by_key(|(_, priority, _)| *priority);
    let side = |when, other| {
        let acting = links.iter().filter(move |(side, ..)| *side != other);
        acting.map(move |(_, priority, name)| InterceptorStep { when, priority: *priority, name: name.clone() })
    };
    side("before", InterceptorSide::After).chain(side("after", InterceptorSide::Before)).collect()
}
