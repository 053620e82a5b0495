//! What each aggregate stands for.

use datafusion::common::{Result, plan_err};
use datafusion::sql::sqlparser::ast;

use super::call::{AggregateCall, AggregateSyntax};
use super::ranked::{Choice, Ranked};
use crate::define::syntax;
use crate::functions::hashes::HASH;

pub(super) const AGGREGATES: &[AggregateSyntax] = &[
    AggregateSyntax { names: &["count"], arguments: 0..=usize::MAX, rewrite: count },
    AggregateSyntax { names: &["count_if", "countif"], arguments: 1..=1, rewrite: count_if },
    AggregateSyntax { names: &["string_agg", "listagg", "group_concat"], arguments: 1..=2, rewrite: string_agg },
    AggregateSyntax { names: &["array_agg", "list"], arguments: 1..=1, rewrite: array_agg },
    AggregateSyntax { names: &["collect_list", "collect_set", "array_unique_agg"], arguments: 1..=1, rewrite: collect },
    AggregateSyntax {
        names: &["max_by", "arg_max", "argmax", "arg_max_null"],
        arguments: 2..=2,
        rewrite: |call| first_by(call, true),
    },
    AggregateSyntax {
        names: &["min_by", "arg_min", "argmin", "arg_min_null"],
        arguments: 2..=2,
        rewrite: |call| first_by(call, false),
    },
    AggregateSyntax { names: &["first", "last"], arguments: 1..=2, rewrite: first_or_last },
    AggregateSyntax { names: &["mode"], arguments: 0..=1, rewrite: mode },
    AggregateSyntax {
        names: &["percentile_disc", "quantile_disc", "quantile"],
        arguments: 1..=2,
        rewrite: discrete_percentile,
    },
    AggregateSyntax {
        names: &["percentile_cont", "quantile_cont", "percentile"],
        arguments: 1..=2,
        rewrite: continuous_percentile,
    },
    AggregateSyntax {
        names: &["approx_percentile", "approx_quantile", "percentile_approx"],
        arguments: 2..=3,
        rewrite: approximate_percentile,
    },
    AggregateSyntax { names: &["approx_count_distinct"], arguments: 1..=1, rewrite: approximate_count },
    AggregateSyntax {
        names: &["bool_and", "every", "booland_agg", "logical_and"],
        arguments: 1..=1,
        rewrite: |call| Ok(of_booleans(call, "bool_and", "min")),
    },
    AggregateSyntax {
        names: &["bool_or", "boolor_agg", "logical_or"],
        arguments: 1..=1,
        rewrite: |call| Ok(of_booleans(call, "bool_or", "max")),
    },
    AggregateSyntax { names: &["any_value", "arbitrary"], arguments: 1..=1, rewrite: any_value },
    AggregateSyntax {
        names: &["variance", "variance_samp"],
        arguments: 1..=1,
        rewrite: |call| Ok(call.named("var_samp")),
    },
    AggregateSyntax { names: &["variance_pop"], arguments: 1..=1, rewrite: |call| Ok(call.named("var_pop")) },
];

/// `count(distinct a, b)` counts the pairs that have no null.
fn count(mut call: AggregateCall) -> Result<ast::Expr> {
    if call.is_distinct() && call.arguments.len() > 1 {
        (0..call.arguments.len()).for_each(|at| call.skip_nulls(at));
        call.arguments = vec![syntax::call("struct", call.arguments)];
    }
    Ok(call.unchanged())
}

fn count_if(mut call: AggregateCall) -> Result<ast::Expr> {
    let condition = syntax::cast(call.arguments.remove(0), ast::DataType::Boolean);
    call.arguments.push(syntax::call("nullif", vec![condition, ast::Expr::value(ast::Value::Boolean(false))]));
    Ok(call.named("count"))
}

