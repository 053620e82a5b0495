//! The parts of row rules that DataFusion has no function for.

use std::sync::{Arc, OnceLock};

use datafusion::arrow::array::{Array, ArrayRef, AsArray, BooleanArray, ListBuilder, StringViewBuilder};
use datafusion::arrow::compute::cast;
use datafusion::arrow::compute::kernels::length::length;
use datafusion::arrow::datatypes::{DataType, Field};
use datafusion::arrow::row::{RowConverter, SortField};
use kindling_base::error::{Error, Result};
use kindling_base::exec::Function;
use kindling_base::types;
use regex::Regex;
use serde::{Deserialize, Serialize};
use twox_hash::XxHash3_128;

/// True for text that a pattern does not match.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Mismatches {
    pattern: String,
    #[serde(skip)]
    regex: OnceLock<Result<Regex>>,
}

impl Mismatches {
    pub(super) fn new(pattern: &str) -> Result<Self> {
        let mismatches = Self { pattern: pattern.to_owned(), regex: OnceLock::new() };
        mismatches.regex().map(|_| mismatches)
    }

    /// A clone has a cache of its own, for which threads would otherwise contend.
    fn regex(&self) -> Result<Regex> {
        self.regex.get_or_init(|| Regex::new(&self.pattern).map_err(Error::other)).clone()
    }
}

impl Function for Mismatches {
    fn call(&self, arrays: &[ArrayRef]) -> Result<ArrayRef> {
        let regex = self.regex()?;
        let text = cast(&arrays[0], &types::TEXT)?;
        Ok(Arc::new(BooleanArray::from_unary(text.as_string_view(), |text| !regex.is_match(text))))
    }
}

/// The number of bytes, or of items in a list.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Length;

impl Function for Length {
    fn call(&self, arrays: &[ArrayRef]) -> Result<ArrayRef> {
        Ok(cast(&length(&arrays[0])?, &DataType::Int64)?)
    }
}

/// True for this share of the keys, so that all rows of a key are in the sample or none is.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Sample(u32);

impl Sample {
    pub(super) fn new(share: f64) -> Self {
        Self((share * f64::from(u32::MAX)) as u32)
    }
}

impl Function for Sample {
    fn call(&self, arrays: &[ArrayRef]) -> Result<ArrayRef> {
        let converter =
            RowConverter::new(arrays.iter().map(|array| SortField::new(array.data_type().clone())).collect())?;
        let keys = converter.convert_columns(arrays)?;
        Ok(Arc::new(
            keys.iter().map(|key| XxHash3_128::oneshot(key.as_ref()) as u32 <= self.0).collect::<BooleanArray>(),
        ))
    }
}

/// [`failed_rules`] of the lists in its first argument, and of a verdict for each of these names.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Tags(pub(super) Vec<String>);

impl Function for Tags {
    fn call(&self, arrays: &[ArrayRef]) -> Result<ArrayRef> {
        let verdicts: Vec<_> =
            self.0.iter().zip(&arrays[1..]).map(|(name, fails)| (name.as_str(), fails.as_boolean())).collect();
        Ok(failed_rules(Some(&arrays[0]), &verdicts, 0..arrays[0].len()))
    }
}

/// For each of `rows`, the names in the lists `earlier`, and then those of the checks it fails.
pub(super) fn failed_rules(
    earlier: Option<&ArrayRef>,
    verdicts: &[(&str, &BooleanArray)],
    rows: impl Iterator<Item = usize>,
) -> ArrayRef {
    let mut lists = ListBuilder::new(StringViewBuilder::new()).with_field(Field::new("element", types::TEXT, true));
    for row in rows {
        if let Some(earlier) = earlier.filter(|earlier| earlier.is_valid(row)) {
            lists.values().extend(earlier.as_list::<i32>().value(row).as_string_view());
        }
        let failed = verdicts.iter().filter(|(_, fails)| fails.is_valid(row) && fails.value(row));
        lists.append_value(failed.map(|(name, _)| Some(name)));
    }
    Arc::new(lists.finish())
}
