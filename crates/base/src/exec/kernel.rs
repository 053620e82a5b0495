//! A function over arrays, as an expression.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use datafusion::arrow::array::ArrayRef;
use datafusion::arrow::datatypes::DataType;
use datafusion::common::Result as EngineResult;
use datafusion::logical_expr::{ColumnarValue, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility};
use datafusion::prelude::Expr;

use crate::error::Result;

/// A function from arrays to an array. It is a value and not a closure, so that it can be sent to an executor.
pub trait Function: std::any::Any + Send + Sync {
    fn call(&self, arrays: &[ArrayRef]) -> Result<ArrayRef>;
}

/// Calls `function` on the values of `args`. Two kernels of one name must do the same.
pub fn kernel(name: String, returns: DataType, args: Vec<Expr>, function: impl Function) -> Expr {
    Kernel::udf(name, returns, Arc::new(function)).call(args)
}

/// A [`Function`] as a scalar function of DataFusion.
pub struct Kernel {
    name: String,
    pub returns: DataType,
    signature: Signature,
    pub function: Arc<dyn Function>,
}

impl Kernel {
    pub fn udf(name: String, returns: DataType, function: Arc<dyn Function>) -> ScalarUDF {
        ScalarUDF::from(Self { name, returns, signature: Signature::variadic_any(Volatility::Immutable), function })
    }
}

impl ScalarUDFImpl for Kernel {
    fn name(&self) -> &str {
        &self.name
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, _: &[DataType]) -> EngineResult<DataType> {
        Ok(self.returns.clone())
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> EngineResult<ColumnarValue> {
        let arrays = call.args.into_iter().map(|arg| arg.into_array(call.number_rows));
        Ok(ColumnarValue::Array(self.function.call(&arrays.collect::<EngineResult<Vec<_>>>()?)?))
    }
}

impl fmt::Debug for Kernel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.name)
    }
}

impl PartialEq for Kernel {
    fn eq(&self, other: &Self) -> bool {
        (&self.name, &self.returns) == (&other.name, &other.returns)
    }
}

impl Eq for Kernel {}

impl Hash for Kernel {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.name.hash(state);
    }
}
