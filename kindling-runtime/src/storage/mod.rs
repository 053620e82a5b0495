//! Where bytes are kept. Everything above reaches files through one `ObjectStore`.

mod durable;
mod log_tail;
mod overlay;

use std::path::{Component, PathBuf};
use std::sync::Arc;

use datafusion::execution::object_store::ObjectStoreUrl;
use datafusion::object_store::ObjectStore;
use datafusion::object_store::path::Path;
use url::Url;

use crate::error::{Error, Kind, Result};

pub(crate) type Store = Arc<dyn ObjectStore>;

/// The local file system, with writes that survive a power cut.
pub(crate) fn local() -> Store {
    Arc::new(durable::Durable::default())
}

/// Reads through to `store`, and keeps writes in a temporary folder that goes when it is dropped.
pub(crate) fn scratch_over(store: Store) -> Result<Store> {
    Ok(Arc::new(overlay::Overlay::new(store)?))
}

/// The name that DataFusion knows the store by.
pub(crate) fn store_url() -> ObjectStoreUrl {
    ObjectStoreUrl::local_filesystem()
}

/// Turns a location that a user gave into a path in the store. It need not exist.
pub(crate) fn locate(location: &str) -> Result<Path> {
    let unusable = |problem: &dyn std::fmt::Display| {
        Kind::Usage.error(format!("`{location}` cannot be used as a path: {problem}"))
    };
    let given = match Url::parse(location) {
        Ok(url) if url.scheme() == "file" => url.to_file_path().map_err(|()| unusable(&"it is no local file"))?,
        Ok(url) if location.contains("://") => {
            let scheme = url.scheme();
            return Err(Kind::Usage
                .error(format!("this version of Kindling reads and writes local paths only, not `{scheme}://`")));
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

pub(crate) fn on_disk(path: &Path) -> PathBuf {
    PathBuf::from(if cfg!(windows) { path.to_string() } else { format!("/{path}") })
}

/// The URL to give delta-rs for the table at `path`.
pub(crate) fn table_url(path: &Path) -> Result<Url> {
    let folder = on_disk(path);
    let url =
        Url::from_directory_path(&folder).map_err(|()| Error::msg(format!("`{path}` is not an absolute path")))?;
    // For a `file` URL it looks at the disk behind the store's back, and `--no-write` leaves nothing there.
    if folder.exists() { Ok(url) } else { Url::parse(&format!("memory://{}", url.path())).map_err(Error::other) }
}

/// The system that holds `path`, and its name there, as OpenLineage spells them.
pub(crate) fn address(path: &Path) -> (String, String) {
    ("file".into(), on_disk(path).display().to_string())
}

/// A path as the user would type it from the current folder.
pub(crate) fn shown(path: &Path) -> String {
    let path = on_disk(path);
    let relative = std::env::current_dir().ok().and_then(|here| path.strip_prefix(here).ok().map(PathBuf::from));
    relative.unwrap_or(path).display().to_string()
}
