//! Tests of one pipe, with its rules and interceptors, on small tables that are written as text.
//!
//! ```text
//! testing::pipe("clean_orders")
//!     .given("raw_orders", "order_id | amount \n 1 | 9.50 \n 2 | -1")
//!     .run()
//!     .assert_output("order_id | amount \n 1 | 9.50")
//!     .assert_quarantined("raw_orders", "order_id | _failed_rules \n 2 | [range(amount)]");
//! ```
//!
//! A table has a line of column names and a line for each row, with `|` between the cells, or
//! commas if its first line has no `|`. Markdown's borders and rules may stay. An empty cell and
//! `null` are null; a list or a record is given as JSON.
//!
//! The pipe runs as it would in production, but in a temporary folder. It reads no source and no
//! table but those given, and records nothing. Whatever is wrong panics, as an assertion does.

mod compare;
mod memory;
mod text;

use std::collections::BTreeMap;
use std::path::PathBuf;

use futures::future::BoxFuture;
use kindling_base::error::{Error, Result};
use kindling_core::entity::{Entity, Kind};
use kindling_core::id::EntityId;
use kindling_core::pipe::Pipe;
use kindling_core::report::{CheckStatus, PipeReport, Status};
use kindling_core::schema::{Column, Origin};
use kindling_core::source::{Character, Format, OnMalformed, ReadOptions, Source};
use kindling_core::words::unknown;
use tempfile::TempDir;
use tokio_util::sync::CancellationToken;

use self::compare::ActualRows;
use self::text::TextTable;
use crate::context::RunContext;
use crate::context::options::{Purpose, Run};
use crate::declare::Project;
use crate::inspect::query;
use crate::pipeline::Pipeline;

pub use self::memory::{MemorySink, MemorySource};

/// Starts a test of the pipe `id`, among everything that is annotated in the program.
#[track_caller]
pub fn pipe(id: &str) -> PipeTest {
    PipeTest::new(expect(Pipeline::discover()), id)
}

/// A pipe, and the rows that it is to be run on.
#[derive(Debug)]
#[must_use = "a test does nothing until it is run"]
pub struct PipeTest {
    pipeline: Pipeline,
    pipe: String,
    options: Run,
    folder: TempDir,
    /// How many tables each entity was given.
    given: BTreeMap<EntityId, usize>,
}

/// The result of a test run: the pipe's report, its output and its quarantined rows.
#[derive(Debug)]
pub struct Tested {
    test: PipeTest,
    report: PipeReport,
    output: Option<ActualRows>,
    quarantined: BTreeMap<String, ActualRows>,
}

impl PipeTest {
    /// Starts a test of the pipe `id` of `pipeline`, with its settings, interceptors and listeners.
    #[track_caller]
    pub fn new(mut pipeline: Pipeline, id: &str) -> Self {
        let folder = expect(TempDir::with_prefix("kindling-").map_err(Error::from));
        pipeline.setup.isolated = true;
        let pipeline = pipeline.warehouse(folder.path().join("warehouse"));
        let pipe = expect(expect(pipeline.project()).graph.find_pipe(id).map(|pipe| pipe.id.clone()));
        Self { options: Run::select(&pipe), given: BTreeMap::new(), pipeline, pipe, folder }
    }

    /// Gives rows to an entity that the pipe or a rule reads, by its parameter name or its id.
    /// Optional columns may be left out. Giving more later adds rows, as a new file does.
    #[track_caller]
    pub fn given(mut self, entity: &str, table: &str) -> Self {
        let project = expect(self.pipeline.project());
        let id = expect(project.graph.find_entity(entity)).id.clone();
        assert!(
            id != expect(project.graph.find_pipe(&self.pipe)).output,
            "`{id}` is the pipe's output; to fill it, run the pipe"
        );
        let folder = self.folder_of(&id);
        let count = self.given.entry(id).and_modify(|count| *count += 1).or_default();
        let csv = expect(TextTable::parse(table)).to_csv();
        expect(
            std::fs::create_dir_all(&folder).and_then(|()| std::fs::write(folder.join(format!("{count:04}.csv")), csv)),
        );
        self
    }

    /// Sets a parameter.
    pub fn param(mut self, name: &str, value: impl ToString) -> Self {
        self.options = self.options.param(name, value);
        self
    }

    /// Runs the pipe. It blocks, and needs no runtime of the caller's.
    #[track_caller]
    pub fn run(self) -> Tested {
        let work = || {
            let runtime = crate::engine::runtime()?;
            let tested = runtime.block_on(self.tested());
            runtime.shutdown_background();
            tested
        };
        let thread = std::thread::Builder::new().stack_size(crate::engine::STACK_BYTES);
        let done = std::thread::scope(|scope| thread.spawn_scoped(scope, work)?.join().map_err(Error::from_panic)?);
        expect(done)
    }

