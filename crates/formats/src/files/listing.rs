//! Finds a source's files.

use std::collections::HashSet;

use datafusion::object_store::path::Path;
use datafusion::object_store::{ObjectMeta, ObjectStoreExt};
use futures::TryStreamExt;
use globset::GlobBuilder;
use kindling_base::error::{Error, ErrorKind, Result};
use kindling_base::exec::wire;
use kindling_base::storage::{self, Store};
use kindling_base::warnings::Warnings;
use kindling_core::id::EntityId;
use kindling_core::source::{Format, Source};
use percent_encoding::percent_decode_str;
use serde::{Deserialize, Serialize};
use twox_hash::XxHash3_128;

use super::names::{self, is_ignored};
use super::zip::Member;

const DELTA_LOG: &str = "_delta_log";
pub const WRONG_PATH_ADVICE: &str = "correct the path, or give another with `--source ID=PATH`";

/// One file of a source, as it was when it was listed.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct SourceFile {
    /// Its path below the source's root, by which it is known wherever the root moves.
    pub key: String,
    /// Its path as the user would write it.
    pub display_path: String,
    #[serde(with = "wire::Meta")]
    pub meta: ObjectMeta,
    /// Where it is in the zip archive that `meta` describes, if it is in one. A listing has only whole archives.
    pub(crate) member: Option<Member>,
}

impl SourceFile {
    /// A placeholder for decoding values that come from no file, such as those of messages.
    pub(crate) fn none() -> Self {
        let meta = ObjectMeta {
            location: Path::default(),
            last_modified: Default::default(),
            size: 0,
            e_tag: None,
            version: None,
        };
        Self { key: String::new(), display_path: String::new(), meta, member: None }
    }

    /// When the file was last written, in nanoseconds. An object store gives only the second, so there a hash of the
    /// file's ETag fills the fraction and tells two writes in one second apart.
    pub fn modified(&self) -> i64 {
        const SECOND: i64 = 1_000_000_000;
        match self.meta.e_tag.as_ref().filter(|_| storage::is_remote(&self.meta.location)) {
            Some(tag) => {
                let rest = XxHash3_128::oneshot(tag.trim_matches('"').as_bytes()) % SECOND as u128;
                self.meta.last_modified.timestamp() * SECOND + rest as i64
            }
            None => self.meta.last_modified.timestamp_nanos_opt().unwrap_or_default(),
        }
    }

    /// The cost of reading the file, in bytes. One request to a bucket takes as long as decoding a megabyte.
    pub(crate) fn weight(&self) -> u64 {
        self.meta.size.max(if storage::is_remote(&self.meta.location) { 1 << 20 } else { 0 })
    }

    /// The keys and values of the `key=value` folders that the file lies in.
    pub(crate) fn folder_values(&self) -> Vec<(String, Option<String>)> {
        let decode = |text: &str| percent_decode_str(text).decode_utf8_lossy().into_owned();
        let folders = self.key.rsplit_once('/').map_or("", |(folders, _)| folders);
        let pairs = folders.split('/').filter_map(|folder| folder.split_once('=')).filter(|(key, _)| !key.is_empty());
        pairs
            .map(|(key, value)| (decode(key), (value != "__HIVE_DEFAULT_PARTITION__").then(|| decode(value))))
            .collect()
    }
}

/// A hash of the listing, which changes whenever a file is added, removed or written.
pub fn digest(files: &[SourceFile]) -> String {
    let mut hasher = XxHash3_128::new();
    for file in files {
        hasher.write(format!("{} {} {}\n", file.key, file.meta.size, file.modified()).as_bytes());
    }
    format!("{:032x}", hasher.finish_128())
}

