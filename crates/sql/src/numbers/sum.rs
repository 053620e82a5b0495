//! `sum` of integers and decimals, and `avg` of decimals.
//!
//! DataFusion's sums wrap around, and its average of decimals is cut off after four more places. These add in 128 bits,
//! and fail if the result does not fit its type.

use std::collections::HashMap;
use std::sync::{Arc, LazyLock};

use datafusion::arrow::array::{
    Array, ArrayRef, AsArray, BooleanArray, Decimal128Array, Int64Array, ListArray, PrimitiveArray,
};
use datafusion::arrow::buffer::BooleanBuffer;
use datafusion::arrow::datatypes::{
    ArrowPrimitiveType, DECIMAL128_MAX_PRECISION, DataType, Decimal128Type, DecimalType, Field, FieldRef, Int64Type,
};
use datafusion::common::{DFSchema, DataFusionError, Result, ScalarValue, exec_datafusion_err};
use datafusion::functions_aggregate::average::avg_udaf;
use datafusion::functions_aggregate::sum::sum_udaf;
use datafusion::logical_expr::expr::{AggregateFunctionParams, WindowFunctionDefinition};
use datafusion::logical_expr::function::{AccumulatorArgs, StateFieldsArgs};
use datafusion::logical_expr::utils::AggregateOrderSensitivity;
use datafusion::logical_expr::{
    Accumulator, AggregateUDF, AggregateUDFImpl, EmitTo, Expr, ExprSchemable, GroupsAccumulator, ReversedUDAF,
    Signature, Volatility,
};

use super::decimal::{divide, quotient_type, scale};
use crate::dialect::Dialect;

pub(super) fn register(dialect: &mut Dialect) {
    dialect.aggregates.extend([Total::Sum, Total::Average].map(|total| Arc::new(AggregateUDF::from(total))));
    dialect.expr_rewrites.push(rewrite_total);
}

fn rewrite_total(expr: &Expr, schema: &DFSchema) -> Result<Option<Expr>> {
    if !matches!(expr, Expr::AggregateFunction(_) | Expr::WindowFunction(_)) {
        return Ok(None);
    }
    let mut expr = expr.clone();
    let (function, arguments) = match &mut expr {
        Expr::AggregateFunction(call) => (&mut call.func, &mut call.params.args),
        Expr::WindowFunction(call) => match &mut call.fun {
            WindowFunctionDefinition::AggregateUDF(function) => (function, &mut call.params.args),
            WindowFunctionDefinition::WindowUDF(_) => return Ok(None),
        },
        _ => return Ok(None),
    };
    let [value] = &mut arguments[..] else { return Ok(None) };
    let total = match (function.name(), value.get_type(schema)?) {
        ("sum", DataType::Decimal128(_, 0..)) => Total::Sum,
        ("avg", DataType::Decimal128(_, 0..)) => Total::Average,
        ("sum", ty) if ty.is_integer() => {
            *value = value.clone().cast_to(&DataType::Int64, schema)?;
            Total::Sum
        }
        _ => return Ok(None),
    };
    *function = Arc::new(total.into());
    Ok(Some(expr))
}

/// The aggregate function. Its argument is an `Int64` or a `Decimal128`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
enum Total {
    Sum,
    Average,
}

impl Total {
    /// The function of DataFusion's that this one stands for. A plan shows its name.
    fn replaced(self) -> Arc<AggregateUDF> {
        match self {
            Self::Sum => sum_udaf(),
            Self::Average => avg_udaf(),
        }
    }
}

impl AggregateUDFImpl for Total {
    fn name(&self) -> &str {
        match self {
            Self::Sum => "kindling_sum",
            Self::Average => "kindling_avg",
        }
    }

    fn schema_name(&self, call: &AggregateFunctionParams) -> Result<String> {
        self.replaced().schema_name(call)
    }

    fn display_name(&self, call: &AggregateFunctionParams) -> Result<String> {
        self.replaced().display_name(call)
    }

