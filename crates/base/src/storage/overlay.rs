//! A store that leaves the real one untouched, so that `--no-write` is an ordinary run.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::object_store::local::LocalFileSystem;
use datafusion::object_store::path::Path;
use datafusion::object_store::{
    CopyOptions, Error, GetOptions, GetResult, ListResult, MultipartUpload, ObjectMeta, ObjectStore, ObjectStoreExt,
    PutMode, PutMultipartOptions, PutOptions, PutPayload, PutResult, Result,
};
use futures::StreamExt;
use futures::stream::BoxStream;
use tempfile::TempDir;

use super::Store;

/// Writes to a temporary folder, and reads from there before the real store.
#[derive(Debug)]
pub(super) struct Overlay {
    real: Store,
    scratch: Store,
    _folder: TempDir,
}

impl Overlay {
    pub(super) fn new(real: Store) -> crate::error::Result<Self> {
        let folder = TempDir::with_prefix("kindling-")?;
        Ok(Self { real, scratch: Arc::new(LocalFileSystem::new_with_prefix(&folder)?), _folder: folder })
    }
}

#[async_trait]
impl ObjectStore for Overlay {
    async fn put_opts(&self, location: &Path, payload: PutPayload, options: PutOptions) -> Result<PutResult> {
        if options.mode == PutMode::Create && self.real.head(location).await.is_ok() {
            return Err(Error::AlreadyExists { path: location.to_string(), source: "it is in the warehouse".into() });
        }
        self.scratch.put_opts(location, payload, options).await
    }

    async fn put_multipart_opts(
        &self,
        location: &Path,
        options: PutMultipartOptions,
    ) -> Result<Box<dyn MultipartUpload>> {
        self.scratch.put_multipart_opts(location, options).await
    }

    async fn get_opts(&self, location: &Path, options: GetOptions) -> Result<GetResult> {
        match self.scratch.get_opts(location, options.clone()).await {
            Err(Error::NotFound { .. }) => self.real.get_opts(location, options).await,
            found => found,
        }
    }

    fn delete_stream(&self, locations: BoxStream<'static, Result<Path>>) -> BoxStream<'static, Result<Path>> {
        self.scratch.delete_stream(locations)
    }

    fn list(&self, prefix: Option<&Path>) -> BoxStream<'static, Result<ObjectMeta>> {
        self.real.list(prefix).chain(self.scratch.list(prefix)).boxed()
    }

    async fn list_with_delimiter(&self, prefix: Option<&Path>) -> Result<ListResult> {
        let mut all = self.real.list_with_delimiter(prefix).await?;
        let added = self.scratch.list_with_delimiter(prefix).await?;
        all.objects.extend(added.objects);
        all.common_prefixes.extend(added.common_prefixes);
        all.common_prefixes.sort();
        all.common_prefixes.dedup();
        Ok(all)
    }

    async fn copy_opts(&self, from: &Path, to: &Path, options: CopyOptions) -> Result<()> {
        self.scratch.copy_opts(from, to, options).await
    }
}

impl std::fmt::Display for Overlay {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "a scratch copy of {}", self.real)
    }
}
