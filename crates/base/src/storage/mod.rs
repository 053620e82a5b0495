//! Where bytes are kept. Everything above reaches files through one `ObjectStore`.
//!
//! A path in it is an absolute local one, or starts with a scheme and a bucket: `s3:/lake/orders`.

#[cfg(feature = "azure")]
mod azure;
mod cloud;
mod durable;
#[cfg(feature = "gcs")]
mod gcs;
mod location;
mod log_tail;
mod overlay;
mod reader;
mod router;
#[cfg(feature = "s3")]
mod s3;

use std::collections::BTreeMap;
use std::sync::Arc;

use datafusion::execution::object_store::ObjectStoreUrl;
use datafusion::object_store::path::Path;
use datafusion::object_store::{self, ObjectStore};
use futures::{StreamExt, TryStreamExt};

use crate::error::Result;

pub use self::cloud::{check_option, has_clouds};
pub use self::location::{
    address, below, display_path, is_cloud_scheme, is_remote, locate, on_disk, resolved, table_url, top_of,
};
pub use self::reader::reader;

pub type Store = Arc<dyn ObjectStore>;

/// What a local file's name starts with until it is whole.
pub const UNFINISHED: &str = "unfinished-";

/// The `storage` options of the settings.
pub type Options = BTreeMap<String, String>;

/// The local disk, with writes that survive a power cut, and every bucket.
pub fn open(options: Options) -> Store {
    Arc::new(router::Router::new(Arc::new(durable::DurableFileSystem::default()), options))
}

/// Reads through to `store`, and keeps writes in a temporary folder that goes when it is dropped.
pub fn scratch_over(store: Store) -> Result<Store> {
    Ok(Arc::new(overlay::Overlay::new(store)?))
}

/// The name that DataFusion knows the store by.
pub fn store_url() -> ObjectStoreUrl {
    ObjectStoreUrl::local_filesystem()
}

/// The answer to a `get` or a `head`, or `None` if there is no such file.
pub fn found<T>(answer: object_store::Result<T>) -> Result<Option<T>> {
    match answer {
        Err(object_store::Error::NotFound { .. }) => Ok(None),
        answer => Ok(Some(answer?)),
    }
}

/// Deletes `folder`, with all that is in it.
pub async fn delete_folder(store: &Store, folder: &Path) -> Result<()> {
    let files = store.list(Some(folder)).map_ok(|file| file.location).boxed();
    store.delete_stream(files).try_collect::<Vec<_>>().await?;
    if !is_remote(folder) {
        _ = std::fs::remove_dir_all(on_disk(folder));
    }
    Ok(())
}
