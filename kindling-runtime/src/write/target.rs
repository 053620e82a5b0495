//! All that a writer knows of its table, which is little enough to be sent to an executor.

use std::num::NonZero;
use std::str::FromStr;
use std::sync::Arc;

use datafusion::object_store::path::Path;
use serde::{Deserialize, Serialize};

use super::{Litter, Stage};
use crate::delta::Layout;
use crate::engine::wire;
use crate::storage::Store;

/// Small files let a merge rewrite little.
const FILE_BYTES: u64 = 32 << 20;

/// Where files go, and what they are like.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Form {
    #[serde(with = "wire::path")]
    pub(super) root: Path,
    pub(super) layout: Layout,
    /// The columns whose statistics are always kept, and that are watched for repeats.
    pub(super) key: Vec<String>,
    pub(super) file_bytes: u64,
    /// How many columns, from the first, have statistics in the log.
    pub(super) indexed_columns: usize,
}

#[derive(Clone)]
pub(super) struct Target {
    pub(super) form: Arc<Form>,
    pub(super) store: Store,
    pub(super) litter: Litter,
}

impl Stage {
    fn property<T: FromStr>(&self, key: &str) -> Option<T> {
        self.properties.get(key)?.parse().ok()
    }

    /// The size that files are written to.
    pub(crate) fn file_bytes(&self) -> u64 {
        self.property("delta.targetFileSize").map_or(FILE_BYTES, NonZero::get)
    }

    pub(super) fn target(&self, key: &[String]) -> Target {
        let indexed = self.property::<i64>("delta.dataSkippingNumIndexedCols");
        let form = Form {
            root: self.table.root.clone(),
            layout: self.layout.clone(),
            key: key.to_vec(),
            file_bytes: self.file_bytes(),
            indexed_columns: usize::try_from(indexed.unwrap_or(32)).unwrap_or(usize::MAX),
        };
        Target { form: Arc::new(form), store: self.table.store.clone(), litter: self.litter.clone() }
    }
}
