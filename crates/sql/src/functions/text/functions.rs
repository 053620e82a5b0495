//! Other engines' names for the functions of text.

use std::sync::Arc;

use datafusion::arrow::array::ArrayRef;
use datafusion::arrow::datatypes::DataType;
use datafusion::common::{Result, plan_err};
use datafusion::functions::core::expr_fn::greatest;
use datafusion::functions::{string, unicode};
use datafusion::logical_expr::planner::{ExprPlanner, PlannerResult};
use datafusion::logical_expr::{Expr, cast, lit, when};
use datafusion::sql::sqlparser::ast;

use super::regexp;
use crate::define::texts::{as_text, literal_text, text_list_array, text_list_type, texts};
use crate::define::{Arguments, Call, Kernel, Macro, syntax};
use crate::dialect::Dialect;

const SPLIT: Kernel = Kernel { name: "kindling_split", returns: text_list_type, compute: split_texts };

const SUBSTRING: Macro = Macro { names: &["substr"], arguments: 2..=3, expand: substring };

const MACROS: [Macro; 10] = [
    Macro { names: &["charindex", "locate"], arguments: 2..=3, expand: locate },
    Macro { names: &["split", "string_split", "str_split"], arguments: 2..=2, expand: split },
    Macro {
        names: &["startswith", "prefix"],
        arguments: 2..=2,
        expand: |call| Ok(string::starts_with().call(call.arguments)),
    },
    Macro {
        names: &["endswith", "suffix"],
        arguments: 2..=2,
        expand: |call| Ok(string::ends_with().call(call.arguments)),
    },
    Macro { names: &["lcase"], arguments: 1..=1, expand: |call| Ok(string::lower().call(call.arguments)) },
    Macro { names: &["ucase"], arguments: 1..=1, expand: |call| Ok(string::upper().call(call.arguments)) },
    Macro { names: &["char"], arguments: 1..=1, expand: |call| Ok(string::chr().call(call.arguments)) },
    Macro { names: &["strlen"], arguments: 1..=1, expand: |call| Ok(string::octet_length().call(call.arguments)) },
    Macro { names: &["editdistance"], arguments: 2..=2, expand: |call| Ok(string::levenshtein().call(call.arguments)) },
    Macro {
        names: &["space"],
        arguments: 1..=1,
        expand: |mut call| Ok(string::expr_fn::repeat(lit(" "), call.arguments.remove(0))),
    },
];

pub(super) fn register(dialect: &mut Dialect) {
    dialect.functions.push(SPLIT.function());
    dialect.macros.extend(MACROS.into_iter().flat_map(Macro::functions));
    dialect.expr_planners.push(Arc::new(SubstringPlanner));
    dialect.expression_syntax.push(substr_takes_no_pattern);
}

/// Plans `substring` as a macro, since its meaning depends on the type of its second argument.
#[derive(Debug)]
struct SubstringPlanner;

impl ExprPlanner for SubstringPlanner {
    fn plan_substring(&self, arguments: Vec<Expr>) -> Result<PlannerResult<Vec<Expr>>> {
        Ok(PlannerResult::Planned(SUBSTRING.call(arguments)))
    }
}

/// In `substr(x, '2')`, unlike `substring(x, '2')`, the text is a position.
fn substr_takes_no_pattern(expr: &mut ast::Expr) -> Result<()> {
    if let ast::Expr::Substring { shorthand: true, substring_from: Some(start), .. } = expr
        && matches!(&**start, ast::Expr::Value(literal) if matches!(literal.value, ast::Value::SingleQuotedString(_)))
    {
        **start = syntax::cast(syntax::take(start), ast::DataType::BigInt(None));
    }
    Ok(())
}

fn substring(mut call: Call) -> Result<Expr> {
    if call.arguments.len() == 2 && call.types[1].is_string() {
        return Ok(regexp::substring(&call));
    }
    if call.types[0].is_numeric() || call.types[0].is_temporal() {
        call.arguments[0] = as_text(call.arguments[0].clone());
    }
    Ok(unicode::substr().call(call.arguments))
}

/// The arguments are the text to find, the text to search, and where to start.
fn locate(call: Call) -> Result<Expr> {
    let position = |text| cast(unicode::expr_fn::strpos(text, as_text(call.arguments[0].clone())), DataType::Int64);
    let text = as_text(call.arguments[1].clone());
    let Some(start) = call.arguments.get(2) else { return Ok(position(text)) };
    let start = cast(start.clone(), DataType::Int64);
    let found = position(unicode::expr_fn::substr(text, start.clone()));
    when(found.clone().eq(lit(0_i64)), lit(0_i64)).otherwise(found + greatest(vec![start, lit(1_i64)]) - lit(1_i64))
}

fn split(call: Call) -> Result<Expr> {
    // Spark's `split` takes a regular expression, which would never be found as plain text.
    let is_pattern = |text: &str| {
        let is_class = text.len() > 2 && text.starts_with('[') && text.contains(']');
        is_class || (text.len() > 1 && text.contains('\\'))
    };
    if call.name == "split" && literal_text(&call.arguments[1]).is_some_and(is_pattern) {
        return plan_err!(
            "this separator looks like a pattern; write `regexp_split_to_array` if it is one, and else `string_split`"
        );
    }
    Ok(SPLIT.call(call.arguments.into_iter().map(as_text).collect()))
}

fn split_texts(arguments: &Arguments) -> Result<ArrayRef> {
    text_list_array(texts(arguments, 0)?.iter().zip(&texts(arguments, 1)?).map(|(text, separator)| {
        Ok(text.zip(separator).map(|(text, separator)| match separator {
            _ if text.is_empty() => vec![Some(text)],
            "" => text.split_inclusive(|_| true).map(Some).collect(),
            _ => text.split(separator).map(Some).collect(),
        }))
    }))
}

#[cfg(test)]
mod tests {
    use crate::testing::{check, check_error, check_query};

    #[test]
    fn positions_count_characters() {
        check_query(
            "select charindex('b', 'ébb'), locate('b', 'ébb', 3), locate('x', 'a', 1), locate('a', 'a', null)",
            "2,3,0,null",
        );
        check_query(
            "select substr(s, 0, 2), substr(s, -1), substr(s, '2'), substring(s for 1), substr(1234, 2, 2) from t",
            "a,abc,bc,a,23",
        );
        check_query("select substr(s, n), substr(null, 1), substr(s, null) from t", "null,null,null");
    }

    #[test]
    fn texts_are_split() {
        check_query(
            "select split('a.b..', '.'), split('éa', ''), len(split('', ',')), split(null, ',')",
            "[a, b, , ],[é, a],1,null",
        );
        check("split(s, 'b')[2]", "c: Utf8View");
        check_error(r"select split(s, '\|') from t", "regexp_split_to_array");
    }

    #[test]
    fn other_names_are_known() {
        check_query(
            "select startswith(s, 'ab'), endswith(s, 'b'), ucase(s), char(65), strlen('é'), space(2) || s from t",
            "true,false,ABC,A,2,  abc",
        );
    }
}
