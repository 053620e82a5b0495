//! The aggregates that choose one of their values by its rank: `mode`, `percentile_disc`, and `min_by` as a window.

use std::collections::BTreeMap;
use std::sync::{Arc, LazyLock};

use datafusion::arrow::array::{Array, ArrayRef, AsArray, Int64Array, LargeBinaryArray, RecordBatch};
use datafusion::arrow::compute::SortOptions;
use datafusion::arrow::datatypes::{DataType, Field, FieldRef, Int64Type, Schema};
use datafusion::arrow::row::{RowConverter, SortField};
use datafusion::common::utils::SingleRowListArrayBuilder;
use datafusion::common::{Result, ScalarValue, plan_err};
use datafusion::logical_expr::function::{AccumulatorArgs, StateFieldsArgs};
use datafusion::logical_expr::{Accumulator, AggregateUDF, AggregateUDFImpl, ColumnarValue, Signature, Volatility};

use crate::dialect::Dialect;

pub(super) fn register(dialect: &mut Dialect) {
    for choice in [Choice::MostFrequent, Choice::Percentile, Choice::First] {
        let both = [false, true].map(|is_descending| Arc::new(AggregateUDF::from(Ranked { choice, is_descending })));
        dialect.aggregates.extend(both);
    }
}

/// Which of the sorted values is the result.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Choice {
    MostFrequent,
    /// The first value that has the fraction in the second argument at or before it.
    Percentile,
    /// The first, where values are sorted by the second argument.
    First,
}

/// The aggregate function.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Ranked {
    pub(super) choice: Choice,
    pub(super) is_descending: bool,
}

impl Ranked {
    pub(super) fn sql_name(self) -> &'static str {
        match (self.choice, self.is_descending) {
            (Choice::MostFrequent, false) => "kindling_mode",
            (Choice::MostFrequent, true) => "kindling_mode_descending",
            (Choice::Percentile, false) => "kindling_percentile_disc",
            (Choice::Percentile, true) => "kindling_percentile_disc_descending",
            (Choice::First, false) => "kindling_min_by",
            (Choice::First, true) => "kindling_max_by",
        }
    }

    /// The arguments that rows are sorted by. The last is the value.
    fn sort_keys(self) -> &'static [usize] {
        match self.choice {
            Choice::MostFrequent | Choice::Percentile => &[0],
            Choice::First => &[1, 0],
        }
    }
}

impl AggregateUDFImpl for Ranked {
    fn name(&self) -> &str {
        self.sql_name()
    }

    fn signature(&self) -> &Signature {
        static ONE: LazyLock<Signature> = LazyLock::new(|| Signature::any(1, Volatility::Immutable));
        static TWO: LazyLock<Signature> = LazyLock::new(|| Signature::any(2, Volatility::Immutable));
        match self.choice {
            Choice::MostFrequent => &ONE,
            Choice::Percentile | Choice::First => &TWO,
        }
    }

    fn return_type(&self, types: &[DataType]) -> Result<DataType> {
        Ok(types[0].clone())
    }

    fn state_fields(&self, call: StateFieldsArgs) -> Result<Vec<FieldRef>> {
        let list =
            |part, ty| Arc::new(Field::new(format!("{}[{part}]", call.name), DataType::new_list(ty, true), true));
        Ok(vec![list("rows", DataType::LargeBinary), list("counts", DataType::Int64)])
    }

    fn accumulator(&self, call: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        let options = SortOptions { descending: self.is_descending, nulls_first: false };
        let types = self.sort_keys().iter().map(|&at| call.expr_fields[at].data_type().clone());
        Ok(Box::new(SortedCounts {
            ranked: *self,
            fraction: if self.choice == Choice::Percentile { fraction(&call)? } else { 0.0 },
            is_distinct: call.is_distinct,
            returns: call.return_type().clone(),
            converter: RowConverter::new(types.map(|ty| SortField::new_with_options(ty, options)).collect())?,
            counts: BTreeMap::new(),
            row_bytes: 0,
        }))
    }
}

