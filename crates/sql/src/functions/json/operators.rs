//! `->`, `->>`, `#>`, `#>>`, Snowflake's `column:a.b` and `column['a']`, and the casts to and from JSON.

use std::sync::Arc;

use datafusion::common::{DFSchema, Result, plan_err};
use datafusion::functions_nested::expr_fn::make_array;
use datafusion::logical_expr::planner::{ExprPlanner, PlannerResult, RawBinaryExpr, RawFieldAccessExpr};
use datafusion::logical_expr::{Expr, ExprSchemable, GetFieldAccess, Operator, lit};
use datafusion::sql::sqlparser::ast;

use super::document::is_valid;
use super::functions::{Output, document, extract, get_path};
use super::kernels::{GET, UNQUOTE};
use crate::define::texts::literal_text;
use crate::define::{Call, Macro, syntax};
use crate::dialect::Dialect;

pub(super) fn register(dialect: &mut Dialect) {
    dialect.expr_planners.push(Arc::new(JsonOperators));
    dialect.expression_syntax.push(cast_to_json);
    dialect.expr_rewrites.extend([cast_from_json, refuse_comparison_with_text]);
}

/// Plans each operator as a macro that SQL cannot call by name.
#[derive(Debug)]
struct JsonOperators;

impl ExprPlanner for JsonOperators {
    fn plan_binary_op(&self, expr: RawBinaryExpr, _: &DFSchema) -> Result<PlannerResult<RawBinaryExpr>> {
        let operator = |names, expand| Macro { names, arguments: 2..=2, expand };
        let operator = match &expr.op {
            ast::BinaryOperator::Arrow => operator(&["json_get"], |call| by_key(call, Output::Json)),
            ast::BinaryOperator::LongArrow => operator(&["json_get_text"], |call| by_key(call, Output::Text)),
            ast::BinaryOperator::HashArrow => operator(&["json_get_path"], |call| by_list(call, Output::Json)),
            ast::BinaryOperator::HashLongArrow => operator(&["json_get_path_text"], |call| by_list(call, Output::Text)),
            ast::BinaryOperator::Custom(symbol) if symbol == ":" => operator(&["get_path"], get_path),
            _ => return Ok(PlannerResult::Original(expr)),
        };
        Ok(PlannerResult::Planned(operator.call(vec![expr.left, expr.right])))
    }

    fn plan_field_access(
        &self,
        expr: RawFieldAccessExpr,
        schema: &DFSchema,
    ) -> Result<PlannerResult<RawFieldAccessExpr>> {
        Ok(match &expr.field_access {
            GetFieldAccess::NamedStructField { name } if expr.expr.get_type(schema).is_ok_and(|ty| ty.is_string()) => {
                PlannerResult::Planned(extract(expr.expr, lit(name.clone()), Output::Text)?)
            }
            _ => PlannerResult::Original(expr),
        })
    }
}

fn by_key(call: Call, output: Output) -> Result<Expr> {
    extract(document(&call), call.arguments[1].clone(), output)
}

fn by_list(call: Call, output: Output) -> Result<Expr> {
    let path = &call.arguments[1];
    let keys = match literal_text(path).and_then(|text| text.trim().strip_prefix('{')?.strip_suffix('}')) {
        Some("") => lit("$"),
        Some(keys) if !keys.contains(['"', '\\']) => make_array(keys.split(',').map(|key| lit(key.trim())).collect()),
        None if call.types[1].is_nested() || call.types[1].is_null() => path.clone(),
        Some(_) | None => {
            return plan_err!("`#>` and `#>>` take plain keys as '{{a,0}}', or any keys as array['a', '0']");
        }
    };
    extract(document(&call), keys, output)
}

fn cast_to_json(expr: &mut ast::Expr) -> Result<()> {
    let is_json = |ty: &ast::DataType| match ty {
        ast::DataType::Custom(name, _) => syntax::lookup_name(name) == "variant",
        _ => matches!(ty, ast::DataType::JSON | ast::DataType::JSONB),
    };
    match expr {
        ast::Expr::Cast { kind, expr: value, data_type, .. } if is_json(data_type) => {
            let is_try = matches!(kind, ast::CastKind::TryCast | ast::CastKind::SafeCast);
            *expr = syntax::call(if is_try { "try_parse_json" } else { "parse_json" }, vec![syntax::take(value)]);
        }
        ast::Expr::TypedString(literal) if is_json(&literal.data_type) => {
            *expr = syntax::call("parse_json", vec![ast::Expr::Value(literal.value.clone())]);
        }
        _ => {}
    }
    Ok(())
}

