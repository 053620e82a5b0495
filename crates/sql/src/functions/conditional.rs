//! The functions that stand for a `CASE`. Like it, they compute only the result that is chosen.

use datafusion::common::{Result, plan_err};
use datafusion::functions::core::expr_fn::coalesce;
use datafusion::functions::encoding;
use datafusion::logical_expr::{Case, Expr, Operator, binary_expr, when};

use crate::define::{Call, Macro};
use crate::dialect::Dialect;

const MACROS: [Macro; 6] = [
    Macro { names: &["iff", "if", "iif"], arguments: 3..=3, expand: if_else },
    Macro { names: &["nvl2"], arguments: 3..=3, expand: |call| choose(call.arguments[0].clone().is_not_null(), &call) },
    Macro { names: &["decode"], arguments: 2..=usize::MAX, expand: decode },
    Macro {
        names: &["equal_null"],
        arguments: 2..=2,
        expand: |call| Ok(is_same(&call.arguments[0], &call.arguments[1])),
    },
    Macro { names: &["isnotnull"], arguments: 1..=1, expand: |mut call| Ok(call.arguments.remove(0).is_not_null()) },
    // With one argument it is Spark's, and with two SQL Server's.
    Macro {
        names: &["isnull"],
        arguments: 1..=2,
        expand: |call| {
            Ok(if let [value] = &call.arguments[..] { value.clone().is_null() } else { coalesce(call.arguments) })
        },
    },
];

pub(crate) fn register(dialect: &mut Dialect) {
    dialect.macros.extend(MACROS.into_iter().flat_map(Macro::functions));
}

fn if_else(call: Call) -> Result<Expr> {
    if call.types[0].is_nested() || call.types[0].is_temporal() {
        return plan_err!("the first argument of `{}` must be a condition", call.name);
    }
    choose(call.arguments[0].clone(), &call)
}

fn choose(condition: Expr, call: &Call) -> Result<Expr> {
    when(condition, call.arguments[1].clone()).otherwise(call.arguments[2].clone())
}

fn is_same(left: &Expr, right: &Expr) -> Expr {
    binary_expr(left.clone(), Operator::IsNotDistinctFrom, right.clone())
}

/// With two arguments it is PostgreSQL's `decode(text, 'hex')`. With more it is Oracle's, where a null matches a null.
fn decode(call: Call) -> Result<Expr> {
    if call.arguments.len() == 2 {
        return Ok(encoding::decode().call(call.arguments));
    }
    let (pairs, default) = call.arguments[1..].as_chunks();
    let branches =
        pairs.iter().map(|[key, result]| (Box::new(is_same(&call.arguments[0], key)), Box::new(result.clone())));
    Ok(Expr::Case(Case::new(None, branches.collect(), default.first().cloned().map(Box::new))))
}

#[cfg(test)]
mod tests {
    use crate::testing::{check, check_error, check_query};

    #[test]
    fn one_result_is_chosen() {
        check_query(
            "select iff(n > 0, 'a', 'b'), if(i = 7, 1, i / 0), iif(null, 1, 2), nvl2(n, 1, 2) from t",
            "b,1,2,2",
        );
        check("if(i = 7, 1e-20, d)", "1e-20: Float64");
        check("nvl2(s, day, '9999-12-31')", "2024-01-31: Date32");
        check("iff(sum(i) > 1, max(s), null)", "abc: Utf8View");
        check_query("select isnull(n), isnull(n, 4), isnotnull(n), equal_null(n, null) from t", "true,4,false,true");
        check_error("select iff(true, 1)", "takes 3");
    }

    #[test]
    fn decode_matches_nulls() {
        check_query(
            "select decode(n, 1, 'a', null, 'b', 'c'), decode(i, 1, 'a'), decode(i, 1, 'a', 'z') from t",
            "b,null,z",
        );
        check("decode('6869', 'hex')", "6869: Binary");
    }
}