fn fraction(call: &AccumulatorArgs) -> Result<f64> {
    match call.exprs[1].evaluate(&RecordBatch::new_empty(Arc::new(Schema::empty()))) {
        Ok(ColumnarValue::Scalar(ScalarValue::Float64(Some(fraction @ 0.0..=1.0)))) => Ok(fraction),
        Ok(_) | Err(_) => plan_err!("the fraction of a percentile must be a constant between 0 and 1"),
    }
}

/// How often each value occurs. The keys are in Arrow's row format, whose bytes sort as the values do.
#[derive(Debug)]
struct SortedCounts {
    ranked: Ranked,
    fraction: f64,
    is_distinct: bool,
    returns: DataType,
    converter: RowConverter,
    counts: BTreeMap<Box<[u8]>, i64>,
    /// The length of all keys of `counts`.
    row_bytes: usize,
}

impl SortedCounts {
    fn add(&mut self, row: &[u8], change: i64) {
        match self.counts.get_mut(row) {
            Some(count) if *count + change == 0 => {
                self.counts.remove(row);
                self.row_bytes -= row.len();
            }
            Some(count) => *count += change,
            None => {
                self.counts.insert(row.into(), change);
                self.row_bytes += row.len();
            }
        }
    }

    /// Rows whose first sort key is null are left out.
    fn add_all(&mut self, arguments: &[ArrayRef], change: i64) -> Result<()> {
        let keys: Vec<_> = self.ranked.sort_keys().iter().map(|&at| arguments[at].clone()).collect();
        let nulls = keys[0].logical_nulls();
        for (at, row) in self.converter.convert_columns(&keys)?.iter().enumerate() {
            if nulls.as_ref().is_none_or(|nulls| nulls.is_valid(at)) {
                self.add(row.data(), change);
            }
        }
        Ok(())
    }

    fn chosen_row(&self) -> Option<&[u8]> {
        let mut counts = self.counts.iter().map(|(row, &count)| (&**row, if self.is_distinct { 1 } else { count }));
        let chosen = match self.ranked.choice {
            Choice::First => counts.next(),
            Choice::MostFrequent => counts.min_by_key(|(_, count)| -count),
            Choice::Percentile => {
                let total = counts.clone().map(|(_, count)| count).sum::<i64>() as f64;
                let mut seen = 0;
                // As floats, 7 / 25 is 0.28, while 0.28 * 25 is above 7.
                counts.find(|(_, count)| {
                    seen += count;
                    seen as f64 / total >= self.fraction
                })
            }
        };
        chosen.map(|(row, _)| row)
    }
}

impl Accumulator for SortedCounts {
    fn update_batch(&mut self, arguments: &[ArrayRef]) -> Result<()> {
        self.add_all(arguments, 1)
    }

    fn retract_batch(&mut self, arguments: &[ArrayRef]) -> Result<()> {
        self.add_all(arguments, -1)
    }

    fn supports_retract_batch(&self) -> bool {
        true
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        let rows = Arc::new(LargeBinaryArray::from_iter_values(self.counts.keys()));
        let counts = Arc::new(Int64Array::from_iter_values(self.counts.values().copied()));
        Ok([rows as ArrayRef, counts].map(|items| SingleRowListArrayBuilder::new(items).build_list_scalar()).into())
    }

    fn merge_batch(&mut self, states: &[ArrayRef]) -> Result<()> {
        let lists = states[0].as_list::<i32>().iter().zip(states[1].as_list::<i32>().iter());
        for (rows, counts) in lists.filter_map(|(rows, counts)| rows.zip(counts)) {
            for (row, &count) in
                rows.as_binary::<i64>().iter().flatten().zip(counts.as_primitive::<Int64Type>().values())
            {
                self.add(row, count);
            }
        }
        Ok(())
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        let parser = self.converter.parser();
        let keys = self.chosen_row().map(|row| self.converter.convert_rows([parser.parse(row)])).transpose()?;
        match keys.and_then(|mut keys| keys.pop()) {
            Some(value) => ScalarValue::try_from_array(&value, 0)?.cast_to(&self.returns),
            None => ScalarValue::try_from(&self.returns),
        }
    }

    fn size(&self) -> usize {
        size_of_val(self) + self.converter.size() + self.row_bytes + self.counts.len() * size_of::<(Box<[u8]>, i64)>()
    }
}