fn is_extracted_json(expr: &Expr) -> bool {
    matches!(expr, Expr::ScalarFunction(call) if call.name() == GET.name)
}

/// In `(payload -> 'day')::date`, the quotes of a JSON string are no part of the value.
fn cast_from_json(expr: &Expr, _: &DFSchema) -> Result<Option<Expr>> {
    let (value, to) = match expr {
        Expr::Cast(cast) => (&cast.expr, cast.field.data_type()),
        Expr::TryCast(cast) => (&cast.expr, cast.field.data_type()),
        _ => return Ok(None),
    };
    if to.is_string() || !is_extracted_json(value) {
        return Ok(None);
    }
    let text = UNQUOTE.call(vec![Expr::clone(value)]);
    Ok(Some(match expr {
        Expr::TryCast(_) => datafusion::logical_expr::try_cast(text, to.clone()),
        _ => datafusion::logical_expr::cast(text, to.clone()),
    }))
}

/// `payload -> 'kind' = 'web'` would never be true, since the left side has quotes.
fn refuse_comparison_with_text(expr: &Expr, _: &DFSchema) -> Result<Option<Expr>> {
    let operands: Vec<&Expr> = match expr {
        Expr::BinaryExpr(binary) if matches!(binary.op, Operator::Eq | Operator::NotEq) => {
            vec![&binary.left, &binary.right]
        }
        Expr::InList(test) if is_extracted_json(&test.expr) => std::iter::once(&*test.expr).chain(&test.list).collect(),
        _ => return Ok(None),
    };
    if operands.iter().copied().any(is_extracted_json)
        && let Some(text) = operands.into_iter().filter_map(literal_text).find(|text| !is_valid(text))
    {
        return plan_err!("JSON is compared with the text '{text}'; extract text with `->>` or `json_extract_string`");
    }
    Ok(None)
}

#[cfg(test)]
mod tests {
    use crate::testing::{check, check_error, check_query};

    #[track_caller]
    fn check_json(expressions: &str, expected: &str) {
        let json = r#"{"a": {"b": ["x", "2.5"]}, "Day": "2020-02-03", "z": null}"#;
        check_query(&format!("select {expressions} from (select '{json}' || left(s, 0) as p from t)"), expected);
    }

    #[test]
    fn arrows_extract() {
        check_json("p -> 'a' -> 'b' -> 0, p -> 'a' -> 'b' ->> -1, p ->> '$.a.b[0]'", "\"x\",2.5,x");
        check_json("p #> '{a,b}', p::jsonb #>> '{a, b, 0}', p #>> array['a', 'b', '1']", r#"["x","2.5"],x,2.5"#);
        check("'[1, 2, 3, 4]' ->> j", "4: Utf8View");
        check("json '{\"a\": 1}' ->> s", "null: Utf8View");
        check_error("select s -> 'a' = 'x' from t", "extract text with `->>`");
    }

    #[test]
    fn colons_extract_text() {
        check_json("p:a.b[0], p:a.b[1]::number(3, 1), parse_json(p):Day::date, p:day", "x,2.5,2020-02-03,null");
        check_json("p:a:b[0] = 'x', p['a']['b'], p::variant:\"Day\"", r#"true,["x","2.5"],2020-02-03"#);
    }

    #[test]
    fn casts_see_the_value() {
        check_json("(p -> 'Day')::date, (p -> 'z')::int, (p -> 'Day')::text as t", "2020-02-03,null,\"2020-02-03\"");
        check_json("(p -> '$.a.b[1]')::decimal(3, 1), try_cast(p -> 'a' as int)", "2.5,null");
        check("try_cast(s as json)", "null: Utf8View");
        check_error("select s::json from t", "is not JSON");
    }
}
