//! Compacts small files, and deletes what nobody needs any more.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Duration;

use chrono::{TimeDelta, Utc};
use datafusion::object_store::path::Path;
use datafusion::object_store::{ObjectMeta, ObjectStoreExt};
use deltalake::operations::vacuum::VacuumMode;
use deltalake::protocol::DeltaOperation;
use deltalake::table::config::TablePropertiesExt;
use futures::TryStreamExt;
use kindling_core::pipe::Pipe;
use serde::Serialize;

use super::RunState;
use super::options::Run;
use crate::commit::Output;
use crate::commit::manifest::{self, InputState, Position};
use crate::delta::Table;
use crate::error::Result;
use crate::history::{CheckRun, PipeRun};
use crate::storage;
use crate::write::compact::Compaction;

/// What `maintain` is asked to do.
#[derive(Debug, Clone, Default)]
#[must_use]
pub struct Maintain {
    pub(crate) select: Option<Run>,
    dry_run: bool,
    /// A stream joins small files by itself.
    only_vacuum: bool,
    retain: Option<Duration>,
}

impl Maintain {
    /// Compacts and vacuums every table and quarantine, and the history.
    pub fn all() -> Self {
        Self::default()
    }

    /// The same for the outputs that `selectors` name, as in [`Run::select`].
    pub fn select(selectors: impl AsRef<str>) -> Self {
        Self { select: Some(Run::select(selectors)), ..Self::default() }
    }

    /// Only tells what would be done.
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
    /// Their size.
    pub bytes_deleted: u64,
}

/// For each table's id, how far back the pipeline still looks.
#[derive(Default)]
struct Readers {
    /// Incremental pipes will read the files of every change after these versions.
    cursors: HashMap<String, BTreeSet<u64>>,
    /// Any pipe may read the log after this version.
    oldest: HashMap<String, u64>,
}

impl RunState {
    pub(crate) async fn maintain(self: &Arc<Self>, how: &Maintain) -> Result<Vec<Maintained>> {
        let graph = &self.project.graph;
        let (readers, mut done) = (self.readers().await?, Vec::new());
        for pipe in self.pipes().filter(|pipe| graph.entity(&pipe.output).is_table()) {
            done.extend(self.maintain_output(pipe, &readers, how).await?);
        }
        if how.select.is_none() {
            for table in [self.history.table::<PipeRun>().await?, self.history.table::<CheckRun>().await?] {
                // A run stages these files and commits them at once, with nothing to fence it.
                let how =
                    Maintain { retain: how.retain.map(|retain| retain.max(Duration::from_secs(3600))), ..how.clone() };
                done.extend(self.maintain_tables(vec![(table, &[])], None, &readers, &how).await?);
            }
            done.extend(self.sweep_scratch(how).await?);
        }
        self.tables.settle().await;
        Ok(done)
    }

    /// Deletes the scratch folders that killed runs left. Nothing fences a run at work, so each is given a day.
    async fn sweep_scratch(&self, how: &Maintain) -> Result<Option<Maintained>> {
        let (root, store) = (self.project.scratch_root()?, &self.tables.store);
        let mut swept = Maintained { table: storage::shown(&root), ..Maintained::default() };
        for folder in store.list_with_delimiter(Some(&root)).await?.common_prefixes {
            let files: Vec<_> = store.list(Some(&folder)).try_collect().await?;
            if files.iter().all(|file| file.last_modified < Utc::now() - TimeDelta::days(1)) {
                swept.files_deleted += files.len() as u64;
                swept.bytes_deleted += files.iter().map(|file| file.size).sum::<u64>();
                if !how.dry_run {
                    storage::delete_folder(store, &folder).await?;
                }
            }
        }
        Ok((swept.files_deleted > 0).then_some(swept))
    }

    async fn readers(&self) -> Result<Readers> {
        let (graph, mut readers) = (&self.project.graph, Readers::default());
        for pipe in graph.pipes().iter().filter(|pipe| graph.entity(&pipe.output).is_table()) {
            readers.note(&self.output(pipe).await?);
        }
        Ok(readers)
    }

