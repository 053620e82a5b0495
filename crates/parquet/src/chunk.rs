//! Encodes one column of one row group as pages.

use arrow::array::{Array, ArrayRef};
use bytes::Bytes;
use parquet::basic::{Compression, Encoding, Type};
use parquet::column::page::{CompressedPage, Page, PageWriter};
use parquet::column::writer::ColumnCloseResult;
use parquet::errors::Result;
use parquet::file::metadata::ColumnChunkMetaData;
use parquet::file::writer::{SerializedPageWriter, TrackedWrite};
use parquet::schema::types::ColumnDescPtr;

use crate::packing;
use crate::values::Values;

const PAGE_ROWS: usize = 16 << 10;

/// Encodes `arrays`, which are in no list and in no struct that has nulls.
pub(crate) fn encode(column: ColumnDescPtr, arrays: &[ArrayRef]) -> Result<(Bytes, ColumnCloseResult)> {
    let (values, statistics) = Values::of(arrays, column.physical_type() == Type::INT32);
    let rows: usize = arrays.iter().map(|array| array.len()).sum();
    let present = column.max_def_level() as u32;
    let mut levels = Vec::new();
    if statistics.null_count_opt() != Some(0) {
        arrays
            .iter()
            .for_each(|array| levels.extend((0..array.len()).map(|row| present - u32::from(array.is_null(row)))));
    }

    let mut sink = TrackedWrite::new(Vec::new());
    let mut pages = Pages {
        writer: SerializedPageWriter::new(&mut sink),
        snappy: snap::raw::Encoder::new(),
        written: 0,
        uncompressed: 0,
    };
    let mut encodings = vec![Encoding::RLE];
    if let Values::Dictionary { entries, count, .. } = &values {
        pages.write(entries, |buf| Page::DictionaryPage {
            buf,
            num_values: *count as u32,
            encoding: Encoding::PLAIN,
            is_sorted: false,
        })?;
        encodings.push(Encoding::PLAIN);
    }
    let first_data_page = pages.written;
    let mut page = Vec::new();
    let mut done = 0;
    for start in (0..rows).step_by(PAGE_ROWS) {
        let end = rows.min(start + PAGE_ROWS);
        let width = packing::width(present.into());
        // The levels come first, after their length in bytes.
        page.splice(.., [0; 4]);
        let count = if let Some(levels) = levels.get(start..end) {
            packing::hybrid(&mut page, levels, width);
            levels.iter().filter(|&&level| level == present).count()
        } else {
            packing::run(&mut page, present, end - start, width);
            end - start
        };
        let length = page.len() as u32 - 4;
        page[..4].copy_from_slice(&length.to_le_bytes());
        let encoding = values.encode(&mut page, done..done + count);
        done += count;
        let num_values = (end - start) as u32;
        let levels = Encoding::RLE;
        pages.write(&page, |buf| Page::DataPage {
            buf,
            num_values,
            encoding,
            def_level_encoding: levels,
            rep_level_encoding: levels,
            statistics: None,
        })?;
        encodings.push(encoding);
    }

    let metadata = ColumnChunkMetaData::builder(column)
        .set_compression(Compression::SNAPPY)
        .set_encodings(encodings)
        .set_num_values(rows as i64)
        .set_total_compressed_size(pages.written)
        .set_total_uncompressed_size(pages.uncompressed)
        .set_dictionary_page_offset((first_data_page > 0).then_some(0))
        .set_data_page_offset(first_data_page)
        .set_statistics(statistics)
        .build()?;
    let bytes = Bytes::from(sink.into_inner()?);
    let bytes_written = bytes.len() as u64;
    let rows_written = rows as u64;
    Ok((
        bytes,
        ColumnCloseResult {
            bytes_written,
            rows_written,
            metadata,
            bloom_filter: None,
            column_index: None,
            offset_index: None,
        },
    ))
}

/// Compresses and writes pages, and counts their bytes.
struct Pages<'a> {
    writer: SerializedPageWriter<'a, Vec<u8>>,
    snappy: snap::raw::Encoder,
    written: i64,
    uncompressed: i64,
}

impl Pages<'_> {
    fn write(&mut self, content: &[u8], page: impl FnOnce(Bytes) -> Page) -> Result<()> {
        let compressed =
            self.snappy.compress_vec(content).map_err(|error| parquet::errors::ParquetError::External(error.into()))?;
        let sizes = self.writer.write_page(CompressedPage::new(page(compressed.into()), content.len()))?;
        self.written += sizes.compressed_size as i64;
        self.uncompressed += sizes.uncompressed_size as i64;
        Ok(())
    }
}
