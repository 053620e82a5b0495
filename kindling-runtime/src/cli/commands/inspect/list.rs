//! `list`: prints one line for each selected entity.

use std::process::ExitCode;

use clap::Args;
use kindling_base::error::Result;

use crate::cli::args::{Format, SelectorArgs, examples};
use crate::cli::commands::Command;
use crate::cli::output;
use crate::inspect::Listing;
use crate::pipeline::Pipeline;

/// List the entities and their pipes
#[derive(Args)]
#[command(after_help = examples(&[("list raw.orders+", "List all that depends on a source")]))]
pub(in crate::cli) struct ListArgs {
    #[command(flatten)]
    selected: SelectorArgs,
}

impl Command for ListArgs {
    async fn execute(self, pipeline: Pipeline, format: Format) -> Result<ExitCode> {
        let run = pipeline.begin(self.selected.into())?;
        let listing = |id| {
            let listing = Listing::new(&run.project, run.project.graph.entity(id))?;
            let first_line = listing.description.as_deref().and_then(|text| text.lines().next()).map(str::to_owned);
            Ok(Listing { description: first_line, ..listing })
        };
        output::records(&run.selection.entities.iter().map(listing).collect::<Result<Vec<_>>>()?, format)?;
        Ok(ExitCode::SUCCESS)
    }
}