/// The files that a source's path names, in the order of their keys. A warning names those that a folder has besides.
pub async fn list(store: &Store, entity: &EntityId, source: &Source, warnings: &Warnings) -> Result<Vec<SourceFile>> {
    let (root, pattern) = split_at_glob(store, &source.path).await?;
    let folder = storage::locate(if root.is_empty() { "." } else { root })?;
    // A bucket's folder vanishes with its last file, so there a path that ends in `/` is taken to exist.
    if !(storage::is_remote(&folder) && root.ends_with('/')) {
        match entry(store, &folder).await? {
            None if storage::is_remote(&folder) => return Err(not_found(&source.path)),
            None => return Err(not_found(storage::on_disk(&folder).display())),
            Some(Entry::File(meta)) if pattern.is_none() => {
                let key = folder.filename().unwrap_or_default().to_owned();
                return Ok(vec![SourceFile { key, display_path: root.to_owned(), meta, member: None }]);
            }
            Some(_) => {}
        }
    }
    let glob = pattern.map(|pattern| GlobBuilder::new(pattern).literal_separator(true).build()).transpose();
    let glob = glob.map_err(|error| {
        ErrorKind::Usage.error(format!("`{}` does not exist, and is no valid glob: {}", source.path, error.kind()))
    })?;
    let glob = glob.map(|glob| glob.compile_matcher());
    let depth =
        pattern.filter(|pattern| !pattern.contains("**")).map_or(usize::MAX, |pattern| pattern.matches('/').count());

    let mut files = Vec::new();
    let mut passed_over = Vec::new();
    for meta in files_below(store, &folder, depth, source.format).await? {
        let key = meta.location.as_ref()[folder.as_ref().len()..].trim_start_matches('/').to_owned();
        let matches =
            glob.as_ref().map_or_else(|| names::has_extension(&key, source.format), |glob| glob.is_match(&key));
        if matches && !is_ignored(names::file_name(&key)) {
            let display_path = std::path::Path::new(root).join(&key).display().to_string();
            files.push(SourceFile { key, display_path, meta, member: None });
        } else if matches || glob.is_none() {
            passed_over.push(key);
        }
    }
    let warn = |mut keys: Vec<String>, reason: &str| {
        keys.sort();
        if !keys.is_empty() {
            warnings.warn(format!("{entity}: {}: passed over {}: {reason}", source.path, names::listed(&keys)));
        }
    };
    warn(
        passed_over,
        &format!(
            "a folder gives its {} files whose names do not start with `_`, and a glob picks others",
            source.format
        ),
    );
    if glob.is_none() {
        let keys: Vec<_> = files.iter().map(|file| file.key.as_str()).collect();
        let doubles: HashSet<_> = names::unpacked_in_place(&keys).into_iter().map(str::to_owned).collect();
        files.retain(|file| !doubles.contains(&file.key));
        warn(doubles.into_iter().collect(), "an unpacked file of the same name is read instead, and a glob reads both");
    }
    // A name with brackets that matches nothing is more likely a missing file than a glob.
    if files.is_empty() && pattern.is_some_and(|pattern| !pattern.contains(['*', '?'])) {
        return Err(not_found(&source.path));
    }
    files.sort_by(|a, b| a.key.cmp(&b.key));
    Ok(files)
}

fn not_found(path: impl std::fmt::Display) -> Error {
    Error::msg(format!("`{path}` does not exist; {WRONG_PATH_ADVICE}"))
}

/// What a path names.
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

/// The files in `folder`, and in `depth` levels of folders below it, without hidden and unfinished ones. A name such as
/// `_orders.csv` is kept, for the caller to report.
async fn files_below(store: &Store, folder: &Path, depth: usize, format: Format) -> Result<Vec<ObjectMeta>> {
    let is_remote = storage::is_remote(folder);
    let mut found = Vec::new();
    let mut folders = vec![(folder.clone(), 0)];
    // A bucket lists a thousand names a request, however many folders they are in.
    if is_remote && depth > 0 {
        folders.clear();
        found = store.list(Some(folder)).try_collect().await?;
    }
    while let Some((next, level)) = folders.pop() {
        let listed = store.list_with_delimiter(Some(&next)).await?;
        for inner in listed.common_prefixes {
            match inner.filename().unwrap_or_default() {
                DELTA_LOG => return Err(delta_table_error(&storage::display_path(&next))),
                name if level < depth && !is_ignored(name) => folders.push((inner, level + 1)),
                _ => {}
            }
        }
        found.extend(listed.objects);
    }
    let parents = found.iter().filter(|_| is_remote).flat_map(|file| {
        let path = file.location.as_ref();
        path.match_indices('/').map(|(end, _)| &path[..end])
    });
    let parents: HashSet<_> = parents.collect();
    let mut files = Vec::new();
    for file in &found {
        let names: Vec<_> =
            file.location.as_ref()[folder.as_ref().len()..].split('/').filter(|name| !name.is_empty()).collect();
        // Consoles make an empty object to stand for a folder.
        let is_folder = parents.contains(file.location.as_ref()) || names.last().is_none_or(|name| !name.contains('.'));
        let is_marker = is_remote && file.size == 0 && is_folder;
        match names.iter().position(|name| is_ignored(name)) {
            Some(level) if names[level] == DELTA_LOG && level <= depth => {
                return Err(delta_table_error(&storage::display_path(&storage::below(
                    folder,
                    &names[..level].join("/"),
                )?)));
            }
            Some(_) if names::is_litter(&names.join("/"), format) => {}
            _ if names.len().saturating_sub(1) <= depth && !is_marker => files.push(file.clone()),
            _ => {}
        }
    }
    Ok(files)
}

fn delta_table_error(folder: &str) -> Error {
    ErrorKind::Refused
        .error(format!("`{folder}` is a Delta table, whose files include deleted rows; read it with `delta = \"…\"`"))
}

/// Splits a path before its first glob. A name such as `orders [2024]` is no glob if it exists.
async fn split_at_glob<'a>(store: &Store, path: &'a str) -> Result<(&'a str, Option<&'a str>)> {
    let mut start = 0;
    for part in path.split_inclusive('/') {
        let end = start + part.len();
        if part.contains(['*', '?', '[', '{']) {
            let literal = storage::locate(&path[..end])?;
            let is_surely_glob = storage::is_remote(&literal) && part.contains('*');
            if is_surely_glob || entry(store, &literal).await?.is_none() {
                return Ok((&path[..start], Some(&path[start..])));
            }
        }
        start = end;
    }
    Ok((path, None))
}
