//! The plain Rust functions that `#[function]` makes known to SQL.

mod values;

use std::collections::BTreeMap;
use std::hash::{Hash, Hasher};
use std::panic::{AssertUnwindSafe, catch_unwind};

use datafusion::arrow::array::ArrayRef;
use datafusion::arrow::datatypes::DataType;
use datafusion::common::{Result as EngineResult, ScalarValue, plan_err};
use datafusion::logical_expr::{
    ColumnarValue, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, TypeSignature, Volatility,
};
use kindling_base::error::{Error, ErrorKind, Result};
use kindling_base::types::exact_cast::{self, ValueOrigin};
use kindling_base::types::{self, declared_type};
use kindling_core::schema::Type;
use kindling_core::words::counted;

use self::values::data_type;
pub use self::values::{FunctionArgument, FunctionResult, has_no_nulls, record_column, record_field};

/// One `#[function]`, as `inventory` collects it.
#[derive(Debug)]
pub struct FunctionDefinition {
    /// Its name in SQL.
    pub name: &'static str,
    /// The module that it is in.
    pub module: &'static str,
    /// A hash of its signature and its body.
    pub digest: u64,
    /// Whether it may answer differently each time.
    pub is_volatile: bool,
    /// The name and the type of each parameter.
    pub parameters: &'static [(&'static str, Type)],
    /// The type of its result.
    pub returns: Type,
    /// Calls it for each of so many rows, on columns of the parameters' types.
    pub call: fn(&[ArrayRef], usize) -> Result<ArrayRef>,
}

inventory::collect!(FunctionDefinition);

/// Stands for the name with this hash.
pub struct FunctionName<const HASH: u64>;

/// Says that a `#[function]` has this name. `By` is a type beside that function, without which its crate could not say so.
pub trait Defined<By> {}

/// The program's functions. Of two with one name, the one whose module `is_near` wins; if both are near, that is a problem.
pub(crate) fn discover(is_near: impl Fn(&str) -> bool, problems: &mut Vec<String>) -> Vec<ScalarUDF> {
    let mut by_name = BTreeMap::<_, Vec<&FunctionDefinition>>::new();
    inventory::iter::<FunctionDefinition>
        .into_iter()
        .for_each(|found| by_name.entry(found.name).or_default().push(found));
    let mut functions = Vec::new();
    for (name, mut all) in by_name {
        let is_any_near = all.iter().any(|function| is_near(function.module));
        all.retain(|function| !is_any_near || is_near(function.module));
        all.sort_by_key(|function| function.module);
        match all[..] {
            [only] => functions.push(UserFunction::new(only).into()),
            [first, second, ..] if is_any_near => problems.push(format!(
                "`{}` and `{}` both have a #[function] `{name}`; rename one of them",
                first.module, second.module
            )),
            _ => {}
        }
    }
    functions
}

/// The definition behind `function`, if that is a `#[function]`.
pub(crate) fn definition_of(function: &ScalarUDF) -> Option<&'static FunctionDefinition> {
    function.inner().downcast_ref::<UserFunction>().map(|function| function.definition)
}

#[derive(Debug)]
struct UserFunction {
    definition: &'static FunctionDefinition,
    signature: Signature,
}

impl UserFunction {
    fn new(definition: &'static FunctionDefinition) -> Self {
        let volatility = if definition.is_volatile { Volatility::Volatile } else { Volatility::Immutable };
        let arguments =
            if definition.parameters.is_empty() { TypeSignature::Nullary } else { TypeSignature::UserDefined };
        Self { definition, signature: Signature::new(arguments, volatility) }
    }

    /// Arguments are cast as the fields of an output are, so that 1.9 never arrives as 1.
    fn call(&self, arguments: &[ColumnarValue], rows: usize) -> Result<ArrayRef> {
        let columns = arguments.iter().zip(self.definition.parameters).map(|(values, (name, ty))| {
            let values = values.to_array(rows)?;
            if *values.data_type() == data_type(*ty) {
                return Ok(values);
            }
            let cast = exact_cast::array(&values, &declared_type(*ty), ValueOrigin::Computed, None);
            cast.map_err(|error| error.within(format!("its parameter `{name}`")))
        });
        let columns = columns.collect::<Result<Vec<_>>>()?;
        let called = catch_unwind(AssertUnwindSafe(|| (self.definition.call)(&columns, rows)));
        called.unwrap_or_else(|payload| Err(Error::from_panic(payload)))
    }
}

impl ScalarUDFImpl for UserFunction {
    fn name(&self) -> &str {
        self.definition.name
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    /// It takes any types, so that [`return_type`](Self::return_type) can refuse them in our own words.
    fn coerce_types(&self, given: &[DataType]) -> EngineResult<Vec<DataType>> {
        // As everywhere in SQL, text is read as a date or a time where one is needed.
        let coerced = given.iter().enumerate().map(|(at, given)| match self.definition.parameters.get(at) {
            Some((_, ty @ (Type::Date | Type::Timestamp))) if given.is_string() => data_type(*ty),
            Some((_, ty)) if given.is_null() => data_type(*ty),
            _ => given.clone(),
        });
        Ok(coerced.collect())
    }

    fn return_type(&self, given: &[DataType]) -> EngineResult<DataType> {
        let FunctionDefinition { name, parameters, returns, .. } = self.definition;
        if given.len() != parameters.len() {
            return plan_err!(
                "`{name}` takes {}, and was given {}",
                counted(parameters.len() as u64, "argument"),
                given.len()
            );
        }
        for (given, (parameter, ty)) in given.iter().zip(*parameters) {
            if exact_cast::check(parameter, given, &declared_type(*ty), ValueOrigin::Computed).is_err() {
                let wanted = types::type_name(&declared_type(*ty));
                return plan_err!(
                    "`{name}` takes {wanted} for `{parameter}`, and was given {}; cast it",
                    types::type_name(given)
                );
            }
        }
        Ok(data_type(*returns))
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> EngineResult<ColumnarValue> {
        let is_constant =
            !self.definition.is_volatile && call.args.iter().all(|value| matches!(value, ColumnarValue::Scalar(_)));
        let values = self.call(&call.args, if is_constant { 1 } else { call.number_rows });
        // Whatever kind a user's error has, it fails the pipe and does not skip it.
        let values = values
            .map_err(|error| ErrorKind::Other.error(format!("the function `{}` failed: {error}", self.name())))?;
        Ok(match is_constant {
            true => ColumnarValue::Scalar(ScalarValue::try_from_array(&values, 0)?),
            false => ColumnarValue::Array(values),
        })
    }
}

impl PartialEq for UserFunction {
    fn eq(&self, other: &Self) -> bool {
        std::ptr::eq(self.definition, other.definition)
    }
}

impl Eq for UserFunction {}

impl Hash for UserFunction {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.definition.name.hash(state);
    }
}