    /// Deletes what has expired from the tables of `pipe`.
    pub(super) fn vacuum<'a>(&'a self, pipe: &'a Pipe) -> futures::future::BoxFuture<'a, Result<()>> {
        let how = Maintain { only_vacuum: true, ..Maintain::default() };
        Box::pin(async move { self.maintain_output(pipe, &self.readers().await?, &how).await.map(drop) })
    }

    /// The `output` of `pipe` and its quarantine tables, each with its key.
    pub(super) async fn tables_of(&self, pipe: &Pipe, output: &Output) -> Result<Vec<(Table, &[String])>> {
        let mut tables = vec![(output.table.clone(), &self.project.graph.entity(&pipe.output).merge_columns[..])];
        for name in output.quarantine_names().await? {
            tables.push((output.quarantine_table(&name).await?, &[]));
        }
        Ok(tables)
    }

    async fn maintain_output(&self, pipe: &Pipe, readers: &Readers, how: &Maintain) -> Result<Vec<Maintained>> {
        let output = self.output(pipe).await?;
        if !how.dry_run {
            output.settle_quarantine().await?;
        }
        self.maintain_tables(self.tables_of(pipe, &output).await?, Some(&output), readers, how).await
    }

    /// `tables` come with their keys. If one is an `output`'s, its commits stand for all of them.
    async fn maintain_tables(
        &self,
        tables: Vec<(Table, &[String])>,
        output: Option<&Output>,
        readers: &Readers,
        how: &Maintain,
    ) -> Result<Vec<Maintained>> {
        let (mut done, mut garbage, mut fence) = (Vec::new(), Vec::new(), None);
        for (table, key) in tables {
            let (table, files_compacted) =
                if how.only_vacuum { (table, 0) } else { self.compact(table, key, how.dry_run).await? };
            let mut unused = unused_files(&table, readers, how).await?;
            if let Some(output) = output.filter(|output| output.table.root == table.root) {
                unused.extend(unused_manifests(output, retention(&table, how)).await?);
                fence = Some(table.clone());
            }
            let (files_deleted, bytes_deleted) = (unused.len() as u64, unused.iter().map(|file| file.size).sum());
            if table.version().is_some() || files_deleted > 0 {
                done.push(Maintained {
                    table: storage::shown(&table.root),
                    files_compacted,
                    files_deleted,
                    bytes_deleted,
                });
            }
            garbage.extend(unused);
            if !how.dry_run {
                clean_log(&table, readers).await?;
            }
        }
        if !how.dry_run && !garbage.is_empty() {
            // A run at work may have staged some of these files. This commit makes it plan again,
            // and fails if that run has committed first.
            if let Some(table) = fence.filter(|table| table.version().is_some()) {
                let millis = retention(&table, how).num_milliseconds();
                let operation = DeltaOperation::VacuumStart {
                    retention_check_enabled: false,
                    specified_retention_millis: Some(millis),
                    default_retention_millis: millis,
                };
                table.commit(Vec::new(), operation, None).await?;
            }
            for file in garbage {
                self.tables.store.delete(&file.location).await?;
            }
        }
        Ok(done)
    }

    async fn compact(&self, table: Table, key: &[String], dry_run: bool) -> Result<(Table, u64)> {
        let Some(compaction) = Compaction::full(&table, &self.session)? else { return Ok((table, 0)) };
        let files = compaction.files();
        Ok((if dry_run { table } else { compaction.stage(key).await?.commit(&table).await? }, files))
    }
}

impl Readers {
    fn note(&mut self, output: &Output) {
        let (Some(last), Some(own)) = (&output.last, output.table.id()) else { return };
        let mut looks_back = vec![(own, last.version)];
        looks_back.extend(last.fingerprint.inputs.values().filter_map(|state| match state {
            InputState::Table { id, version } => Some((id.as_str(), *version)),
            _ => None,
        }));
        if let Some(Position::Version { table_id, version }) = last.cursor.as_ref().map(|cursor| &cursor.position) {
            self.cursors.entry(table_id.clone()).or_default().insert(*version);
            looks_back.push((table_id, *version));
        }
        for (id, version) in looks_back {
            self.oldest.entry(id.to_owned()).and_modify(|oldest| *oldest = version.min(*oldest)).or_insert(version);
        }
    }
}