    fn signature(&self) -> &Signature {
        static ONE: LazyLock<Signature> = LazyLock::new(|| Signature::any(1, Volatility::Immutable));
        &ONE
    }

    fn return_type(&self, types: &[DataType]) -> Result<DataType> {
        Ok(match (self, &types[0]) {
            (Self::Average, ty) => quotient_type(ty),
            (Self::Sum, DataType::Decimal128(precision, scale)) => {
                DataType::Decimal128((precision + 10).min(DECIMAL128_MAX_PRECISION), *scale)
            }
            (Self::Sum, _) => DataType::Int64,
        })
    }

    fn state_fields(&self, call: StateFieldsArgs) -> Result<Vec<FieldRef>> {
        let field = |part: &str, ty| Arc::new(Field::new(format!("{}[{part}]", call.name), ty, true));
        Ok(match call.is_distinct {
            true => vec![field("values", DataType::new_list(Decimal128Type::DEFAULT_TYPE, true))],
            false => vec![field("sum", Decimal128Type::DEFAULT_TYPE), field("count", DataType::Int64)],
        })
    }

    fn accumulator(&self, call: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        let mut sums = Sums::new(*self, &call);
        sums.resize(1);
        Ok(if call.is_distinct {
            Box::new(DistinctSum { sums, copies: HashMap::new() })
        } else {
            Box::new(SingleSum(sums))
        })
    }

    fn groups_accumulator_supported(&self, call: AccumulatorArgs) -> bool {
        !call.is_distinct
    }

    fn create_groups_accumulator(&self, call: AccumulatorArgs) -> Result<Box<dyn GroupsAccumulator>> {
        Ok(Box::new(Sums::new(*self, &call)))
    }

    fn order_sensitivity(&self) -> AggregateOrderSensitivity {
        AggregateOrderSensitivity::Insensitive
    }

    fn reverse_expr(&self) -> ReversedUDAF {
        ReversedUDAF::Identical
    }
}

/// Calls `visit` with the row and the unscaled value of each of `values` that is not null and passes `filter`.
fn for_each_value(values: &ArrayRef, filter: Option<&BooleanArray>, visit: impl FnMut(usize, i128)) {
    fn each<T: ArrowPrimitiveType<Native: Into<i128>>>(
        values: &PrimitiveArray<T>,
        rows: Option<BooleanBuffer>,
        mut visit: impl FnMut(usize, i128),
    ) {
        match rows {
            None => values.values().iter().enumerate().for_each(|(row, &value)| visit(row, value.into())),
            Some(rows) => rows.set_indices().for_each(|row| visit(row, values.value(row).into())),
        }
    }
    let nulls = [values.nulls(), filter.and_then(Array::nulls)].into_iter().flatten().map(|nulls| nulls.inner());
    let rows = nulls.chain(filter.map(BooleanArray::values)).cloned().reduce(|all, more| &all & &more);
    match values.as_primitive_opt::<Int64Type>() {
        Some(integers) => each(integers, rows, visit),
        None => each(values.as_primitive::<Decimal128Type>(), rows, visit),
    }
}

/// The unscaled sum and the number of values of each group.
#[derive(Debug, Clone)]
struct Sums {
    total: Total,
    input_scale: i8,
    returns: DataType,
    sums: Vec<i128>,
    counts: Vec<i64>,
    has_overflowed: bool,
}

impl Sums {
    fn new(total: Total, call: &AccumulatorArgs) -> Self {
        let input_scale = scale(call.expr_fields[0].data_type());
        Self {
            total,
            input_scale,
            returns: call.return_type().clone(),
            sums: Vec::new(),
            counts: Vec::new(),
            has_overflowed: false,
        }
    }

    fn resize(&mut self, groups: usize) {
        self.sums.resize(groups, 0);
        self.counts.resize(groups, 0);
    }

    fn add(&mut self, group: usize, sum: i128, count: i64) {
        let (sum, has_overflowed) = self.sums[group].overflowing_add(sum);
        self.sums[group] = sum;
        self.counts[group] += count;
        self.has_overflowed |= has_overflowed;
    }

