//! `cluster`: serves as a cluster's scheduler or as one of its executors.

use std::process::ExitCode;

use clap::{Args, Subcommand};
use kindling_base::error::Result;

use super::Command;
use crate::cli::args::{Format, examples};
use crate::cli::interrupt::stop_on_signal;
use crate::cluster;
use crate::pipeline::Pipeline;

/// Be one process of a cluster
#[derive(Args)]
#[command(after_help = examples(&[
    ("cluster scheduler", "Start the one scheduler"),
    ("cluster executor", "Start an executor, as often as wanted"),
    ("run --cluster df://127.0.0.1:50050", "Run on them"),
]))]
pub(in crate::cli) struct ClusterArgs {
    #[command(subcommand)]
    server: Server,
}

impl Command for ClusterArgs {
    async fn execute(self, pipeline: Pipeline, _: Format) -> Result<ExitCode> {
        let project = pipeline.project()?;
        let engine = project.engine(&project.store())?;
        match self.server {
            Server::Scheduler { listen } => {
                stop_on_signal(&pipeline, "runs on this cluster will fail, and publish nothing partial");
                pipeline.interrupt.run_until_cancelled(cluster::scheduler(engine, listen)).await.transpose()?;
            }
            Server::Executor { scheduler, listen, cores } => {
                cluster::executor(engine, scheduler, listen, cores).await?
            }
        }
        Ok(ExitCode::SUCCESS)
    }
}

const DEFAULT_SCHEDULER: &str = "127.0.0.1:50050";

/// The subcommands of `cluster`.
#[derive(Subcommand)]
enum Server {
    /// Hand out the tasks of runs to executors
    Scheduler {
        /// The address that drivers and executors reach it at; it has no authentication
        #[arg(long, value_name = "HOST:PORT", default_value = DEFAULT_SCHEDULER)]
        listen: String,
    },
    /// Read, judge, join and write for a scheduler
    Executor {
        /// The scheduler's address
        #[arg(long, value_name = "HOST:PORT", default_value = DEFAULT_SCHEDULER)]
        scheduler: String,
        /// The address that the others reach it at; it takes this port and the next, or with 0 any two
        #[arg(long, value_name = "HOST:PORT", default_value = "127.0.0.1:0")]
        listen: String,
        /// The most tasks to run at once [default: the number of cores]
        #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..))]
        cores: Option<u16>,
    },
}
