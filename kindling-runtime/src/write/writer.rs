//! Splits rows by the table's partitions, gathers them into row groups, and rolls files.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use datafusion::arrow::array::{Array, AsArray, RecordBatch, UInt32Array};
use datafusion::arrow::compute::take_record_batch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::arrow::row::{RowConverter, SortField};

use datafusion::common::runtime::JoinSet;
use deltalake::kernel::Add;
use kindling_base::error::Result;

use super::data_file::{DataFile, Partition};
use super::target::Target;
use crate::delta::partition;

const ROW_GROUP_ROWS: usize = 128 << 10;
/// The most bytes that one writer may buffer, over all partitions.
const HELD_BYTES: usize = 96 << 20;
const OPEN_FILES: usize = 16;

/// Writes one stream of batches as data files.
pub(super) struct Writer {
    target: Target,
    /// The positions of the partition columns, and of those that go into files.
    partitioning: Vec<usize>,
    stored: Vec<usize>,
    file_schema: SchemaRef,
    held: BTreeMap<Partition, RowGroupBuffer>,
    held_bytes: usize,
    open: BTreeMap<Partition, DataFile>,
    /// Files are synced while the next is encoded.
    closing: JoinSet<Result<Add>>,
    closed: Vec<Add>,
}

/// Rows that wait to make up a row group.
#[derive(Default)]
struct RowGroupBuffer {
    batches: Vec<RecordBatch>,
    rows: usize,
    bytes: usize,
}

impl Writer {
    pub(super) fn new(target: &Target) -> Result<Self> {
        let schema = &target.spec.layout.schema;
        let partitioning = target
            .spec
            .layout
            .partition_columns
            .iter()
            .map(|column| schema.index_of(column))
            .collect::<Result<Vec<_>, _>>()?;
        let stored: Vec<_> = (0..schema.fields().len()).filter(|at| !partitioning.contains(at)).collect();
        Ok(Self {
            target: target.clone(),
            file_schema: Arc::new(schema.project(&stored)?),
            partitioning,
            stored,
            held: BTreeMap::new(),
            held_bytes: 0,
            open: BTreeMap::new(),
            closing: JoinSet::new(),
            closed: Vec::new(),
        })
    }

    pub(super) async fn write(&mut self, batch: &RecordBatch) -> Result<()> {
        self.hold(self.split(batch)?).await
    }

    /// Buffers `parts`, and writes a row group wherever a partition has enough rows or the writer holds too many bytes.
    async fn hold(&mut self, parts: Vec<(Partition, RecordBatch)>) -> Result<()> {
        for (partition, rows) in parts {
            let held = self.held.entry(partition.clone()).or_default();
            let bytes = memory_size(&rows);
            held.rows += rows.num_rows();
            held.bytes += bytes;
            held.batches.push(rows);
            self.held_bytes += bytes;
            if held.rows >= ROW_GROUP_ROWS {
                self.flush(&partition).await?;
            }
        }
        while self.held_bytes > HELD_BYTES
            && let Some((largest, _)) = self.held.iter().max_by_key(|(_, held)| held.bytes)
        {
            self.flush(&largest.clone()).await?;
        }
        Ok(())
    }

    /// Whether the writer holds so few rows that they should share files with another writer's.
    pub(super) fn is_small(&self) -> bool {
        self.open.is_empty() && self.held.values().map(|held| held.rows).sum::<usize>() < ROW_GROUP_ROWS / 4
    }

    /// Takes over the rows that the small writer `other` holds, and the files that it has made.
    pub(super) async fn absorb(&mut self, mut other: Self) -> Result<()> {
        for (partition, theirs) in std::mem::take(&mut other.held) {
            self.hold(theirs.batches.into_iter().map(|rows| (partition.clone(), rows)).collect()).await?;
        }
        self.closed.extend(other.finish().await?);
        Ok(())
    }

    pub(super) async fn finish(mut self) -> Result<Vec<Add>> {
        for partition in self.held.keys().chain(self.open.keys()).cloned().collect::<Vec<_>>() {
            self.flush(&partition).await?;
            self.close(&partition).await?;
        }
        while let Some(closed) = self.closing.join_next().await {
            self.closed.push(closed??);
        }
        // The names are in the order that the files were begun in.
        self.closed.sort_by(|a, b| a.path.cmp(&b.path));
        Ok(self.closed)
    }

    /// Waits for the files that are being closed, so that none appears after the uncommitted files are deleted.
    pub(super) async fn abandon(mut self) {
        while self.closing.join_next().await.is_some() {}
    }

    async fn flush(&mut self, partition: &Partition) -> Result<()> {
        let Some(held) = self.held.remove(partition) else { return Ok(()) };
        self.held_bytes -= held.bytes;
        let mut file = match self.open.remove(partition) {
            Some(file) => file,
            None => DataFile::create(&self.target, self.file_schema.clone(), partition)?,
        };
        file.row_group(held.batches).await?;
        let is_full = file.size() >= self.target.spec.file_bytes || self.open.len() >= OPEN_FILES;
        self.open.insert(partition.clone(), file);
        if is_full { self.close(partition).await } else { Ok(()) }
    }

    async fn close(&mut self, partition: &Partition) -> Result<()> {
        if let Some(file) = self.open.remove(partition) {
            self.closing.spawn(file.close());
        }
        while self.closing.len() > OPEN_FILES / 2
            && let Some(closed) = self.closing.join_next().await
        {
            self.closed.push(closed??);
        }
        Ok(())
    }

