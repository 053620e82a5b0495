//! `completions`: prints a shell's completion script.

use std::process::ExitCode;

use clap::{Args, CommandFactory};
use clap_complete::Shell;
use kindling_base::error::Result;

use super::Command;
use crate::cli::args::{Format, examples};
use crate::cli::{Cli, terminal};
use crate::declare::program;
use crate::pipeline::Pipeline;

/// Print a script that completes commands and flags
#[derive(Args)]
#[command(after_help = examples(&[("completions bash >> ~/.bashrc", "Complete in Bash from now on")]))]
pub(in crate::cli) struct CompletionsArgs {
    /// The shell to complete in
    shell: Shell,
}

impl Command for CompletionsArgs {
    async fn execute(self, _: Pipeline, _: Format) -> Result<ExitCode> {
        let mut script = Vec::new();
        clap_complete::generate(self.shell, &mut Cli::command(), program(), &mut script);
        terminal::print_data(&script)?;
        Ok(ExitCode::SUCCESS)
    }
}
