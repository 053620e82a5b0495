//! Files are written with this crate, and read back with the `parquet` crate.

use std::sync::Arc;

use arrow::array::{
    BooleanArray, Decimal128Array, Float64Array, Int32Array, Int64Array, ListArray, StringViewArray, StructArray,
};
use arrow::buffer::NullBuffer;
use arrow::compute::{cast, concat, max, min};
use arrow::datatypes::{Field, Int64Type, Schema, TimeUnit};
use bytes::Bytes;
use parquet::arrow::arrow_reader::{ArrowReaderOptions, ParquetRecordBatchReaderBuilder};
use parquet::basic::Encoding;
use parquet::file::statistics::Statistics;

use super::*;

/// Lengths on both sides of the sizes of a miniblock, a block and a page.
const LENGTHS: [usize; 8] = [1, 2, 33, 128, 129, 130, 16_384, 17_001];
const NULL_PERCENTS: [u64; 4] = [0, 10, 99, 100];

/// A linear congruential generator, so that each run tests the same columns.
struct Random(u64);

impl Random {
    fn next(&mut self) -> u64 {
        self.0 = self.0.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1_442_695_040_888_963_407);
        self.0 ^ (self.0 >> 32)
    }

    /// A column of `rows` values, of which about `null_percent` in a hundred are null.
    fn column<T>(&mut self, rows: usize, null_percent: u64, value: impl Fn(usize, u64) -> T) -> Vec<Option<T>> {
        (0..rows).map(|row| (self.next() % 100 >= null_percent).then(|| value(row, self.next()))).collect()
    }
}

/// Writes the columns as two row groups of two batches each, and checks that they are read back as they were.
#[track_caller]
fn check_round_trip(columns: &[ArrayRef]) -> ParquetMetaData {
    let field = |(at, column): (usize, &ArrayRef)| Field::new(format!("c{at}"), column.data_type().clone(), true);
    let schema = Arc::new(Schema::new(columns.iter().enumerate().map(field).collect::<Vec<_>>()));
    let batch = RecordBatch::try_new(schema.clone(), columns.to_vec()).unwrap();
    let rows = batch.num_rows();
    let batches = [batch.slice(0, rows / 3), batch.slice(rows / 3, rows - rows / 3)];
    let mut file = ParquetFile::new(schema.clone()).unwrap();
    let mut bytes = file.row_group(&batches).unwrap();
    bytes.extend(file.row_group(&batches).unwrap());
    let (end, footer) = file.finish().unwrap();
    bytes.extend(end);
    assert_eq!(file.size(), bytes.len() as u64);

    let options = ArrowReaderOptions::new().with_schema(schema);
    let reader = ParquetRecordBatchReaderBuilder::try_new_with_options(Bytes::from(bytes), options).unwrap();
    let read = reader.with_batch_size(2 * rows).build().unwrap().next().unwrap().unwrap();
    for (found, column) in read.columns().iter().zip(columns) {
        let expected = concat(&[column, column]).unwrap();
        assert!(*found == expected, "{rows} rows of {} with {} nulls", column.data_type(), column.null_count());
    }
    footer
}

fn statistics(footer: &ParquetMetaData, column: usize) -> &Statistics {
    footer.row_group(0).column(column).statistics().unwrap()
}

/// Checks the round trip and the statistics of random columns of integers from `least` to `greatest`.
fn check_integers(least: i64, greatest: i64, to_column: impl Fn(&Int64Array) -> ArrayRef) {
    let span = i128::from(greatest) - i128::from(least) + 1;
    let any = |random: u64| (i128::from(least) + i128::from(random) % span) as i64;
    let mut random = Random(1);
    for rows in LENGTHS {
        for nulls in NULL_PERCENTS {
            let values = [
                random.column(rows, nulls, |_, random| any(random)),
                random.column(rows, nulls, |_, random| [least, greatest, 0, -1][random as usize % 4]),
                random.column(rows, nulls, |_, random| greatest - (random % 5) as i64),
                random.column(rows, nulls, |row, _| (least + 3 * row as i64).min(greatest)),
                random.column(rows, nulls, |_, _| least),
            ]
            .map(Int64Array::from);
            let footer = check_round_trip(&values.each_ref().map(&to_column));
            for (at, values) in values.iter().enumerate() {
                let bounds = match statistics(&footer, at) {
                    Statistics::Int32(found) => [found.min_opt(), found.max_opt()].map(|end| Some(i64::from(*end?))),
                    Statistics::Int64(found) => [found.min_opt().copied(), found.max_opt().copied()],
                    other => panic!("{other} are no statistics of integers"),
                };
                assert_eq!(bounds, [min(values), max(values)]);
                assert_eq!(statistics(&footer, at).null_count_opt(), Some(values.null_count() as u64));
            }
        }
    }
}

#[test]
fn integers_of_each_width_round_trip() {
    check_integers(i8::MIN.into(), i8::MAX.into(), |values| cast(values, &DataType::Int8).unwrap());
    check_integers(i16::MIN.into(), i16::MAX.into(), |values| cast(values, &DataType::Int16).unwrap());
    check_integers(i32::MIN.into(), i32::MAX.into(), |values| cast(values, &DataType::Int32).unwrap());
    check_integers(i64::MIN, i64::MAX, |values| Arc::new(values.clone()));
}

