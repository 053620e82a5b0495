//! The command line. Results go to standard output, and progress and logs to standard error.

mod args;
mod commands;
mod interrupt;
mod output;
mod progress;
mod summary;
mod terminal;

use std::ffi::OsString;
use std::process::ExitCode;

use clap::{CommandFactory, Parser};
use kindling_base::error::{ErrorKind, Result};
use kindling_core::report::Status;
use serde_json::json;

use self::args::{Format, GlobalArgs, examples};
use self::commands::AnyCommand;
use crate::declare::Setup;
use crate::pipeline::Pipeline;

/// Runs and inspects this data pipeline. With no command, it runs every pipe.
#[derive(Parser)]
#[command(long_about = None, after_help = examples(&[
    ("", "Run every pipe"),
    ("run 'silver.*+'", "Run a layer, and all that depends on it"),
    ("check", "Find mistakes without reading a row"),
    ("describe gold.spend", "See where each column comes from"),
    ("report", "Write one page about the pipeline and its runs"),
]))]
struct Cli {
    #[command(subcommand)]
    command: AnyCommand,
    #[command(flatten)]
    common: GlobalArgs,
}

impl Cli {
    /// Parses the process's arguments, and exits with 2 if they are wrong. No command means `run`.
    fn from_process() -> Self {
        let mut args: Vec<OsString> = std::env::args_os().collect();
        let is_command = |arg: &OsString| Self::command().find_subcommand(arg).is_some();
        let is_bare = args.get(1).is_none_or(|first| first.to_string_lossy().starts_with('-'));
        Self::try_parse_from(&args).unwrap_or_else(|error| {
            let asks_help = error.kind() == clap::error::ErrorKind::DisplayHelp;
            let is_typo = error.get(clap::error::ContextKind::SuggestedSubcommand).is_some();
            if asks_help || is_typo || !is_bare || args.iter().skip(1).any(is_command) {
                error.exit();
            }
            args.insert(args.len().min(1), "run".into());
            Self::parse_from(args)
        })
    }
}

/// The body of `kindling::main!`.
pub fn main(package: (&'static str, &'static str), adjust: impl FnOnce(Pipeline) -> Pipeline) -> ExitCode {
    let cli = Cli::from_process();
    let pipeline = Pipeline::discover().map(adjust);
    run(
        cli,
        pipeline.map(|pipeline| Pipeline { setup: Setup { package: Some(package), ..pipeline.setup }, ..pipeline }),
    )
}

fn run(Cli { command, common }: Cli, pipeline: Result<Pipeline>) -> ExitCode {
    let format = common.format;
    let is_stream = command.is_stream();
    let prints_report = command.prints_report();
    let bars = progress::bars().filter(|_| !is_stream);
    terminal::init_logging(&common, bars.clone(), is_stream);
    let outcome = pipeline.and_then(|pipeline| {
        let pipeline = bars.into_iter().fold(configure(pipeline, common), progress::show);
        let runtime = crate::engine::runtime()?;
        let outcome = runtime.block_on(runtime.spawn(command.execute(pipeline, format)));
        // A function that timed out may still be blocking a thread.
        runtime.shutdown_background();
        outcome?
    });
    match outcome {
        Ok(status) => status,
        Err(error) if terminal::is_closed_pipe(&error) => ExitCode::SUCCESS,
        Err(error) => {
            if prints_report && format == Format::Json {
                let report = json!({ "run_id": null, "status": Status::Failed, "pipes": [], "checks": [], "warnings": [], "message": error.to_string() });
                let _ = output::json(&report);
            }
            terminal::print_error(&format!("error: {error}\n"));
            ExitCode::from(if error.kind() == ErrorKind::Usage { 2 } else { 1 })
        }
    }
}

fn configure(mut pipeline: Pipeline, common: GlobalArgs) -> Pipeline {
    pipeline.setup.stdout_is_data = common.format != Format::Table;
    pipeline = common.warehouse.into_iter().fold(pipeline, Pipeline::warehouse);
    pipeline = common.settings.into_iter().fold(pipeline, Pipeline::settings);
    pipeline = common.profile.into_iter().fold(pipeline, Pipeline::profile);
    pipeline = common.memory_limit.into_iter().fold(pipeline, Pipeline::memory_limit);
    common.source.into_iter().fold(pipeline, |pipeline, (id, location)| pipeline.source(id, location))
}