    /// The rows of each partition, in their order and without the partition columns.
    fn split(&self, batch: &RecordBatch) -> Result<Vec<(Partition, RecordBatch)>> {
        let values = batch.project(&self.partitioning)?;
        let rows = batch.project(&self.stored)?;
        if self.partitioning.is_empty() {
            return Ok(vec![(Partition::new(), rows)]);
        }
        let converter = RowConverter::new(
            values.columns().iter().map(|column| SortField::new(column.data_type().clone())).collect(),
        )?;
        let keys = converter.convert_columns(values.columns())?;
        let mut groups = HashMap::<_, Vec<u32>, foldhash::fast::RandomState>::default();
        keys.iter().zip(0..).for_each(|(key, row)| groups.entry(key).or_default().push(row));
        let part = |members: Vec<u32>| {
            let first = members[0] as usize;
            let columns = values.schema_ref().fields().iter().zip(values.columns());
            let texts = columns.map(|(field, column)| partition::text(field, column, first));
            let rows = if members.len() == rows.num_rows() {
                rows.clone()
            } else {
                compacted(take_record_batch(&rows, &UInt32Array::from(members))?)?
            };
            Ok((texts.collect::<Result<_>>()?, rows))
        };
        groups.into_values().map(part).collect()
    }
}

/// A few rows must not keep the text of their whole batch alive while they wait.
fn compacted(rows: RecordBatch) -> Result<RecordBatch> {
    let columns = rows.columns().iter().map(kindling_base::exec::spool::compacted).collect();
    Ok(RecordBatch::try_new(rows.schema(), columns)?)
}

/// About the memory that `rows` keep. Views share their buffers, so only their own text is counted.
fn memory_size(rows: &RecordBatch) -> usize {
    let bytes = |column: &dyn Array| match column.as_string_view_opt() {
        Some(text) => {
            text.len() * size_of::<u128>() + text.total_buffer_bytes_used().min(text.get_buffer_memory_size())
        }
        None => column.get_array_memory_size(),
    };
    rows.columns().iter().map(|column| bytes(column)).sum()
}

#[cfg(test)]
mod tests {
    use datafusion::arrow::array::Int64Array;
    use datafusion::arrow::datatypes::{DataType, Field, Int64Type, Schema};
    use datafusion::object_store::ObjectStoreExt;
    use datafusion::object_store::memory::InMemory;
    use datafusion::parquet::arrow::arrow_reader::ParquetRecordBatchReaderBuilder;
    use kindling_base::storage;

    use super::*;
    use crate::delta::Layout;
    use crate::write::UncommittedFiles;
    use crate::write::target::FileSpec;

    const BATCH_ROWS: usize = 5_000;
    const BATCHES_PER_WRITER: usize = 4;
    const WRITERS: usize = 20;

    fn target(partition_columns: &[&str]) -> Target {
        let fields = ["id", "parity"].map(|name| Field::new(name, DataType::Int64, true));
        let layout = Layout {
            schema: Arc::new(Schema::new(fields.to_vec())),
            partition_columns: partition_columns.iter().map(|column| column.to_string()).collect(),
        };
        let spec = FileSpec { root: "table".into(), layout, key: Vec::new(), file_bytes: 32 << 20, indexed_columns: 2 };
        Target { spec: Arc::new(spec), store: Arc::new(InMemory::new()), uncommitted: UncommittedFiles::default() }
    }

    /// Has one writer absorb many small ones, which hold the ids from zero up, and reads its files back.
    async fn check_absorb(partition_columns: &[&str], expected_files: usize) {
        let target = target(partition_columns);
        let mut shared = Writer::new(&target).unwrap();
        let mut next_id = 0;
        for _ in 0..WRITERS {
            let mut small = Writer::new(&target).unwrap();
            for _ in 0..BATCHES_PER_WRITER {
                let ids = Int64Array::from_iter_values(next_id..next_id + BATCH_ROWS as i64);
                let parities = Int64Array::from_iter_values(ids.values().iter().map(|id| id % 2));
                let batch =
                    RecordBatch::try_new(target.spec.layout.schema.clone(), vec![Arc::new(ids), Arc::new(parities)]);
                small.write(&batch.unwrap()).await.unwrap();
                next_id += BATCH_ROWS as i64;
            }
            assert!(small.is_small());
            shared.absorb(small).await.unwrap();
            assert_eq!(shared.held_bytes, shared.held.values().map(|held| held.bytes).sum::<usize>());
        }
        let files = shared.finish().await.unwrap();
        assert_eq!(files.len(), expected_files);

        let mut ids: Vec<i64> = Vec::new();
        for file in files {
            let path = storage::below(&target.spec.root, &file.path).unwrap();
            let bytes = target.store.get(&path).await.unwrap().bytes().await.unwrap();
            let reader = ParquetRecordBatchReaderBuilder::try_new(bytes).unwrap();
            let sizes: Vec<_> = reader.metadata().row_groups().iter().map(|group| group.num_rows() as usize).collect();
            assert!(sizes[0] >= ROW_GROUP_ROWS, "{sizes:?}");
            assert!(sizes.iter().all(|&rows| rows < ROW_GROUP_ROWS + BATCH_ROWS), "{sizes:?}");
            for batch in reader.build().unwrap() {
                ids.extend(batch.unwrap().column(0).as_primitive::<Int64Type>().values().iter());
            }
        }
        ids.sort_unstable();
        assert!(ids.into_iter().eq(0..next_id), "rows were lost or repeated");
    }

    #[tokio::test]
    async fn absorbing_small_writers_bounds_the_row_groups_and_loses_no_row() {
        check_absorb(&[], 1).await;
        check_absorb(&["parity"], 2).await;
    }
}