    fn tested(self) -> BoxFuture<'static, Result<Tested>> {
        Box::pin(async move {
            let run = RunContext::new(self.project()?, self.options.clone(), CancellationToken::new())?;
            let mut run_report = crate::run::run(run.clone(), Purpose::NewRows).await?;
            let mut report = run_report.pipes.pop().ok_or("the pipe was not run")?;
            report.checks.append(&mut run_report.checks);
            let output = match query::read(&run, &report.output, None).await {
                Err(error) if error.kind() == kindling_base::error::ErrorKind::Absent => None,
                rows => Some(ActualRows::of(rows?).await?),
            };
            let mut quarantined = BTreeMap::new();
            for table in query::quarantines(&run).await? {
                quarantined.insert(table.entity, ActualRows::of(table.open).await?);
            }
            Ok(Tested { test: self, report, output, quarantined })
        })
    }

    fn folder_of(&self, id: &EntityId) -> PathBuf {
        self.folder.path().join("given").join(id.as_str())
    }

    /// The project in which what was given is a source, no other source has rows, and the output is stored.
    fn project(&self) -> Result<Project> {
        self.pipeline.project()?.with_declarations(|entities: &mut Vec<Entity>, pipes: &mut Vec<Pipe>| {
            pipes.retain(|pipe| !self.given.contains_key(&pipe.output));
            for entity in entities {
                if self.given.contains_key(&entity.id) || entity.source().is_some() {
                    let folder = self.folder_of(&entity.id);
                    std::fs::create_dir_all(&folder)?;
                    read_from(entity, folder);
                } else if pipes.iter().any(|pipe| pipe.id == self.pipe && pipe.output == entity.id) {
                    entity.kind = Kind::Table { path: None };
                    entity.sink = None;
                }
            }
            Ok(())
        })
    }
}

/// Makes `entity` the CSV files in `folder`, with its columns under their own names.
fn read_from(entity: &mut Entity, folder: PathBuf) {
    let on_malformed = entity.source().map(|source| source.on_malformed);
    if on_malformed.is_none() {
        // A table's rules judge what is written to it, and not its readers.
        entity.validations.clear();
    }
    let columns = entity.columns.iter().map(|column| Column { origin: Origin::Named(column.name), ..*column });
    entity.columns = columns.collect::<Vec<_>>().leak();
    entity.kind = Kind::Source(Box::new(Source {
        format: Format::Csv,
        path: folder.to_string_lossy().into_owned(),
        on_malformed: on_malformed.unwrap_or(OnMalformed::Fail),
        options: ReadOptions {
            delimiter: Some(b','),
            quote: Some(Character::Byte(b'"')),
            escape: Some(Character::Unused),
            states_header: true,
            skip_rows: Some(0),
            ..ReadOptions::default()
        },
        fetch_options: Default::default(),
    }));
}

impl Tested {
    /// The pipe's report, with all its checks.
    pub fn report(&self) -> &PipeReport {
        &self.report
    }

    /// Asserts that the pipe did its work, and that its output now has these rows, in any order.
    /// Only the columns that `table` names are compared.
    #[track_caller]
    pub fn assert_output(self, table: &str) -> Self {
        self.require_success();
        compare::assert_rows(&format!("the output of `{}`", self.report.id), table, self.output.as_ref());
        self
    }

    /// Asserts that the open quarantined rows of `entity` are those of `table`, in any order. They have the column
    /// `_failed_rules` too.
    #[track_caller]
    pub fn assert_quarantined(self, entity: &str, table: &str) -> Self {
        self.require_success();
        let id = expect(expect(self.test.pipeline.project()).graph.find_entity(entity).map(|entity| entity.id.clone()));
        compare::assert_rows(&format!("the quarantine of `{id}`"), table, self.quarantined.get(id.as_str()));
        self
    }

    /// Asserts how the check `name` ended, and how many rows broke it.
    #[track_caller]
    pub fn assert_check(self, name: &str, status: CheckStatus, rows_failed: u64) -> Self {
        let checks = &self.report.checks;
        let found: Vec<_> = checks.iter().filter(|check| check.name == name).collect();
        if found.is_empty() {
            self.require_success();
            panic!("{}", unknown("check", name, checks.iter().map(|check| &check.name)));
        }
        assert!(
            found.iter().any(|check| (check.status, check.rows_failed) == (status, rows_failed)),
            "the check `{name}` is {} with {} failed, and not {status} with {rows_failed}",
            found[0].status,
            found[0].rows_failed
        );
        self
    }

    /// Asserts that the pipe failed, with `words` in its message.
    #[track_caller]
    pub fn assert_failed(self, words: &str) -> Self {
        let PipeReport { id, status, message, .. } = &self.report;
        let message = message.as_deref().unwrap_or_default();
        assert!(*status == Status::Failed, "`{id}` did not fail; its status is {status}");
        assert!(message.contains(words), "`{id}` failed without `{words}` in its message: {message}");
        self
    }

    /// Goes on to another run over what is now stored, as for the next delivery to an incremental pipe.
    pub fn then(self) -> PipeTest {
        self.test
    }

    #[track_caller]
    fn require_success(&self) {
        let PipeReport { id, status, message, .. } = &self.report;
        let hint = if *status == Status::Skipped { "; an input gets its rows from `given`" } else { "" };
        let did_its_work = matches!(status, Status::Succeeded | Status::Unchanged);
        assert!(did_its_work, "`{id}` is {status}: {}{hint}", message.as_deref().unwrap_or_default());
    }
}

#[track_caller]
fn expect<T>(result: Result<T, impl std::fmt::Display>) -> T {
    match result {
        Ok(value) => value,
        Err(error) => panic!("{error}"),
    }
}
