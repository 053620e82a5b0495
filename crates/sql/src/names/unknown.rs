//! The error for a function that there is not.

use datafusion::common::{Result, plan_err};
use datafusion::execution::SessionState;
use kindling_core::words;

use super::list::{functions, syntax_names};

/// Well-known functions that the dialect lacks, with what to write.
const REPLACEMENTS: &[(&[&str], &str)] = &[
    (
        &[
            "array_transform",
            "list_transform",
            "transform",
            "array_filter",
            "list_filter",
            "filter",
            "array_any_match",
            "list_any_match",
            "any_match",
            "array_first",
        ],
        "there are no lambdas, so `unnest` the list and collect it again with `array_agg`",
    ),
    (
        &["json_object", "json_build_object", "jsonb_build_object", "object_construct"],
        "write `to_json(named_struct('key', value))`",
    ),
    (&["json_array", "json_build_array", "jsonb_build_array"], "write `to_json([a, b])`"),
    (&["json_agg", "jsonb_agg", "json_group_array", "json_arrayagg"], "write `to_json(array_agg(x))`"),
    (&["json_array_elements", "jsonb_array_elements"], "write `unnest(json_extract(x, '$[*]'))`"),
    (&["json_array_elements_text", "jsonb_array_elements_text"], "write `unnest(json_extract_string(x, '$[*]'))`"),
    (&["json_object_keys", "jsonb_object_keys"], "write `json_keys(x)` for a list, or `unnest(json_keys(x))` for rows"),
    (&["json_type"], "write `json_typeof(x)`, which has PostgreSQL's names for the types"),
    (&["from_json", "json_tuple", "json_transform"], "extract each field, as in `(x ->> 'key')::bigint`"),
    (&["xxhash64", "farm_fingerprint", "murmur3", "hashtext"], "write `hash(x)`, whose values are Kindling's own"),
    (&["ratio_to_report"], "write `try_divide(x, sum(x) over (...))`"),
    (&["regexp_split_to_table"], "write `unnest(regexp_split_to_array(x, pattern))`"),
    (&["format", "printf", "format_string"], "join the parts with `||` or `concat`, and pad them with `lpad`"),
    (&["typeof", "pg_typeof"], "write `arrow_typeof(x)`"),
    (&["gen_random_uuid", "uuid_string", "generate_uuid"], "write `uuid()`"),
];

/// Fails unless `name` can be called, with `OVER` if `has_window`. `state` has the macros.
pub(super) fn check(state: &SessionState, name: &str, has_window: bool) -> Result<()> {
    let is_window = state.window_functions().contains_key(name);
    if state.scalar_functions().contains_key(name)
        || state.aggregate_functions().contains_key(name)
        || (is_window && has_window)
        || syntax_names().any(|(known, _)| known == name)
    {
        return Ok(());
    }
    if is_window {
        return plan_err!("`{name}` is a window function; add `over (order by ...)` after it");
    }
    if let Some((_, replacement)) = REPLACEMENTS.iter().find(|(names, _)| names.contains(&name)) {
        return plan_err!("unknown function `{name}`; {replacement}");
    }
    let fits = |kind| if has_window { matches!(kind, "aggregate" | "window") } else { kind != "window" };
    let known: Vec<_> = functions(state).into_iter().filter(|(_, kind)| fits(*kind)).map(|(name, _)| name).collect();
    match words::nearest(name, &known) {
        Some(nearest) => plan_err!("{}", words::unknown("function", name, [nearest])),
        None => plan_err!("unknown function `{name}`; the query `show functions` lists them all"),
    }
}

#[cfg(test)]
mod tests {
    use crate::testing::check_error;

    #[test]
    fn the_nearest_function_is_named() {
        check_error("select UPPR(s) from t", "unknown function `uppr`; did you mean `upper`?");
        check_error("select i from t where i in (select zeroifnul(n) from t)", "did you mean `zeroifnull`?");
        check_error("select count_iff(true) from t", "did you mean `count_if`?");
        check_error("select row_numer() over () from t", "did you mean `row_number`?");
        check_error("select kindling_ad(1, 2)", "`show functions` lists them all");
    }

    #[test]
    fn the_way_on_is_given() {
        check_error("select row_number() from t", "add `over");
        check_error("select object_construct('a', 1)", "to_json(named_struct(");
        check_error("select list_transform([1], x -> x + 1)", "there are no lambdas");
        check_error("select upper(nothing) from t", "nothing");
    }
}
