//! Turns the text of a case into steps.

use std::time::Duration;

use crate::Result;
use crate::program::Exit;

/// Stands for no lines, so that an expectation that was forgotten is not taken for an empty one.
pub const NONE: &str = "(none)";
const INDENT: &str = "  ";

/// One step of a case.
pub struct Step {
    /// The number of its first line, from 1.
    pub line: usize,
    /// Its first line, without the short form of a block.
    pub heading: String,
    pub action: Action,
}

pub enum Action {
    Write {
        path: String,
        content: Vec<u8>,
    },
    Append {
        path: String,
        content: Vec<u8>,
    },
    Remove {
        path: String,
    },
    SetVariable {
        name: String,
        value: String,
    },
    Sleep(Duration),
    /// Runs the program, which must end with `exit` and say each of the `phrases`.
    Command {
        arguments: Vec<String>,
        exit: Exit,
        phrases: Vec<String>,
    },
    Assert {
        subject: Subject,
        comparison: Comparison,
        expected: Vec<String>,
    },
}

/// What an assertion looks at. Each gives some lines of text.
pub enum Subject {
    Statuses,
    Checks { pipe: Option<String> },
    Counts { pipe: String },
    Warnings { pipe: Option<String> },
    Json { path: String },
    Query { sql: String },
    QueryError { sql: String },
    Stored { table: String, version: Option<u64>, columns: String },
    Version { table: String },
    Quarantined { pipe: String, columns: Vec<String> },
    FileCount { folder: String, ending: String },
}

/// How the lines that were found are held against the expected ones.
#[derive(Clone, Copy)]
pub enum Comparison {
    InOrder,
    AnyOrder,
    /// Each expected line is a part of the text. With no expected line, there must be no text.
    Contains,
}

/// An error starts with the number of its line.
pub fn case(text: &str) -> Result<Vec<Step>> {
    if !text.starts_with("# ") {
        return Err("1: a case starts with a comment that says what it shows".into());
    }
    let mut steps = Vec::new();
    let mut lines = text.lines().zip(1..).peekable();
    while let Some((first, line)) = lines.next() {
        if first.trim().is_empty() || first.starts_with('#') {
            continue;
        }
        let mut block = Vec::new();
        while let Some((next, _)) = lines.next_if(|(next, _)| next.is_empty() || next.starts_with(INDENT)) {
            block.push(next.strip_prefix(INDENT).unwrap_or_default().to_owned());
        }
        while block.last().is_some_and(String::is_empty) {
            block.pop();
        }
        steps.push(step(line, first, block).map_err(|error| format!("{line}: {error}"))?);
    }
    if !steps.iter().any(|step| step.action.is_assertion()) {
        return Err("1: this case asserts nothing".into());
    }
    Ok(steps)
}

impl Action {
    fn is_assertion(&self) -> bool {
        match self {
            Self::Assert { .. } => true,
            Self::Command { phrases, .. } => !phrases.is_empty(),
            Self::Write { .. } | Self::Append { .. } | Self::Remove { .. } => false,
            Self::SetVariable { .. } | Self::Sleep(_) => false,
        }
    }
}

fn step(line: usize, first: &str, mut block: Vec<String>) -> Result<Step> {
    let mut heading = first;
    if block.is_empty()
        && let Some((before, short_block)) = first.rsplit_once(" => ")
    {
        heading = before;
        block = short_block.split(" | ").map(str::to_owned).collect();
    }
    let (keyword, rest) = first_word(heading);
    Ok(Step { line, heading: heading.to_owned(), action: action(keyword, rest, block)? })
}

fn action(keyword: &str, rest: &str, block: Vec<String>) -> Result<Action> {
    let text = || block.iter().flat_map(|line| line.bytes().chain([b'\n'])).collect();
    Ok(match keyword {
        "remove" | "env" | "sleep" if !block.is_empty() => return Err(format!("`{keyword}` takes no block").into()),
        "file" => Action::Write { path: required(rest, "a path")?, content: text() },
        "bytes" => Action::Write { path: required(rest, "a path")?, content: unescape(&block.concat())? },
        "append" => Action::Append { path: required(rest, "a path")?, content: text() },
        "remove" => Action::Remove { path: required(rest, "a path")? },
        "env" => {
            let (name, value) = rest.split_once('=').ok_or("write `env NAME=value`")?;
            Action::SetVariable { name: name.to_owned(), value: value.to_owned() }
        }
        "sleep" => {
            let milliseconds = rest.strip_suffix("ms").ok_or("write a time such as `5ms`")?;
            Action::Sleep(Duration::from_millis(milliseconds.parse()?))
        }
        "ok" => Action::Command { arguments: words(rest)?, exit: Exit::Success, phrases: block },
        "fails" => Action::Command { arguments: words(rest)?, exit: Exit::Failure, phrases: block },
        "refused" => Action::Command { arguments: words(rest)?, exit: Exit::Usage, phrases: block },
        _ => assertion(keyword, rest, block)?,
    })
}

