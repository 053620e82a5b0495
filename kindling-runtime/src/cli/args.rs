//! The commands and their flags.

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, CommandFactory, Parser, Subcommand, ValueEnum};
use clap_complete::Shell;
use kindling_core::stream::Trigger;

use crate::project::program;
use crate::run::options::{OnError, Run};

/// Runs and inspects this data pipeline. With no command, it runs every pipe.
#[derive(Parser)]
#[command(long_about = None, after_help = examples(&[
    ("", "Run every pipe"),
    ("run 'silver.*+'", "Run a layer, and all that depends on it"),
    ("check", "Find mistakes without reading a row"),
    ("describe gold.spend", "See where each column comes from"),
    ("report", "Write one page about the pipeline and its runs"),
]))]
pub(super) struct Cli {
    #[command(subcommand)]
    pub(super) command: Command,
    #[command(flatten)]
    pub(super) common: Common,
}

#[derive(Args)]
#[command(next_help_heading = "Options of every command")]
pub(super) struct Common {
    /// The folder or s3://bucket/folder that holds the tables [default: warehouse]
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

#[derive(Clone, Copy, ValueEnum)]
pub(super) enum Drawing {
    Tree,
    Mermaid,
    Dot,
}

#[derive(Subcommand)]
pub(super) enum Command {
    /// Run pipes
    #[command(after_help = examples(&[
        ("run +gold.spend", "Run one pipe, after all that it needs"),
        ("run tag:team=shop --param day=2024-03-01", "Run by tag, with a parameter"),
        ("run silver.orders+ --full-refresh", "Rebuild a table, and all that depends on it"),
        ("run --no-write", "See what the rules would say"),
    ]))]
    Run(RunArgs),
    /// Keep running pipes on what comes, until Ctrl-C or SIGTERM
    #[command(after_help = examples(&[
        ("stream --trigger continuous", "Commit as fast as rows come"),
        ("stream raw.clicks+ --trigger available-now", "Catch up on one source, and stop"),
    ]))]
    Stream(StreamArgs),
    /// Show how each streamed pipe is doing; exits with 1 if any is stalled or failed
    #[command(after_help = examples(&[("status --format json", "For a health check")]))]
    Status(Selected),
    /// Plan every pipe without reading rows, and report all mistakes
    #[command(after_help = examples(&[("check --profile prod", "Check with production's settings")]))]
    Check(Planned),
    /// Judge stored entities by their rules
    #[command(after_help = examples(&[("validate 'gold.*'", "Judge one layer")]))]
    Validate(Planned),
    /// List the entities and their pipes
    #[command(after_help = examples(&[("list raw.orders+", "List all that depends on a source")]))]
    List(Selected),
    /// Show an entity's columns and where they come from, its rules, interceptors and last run
    #[command(after_help = examples(&[("describe silver.orders --format json", "The same, for a program")]))]
    Describe {
        /// An entity's id or parameter name, or its pipe's id
        id: String,
        #[command(flatten)]
        params: Params,
    },
    /// Draw how the entities connect
    #[command(after_help = examples(&[
        ("graph +gold.spend", "What one table is made from"),
        ("graph --as dot | dot -Tsvg > graph.svg", "Draw it with Graphviz"),
    ]))]
    Graph {
        #[command(flatten)]
        selected: Selected,
        /// The form of the drawing [default: tree]
        #[arg(long = "as", value_enum, value_name = "FORM")]
        drawing: Option<Drawing>,
    },
    /// Print an entity's rows
    #[command(after_help = examples(&[("show silver.orders --version 3 --limit 5", "A few rows, as they were")]))]
    Show {
        /// An entity's id or parameter name, or its pipe's id
        id: String,
        /// The most rows to print [default: 40 in a table, and otherwise all]
        #[arg(long, value_name = "N")]
        limit: Option<usize>,
        /// An earlier version of a Delta table
        #[arg(long, value_name = "N")]
        version: Option<u64>,
    },
    /// Run a query over entities, the history and the quarantine
    #[command(after_help = examples(&[
        ("sql 'select count(*) from silver.orders'", "An entity, by id or by parameter name"),
        ("sql 'select * from kindling.runs'", "Past runs; their checks are in kindling.checks"),
        ("sql 'select * from quarantine.silver_orders.raw_orders'", "Rows that were moved aside"),
    ]))]
    Sql {
        /// A query that only reads
        query: String,
    },
    /// Look at quarantined rows, or send them through again
    #[command(subcommand, after_help = examples(&[("quarantine show clean_orders", "The rows, with their reasons")]))]
    Quarantine(Quarantine),
    /// Show recent runs, each pipe's trends, the slowest pipes, and what is unusual
    #[command(after_help = examples(&[("history clean_orders --limit 30", "One pipe's last 30 runs")]))]
    History {
        #[command(flatten)]
        selected: Selected,
        /// The most runs to list
        #[arg(long, value_name = "N", default_value_t = 10)]
        limit: usize,
    },
    /// Write one HTML page with the graph, columns, checks and quarantined rows
    #[command(after_help = examples(&[("report +gold.spend --out spend.html", "One table, and what it is made from")]))]
    Report {
        #[command(flatten)]
        planned: Planned,
        /// The file to write
        #[arg(long, value_name = "FILE", default_value = "report.html")]
        out: PathBuf,
    },
    /// Be one process of a cluster
    #[command(subcommand, after_help = examples(&[
        ("cluster scheduler", "Start the one scheduler"),
        ("cluster executor", "Start an executor, as often as wanted"),
        ("run --cluster df://127.0.0.1:50050", "Run on them"),
    ]))]
    Cluster(Member),
    /// Print a script that completes commands and flags
    #[command(after_help = examples(&[("completions bash >> ~/.bashrc", "Complete in Bash from now on")]))]
    Completions {
        /// The shell to complete in
        shell: Shell,
    },
    /// Compact tables, and delete files that nothing needs
    #[command(after_help = examples(&[("maintain --retain 2d --dry-run", "See what keeping two days would free")]))]
    Maintain {
        #[command(flatten)]
        selected: Selected,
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
    List(Selected),
    /// Print a pipe's open rows
    Show {
        /// A pipe's id, or its output's
        pipe: String,
    },
    /// Send an incremental pipe's open rows through today's rules
    Replay {
        /// A pipe's id, or its output's
        pipe: String,
        #[command(flatten)]
        params: Params,
    },
}

