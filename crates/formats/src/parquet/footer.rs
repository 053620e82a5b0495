//! A Parquet file's footer, with the corrections that it needs before its rows are read.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, FieldRef, Fields, Schema, TimeUnit};
use datafusion::datasource::file_format::parquet::transform_schema_to_view;
use datafusion::parquet::arrow::arrow_reader::{ArrowReaderMetadata, ArrowReaderOptions};
use datafusion::parquet::basic::Type;
use datafusion::parquet::file::metadata::{FileMetaData, ParquetMetaData};
use deltalake::logstore::parquet_reader::ParquetObjectReader;
use kindling_base::error::{Error, ErrorKind, Result};
use kindling_base::types;

use crate::files::listing::SourceFile;
use crate::scan::Scan;

pub(super) fn reader(scan: &Scan, file: &SourceFile) -> ParquetObjectReader {
    ParquetObjectReader::new(scan.store.clone(), file.meta.location.clone()).with_file_size(file.meta.size)
}

pub(super) fn footer(scan: &Scan, file: &SourceFile) -> Result<ArrowReaderMetadata> {
    let footer =
        scan.runtime.block_on(ArrowReaderMetadata::load_async(&mut reader(scan, file), ArrowReaderOptions::new()));
    let footer = footer.map_err(|error| Error::from(error).within("this is not a whole Parquet file"))?;
    let metadata = with_true_row_count(footer.metadata())?;
    let mut is_int96 = footer.parquet_schema().columns().iter().map(|column| column.physical_type() == Type::INT96);
    let fields: Fields = footer.schema().fields().iter().map(|field| int96_as_micros(field, &mut is_int96)).collect();
    let is_unchanged = fields == *footer.schema().fields();
    let schema = Schema::new_with_metadata(fields, footer.schema().metadata().clone());
    let with = |schema| {
        ArrowReaderMetadata::try_new(metadata.clone(), ArrowReaderOptions::new().with_schema(Arc::new(schema)))
    };
    // With views, text is read without a copy.
    match with(transform_schema_to_view(&schema)) {
        Ok(footer) => Ok(footer),
        Err(_) if is_unchanged => Ok(ArrowReaderMetadata::try_new(metadata.clone(), ArrowReaderOptions::new())?),
        Err(_) => with(schema).map_err(|error| {
            Error::from(error).within("its INT96 timestamps cannot be read; write them as microseconds")
        }),
    }
}

/// Some writers leave the file's total at 0. The reader cuts its batches to that total, and would give no rows.
fn with_true_row_count(metadata: &Arc<ParquetMetaData>) -> Result<Arc<ParquetMetaData>> {
    let mut rows = 0_i64;
    for group in metadata.row_groups() {
        // A value of a column that is in no list is one row.
        let mut flat = group.columns().iter().filter(|column| column.column_descr().max_rep_level() == 0);
        if group.num_rows() < 0 || flat.any(|column| column.num_values() > group.num_rows()) {
            let problem = "its footer counts fewer rows in a row group than the group has; write the file again";
            return Err(ErrorKind::Refused.error(problem));
        }
        rows = rows.saturating_add(group.num_rows());
    }
    let stated = metadata.file_metadata();
    if stated.num_rows() == rows {
        return Ok(metadata.clone());
    }
    if stated.num_rows() > rows {
        return Err(ErrorKind::Refused.error(format!(
            "its footer counts {} rows and its row groups {rows}, so some may be lost; write the file again",
            stated.num_rows()
        )));
    }
    let corrected = FileMetaData::new(
        stated.version(),
        rows,
        stated.created_by().map(str::to_owned),
        stated.key_value_metadata().cloned(),
        stated.schema_descr_ptr(),
        stated.column_orders().cloned(),
    );
    Ok(Arc::new(ParquetMetaData::new(corrected, metadata.row_groups().to_vec())))
}

