//! Runs each `<topic>/<name>.case` in this folder against the `kindling` program. `README.md` describes the format.
//!
//! The files are found at run time, so a new or changed case needs no build.

mod execute;
mod folder;
mod parse;
mod program;
mod report;
mod runner_tests;
mod stored;

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use libtest_mimic::{Arguments, Trial};

/// An error here is only ever printed, so its type does not matter.
type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;

fn main() -> Result<ExitCode> {
    let arguments = Arguments::from_args();
    let mut trials = case_trials()?;
    trials.extend(runner_tests::trials());
    Ok(libtest_mimic::run(&arguments, trials).exit_code())
}

fn case_trials() -> Result<Vec<Trial>> {
    // The checkout is read at run time, since checkouts may share a target folder.
    let checkout = std::env::var_os("CARGO_MANIFEST_DIR").map_or_else(std::env::current_dir, |path| Ok(path.into()))?;
    let root = checkout.join("tests/cases");
    let mut trials = Vec::new();
    for file in folder::files_below(&root)? {
        let Some(name) = file.strip_suffix(".case") else { continue };
        let path = root.join(&file);
        let label = format!("tests/cases/{file}");
        trials.push(Trial::test(name.replace('/', "::"), move || Ok(run_file(&label, &path)?)));
    }
    if trials.is_empty() {
        return Err(format!("there is no case in {}", root.display()).into());
    }
    Ok(trials)
}

fn run_file(label: &str, path: &Path) -> Result<()> {
    let text = std::fs::read_to_string(path).map_err(|error| format!("{label}: {error}"))?;
    run_case(label, &text)
}

/// Runs one case in a temporary folder. An error starts with `label` and the line of the step.
fn run_case(label: &str, text: &str) -> Result<()> {
    let steps = parse::case(text).map_err(|error| format!("{label}:{error}"))?;
    let mut execution = execute::Execution::new(program_path()?)?;
    for step in &steps {
        execution.step(step).map_err(|error| format!("{label}:{}: {}\n{error}", step.line, step.heading))?;
    }
    Ok(())
}

/// The path is made absolute, since the program runs in the case's folder.
fn program_path() -> Result<PathBuf> {
    let path = std::env::var_os("KINDLING").unwrap_or_else(|| env!("CARGO_BIN_EXE_kindling").into());
    Ok(std::path::absolute(path)?)
}