    fn overflow(&self) -> DataFusionError {
        let wider = if self.returns.is_integer() { "decimal(38, 0)" } else { "double" };
        exec_datafusion_err!("overflow: a sum is too large for {}; cast its values to {wider}", self.returns)
    }

    fn take(&mut self, groups: EmitTo) -> Result<(Vec<i128>, Vec<i64>)> {
        if self.has_overflowed {
            return Err(self.overflow());
        }
        Ok((groups.take_needed(&mut self.sums), groups.take_needed(&mut self.counts)))
    }

    /// The result of the one group that it has.
    fn single_result(mut self) -> Result<ScalarValue> {
        ScalarValue::try_from_array(&self.evaluate(EmitTo::All)?, 0)
    }
}

impl GroupsAccumulator for Sums {
    fn update_batch(
        &mut self,
        values: &[ArrayRef],
        groups: &[usize],
        filter: Option<&BooleanArray>,
        all_groups: usize,
    ) -> Result<()> {
        self.resize(all_groups);
        for_each_value(&values[0], filter, |row, value| self.add(groups[row], value, 1));
        Ok(())
    }

    fn merge_batch(&mut self, states: &[ArrayRef], groups: &[usize], all_groups: usize) -> Result<()> {
        self.resize(all_groups);
        let counts = states[1].as_primitive::<Int64Type>();
        for_each_value(&states[0], None, |row, sum| self.add(groups[row], sum, counts.value(row)));
        Ok(())
    }

    fn state(&mut self, groups: EmitTo) -> Result<Vec<ArrayRef>> {
        let (sums, counts) = self.take(groups)?;
        Ok(vec![Arc::new(Decimal128Array::from(sums)), Arc::new(Int64Array::from(counts))])
    }

    fn convert_to_state(&self, values: &[ArrayRef], filter: Option<&BooleanArray>) -> Result<Vec<ArrayRef>> {
        let mut rows = Self { sums: Vec::new(), counts: Vec::new(), returns: self.returns.clone(), ..*self };
        rows.resize(values[0].len());
        for_each_value(&values[0], filter, |row, value| rows.add(row, value, 1));
        rows.state(EmitTo::All)
    }

    fn evaluate(&mut self, groups: EmitTo) -> Result<ArrayRef> {
        let (sums, counts) = self.take(groups)?;
        let groups = sums.into_iter().zip(counts).map(|(sum, count)| (count > 0).then_some((sum, count)));
        let DataType::Decimal128(precision, result_scale) = self.returns else {
            let integers =
                groups.map(|group| group.map(|(sum, _)| i64::try_from(sum).map_err(|_| self.overflow())).transpose());
            return Ok(Arc::new(integers.collect::<Result<Int64Array>>()?));
        };
        let result = |(sum, count): (i128, i64)| match self.total {
            Total::Average => Ok(divide(sum, count.into(), result_scale - self.input_scale)?),
            Total::Sum if Decimal128Type::is_valid_decimal_precision(sum, precision) => Ok(sum),
            Total::Sum => Err(self.overflow()),
        };
        let decimals = groups.map(|group| group.map(result).transpose()).collect::<Result<Decimal128Array>>()?;
        Ok(Arc::new(decimals.with_data_type(self.returns.clone())))
    }

    fn size(&self) -> usize {
        self.sums.capacity() * size_of::<i128>() + self.counts.capacity() * size_of::<i64>()
    }
}

/// The sum of a query without groups, or of a window's frame.
#[derive(Debug)]
struct SingleSum(Sums);

impl Accumulator for SingleSum {
    fn update_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        for_each_value(&values[0], None, |_, value| self.0.add(0, value, 1));
        Ok(())
    }

    fn retract_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        for_each_value(&values[0], None, |_, value| self.0.add(0, value.wrapping_neg(), -1));
        Ok(())
    }

    fn supports_retract_batch(&self) -> bool {
        true
    }

    fn merge_batch(&mut self, states: &[ArrayRef]) -> Result<()> {
        self.0.merge_batch(states, &vec![0; states[0].len()], 1)
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        self.0.clone().state(EmitTo::All)?.iter().map(|part| ScalarValue::try_from_array(part, 0)).collect()
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        self.0.clone().single_result()
    }

    fn size(&self) -> usize {
        size_of_val(self) + self.0.size()
    }
}

