//! The command line. Results go to standard output, and logs to standard error.

mod args;
mod output;
mod summary;

use std::io::{IsTerminal, Write};
use std::process::ExitCode;

use kindling_core::entity::{Entity, Kind as EntityKind};
use kindling_core::report::{Report, Status};
use serde_json::{Value, json};
use tracing::level_filters::LevelFilter;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

use self::args::{Cli, Command, Common, Format, Quarantine, Selected};
use self::summary::Occasion;
use crate::error::{Error, Kind, Result};
use crate::pipeline::Pipeline;
use crate::project::Project;
use crate::run::logs::CHECKS;
use crate::run::maintain::Maintain;
use crate::run::options::Run;

/// The rows that `show` prints in a table, unless it is told.
const GLANCE: usize = 40;

/// The body of `kindling::main!`.
pub fn main(adjust: impl FnOnce(Pipeline) -> Pipeline) -> ExitCode {
    let cli = Cli::from_process();
    run(cli, Pipeline::discover().map(adjust))
}

fn run(Cli { command, common }: Cli, pipeline: Result<Pipeline>) -> ExitCode {
    log_to_stderr(&common);
    let (format, reports) = (common.format, matches!(command, Command::Run(_)));
    let outcome = pipeline.and_then(|pipeline| {
        let runtime = tokio::runtime::Builder::new_multi_thread().enable_all().thread_stack_size(16 << 20).build()?;
        let outcome = runtime.block_on(runtime.spawn(execute(configure(pipeline, common), command, format)));
        // A function that timed out may still be blocking a thread.
        runtime.shutdown_background();
        outcome?
    });
    match outcome {
        Ok(true) => ExitCode::SUCCESS,
        Ok(false) => ExitCode::FAILURE,
        Err(error) if output::is_closed_pipe(&error) => ExitCode::SUCCESS,
        Err(error) => {
            if reports && format == Format::Json {
                let report = json!({ "run_id": null, "status": Status::Failed, "pipes": [], "checks": [], "warnings": [], "message": error.to_string() });
                let _ = writeln!(std::io::stdout(), "{report:#}");
            }
            let _ = writeln!(std::io::stderr(), "error: {}", output::printable(&error.to_string(), true));
            ExitCode::from(if error.kind == Kind::Usage { 2 } else { 1 })
        }
    }
}

fn log_to_stderr(common: &Common) {
    // Libraries log routine events, such as a lost race to commit, as warnings and errors.
    let libraries = ["deltalake", "buoyant_kernel", "delta_kernel", "datafusion", "object_store"];
    let level = if common.verbose { LevelFilter::DEBUG } else { LevelFilter::INFO };
    // On a terminal the summary follows at once, and has the checks too.
    let summarized = !common.verbose && common.format == Format::Table && std::io::stderr().is_terminal();
    let targets = Targets::new()
        .with_default(LevelFilter::INFO)
        .with_targets(libraries.map(|name| (name, LevelFilter::OFF)))
        .with_target("kindling_runtime", level)
        .with_target(CHECKS, if summarized { LevelFilter::OFF } else { level });
    let events = tracing_subscriber::filter::filter_fn(move |about| {
        about.is_event() && targets.would_enable(about.target(), about.level())
    });
    let lines = tracing_subscriber::fmt::layer()
        .with_writer(std::io::stderr)
        .with_ansi(false)
        .with_target(false)
        .without_time()
        .log_internal_errors(false);
    // The program may have installed a subscriber of its own.
    let _ = tracing::subscriber::set_global_default(tracing_subscriber::registry().with(lines.with_filter(events)));
}

fn configure(mut pipeline: Pipeline, common: Common) -> Pipeline {
    pipeline = common.warehouse.into_iter().fold(pipeline, Pipeline::warehouse);
    pipeline = common.settings.into_iter().fold(pipeline, Pipeline::settings);
    pipeline = common.profile.into_iter().fold(pipeline, Pipeline::profile);
    pipeline = common.memory_limit.into_iter().fold(pipeline, Pipeline::memory_limit);
    common.source.into_iter().fold(pipeline, |pipeline, (id, location)| pipeline.source(id, location))
}

