//! Locations as users write them, and as paths in the store.

use std::path::{Component, PathBuf};

use datafusion::object_store::path::Path;
use url::Url;

use crate::error::{Error, Kind, Result, needs_feature};

/// What the path of everything in a bucket starts with.
const S3: &str = "s3:/";

/// Turns a location that a user gave into a path in the store. It need not exist.
pub(crate) fn locate(location: &str) -> Result<Path> {
    let unusable = |problem: &dyn std::fmt::Display| {
        Kind::Usage.error(format!("`{location}` cannot be used as a path: {problem}"))
    };
    let given = match (Url::parse(location), location.split_once("://")) {
        (Ok(url), _) if url.scheme() == "file" => url.to_file_path().map_err(|()| unusable(&"it is no local file"))?,
        (_, Some(("s3" | "s3a", _))) if !cfg!(feature = "s3") => return Err(needs_feature("s3").within(location)),
        (_, Some(("s3" | "s3a", rest))) => {
            let bucket = rest.split('/').next().unwrap_or_default();
            if bucket.is_empty() || !bucket.chars().all(|c| c.is_ascii_alphanumeric() || ".-_".contains(c)) {
                return Err(unusable(
                    &"write `s3://bucket/folder`, and give credentials under `storage` in the settings",
                ));
            }
            return Path::parse(format!("{S3}{rest}")).map_err(|error| unusable(&error));
        }
        (Ok(url), Some(_)) => {
            return Err(unusable(&format!(
                "Kindling reads and writes local paths and `s3://`, not `{}://`",
                url.scheme()
            )));
        }
        _ => PathBuf::from(location),
    };
    let mut absolute = PathBuf::new();
    for component in std::path::absolute(given).map_err(|error| unusable(&error))?.components() {
        absolute.push(component);
        if component == Component::ParentDir {
            absolute = absolute.canonicalize().map_err(|error| unusable(&error))?;
        }
    }
    Path::from_absolute_path(absolute).map_err(|error| unusable(&error))
}

/// The path `relative` below `root`, with its characters taken as they are.
pub(crate) fn below(root: &Path, relative: &str) -> Result<Path> {
    Path::parse(format!("{root}/{relative}")).map_err(Error::other)
}

/// The bucket that `path` lies in, and its key there.
pub(super) fn in_bucket(path: &Path) -> Option<(&str, &str)> {
    let rest = path.as_ref().strip_prefix(S3)?;
    Some(rest.split_once('/').unwrap_or((rest, "")))
}

/// Whether `path` is in an object store, where a folder is only what names have in common.
pub(crate) fn is_remote(path: &Path) -> bool {
    in_bucket(path).is_some()
}

pub(crate) fn on_disk(path: &Path) -> PathBuf {
    PathBuf::from(if cfg!(windows) { path.to_string() } else { format!("/{path}") })
}

/// `path` with its links followed, as far as it exists.
pub(crate) fn resolved(path: Path) -> Path {
    let given = on_disk(&path);
    let follow = |known: &std::path::Path| Some(known.canonicalize().ok()?.join(given.strip_prefix(known).ok()?));
    let real = (!is_remote(&path)).then(|| given.ancestors().find_map(follow)).flatten();
    real.and_then(|real| Path::from_absolute_path(real).ok()).unwrap_or(path)
}

/// The URL to give delta-rs for the table at `path`.
///
/// For a `file` URL it looks at the disk behind the store's back, where `--no-write` leaves nothing. Under
/// `memory` it asks only the store, and commits with a put that fails if the file exists.
pub(crate) fn table_url(path: &Path) -> Result<Url> {
    let folder = on_disk(path);
    let url =
        Url::from_directory_path(&folder).map_err(|()| Error::msg(format!("`{path}` is not an absolute path")))?;
    if !is_remote(path) && folder.exists() {
        return Ok(url);
    }
    Url::parse(&format!("memory://{}", url.path())).map_err(Error::other)
}

/// The system that holds `path`, and its name there, as OpenLineage spells them.
pub(crate) fn address(path: &Path) -> (String, String) {
    match in_bucket(path) {
        Some((bucket, key)) => (format!("s3://{bucket}"), key.to_owned()),
        None => ("file".into(), on_disk(path).display().to_string()),
    }
}

/// A path as the user would type it from the current folder.
pub(crate) fn shown(path: &Path) -> String {
    if let Some(rest) = path.as_ref().strip_prefix(S3) {
        return format!("s3://{rest}");
    }
    let path = on_disk(path);
    let relative = std::env::current_dir().ok().and_then(|here| path.strip_prefix(here).ok().map(PathBuf::from));
    relative.unwrap_or(path).display().to_string()
}
