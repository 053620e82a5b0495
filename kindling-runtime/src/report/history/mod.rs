//! What past runs did, in the Delta tables `kindling.runs` and `kindling.checks`.
//!
//! Users' warehouses hold these tables and their queries read them, so a column may be added, and
//! none may be renamed or given another meaning.

mod records;
pub(crate) mod trends;

use std::collections::BTreeSet;

use datafusion::arrow::json::{ArrayWriter, ReaderBuilder};
use datafusion::object_store::path::Path;
use datafusion::prelude::{DataFrame, SessionContext, ident, lit};
use deltalake::protocol::SaveMode;
use kindling_base::error::{ErrorKind, Result};
use kindling_base::exec::frames;
use kindling_base::storage;
use kindling_core::report::Report;

use crate::delta::definition::{self, Definition};
use crate::delta::{self, Layout, Table, Tables};
use crate::engine::sql;
use crate::write::compact::Compaction;
use crate::write::{Stage, UncommittedFiles, drift};

pub(crate) use self::records::{CheckRun, PipeRun, Record};

/// How many times a commit is tried while other runs commit first.
const COMMIT_ATTEMPTS: usize = 16;

/// The history of one warehouse.
#[derive(Clone)]
pub(crate) struct History {
    pub(crate) tables: Tables,
    pub(crate) root: Path,
    pub(crate) session: SessionContext,
}

impl History {
    pub(crate) async fn table<R: Record>(&self) -> Result<Table> {
        self.tables.open(&storage::below(&self.root, R::TABLE)?).await
    }

    /// All the records of a table, which has none before the first run.
    pub(crate) async fn frame<R: Record>(&self) -> Result<DataFrame> {
        match self.table::<R>().await?.frame(&self.session).await? {
            Some(rows) => Ok(rows),
            None => frames::empty(&self.session, R::schema()),
        }
    }

    /// Adds a run that began at `started_at`, with one commit to each table.
    pub(crate) async fn record(&self, report: &Report, started_at: chrono::DateTime<chrono::Utc>) -> Result<()> {
        let (runs, checks) = records::of(report, started_at);
        let (runs, checks) = futures::join!(self.append(&runs), self.append(&checks));
        runs.and(checks)
    }

    async fn append<R: Record>(&self, records: &[R]) -> Result<()> {
        let mut decoder = ReaderBuilder::new(R::schema()).with_batch_size(records.len().max(1)).build_decoder()?;
        decoder.serialize(records)?;
        let Some(batch) = decoder.flush()? else { return Ok(()) };
        let mut table = self.table::<R>().await?;
        // A later version may have added columns, and they stay.
        let stored = table.layout()?.map(|layout| layout.schema.fields().clone()).unwrap_or_default();
        let fields = drift::widen(&stored, R::schema().fields(), "", &mut Vec::new())?;
        let layout =
            Layout { schema: datafusion::arrow::datatypes::Schema::new(fields).into(), partition_columns: Vec::new() };
        let stage = Stage::new(table.clone(), layout, &self.session, &UncommittedFiles::default());
        let files = stage.write_as_one(self.session.read_batch(batch)?).await?;
        for attempt in 1.. {
            let actions = [
                definition::actions(&table, &stage.layout, &Definition::default())?,
                delta::file_actions(&[], &files, true),
            ]
            .concat();

            match table.commit(actions, delta::write_operation(SaveMode::Append), None).await {
                Err(error) if error.kind() == ErrorKind::Conflict && attempt < COMMIT_ATTEMPTS => {
                    table = self.table::<R>().await?
                }
                committed => {
                    table = committed?;
                    break;
                }
            }
        }
        let Some(compaction) = Compaction::due(&table, &self.session)? else { return Ok(()) };
        match compaction.stage(&[]).await?.commit(&table).await {
            Err(error) if error.kind() != ErrorKind::Conflict => Err(error),
            _ => Ok(()),
        }
    }

    /// Returns the last `depth` runs of each of `pipes`, oldest first. Unchanged runs have a limit of their own, so
    /// that they do not push out the runs that did work.
    pub(crate) async fn runs(&self, pipes: &BTreeSet<&str>, depth: usize) -> Result<Vec<PipeRun>> {
        self.latest("pipe", pipes, "pipe, status = 'unchanged'", depth).await
    }

    /// The last `depth` results of each check on `entities`, oldest first.
    pub(crate) async fn checks(&self, entities: &BTreeSet<&str>, depth: usize) -> Result<Vec<CheckRun>> {
        self.latest("entity", entities, "pipe, entity, name", depth).await
    }

    async fn latest<R: Record>(
        &self,
        column: &str,
        values: &BTreeSet<&str>,
        partition_by: &str,
        depth: usize,
    ) -> Result<Vec<R>> {
        let rows = self
            .frame::<R>()
            .await?
            .filter(ident(column).in_list(values.iter().map(|id| lit(*id)).collect(), false))?;
        let query = format!(
            "select * from records qualify row_number() over (partition by {partition_by} order by started_at desc) <= {}
             order by started_at, {partition_by}",
            depth.min(i64::MAX as usize)
        );
        let mut json = ArrayWriter::new(Vec::new());
        for batch in sql::plan(self.session.state(), &query, vec![("records".into(), rows)])?.collect().await? {
            json.write(&batch)?;
        }
        json.finish()?;
        Ok(serde_json::from_slice(&json.into_inner())?)
    }
}
