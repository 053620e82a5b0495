//! Compacts small files, and deletes what nobody needs any more.

mod log_cleanup;
mod log_listing;
mod retained;
mod vacuum;

use std::sync::Arc;
use std::time::Duration;

use chrono::{TimeDelta, Utc};
use datafusion::object_store::ObjectStoreExt;
use datafusion::object_store::path::Path;
use deltalake::protocol::DeltaOperation;
use futures::TryStreamExt;
use kindling_base::error::Result;
use kindling_base::storage;
use kindling_core::pipe::Pipe;
use serde::Serialize;

use self::log_cleanup::clean_log;
use self::retained::{RetainedVersions, retention};
use self::vacuum::{check_understood, unused_files, unused_manifests};
use crate::commit::Output;
use crate::context::RunContext;
use crate::context::options::Run;
use crate::delta::Table;
use crate::export;
use crate::report::history::{CheckRun, PipeRun};
use crate::write::compact::Compaction;

/// What `maintain` is asked to do.
#[derive(Debug, Clone, Default)]
#[must_use]
pub struct Maintain {
    pub(crate) select: Option<Run>,
    dry_run: bool,
    /// Skips compaction. A stream sets it, since it compacts by itself.
    only_vacuum: bool,
    retain: Option<Duration>,
}

impl Maintain {
    /// Compacts and vacuums every table and quarantine, and the history.
    pub fn all() -> Self {
        Self::default()
    }

    /// Compacts and vacuums the outputs that `selectors` name, as in [`Run::select`].
    pub fn select(selectors: impl AsRef<str>) -> Self {
        Self { select: Some(Run::select(selectors)), ..Self::default() }
    }

    /// Reports what would be done, and changes nothing.
    pub fn dry_run(self) -> Self {
        Self { dry_run: true, ..self }
    }

    /// Keeps files that no version uses for this long, in place of the table's own setting,
    /// which is a week unless it was changed. Older versions cannot be read once their files go.
    pub fn retain(self, retain: Duration) -> Self {
        Self { retain: Some(retain), ..self }
    }
}

/// What `maintain` did to one table, or would do.
#[derive(Debug, Clone, Default, Serialize)]
#[non_exhaustive]
pub struct Maintained {
    /// Where the table is.
    pub table: String,
    /// The small files that were joined into larger ones.
    pub files_compacted: u64,
    /// The data files and manifests that were deleted.
    pub files_deleted: u64,
    /// The total size of the deleted files.
    pub bytes_deleted: u64,
    /// What was kept because it could not be proved to be unused, and why.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub warnings: Vec<String>,
}

impl Maintained {
    fn new(folder: &Path) -> Self {
        Self { table: storage::display_path(folder), ..Self::default() }
    }

    fn warn(&mut self, warning: String) {
        tracing::warn!("{}: {warning}", self.table);
        self.warnings.push(warning);
    }
}

pub(crate) async fn maintain(run: &Arc<RunContext>, options: &Maintain) -> Result<Vec<Maintained>> {
    let graph = &run.project.graph;
    let retained = retained_versions(run).await?;
    let mut done = Vec::new();
    for pipe in run.pipes().filter(|pipe| graph.entity(&pipe.output).is_table()) {
        done.extend(maintain_output(run, pipe, &retained, options).await?);
    }
    if options.select.is_none() {
        for table in [run.history.table::<PipeRun>().await?, run.history.table::<CheckRun>().await?] {
            // No commit can make a run plan its history files again. It commits them right after staging, so an hour's
            // retention protects them.
            let options = Maintain {
                retain: options.retain.map(|retain| retain.max(Duration::from_secs(3600))),
                ..options.clone()
            };
            done.extend(maintain_tables(run, vec![(table, &[])], None, &retained, &options).await?);
        }
        done.extend(delete_stale_scratch(run, options).await?);
    }
    run.tables.wait_for_checkpoints().await;
    Ok(done)
}

/// Deletes the scratch folders that killed runs left. A running run cannot be told from a killed one, so a folder must
/// be a day old.
async fn delete_stale_scratch(run: &RunContext, options: &Maintain) -> Result<Option<Maintained>> {
    let root = run.project.scratch_root()?;
    let store = &run.tables.store;
    let mut deleted = Maintained::new(&root);
    for folder in store.list_with_delimiter(Some(&root)).await?.common_prefixes {
        let files: Vec<_> = store.list(Some(&folder)).try_collect().await?;
        if files.iter().all(|file| file.last_modified < Utc::now() - TimeDelta::days(1)) {
            deleted.files_deleted += files.len() as u64;
            deleted.bytes_deleted += files.iter().map(|file| file.size).sum::<u64>();
            if !options.dry_run {
                storage::delete_folder(store, &folder).await?;
            }
        }
    }
    Ok((deleted.files_deleted > 0).then_some(deleted))
}

