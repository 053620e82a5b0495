//! Writes rows as data files of a table, and reads them back, before any commit names them.

use std::collections::HashMap;
use std::num::NonZero;
use std::str::FromStr;
use std::sync::Arc;

use datafusion::prelude::{DataFrame, SessionContext};
use deltalake::kernel::Add;
use kindling_base::error::Result;
use kindling_base::types;
use kindling_core::entity::Entity;
use kindling_core::write::Write;

use super::order::KeyRuns;
use super::target::{FileSpec, Target};
use super::{UncommittedFiles, files};
use crate::delta::{Layout, Table, vectors};

/// The default size of a data file. Small files let a merge rewrite little.
const FILE_BYTES: u64 = 32 << 20;

/// A table that files are being staged for.
#[derive(Clone)]
pub(crate) struct Stage {
    pub(crate) table: Table,
    /// The columns that the table will have.
    pub(crate) layout: Layout,
    /// The properties that it will have.
    pub(crate) properties: HashMap<String, String>,
    pub(crate) session: SessionContext,
    pub(crate) uncommitted: UncommittedFiles,
}

/// Files that are written and not committed.
#[derive(serde::Serialize, serde::Deserialize)]
pub(crate) struct Staged {
    pub(crate) files: Vec<Add>,
    pub(crate) rows: u64,
    pub(super) keys: KeyRuns,
}

impl Stage {
    pub(crate) fn new(table: Table, layout: Layout, session: &SessionContext, uncommitted: &UncommittedFiles) -> Self {
        Self {
            properties: table.properties(),
            table,
            layout,
            session: session.clone(),
            uncommitted: uncommitted.clone(),
        }
    }

    pub(crate) async fn scan(&self, files: &[Add]) -> Result<DataFrame> {
        self.table.scan(&self.session, &self.layout, files.to_vec()).await
    }

    /// The columns that no two rows of one batch may share.
    pub(crate) fn unique_columns(entity: &Entity, write: Write) -> Vec<String> {
        let version = entity.sequence_by.iter().filter(|_| write.keeps_versions());
        entity.merge_columns.iter().filter(|_| !write.appends()).chain(version).cloned().collect()
    }

    /// Streams `rows` into new files. On the way it notes whether `key` can be seen not to repeat.
    pub(crate) async fn write(&self, rows: DataFrame, key: &[String]) -> Result<Staged> {
        let rows = types::arrange(rows, self.layout.schema.fields())?;
        let target = self.target(key);
        match files::write_remotely(&target, &rows).await? {
            Some(staged) => Ok(staged),
            None => files::write_partitions(&target, rows.execute_stream_partitioned().await?).await,
        }
    }

    /// Writes `rows` with one writer, so that they fill as few files as can hold them. On a cluster they are
    /// written where they are.
    pub(crate) async fn write_as_one(&self, rows: DataFrame) -> Result<Vec<Add>> {
        let rows = types::arrange(rows, self.layout.schema.fields())?;
        let target = self.target(&[]);
        Ok(match files::write_remotely(&target, &rows).await? {
            Some(staged) => staged.files,
            None => files::write_partitions(&target, vec![rows.execute_stream().await?]).await?.files,
        })
    }

    fn property<T: FromStr>(&self, key: &str) -> Option<T> {
        self.properties.get(key)?.parse().ok()
    }

    /// Whether a merge marks the rows that it removes, and leaves their files as they are.
    pub(crate) fn writes_vectors(&self) -> bool {
        self.property(vectors::PROPERTY) == Some(true)
    }

    /// The size that files are written to.
    pub(crate) fn file_bytes(&self) -> u64 {
        self.property("delta.targetFileSize").map_or(FILE_BYTES, NonZero::get)
    }

    fn target(&self, key: &[String]) -> Target {
        // Readers expect statistics for the columns that another writer has named, wherever they are.
        let all = self.properties.contains_key("delta.dataSkippingStatsColumns").then_some(-1);
        let indexed = all.or(self.property::<i64>("delta.dataSkippingNumIndexedCols"));
        let spec = FileSpec {
            root: self.table.root.clone(),
            layout: self.layout.clone(),
            key: key.to_vec(),
            file_bytes: self.file_bytes(),
            indexed_columns: usize::try_from(indexed.unwrap_or(32)).unwrap_or(usize::MAX),
        };
        Target { spec: Arc::new(spec), store: self.table.store.clone(), uncommitted: self.uncommitted.clone() }
    }
}