fn string_agg(mut call: AggregateCall) -> Result<ast::Expr> {
    if call.arguments.len() == 1 {
        let clause = call.list.clauses.pop_if(|clause| matches!(clause, ast::FunctionArgumentClause::Separator(_)));
        call.arguments.push(match clause {
            Some(ast::FunctionArgumentClause::Separator(separator)) => ast::Expr::Value(separator),
            // It is a comma in DuckDB, and nothing in Snowflake and Spark.
            _ if call.name == "listagg" => return plan_err!("`listagg` needs its separator, as in `listagg(x, ',')`"),
            _ => ast::Expr::value(ast::Value::SingleQuotedString(",".into())),
        });
    }
    let order = call.take_order();
    // DataFusion casts the values to text, and then no longer sees that they are what it is to order by.
    let orders_distinct_values = call.is_distinct() && matches!(&order[..], [key] if key.expr == call.arguments[0]);
    if orders_distinct_values || call.is_sliding() {
        let separator = call.arguments.remove(1);
        call.skip_nulls(0);
        call.set_order(order)?;
        let texts = ast::DataType::Array(ast::ArrayElemTypeDef::SquareBracket(Box::new(ast::DataType::Text), None));
        return Ok(syntax::call("array_to_string", vec![syntax::cast(call.named("array_agg"), texts), separator]));
    }
    call.set_order(order)?;
    Ok(call.named("string_agg"))
}

fn array_agg(mut call: AggregateCall) -> Result<ast::Expr> {
    let order = call.take_order();
    call.set_order(order)?;
    Ok(call.named("array_agg"))
}

/// Spark's lists leave out nulls, and are empty if there are no values.
fn collect(mut call: AggregateCall) -> Result<ast::Expr> {
    if call.name != "collect_list" {
        call.list.duplicate_treatment = Some(ast::DuplicateTreatment::Distinct);
    }
    call.skip_nulls(0);
    Ok(syntax::call("coalesce", vec![array_agg(call)?, syntax::call("make_array", Vec::new())]))
}

/// The first argument in the row where the second is least or greatest.
fn first_by(mut call: AggregateCall, is_descending: bool) -> Result<ast::Expr> {
    call.skip_nulls(1);
    if !call.name.ends_with("_null") {
        call.skip_nulls(0);
    }
    call.list.duplicate_treatment = None;
    let ties = call.take_order();
    if call.function.over.is_some() && ties.is_empty() {
        return Ok(call.named(Ranked { choice: Choice::First, is_descending }.sql_name()));
    }
    let options = ast::OrderByOptions { asc: Some(!is_descending), nulls_first: None };
    let key = ast::OrderByExpr { expr: call.arguments.remove(1), options, with_fill: None };
    if call.function.over.is_some() {
        return plan_err!("`{}` takes no order of its own as a window", call.name);
    }
    call.set_order(std::iter::once(key).chain(ties).collect())?;
    Ok(call.named("first_value"))
}

fn of_booleans(mut call: AggregateCall, name: &str, sliding_name: &str) -> ast::Expr {
    if !call.is_sliding() {
        return call.named(name);
    }
    call.arguments[0] = syntax::cast(syntax::take(&mut call.arguments[0]), ast::DataType::Boolean);
    call.named(sliding_name)
}

fn any_value(mut call: AggregateCall) -> Result<ast::Expr> {
    let order = call.take_order();
    if order.is_empty() && !call.is_sliding() {
        return Ok(call.named("any_value"));
    }
    call.function.null_treatment = Some(ast::NullTreatment::IgnoreNulls);
    call.set_order(order)?;
    first_or_last(call)
}

/// Spark's second argument says whether nulls are skipped.
fn first_or_last(mut call: AggregateCall) -> Result<ast::Expr> {
    if call.arguments.len() == 2 {
        match call.arguments.remove(1) {
            ast::Expr::Value(ast::ValueWithSpan { value: ast::Value::Boolean(skips), .. }) => {
                call.function.null_treatment = skips.then_some(ast::NullTreatment::IgnoreNulls);
            }
            _ => return plan_err!("the second argument of `{}` must be `true` or `false`", call.name),
        }
    }
    // DataFusion's window function of this name would ignore the filter.
    if call.function.over.is_some() && call.function.filter.is_some() {
        return plan_err!("`{}` takes no FILTER as a window; give it a CASE, and IGNORE NULLS", call.name);
    }
    let order = call.take_order();
    call.set_order(order)?;
    let name = if call.name == "last" { "last_value" } else { "first_value" };
    Ok(call.named(name))
}

