//! A function that computes its values from Arrow arrays.

use std::hash::{Hash, Hasher};
use std::sync::{Arc, LazyLock};

use datafusion::arrow::array::{ArrayRef, Datum, Scalar};
use datafusion::arrow::datatypes::DataType;
use datafusion::common::{Result, ScalarValue};
use datafusion::logical_expr::interval_arithmetic::Interval;
use datafusion::logical_expr::{
    ColumnarValue, Expr, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility,
};

/// A function for rewrites and macros to call, with arguments that they have cast to the types it takes.
///
/// Declare it as a constant, and add its [`function`](Self::function) to `Dialect::functions`.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Kernel {
    /// It starts with `kindling_`, which keeps it out of the list of functions that users see.
    pub(crate) name: &'static str,
    /// The type of the result, from those of the arguments.
    pub(crate) returns: fn(&[DataType]) -> DataType,
    pub(crate) compute: fn(&Arguments) -> Result<ArrayRef>,
}

/// The values that a kernel is called on.
pub(crate) struct Arguments {
    values: Vec<ColumnarValue>,
    /// How many values the result must have.
    pub(crate) rows: usize,
    pub(crate) returns: DataType,
}

impl Kernel {
    pub(crate) fn function(self) -> Arc<ScalarUDF> {
        Arc::new(ScalarUDF::from(self))
    }

    pub(crate) fn call(self, arguments: Vec<Expr>) -> Expr {
        self.function().call(arguments)
    }
}

impl Arguments {
    /// Every argument, with a value for each row.
    pub(crate) fn arrays(&self) -> Result<Vec<ArrayRef>> {
        self.values.iter().map(|value| value.to_array(self.rows)).collect()
    }

    /// The argument at `at`, with a value for each row.
    pub(crate) fn array(&self, at: usize) -> Result<ArrayRef> {
        self.values[at].to_array(self.rows)
    }

    /// The argument at `at` as Arrow's own kernels take it, which spares repeating a constant.
    pub(crate) fn datum(&self, at: usize) -> Result<Box<dyn Datum>> {
        Ok(match &self.values[at] {
            ColumnarValue::Array(array) => Box::new(array.clone()),
            ColumnarValue::Scalar(value) => Box::new(Scalar::new(value.to_array()?)),
        })
    }
}

impl ScalarUDFImpl for Kernel {
    fn name(&self) -> &str {
        self.name
    }

    fn signature(&self) -> &Signature {
        static ANY: LazyLock<Signature> = LazyLock::new(|| Signature::variadic_any(Volatility::Immutable));
        &ANY
    }

    fn return_type(&self, types: &[DataType]) -> Result<DataType> {
        Ok((self.returns)(types))
    }

    /// By default the bounds have no type, and DataFusion then cannot tell that rows are sorted by `abs` of a kernel.
    fn evaluate_bounds(&self, arguments: &[&Interval]) -> Result<Interval> {
        let types: Vec<_> = arguments.iter().map(|bounds| bounds.data_type()).collect();
        Interval::make_unbounded(&(self.returns)(&types))
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let is_constant = call.args.iter().all(|value| matches!(value, ColumnarValue::Scalar(_)));
        let rows = if is_constant { 1 } else { call.number_rows };
        let result = (self.compute)(&Arguments { returns: call.return_type().clone(), values: call.args, rows })?;
        Ok(match is_constant {
            true => ColumnarValue::Scalar(ScalarValue::try_from_array(&result, 0)?),
            false => ColumnarValue::Array(result),
        })
    }
}

impl PartialEq for Kernel {
    fn eq(&self, other: &Self) -> bool {
        self.name == other.name
    }
}

impl Eq for Kernel {}

impl Hash for Kernel {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.name.hash(state);
    }
}
