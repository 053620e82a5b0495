//! The flags that several commands share, and the parsers of their values.

use std::path::PathBuf;

use clap::{Args, ValueEnum};

use crate::context::options::Run;
use crate::declare::program;

/// The options that every command takes.
#[derive(Args)]
#[command(next_help_heading = "Options of every command")]
pub(super) struct GlobalArgs {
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
    #[arg(long, global = true, value_name = "ID=LOCATION", value_parser = parse_pair)]
    pub(super) source: Vec<(String, String)>,
    /// The memory that a run may use, such as 2GiB
    #[arg(long, global = true, value_name = "SIZE", value_parser = parse_size)]
    pub(super) memory_limit: Option<u64>,
    /// Log details, such as the form detected in each file
    #[arg(long, short, global = true)]
    pub(super) verbose: bool,
    /// How to print results
    #[arg(long, global = true, value_enum, default_value_t)]
    pub(super) format: Format,
}

/// The values of `--format`.
#[derive(Clone, Copy, Default, PartialEq, Eq, ValueEnum)]
pub(super) enum Format {
    #[default]
    Table,
    Json,
    Csv,
}

/// The selectors that choose pipes and entities.
#[derive(Args)]
pub(super) struct SelectorArgs {
    /// A pipe id, an entity id, a glob or tag:key=value; +x adds what is upstream, x+ what is downstream
    pub(super) select: Vec<String>,
}

/// The selectors and parameters of a command that plans pipes.
#[derive(Args)]
pub(super) struct PlanArgs {
    #[command(flatten)]
    pub(super) selected: SelectorArgs,
    #[command(flatten)]
    pub(super) params: Params,
}

/// The values of `--param`.
#[derive(Args)]
pub(super) struct Params {
    /// Set a parameter
    #[arg(long, value_name = "NAME=VALUE", value_parser = parse_pair)]
    pub(super) param: Vec<(String, String)>,
}

#[doc(hidden)]
impl From<SelectorArgs> for Run {
    fn from(selected: SelectorArgs) -> Self {
        Self { selectors: selected.select, ..Self::all() }
    }
}

#[doc(hidden)]
impl From<PlanArgs> for Run {
    fn from(PlanArgs { selected, params }: PlanArgs) -> Self {
        Self { params: params.param.into_iter().collect(), ..selected.into() }
    }
}

/// Formats the examples at the end of a command's help. Each is a command line and what it does.
pub(super) fn examples(examples: &[(&str, &str)]) -> String {
    let program = program();
    let width = examples.iter().map(|(args, _)| args.len()).max().unwrap_or(0);
    examples
        .iter()
        .fold("Examples:".into(), |text, (args, purpose)| format!("{text}\n  {program} {args:width$}  # {purpose}"))
}

fn parse_pair(text: &str) -> Result<(String, String), &'static str> {
    let (name, value) =
        text.split_once('=').filter(|(name, _)| !name.is_empty()).ok_or("write a name, `=` and a value")?;
    Ok((name.to_owned(), value.to_owned()))
}

fn parse_size(text: &str) -> Result<u64, &'static str> {
    let size = text.parse::<bytesize::ByteSize>().ok().map(|size| size.as_u64());
    size.filter(|&bytes| bytes >= 1 << 20).ok_or("write a size of at least 1MiB, such as 2GiB or 500MB")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pair_is_split_at_its_first_equals_sign() {
        let check = |text, name: &str, value: &str| assert_eq!(parse_pair(text), Ok((name.into(), value.into())));
        check("day=2024-03-01", "day", "2024-03-01");
        check("filter=a=b", "filter", "a=b");
        check("empty=", "empty", "");
        check("raw.orders=s3://bucket/a b.csv", "raw.orders", "s3://bucket/a b.csv");
    }

    #[test]
    fn a_pair_needs_a_name_and_an_equals_sign() {
        for text in ["", "day", "=", "=value"] {
            assert_eq!(parse_pair(text), Err("write a name, `=` and a value"), "{text}");
        }
    }

    #[test]
    fn a_size_has_binary_or_decimal_units_and_is_at_least_a_mebibyte() {
        let check = |text, bytes| assert_eq!(parse_size(text).ok(), bytes, "{text}");
        check("2GiB", Some(2 << 30));
        check("1.5 GiB", Some(3 << 29));
        check("500MB", Some(500_000_000));
        check("1MiB", Some(1 << 20));
        check("1048576", Some(1 << 20));
        check("1048575", None);
        check("1MB", None);
        check("-2GiB", None);
        check("lots", None);
        check("", None);
    }
}
