//! Finds the data files and manifests that are proved to be of no use. What is in doubt is kept, with a warning.

use std::collections::{BTreeSet, HashSet};

use chrono::{TimeDelta, Utc};
use datafusion::object_store::ObjectMeta;
use datafusion::object_store::path::Path;
use deltalake::kernel::transaction::PROTOCOL;
use futures::TryStreamExt;
use kindling_base::error::{Error, Result};
use kindling_base::storage;
use percent_encoding::percent_decode_str;

use super::Maintained;
use super::log_listing::LOG_FOLDER;
use super::retained::RetainedVersions;
use crate::commit::{Output, manifest};
use crate::delta::Table;

/// The properties that say how long things are kept. delta-rs takes the default for a value that it cannot parse.
const RETENTIONS: [&str; 3] =
    ["delta.deletedFileRetentionDuration", "delta.logRetentionDuration", "delta.enableExpiredLogCleanup"];

/// Fails if `table` asks something of a writer that Kindling does not understand. Nothing of it may be deleted then.
pub(super) fn check_understood(table: &Table) -> Result<()> {
    let Some(state) = table.state() else { return Ok(()) };
    PROTOCOL.can_write_to(state).map_err(Error::other)?;
    match RETENTIONS.iter().find_map(|key| state.table_config().unknown_properties.get_key_value(*key)) {
        Some((key, value)) => Err(Error::msg(format!("`{key}` has the value `{value}`, which Kindling cannot read"))),
        None => Ok(()),
    }
}

async fn listing(table: &Table, folder: &Path) -> Result<Vec<ObjectMeta>> {
    Ok(table.store.list(Some(folder)).try_collect().await?)
}

/// Those of `files` that may be the data of `table`. Someone may keep other things in its folder, or another table.
fn data_files(table: &Table, mut files: Vec<ObjectMeta>) -> Vec<ObjectMeta> {
    let logs = files.iter().filter_map(|file| file.location.as_ref().rsplit_once(&format!("/{LOG_FOLDER}/")));
    let nested: BTreeSet<_> =
        logs.filter(|(root, _)| root.len() > table.root.as_ref().len()).map(|(root, _)| format!("{root}/")).collect();
    // A partition column's name may start with an underscore too.
    let is_hidden = |name: &str| name.starts_with(['_', '.']) && !name.contains('=') && name != "_change_data";
    files.retain(|ObjectMeta { location, .. }| {
        let is_unfinished = location.filename().is_some_and(|name| name.starts_with(storage::UNFINISHED));
        (is_unfinished || matches!(location.extension(), Some("parquet" | "bin")))
            && !location.prefix_match(&table.root).into_iter().flatten().any(|part| is_hidden(part.as_ref()))
            && !nested.iter().any(|root| location.as_ref().starts_with(root))
    });
    files
}

