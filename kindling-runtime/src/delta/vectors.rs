//! Deletion vectors: the positions of the rows of a data file that no longer count.

use std::collections::HashMap;

use datafusion::object_store::ObjectStoreExt;
use datafusion::object_store::path::Path;
use datafusion::parquet::arrow::arrow_reader::{RowSelection, RowSelector};
use deltalake::kernel::{Add, DeletionVectorDescriptor, StorageType};
use kindling_base::error::{Error, ErrorKind, Result};
use roaring::RoaringTreemap;
use serde_json::value::RawValue;

use super::{Table, paths, stats};

/// The table property that lets a merge write them.
pub(crate) const PROPERTY: &str = "delta.enableDeletionVectors";

/// What comes before a bitmap in Roaring's portable form for 64 bits.
const MAGIC: [u8; 4] = 1_681_511_377_u32.to_le_bytes();
/// The first byte of a file of vectors.
const FILE_VERSION: u8 = 1;

/// The positions of the deleted rows of `file`.
pub(crate) async fn read(table: &Table, file: &Add) -> Result<RoaringTreemap> {
    let Some(vector) = &file.deletion_vector else { return Ok(RoaringTreemap::new()) };
    let size = vector.size_in_bytes as usize;
    let data = match paths::of_deletion_vector(vector)? {
        None => z85::decode(&vector.path_or_inline_dv).ok(),
        Some(path) => {
            // In a file, a vector has its size before it and its checksum after it.
            let start = vector.offset.unwrap_or(1) as u64 + 4;
            let bytes = table.store.get_range(&table.locate(&path)?, start..start + size as u64 + 4).await?;
            let checked = bytes.split_last_chunk().filter(|(data, sum)| crc32fast::hash(data).to_be_bytes() == **sum);
            checked.map(|(data, _)| data.to_vec())
        }
    };
    let deleted = data.and_then(|data| RoaringTreemap::deserialize_from(data.get(..size)?.strip_prefix(&MAGIC)?).ok());
    deleted.filter(|deleted| deleted.len() == vector.cardinality as u64).ok_or_else(|| {
        let problem = format!("the deletion vector of {} in {table} is damaged; restore the table", file.path);
        ErrorKind::Refused.error(problem)
    })
}

/// The rows of `file` that count, if it has a vector.
pub(super) async fn selection(table: &Table, file: &Add) -> Result<Option<RowSelection>> {
    let Some(rows) = stats::rows_written(file).filter(|_| file.deletion_vector.is_some()) else { return Ok(None) };
    let mut selectors = Vec::new();
    let mut next = 0;
    for (_, bitmap) in read(table, file).await?.bitmaps() {
        let mut ranges = bitmap.iter();
        while let Some(deleted) = ranges.next_range() {
            let start = u64::from(*deleted.start());
            let end = u64::from(*deleted.end()) + 1;
            selectors.extend([RowSelector::select((start - next) as usize), RowSelector::skip((end - start) as usize)]);
            next = end;
        }
    }
    let rest = rows
        .checked_sub(next)
        .ok_or_else(|| Error::msg(format!("{} has fewer rows than its deletion vector", file.path)))?;
    selectors.push(RowSelector::select(rest as usize));
    Ok(Some(selectors.into()))
}

/// Whether rows of `file` can be marked by their positions, which takes their number. [`selection`] counts in 32 bits.
pub(crate) fn can_mark(file: &Add) -> bool {
    stats::rows_written(file).is_some_and(|rows| rows <= u32::MAX.into())
}

fn encode(mut deleted: RoaringTreemap) -> Result<Vec<u8>> {
    deleted.optimize();
    let mut data = MAGIC.to_vec();
    deleted.serialize_into(&mut data)?;
    Ok(data)
}

/// `file` with a vector. Its statistics still count the deleted rows, and say so.
fn with_vector(file: &Add, vector: DeletionVectorDescriptor) -> Result<Add> {
    let mut stats: std::collections::BTreeMap<String, &RawValue> =
        serde_json::from_str(file.stats.as_deref().unwrap_or("{}"))?;
    stats.insert("tightBounds".into(), RawValue::FALSE);
    Ok(Add { stats: Some(serde_json::to_string(&stats)?), deletion_vector: Some(vector), ..file.clone() })
}

/// `file` as if the rows at `deleted`, and no others, were deleted. It is for scans, and not for a commit.
pub(crate) fn without(file: &Add, deleted: RoaringTreemap) -> Result<Add> {
    let cardinality = deleted.len() as i64;
    let mut data = encode(deleted)?;
    let size_in_bytes = data.len() as i32;
    data.resize(data.len().next_multiple_of(4), 0);
    let path_or_inline_dv = z85::encode(data);
    let storage_type = StorageType::Inline;
    with_vector(
        file,
        DeletionVectorDescriptor { storage_type, path_or_inline_dv, offset: None, size_in_bytes, cardinality },
    )
}

/// One file with the vectors of a commit.
pub(crate) struct VectorFile {
    id: uuid::Uuid,
    pub(crate) bytes: Vec<u8>,
}

impl VectorFile {
    pub(crate) fn new() -> Self {
        Self { id: uuid::Uuid::new_v4(), bytes: vec![FILE_VERSION] }
    }

    pub(crate) fn path(&self, table: &Table) -> Result<Path> {
        table.locate(&format!("deletion_vector_{}.bin", self.id))
    }

    /// Adds the vector `deleted`, and returns `file` with it.
    pub(crate) fn add(&mut self, file: &Add, deleted: RoaringTreemap) -> Result<Add> {
        let cardinality = deleted.len() as i64;
        let data = encode(deleted)?;
        let vector = DeletionVectorDescriptor {
            storage_type: StorageType::UuidRelativePath,
            path_or_inline_dv: z85::encode(self.id.as_bytes()),
            offset: Some(self.bytes.len().try_into().map_err(Error::other)?),
            size_in_bytes: data.len() as i32,
            cardinality,
        };
        self.bytes
            .extend([&vector.size_in_bytes.to_be_bytes()[..], &data, &crc32fast::hash(&data).to_be_bytes()].concat());
        with_vector(file, vector)
    }
}

/// Narrows each file that is both `removed` and `added` to the rows that only one side has, so that no others are read.
pub(crate) async fn narrow<'a>(
    table: &Table,
    removed: impl Iterator<Item = &'a mut Add>,
    added: impl Iterator<Item = &'a mut Add>,
) -> Result<()> {
    let mut removed: HashMap<_, _> = removed.map(|file| (file.path.clone(), file)).collect();
    for new in added {
        let Some(old) = removed.remove(&new.path).filter(|_| can_mark(new) && !table.maps_columns()) else { continue };
        let mut all = RoaringTreemap::new();
        all.insert_range(0..stats::rows_written(new).unwrap_or(0));
        let before = read(table, old).await?;
        let after = read(table, new).await?;
        *old = without(new, &all - (&after - &before))?;
        *new = without(new, &all - (&before - &after))?;
    }
    Ok(())
}
