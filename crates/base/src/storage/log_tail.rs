//! Lists the end of a long Delta log on the disk, without reading its whole folder.
//!
//! Each commit lists the log twice, from an offset. An object store starts there, but a folder is in
//! no order, so a stream would slow down with every batch. Versions have no gaps, so they can be
//! asked for by name.

use std::io;
use std::path::Path as DiskPath;

use datafusion::object_store::ObjectMeta;
use datafusion::object_store::path::Path;

/// A shorter log is read whole, which also shows any damage to it.
const MIN_LOG_VERSIONS: u64 = 200;

/// The commits and checkpoints in the folder `log` from `offset` on, or `None` if names cannot tell them all.
pub(super) fn list(log: &Path, offset: &Path) -> Option<Vec<ObjectMeta>> {
    let first: u64 = offset.filename().filter(|_| log.filename() == Some("_delta_log"))?.parse().ok()?;
    let folder = super::on_disk(log);
    let hint: serde_json::Value = serde_json::from_slice(&std::fs::read(folder.join("_last_checkpoint")).ok()?).ok()?;
    // Other writers' checkpoints have names that cannot be guessed.
    let checkpoint = hint["version"].as_u64().filter(|_| hint["parts"].is_null() && hint["v2Checkpoint"].is_null())?;
    if checkpoint < MIN_LOG_VERSIONS || first < MIN_LOG_VERSIONS {
        return None;
    }
    let mut found = Vec::new();
    let mut version = first;
    let file = |version: u64, suffix: &str| meta(log, &folder, &format!("{version:020}.{suffix}"));
    while let Some(commit) = file(version, "json").ok()? {
        if version == checkpoint {
            found.push(file(version, "checkpoint.parquet").ok()??);
        }
        found.push(commit);
        version += 1;
    }
    let is_whole =
        version > checkpoint && file(version - 1, "json").ok()?.is_some() && file(version + 1, "json").ok()?.is_none();
    is_whole.then_some(found)
}

fn meta(log: &Path, folder: &DiskPath, name: &str) -> io::Result<Option<ObjectMeta>> {
    let metadata = match std::fs::metadata(folder.join(name)) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        found => found?,
    };
    let location = log.clone().join(name);
    let last_modified = metadata.modified()?.into();
    Ok(Some(ObjectMeta { location, last_modified, size: metadata.len(), e_tag: None, version: None }))
}
