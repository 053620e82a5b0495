//! The commands, one in each file. To add one, write a module with a struct that implements [`Command`], and list the
//! struct in `commands!` below.

mod check;
mod cluster;
mod completions;
mod drop_slot;
mod inspect;
mod maintain;
mod quarantine;
mod run;
mod status;
mod stream;
mod validate;

use std::process::ExitCode;

use futures::future::BoxFuture;
use kindling_base::error::Result;

use super::args::Format;
use crate::pipeline::Pipeline;

/// A command's arguments, and what it does with them.
///
/// The struct's doc comment is the command's line in `--help`, and its `after_help` holds the examples.
trait Command: clap::Args {
    /// Whether the result is a run report. With `--format json`, an error is then printed as a failed report too, so
    /// that a program which reads the output always gets one.
    fn prints_report(&self) -> bool {
        false
    }

    /// Whether it runs a stream, which has no progress bars and logs totals in place of each batch.
    fn is_stream(&self) -> bool {
        false
    }

    /// Does the work, prints the results in `format`, and returns the exit status. The caller prints an error, and
    /// exits with 2 if its kind is `Usage` and otherwise with 1.
    fn execute(self, pipeline: Pipeline, format: Format) -> impl Future<Output = Result<ExitCode>> + Send;
}

/// Makes clap's enum of subcommands, and forwards each method of [`Command`] to the one that was given.
macro_rules! commands {
    ($($name:ident($args:ty),)*) => {
        /// The command that was given, with its arguments.
        #[derive(clap::Subcommand)]
        pub(super) enum AnyCommand {
            $($name($args),)*
        }

        impl AnyCommand {
            pub(super) fn prints_report(&self) -> bool {
                match self {
                    $(Self::$name(args) => args.prints_report(),)*
                }
            }

            pub(super) fn is_stream(&self) -> bool {
                match self {
                    $(Self::$name(args) => args.is_stream(),)*
                }
            }

            pub(super) fn execute(self, pipeline: Pipeline, format: Format) -> BoxFuture<'static, Result<ExitCode>> {
                match self {
                    $(Self::$name(args) => Box::pin(args.execute(pipeline, format)),)*
                }
            }
        }
    };
}

// A variant's name, in lower case with hyphens, is the command's name. `--help` lists the commands in this order.
commands! {
    Run(run::RunArgs),
    Stream(stream::StreamArgs),
    Status(status::StatusArgs),
    Check(check::CheckArgs),
    Validate(validate::ValidateArgs),
    List(inspect::list::ListArgs),
    Describe(inspect::describe::DescribeArgs),
    Graph(inspect::graph::GraphArgs),
    Show(inspect::show::ShowArgs),
    Sql(inspect::sql::SqlArgs),
    Quarantine(quarantine::QuarantineArgs),
    History(inspect::history::HistoryArgs),
    Report(inspect::report::ReportArgs),
    Cluster(cluster::ClusterArgs),
    Completions(completions::CompletionsArgs),
    Maintain(maintain::MaintainArgs),
    DropSlot(drop_slot::DropSlotArgs),
}
