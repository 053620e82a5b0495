//! Finds a source's files.

use std::collections::HashSet;

use datafusion::object_store::path::Path;
use datafusion::object_store::{ObjectMeta, ObjectStoreExt};
use futures::TryStreamExt;
use globset::GlobBuilder;
use kindling_core::source::{Format, Source};
use percent_encoding::percent_decode_str;
use serde::{Deserialize, Serialize};
use twox_hash::XxHash3_128;

use crate::engine::wire;
use crate::error::{Error, Kind, Result};
use crate::storage::{self, Store};

const DELTA_LOG: &str = "_delta_log";
pub(super) const RELOCATE: &str = "correct the path, or give another with `--source ID=PATH`";

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct SourceFile {
    /// Its path below the source's root, by which it is known wherever the root moves.
    pub(crate) key: String,
    /// Its path as the user would write it.
    pub(crate) shown: String,
    #[serde(with = "wire::Meta")]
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

    /// When it was last written, in nanoseconds. An object store tells only the second, so there a hash of
    /// the file's tag stands for the rest, and tells two writes in one second apart.
    pub(crate) fn modified(&self) -> i64 {
        const SECOND: i64 = 1_000_000_000;
        match self.meta.e_tag.as_ref().filter(|_| storage::is_remote(&self.meta.location)) {
            Some(tag) => {
                let rest = XxHash3_128::oneshot(tag.trim_matches('"').as_bytes()) % SECOND as u128;
                self.meta.last_modified.timestamp() * SECOND + rest as i64
            }
            None => self.meta.last_modified.timestamp_nanos_opt().unwrap_or_default(),
        }
    }

    /// What it costs to read, in bytes. In the time of one request, a megabyte could be decoded.
    pub(super) fn weight(&self) -> u64 {
        self.meta.size.max(if storage::is_remote(&self.meta.location) { 1 << 20 } else { 0 })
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
    let (root, pattern) = split(store, &source.path).await?;
    let folder = storage::locate(if root.is_empty() { "." } else { root })?;
    // A bucket's folder goes with its last file, so there a `/` at the end is taken at its word.
    if !(storage::is_remote(&folder) && root.ends_with('/')) {
        match entry(store, &folder).await? {
            None if storage::is_remote(&folder) => return Err(missing(&source.path)),
            None => return Err(missing(storage::on_disk(&folder).display())),
            Some(Entry::File(meta)) if pattern.is_none() => {
                let key = folder.filename().unwrap_or_default().to_owned();
                return Ok(vec![SourceFile { key, shown: root.to_owned(), meta }]);
            }
            Some(_) => {}
        }
    }
    let glob = pattern.map(|pattern| GlobBuilder::new(pattern).literal_separator(true).build()).transpose();
    let glob = glob.map_err(|error| {
        Kind::Usage.error(format!("`{}` does not exist, and is no valid glob: {}", source.path, error.kind()))
    })?;
    let glob = glob.map(|glob| glob.compile_matcher());
    let depth =
        pattern.filter(|pattern| !pattern.contains("**")).map_or(usize::MAX, |pattern| pattern.matches('/').count());

    let mut files = Vec::new();
    for meta in files_below(store, &folder, depth).await? {
        let key = meta.location.as_ref()[folder.as_ref().len()..].trim_start_matches('/').to_owned();
        if glob.as_ref().map_or_else(|| has_extension(&key, source.format), |glob| glob.is_match(&key)) {
            files.push(SourceFile { shown: std::path::Path::new(root).join(&key).display().to_string(), key, meta });
        } else {
            tracing::debug!("{}: passing over {key}", source.path);
        }
    }
    // A name with brackets that matches nothing is more likely a missing file than a glob.
    if files.is_empty() && pattern.is_some_and(|pattern| !pattern.contains(['*', '?'])) {
        return Err(missing(&source.path));
    }
    files.sort_by(|a, b| a.key.cmp(&b.key));
    Ok(files)
}

fn missing(path: impl std::fmt::Display) -> Error {
    Error::msg(format!("`{path}` does not exist; {RELOCATE}"))
}

enum Entry {
    File(ObjectMeta),
    Folder,
}

async fn entry(store: &Store, path: &Path) -> Result<Option<Entry>> {
    let is_folder = match storage::is_remote(path) {
        true => store.list(Some(path)).try_next().await?.is_some(),
        false if !storage::on_disk(path).exists() => return Ok(None),
        false => storage::on_disk(path).is_dir(),
    };
    Ok(if is_folder { Some(Entry::Folder) } else { storage::found(store.head(path).await)?.map(Entry::File) })
}

/// The files in `folder`, and in `depth` levels of folders below it, that are neither hidden nor unfinished.
async fn files_below(store: &Store, folder: &Path, depth: usize) -> Result<Vec<ObjectMeta>> {
    let is_remote = storage::is_remote(folder);
    let (mut found, mut folders) = (Vec::new(), vec![(folder.clone(), 0)]);
    // A bucket lists a thousand names a request, however many folders they are in.
    if is_remote && depth > 0 {
        folders.clear();
        found = store.list(Some(folder)).try_collect().await?;
    }
    while let Some((next, level)) = folders.pop() {
        let listed = store.list_with_delimiter(Some(&next)).await?;
        for inner in listed.common_prefixes {
            match inner.filename().unwrap_or_default() {
                DELTA_LOG => return Err(is_table(&storage::shown(&next))),
                name if level < depth && !passed_over(name) => folders.push((inner, level + 1)),
                _ => {}
            }
        }
        found.extend(listed.objects);
    }
    let parents = found.iter().filter(|_| is_remote).flat_map(|file| {
        let path = file.location.as_ref();
        path.match_indices('/').map(|(end, _)| &path[..end])
    });
    let (parents, mut files): (HashSet<_>, _) = (parents.collect(), Vec::new());
    for file in &found {
        let names: Vec<_> =
            file.location.as_ref()[folder.as_ref().len()..].split('/').filter(|name| !name.is_empty()).collect();
        // Consoles make an empty object to stand for a folder.
        let is_folder = parents.contains(file.location.as_ref()) || names.last().is_none_or(|name| !name.contains('.'));
        let is_marker = is_remote && file.size == 0 && is_folder;
        match names.iter().position(|name| passed_over(name)) {
            Some(level) if names[level] == DELTA_LOG && level <= depth => {
                return Err(is_table(&storage::shown(&storage::below(folder, &names[..level].join("/"))?)));
            }
            None if names.len().saturating_sub(1) <= depth && !is_marker => files.push(file.clone()),
            _ => {}
        }
    }
    Ok(files)
}

fn is_table(folder: &str) -> Error {
    Kind::Refused
        .error(format!("`{folder}` is a Delta table, whose files include deleted rows; read it with `delta = \"…\"`"))
}

/// Splits a path before its first glob. A name such as `orders [2024]` is no glob if it exists.
async fn split<'a>(store: &Store, path: &'a str) -> Result<(&'a str, Option<&'a str>)> {
    let mut start = 0;
    for part in path.split_inclusive('/') {
        let end = start + part.len();
        if part.contains(['*', '?', '[', '{']) {
            let literal = storage::locate(&path[..end])?;
            let is_not_worth_asking = storage::is_remote(&literal) && part.contains('*');
            if is_not_worth_asking || entry(store, &literal).await?.is_none() {
                return Ok((&path[..start], Some(&path[start..])));
            }
        }
        start = end;
    }
    Ok((path, None))
}

/// Whether the name is that of a hidden file, or of one still being written.
fn passed_over(name: &str) -> bool {
    let name = name.to_ascii_lowercase();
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
