//! One Parquet file, written a row group at a time.
//!
//! The `parquet` crate writes the file, and the pages of floats, booleans, bytes and lists. Its
//! encoders take one value at a time, which would be half the cost of a run, so integers, dates,
//! decimals and text are encoded here, a whole column at once.

mod chunk;
mod packing;
mod values;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, RecordBatch};
use datafusion::arrow::datatypes::{DataType, SchemaRef};
use datafusion::parquet::arrow::ArrowWriter;
use datafusion::parquet::arrow::arrow_writer::{ArrowRowGroupWriterFactory, ArrowWriterOptions, compute_leaves};
use datafusion::parquet::basic::Compression;
use datafusion::parquet::file::metadata::ParquetMetaData;
use datafusion::parquet::file::properties::{EnabledStatistics, WriterProperties};
use datafusion::parquet::file::writer::SerializedFileWriter;

use crate::error::Result;

pub(super) struct ParquetFile {
    schema: SchemaRef,
    writer: SerializedFileWriter<Vec<u8>>,
    encoders: ArrowRowGroupWriterFactory,
}

impl ParquetFile {
    /// `schema` has storable types, and every field of it is nullable.
    pub(super) fn new(schema: SchemaRef) -> Result<Self> {
        let properties = WriterProperties::builder()
            .set_compression(Compression::SNAPPY)
            .set_statistics_enabled(EnabledStatistics::Chunk)
            .set_offset_index_disabled(true);
        // The table's schema is in its log. Arrow's own would name types that older readers lack.
        let options = ArrowWriterOptions::new().with_properties(properties.build()).with_skip_arrow_metadata(true);
        let (writer, encoders) =
            ArrowWriter::try_new_with_options(Vec::new(), schema.clone(), options)?.into_serialized_writer()?;
        Ok(Self { schema, writer, encoders })
    }

    pub(super) fn size(&self) -> u64 {
        self.writer.bytes_written() as u64
    }

    /// Adds `batches` as one row group, and returns the bytes of the file that are ready.
    pub(super) fn row_group(&mut self, batches: &[RecordBatch]) -> Result<Vec<u8>> {
        let layout = self.writer.schema_descr().clone();
        let encoders = self.encoders.create_column_writers(self.writer.flushed_row_groups().len())?;
        let mut leaves = encoders.into_iter().enumerate().peekable();
        let mut group = self.writer.next_row_group()?;
        for (at, field) in self.schema.fields().iter().enumerate() {
            let arrays: Vec<_> = batches.iter().map(|batch| batch.column(at).clone()).collect();
            let mut own: Vec<_> =
                std::iter::from_fn(|| leaves.next_if(|(leaf, _)| layout.get_column_root_idx(*leaf) == at)).collect();
            if let Some(flat) = flattened(field.data_type(), arrays.clone()) {
                for ((leaf, _), arrays) in own.iter().zip(flat) {
                    let (bytes, chunk) = chunk::encode(layout.column(*leaf), &arrays)?;
                    group.append_column(&bytes, chunk)?;
                }
                continue;
            }
            for array in &arrays {
                own.iter_mut()
                    .zip(compute_leaves(field, array)?)
                    .try_for_each(|((_, encoder), leaf)| encoder.write(&leaf))?;
            }
            own.into_iter().try_for_each(|(_, encoder)| encoder.close()?.append_to_row_group(&mut group))?;
        }
        group.close()?;
        Ok(std::mem::take(self.writer.inner_mut()))
    }

    /// The last bytes of the file, and its footer.
    pub(super) fn finish(&mut self) -> Result<(Vec<u8>, ParquetMetaData)> {
        let footer = self.writer.finish()?;
        Ok((std::mem::take(self.writer.inner_mut()), footer))
    }
}

/// The arrays of each leaf of a column, if all of them can be encoded here.
fn flattened(ty: &DataType, arrays: Vec<ArrayRef>) -> Option<Vec<Vec<ArrayRef>>> {
    match ty {
        DataType::Struct(fields) if arrays.iter().all(|array| array.null_count() == 0) => {
            let child = |at: usize| arrays.iter().map(|array| array.as_struct().column(at).clone()).collect();
            let leaves = fields.iter().enumerate().map(|(at, field)| flattened(field.data_type(), child(at)));
            Some(leaves.collect::<Option<Vec<_>>>()?.concat())
        }
        _ => values::is_supported(ty).then(|| vec![arrays]),
    }
}
