//! Carries out the steps of one case.

use std::path::PathBuf;

use crate::folder::Folder;
use crate::parse::{Action, Comparison, NONE, Step, Subject};
use crate::program::{Exit, Program};
use crate::report::Report;
use crate::{Result, stored};

/// The state that the steps of one case share.
pub struct Execution {
    folder: Folder,
    program: Program,
    /// What the last `ok`, `fails` or `refused` printed, if that was JSON.
    last_report: Option<Report>,
}

impl Execution {
    pub fn new(program_path: PathBuf) -> Result<Self> {
        let folder = Folder::new()?;
        let program = Program { path: program_path, folder: folder.root().to_owned(), variables: Default::default() };
        Ok(Self { folder, program, last_report: None })
    }

    pub fn step(&mut self, step: &Step) -> Result<()> {
        match &step.action {
            Action::Write { path, content } => self.folder.write(path, content)?,
            Action::Append { path, content } => self.folder.append(path, content)?,
            Action::Remove { path } => self.folder.remove(path)?,
            Action::SetVariable { name, value } => _ = self.program.variables.insert(name.clone(), value.clone()),
            Action::Sleep(duration) => std::thread::sleep(*duration),
            Action::Command { arguments, exit, phrases } => self.command(arguments, *exit, phrases)?,
            Action::Assert { subject, comparison, expected } => compare(*comparison, expected, &self.find(subject)?)?,
        }
        Ok(())
    }

    fn command(&mut self, arguments: &[String], exit: Exit, phrases: &[String]) -> Result<()> {
        let output = self.program.run(arguments, "json")?.expect(exit)?;
        self.last_report = serde_json::from_str(&output.stdout).ok().map(Report);
        if phrases.is_empty() {
            return Ok(());
        }
        // The log names every pipe and check, so a phrase could be found there without being in the failure.
        let said = match &self.last_report {
            Some(report) if exit == Exit::Failure && report.has_pipes() => report.failure()?,
            _ => output.stdout + &output.stderr,
        };
        compare(Comparison::Contains, phrases, &[said])
    }

    fn find(&self, subject: &Subject) -> Result<Vec<String>> {
        let report = || self.last_report.as_ref().ok_or("no command has run, or the last one printed no JSON");
        let table_path = |table| self.folder.path(&format!("warehouse/{table}"));
        Ok(match subject {
            Subject::Statuses => report()?.statuses()?,
            Subject::Checks { pipe } => report()?.checks(pipe.as_deref())?,
            Subject::Counts { pipe } => vec![report()?.counts(pipe)?],
            Subject::Warnings { pipe } => report()?.warnings(pipe.as_deref())?,
            Subject::Json { path } => report()?.values_at(path)?,
            Subject::Query { sql } => self.program.rows(&["sql", "--", sql])?.lines(),
            Subject::QueryError { sql } => {
                let output = self.program.run(&["sql", "--", sql], "csv")?;
                if output.exit == Exit::Success {
                    return Err(format!("expected an error, found:\n{}", output.stdout).into());
                }
                vec![output.stderr]
            }
            Subject::Stored { table, version, columns } => stored::rows(&table_path(table)?, *version, columns)?,
            Subject::Version { table } => stored::version(&table_path(table)?)?.iter().map(u64::to_string).collect(),
            Subject::Quarantined { pipe, columns } => {
                self.program.rows(&["quarantine", "show", pipe])?.select(columns)?.lines()
            }
            Subject::FileCount { folder, ending } => vec![self.folder.count_files(folder, ending)?.to_string()],
        })
    }
}

fn compare(comparison: Comparison, expected: &[String], found: &[String]) -> Result<()> {
    let mut expected = expected.to_vec();
    let mut found = found.to_vec();
    let mut label = "expected";
    let holds = match comparison {
        Comparison::InOrder => expected == found,
        Comparison::AnyOrder => {
            expected.sort();
            found.sort();
            expected == found
        }
        Comparison::Contains if expected.is_empty() => found.is_empty(),
        Comparison::Contains => {
            label = "expected to contain";
            expected.retain(|phrase| !found.iter().any(|text| text.contains(phrase)));
            expected.is_empty()
        }
    };
    if holds { Ok(()) } else { Err(format!("{label}:\n{}found:\n{}", block(&expected), block(&found)).into()) }
}

/// Indents lines as a case does, so that they can be pasted into one.
fn block(lines: &[String]) -> String {
    let text = if lines.is_empty() { NONE.to_owned() } else { lines.join("\n") };
    text.split('\n').map(|line| format!("  {line}\n")).collect()
}
