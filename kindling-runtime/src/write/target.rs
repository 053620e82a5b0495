//! All that a writer knows of its table, which is little enough to be sent to an executor.

use std::sync::Arc;

use datafusion::object_store::path::Path;
use kindling_base::exec::wire;
use kindling_base::storage::Store;
use serde::{Deserialize, Serialize};

use super::UncommittedFiles;
use crate::delta::Layout;

/// The location, columns, size and statistics of the data files to write.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct FileSpec {
    #[serde(with = "wire::path")]
    pub(super) root: Path,
    pub(super) layout: Layout,
    /// The columns whose statistics are always kept, and that are watched for repeats.
    pub(super) key: Vec<String>,
    pub(super) file_bytes: u64,
    /// How many columns, from the first, have statistics in the log.
    pub(super) indexed_columns: usize,
}

/// A [`FileSpec`], with this process's store and its list of uncommitted files.
#[derive(Clone)]
pub(super) struct Target {
    pub(super) spec: Arc<FileSpec>,
    pub(super) store: Store,
    pub(super) uncommitted: UncommittedFiles,
}
