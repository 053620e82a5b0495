//! Chooses an encoding for a column's values, from all the values of a row group.

use std::collections::HashMap;
use std::ops::Range;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, StringViewArray};
use datafusion::arrow::datatypes::{
    ArrowPrimitiveType, DataType, Date32Type, Decimal128Type, Int8Type, Int16Type, Int32Type, Int64Type,
    TimestampMicrosecondType,
};
use datafusion::parquet::basic::Encoding;
use datafusion::parquet::data_type::ByteArray;
use datafusion::parquet::file::statistics::{Statistics, ValueStatistics};
use foldhash::fast::RandomState;

use super::packing;

/// A dictionary is given up once it has this many entries, and more than half as many as there were values.
const TRIAL: usize = 4096;
const MOST_ENTRIES: usize = 1 << 15;
const MOST_DICTIONARY_BYTES: usize = 1 << 20;
/// Longer text is cut short in statistics.
const STATISTICS_BYTES: usize = 64;

/// The values of one column that are not null.
pub(super) enum Values<'a> {
    /// With the entries in the plain encoding, and their number.
    Dictionary {
        ids: Vec<u32>,
        entries: Vec<u8>,
        count: usize,
    },
    Integers {
        values: Vec<i64>,
        narrow: bool,
    },
    Texts(Vec<&'a [u8]>),
}

/// Whether [`Values`] can hold a column of this type.
pub(super) fn is_supported(ty: &DataType) -> bool {
    ty.is_signed_integer()
        || matches!(
            ty,
            DataType::Utf8View | DataType::Date32 | DataType::Timestamp(..) | DataType::Decimal128(..=18, _)
        )
}

impl<'a> Values<'a> {
    /// `narrow` tells whether integers are stored in 32 bits.
    pub(super) fn of(arrays: &'a [ArrayRef], narrow: bool) -> (Self, Statistics) {
        let nulls = arrays.iter().map(|array| array.null_count()).sum::<usize>();
        let count = arrays.iter().map(|array| array.len()).sum::<usize>() - nulls;
        let texts: Vec<_> = arrays.iter().filter_map(|array| array.as_string_view_opt()).collect();
        if !texts.is_empty() {
            return Self::of_texts(&texts, count, nulls as u64);
        }
        let mut values = Vec::with_capacity(count);
        for array in arrays {
            match array.data_type() {
                DataType::Int8 => gather::<Int8Type>(&mut values, array, i64::from),
                DataType::Int16 => gather::<Int16Type>(&mut values, array, i64::from),
                DataType::Int32 => gather::<Int32Type>(&mut values, array, i64::from),
                DataType::Date32 => gather::<Date32Type>(&mut values, array, i64::from),
                DataType::Timestamp(..) => gather::<TimestampMicrosecondType>(&mut values, array, i64::from),
                DataType::Decimal128(..) => gather::<Decimal128Type>(&mut values, array, |value| value as i64),
                _ => gather::<Int64Type>(&mut values, array, i64::from),
            }
        }
        let ends = values
            .first()
            .map(|&first| values.iter().fold((first, first), |(min, max), &value| (min.min(value), max.max(value))));
        let ((min, max), nulls) = (ends.unzip(), Some(nulls as u64));
        let statistics = match narrow {
            true => Statistics::int32(min.map(|min| min as i32), max.map(|max| max as i32), None, nulls, false),
            false => Statistics::int64(min, max, None, nulls, false),
        };
        let Some((ids, distinct)) = ends.and_then(|(min, max)| integer_dictionary(&values, min, max)) else {
            return (Self::Integers { values, narrow }, statistics);
        };
        let entries =
            distinct.iter().flat_map(|value| value.to_le_bytes().into_iter().take(if narrow { 4 } else { 8 }));
        (Self::Dictionary { ids, entries: entries.collect(), count: distinct.len() }, statistics)
    }

