//! Finds a source's files.

use datafusion::object_store::ObjectMeta;
use datafusion::object_store::path::Path;
use globset::GlobBuilder;
use kindling_core::source::{Format, Source};
use percent_encoding::percent_decode_str;
use twox_hash::XxHash3_128;

use crate::error::{Error, Kind, Result};
use crate::storage::{self, Store};

pub(super) const RELOCATE: &str = "correct the path, or give another with `--source ID=PATH`";

#[derive(Debug, Clone)]
pub(crate) struct SourceFile {
    /// Its path below the source's root, by which it is known wherever the root moves.
    pub(crate) key: String,
    /// Its path as the user would write it.
    pub(crate) shown: String,
    pub(crate) meta: ObjectMeta,
}

impl SourceFile {
    /// Stands in where values are read that come from no file.
    pub(super) fn none() -> Self {
        let meta = ObjectMeta {
            location: Path::default(),
            last_modified: Default::default(),
            size: 0,
            e_tag: None,
            version: None,
        };
        Self { key: String::new(), shown: String::new(), meta }
    }

    /// When it was last written, in nanoseconds.
    pub(crate) fn modified(&self) -> i64 {
        self.meta.last_modified.timestamp_nanos_opt().unwrap_or_default()
    }

    /// The `key=value` folders that it lies in.
    pub(super) fn folder_values(&self) -> Vec<(String, Option<String>)> {
        let decode = |text: &str| percent_decode_str(text).decode_utf8_lossy().into_owned();
        let folders = self.key.rsplit_once('/').map_or("", |(folders, _)| folders);
        let pairs = folders.split('/').filter_map(|folder| folder.split_once('=')).filter(|(key, _)| !key.is_empty());
        pairs
            .map(|(key, value)| (decode(key), (value != "__HIVE_DEFAULT_PARTITION__").then(|| decode(value))))
            .collect()
    }
}

/// Changes whenever one of `files` comes, goes or is written.
pub(crate) fn digest(files: &[SourceFile]) -> String {
    let mut hasher = XxHash3_128::new();
    for file in files {
        hasher.write(format!("{} {} {}\n", file.key, file.meta.size, file.modified()).as_bytes());
    }
    format!("{:032x}", hasher.finish_128())
}

/// The files that a source's path names, in the order of their keys.
pub(super) async fn list(store: &Store, source: &Source) -> Result<Vec<SourceFile>> {
    let (root, pattern) = split(&source.path)?;
    let folder = storage::locate(if root.is_empty() { "." } else { root })?;
    let on_disk = storage::on_disk(&folder);
    if !on_disk.exists() {
        return Err(Kind::Other.error(format!("`{}` does not exist; {RELOCATE}", on_disk.display())));
    }
    if on_disk.is_file() && pattern.is_none() {
        let meta = datafusion::object_store::ObjectStoreExt::head(store, &folder).await?;
        return Ok(vec![SourceFile {
            key: folder.filename().unwrap_or_default().to_owned(),
            shown: root.to_owned(),
            meta,
        }]);
    }
    let glob = pattern.map(|pattern| GlobBuilder::new(pattern).literal_separator(true).build()).transpose();
    let glob = glob.map_err(|error| {
        Kind::Usage.error(format!("`{}` does not exist, and is no valid glob: {}", source.path, error.kind()))
    })?;
    let glob = glob.map(|glob| glob.compile_matcher());
    let depth =
        pattern.filter(|pattern| !pattern.contains("**")).map_or(usize::MAX, |pattern| pattern.matches('/').count());

    let (mut files, mut folders) = (Vec::new(), vec![(folder.clone(), 0)]);
    while let Some((next, level)) = folders.pop() {
        let found = store.list_with_delimiter(Some(&next)).await?;
        if found.common_prefixes.iter().any(|path| path.filename() == Some("_delta_log")) {
            let table = storage::shown(&next);
            return Err(Kind::Refused.error(format!(
                "`{table}` is a Delta table, whose files include deleted rows; read it with `delta = \"…\"`"
            )));
        }
        folders.extend(
            found
                .common_prefixes
                .into_iter()
                .filter(|path| level < depth && !passed_over(path))
                .map(|path| (path, level + 1)),
        );
        for meta in found.objects.into_iter().filter(|meta| !passed_over(&meta.location)) {
            let key = meta.location.as_ref()[folder.as_ref().len()..].trim_start_matches('/').to_owned();
            if glob.as_ref().map_or_else(|| has_extension(&key, source.format), |glob| glob.is_match(&key)) {
                files.push(SourceFile {
                    shown: std::path::Path::new(root).join(&key).display().to_string(),
                    key,
                    meta,
                });
            } else {
                tracing::debug!("{}: passing over {key}", source.path);
            }
        }
    }
    // A name with brackets that matches nothing is more likely a missing file than a glob.
    if files.is_empty() && pattern.is_some_and(|pattern| !pattern.contains(['*', '?'])) {
        return Err(Error::msg(format!("`{}` does not exist; {RELOCATE}", source.path)));
    }
    files.sort_by(|a, b| a.key.cmp(&b.key));
    Ok(files)
}

/// Splits a path before its first glob. A name such as `orders [2024]` is no glob if it exists.
fn split(path: &str) -> Result<(&str, Option<&str>)> {
    let mut start = 0;
    for part in path.split_inclusive('/') {
        let end = start + part.len();
        if part.contains(['*', '?', '[', '{']) && !storage::on_disk(&storage::locate(&path[..end])?).exists() {
            return Ok((&path[..start], Some(&path[start..])));
        }
        start = end;
    }
    Ok((path, None))
}

/// Whether the name is that of a hidden file, or of one still being written.
fn passed_over(path: &Path) -> bool {
    let name = path.filename().unwrap_or_default().to_ascii_lowercase();
    let unfinished = [".tmp", ".temp", ".part", ".partial", ".filepart", ".crdownload", "._copying_", ".swp", "~"];
    name.starts_with('.')
        || name.starts_with("~$")
        || (name.starts_with('_') && !name.contains('='))
        || unfinished.iter().any(|end| name.ends_with(end))
}

/// Whether a file in a folder is of the source's format. Many jobs write parts with no extension.
fn has_extension(key: &str, format: Format) -> bool {
    let name = key.rsplit('/').next().unwrap_or(key).to_ascii_lowercase();
    let name = [".gz", ".gzip", ".zst", ".zstd"].iter().find_map(|packed| name.strip_suffix(packed)).unwrap_or(&name);
    let known: &[&str] = match format {
        Format::Csv => &["csv", "tsv", "tab", "psv", "txt"],
        Format::Json => &["json", "jsonl", "ndjson"],
        _ => &["parquet", "parq", "pq"],
    };
    name.rsplit_once('.')
        .map_or_else(|| name.contains(|c: char| c.is_ascii_digit()), |(_, extension)| known.contains(&extension))
}