#[test]
fn dates_and_timestamps_round_trip() {
    let timestamp = DataType::Timestamp(TimeUnit::Microsecond, Some("+00:00".into()));
    check_integers(i32::MIN.into(), i32::MAX.into(), |values| cast(values, &DataType::Date32).unwrap());
    check_integers(i64::MIN, i64::MAX, |values| cast(values, &timestamp).unwrap());
}

#[test]
fn decimals_round_trip() {
    for precision in [1, 9, 10, 18] {
        let greatest = 10_i64.pow(precision.into()) - 1;
        check_integers(-greatest, greatest, |values| {
            let decimals: Decimal128Array = values.unary(i128::from);
            Arc::new(decimals.with_precision_and_scale(precision, 1).unwrap())
        });
    }
}

#[test]
fn text_round_trips() {
    let words = ["", "a", "é", "twelve bytes", "thirteen bytes", "\u{10ffff}"];
    let mut random = Random(2);
    for rows in LENGTHS {
        for nulls in NULL_PERCENTS {
            let values = [
                random.column(rows, nulls, |_, random| words[random as usize % words.len()].to_owned()),
                random.column(rows, nulls, |_, random| format!("a shared prefix {}", random % 700)),
                random.column(rows, nulls, |_, random| format!("{:x}", random >> (random % 64))),
            ];
            let footer = check_round_trip(&values.clone().map(|texts| Arc::new(StringViewArray::from(texts)) as _));
            for (at, values) in values.iter().enumerate() {
                let texts = || values.iter().flatten().map(String::as_bytes);
                assert_eq!(statistics(&footer, at).min_bytes_opt(), texts().min());
                assert_eq!(statistics(&footer, at).max_bytes_opt(), texts().max());
                assert_eq!(statistics(&footer, at).null_count_opt(), Some((rows - texts().count()) as u64));
            }
        }
    }
}

#[test]
fn nested_columns_and_those_of_the_library_keep_their_places() {
    let mut random = Random(3);
    let rows = 300;
    let integers: ArrayRef = Arc::new(Int32Array::from(random.column(rows, 10, |_, random| random as i32)));
    let floats: ArrayRef = Arc::new(Float64Array::from(random.column(rows, 10, |_, random| random as f64)));
    let lists = random.column(rows, 10, |row, random| vec![Some(random as i64); row % 3]);
    let record = |children: [&ArrayRef; 2], nulls: Option<NullBuffer>| -> ArrayRef {
        let field = |(name, child): (&str, &ArrayRef)| Field::new(name, child.data_type().clone(), true);
        let fields = ["a", "b"].into_iter().zip(children).map(field).collect();
        Arc::new(StructArray::new(fields, children.map(Arc::clone).to_vec(), nulls))
    };
    check_round_trip(&[
        Arc::new(ListArray::from_iter_primitive::<Int64Type, _, _>(lists)),
        record([&integers, &record([&integers, &integers], None)], None),
        record([&integers, &floats], None),
        record([&integers, &integers], Some((0..rows).map(|row| row % 7 != 0).collect())),
        Arc::new(BooleanArray::from(random.column(rows, 10, |_, random| random % 2 == 0))),
        Arc::new(Decimal128Array::from(random.column(rows, 10, |_, random| i128::from(random) << 50))),
        integers.clone(),
    ]);
}

#[test]
fn the_encoding_suits_the_values() {
    let encoding = |column: ArrayRef| {
        let footer = check_round_trip(&[column]);
        let used: Vec<_> = footer.row_group(0).column(0).encodings().collect();
        [Encoding::RLE_DICTIONARY, Encoding::DELTA_BINARY_PACKED, Encoding::PLAIN]
            .into_iter()
            .find(|encoding| used.contains(encoding))
    };
    let integers = |value: fn(i64) -> i64| Arc::new(Int64Array::from_iter_values((0..1000).map(value)));
    let texts =
        |count: i64| Arc::new(StringViewArray::from_iter_values((0..1000).map(|row| (row % count).to_string())));
    assert_eq!(encoding(integers(|row| row)), Some(Encoding::DELTA_BINARY_PACKED));
    assert_eq!(encoding(integers(|row| row % 3 * 1_000_000)), Some(Encoding::RLE_DICTIONARY));
    assert_eq!(encoding(texts(3)), Some(Encoding::RLE_DICTIONARY));
    assert_eq!(encoding(texts(1000)), Some(Encoding::PLAIN));
}

#[test]
fn shortened_statistics_still_bound_long_text() {
    for text in ["x".repeat(200), "€".repeat(70), format!("{}\u{10ffff}\u{10ffff}z{}", "x".repeat(64), "y".repeat(99))]
    {
        let footer = check_round_trip(&[Arc::new(StringViewArray::from(vec![text.as_str()]))]);
        let found = statistics(&footer, 0);
        let lower = std::str::from_utf8(found.min_bytes_opt().unwrap()).unwrap();
        let upper = std::str::from_utf8(found.max_bytes_opt().unwrap()).unwrap();
        assert!(lower < text.as_str() && text.as_str() < upper, "{text}");
        assert!(lower.len() <= 64 && upper.len() < 80, "{text}");
        assert!(!found.min_is_exact() && !found.max_is_exact());
    }
}
