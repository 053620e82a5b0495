//! Writes one Parquet file, a row group at a time.
//!
//! The `parquet` crate writes the file, and the pages of floats, booleans, bytes and lists. Its
//! encoders take one value at a time, which would be half the cost of a run, so integers, dates,
//! decimals and text are encoded here, a whole column at once.

mod chunk;
mod packing;
#[cfg(test)]
mod tests;
mod values;

use arrow::array::{Array, ArrayRef, AsArray, RecordBatch};
use arrow::datatypes::{DataType, SchemaRef};
use parquet::arrow::ArrowWriter;
use parquet::arrow::arrow_writer::{ArrowRowGroupWriterFactory, ArrowWriterOptions, compute_leaves};
use parquet::basic::Compression;
use parquet::errors::Result;
use parquet::file::metadata::ParquetMetaData;
use parquet::file::properties::{EnabledStatistics, WriterProperties};
use parquet::file::writer::SerializedFileWriter;

/// A Parquet file that is being written. Its bytes are handed out as each row group is finished.
pub struct ParquetFile {
    schema: SchemaRef,
    writer: SerializedFileWriter<Vec<u8>>,
    encoders: ArrowRowGroupWriterFactory,
}

impl ParquetFile {
    /// Starts a file. `schema` has only types that Delta can store, and every field of it is nullable.
    pub fn new(schema: SchemaRef) -> Result<Self> {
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

    /// The bytes written so far.
    pub fn size(&self) -> u64 {
        self.writer.bytes_written() as u64
    }

    /// Adds `batches` as one row group, and returns the bytes of the file that are ready.
    pub fn row_group(&mut self, batches: &[RecordBatch]) -> Result<Vec<u8>> {
        let descriptor = self.writer.schema_descr().clone();
        let encoders = self.encoders.create_column_writers(self.writer.flushed_row_groups().len())?;
        let mut leaves = encoders.into_iter().enumerate().peekable();
        let mut group = self.writer.next_row_group()?;
        for (at, field) in self.schema.fields().iter().enumerate() {
            let arrays: Vec<_> = batches.iter().map(|batch| batch.column(at).clone()).collect();
            let mut column_leaves: Vec<_> =
                std::iter::from_fn(|| leaves.next_if(|(leaf, _)| descriptor.get_column_root_idx(*leaf) == at))
                    .collect();
            if let Some(arrays_by_leaf) = leaf_arrays(field.data_type(), arrays.clone()) {
                for ((leaf, _), arrays) in column_leaves.iter().zip(arrays_by_leaf) {
                    let (bytes, chunk) = chunk::encode(descriptor.column(*leaf), &arrays)?;
                    group.append_column(&bytes, chunk)?;
                }
                continue;
            }
            for array in &arrays {
                column_leaves
                    .iter_mut()
                    .zip(compute_leaves(field, array)?)
                    .try_for_each(|((_, encoder), leaf)| encoder.write(&leaf))?;
            }
            column_leaves.into_iter().try_for_each(|(_, encoder)| encoder.close()?.append_to_row_group(&mut group))?;
        }
        group.close()?;
        Ok(std::mem::take(self.writer.inner_mut()))
    }

    /// Ends the file, and returns its last bytes and its footer.
    pub fn finish(&mut self) -> Result<(Vec<u8>, ParquetMetaData)> {
        let footer = self.writer.finish()?;
        Ok((std::mem::take(self.writer.inner_mut()), footer))
    }
}

/// The arrays of each leaf of a column, if all of them can be encoded here.
fn leaf_arrays(ty: &DataType, arrays: Vec<ArrayRef>) -> Option<Vec<Vec<ArrayRef>>> {
    match ty {
        DataType::Struct(fields) if arrays.iter().all(|array| array.null_count() == 0) => {
            let child = |at: usize| arrays.iter().map(|array| array.as_struct().column(at).clone()).collect();
            let leaves = fields.iter().enumerate().map(|(at, field)| leaf_arrays(field.data_type(), child(at)));
            Some(leaves.collect::<Option<Vec<_>>>()?.concat())
        }
        _ => values::is_supported(ty).then(|| vec![arrays]),
    }
}
