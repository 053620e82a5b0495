//! The JSON functions, under the names that DuckDB, PostgreSQL, Snowflake, Spark and BigQuery give them.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::{Result, plan_err};
use datafusion::functions::string::expr_fn::{ends_with, starts_with};
use datafusion::functions_nested::expr_fn::make_array;
use datafusion::logical_expr::{Expr, lit, when};

use super::kernels::{ARRAY_LENGTH, ENCODE, GET, GET_ALL, IS_VALID, KEYS, PARSE, TRY_PARSE, TYPE, UNQUOTE};
use super::path::{self, Step};
use crate::define::texts::{as_text, literal_text};
use crate::define::{Call, Kernel, Macro};
use crate::dialect::Dialect;

/// How a value that was found is given.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Output {
    Json,
    /// A string loses its quotes, and JSON's null is a null.
    Text,
}

const MACROS: [Macro; 15] = [
    Macro { names: &["json_extract", "json_query"], arguments: 2..=2, expand: |call| by_path(&call, Output::Json) },
    Macro { names: &["json_extract_string"], arguments: 2..=2, expand: |call| by_path(&call, Output::Text) },
    Macro {
        names: &["json_extract_path", "jsonb_extract_path"],
        arguments: 2..=usize::MAX,
        expand: |call| by_keys(&call, Output::Json),
    },
    Macro {
        names: &["json_extract_path_text", "jsonb_extract_path_text"],
        arguments: 2..=usize::MAX,
        expand: |call| by_keys(&call, Output::Text),
    },
    Macro { names: &["json_value", "json_extract_scalar"], arguments: 1..=2, expand: scalar },
    Macro {
        names: &["get_json_object"],
        arguments: 2..=2,
        expand: |call| Ok(UNQUOTE.call(vec![get(TRY_PARSE.call(vec![document(&call)]), call.arguments[1].clone())?])),
    },
    Macro { names: &["json_exists"], arguments: 2..=2, expand: exists },
    Macro {
        names: &["json_array_length", "jsonb_array_length"],
        arguments: 1..=2,
        expand: |call| describe(&call, ARRAY_LENGTH),
    },
    Macro { names: &["json_keys", "object_keys"], arguments: 1..=2, expand: |call| describe(&call, KEYS) },
    Macro { names: &["json_typeof", "jsonb_typeof"], arguments: 1..=2, expand: |call| describe(&call, TYPE) },
    Macro { names: &["json_valid"], arguments: 1..=1, expand: |call| describe(&call, IS_VALID) },
    Macro { names: &["parse_json", "json"], arguments: 1..=1, expand: |call| describe(&call, PARSE) },
    Macro { names: &["try_parse_json"], arguments: 1..=1, expand: |call| describe(&call, TRY_PARSE) },
    Macro { names: &["to_json", "to_jsonb"], arguments: 1..=1, expand: to_json },
    Macro { names: &["get_path"], arguments: 2..=2, expand: get_path },
];

pub(super) fn register(dialect: &mut Dialect) {
    dialect.macros.extend(MACROS.into_iter().flat_map(Macro::functions));
}

/// The first argument as JSON. Text is taken to be JSON already.
pub(super) fn document(call: &Call) -> Expr {
    let value = call.arguments[0].clone();
    match &call.types[0] {
        ty if ty.is_nested() || ty.is_temporal() => ENCODE.call(vec![value]),
        DataType::Utf8View => value,
        _ => as_text(value),
    }
}

/// The one value at `path`. A mistake in a literal path is found here, before any row is read.
fn get(json: Expr, path: Expr) -> Result<Expr> {
    literal_text(&path).map(path::parse).transpose()?;
    Ok(GET.call(vec![json, path]))
}

/// The value at `path`, or the list of values if it is a literal with a wildcard.
pub(super) fn extract(json: Expr, path: Expr, output: Output) -> Result<Expr> {
    let steps = literal_text(&path).map(path::parse).transpose()?;
    if steps.iter().flatten().any(Step::is_wildcard) {
        return Ok(GET_ALL.call(vec![json, path, lit(output == Output::Text)]));
    }
    Ok(match output {
        Output::Json => get(json, path)?,
        Output::Text => UNQUOTE.call(vec![get(json, path)?]),
    })
}

/// The second argument of a function that takes one path, which may also be a JSON pointer such as `/items/0`.
fn path_argument(call: &Call) -> Result<Expr> {
    let Some(path) = call.arguments.get(1) else { return Ok(lit("$")) };
    if call.types[1].is_nested() {
        return plan_err!("`{}` takes one path; call it once for each", call.name);
    }
    Ok(match literal_text(path).and_then(|text| text.strip_prefix('/')) {
        Some(keys) => make_array(keys.split('/').map(|key| lit(key.replace("~1", "/").replace("~0", "~"))).collect()),
        None => path.clone(),
    })
}

fn by_path(call: &Call, output: Output) -> Result<Expr> {
    extract(document(call), path_argument(call)?, output)
}

fn by_keys(call: &Call, output: Output) -> Result<Expr> {
    if let [_, only] = &call.arguments[..] {
        match literal_text(only) {
            Some(text) if path::is_path(text) => return by_path(call, output),
            // Snowflake reads this as a path, and PostgreSQL and DuckDB as one key.
            Some(text) if text.contains(['.', '[']) => {
                let path = with_root(text);
                return plan_err!("`{text}` could be a path or one key; write '{path}' or '$.\"{text}\"'");
            }
            Some(_) | None => {}
        }
    }
    extract(document(call), make_array(call.arguments[1..].iter().cloned().map(as_text).collect()), output)
}