fn assertion(keyword: &str, rest: &str, mut block: Vec<String>) -> Result<Action> {
    let pipe = (!rest.is_empty()).then(|| rest.to_owned());
    let (first, others) = first_word(rest);
    let subject = match keyword {
        "statuses" if !rest.is_empty() => return Err("write the statuses after `=>`, or in a block".into()),
        "statuses" => Subject::Statuses,
        "checks" => Subject::Checks { pipe },
        "counts" => Subject::Counts { pipe: required(rest, "a pipe")? },
        "warnings" => Subject::Warnings { pipe },
        "json" => Subject::Json { path: required(rest, "a path")? },
        "query" | "query-ordered" => Subject::Query { sql: take_sql(rest, &mut block)? },
        "query-fails" => Subject::QueryError { sql: take_sql(rest, &mut block)? },
        "stored" => {
            let columns = required(others, "a table and its columns")?;
            match first.split_once('@') {
                Some((table, version)) => {
                    Subject::Stored { table: table.into(), version: Some(version.parse()?), columns }
                }
                None => Subject::Stored { table: first.into(), version: None, columns },
            }
        }
        "version" => Subject::Version { table: required(rest, "a table")? },
        "quarantined" => {
            let columns = required(others, "a pipe and its columns")?;
            let columns = columns.split(',').map(|column| column.trim().to_owned()).collect();
            Subject::Quarantined { pipe: first.to_owned(), columns }
        }
        "count-files" => Subject::FileCount { folder: required(first, "a folder")?, ending: others.to_owned() },
        _ => return Err(format!("unknown step `{keyword}`; tests/cases/README.md lists the steps").into()),
    };
    let comparison = match keyword {
        "warnings" | "query-fails" => Comparison::Contains,
        "statuses" | "query" | "stored" | "quarantined" => Comparison::AnyOrder,
        _ => Comparison::InOrder,
    };
    if block.is_empty() {
        return Err(format!("`{keyword}` needs what is expected; write `{NONE}` for nothing").into());
    }
    let expected = if block == [NONE] { Vec::new() } else { block };
    Ok(Action::Assert { subject, comparison, expected })
}

/// A query is the rest of the step's first line, or else the lines of its block above `----`.
fn take_sql(rest: &str, block: &mut Vec<String>) -> Result<String> {
    if !rest.is_empty() {
        return Ok(rest.to_owned());
    }
    let end = block.iter().position(|line| line == "----").ok_or("a query in a block ends with a line `----`")?;
    let sql = block[..end].join("\n");
    block.drain(..=end);
    Ok(sql)
}

fn first_word(text: &str) -> (&str, &str) {
    text.split_once(' ').map_or((text, ""), |(word, rest)| (word, rest.trim()))
}

fn required(text: &str, what: &str) -> Result<String> {
    if text.is_empty() { Err(format!("this step needs {what}").into()) } else { Ok(text.to_owned()) }
}

fn words(text: &str) -> Result<Vec<String>> {
    Ok(shlex::split(&required(text, "a command")?).ok_or("a quote is never closed")?)
}

fn unescape(mut text: &str) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    while let Some((plain, escape)) = text.split_once('\\') {
        bytes.extend(plain.bytes());
        let length = if escape.starts_with('x') { 3 } else { 1 };
        let (code, rest) = escape.split_at_checked(length).ok_or("an escape is cut short")?;
        bytes.push(match code {
            "n" => b'\n',
            "r" => b'\r',
            "t" => b'\t',
            "\\" => b'\\',
            _ => code
                .strip_prefix('x')
                .and_then(|digits| u8::from_str_radix(digits, 16).ok())
                .ok_or_else(|| format!("unknown escape `\\{code}`"))?,
        });
        text = rest;
    }
    bytes.extend(text.bytes());
    Ok(bytes)
}