    fn of_texts(arrays: &[&'a StringViewArray], count: usize, nulls: u64) -> (Self, Statistics) {
        if let Some((ids, distinct)) = text_dictionary(arrays, count) {
            let mut entries = Vec::new();
            plain(&mut entries, &distinct);
            return (Self::Dictionary { ids, entries, count: distinct.len() }, text_statistics(&distinct, nulls));
        }
        let mut texts = Vec::with_capacity(count);
        arrays.iter().for_each(|array| texts.extend(array.iter().flatten().map(str::as_bytes)));
        let statistics = text_statistics(&texts, nulls);
        (Self::Texts(texts), statistics)
    }

    /// Adds the values at `range` to a page.
    pub(super) fn encode(&self, page: &mut Vec<u8>, range: Range<usize>) -> Encoding {
        match self {
            Self::Dictionary { ids, count, .. } => {
                let width = packing::width(*count as u64 - 1).max(1);
                page.push(width as u8);
                packing::hybrid(page, &ids[range], width);
                Encoding::RLE_DICTIONARY
            }
            Self::Integers { values, narrow } => {
                packing::deltas(page, &values[range], *narrow);
                Encoding::DELTA_BINARY_PACKED
            }
            Self::Texts(texts) => {
                plain(page, &texts[range]);
                Encoding::PLAIN
            }
        }
    }
}

fn gather<T: ArrowPrimitiveType>(values: &mut Vec<i64>, array: &ArrayRef, widen: impl Fn(T::Native) -> i64) {
    let array = array.as_primitive::<T>();
    match array.null_count() {
        0 => values.extend(array.values().iter().copied().map(widen)),
        _ => values.extend(array.iter().flatten().map(widen)),
    }
}

fn plain(out: &mut Vec<u8>, texts: &[&[u8]]) {
    out.reserve(texts.iter().map(|text| text.len() + 4).sum());
    for text in texts {
        out.extend_from_slice(&(text.len() as u32).to_le_bytes());
        out.extend_from_slice(text);
    }
}

fn is_hopeless(entries: usize, seen: usize) -> bool {
    entries > MOST_ENTRIES || (entries > TRIAL && entries * 2 > seen)
}

/// Each value's id, and the value of each id.
fn integer_dictionary(values: &[i64], min: i64, max: i64) -> Option<(Vec<u32>, Vec<i64>)> {
    // In a narrow range, a value's distance from the least can be its id, with no look-up at all.
    if max.abs_diff(min) < TRIAL.min(values.len().div_ceil(8)) as u64 {
        return Some((values.iter().map(|value| (value - min) as u32).collect(), (min..=max).collect()));
    }
    // Values that rise in small steps, as keys do, pack better as those steps.
    if values.is_sorted() && max.abs_diff(min) / 16 < values.len() as u64 {
        return None;
    }
    let (mut ids, mut distinct) = (Vec::with_capacity(values.len()), Vec::new());
    let mut known = HashMap::with_capacity_and_hasher(TRIAL.min(values.len()), RandomState::default());
    for block in values.chunks(1024) {
        ids.extend(block.iter().map(|&value| {
            *known.entry(value).or_insert_with(|| {
                distinct.push(value);
                distinct.len() as u32 - 1
            })
        }));
        if is_hopeless(distinct.len(), ids.len()) {
            return None;
        }
    }
    (distinct.len() * 2 <= values.len()).then_some((ids, distinct))
}

fn text_dictionary<'a>(arrays: &[&'a StringViewArray], count: usize) -> Option<(Vec<u32>, Vec<&'a [u8]>)> {
    let (mut ids, mut distinct, mut bytes) = (Vec::with_capacity(count), Vec::new(), 0);
    let mut known = HashMap::with_hasher(RandomState::default());
    for array in arrays {
        // Within an array, equal views are equal text. That settles constants, short codes and
        // whatever was read from a dictionary without a look at the text.
        let mut recent = [(u128::MAX, 0_u32); 256];
        let nulls = array.nulls().filter(|nulls| nulls.null_count() > 0);
        for (row, &view) in
            array.views().iter().enumerate().filter(|(row, _)| nulls.is_none_or(|nulls| nulls.is_valid(*row)))
        {
            let slot =
                &mut recent[((view as u64 ^ (view >> 64) as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 56) as usize];
            if slot.0 != view {
                let text = array.value(row).as_bytes();
                *slot = (view, *known.entry(text).or_insert(distinct.len() as u32));
                if slot.1 as usize == distinct.len() {
                    distinct.push(text);
                    bytes += text.len();
                    if is_hopeless(distinct.len(), ids.len()) || bytes > MOST_DICTIONARY_BYTES {
                        return None;
                    }
                }
            }
            ids.push(slot.1);
        }
    }
    (count > 0 && distinct.len() * 2 <= count).then_some((ids, distinct))
}

fn text_statistics(texts: &[&[u8]], nulls: u64) -> Statistics {
    let ends = texts.first().map(|&first| {
        // The first byte settles nearly every comparison, and costs no call.
        let below = |a: &[u8], b: &[u8]| a.first() <= b.first() && a < b;
        texts.iter().fold((first, first), |(min, max), &text| {
            (if below(text, min) { text } else { min }, if below(max, text) { text } else { max })
        })
    });
    let bound = |text: &[u8], upper: bool| {
        let text = String::from_utf8_lossy(text);
        let mut bound = text[..text.floor_char_boundary(STATISTICS_BYTES)].to_owned();
        if upper && bound.len() < text.len() {
            // It must stay above all that starts with it, even where the greatest character follows.
            let run = text[bound.len()..].chars().take_while(|&c| c == char::MAX).count();
            bound.extend(std::iter::repeat_n(char::MAX, run + 1));
        }
        ByteArray::from(bound.into_bytes())
    };
    let (min, max) = ends.unzip();
    let is_exact = |text: Option<&[u8]>| text.is_some_and(|text| text.len() <= STATISTICS_BYTES);
    let statistics = ValueStatistics::new(
        min.map(|min| bound(min, false)),
        max.map(|max| bound(max, true)),
        None,
        Some(nulls),
        false,
    );
    Statistics::ByteArray(statistics.with_min_is_exact(is_exact(min)).with_max_is_exact(is_exact(max)))
}
