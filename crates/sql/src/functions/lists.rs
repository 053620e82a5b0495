//! Other engines' names for the functions of lists, and the functions that take a text or a list alike.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::{Result, ScalarValue, plan_err};
use datafusion::functions::{string, unicode};
use datafusion::functions_nested::expr_fn::{
    array_compact, array_concat, array_distinct, array_element, array_has, array_has_any, array_intersect,
    array_length, array_min, array_slice, array_sort, cardinality, flatten, make_array, map_extract,
};
use datafusion::logical_expr::{Expr, cast, lit, when};
use datafusion::sql::sqlparser::ast;

use crate::define::{Call, Macro};
use crate::dialect::Dialect;

const MACROS: &[Macro] = &[
    Macro { names: &["size", "array_size"], arguments: 1..=1, expand: size },
    Macro { names: &["len", "length"], arguments: 1..=1, expand: length },
    Macro { names: &["contains", "array_contains"], arguments: 2..=2, expand: contains },
    Macro { names: &["concat"], arguments: 1..=usize::MAX, expand: concat },
    Macro { names: &["element_at", "try_element_at"], arguments: 2..=2, expand: element_at },
    Macro { names: &["sort_array"], arguments: 1..=2, expand: sort_array },
    Macro { names: &["slice"], arguments: 3..=3, expand: slice },
    Macro {
        names: &["array", "array_construct", "list_value", "list_pack"],
        arguments: 0..=usize::MAX,
        expand: |call| Ok(make_array(call.arguments)),
    },
    Macro {
        names: &["array_construct_compact"],
        arguments: 1..=usize::MAX,
        expand: |call| Ok(array_compact(make_array(call.arguments))),
    },
    Macro { names: &["list_min"], arguments: 1..=1, expand: |call| Ok(array_min(first(&call))) },
    Macro { names: &["list_first"], arguments: 1..=1, expand: |call| Ok(array_element(first(&call), lit(1_i64))) },
    Macro { names: &["list_last"], arguments: 1..=1, expand: |call| Ok(array_element(first(&call), lit(-1_i64))) },
    Macro { names: &["list_count"], arguments: 1..=1, expand: |call| Ok(count(array_compact(first(&call)))) },
    Macro {
        names: &["list_unique", "array_unique"],
        arguments: 1..=1,
        expand: |call| Ok(count(array_distinct(array_compact(first(&call))))),
    },
    Macro {
        names: &["list_reverse_sort", "array_reverse_sort"],
        arguments: 1..=1,
        expand: |call| Ok(array_sort(first(&call), lit("DESC"), lit("NULLS LAST"))),
    },
    Macro { names: &["array_flatten"], arguments: 1..=1, expand: |call| Ok(flatten(first(&call))) },
    Macro {
        names: &["array_intersection"],
        arguments: 2..=2,
        expand: |call| Ok(array_intersect(first(&call), call.arguments[1].clone())),
    },
    Macro {
        names: &["array_overlap"],
        arguments: 2..=2,
        expand: |call| Ok(array_has_any(first(&call), call.arguments[1].clone())),
    },
];

pub(crate) fn register(dialect: &mut Dialect) {
    dialect.expression_syntax.push(any_as_all);
    dialect.macros.extend(MACROS.iter().cloned().flat_map(Macro::functions));
}

fn is_list(ty: &DataType) -> bool {
    matches!(ty, DataType::List(_) | DataType::LargeList(_) | DataType::FixedSizeList(..))
}

/// DataFusion's `x = ANY (list)` is false where a null in the list makes it unknown. Its `<> ALL` is right.
fn any_as_all(expr: &mut ast::Expr) -> Result<()> {
    if let ast::Expr::AnyOp { left, compare_op: ast::BinaryOperator::Eq, right, .. } = expr
        && !matches!(**right, ast::Expr::Subquery(_))
    {
        let all = ast::Expr::AllOp { left: left.clone(), compare_op: ast::BinaryOperator::NotEq, right: right.clone() };
        *expr = ast::Expr::UnaryOp { op: ast::UnaryOperator::Not, expr: Box::new(all) };
    }
    Ok(())
}

/// The first argument. A null without a type becomes a list, since not all of DataFusion's functions take one.
fn first(call: &Call) -> Expr {
    let list = call.arguments[0].clone();
    if call.types[0].is_null() { cast(list, DataType::new_list(DataType::Null, true)) } else { list }
}

fn count(list: Expr) -> Expr {
    cast(array_length(list), DataType::Int64)
}

