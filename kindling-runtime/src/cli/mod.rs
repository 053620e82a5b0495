//! The command line. Results go to standard output, and progress and logs to standard error.

mod args;
mod commands;
mod describe;
mod history;
mod output;
mod progress;
mod summary;
mod terminal;

use std::process::ExitCode;

use kindling_core::report::Status;
use serde_json::json;

use self::args::{Cli, Command, Common, Format, Quarantine};
use crate::error::{Kind, Result};
use crate::pipeline::Pipeline;
use crate::project::Setup;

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
    let (format, is_stream) = (common.format, matches!(command, Command::Stream(_)));
    let reports = is_stream
        || matches!(
            command,
            Command::Run(_) | Command::Check(_) | Command::Validate(_) | Command::Quarantine(Quarantine::Replay { .. })
        );
    let bars = progress::bars().filter(|_| !is_stream);
    terminal::log(&common, bars.clone(), is_stream);
    let outcome = pipeline.and_then(|pipeline| {
        let pipeline = bars.into_iter().fold(configure(pipeline, common), progress::show);
        let runtime = crate::engine::runtime()?;
        let outcome = runtime.block_on(runtime.spawn(commands::execute(pipeline, command, format)));
        // A function that timed out may still be blocking a thread.
        runtime.shutdown_background();
        outcome?
    });
    match outcome {
        Ok(true) => ExitCode::SUCCESS,
        Ok(false) => ExitCode::FAILURE,
        Err(error) if terminal::is_closed_pipe(&error) => ExitCode::SUCCESS,
        Err(error) => {
            if reports && format == Format::Json {
                let report = json!({ "run_id": null, "status": Status::Failed, "pipes": [], "checks": [], "warnings": [], "message": error.to_string() });
                let _ = output::json(&report);
            }
            terminal::tell(&format!("error: {error}\n"));
            ExitCode::from(if error.kind == Kind::Usage { 2 } else { 1 })
        }
    }
}

fn configure(mut pipeline: Pipeline, common: Common) -> Pipeline {
    pipeline.setup.stdout_is_data = common.format != Format::Table;
    pipeline = common.warehouse.into_iter().fold(pipeline, Pipeline::warehouse);
    pipeline = common.settings.into_iter().fold(pipeline, Pipeline::settings);
    pipeline = common.profile.into_iter().fold(pipeline, Pipeline::profile);
    pipeline = common.memory_limit.into_iter().fold(pipeline, Pipeline::memory_limit);
    common.source.into_iter().fold(pipeline, |pipeline, (id, location)| pipeline.source(id, location))
}

/// The first Ctrl-C or SIGTERM stops the run cleanly. A second ends the process, which is safe too.
fn stop_on_signal(pipeline: &Pipeline, promise: &'static str) {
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
        tracing::warn!("stopping; {promise}");
        interrupt.cancel();
        signalled().await.map(|()| std::process::exit(1))
    });
}