/// Finds the removed files and those that killed runs left, if they are old enough and no retained version needs them.
pub(super) async fn unused_files(
    table: &Table,
    retained: &RetainedVersions,
    retention: TimeDelta,
    report: &mut Maintained,
) -> Result<Vec<ObjectMeta>> {
    let all = listing(table, &table.root).await?;
    let present: HashSet<_> = all.iter().map(|file| file.location.clone()).collect();
    let mut files = data_files(table, all);
    if table.version().is_none() {
        // Without a table, no commit can fence off a first run that is still writing, so files must be a day old.
        let cutoff = Utc::now() - retention.max(TimeDelta::days(1));
        let is_ours = |name: &str| name.starts_with(crate::write::FILE_PREFIX) || name.starts_with(storage::UNFINISHED);
        files.retain(|file| file.last_modified < cutoff && file.location.filename().is_some_and(is_ours));
        return Ok(files);
    }
    let cutoff = Utc::now() - retention;
    let live: HashSet<_> = table.files().iter().filter_map(|file| table.locate(&file.path).ok()).collect();
    files.retain(|file| file.last_modified < cutoff && !live.contains(&file.location));
    if files.is_empty() {
        return Ok(files);
    }
    if let Some(lost) = live.iter().find(|file| file.prefix_matches(&table.root) && !present.contains(file)) {
        report.warn(format!(
            "no data file is deleted, because the log names {}, which is missing",
            storage::display_path(lost)
        ));
        return Ok(Vec::new());
    }
    let has_vectors = files.iter().any(|file| file.location.extension() == Some("bin"));
    let needed = match retained.files(table, retention, has_vectors).await {
        Ok(paths) => NeededFiles::new(table, paths, &present),
        Err(error) => {
            report.warn(format!("no data file is deleted, because the files of its versions are not known: {error}"));
            return Ok(Vec::new());
        }
    };
    files.retain(|file| !needed.found.contains(&file.location));
    let (doubtful, unused): (Vec<_>, Vec<_>) = files.into_iter().partition(|file| needed.may_be(table, &file.location));
    if let Some(first) = doubtful.first() {
        report.warn(format!(
            "{} kept that a version may name by another path, or through a link, such as {}",
            if doubtful.len() == 1 { "a file is".into() } else { format!("{} files are", doubtful.len()) },
            storage::display_path(&first.location)
        ));
    }
    Ok(unused)
}

/// The files that retained versions name.
#[derive(Default)]
struct NeededFiles {
    /// Those that are in the table's folder, under the path that the log has.
    found: HashSet<Path>,
    /// The [`loose_name`] of each other one, and of what a link points to. A mount may show the folder under any path.
    other_names: HashSet<String>,
}

impl NeededFiles {
    fn new(table: &Table, paths: BTreeSet<String>, present: &HashSet<Path>) -> Self {
        let mut needed = Self::default();
        for path in paths {
            let located = table.locate(&path).ok();
            let real = located.clone().map(storage::resolved);
            if let Some(real) = real.filter(|real| real.filename() != located.as_ref().and_then(Path::filename)) {
                needed.other_names.insert(loose_name(real.as_ref()));
            }
            match located.filter(|located| present.contains(located)) {
                Some(located) if !is_through_link(table, &located) => needed.found.insert(located),
                located => {
                    needed.found.extend(located);
                    needed.other_names.insert(loose_name(&path))
                }
            };
        }
        needed
    }

    fn may_be(&self, table: &Table, file: &Path) -> bool {
        self.other_names.contains(&loose_name(file.as_ref())) || is_through_link(table, file)
    }
}

/// The last part of a path, without what writers and disks disagree on: case, and escapes that were applied twice.
fn loose_name(path: &str) -> String {
    let name = path.rsplit(['/', '\\']).next().unwrap_or(path);
    percent_decode_str(name).decode_utf8_lossy().replace('+', " ").to_lowercase()
}

/// Whether a link lies between the folder of `table` and `file`, which may then be another file, or someone else's.
fn is_through_link(table: &Table, file: &Path) -> bool {
    let root = storage::resolved(table.root.clone());
    let direct: Path = root.parts().chain(file.prefix_match(&table.root).into_iter().flatten()).collect();
    storage::resolved(file.clone()) != direct
}

pub(super) async fn unused_manifests(output: &Output, retention: TimeDelta) -> Result<Vec<ObjectMeta>> {
    let Some(last) = &output.last else { return Ok(Vec::new()) };
    let numbers = last.file_log().into_iter().flat_map(|log| &log.earlier).chain([&output.number]);
    let mut needed = numbers.map(|&number| manifest::path(&output.table, number)).collect::<Result<BTreeSet<_>>>()?;
    needed.extend(last.held_paths(&output.table)?);
    let mut files = listing(&output.table, &manifest::folder(&output.table.root)?).await?;
    files.retain(|file| {
        !matches!(file.location.filename(), Some(manifest::LEASE | manifest::DELIVERED | manifest::EXPORTED))
    });
    files.retain(|file| !needed.contains(&file.location) && file.last_modified < Utc::now() - retention);
    Ok(files)
}
