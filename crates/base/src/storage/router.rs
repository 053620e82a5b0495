//! Sends each request to the disk, or to the bucket that its path names.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use datafusion::object_store::path::Path;
use datafusion::object_store::{
    CopyOptions, Error, GetOptions, GetResult, ListResult, MultipartUpload, ObjectMeta, ObjectStore, ObjectStoreExt,
    PutMultipartOptions, PutOptions, PutPayload, PutResult, Result,
};
use futures::stream::BoxStream;
use futures::{StreamExt, TryFutureExt, TryStreamExt};
use tokio::sync::Mutex;

use super::location::{InBucket, in_bucket};
use super::{Options, Store};
use crate::error::ErrorKind;

const DELETES_AT_ONCE: usize = 16;

/// One object store over the disk and every bucket.
#[derive(Clone)]
pub(super) struct Router {
    disk: Store,
    options: Arc<Options>,
    /// The store of each bucket, which is connected at its first use.
    buckets: Arc<Mutex<HashMap<Path, Store>>>,
}

/// The store that holds a path, the path's name in it, and what goes before any name that it answers with.
struct Route {
    store: Store,
    key: Path,
    prefix: Path,
}

impl Router {
    pub(super) fn new(disk: Store, options: Options) -> Self {
        Self { disk, options: Arc::new(options), buckets: Arc::default() }
    }

    async fn route(&self, path: &Path) -> Result<Route> {
        let Some(InBucket { cloud, bucket, key, .. }) = in_bucket(path) else {
            return Ok(Route { store: self.disk.clone(), key: path.clone(), prefix: Path::default() });
        };
        let prefix = super::top_of(path);
        let mut buckets = self.buckets.lock().await;
        if !buckets.contains_key(&prefix) {
            let store = cloud.connect(bucket, &self.options).await;
            buckets.insert(
                prefix.clone(),
                store.map_err(|error| Error::Generic { store: "object", source: error.into() })?,
            );
        }
        Ok(Route { store: buckets[&prefix].clone(), key: Path::parse(key)?, prefix })
    }

    fn listing(&self, folder: Option<&Path>, offset: Option<Path>) -> BoxStream<'static, Result<ObjectMeta>> {
        let router = self.clone();
        let folder = folder.cloned().unwrap_or_default();
        let start = async move {
            let route = router.route(&folder).await?;
            let files = match offset {
                Some(offset) => {
                    let offset = router.route(&offset).await?.key;
                    let files = route.store.list_with_offset(Some(&route.key), &offset);
                    // Azurite passes over the offset.
                    files.try_filter(move |file| std::future::ready(file.location > offset)).boxed()
                }
                None => route.store.list(Some(&route.key)),
            };
            Ok(files.map(move |file| {
                file.map(|file| route.restore(file)).map_err(|error| explain_listing_error(&folder, error))
            }))
        };
        start.try_flatten_stream().boxed()
    }
}

/// Every command lists before it reads, so this is where a wrong bucket, endpoint or key shows.
fn explain_listing_error(folder: &Path, error: Error) -> Error {
    let is_explained = crate::error::causes(&error).any(|cause| cause.is::<crate::error::Error>());
    let Some(InBucket { cloud, .. }) = in_bucket(folder).filter(|_| !is_explained) else { return error };
    let why = crate::error::root_cause(&error);
    let why =
        why.split_once("<Message>").and_then(|(_, rest)| rest.split_once('<')).map_or(&*why, |(message, _)| message);
    let message = format!(
        "cannot list {} ({why}); check the bucket's name, and the region, endpoint and credentials in the {} variables or under `storage` in the settings",
        super::display_path(folder),
        cloud.variables()
    );
    Error::Generic { store: "object", source: ErrorKind::Unreachable.error(message).into() }
}

impl Route {
    fn path(&self, key: Path) -> Path {
        if self.prefix.as_ref().is_empty() { key } else { self.prefix.parts().chain(key.parts()).collect() }
    }

    fn restore(&self, file: ObjectMeta) -> ObjectMeta {
        ObjectMeta { location: self.path(file.location), ..file }
    }
}

#[async_trait]
impl ObjectStore for Router {
    async fn put_opts(&self, path: &Path, payload: PutPayload, options: PutOptions) -> Result<PutResult> {
        let route = self.route(path).await?;
        route.store.put_opts(&route.key, payload, options).await
    }

    async fn put_multipart_opts(&self, path: &Path, options: PutMultipartOptions) -> Result<Box<dyn MultipartUpload>> {
        let route = self.route(path).await?;
        route.store.put_multipart_opts(&route.key, options).await
    }

    async fn get_opts(&self, path: &Path, options: GetOptions) -> Result<GetResult> {
        let route = self.route(path).await?;
        let found = route.store.get_opts(&route.key, options).await?;
        Ok(GetResult { meta: route.restore(found.meta), ..found })
    }

    async fn get_ranges(&self, path: &Path, ranges: &[Range<u64>]) -> Result<Vec<Bytes>> {
        let route = self.route(path).await?;
        route.store.get_ranges(&route.key, ranges).await
    }

    fn delete_stream(&self, paths: BoxStream<'static, Result<Path>>) -> BoxStream<'static, Result<Path>> {
        let router = self.clone();
        let delete = move |path: Path| {
            let router = router.clone();
            async move {
                let route = router.route(&path).await?;
                route.store.delete(&route.key).await.map(|()| path)
            }
        };
        paths.map_ok(delete).try_buffered(DELETES_AT_ONCE).boxed()
    }

    fn list(&self, folder: Option<&Path>) -> BoxStream<'static, Result<ObjectMeta>> {
        self.listing(folder, None)
    }

    fn list_with_offset(&self, folder: Option<&Path>, offset: &Path) -> BoxStream<'static, Result<ObjectMeta>> {
        self.listing(folder, Some(offset.clone()))
    }

    async fn list_with_delimiter(&self, folder: Option<&Path>) -> Result<ListResult> {
        let folder = folder.cloned().unwrap_or_default();
        let route = self.route(&folder).await?;
        let found = route
            .store
            .list_with_delimiter(Some(&route.key))
            .await
            .map_err(|error| explain_listing_error(&folder, error))?;
        Ok(ListResult {
            common_prefixes: found.common_prefixes.into_iter().map(|key| route.path(key)).collect(),
            objects: found.objects.into_iter().map(|file| route.restore(file)).collect(),
        })
    }

    async fn copy_opts(&self, from: &Path, to: &Path, options: CopyOptions) -> Result<()> {
        let from = self.route(from).await?;
        let to = self.route(to).await?;
        if from.prefix != to.prefix {
            return Err(Error::NotSupported { source: "a copy from one store to another".into() });
        }
        from.store.copy_opts(&from.key, &to.key, options).await
    }
}

impl std::fmt::Display for Router {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("the disk and the buckets")
    }
}

/// Leaves out the options, which hold secrets.
impl std::fmt::Debug for Router {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        std::fmt::Display::fmt(self, f)
    }
}
