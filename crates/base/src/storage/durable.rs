//! Local files that are on the disk when a write returns.
//!
//! `object_store` never calls `fsync`, so after a power cut a commit could name data that
//! was lost. Here a file is written under a temporary name, synced, given its name, and its
//! folder synced. A commit is written after its data, so it cannot outlive it.

use std::fs::{self, File};
use std::io::{self, Seek, SeekFrom, Write};
use std::ops::Range;
use std::sync::{Arc, Mutex};

use async_trait::async_trait;
use bytes::Bytes;
use datafusion::object_store::local::LocalFileSystem;
use datafusion::object_store::path::Path;
use datafusion::object_store::{
    CopyOptions, Error, GetOptions, GetResult, ListResult, MultipartUpload, ObjectMeta, ObjectStore, PutMode,
    PutMultipartOptions, PutOptions, PutPayload, PutResult, Result, UploadPart,
};
use futures::stream::BoxStream;
use tempfile::NamedTempFile;

use crate::Locked;

/// The local file system, with every write synced to the disk.
#[derive(Debug, Default)]
pub(super) struct DurableFileSystem(LocalFileSystem);

/// Starts a file beside where `location` will be. The name is not hidden, so that a vacuum
/// finds what a killed run left.
fn begin(location: &Path) -> io::Result<NamedTempFile> {
    let target = super::on_disk(location);
    let folder = target.parent().unwrap_or(&target);
    create_folder(folder)?;
    tempfile::Builder::new().prefix(super::UNFINISHED).rand_bytes(12).make_in(folder, |path| File::create_new(path))
}

fn create_folder(folder: &std::path::Path) -> io::Result<()> {
    let (false, Some(parent)) = (folder.is_dir(), folder.parent()) else { return Ok(()) };
    create_folder(parent)?;
    match fs::create_dir(folder) {
        Err(error) if !folder.is_dir() => {
            Err(io::Error::other(format!("cannot make the folder {}: {error}", folder.display())))
        }
        _ => sync_folder(parent),
    }
}

fn sync_folder(folder: &std::path::Path) -> io::Result<()> {
    // Windows cannot open a folder, and journals its names by itself.
    if cfg!(unix) { File::open(folder)?.sync_all() } else { Ok(()) }
}

fn finish(file: NamedTempFile, location: &Path, overwrite: bool) -> io::Result<PutResult> {
    let target = super::on_disk(location);
    file.as_file().sync_all()?;
    if overwrite { file.persist(&target) } else { file.persist_noclobber(&target) }?;
    sync_folder(target.parent().unwrap_or(&target))?;
    Ok(PutResult { e_tag: None, version: None })
}

async fn blocking<T: Send + 'static>(
    location: Path,
    work: impl FnOnce(&Path) -> io::Result<T> + Send + 'static,
) -> Result<T> {
    let path = location.to_string();
    let done = tokio::task::spawn_blocking(move || work(&location)).await?;
    done.map_err(|error| match error.kind() {
        io::ErrorKind::AlreadyExists => Error::AlreadyExists { path, source: error.into() },
        _ => Error::Generic { store: "local file", source: error.into() },
    })
}

#[async_trait]
impl ObjectStore for DurableFileSystem {
    async fn put_opts(&self, location: &Path, payload: PutPayload, options: PutOptions) -> Result<PutResult> {
        if matches!(options.mode, PutMode::Update(_)) {
            return self.0.put_opts(location, payload, options).await;
        }
        blocking(location.clone(), move |location| {
            let mut file = begin(location)?;
            payload.iter().try_for_each(|bytes| file.as_file_mut().write_all(bytes))?;
            finish(file, location, options.mode == PutMode::Overwrite)
        })
        .await
    }

    async fn put_multipart_opts(&self, location: &Path, _: PutMultipartOptions) -> Result<Box<dyn MultipartUpload>> {
        let file = Arc::new(Mutex::new(Some(blocking(location.clone(), begin).await?)));
        Ok(Box::new(Upload { location: location.clone(), file, offset: 0 }))
    }

    async fn get_opts(&self, location: &Path, options: GetOptions) -> Result<GetResult> {
        self.0.get_opts(location, options).await
    }

    async fn get_ranges(&self, location: &Path, ranges: &[Range<u64>]) -> Result<Vec<Bytes>> {
        self.0.get_ranges(location, ranges).await
    }

    fn delete_stream(&self, locations: BoxStream<'static, Result<Path>>) -> BoxStream<'static, Result<Path>> {
        self.0.delete_stream(locations)
    }

    fn list(&self, prefix: Option<&Path>) -> BoxStream<'static, Result<ObjectMeta>> {
        self.0.list(prefix)
    }

    fn list_with_offset(&self, prefix: Option<&Path>, offset: &Path) -> BoxStream<'static, Result<ObjectMeta>> {
        match prefix.and_then(|log| super::log_tail::list(log, offset)) {
            Some(files) => Box::pin(futures::stream::iter(files.into_iter().map(Ok))),
            None => self.0.list_with_offset(prefix, offset),
        }
    }

    async fn list_with_delimiter(&self, prefix: Option<&Path>) -> Result<ListResult> {
        self.0.list_with_delimiter(prefix).await
    }

    async fn copy_opts(&self, from: &Path, to: &Path, options: CopyOptions) -> Result<()> {
        self.0.copy_opts(from, to, options).await
    }
}

impl std::fmt::Display for DurableFileSystem {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.0.fmt(f)
    }
}

/// A local file that is being written in parts.
#[derive(Debug)]
struct Upload {
    location: Path,
    file: Arc<Mutex<Option<NamedTempFile>>>,
    offset: u64,
}

#[async_trait]
impl MultipartUpload for Upload {
    fn put_part(&mut self, data: PutPayload) -> UploadPart {
        let file = self.file.clone();
        let offset = self.offset;
        self.offset += data.content_length() as u64;
        Box::pin(blocking(self.location.clone(), move |_| {
            let mut file = file.locked();
            let file = file.as_mut().ok_or(io::ErrorKind::BrokenPipe)?.as_file_mut();
            file.seek(SeekFrom::Start(offset))?;
            data.iter().try_for_each(|bytes| file.write_all(bytes))
        }))
    }

    async fn complete(&mut self) -> Result<PutResult> {
        let file = self.file.locked().take();
        blocking(self.location.clone(), move |location| finish(file.ok_or(io::ErrorKind::BrokenPipe)?, location, true))
            .await
    }

    async fn abort(&mut self) -> Result<()> {
        self.file.locked().take();
        Ok(())
    }
}