const SCHEDULER: &str = "127.0.0.1:50050";

#[derive(Subcommand)]
pub(super) enum Member {
    /// Hand out the tasks of runs to executors
    Scheduler {
        /// The address that drivers and executors reach it at; it has no authentication
        #[arg(long, value_name = "HOST:PORT", default_value = SCHEDULER)]
        listen: String,
    },
    /// Read, judge, join and write for a scheduler
    Executor {
        /// The scheduler's address
        #[arg(long, value_name = "HOST:PORT", default_value = SCHEDULER)]
        scheduler: String,
        /// The address that the others reach it at; it takes this port and the next, or with 0 any two
        #[arg(long, value_name = "HOST:PORT", default_value = "127.0.0.1:0")]
        listen: String,
        /// The most tasks to run at once [default: the number of cores]
        #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..))]
        cores: Option<u16>,
    },
}

#[derive(Args)]
pub(super) struct Selected {
    /// A pipe id, an entity id, a glob or tag:key=value; +x adds what is upstream, x+ what is downstream
    pub(super) select: Vec<String>,
}

#[derive(Args)]
pub(super) struct Planned {
    #[command(flatten)]
    pub(super) selected: Selected,
    #[command(flatten)]
    pub(super) params: Params,
}

#[derive(Args)]
pub(super) struct Params {
    /// Set a parameter
    #[arg(long, value_name = "NAME=VALUE", value_parser = pair)]
    pub(super) param: Vec<(String, String)>,
}

#[derive(Args)]
pub(super) struct RunArgs {
    #[command(flatten)]
    planned: Planned,
    /// Print each pipe's plan, and run nothing
    #[arg(long)]
    pub(super) explain: bool,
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
    #[arg(long, value_enum, default_value = "skip-dependents")]
    on_error: AfterFailure,
    /// Have the executors of a scheduler do the work: df://HOST:PORT
    #[arg(long, value_name = "URL", conflicts_with = "explain")]
    cluster: Option<String>,
}

/// [`OnError`], apart from it so that clap is no part of the API.
#[derive(Clone, Copy, ValueEnum)]
enum AfterFailure {
    /// Skip what depends on it, and run the rest
    SkipDependents,
    /// Stop every pipe that has not begun to commit
    FailFast,
    /// Run all the rest; what depends on it reads what is stored
    Continue,
}

#[derive(Args)]
pub(super) struct StreamArgs {
    #[command(flatten)]
    planned: Planned,
    /// When pipes look for new rows: an interval, once, available-now or continuous
    #[arg(long, value_name = "WHEN", default_value = "1s", value_parser = str::parse::<Trigger>)]
    pub(super) trigger: Trigger,
    /// The most pipes to have a batch in hand at once
    #[arg(long, value_name = "N")]
    jobs: Option<usize>,
}

#[doc(hidden)]
impl From<StreamArgs> for Run {
    fn from(args: StreamArgs) -> Self {
        Self { jobs: args.jobs, ..args.planned.into() }
    }
}

impl Cli {
    pub(super) fn completions(shell: Shell) -> Vec<u8> {
        let mut script = Vec::new();
        clap_complete::generate(shell, &mut Self::command(), program(), &mut script);
        script
    }

    /// Parses the process's arguments, and exits with 2 if they are wrong. No command means `run`.
    pub(super) fn from_process() -> Self {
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

#[doc(hidden)]
impl From<Selected> for Run {
    fn from(selected: Selected) -> Self {
        Self { selectors: selected.select, ..Self::all() }
    }
}

#[doc(hidden)]
impl From<Planned> for Run {
    fn from(Planned { selected, params }: Planned) -> Self {
        Self { params: params.param.into_iter().collect(), ..selected.into() }
    }
}

#[doc(hidden)]
impl From<RunArgs> for Run {
    fn from(args: RunArgs) -> Self {
        let RunArgs { planned, explain: _, full_refresh, force, no_write, jobs, on_error, cluster } = args;
        let on_error = match on_error {
            AfterFailure::SkipDependents => OnError::SkipDependents,
            AfterFailure::FailFast => OnError::FailFast,
            AfterFailure::Continue => OnError::Continue,
        };
        Self { full_refresh, force, no_write, jobs, on_error, cluster, ..planned.into() }
    }
}

/// The end of a command's help. Each example is its arguments, and what they do.
fn examples(examples: &[(&str, &str)]) -> String {
    let (program, width) = (program(), examples.iter().map(|(args, _)| args.len()).max().unwrap_or(0));
    examples
        .iter()
        .fold("Examples:".into(), |text, (args, does)| format!("{text}\n  {program} {args:width$}  # {does}"))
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
