//! A stored file as a `Read`, for code that blocks.

use std::io::{self, Read};

use bytes::{Buf, Bytes};
use datafusion::object_store::{self, GetOptions, GetResultPayload, ObjectMeta, ObjectStoreExt};
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};
use tokio::runtime::Handle;
use tokio_util::task::AbortOnDropHandle;

use super::{Store, is_remote};
use crate::error::{Error, Result};

/// A request has a time limit, so no single one may last as long as a slow reader of a large file.
const RANGE_BYTES: u64 = 8 << 20;
const RANGES_AHEAD: usize = 3;
const CHANGED: &str = "the file changed while it was being read; run again when it is complete";

/// The bytes that `file` had when it was listed.
pub fn reader(store: &Store, runtime: &Handle, file: &ObjectMeta) -> Result<Box<dyn Read + Send>> {
    let parts = if is_remote(&file.location) {
        ranges(store.clone(), runtime.clone(), file.clone())
    } else {
        let found = runtime.block_on(store.get(&file.location))?;
        if (found.meta.size, found.meta.last_modified) != (file.size, file.last_modified) {
            return Err(Error::msg(CHANGED));
        }
        match found.payload {
            GetResultPayload::File(opened, _) => return Ok(Box::new(opened.take(file.size))),
            GetResultPayload::Stream(parts) => parts.map_err(Error::from).boxed(),
        }
    };
    Ok(Box::new(Download { parts, runtime: runtime.clone(), rest: Bytes::new() }))
}

fn ranges(store: Store, runtime: Handle, file: ObjectMeta) -> BoxStream<'static, Result<Bytes>> {
    let starts = futures::stream::iter((0..file.size).step_by(RANGE_BYTES as usize));
    let fetch = move |start: u64| {
        let store = store.clone();
        let location = file.location.clone();
        let range = start..file.size.min(start + RANGE_BYTES);
        let options = GetOptions::new().with_range(Some(range)).with_if_match(file.e_tag.clone());
        let request = AbortOnDropHandle::new(runtime.spawn(async move {
            match store.get_opts(&location, options).await {
                Err(object_store::Error::Precondition { .. }) => Err(Error::msg(CHANGED)),
                found => Ok(found?.bytes().await?),
            }
        }));
        async { request.await? }
    };
    starts.map(fetch).buffered(RANGES_AHEAD).boxed()
}

/// A stream of bytes as a blocking `Read`.
struct Download {
    parts: BoxStream<'static, Result<Bytes>>,
    runtime: Handle,
    rest: Bytes,
}

impl Read for Download {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.rest.is_empty()
            && let Some(bytes) = self.runtime.block_on(self.parts.next())
        {
            self.rest = bytes.map_err(io::Error::other)?;
        }
        (&mut self.rest).reader().read(buffer)
    }
}