/// Turns `f(fraction) within group (order by x)` into `f(x, fraction)`. Returns whether the order is descending.
fn move_value_first(call: &mut AggregateCall, arguments: usize) -> Result<bool> {
    let mut order = call.take_order();
    let is_descending = order.first().is_some_and(|key| key.options.asc == Some(false));
    if call.arguments.len() < arguments {
        call.arguments.splice(0..0, order.drain(..).map(|key| key.expr));
    }
    if call.arguments.len() != arguments || order.iter().any(|key| key.expr != call.arguments[0]) {
        let fraction = if arguments == 2 { "0.5" } else { "" };
        return plan_err!(
            "`{0}` takes one column of values, as in `{0}({fraction}) within group (order by x)`",
            call.name
        );
    }
    if matches!(call.arguments.get(1), Some(ast::Expr::Array(_))) {
        return plan_err!("`{}` takes one fraction; call it once for each", call.name);
    }
    Ok(is_descending)
}

fn mode(mut call: AggregateCall) -> Result<ast::Expr> {
    let is_descending = move_value_first(&mut call, 1)?;
    Ok(call.named(Ranked { choice: Choice::MostFrequent, is_descending }.sql_name()))
}

fn discrete_percentile(mut call: AggregateCall) -> Result<ast::Expr> {
    let is_descending = move_value_first(&mut call, 2)?;
    call.arguments[1] = syntax::cast(syntax::take(&mut call.arguments[1]), ast::DataType::DoublePrecision);
    Ok(call.named(Ranked { choice: Choice::Percentile, is_descending }.sql_name()))
}

fn continuous_percentile(mut call: AggregateCall) -> Result<ast::Expr> {
    // DataFusion takes WITHIN GROUP, except beside OVER.
    if call.function.over.is_none() && call.name != "percentile" {
        return Ok(call.unchanged());
    }
    if move_value_first(&mut call, 2)? {
        let one = ast::Expr::value(ast::Value::Number("1".into(), false));
        call.arguments[1] = syntax::binary(one, ast::BinaryOperator::Minus, syntax::take(&mut call.arguments[1]));
    }
    Ok(call.named("percentile_cont"))
}

/// Spark's third argument, the accuracy, has no counterpart.
fn approximate_percentile(mut call: AggregateCall) -> Result<ast::Expr> {
    call.arguments.truncate(2);
    Ok(call.named("approx_percentile_cont"))
}

/// DataFusion's own takes only some types, and gives an unsigned count.
fn approximate_count(mut call: AggregateCall) -> Result<ast::Expr> {
    call.skip_nulls(0);
    call.list.duplicate_treatment = None;
    call.arguments = vec![syntax::call(HASH.name, call.arguments)];
    Ok(syntax::cast(call.named("approx_distinct"), ast::DataType::BigInt(None)))
}

#[cfg(test)]
mod tests {
    use crate::testing::{check_error, check_query};

    const ROWS: &str = "(values (1, 'a', 'x', 10), (2, 'a', 'y', 9), (3, 'a', 'y', null), (4, 'b', null, 40), (5, 'b', 'z', 9)) as r(id, g, v, w)";

    /// Asserts aggregates over all the rows.
    #[track_caller]
    fn check_all(aggregates: &str, expected: &str) {
        check_query(&format!("select {aggregates} from {ROWS}"), expected);
    }

    #[track_caller]
    fn check_groups(aggregates: &str, expected: &str) {
        check_query(&format!("select {aggregates} from {ROWS} group by g order by g"), expected);
    }

    #[track_caller]
    fn check_window(window: &str, expected: &str) {
        check_query(&format!("select {window} as result from {ROWS} order by id"), expected);
    }

    #[test]
    fn rows_are_counted() {
        check_all("count_if(w > 9), countif(w > 0) filter (where g = 'b'), count_if(null), count(*)", "2,2,0,5");
        check_all("count(distinct g, v), count(distinct g, w) filter (where id > 1), count(distinct v)", "3,3,3");
        check_groups(
            "count(distinct v, w), approx_count_distinct(w * 1e0), every(w > 9), boolor_agg(w > 10)",
            "2,2,false,false | 1,2,false,true",
        );
        check_window("count_if(w = 9) over (order by id rows 1 preceding)", "0 | 1 | 1 | 0 | 1");
        check_window("count(distinct g, v) over (partition by g)", "2 | 2 | 2 | 1 | 1");
    }