fn size(call: Call) -> Result<Expr> {
    match &call.types[0] {
        ty if is_list(ty) => Ok(count(first(&call))),
        DataType::Map(..) => Ok(cast(cardinality(first(&call)), DataType::Int64)),
        DataType::Null => Ok(lit(ScalarValue::Int64(None))),
        _ => plan_err!("`{}` takes a list; write `length` for text, and `json_array_length` for JSON", call.name),
    }
}

fn length(call: Call) -> Result<Expr> {
    if is_list(&call.types[0]) { size(call) } else { Ok(unicode::character_length().call(call.arguments)) }
}

fn contains(call: Call) -> Result<Expr> {
    let second = call.arguments[1].clone();
    Ok(match [is_list(&call.types[0]), is_list(&call.types[1])] {
        [false, false] if call.name == "contains" => string::contains().call(call.arguments),
        // Snowflake has the list last.
        [false, true] if call.name == "array_contains" && !call.types[0].is_null() => array_has(second, first(&call)),
        _ => array_has(first(&call), second),
    })
}

fn concat(call: Call) -> Result<Expr> {
    let joins_lists = call.types.iter().any(is_list) && call.types.iter().all(|ty| is_list(ty) || ty.is_null());
    Ok(if joins_lists { array_concat(call.arguments) } else { string::concat().call(call.arguments) })
}

fn element_at(call: Call) -> Result<Expr> {
    let function = if matches!(call.types[0], DataType::Map(..)) { map_extract } else { array_element };
    Ok(function(first(&call), call.arguments[1].clone()))
}

fn sort_array(call: Call) -> Result<Expr> {
    let is_ascending = call.arguments.get(1).cloned().unwrap_or_else(|| lit(true));
    when(is_ascending, array_sort(first(&call), lit("ASC"), lit("NULLS FIRST"))).otherwise(array_sort(
        first(&call),
        lit("DESC"),
        lit("NULLS LAST"),
    ))
}

/// Spark's `slice(list, start, length)`, whose start may count from the end.
fn slice(call: Call) -> Result<Expr> {
    let start = cast(call.arguments[1].clone(), DataType::Int64);
    let length = cast(call.arguments[2].clone(), DataType::Int64);
    let from_end = count(first(&call)) + start.clone() + lit(1_i64);
    let start = when(start.clone().lt(lit(0_i64)), from_end).otherwise(start)?;
    let is_empty = start.clone().lt(lit(1_i64)).or(length.clone().lt(lit(1_i64)));
    when(is_empty, array_slice(first(&call), lit(2_i64), lit(1_i64), None)).otherwise(array_slice(
        first(&call),
        start.clone(),
        start + length - lit(1_i64),
        None,
    ))
}

#[cfg(test)]
mod tests {
    use crate::testing::{check, check_error, check_query};

    #[track_caller]
    fn check_list(expressions: &str, expected: &str) {
        check_query(&format!("select {expressions} from (select [i, n, 2, i] as l from t)"), expected);
    }

    #[test]
    fn any_of_a_list_is_unknown_beside_a_null() {
        check("i = any([7, n])", "true: Boolean");
        check("i = any([1, n])", "null: Boolean");
        check("s = any(['a', 'b'])", "false: Boolean");
        check("n = any([1])", "null: Boolean");
    }

    #[test]
    fn lists_are_measured() {
        check_list(
            "size(l), len(l), length(l), list_count(l), list_unique(l), size([]), size(null)",
            "4,4,4,3,2,0,null",
        );
        check("array_size([[1, 2], [3]])", "2: Int64");
        check("length(s)", "3: Int32");
        check_error("select size(s) from t", "json_array_length");
    }

    #[test]
    fn items_are_found() {
        check_list(
            "contains(l, 2), array_contains(l, 5), array_contains(7, l), contains('abc', 'bc')",
            "true,false,true,true",
        );
        check_list("element_at(l, -2), element_at(l, 9), list_first(l), list_last(l), list_min(l)", "2,null,7,7,2");
        check_list("slice(l, 3, 5), slice(l, -2, 1), slice(l, -9, 7), slice(l, 1, 0)", "[2, 7],[2],[],[]");
    }

    #[test]
    fn a_null_is_a_list() {
        check_query(
            "select sort_array(null), slice(null, 1, 1), list_count(null), list_min(null)",
            "null,null,null,null",
        );
        check_query("select array_contains(null, 'a'), element_at(null, 1), list_first([])", "null,null,null");
    }

    #[test]
    fn lists_are_made() {
        check_list("sort_array(l), sort_array(l, false)", "[null, 2, 7, 7],[7, 7, 2, null]");
        check_list("concat(l, [1]), array(1, 2), array_construct_compact(1, null)", "[7, null, 2, 7, 1],[1, 2],[1]");
    }
}
