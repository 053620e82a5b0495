//! A store that fails at a chosen operation, as a full disk would.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};
use kindling::async_trait;
use kindling::datafusion::object_store::path::Path;
use kindling::datafusion::object_store::{
    CopyOptions, Error, GetOptions, GetResult, ListResult, MultipartUpload, ObjectMeta, ObjectStore,
    PutMultipartOptions, PutOptions, PutPayload, PutResult, Result,
};

#[derive(Debug, Default)]
pub struct Fault {
    /// The number of the operation that fails, from 0.
    pub at: usize,
    /// Whether that operation still takes effect.
    pub takes_effect: bool,
    /// Whether all later ones fail too, as they would in a process that has died.
    pub fatal: bool,
    pub operations: AtomicUsize,
    /// Set if the operation that failed was one that changes the store.
    pub hit_a_write: std::sync::atomic::AtomicBool,
}

#[derive(Debug, Clone)]
pub struct FaultyStore {
    pub inner: Arc<dyn ObjectStore>,
    pub fault: Arc<Fault>,
}

impl Fault {
    async fn pass<T>(&self, writes: bool, operation: impl Future<Output = Result<T>>) -> Result<T> {
        let number = self.operations.fetch_add(1, Ordering::SeqCst);
        if number < self.at || (number > self.at && !self.fatal) {
            return operation.await;
        }
        if number == self.at {
            self.hit_a_write.store(writes, Ordering::SeqCst);
            if self.takes_effect {
                operation.await?;
            }
        }
        Err(Error::Generic { store: "faulty", source: Box::new(std::io::Error::from(std::io::ErrorKind::StorageFull)) })
    }
}

#[async_trait]
impl ObjectStore for FaultyStore {
    async fn put_opts(&self, path: &Path, payload: PutPayload, options: PutOptions) -> Result<PutResult> {
        self.fault.pass(true, self.inner.put_opts(path, payload, options)).await
    }

    async fn put_multipart_opts(&self, path: &Path, options: PutMultipartOptions) -> Result<Box<dyn MultipartUpload>> {
        self.fault.pass(true, self.inner.put_multipart_opts(path, options)).await
    }

    async fn get_opts(&self, path: &Path, options: GetOptions) -> Result<GetResult> {
        self.fault.pass(false, self.inner.get_opts(path, options)).await
    }

    fn delete_stream(&self, paths: BoxStream<'static, Result<Path>>) -> BoxStream<'static, Result<Path>> {
        let fault = self.fault.clone();
        let deleted = self.inner.delete_stream(paths);
        later(async move { fault.pass(true, deleted.try_collect()).await })
    }

    fn list(&self, prefix: Option<&Path>) -> BoxStream<'static, Result<ObjectMeta>> {
        let fault = self.fault.clone();
        let listed = self.inner.list(prefix);
        later(async move { fault.pass(false, listed.try_collect()).await })
    }

    async fn list_with_delimiter(&self, prefix: Option<&Path>) -> Result<ListResult> {
        self.fault.pass(false, self.inner.list_with_delimiter(prefix)).await
    }

    async fn copy_opts(&self, from: &Path, to: &Path, options: CopyOptions) -> Result<()> {
        self.fault.pass(true, self.inner.copy_opts(from, to, options)).await
    }
}

fn later<T: Send + 'static>(
    items: impl Future<Output = Result<Vec<T>>> + Send + 'static,
) -> BoxStream<'static, Result<T>> {
    futures::stream::once(items).map_ok(|items| futures::stream::iter(items).map(Ok)).try_flatten().boxed()
}

impl std::fmt::Display for FaultyStore {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "faulty {}", self.inner)
    }
}