/// Returns whether all went well.
async fn execute(pipeline: Pipeline, command: Command, format: Format) -> Result<bool> {
    let conclude = |report: Report, occasion| match summary::print(&report, occasion, format) {
        Err(error) if !output::is_closed_pipe(&error) => Err(error),
        _ => Ok(report.succeeded()),
    };
    match command {
        Command::Run(args) => {
            let occasion = if args.no_write { Occasion::Trial } else { Occasion::Run };
            stop_on_signal(&pipeline);
            return conclude(pipeline.run(args.into()).await?, occasion);
        }
        Command::Check(selected) => {
            return conclude(pipeline.check(selected.into()).await?, Occasion::Check);
        }
        Command::Validate(selected) => {
            return conclude(pipeline.validate(selected.into()).await?, Occasion::Validate);
        }
        Command::Quarantine(Quarantine::Replay { pipe, param }) => {
            let select = vec![pipe_id(&pipeline, &pipe)?];
            stop_on_signal(&pipeline);
            return conclude(pipeline.replay(Selected { select, param }.into()).await?, Occasion::Run);
        }
        Command::List => {
            let project = pipeline.project()?;
            output::records(
                &project.graph.entities().map(|entity| listed(&project, entity)).collect::<Result<Vec<_>>>()?,
                format,
            )?;
        }
        Command::Show { id, limit } => {
            let rows = pipeline.begin(Run::all())?.read(&id).await?;
            let glance = (format == Format::Table && limit.is_none()).then_some(GLANCE);
            output::rows(vec![rows.limit(0, limit)?], format, glance).await?;
        }
        Command::Sql { query } => output::rows(vec![pipeline.sql(&query).await?], format, None).await?,
        Command::Quarantine(Quarantine::Show { pipe }) => {
            let tables = pipeline.quarantined(&pipe_id(&pipeline, &pipe)?).await?;
            output::rows(tables.into_iter().map(|(_, open)| open).collect(), format, None).await?;
        }
        Command::Quarantine(Quarantine::List) => {
            let mut records = Vec::new();
            for table in pipeline.begin(Run::all())?.quarantines().await? {
                let (open, all) = (table.open.count().await?, table.all.count().await?);
                records.push(json!({ "pipe": table.pipe, "entity": table.entity, "open_rows": open, "closed_rows": all - open, "table": table.path }));
            }
            output::records(&records, format)?;
        }
        Command::Maintain { dry_run, retain } => {
            let how = retain
                .into_iter()
                .fold(if dry_run { Maintain::all().dry_run() } else { Maintain::all() }, Maintain::retain);
            output::records(&pipeline.maintain(how).await?.iter().map(|done| json!(done)).collect::<Vec<_>>(), format)?;
            if dry_run {
                tracing::info!("this was a dry run; nothing was changed");
            }
        }
    }
    Ok(true)
}

fn pipe_id(pipeline: &Pipeline, name: &str) -> Result<String> {
    Ok(pipeline.project()?.graph.find_pipe(name).map_err(|problem| Kind::Usage.error(problem))?.id.clone())
}

fn listed(project: &Project, entity: &Entity) -> Result<Value, Error> {
    let pipe = project.graph.producer(&entity.id);
    let (kind, location) = match &entity.kind {
        EntityKind::Source(source) => (source.format.to_string(), Some(source.path.clone())),
        EntityKind::View { .. } => ("view".into(), None),
        EntityKind::Table { .. } => ("table".into(), Some(crate::storage::shown(&project.root(entity)?))),
    };
    Ok(json!({
        "id": entity.id.as_str(),
        "kind": kind,
        "location": location,
        "pipe": pipe.map(|pipe| &pipe.id),
        "inputs": pipe.iter().flat_map(|pipe| &pipe.inputs).map(|input| input.entity.as_str()).collect::<Vec<_>>(),
        "write": pipe.filter(|_| entity.is_table()).map(|pipe| project.write_of(pipe)),
        "description": entity.description.as_deref().or(entity.name.as_deref()).and_then(|text| text.lines().next()),
    }))
}

/// The first Ctrl-C or SIGTERM stops the run cleanly. A second ends the process, which is safe too.
fn stop_on_signal(pipeline: &Pipeline) {
    async fn signalled() -> std::io::Result<()> {
        #[cfg(unix)]
        {
            let mut terminate = tokio::signal::unix::signal(tokio::signal::unix::SignalKind::terminate())?;
            tokio::select! {
                _ = terminate.recv() => Ok(()),
                interrupted = tokio::signal::ctrl_c() => interrupted,
            }
        }
        #[cfg(not(unix))]
        tokio::signal::ctrl_c().await
    }
    let interrupt = pipeline.interrupt.clone();
    tokio::spawn(async move {
        signalled().await?;
        tracing::warn!("stopping; a commit that has begun will finish");
        interrupt.cancel();
        signalled().await.map(|()| std::process::exit(1))
    });
}
