//! Runs the `kindling` program, and reads the rows that it prints.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::process::{Command, Stdio};

use serde_json::Value;

use crate::Result;

/// How a null is written in a case.
pub const NULL: &str = "-";

/// The exit statuses of the program.
#[derive(Clone, Copy, PartialEq)]
pub enum Exit {
    Success = 0,
    /// A pipe or a check failed.
    Failure = 1,
    /// The usage or the settings are wrong.
    Usage = 2,
}

/// The program, with the folder and the added environment variables that it runs with.
pub struct Program {
    pub path: PathBuf,
    pub folder: PathBuf,
    pub variables: BTreeMap<String, String>,
}

/// How one command ended, and what it printed.
pub struct Output {
    pub exit: Exit,
    pub stdout: String,
    pub stderr: String,
}

/// The rows that a command printed, with each value as text.
pub struct Rows {
    columns: Vec<String>,
    rows: Vec<Vec<String>>,
}

impl Program {
    /// Runs a command in `format`, unless its arguments name another. A crash is an error.
    pub fn run(&self, arguments: &[impl AsRef<str>], format: &str) -> Result<Output> {
        let mut command = Command::new(&self.path);
        if !arguments.iter().any(|argument| argument.as_ref().starts_with("--format")) {
            command.args(["--format", format]);
        }
        command.args(arguments.iter().map(AsRef::as_ref));
        command.current_dir(&self.folder).envs(&self.variables).stdin(Stdio::null());
        let output = command.output().map_err(|error| format!("cannot run {}: {error}", self.path.display()))?;
        let stderr = String::from_utf8(output.stderr)?;
        let exit = [Exit::Success, Exit::Failure, Exit::Usage]
            .into_iter()
            .find(|&exit| output.status.code() == Some(exit as i32))
            .ok_or_else(|| format!("the program crashed ({}):\n{stderr}", output.status))?;
        Ok(Output { exit, stdout: String::from_utf8(output.stdout)?, stderr })
    }

    /// Runs a command that prints rows.
    ///
    /// CSV keeps the spelling of every value, where JSON has no NaN. But CSV prints a null and an empty string
    /// alike, so the command is run again for its JSON if a cell is empty.
    pub fn rows(&self, arguments: &[&str]) -> Result<Rows> {
        let mut rows = parse_csv(&self.run(arguments, "csv")?.expect(Exit::Success)?.stdout);
        let columns = if rows.is_empty() { Vec::new() } else { rows.remove(0) };
        if rows.iter().flatten().any(String::is_empty) {
            let json: Value = serde_json::from_str(&self.run(arguments, "json")?.expect(Exit::Success)?.stdout)?;
            for (index, row) in rows.iter_mut().enumerate() {
                for (cell, column) in row.iter_mut().zip(&columns) {
                    if cell.is_empty() && json[index][column] != "" {
                        *cell = NULL.to_owned();
                    }
                }
            }
        }
        Ok(Rows { columns, rows })
    }
}

impl Output {
    pub fn expect(self, exit: Exit) -> Result<Self> {
        if self.exit == exit {
            return Ok(self);
        }
        let statuses = format!("expected exit status {}, found {}", exit as i32, self.exit as i32);
        Err(format!("{statuses}\n{}{}", self.stdout, self.stderr).into())
    }
}

impl Rows {
    pub fn lines(&self) -> Vec<String> {
        self.rows.iter().map(|row| row.join(",")).collect()
    }

    pub fn select(&self, columns: &[String]) -> Result<Self> {
        let mut rows = vec![Vec::new(); self.rows.len()];
        // With no quarantine at all, the program prints not even a header.
        for column in columns.iter().filter(|_| !self.columns.is_empty()) {
            let index = self.columns.iter().position(|name| name == column);
            let index = index.ok_or_else(|| format!("there is no column `{column}` among {:?}", self.columns))?;
            for (selected, row) in rows.iter_mut().zip(&self.rows) {
                selected.push(row[index].clone());
            }
        }
        Ok(Self { columns: columns.to_vec(), rows })
    }
}

/// Reads CSV as the program writes it, with a line feed after every record.
fn parse_csv(text: &str) -> Vec<Vec<String>> {
    let mut records = Vec::new();
    let mut record = Vec::new();
    let mut cell = String::new();
    let mut in_quotes = false;
    let mut characters = text.chars().peekable();
    while let Some(character) = characters.next() {
        match character {
            '"' if in_quotes && characters.next_if_eq(&'"').is_some() => cell.push('"'),
            '"' => in_quotes = !in_quotes,
            ',' if !in_quotes => record.push(std::mem::take(&mut cell)),
            '\n' if !in_quotes => {
                record.push(std::mem::take(&mut cell));
                records.push(std::mem::take(&mut record));
            }
            _ => cell.push(character),
        }
    }
    records
}