/// Reads Spark's 96-bit timestamps as microseconds, at any depth. As nanoseconds they wrap outside 1677 to 2262.
///
/// `is_int96` tells of each of the file's leaf columns in turn, which are in the order of the schema's leaves.
fn int96_as_micros(field: &FieldRef, is_int96: &mut dyn Iterator<Item = bool>) -> FieldRef {
    let ty = match field.data_type() {
        DataType::Struct(fields) => {
            DataType::Struct(fields.iter().map(|field| int96_as_micros(field, is_int96)).collect())
        }
        DataType::List(item) => DataType::List(int96_as_micros(item, is_int96)),
        DataType::LargeList(item) => DataType::LargeList(int96_as_micros(item, is_int96)),
        DataType::ListView(item) => DataType::ListView(int96_as_micros(item, is_int96)),
        DataType::LargeListView(item) => DataType::LargeListView(int96_as_micros(item, is_int96)),
        DataType::FixedSizeList(item, size) => DataType::FixedSizeList(int96_as_micros(item, is_int96), *size),
        DataType::Map(entries, sorted) => DataType::Map(int96_as_micros(entries, is_int96), *sorted),
        leaf => match (is_int96.next(), leaf) {
            // Another unit comes from the writer's own Arrow schema, which also knows whether there is a zone.
            (Some(true), DataType::Timestamp(unit, _)) if *unit != TimeUnit::Nanosecond => leaf.clone(),
            (Some(true), _) => types::timestamp(),
            _ => leaf.clone(),
        },
    };
    Arc::new(field.as_ref().clone().with_data_type(ty))
}

#[cfg(test)]
mod tests {
    use datafusion::arrow::array::{ArrayRef, Int64Array, NullArray, RecordBatch, Time32SecondArray};
    use datafusion::arrow::datatypes::Field;
    use datafusion::parquet::arrow::ArrowWriter;
    use datafusion::parquet::data_type::{Int96, Int96Type};
    use datafusion::parquet::file::writer::SerializedFileWriter;
    use datafusion::parquet::schema::parser::parse_message_type;
    use kindling_core::source::Format;

    use super::*;

    fn file(name: &str, column: ArrayRef) -> Vec<u8> {
        let batch = RecordBatch::try_from_iter([(name, column)]).unwrap();
        let mut writer = ArrowWriter::try_new(Vec::new(), batch.schema(), None).unwrap();
        writer.write(&batch).unwrap();
        writer.into_inner().unwrap()
    }

    fn undeclared() -> Scan {
        Scan::for_test(Format::Parquet, Vec::new())
    }

    #[test]
    fn the_row_groups_are_believed_over_a_low_total() {
        let mut bytes = file("n", Arc::new(Int64Array::from(vec![7, 8])));
        // In the footer, the total is a zigzag integer that the list of row groups follows.
        let total = memchr::memmem::rfind(&bytes, &[0x16, 4, 0x19, 0x1c]).unwrap() + 1;
        bytes[total] = 0;
        undeclared().check_read("a.parquet", &bytes, "n / 7 / 8", "");
        bytes[total] = 6;
        undeclared().check_refused("a.parquet", &bytes, "counts 3 rows and its row groups 2");
    }

    #[test]
    fn types_that_delta_lacks_reach_the_pipe() {
        undeclared().check_read("a.parquet", file("gap", Arc::new(NullArray::new(1))), "gap / -", "");
        let times = file("at", Arc::new(Time32SecondArray::from(vec![3660])));
        undeclared().check_read("a.parquet", &times, "at / 01:01:00", "");
        let as_text = Scan::for_test(Format::Parquet, vec![Field::new("at", types::TEXT, true)]);
        as_text.check_read("a.parquet", &times, "at / 01:01:00", "");
    }

    #[test]
    fn int96_keeps_its_year_in_lists_and_maps() {
        const FIRST_DAY: u32 = 1_721_426;
        const LAST_DAY: u32 = 5_373_484;
        let schema = "message m {
            required group old (LIST) { repeated int96 array; }
            required group pairs (MAP) { repeated group key_value { required int96 key; required int96 value; } }
        }";
        let schema = parse_message_type(schema).unwrap();
        let mut writer = SerializedFileWriter::new(Vec::new(), schema.into(), Default::default()).unwrap();
        let mut group = writer.next_row_group().unwrap();
        for day in [FIRST_DAY, FIRST_DAY, LAST_DAY] {
            let mut column = group.next_column().unwrap().unwrap();
            column.typed::<Int96Type>().write_batch(&[Int96::from(vec![0, 0, day])], Some(&[1]), Some(&[0])).unwrap();
            column.close().unwrap();
        }
        group.close().unwrap();
        let expected = "old|pairs / [0001-01-01T00:00:00Z]|{0001-01-01T00:00:00Z: 9999-12-31T00:00:00Z}";
        undeclared().check_read("a.parquet", writer.into_inner().unwrap(), expected, "");
    }
}