    #[test]
    fn values_are_joined() {
        check_all("listagg(v, '-') within group (order by g desc, id)", "z-x-y-y");
        check_all("listagg(distinct w, '-') within group (order by w)", "9-10-40");
        check_all("string_agg(distinct v, '-' order by v desc) filter (where id > 9)", "null");
        check_all("group_concat(id order by id desc separator ''), string_agg(v order by id)", "54321,x,y,y,z");
        check_window(
            "listagg(id, '') within group (order by id desc) over (partition by g)",
            "321 | 321 | 321 | 54 | 54",
        );
        check_error("select listagg(s) from t", "needs its separator");
    }

    #[test]
    fn values_are_collected() {
        check_groups(
            "list(v order by id), sort_array(collect_list(v)), sort_array(collect_set(v))",
            "[x, y, y],[x, y, y],[x, y] | [null, z],[z],[z]",
        );
        check_all(
            "collect_list(v) filter (where id > 9), array_agg(id) within group (order by id desc)",
            "[],[5, 4, 3, 2, 1]",
        );
        check_window("collect_list(w) over (order by id rows 1 preceding)", "[10] | [10, 9] | [9] | [40] | [40, 9]");
    }

    #[test]
    fn a_row_is_chosen() {
        check_groups("max_by(v, w), min_by(id, w), arg_max_null(v, w)", "x,2,x | z,5,null");
        check_all(
            "arg_min(id, w order by id desc), max_by(id, w) filter (where g = 'a'), max_by(id, null)",
            "5,1,null",
        );
        check_all("first(w order by id desc), last(v, true order by w nulls first)", "9,x");
        check_window("max_by(id, w) over (order by id rows 1 preceding)", "1 | 1 | 2 | 4 | 4");
        check_window("min_by(v, w) over (partition by g)", "y | y | y | z | z");
        check_error("select max_by(i, j, 2) from t", "takes 2");
    }

    #[test]
    fn windows_may_slide() {
        check_window("listagg(v, '-') over (order by id rows 1 preceding)", "x | x-y | y-y | y | z");
        check_window("every(w > 9) over (order by id rows 1 preceding)", "true | false | false | true | false");
        check_window("bool_or(w > 9) over (order by id rows current row)", "true | false | null | true | false");
        check_window("any_value(w) over (order by id rows 1 preceding)", "10 | 10 | 9 | 40 | 40");
    }

    #[test]
    fn any_value_obeys_its_order() {
        check_groups("any_value(w order by id desc), arbitrary(g)", "9,a | 9,b");
    }

    #[test]
    fn the_mode_is_the_first_of_the_most_frequent() {
        check_all(
            "mode(v), mode(id), mode() within group (order by id desc), mode(distinct w), mode(null)",
            "y,1,5,9,null",
        );
        check_groups("mode(v), mode(w) filter (where id = 3)", "y,null | z,null");
        check_window("mode(v) over (order by id rows 1 preceding)", "x | x | y | y | z");
        check_query("select mode(ts), mode(d), mode([s]) from t", "2024-01-31T23:30:00Z,4.55,[abc]");
    }

    #[test]
    fn percentiles_are_taken() {
        check_all("quantile_disc(w, 0), quantile_disc(w, 0.5), quantile_disc(w, 0.51), quantile(v, 1)", "9,9,10,z");
        check_all("percentile_disc(0.5) within group (order by w desc), quantile_disc(distinct w, 0.5)", "10,10");
        check_query("select quantile_disc(x, 0.28) from generate_series(1, 25) as r(x)", "7");
        check_query("select quantile_disc(i, 0.5), mode(i) from t where i < 0", "null,null");
        check_all("percentile(w, 0.5), quantile_cont(id, 0.25), approx_quantile(id, 0.5) = 3", "9.5,2.0,true");
        check_window("percentile_disc(0.5) within group (order by w) over (partition by g)", "9 | 9 | 9 | 9 | 9");
        check_window(
            "percentile_cont(0.25) within group (order by id desc) over (partition by g)",
            "2.5 | 2.5 | 2.5 | 4.75 | 4.75",
        );
        check_error("select quantile_disc(i, 2) from t", "between 0 and 1");
        check_error("select quantile_disc(i, f) from t", "between 0 and 1");
    }
}
