//! Makes `IN`, `CASE x WHEN` and `nullif` take a float's negative zero for zero, as `=` does. DataFusion's compare bits.
//!
//! It is a rule of the optimizer, since that makes lists of its own from a row of `=`.

use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{DFSchema, Result, ScalarValue};
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::utils::merge_schema;
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan, lit, when};
use datafusion::optimizer::{ApplyOrder, OptimizerConfig, OptimizerRule};

#[derive(Debug)]
pub(super) struct NegativeZero;

impl OptimizerRule for NegativeZero {
    fn name(&self) -> &str {
        "negative_zero"
    }

    fn apply_order(&self) -> Option<ApplyOrder> {
        Some(ApplyOrder::BottomUp)
    }

    fn rewrite(&self, plan: LogicalPlan, _: &dyn OptimizerConfig) -> Result<Transformed<LogicalPlan>> {
        let mut has_candidate = false;
        plan.apply_expressions(|expr| {
            has_candidate |= expr.exists(|part| Ok(compares_bits(part)))?;
            Ok(TreeNodeRecursion::Continue)
        })?;
        if !has_candidate {
            return Ok(Transformed::no(plan));
        }
        let schema = merge_schema(&plan.inputs());
        let names = NamePreserver::new(&plan);
        plan.map_expressions(|expr| {
            let name = names.save(&expr);
            Ok(expr.transform_up(|part| by_value(part, &schema))?.update_data(|expr| name.restore(expr)))
        })
    }
}

fn compares_bits(expr: &Expr) -> bool {
    match expr {
        Expr::InList(_) => true,
        Expr::Case(case) => case.expr.is_some(),
        Expr::ScalarFunction(call) => call.name() == "nullif",
        _ => false,
    }
}

fn by_value(expr: Expr, schema: &DFSchema) -> Result<Transformed<Expr>> {
    // The value is computed again for each comparison.
    let is_float = |value: &Expr| value.get_type(schema).is_ok_and(|ty| ty.is_floating()) && !value.is_volatile();
    Ok(Transformed::yes(match expr {
        Expr::InList(mut test)
            if let Some(zero) = test.list.iter().filter_map(other_zero).find(|zero| !test.list.contains(zero)) =>
        {
            test.list.push(zero);
            Expr::InList(test)
        }
        Expr::Case(mut case) if let Some(subject) = case.expr.clone().filter(|subject| is_float(subject)) => {
            case.expr = None;
            for (test, _) in &mut case.when_then_expr {
                **test = Expr::clone(&subject).eq(std::mem::take(test));
            }
            Expr::Case(case)
        }
        Expr::ScalarFunction(ref call)
            if let ("nullif", [value, other]) = (call.name(), &call.args[..])
                && is_float(value) =>
        {
            let null = lit(ScalarValue::try_from(value.get_type(schema)?)?);
            when(value.clone().eq(other.clone()), null).otherwise(value.clone())?
        }
        other => return Ok(Transformed::no(other)),
    }))
}

/// The zero of the other sign, if `item` is a float's zero.
fn other_zero(item: &Expr) -> Option<Expr> {
    match item.as_literal()? {
        ScalarValue::Float32(Some(zero @ 0.0)) => Some(lit(-zero)),
        ScalarValue::Float64(Some(zero @ 0.0)) => Some(lit(-zero)),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use crate::testing::check_query;

    #[test]
    fn a_negative_zero_is_zero() {
        let check = |test: &str| {
            let zero = "select ceil(cast(i as double) / -100) as z from t where i = 7";
            check_query(&format!("select {test} from ({zero})"), "true");
        };
        check("nullif(z, 0) is null");
        check("nullif(z, 1) = 0");
        check("z in (0, 1, 2, 3, 4)");
        check("z = 0 or z = 1 or z = 2 or z = 3 or z = 4");
        check("not (z not in (0, 1, 2, 3, 4))");
        check("case z when 1 then false when 0 then true else false end");
    }
}
