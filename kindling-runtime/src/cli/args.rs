//! The commands and their flags.

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, CommandFactory, Parser, Subcommand, ValueEnum};

use crate::run::options::{OnError, Run};

/// Runs and inspects this data pipeline. With no command, it runs every pipe.
#[derive(Parser)]
#[command(long_about = None)]
pub(super) struct Cli {
    #[command(subcommand)]
    pub(super) command: Command,
    #[command(flatten)]
    pub(super) common: Common,
}

#[derive(Args)]
#[command(next_help_heading = "Options of every command")]
pub(super) struct Common {
    /// The folder that holds the tables [default: warehouse]
    #[arg(long, global = true, value_name = "PATH")]
    pub(super) warehouse: Option<PathBuf>,
    /// The settings file [default: settings.yaml, if it is there]
    #[arg(long, global = true, value_name = "FILE")]
    pub(super) settings: Option<PathBuf>,
    /// The profile of the settings to use
    #[arg(long, global = true, value_name = "NAME")]
    pub(super) profile: Option<String>,
    /// Read a source from somewhere else
    #[arg(long, global = true, value_name = "ID=LOCATION", value_parser = pair)]
    pub(super) source: Vec<(String, String)>,
    /// The memory that a run may use, such as 2GiB
    #[arg(long, global = true, value_name = "SIZE", value_parser = size)]
    pub(super) memory_limit: Option<u64>,
    /// Log details, such as the form detected in each file
    #[arg(long, short, global = true)]
    pub(super) verbose: bool,
    /// How to print results
    #[arg(long, global = true, value_enum, default_value_t)]
    pub(super) format: Format,
}

#[derive(Clone, Copy, Default, PartialEq, Eq, ValueEnum)]
pub(super) enum Format {
    #[default]
    Table,
    Json,
    Csv,
}

#[derive(Subcommand)]
pub(super) enum Command {
    /// Run pipes
    Run(RunArgs),
    /// Plan every pipe without reading rows, and report all mistakes
    Check(Selected),
    /// Judge stored entities by their rules
    Validate(Selected),
    /// List the entities and their pipes
    List,
    /// Print an entity's rows
    Show {
        /// An entity's id, or its parameter name
        id: String,
        /// The most rows to print [default: 40 in a table, and otherwise all]
        #[arg(long, value_name = "N")]
        limit: Option<usize>,
    },
    /// Run a query over entities, named by id or by parameter name
    Sql {
        /// A query that only reads
        query: String,
    },
    /// Look at quarantined rows, or send them through again
    #[command(subcommand)]
    Quarantine(Quarantine),
    /// Compact tables, and delete files that nothing needs
    Maintain {
        /// Only tell what would be done
        #[arg(long)]
        dry_run: bool,
        /// How long unused files are kept, such as 2d [default: the table's setting, or 7d]
        #[arg(long, value_name = "DURATION", value_parser = humantime::parse_duration)]
        retain: Option<Duration>,
    },
}

#[derive(Subcommand)]
pub(super) enum Quarantine {
    /// List the quarantine tables, with their open rows
    List,
    /// Print a pipe's open rows
    Show {
        /// A pipe's id, or its output's
        pipe: String,
    },
    /// Send an incremental pipe's open rows through today's rules
    Replay {
        /// A pipe's id, or its output's
        pipe: String,
        /// Set a parameter
        #[arg(long, value_name = "NAME=VALUE", value_parser = pair)]
        param: Vec<(String, String)>,
    },
}

#[derive(Args)]
pub(super) struct Selected {
    /// A pipe id, an entity id, a glob or tag:key=value; +x adds what is upstream, x+ what is downstream
    pub(super) select: Vec<String>,
    /// Set a parameter
    #[arg(long, value_name = "NAME=VALUE", value_parser = pair)]
    pub(super) param: Vec<(String, String)>,
}

#[derive(Args)]
pub(super) struct RunArgs {
    #[command(flatten)]
    selected: Selected,
    /// Rebuild each output from all of its input
    #[arg(long)]
    full_refresh: bool,
    /// Run unchanged pipes, and let a full refresh lose what it cannot read again
    #[arg(long)]
    force: bool,
    /// Leave the warehouse untouched
    #[arg(long)]
    pub(super) no_write: bool,
    /// The most pipes to run at once
    #[arg(long, value_name = "N")]
    jobs: Option<usize>,
    /// What becomes of the other pipes when one fails
    #[arg(long, value_enum, default_value_t)]
    on_error: OnError,
}

impl Cli {
    /// Parses the process's arguments, and exits with 2 if they are wrong. No command means `run`.
    pub(super) fn from_process() -> Self {
        let mut args: Vec<OsString> = std::env::args_os().collect();
        let is_command = |arg: &OsString| Self::command().find_subcommand(arg).is_some();
        let is_bare = args.get(1).is_none_or(|first| first.to_string_lossy().starts_with('-'));
        Self::try_parse_from(&args).unwrap_or_else(|error| {
            let asks_help = error.kind() == clap::error::ErrorKind::DisplayHelp;
            if asks_help || !is_bare || args.iter().skip(1).any(is_command) {
                error.exit();
            }
            args.insert(args.len().min(1), "run".into());
            Self::parse_from(args)
        })
    }
}

impl From<Selected> for Run {
    fn from(selected: Selected) -> Self {
        Self { selectors: selected.select, params: selected.param.into_iter().collect(), ..Self::all() }
    }
}

impl From<RunArgs> for Run {
    fn from(args: RunArgs) -> Self {
        let RunArgs { selected, full_refresh, force, no_write, jobs, on_error } = args;
        Self { full_refresh, force, no_write, jobs, on_error, ..selected.into() }
    }
}

fn pair(text: &str) -> Result<(String, String), &'static str> {
    let (name, value) =
        text.split_once('=').filter(|(name, _)| !name.is_empty()).ok_or("write a name, `=` and a value")?;
    Ok((name.to_owned(), value.to_owned()))
}

fn size(text: &str) -> Result<u64, &'static str> {
    let size = text.parse::<bytesize::ByteSize>().ok().map(|size| size.as_u64());
    size.filter(|&bytes| bytes >= 1 << 20).ok_or("write a size of at least 1MiB, such as 2GiB or 500MB")
}
