//! What each command does.

use std::collections::BTreeSet;

use kindling_core::report::Report;
use serde_json::json;

use super::args::Member;
use super::args::{Cli, Command, Drawing, Format, Planned, Quarantine, Selected};
use super::summary::{self, Occasion};
use super::{describe, history, output, stop_on_signal, terminal};
use crate::cluster;
use crate::error::{Error, Kind, Result};
use crate::inspect::diagram::Diagram;
use crate::inspect::{self, Listing, page};
use crate::pipeline::Pipeline;
use crate::run::maintain::Maintain;
use crate::run::options::Run;

/// The rows that `show` prints in a table, unless it is told.
const GLANCE: usize = 40;
const COMMITS_FINISH: &str = "a commit that has begun will finish";

/// Returns whether all went well.
pub(super) async fn execute(pipeline: Pipeline, command: Command, format: Format) -> Result<bool> {
    let conclude = |report: Report, occasion| match summary::print(&report, occasion, format) {
        Err(error) if !terminal::is_closed_pipe(&error) => Err(error),
        _ => Ok(report.succeeded()),
    };
    match command {
        Command::Run(args) if args.explain => return describe::explain(&pipeline.begin(args.into())?, format).await,
        Command::Run(args) => {
            let occasion = if args.no_write { Occasion::Trial } else { Occasion::Run };
            stop_on_signal(&pipeline, COMMITS_FINISH);
            return conclude(pipeline.run(args.into()).await?, occasion);
        }
        Command::Stream(args) => {
            stop_on_signal(&pipeline, "each pipe will finish the batch in hand");
            let trigger = args.trigger;
            let stream = pipeline.stream(args.into(), trigger).await?;
            tracing::info!("streaming {}", kindling_core::words::quoted(stream.status().iter().map(|health| &health.pipe)));
            return conclude(stream.wait().await?, Occasion::Run);
        }
        Command::Status(selected) => {
            let heard = crate::run::stream::lease::status(&*pipeline.begin(selected.into())?).await?;
            return output::records(&heard, format).map(|()| heard.iter().all(|pipe| pipe.health.is_healthy()));
        }
        Command::Check(planned) => return conclude(pipeline.check(planned.into()).await?, Occasion::Check),
        Command::Validate(planned) => return conclude(pipeline.validate(planned.into()).await?, Occasion::Validate),
        Command::Quarantine(Quarantine::Replay { pipe, params }) => {
            let selected = Selected { select: vec![pipe_id(&pipeline, &pipe)?] };
            stop_on_signal(&pipeline, COMMITS_FINISH);
            return conclude(pipeline.replay(Planned { selected, params }.into()).await?, Occasion::Run);
        }
        Command::List(selected) => {
            let run = pipeline.begin(selected.into())?;
            let listed = |id| {
                let listing = Listing::new(&run.project, run.project.graph.entity(id))?;
                let first_line = listing.description.as_deref().and_then(|text| text.lines().next()).map(str::to_owned);
                Ok(Listing { description: first_line, ..listing })
            };
            output::records(&run.selection.entities.iter().map(listed).collect::<Result<Vec<_>>>()?, format)
        }
        Command::Describe { id, params } => {
            let id = pipeline.project()?.graph.find_entity_or_output(&id).map_err(Error::usage)?.clone();
            let run = pipeline.begin(Planned { selected: Selected { select: vec![format!("+{id}")] }, params }.into())?;
            inspect::describe(&run, &BTreeSet::from([id])).await?.iter().try_for_each(|about| describe::print(about, format))
        }
        Command::Graph { selected, drawing } => {
            let run = pipeline.begin(selected.into())?;
            let diagram = Diagram::new(&run.project.graph, &run.selection.entities);
            match (drawing, format) {
                (None, Format::Json) => output::json(&diagram),
                (None, Format::Csv) => output::records(&diagram.edges, format),
                (Some(_), Format::Json | Format::Csv) => Err(Kind::Usage.error("give `--as` or `--format`, not both")),
                (None | Some(Drawing::Tree), _) => Ok(terminal::print(&diagram.tree())?),
                (Some(Drawing::Mermaid), _) => Ok(terminal::print(&diagram.mermaid())?),
                (Some(Drawing::Dot), _) => Ok(terminal::print(&diagram.dot())?),
            }
        }
        Command::Show { id, limit, version } => {
            // A pipe stands for its output. Any other name may be one of Kindling's own tables.
            let id = pipeline.project()?.graph.find_entity_or_output(&id).map_or(id, ToString::to_string);
            let rows = pipeline.begin(Run::all())?.read(&id, version).await?;
            let glance = (format == Format::Table && limit.is_none()).then_some(GLANCE);
            output::rows(vec![rows.limit(0, limit)?], format, glance).await
        }
        Command::Sql { query } => output::rows(vec![pipeline.sql(&query).await?], format, None).await,
        Command::Quarantine(Quarantine::Show { pipe }) => {
            let tables = pipeline.quarantined(&pipe_id(&pipeline, &pipe)?).await?;
            output::rows(tables.into_iter().map(|table| table.open).collect(), format, None).await
        }
        Command::Quarantine(Quarantine::List(selected)) => {
            let mut records = Vec::new();
            for table in pipeline.begin(selected.into())?.quarantines().await? {
                let (open, all) = (table.open.count().await?, table.all.count().await?);
                records.push(json!({ "pipe": table.pipe, "entity": table.entity, "open_rows": open, "closed_rows": all - open, "table": table.path }));
            }
            output::records(&records, format)
        }
        Command::History { selected, limit } => history::print(&*pipeline.begin(selected.into())?, limit, format).await,
        Command::Report { planned, out } => {
            let run = Run::from(planned);
            let upstream = run.selectors.iter().map(|selector| format!("+{selector}"));
            let whole = Run { selectors: upstream.collect(), ..run.clone() };
            let page = page::render(&pipeline.begin(run)?, &pipeline.begin(whole)?).await?;
            let saved = out.parent().map_or(Ok(()), std::fs::create_dir_all).and_then(|()| std::fs::write(&out, page));
            saved.map_err(|error| Error::from(error).within(format!("cannot write {}", out.display())))?;
            match format {
                Format::Table => Ok(terminal::print(&format!("{}\n", out.display()))?),
                _ => output::records(&[json!({ "file": out.to_string_lossy() })], format),
            }
        }
        Command::Maintain { selected, dry_run, retain } => {
            let mut how = retain.into_iter().fold(Maintain::all(), Maintain::retain);
            how.select = (!selected.select.is_empty()).then(|| selected.into());
            output::records(&pipeline.maintain(if dry_run { how.dry_run() } else { how }).await?, format)?;
            if dry_run {
                tracing::info!("this was a dry run; nothing was changed");
            }
            Ok(())
        }
        Command::Cluster(member) => {
            let project = pipeline.project()?;
            let engine = project.engine(&project.store())?;
            match member {
                Member::Scheduler { listen } => {
                    stop_on_signal(&pipeline, "runs on this cluster will fail, and publish nothing partial");
                    pipeline.interrupt.run_until_cancelled(cluster::scheduler(engine, listen)).await.unwrap_or(Ok(()))
                }
                Member::Executor { scheduler, listen, cores } => cluster::executor(engine, scheduler, listen, cores).await,
            }
        }
        Command::Completions { shell } => Ok(terminal::print_data(&Cli::completions(shell))?),
    }
    .map(|()| true)
}

fn pipe_id(pipeline: &Pipeline, name: &str) -> Result<String> {
    Ok(pipeline.project()?.graph.find_pipe(name).map_err(Error::usage)?.id.clone())
}
