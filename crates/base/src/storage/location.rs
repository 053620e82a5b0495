//! Locations as users write them, and as paths in the store.

use std::path::{Component, PathBuf};

use datafusion::object_store::path::Path;
use url::Url;

use super::cloud::Cloud;
use crate::error::{Error, ErrorKind, Result, needs_feature};

/// Where a path is in an object store.
pub(super) struct InBucket<'a> {
    pub(super) cloud: Cloud,
    scheme: &'a str,
    pub(super) bucket: &'a str,
    pub(super) key: &'a str,
}

/// Whether URLs with `scheme` are in an object store.
pub fn is_cloud_scheme(scheme: &str) -> bool {
    Cloud::of_scheme(scheme).is_some()
}

/// Turns a location that a user gave into a path in the store. It need not exist.
pub fn locate(location: &str) -> Result<Path> {
    let unusable = |problem: &dyn std::fmt::Display| {
        ErrorKind::Usage.error(format!("`{location}` cannot be used as a path: {problem}"))
    };
    let given = match (Url::parse(location), location.split_once("://")) {
        (Ok(url), _) if url.scheme() == "file" => url.to_file_path().map_err(|()| unusable(&"it is no local file"))?,
        (_, Some((scheme, rest))) if let Some((cloud, scheme)) = Cloud::of_scheme(scheme) => {
            if !cloud.is_built() {
                return Err(needs_feature(cloud.feature()).within(location));
            }
            let bucket = rest.split('/').next().unwrap_or_default();
            let signs = if cloud == Cloud::Azure { ".-_@$" } else { ".-_" };
            if bucket.is_empty() || !bucket.chars().all(|c| c.is_ascii_alphanumeric() || signs.contains(c)) {
                return Err(unusable(&format!(
                    "write `{scheme}://bucket/folder`, and give credentials under `storage` in the settings"
                )));
            }
            return Path::parse(format!("{scheme}:/{rest}")).map_err(|error| unusable(&error));
        }
        (Ok(url), Some(_)) => {
            return Err(unusable(&format!(
                "Kindling reads and writes local paths, `s3://`, `az://`, `abfss://` and `gs://`, not `{}://`",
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
pub fn below(root: &Path, relative: &str) -> Result<Path> {
    Path::parse(format!("{root}/{relative}")).map_err(Error::other)
}

pub(super) fn in_bucket(path: &Path) -> Option<InBucket<'_>> {
    let (scheme, rest) = path.as_ref().split_once(":/")?;
    let (bucket, key) = rest.split_once('/').unwrap_or((rest, ""));
    Some(InBucket { cloud: Cloud::of_scheme(scheme)?.0, scheme, bucket, key })
}

/// The bucket that `path` lies in, or else the root of the disk.
pub fn top_of(path: &Path) -> Path {
    path.parts().take(if is_remote(path) { 2 } else { 0 }).collect()
}

/// Whether `path` is in an object store, where a folder is only what names have in common.
pub fn is_remote(path: &Path) -> bool {
    in_bucket(path).is_some()
}

pub fn on_disk(path: &Path) -> PathBuf {
    PathBuf::from(if cfg!(windows) { path.to_string() } else { format!("/{path}") })
}

/// `path` with its links followed, as far as it exists.
pub fn resolved(path: Path) -> Path {
    let given = on_disk(&path);
    let follow = |known: &std::path::Path| Some(known.canonicalize().ok()?.join(given.strip_prefix(known).ok()?));
    let real = (!is_remote(&path)).then(|| given.ancestors().find_map(follow)).flatten();
    real.and_then(|real| Path::from_absolute_path(real).ok()).unwrap_or(path)
}

/// The URL to give delta-rs for the table at `path`.
///
/// For a `file` URL it looks at the disk behind the store's back, where `--no-write` leaves nothing. Under
/// `memory` it asks only the store, and commits with a put that fails if the file exists.
pub fn table_url(path: &Path) -> Result<Url> {
    // delta-rs decodes the names that it lists twice, and would look for the log of `a%20b` in `a b`.
    let is_escape = |bytes: &[u8]| bytes[0] == b'%' && bytes[1..].iter().all(u8::is_ascii_hexdigit);
    if path.as_ref().as_bytes().windows(3).any(is_escape) {
        return Err(ErrorKind::Usage.error(format!(
            "{} cannot hold a Delta table, because readers take a percent sign before two hex digits for an escape; rename that folder",
            display_path(path)
        )));
    }
    let folder = on_disk(path);
    let url =
        Url::from_directory_path(&folder).map_err(|()| Error::msg(format!("`{path}` is not an absolute path")))?;
    if !is_remote(path) && folder.exists() {
        return Ok(url);
    }
    Url::parse(&format!("memory://{}", url.path())).map_err(Error::other)
}

/// The system that holds `path`, and its name there, as OpenLineage spells them.
pub fn address(path: &Path) -> (String, String) {
    match in_bucket(path) {
        Some(InBucket { scheme, bucket, key, .. }) => (format!("{scheme}://{bucket}"), key.to_owned()),
        None => ("file".into(), on_disk(path).display().to_string()),
    }
}

/// A path as the user would type it from the current folder.
pub fn display_path(path: &Path) -> String {
    if is_remote(path) {
        return path.as_ref().replacen(":/", "://", 1);
    }
    let path = on_disk(path);
    let relative = std::env::current_dir().ok().and_then(|here| path.strip_prefix(here).ok().map(PathBuf::from));
    relative.unwrap_or(path).display().to_string()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// `expected` is the location as a message shows it, or a part of the error.
    #[track_caller]
    fn check(location: &str, expected: Result<&str, &str>) {
        let found = locate(location).map(|path| display_path(&path)).map_err(|error| error.to_string());
        match (&found, expected) {
            (Ok(found), Ok(expected)) => assert_eq!(found, expected),
            (Err(found), Err(expected)) => assert!(found.contains(expected), "{found}"),
            (Ok(_), Err(_)) | (Err(_), Ok(_)) => panic!("expected {expected:?}, found {found:?}"),
        }
    }

    #[cfg(unix)]
    #[test]
    fn a_local_location_need_not_exist() {
        check("/no/such/lake", Ok("/no/such/lake"));
        check("./lake//orders/", Ok("lake/orders"));
        check("src/../lake", Ok("lake"));
        check("file:///my%20lake/orders", Ok("/my lake/orders"));
        check("/lake/50% off", Ok("/lake/50% off"));
    }

    #[test]
    fn only_known_schemes_are_accepted() {
        check("hdfs://bucket/lake", Err("not `hdfs://`"));
        let container = "abfss://lake@shop.dfs.core.windows.net/gold";
        check(container, if cfg!(feature = "azure") { Ok(container) } else { Err("the Cargo feature `azure`") });
        check("gs://b/lake", if cfg!(feature = "gcs") { Ok("gs://b/lake") } else { Err("the Cargo feature `gcs`") });
        if cfg!(feature = "s3") {
            check("s3://bucket/lake", Ok("s3://bucket/lake"));
            check("s3a://bucket/lake", Ok("s3://bucket/lake"));
            check("s3:///lake", Err("write `s3://bucket/folder`"));
            check("s3://id:key@bucket/lake", Err("`s3://***@bucket/lake` cannot be used"));
        } else {
            check("s3://bucket/lake", Err("needs the Cargo feature `s3`"));
        }
    }

    #[test]
    fn a_path_in_a_bucket_has_the_bucket_and_a_key() {
        let bucket = Path::parse("s3:/bucket").unwrap();
        let table = below(&bucket, "lake/day=1").unwrap();
        assert_eq!(address(&bucket), ("s3://bucket".into(), String::new()));
        assert_eq!(address(&table), ("s3://bucket".into(), "lake/day=1".into()));
        assert!(!is_remote(&Path::from("lake/s3:/bucket")));
    }

    #[cfg(unix)]
    #[test]
    fn only_a_folder_on_the_disk_has_a_file_url() {
        let folder = tempfile::tempdir().unwrap();
        let existing = Path::from_absolute_path(folder.path()).unwrap();
        assert_eq!(table_url(&existing).unwrap().scheme(), "file");
        assert_eq!(table_url(&below(&existing, "new").unwrap()).unwrap().scheme(), "memory");
    }
}
