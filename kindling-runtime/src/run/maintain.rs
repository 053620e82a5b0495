//! Compacts small files, and deletes what nobody needs any more.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Duration;

use chrono::{TimeDelta, Utc};
use datafusion::object_store::path::Path;
use datafusion::object_store::{ObjectMeta, ObjectStoreExt};
use deltalake::kernel::Add;
use deltalake::operations::vacuum::VacuumMode;
use deltalake::protocol::DeltaOperation;
use deltalake::table::config::TablePropertiesExt;
use futures::TryStreamExt;
use kindling_core::pipe::Pipe;
use serde::Serialize;

use super::RunState;
use crate::commit::Output;
use crate::commit::manifest::{self, InputState, Position};
use crate::delta::{self, Table};
use crate::engine::frames;
use crate::error::Result;
use crate::storage;
use crate::write::{Litter, Stage};

/// What `maintain` is asked to do.
#[derive(Debug, Clone, Default)]
#[must_use]
pub struct Maintain {
    dry_run: bool,
    retain: Option<Duration>,
}

impl Maintain {
    /// Compacts and vacuums every table and quarantine.
    pub fn all() -> Self {
        Self::default()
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
        let writers = || graph.pipes().iter().filter(|pipe| graph.entity(&pipe.output).is_table());
        let (mut readers, mut done) = (Readers::default(), Vec::new());
        for pipe in writers() {
            readers.note(&self.output(pipe).await?);
        }
        for pipe in writers() {
            done.extend(self.maintain_output(pipe, &readers, how).await?);
        }
        Ok(done)
    }

    async fn maintain_output(&self, pipe: &Pipe, readers: &Readers, how: &Maintain) -> Result<Vec<Maintained>> {
        let output = self.output(pipe).await?;
        if !how.dry_run {
            output.settle_quarantine().await?;
        }
        let mut tables = vec![(output.table.clone(), &self.project.graph.entity(&pipe.output).merge_columns[..])];
        for name in output.quarantine_names().await? {
            tables.push((output.quarantine_table(&name).await?, &[]));
        }
        let (mut done, mut garbage, mut fence) = (Vec::new(), Vec::new(), None);
        for (table, key) in tables {
            let (table, files_compacted) = self.compact(table, key, how.dry_run).await?;
            let mut unused = unused_files(&table, readers, how).await?;
            if table.root == output.table.root {
                unused.extend(unused_manifests(&output, retention(&table, how)).await?);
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
                self.store.delete(&file.location).await?;
            }
        }
        Ok(done)
    }

    /// Joins the small files of each partition, in one commit that changes no data.
    async fn compact(&self, table: Table, key: &[String], dry_run: bool) -> Result<(Table, u64)> {
        let Some(layout) = table.layout()? else { return Ok((table, 0)) };
        let stage =
            Stage { table: table.clone(), layout, session: self.scope(1, false).session, litter: Litter::default() };
        let mut partitions: BTreeMap<BTreeMap<_, _>, Vec<Add>> = BTreeMap::new();
        for file in table.files().into_iter().filter(|file| (file.size as u64) < stage.file_bytes() / 2) {
            partitions.entry(file.partition_values.clone().into_iter().collect()).or_default().push(file);
        }
        partitions.retain(|_, files| files.len() > 1);
        let removed: Vec<_> = partitions.values().flatten().cloned().collect();
        if dry_run || removed.is_empty() {
            return Ok((table, removed.len() as u64));
        }
        table.check_writable(false)?;
        let mut added = Vec::new();
        for files in partitions.values() {
            // In key order, each file covers a narrow range, and a merge touches few.
            let rows = stage.scan(files).await?;
            added.extend(
                stage.write_as_one(if key.is_empty() { rows } else { rows.sort_by(frames::idents(key))? }).await?,
            );
        }
        let operation = DeltaOperation::Optimize { predicate: None, target_size: stage.file_bytes() as i64 };
        Ok((table.commit(delta::swap(&removed, &added, false), operation, None).await?, removed.len() as u64))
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
        for (id, version) in looks_back {
            self.oldest.entry(id.to_owned()).and_modify(|oldest| *oldest = version.min(*oldest)).or_insert(version);
        }
        if let Some(Position::Version { table_id, version }) = last.cursor.as_ref().map(|cursor| &cursor.position) {
            self.cursors.entry(table_id.clone()).or_default().insert(*version);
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

/// Removed files and those that killed runs left, if they are old enough and no reader needs them.
async fn unused_files(table: &Table, readers: &Readers, how: &Maintain) -> Result<Vec<ObjectMeta>> {
    let retention = retention(table, how);
    let mut files = listing(table, &table.root).await?;
    let Some(id) = table.id() else {
        // With no table there is nothing to fence a first run with, so it is given a day.
        let cutoff = Utc::now() - retention.max(TimeDelta::days(1));
        let is_ours = |name: &str| name.starts_with("part-") || name.starts_with("unfinished-");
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
    let needed = numbers.map(|&number| manifest::path(&output.table, number)).collect::<Result<BTreeSet<_>>>()?;
    let mut files = listing(&output.table, &manifest::folder(&output.table)?).await?;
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
