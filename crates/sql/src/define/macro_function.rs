//! A function that stands for an expression over its arguments, as `iff(a, b, c)` does for a `CASE`.

use std::hash::{Hash, Hasher};
use std::ops::RangeInclusive;
use std::sync::{Arc, LazyLock};

use datafusion::arrow::datatypes::{DataType, Field, FieldRef, Schema};
use datafusion::common::{DFSchema, Result, internal_err, plan_err};
use datafusion::logical_expr::simplify::{ExprSimplifyResult, SimplifyContext};
use datafusion::logical_expr::{
    ColumnarValue, Expr, ExprSchemable, ReturnFieldArgs, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature,
    TypeSignature, Volatility, ident, lit,
};

use crate::resolve::resolve_expression;

/// Add its [`functions`](Self::functions) to `Dialect::macros`. No plan that is run holds one.
#[derive(Debug, Clone)]
pub(crate) struct Macro {
    /// Each name that SQL knows it by.
    pub(crate) names: &'static [&'static str],
    pub(crate) arguments: RangeInclusive<usize>,
    /// The expression that it stands for, which is then resolved. It may call other macros.
    ///
    /// While a query is planned, a parameter that is not bound yet has the type `Null`.
    pub(crate) expand: fn(Call) -> Result<Expr>,
}

/// One use of a macro.
pub(crate) struct Call {
    /// The name that the query used.
    pub(crate) name: &'static str,
    pub(crate) arguments: Vec<Expr>,
    pub(crate) types: Vec<DataType>,
}

impl Macro {
    pub(crate) fn functions(self) -> impl Iterator<Item = Arc<ScalarUDF>> {
        self.names.iter().map(move |name| Arc::new(ScalarUDF::from(NamedMacro { name, definition: self.clone() })))
    }

    /// A call of it under its first name.
    pub(crate) fn call(self, arguments: Vec<Expr>) -> Expr {
        ScalarUDF::from(NamedMacro { name: self.names[0], definition: self }).call(arguments)
    }
}

/// The expression that `expr` stands for, if it calls a macro.
pub(crate) fn expand_macro(expr: &Expr, schema: &DFSchema) -> Result<Option<Expr>> {
    let Expr::ScalarFunction(call) = expr else { return Ok(None) };
    call.func.inner().downcast_ref::<NamedMacro>().map(|named| named.expand(call.args.clone(), schema)).transpose()
}

/// A macro under one of its names.
#[derive(Debug)]
struct NamedMacro {
    name: &'static str,
    definition: Macro,
}

impl NamedMacro {
    fn expand(&self, arguments: Vec<Expr>, schema: &DFSchema) -> Result<Expr> {
        let allowed = &self.definition.arguments;
        if !allowed.contains(&arguments.len()) {
            let expected = match (*allowed.start(), *allowed.end()) {
                (fewest, usize::MAX) => format!("at least {fewest}"),
                (fewest, most) if fewest == most => fewest.to_string(),
                (fewest, most) => format!("{fewest} to {most}"),
            };
            return plan_err!("`{}` was given {} arguments, and takes {expected}", self.name, arguments.len());
        }
        let types = arguments.iter().map(|argument| argument.get_type(schema)).collect::<Result<_>>()?;
        (self.definition.expand)(Call { name: self.name, arguments, types })
    }
}

impl ScalarUDFImpl for NamedMacro {
    fn name(&self) -> &str {
        self.name
    }

    fn signature(&self) -> &Signature {
        static ANY: LazyLock<Signature> = LazyLock::new(|| {
            Signature::one_of(vec![TypeSignature::Nullary, TypeSignature::VariadicAny], Volatility::Immutable)
        });
        &ANY
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        internal_err!("the type of `{}` depends on its literal arguments", self.name)
    }

    /// The type of what it expands to, with a column in place of each argument that is no literal.
    fn return_field_from_args(&self, call: ReturnFieldArgs) -> Result<FieldRef> {
        let columns = call.arg_fields.iter().enumerate();
        let fields: Vec<_> = columns
            .map(|(at, field)| Field::new(format!("argument {}", at + 1), field.data_type().clone(), true))
            .collect();
        let literals = fields.iter().zip(call.scalar_arguments);
        let arguments =
            literals.map(|(field, literal)| literal.cloned().map_or_else(|| ident(field.name()), lit)).collect();
        let schema = DFSchema::try_from(Schema::new(fields))?;
        let expanded = resolve_expression(self.expand(arguments, &schema)?, &schema)?;
        Ok(Arc::new(Field::new(self.name, expanded.get_type(&schema)?, true)))
    }

    /// The arguments of a table function are simplified while the query is planned, and so are never resolved.
    fn simplify(&self, arguments: Vec<Expr>, context: &SimplifyContext) -> Result<ExprSimplifyResult> {
        let schema = context.schema();
        resolve_expression(self.expand(arguments, schema)?, schema).map(ExprSimplifyResult::Simplified)
    }

    fn invoke_with_args(&self, _: ScalarFunctionArgs) -> Result<ColumnarValue> {
        internal_err!("`{}` was not expanded", self.name)
    }
}

impl PartialEq for NamedMacro {
    fn eq(&self, other: &Self) -> bool {
        self.name == other.name
    }
}

impl Eq for NamedMacro {}

impl Hash for NamedMacro {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.name.hash(state);
    }
}
