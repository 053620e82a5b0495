//! Chooses an encoding for a column's values, from all the values of a row group.

use std::collections::HashMap;
use std::ops::Range;

use arrow::array::{Array, ArrayRef, AsArray, StringViewArray};
use arrow::datatypes::{
    ArrowPrimitiveType, DataType, Date32Type, Decimal128Type, Int8Type, Int16Type, Int32Type, Int64Type,
    TimestampMicrosecondType,
};
use foldhash::fast::RandomState;
use parquet::basic::Encoding;
use parquet::data_type::ByteArray;
use parquet::file::statistics::{Statistics, ValueStatistics};

use crate::packing;

/// A dictionary is given up once it has this many entries, and more than half as many as there were values.
const TRIAL_ENTRIES: usize = 4096;
const MAX_DICTIONARY_ENTRIES: usize = 1 << 15;
const MAX_DICTIONARY_BYTES: usize = 1 << 20;
/// Longer text is cut short in statistics.
const STATISTICS_BYTES: usize = 64;

/// The values of one column that are not null.
pub(crate) enum Values<'a> {
    /// An id for each value, the dictionary's entries in the plain encoding, and their number.
    Dictionary {
        ids: Vec<u32>,
        entries: Vec<u8>,
        count: usize,
    },
    Integers {
        values: Vec<i64>,
        is_int32: bool,
    },
    Texts(Vec<&'a [u8]>),
}

/// Whether [`Values`] can hold a column of this type.
pub(crate) fn is_supported(ty: &DataType) -> bool {
    ty.is_signed_integer()
        || matches!(
            ty,
            DataType::Utf8View | DataType::Date32 | DataType::Timestamp(..) | DataType::Decimal128(..=18, _)
        )
}

impl<'a> Values<'a> {
    /// Chooses the encoding of `arrays`, and computes their statistics. `is_int32` tells whether integers are stored in
    /// 32 bits.
    pub(crate) fn of(arrays: &'a [ArrayRef], is_int32: bool) -> (Self, Statistics) {
        let nulls = arrays.iter().map(|array| array.null_count()).sum::<usize>();
        let count = arrays.iter().map(|array| array.len()).sum::<usize>() - nulls;
        let texts: Vec<_> = arrays.iter().filter_map(|array| array.as_string_view_opt()).collect();
        if !texts.is_empty() {
            return Self::of_texts(&texts, count, nulls as u64);
        }
        let mut values = Vec::with_capacity(count);
        for array in arrays {
            match array.data_type() {
                DataType::Int8 => extend_widened::<Int8Type>(&mut values, array, i64::from),
                DataType::Int16 => extend_widened::<Int16Type>(&mut values, array, i64::from),
                DataType::Int32 => extend_widened::<Int32Type>(&mut values, array, i64::from),
                DataType::Date32 => extend_widened::<Date32Type>(&mut values, array, i64::from),
                DataType::Timestamp(..) => extend_widened::<TimestampMicrosecondType>(&mut values, array, i64::from),
                DataType::Decimal128(..) => extend_widened::<Decimal128Type>(&mut values, array, |value| value as i64),
                _ => extend_widened::<Int64Type>(&mut values, array, i64::from),
            }
        }
        let min_max = values
            .first()
            .map(|&first| values.iter().fold((first, first), |(min, max), &value| (min.min(value), max.max(value))));
        let (min, max) = min_max.unzip();
        let nulls = Some(nulls as u64);
        let statistics = match is_int32 {
            true => Statistics::int32(min.map(|min| min as i32), max.map(|max| max as i32), None, nulls, false),
            false => Statistics::int64(min, max, None, nulls, false),
        };
        let Some((ids, distinct)) = min_max.and_then(|(min, max)| integer_dictionary(&values, min, max)) else {
            return (Self::Integers { values, is_int32 }, statistics);
        };
        let entries =
            distinct.iter().flat_map(|value| value.to_le_bytes().into_iter().take(if is_int32 { 4 } else { 8 }));
        (Self::Dictionary { ids, entries: entries.collect(), count: distinct.len() }, statistics)
    }