async fn retained_versions(run: &RunContext) -> Result<RetainedVersions> {
    let graph = &run.project.graph;
    let mut retained = RetainedVersions::default();
    for pipe in graph.pipes().iter().filter(|pipe| graph.entity(&pipe.output).is_table()) {
        let output = run.output(pipe).await?;
        retained.add_output(&output);
        export::unsent_since(graph.entity(&pipe.output), &output.table)
            .await?
            .iter()
            .for_each(|at| retained.add_export(at));
    }
    Ok(retained)
}

/// Deletes what has expired from the tables of `pipe`.
pub(crate) fn vacuum_output<'a>(run: &'a RunContext, pipe: &'a Pipe) -> futures::future::BoxFuture<'a, Result<()>> {
    let options = Maintain { only_vacuum: true, ..Maintain::default() };
    Box::pin(async move { maintain_output(run, pipe, &retained_versions(run).await?, &options).await.map(drop) })
}

/// Returns the `output` table of `pipe` and its quarantine tables, each with its merge key.
pub(crate) async fn tables_of<'a>(
    run: &'a RunContext,
    pipe: &Pipe,
    output: &Output,
) -> Result<Vec<(Table, &'a [String])>> {
    let mut tables = vec![(output.table.clone(), &run.project.graph.entity(&pipe.output).merge_columns[..])];
    for name in output.quarantine().names().await? {
        tables.push((output.quarantine().table(&name).await?, &[]));
    }
    Ok(tables)
}

async fn maintain_output(
    run: &RunContext,
    pipe: &Pipe,
    retained: &RetainedVersions,
    options: &Maintain,
) -> Result<Vec<Maintained>> {
    let output = run.output(pipe).await?;
    if !options.dry_run {
        output.quarantine().commit_pending().await?;
    }
    maintain_tables(run, tables_of(run, pipe, &output).await?, Some(&output), retained, options).await
}

/// Compacts and vacuums `tables`, which come with their merge keys. If they belong to an `output`, one commit to its
/// table fences off running writers for all of them.
async fn maintain_tables(
    run: &RunContext,
    tables: Vec<(Table, &[String])>,
    output: Option<&Output>,
    retained: &RetainedVersions,
    options: &Maintain,
) -> Result<Vec<Maintained>> {
    let mut done = Vec::new();
    let mut to_delete = Vec::new();
    let mut fence = None;
    for (table, key) in tables {
        let mut report = Maintained::new(&table.root);
        if let Err(error) = check_understood(&table) {
            report.warn(format!("it is left as it is: {error}"));
            done.push(report);
            // Without a commit to the output, nothing would fence off a run that writes its quarantines.
            if output.is_some_and(|output| output.table.root == table.root) {
                break;
            }
            continue;
        }
        let table = if options.only_vacuum { table } else { compact(run, table, key, options, &mut report).await? };
        let retention = retention(&table, options);
        let mut unused = unused_files(&table, retained, retention, &mut report).await?;
        if let Some(output) = output.filter(|output| output.table.root == table.root) {
            unused.extend(unused_manifests(output, retention).await?);
            fence = Some(table.clone());
        }
        report.files_deleted = unused.len() as u64;
        report.bytes_deleted = unused.iter().map(|file| file.size).sum();
        clean_log(&table, retained, options, &mut report).await?;
        if table.version().is_some() || !unused.is_empty() {
            done.push(report);
        }
        to_delete.extend(unused);
    }
    if !options.dry_run && !to_delete.is_empty() {
        // A run at work may have staged some of these files. This commit makes it plan again,
        // and fails if that run has committed first.
        if let Some(table) = fence.filter(|table| table.version().is_some()) {
            let millis = retention(&table, options).num_milliseconds();
            let operation = DeltaOperation::VacuumStart {
                retention_check_enabled: false,
                specified_retention_millis: Some(millis),
                default_retention_millis: millis,
            };
            table.commit(Vec::new(), operation, None).await?;
        }
        for file in to_delete {
            run.tables.store.delete(&file.location).await?;
        }
    }
    Ok(done)
}

async fn compact(
    run: &RunContext,
    table: Table,
    key: &[String],
    options: &Maintain,
    report: &mut Maintained,
) -> Result<Table> {
    let Some(compaction) = Compaction::full(&table, &run.session)? else { return Ok(table) };
    report.files_compacted = compaction.files();
    if options.dry_run { Ok(table) } else { compaction.stage(key).await?.commit(&table).await }
}