/// The same with `DISTINCT`. A value counts while it has any copies.
#[derive(Debug)]
struct DistinctSum {
    sums: Sums,
    copies: HashMap<i128, u64>,
}

impl Accumulator for DistinctSum {
    fn update_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        for_each_value(&values[0], None, |_, value| {
            let copies = self.copies.entry(value).or_default();
            *copies += 1;
            if *copies == 1 {
                self.sums.add(0, value, 1);
            }
        });
        Ok(())
    }

    fn retract_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        for_each_value(&values[0], None, |_, value| match self.copies.get_mut(&value) {
            Some(copies) if *copies > 1 => *copies -= 1,
            _ => {
                self.copies.remove(&value);
                self.sums.add(0, value.wrapping_neg(), -1);
            }
        });
        Ok(())
    }

    fn supports_retract_batch(&self) -> bool {
        true
    }

    fn merge_batch(&mut self, states: &[ArrayRef]) -> Result<()> {
        states[0].as_list::<i32>().iter().flatten().try_for_each(|values| self.update_batch(&[values]))
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        let values = self.copies.keys().copied().map(Some);
        Ok(vec![ScalarValue::List(Arc::new(ListArray::from_iter_primitive::<Decimal128Type, _, _>([Some(values)])))])
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        self.sums.clone().single_result()
    }

    fn size(&self) -> usize {
        size_of_val(self) + self.copies.capacity() * size_of::<(i128, u64)>()
    }
}

#[cfg(test)]
mod tests {
    use crate::testing::{check, check_error, check_query};

    const LARGE: &str =
        "(values (1, 9000000000000000000), (1, 9000000000000000000), (2, -9000000000000000000)) v(k, x)";
    const PRICES: &str = "(values (1, 1, 1.00), (2, 1, 1.00), (3, 1, 2.50), (4, 2, null)) v(id, k, x)";

    #[test]
    fn a_sum_is_exact_or_fails() {
        check_query(&format!("select sum(x) from {LARGE}"), "9000000000000000000");
        check_error(&format!("select sum(x) from {LARGE} where k = 1"), "cast its values to decimal(38, 0)");
        check_error(&format!("select sum(x) from {LARGE} group by k"), "overflow");
        check_error(&format!("select sum(x) over (partition by k) from {LARGE}"), "overflow");
        check_query(&format!("select sum(cast(x as decimal(38, 0))) from {LARGE} where k = 1"), "18000000000000000000");
        check_error(&format!("select sum(x * 10.0 / 1) from {LARGE} where k = 1"), "cast its values to double");
        check("sum(n)", "null: Int64");
        check("sum(j)", "3: Int64");
    }

    #[test]
    fn groups_filters_frames_and_distinct_values() {
        check_query(
            &format!(
                "select k, sum(x), sum(x) filter (where id > 1), sum(distinct x), count(distinct id) from {PRICES} group by k order by k"
            ),
            "1,4.50,3.50,3.50,3 | 2,null,null,null,1",
        );
        check_query(
            &format!("select sum(x) over (order by id rows 1 preceding) from {PRICES} order by id"),
            "1.00 | 2.00 | 3.50 | 2.50",
        );
        check_query(
            &format!("select sum(distinct x) over (order by id rows 1 preceding) from {PRICES} order by id"),
            "1.00 | 1.00 | 3.50 | 2.50",
        );
        check_query(&format!("select count(distinct k), round(sum(x), 1) from {PRICES}"), "2,4.5");
    }

    #[test]
    fn an_average_of_decimals_keeps_its_digits() {
        check_query(
            "select avg(x), avg(distinct x) from (values (1.0), (1.0), (0.0)) v(x)",
            "0.666666666666666667,0.500000000000000000",
        );
        check("avg(i)", "7.0: Float64");
    }
}