fn retention(table: &Table, how: &Maintain) -> TimeDelta {
    let own =
        table.state().map(|state| state.table_config().clone()).unwrap_or_default().deleted_file_retention_duration();
    TimeDelta::from_std(how.retain.unwrap_or(own)).unwrap_or(TimeDelta::MAX).min(TimeDelta::days(36_500))
}

async fn listing(table: &Table, folder: &Path) -> Result<Vec<ObjectMeta>> {
    Ok(table.store.list(Some(folder)).try_collect().await?)
}

/// The files in the folder of `table` that may be its data. Someone may keep other things there, or another table.
async fn data_files(table: &Table) -> Result<Vec<ObjectMeta>> {
    let mut files = listing(table, &table.root).await?;
    let roots = files.iter().filter_map(|file| file.location.as_ref().rsplit_once("/_delta_log/"));
    let nested: BTreeSet<_> =
        roots.filter(|(root, _)| root.len() > table.root.as_ref().len()).map(|(root, _)| format!("{root}/")).collect();
    files.retain(|ObjectMeta { location, .. }| {
        let is_unfinished = location.filename().is_some_and(|name| name.starts_with(storage::UNFINISHED));
        (is_unfinished || matches!(location.extension(), Some("parquet" | "bin")))
            && !nested.iter().any(|root| location.as_ref().starts_with(root))
    });
    Ok(files)
}

/// Removed files and those that killed runs left, if they are old enough and no reader needs them.
async fn unused_files(table: &Table, readers: &Readers, how: &Maintain) -> Result<Vec<ObjectMeta>> {
    let retention = retention(table, how);
    let mut files = data_files(table).await?;
    let Some(id) = table.id() else {
        // With no table there is nothing to fence a first run with, so it is given a day.
        let cutoff = Utc::now() - retention.max(TimeDelta::days(1));
        let is_ours = |name: &str| name.starts_with(crate::write::PART) || name.starts_with(storage::UNFINISHED);
        files.retain(|file| file.last_modified < cutoff && file.location.filename().is_some_and(is_ours));
        return Ok(files);
    };
    let vacuum = table.handle().vacuum().with_mode(VacuumMode::Full).with_retention_period(retention);
    let (_, found) = vacuum.with_enforce_retention_duration(false).with_dry_run(true).await?;
    let mut unused = found.files_deleted.iter().map(|file| table.locate(file)).collect::<Result<BTreeSet<_>>>()?;
    for &version in readers.cursors.get(id).into_iter().flatten() {
        for file in table.changes_since(version).await?.iter().flat_map(|changes| changes.files()) {
            if file.deletion_vector.is_some() {
                return Ok(Vec::new());
            }
            unused.remove(&table.locate(&file.path)?);
        }
    }
    files.retain(|file| unused.contains(&file.location));
    Ok(files)
}

async fn unused_manifests(output: &Output, retention: TimeDelta) -> Result<Vec<ObjectMeta>> {
    let Some(last) = &output.last else { return Ok(Vec::new()) };
    let numbers = last.file_log().into_iter().flat_map(|log| &log.earlier).chain([&output.number]);
    let mut needed = numbers.map(|&number| manifest::path(&output.table, number)).collect::<Result<BTreeSet<_>>>()?;
    needed.extend(last.held_paths(&output.table)?);
    let mut files = listing(&output.table, &manifest::folder(&output.table.root)?).await?;
    files.retain(|file| !matches!(file.location.filename(), Some(manifest::LEASE | manifest::DELIVERED)));
    files.retain(|file| !needed.contains(&file.location) && file.last_modified < Utc::now() - retention);
    Ok(files)
}

/// Deletes the log's expired entries, up to the oldest that a pipe will read.
async fn clean_log(table: &Table, readers: &Readers) -> Result<()> {
    let (Some(state), Some(id)) = (table.state(), table.id()) else { return Ok(()) };
    if state.table_config().enable_expired_log_cleanup() {
        let keep = readers.oldest.get(id).map_or(state.version(), |oldest| state.version().min(*oldest));
        let cutoff = Utc::now()
            .timestamp_millis()
            .saturating_sub(state.table_config().log_retention_duration().as_millis() as i64);
        deltalake::checkpoints::cleanup_expired_logs_for(keep, &table.log, cutoff, None).await?;
    }
    Ok(())
}