    fn of_texts(arrays: &[&'a StringViewArray], count: usize, nulls: u64) -> (Self, Statistics) {
        if let Some((ids, distinct)) = text_dictionary(arrays, count) {
            let mut entries = Vec::new();
            write_plain(&mut entries, &distinct);
            return (Self::Dictionary { ids, entries, count: distinct.len() }, text_statistics(&distinct, nulls));
        }
        let mut texts = Vec::with_capacity(count);
        arrays.iter().for_each(|array| texts.extend(array.iter().flatten().map(str::as_bytes)));
        let statistics = text_statistics(&texts, nulls);
        (Self::Texts(texts), statistics)
    }

    /// Adds the values at `range` to a page.
    pub(crate) fn encode(&self, page: &mut Vec<u8>, range: Range<usize>) -> Encoding {
        match self {
            Self::Dictionary { ids, count, .. } => {
                let width = packing::width(*count as u64 - 1).max(1);
                page.push(width as u8);
                packing::hybrid(page, &ids[range], width);
                Encoding::RLE_DICTIONARY
            }
            Self::Integers { values, is_int32 } => {
                packing::deltas(page, &values[range], *is_int32);
                Encoding::DELTA_BINARY_PACKED
            }
            Self::Texts(texts) => {
                write_plain(page, &texts[range]);
                Encoding::PLAIN
            }
        }
    }
}

fn extend_widened<T: ArrowPrimitiveType>(values: &mut Vec<i64>, array: &ArrayRef, widen: impl Fn(T::Native) -> i64) {
    let array = array.as_primitive::<T>();
    match array.null_count() {
        0 => values.extend(array.values().iter().copied().map(widen)),
        _ => values.extend(array.iter().flatten().map(widen)),
    }
}

fn write_plain(out: &mut Vec<u8>, texts: &[&[u8]]) {
    out.reserve(texts.iter().map(|text| text.len() + 4).sum());
    for text in texts {
        out.extend_from_slice(&(text.len() as u32).to_le_bytes());
        out.extend_from_slice(text);
    }
}

fn has_too_many_entries(entries: usize, seen: usize) -> bool {
    entries > MAX_DICTIONARY_ENTRIES || (entries > TRIAL_ENTRIES && entries * 2 > seen)
}

/// Each value's id and the value of each id, or `None` if a dictionary would not pay.
fn integer_dictionary(values: &[i64], min: i64, max: i64) -> Option<(Vec<u32>, Vec<i64>)> {
    // In a narrow range, a value's distance from the least can be its id, with no look-up at all.
    if max.abs_diff(min) < TRIAL_ENTRIES.min(values.len().div_ceil(8)) as u64 {
        return Some((values.iter().map(|value| (value - min) as u32).collect(), (min..=max).collect()));
    }
    // Values that rise in small steps, as keys do, pack better as those steps.
    if values.is_sorted() && max.abs_diff(min) / 16 < values.len() as u64 {
        return None;
    }
    let mut ids = Vec::with_capacity(values.len());
    let mut distinct = Vec::new();
    let mut known = HashMap::with_capacity_and_hasher(TRIAL_ENTRIES.min(values.len()), RandomState::default());
    for block in values.chunks(1024) {
        ids.extend(block.iter().map(|&value| {
            *known.entry(value).or_insert_with(|| {
                distinct.push(value);
                distinct.len() as u32 - 1
            })
        }));
        if has_too_many_entries(distinct.len(), ids.len()) {
            return None;
        }
    }
    (distinct.len() * 2 <= values.len()).then_some((ids, distinct))
}

fn text_dictionary<'a>(arrays: &[&'a StringViewArray], count: usize) -> Option<(Vec<u32>, Vec<&'a [u8]>)> {
    let mut ids = Vec::with_capacity(count);
    let mut distinct = Vec::new();
    let mut bytes = 0;
    let mut known = HashMap::with_hasher(RandomState::default());
    for array in arrays {
        // Within an array, equal views are equal text. So constants, short codes and values that were read from a
        // dictionary get their ids without their text being hashed.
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
                    if has_too_many_entries(distinct.len(), ids.len()) || bytes > MAX_DICTIONARY_BYTES {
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
    let min_max = texts.first().map(|&first| {
        // The first byte decides nearly every comparison, and costs no call.
        let below = |a: &[u8], b: &[u8]| a.first() <= b.first() && a < b;
        texts.iter().fold((first, first), |(min, max), &text| {
            (if below(text, min) { text } else { min }, if below(max, text) { text } else { max })
        })
    });
    let bound = |text: &[u8], upper: bool| {
        let text = String::from_utf8_lossy(text);
        let mut bound = text[..text.floor_char_boundary(STATISTICS_BYTES)].to_owned();
        if upper && bound.len() < text.len() {
            // An upper bound must stay above all text that starts with it, even where the greatest character follows.
            let run = text[bound.len()..].chars().take_while(|&c| c == char::MAX).count();
            bound.extend(std::iter::repeat_n(char::MAX, run + 1));
        }
        ByteArray::from(bound.into_bytes())
    };
    let (min, max) = min_max.unzip();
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
