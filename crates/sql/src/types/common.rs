//! The type that values get where they are compared, or are results of one `CASE`, `coalesce` or `UNION`.
//!
//! DataFusion chooses it, but for two kinds of mixture. It makes a float beside a decimal a `Decimal(30, 15)`, which
//! rounds small values and cannot hold large ones. And it takes times to nanoseconds, which end in 2262.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, TimeUnit};
use datafusion::common::{DFSchema, Result};
use datafusion::functions::core;
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan, Operator, Projection, Subquery, cast};

use crate::define::Macro;
use crate::dialect::Dialect;

/// The functions whose arguments all have one type.
const FUNCTIONS: [&str; 7] = ["coalesce", "nvl", "greatest", "least", "nullif", "make_array", "array"];

pub(crate) const COALESCE: Macro = Macro {
    names: &["coalesce", "ifnull", "nvl"],
    arguments: 1..=usize::MAX,
    expand: |call| Ok(core::coalesce().call(call.arguments)),
};

pub(crate) fn register(dialect: &mut Dialect) {
    dialect.expr_rewrites.push(cast_operands);
    dialect.plan_rewrites.extend([cast_union_inputs, cast_join_keys]);
    // DataFusion's planner would refuse some mixtures before they are resolved.
    let macros = [
        COALESCE,
        Macro {
            names: &["greatest"],
            arguments: 1..=usize::MAX,
            expand: |call| Ok(core::greatest().call(call.arguments)),
        },
        Macro { names: &["least"], arguments: 1..=usize::MAX, expand: |call| Ok(core::least().call(call.arguments)) },
        Macro { names: &["nullif"], arguments: 2..=2, expand: |call| Ok(core::nullif().call(call.arguments)) },
    ];
    dialect.macros.extend(macros.into_iter().flat_map(Macro::functions));
}

/// The type for a mixture of `types`, or `None` to leave that to DataFusion. Text is read as a date or a time.
fn common_type(types: &[DataType]) -> Option<DataType> {
    let known = || types.iter().filter(|ty| !ty.is_null());
    if known().all(DataType::is_numeric) {
        return (known().any(DataType::is_floating) && known().any(DataType::is_decimal)).then_some(DataType::Float64);
    }
    let is_date = |ty: &DataType| matches!(ty, DataType::Date32 | DataType::Date64);
    let is_timestamp = |ty: &DataType| matches!(ty, DataType::Timestamp(..));
    if known().all(|ty| Some(ty) == known().next())
        || !known().all(|ty| is_date(ty) || is_timestamp(ty) || ty.is_string())
    {
        return None;
    }
    let zone = known().find_map(|ty| if let DataType::Timestamp(_, zone) = ty { zone.clone() } else { None });
    let timestamp = known().any(is_timestamp).then_some(DataType::Timestamp(TimeUnit::Microsecond, zone));
    timestamp.or(known().any(is_date).then_some(DataType::Date32))
}

/// Casts each of `values` to their common type, if we choose one. `others` are further types that it must suit.
///
/// Returns that type if any value, or any of `others`, lacks it.
fn cast_all(mut values: Vec<&mut Expr>, others: &[DataType], schema: &DFSchema) -> Result<Option<DataType>> {
    let mut types = values.iter().map(|value| value.get_type(schema)).collect::<Result<Vec<_>>>()?;
    types.extend_from_slice(others);
    let Some(common) = common_type(&types) else { return Ok(None) };
    for (value, _) in values.iter_mut().zip(&types).filter(|(_, ty)| **ty != common) {
        **value = cast(std::mem::take(*value), common.clone());
    }
    Ok(Some(common))
}

/// The same for the results of one expression. There, only a literal is read as a time: a column of text stays text.
fn cast_results(values: Vec<&mut Expr>, schema: &DFSchema) -> Result<Option<DataType>> {
    for value in values.iter().filter(|value| value.as_literal().is_none()) {
        if value.get_type(schema)?.is_string() {
            return Ok(None);
        }
    }
    cast_all(values, &[], schema)
}

fn is_comparison(operator: Operator) -> bool {
    use Operator::{Eq, Gt, GtEq, IsDistinctFrom, IsNotDistinctFrom, Lt, LtEq, NotEq};
    matches!(operator, Eq | NotEq | Lt | LtEq | Gt | GtEq | IsDistinctFrom | IsNotDistinctFrom)
}

