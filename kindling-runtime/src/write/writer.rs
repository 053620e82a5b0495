//! Deals rows out to the table's partitions, gathers them into row groups, and rolls files.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use datafusion::arrow::array::{Array, AsArray, RecordBatch, UInt32Array};
use datafusion::arrow::compute::take_record_batch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::arrow::row::{RowConverter, SortField};
use datafusion::arrow::util::display::array_value_to_string;
use datafusion::common::runtime::JoinSet;
use deltalake::kernel::Add;

use super::data_file::{DataFile, Partition};
use super::target::Target;
use crate::error::Result;

const ROW_GROUP_ROWS: usize = 128 << 10;
/// What one writer may hold back, over all partitions.
const HELD_BYTES: usize = 96 << 20;
const OPEN_FILES: usize = 16;

pub(super) struct Writer {
    target: Target,
    /// The positions of the partition columns, and of those that go into files.
    partitioning: Vec<usize>,
    stored: Vec<usize>,
    file_schema: SchemaRef,
    held: BTreeMap<Partition, Held>,
    held_bytes: usize,
    open: BTreeMap<Partition, DataFile>,
    /// Files are synced while the next is encoded.
    closing: JoinSet<Result<Add>>,
    closed: Vec<Add>,
}

/// Rows that wait to make up a row group.
#[derive(Default)]
struct Held {
    batches: Vec<RecordBatch>,
    rows: usize,
    bytes: usize,
}

impl Writer {
    pub(super) fn new(target: &Target) -> Result<Self> {
        let schema = &target.form.layout.schema;
        let partitioning = target
            .form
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

    async fn hold(&mut self, parts: Vec<(Partition, RecordBatch)>) -> Result<()> {
        for (partition, rows) in parts {
            let (held, bytes) = (self.held.entry(partition.clone()).or_default(), footprint(&rows));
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

    /// Whether it holds so little that its rows had better share files with another writer's.
    pub(super) fn is_slight(&self) -> bool {
        self.open.is_empty() && self.held.values().map(|held| held.rows).sum::<usize>() < ROW_GROUP_ROWS / 4
    }

    /// Takes over what the slight writer `other` holds, and the files that it has made.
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

    /// Waits for the files that are being closed, so that none appears after the sweep.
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
        let is_full = file.size() >= self.target.form.file_bytes || self.open.len() >= OPEN_FILES;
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
        let (values, rows) = (batch.project(&self.partitioning)?, batch.project(&self.stored)?);
        if self.partitioning.is_empty() {
            return Ok(vec![(Partition::new(), rows)]);
        }
        let converter = RowConverter::new(
            values.columns().iter().map(|column| SortField::new(column.data_type().clone())).collect(),
        )?;
        let (keys, mut groups) = (
            converter.convert_columns(values.columns())?,
            HashMap::<_, Vec<u32>, foldhash::fast::RandomState>::default(),
        );
        keys.iter().zip(0..).for_each(|(key, row)| groups.entry(key).or_default().push(row));
        let part = |members: Vec<u32>| {
            let first = members[0] as usize;
            let texts = values
                .columns()
                .iter()
                .map(|column| column.is_valid(first).then(|| array_value_to_string(column, first)).transpose());
            let rows = if members.len() == rows.num_rows() {
                rows.clone()
            } else {
                compacted(take_record_batch(&rows, &UInt32Array::from(members))?)?
            };
            Ok((texts.collect::<Result<_, _>>()?, rows))
        };
        groups.into_values().map(part).collect()
    }
}

/// A few rows must not keep the text of their whole batch alive while they wait.
fn compacted(rows: RecordBatch) -> Result<RecordBatch> {
    let columns = rows.columns().iter().map(crate::engine::spool::compacted).collect();
    Ok(RecordBatch::try_new(rows.schema(), columns)?)
}

/// About the memory that `rows` keep. Views share their buffers, so only their own text is counted.
fn footprint(rows: &RecordBatch) -> usize {
    let bytes = |column: &dyn Array| match column.as_string_view_opt() {
        Some(text) => {
            text.len() * size_of::<u128>() + text.total_buffer_bytes_used().min(text.get_buffer_memory_size())
        }
        None => column.get_array_memory_size(),
    };
    rows.columns().iter().map(|column| bytes(column)).sum()
}