/// Snowflake's `a.b[0]` as a path.
pub(super) fn with_root(path: &str) -> String {
    format!("${}{path}", if path.starts_with('[') { "" } else { "." })
}

pub(super) fn get_path(call: Call) -> Result<Expr> {
    match literal_text(&call.arguments[1]) {
        Some(path) => extract(document(&call), lit(with_root(path)), Output::Text),
        None => plan_err!("`get_path` takes a literal path; `json_extract_string` takes one from a column"),
    }
}

/// Gives the second argument, if there is one, to `GET`, and the JSON to `kernel`.
fn describe(call: &Call, kernel: Kernel) -> Result<Expr> {
    let json = if call.arguments.len() == 1 { document(call) } else { get(document(call), path_argument(call)?)? };
    Ok(kernel.call(vec![json]))
}

fn scalar(call: Call) -> Result<Expr> {
    let json = get(document(&call), path_argument(&call)?)?;
    let is_nested = starts_with(json.clone(), lit("{")).or(ends_with(json.clone(), lit("]")));
    when(!is_nested, UNQUOTE.call(vec![json])).end()
}

fn exists(call: Call) -> Result<Expr> {
    let is_found = get(document(&call), path_argument(&call)?)?.is_not_null();
    when(document(&call).is_not_null().and(call.arguments[1].clone().is_not_null()), is_found).end()
}

/// Text becomes a JSON string, unless one of our functions has just made it as JSON.
fn to_json(call: Call) -> Result<Expr> {
    let value = &call.arguments[0];
    let is_json = |name: &str| [GET, PARSE, TRY_PARSE, ENCODE].iter().any(|kernel| kernel.name == name);
    Ok(match value {
        Expr::ScalarFunction(inner) if is_json(inner.name()) => value.clone(),
        _ => ENCODE.call(call.arguments),
    })
}

#[cfg(test)]
mod tests {
    use crate::testing::{check, check_error, check_query};

    /// Asserts the values of expressions over the document `p`.
    #[track_caller]
    fn check_json(expressions: &str, expected: &str) {
        let json =
            r#"{"name": "A \"b\"", "price": 1.50, "tags": [ {"k": "x y"}, {"k": null}, 7 ], "a.b": true, "$id": 2}"#;
        check_query(&format!("select {expressions} from (select '{json}' || left(s, 0) as p from t)"), expected);
    }

    #[test]
    fn paths_lead_to_values() {
        check_json("json_extract(p, '$.name'), json_extract_string(p, 'name')", r#""A \"b\"",A "b""#);
        check_json("json_extract(p, '$.tags')", r#"[{"k":"x y"},{"k":null},7]"#);
        check_json("json_extract_string(p, '$.price'), json_extract_string(p, '$id')", "1.50,2");
        check_json(
            "json_extract(p, '$.tags[-1]'), json_extract(p, '$.tags[#-1]'), json_extract(p, '/tags/2')",
            "7,7,7",
        );
        check_json(
            "json_extract(p, '$.tags[1].k') is null, json_extract_string(p, '$.tags[1].k') is null",
            "false,true",
        );
        check_json("json_extract(p, '$.tags[9]') is null, json_extract(p, '$.\"a.b\"')", "true,true");
        check_json("json_extract_string(p, '$.tags[*].k')", "[x y, null]");
        check_json("json_extract_path_text(p, 'tags', '0', 'k'), get_json_object(p, '$.tags[0][''k'']')", "x y,x y");
        check_json("json_value(p, '$.tags') is null, json_value(p, '$.tags[0].k')", "true,x y");
        check("json_extract_string('[5, 6]', '$[' || i - 6 || ']')", "6: Utf8View");
        check("json_extract_string(null, 'a')", "null: Utf8View");
        check("json_extract('{}', null)", "null: Utf8View");
        check_error("select json_extract('{}', '$.a[')", "is not a JSON path");
        check_error("select json_extract_path_text('{}', 'a.b')", "write '$.a.b'");
    }

    #[test]
    fn values_are_described() {
        check_json("json_array_length(p, '$.tags'), json_array_length(p), json_array_length(p, 'none')", "3,0,null");
        check_json("json_keys(p), json_keys(p, '$.tags[0]')", "[name, price, tags, a.b, $id],[k]");
        check_json("json_typeof(p), json_typeof(p, 'price'), json_exists(p, '$.tags[1].k')", "object,number,true");
    }

    #[test]
    fn invalid_json_is_an_error_unless_asked_otherwise() {
        check_error("select json_extract('{\"a\": 1, oops', 'a')", "try_parse_json");
        check_error("select parse_json(s) from t", "`abc` is not JSON");
        check_query(
            "select try_parse_json(s), get_json_object(s, '$.a'), json_valid(s), json_valid(null) from t",
            "null,null,false,null",
        );
    }

    #[test]
    fn values_become_json() {
        check("to_json(named_struct('s', s, 'n', n, 'l', [d]))", r#"{"s":"abc","n":null,"l":[4.55]}: Utf8View"#);
        check_query("select to_json(s), to_json(null), to_json(parse_json('[1]')) from t", "\"abc\",null,[1]");
    }
}