fn cast_operands(expr: &Expr, schema: &DFSchema) -> Result<Option<Expr>> {
    let has_operands = match expr {
        Expr::BinaryExpr(binary) => is_comparison(binary.op),
        Expr::ScalarFunction(call) => FUNCTIONS.contains(&call.name()),
        Expr::Between(_) | Expr::InList(_) | Expr::Case(_) | Expr::InSubquery(_) | Expr::SetComparison(_) => true,
        _ => false,
    };
    if !has_operands {
        return Ok(None);
    }
    let mut expr = expr.clone();
    let common = match &mut expr {
        Expr::BinaryExpr(binary) => cast_all(vec![&mut binary.left, &mut binary.right], &[], schema)?,
        Expr::Between(range) => cast_all(vec![&mut range.expr, &mut range.low, &mut range.high], &[], schema)?,
        Expr::InList(test) => cast_all(std::iter::once(&mut *test.expr).chain(&mut test.list).collect(), &[], schema)?,
        Expr::ScalarFunction(call) => cast_results(call.args.iter_mut().collect(), schema)?,
        Expr::Case(case) => {
            let (tests, results): (Vec<_>, Vec<_>) =
                case.when_then_expr.iter_mut().map(|(test, result)| (&mut **test, &mut **result)).unzip();
            let of_tests = match &mut case.expr {
                Some(subject) => cast_all(std::iter::once(&mut **subject).chain(tests).collect(), &[], schema)?,
                None => None,
            };
            cast_results(results.into_iter().chain(case.else_expr.as_deref_mut()).collect(), schema)?.or(of_tests)
        }
        Expr::InSubquery(test) => cast_with_subquery(&mut test.expr, &mut test.subquery, schema)?,
        Expr::SetComparison(test) => cast_with_subquery(&mut test.expr, &mut test.subquery, schema)?,
        _ => None,
    };
    Ok(common.map(|_| expr))
}

fn cast_with_subquery(value: &mut Expr, subquery: &mut Subquery, schema: &DFSchema) -> Result<Option<DataType>> {
    let [column] = &subquery.subquery.schema().fields()[..] else { return Ok(None) };
    let common = cast_all(vec![value], std::slice::from_ref(column.data_type()), schema)?;
    if common.is_some() {
        subquery.subquery = cast_columns(subquery.subquery.clone(), std::slice::from_ref(&common))?;
    }
    Ok(common)
}

/// `plan` with each column cast to its type in `types`, where there is one.
fn cast_columns(plan: Arc<LogicalPlan>, types: &[Option<DataType>]) -> Result<Arc<LogicalPlan>> {
    let columns = plan.schema().columns().into_iter().zip(types).map(|(column, ty)| match ty {
        Some(ty) => cast(Expr::Column(column.clone()), ty.clone()).alias_qualified(column.relation, column.name),
        None => Expr::Column(column),
    });
    Ok(Arc::new(LogicalPlan::Projection(Projection::try_new(columns.collect(), plan)?)))
}

fn cast_union_inputs(plan: &LogicalPlan) -> Result<Option<LogicalPlan>> {
    let LogicalPlan::Union(union) = plan else { return Ok(None) };
    let common_at = |at: usize| {
        let types: Vec<_> = union.inputs.iter().map(|input| input.schema().field(at).data_type().clone()).collect();
        common_type(&types).filter(|_| !types.iter().any(DataType::is_string))
    };
    let types: Vec<_> = (0..union.schema.fields().len()).map(common_at).collect();
    if types.iter().all(Option::is_none) {
        return Ok(None);
    }
    let mut union = union.clone();
    union.inputs = union.inputs.into_iter().map(|input| cast_columns(input, &types)).collect::<Result<_>>()?;
    Ok(Some(LogicalPlan::Union(union)))
}

/// The keys of `USING`, `EXCEPT` and `INTERSECT` are pairs of expressions, and no comparisons.
fn cast_join_keys(plan: &LogicalPlan) -> Result<Option<LogicalPlan>> {
    let LogicalPlan::Join(join) = plan else { return Ok(None) };
    let mut join = join.clone();
    let mut is_changed = false;
    for (left, right) in &mut join.on {
        let types = [left.get_type(join.left.schema())?, right.get_type(join.right.schema())?];
        if let Some(common) = common_type(&types) {
            *left = left.clone().cast_to(&common, join.left.schema())?;
            *right = right.clone().cast_to(&common, join.right.schema())?;
            is_changed = true;
        }
    }
    Ok(is_changed.then_some(LogicalPlan::Join(join)))
}

#[cfg(test)]
mod tests {
    use crate::testing::{check, check_query};

    #[test]
    fn a_float_wins_against_a_decimal() {
        check("coalesce(1e-20, d)", "1e-20: Float64");
        check("case when i = 7 then 1e30 else 0.5 end", "1e30: Float64");
        check("greatest(f, 0.5, i)", "7.0: Float64");
        check("1e-20 > 0.0", "true: Boolean");
        check("1e30 between 0.5 and 1e31", "true: Boolean");
        check("1e-20 in (0.0, 1.5)", "false: Boolean");
        check_query("select 1e30 as x union all select d from t order by 1", "4.55 | 1e30");
        check_query("select i from t where 1e-20 not in (select d - d from t)", "7");
    }

    #[test]
    fn times_meet_in_microseconds() {
        check("coalesce(nullif(day, day), '9999-12-31')", "9999-12-31: Date32");
        check("ts < date '9999-12-31'", "true: Boolean");
        check("ts between '0001-01-01' and '9999-12-31'", "true: Boolean");
        check("greatest(ts, date '9999-12-31')", "9999-12-31T00:00:00Z: Timestamp(µs, \"UTC\")");
        check_query("select ts from t union all select date '0001-01-01' order by 1 limit 1", "0001-01-01T00:00:00Z");
    }
}
