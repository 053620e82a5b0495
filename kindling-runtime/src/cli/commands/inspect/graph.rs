//! `graph`: prints the graph of entities as a tree, as Mermaid, as DOT or as data.

use std::process::ExitCode;

use clap::{Args, ValueEnum};
use kindling_base::error::{ErrorKind, Result};

use crate::cli::args::{Format, SelectorArgs, examples};
use crate::cli::commands::Command;
use crate::cli::{output, terminal};
use crate::inspect::diagram::Diagram;
use crate::pipeline::Pipeline;

/// Draw how the entities connect
#[derive(Args)]
#[command(after_help = examples(&[
    ("graph +gold.spend", "What one table is made from"),
    ("graph --as dot | dot -Tsvg > graph.svg", "Draw it with Graphviz"),
]))]
pub(in crate::cli) struct GraphArgs {
    #[command(flatten)]
    selected: SelectorArgs,
    /// The form of the drawing [default: tree]
    #[arg(long = "as", value_enum, value_name = "FORM")]
    drawing: Option<Drawing>,
}

impl Command for GraphArgs {
    async fn execute(self, pipeline: Pipeline, format: Format) -> Result<ExitCode> {
        let run = pipeline.begin(self.selected.into())?;
        let diagram = Diagram::new(&run.project.graph, &run.selection.entities);
        match (self.drawing, format) {
            (None, Format::Json) => output::json(&diagram)?,
            (None, Format::Csv) => output::records(&diagram.edges, format)?,
            (Some(_), Format::Json | Format::Csv) => {
                return Err(ErrorKind::Usage.error("give `--as` or `--format`, not both"));
            }
            (None | Some(Drawing::Tree), Format::Table) => terminal::print(&diagram.tree())?,
            (Some(Drawing::Mermaid), Format::Table) => terminal::print(&diagram.mermaid())?,
            (Some(Drawing::Dot), Format::Table) => terminal::print(&diagram.dot())?,
        }
        Ok(ExitCode::SUCCESS)
    }
}

/// The values of `--as`.
#[derive(Clone, Copy, ValueEnum)]
enum Drawing {
    Tree,
    Mermaid,
    Dot,
}
