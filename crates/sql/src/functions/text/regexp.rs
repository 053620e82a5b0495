//! The functions of regular expressions that DataFusion lacks.

use std::collections::HashMap;
use std::rc::Rc;
use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, BooleanArray};
use datafusion::arrow::datatypes::DataType;
use datafusion::common::{Result, exec_datafusion_err, exec_err, plan_err};
use datafusion::functions::core::expr_fn::coalesce;
use datafusion::functions::regex::regexp_like;
use datafusion::logical_expr::{Expr, Operator, binary_expr, lit, when};
use regex::{Regex, RegexBuilder};

use crate::define::texts::{as_text, integers, literal_text, text_array, text_list_array, text_list_type, texts};
use crate::define::{Arguments, Call, Kernel, Macro};
use crate::dialect::Dialect;

/// As a group's number, the first group if the pattern has one, and else the whole match.
const FIRST_GROUP_IF_ANY: i64 = i64::MIN;

/// Each kernel takes a text, a pattern and flags.
pub(super) const IS_MATCH: Kernel =
    Kernel { name: "kindling_regexp_is_match", returns: |_| DataType::Boolean, compute: is_match };
const SPLIT: Kernel = Kernel { name: "kindling_regexp_split", returns: text_list_type, compute: split };
/// It also takes a group.
const FIND_ALL: Kernel = Kernel { name: "kindling_regexp_find_all", returns: text_list_type, compute: find_all };
/// It also takes a group, the character to start at, and which match to give. The last two count from 1.
const FIND: Kernel = Kernel { name: "kindling_regexp_find", returns: |_| DataType::Utf8View, compute: find };

const MACROS: [Macro; 6] = [
    Macro {
        names: &["regexp_matches", "regexp_contains", "rlike", "regexp"],
        arguments: 2..=3,
        expand: |call| Ok(regexp_like().call(call.arguments)),
    },
    Macro { names: &["regexp_full_match"], arguments: 2..=3, expand: full_match },
    Macro { names: &["regexp_extract"], arguments: 2..=4, expand: extract },
    Macro {
        names: &["regexp_extract_all"],
        arguments: 2..=4,
        expand: |call| Ok(FIND_ALL.call(with_flags(&call, 3, [number(&call, 2, 0)?]))),
    },
    Macro { names: &["regexp_substr"], arguments: 2..=6, expand: substr },
    Macro {
        names: &["regexp_split_to_array", "string_split_regex", "str_split_regex"],
        arguments: 2..=3,
        expand: |call| Ok(SPLIT.call(with_flags(&call, 2, []))),
    },
];

pub(super) fn register(dialect: &mut Dialect) {
    dialect.functions.extend([IS_MATCH, SPLIT, FIND_ALL, FIND].map(Kernel::function));
    dialect.macros.extend(MACROS.into_iter().flat_map(Macro::functions));
}

/// PostgreSQL's `substring(text from pattern)`.
pub(super) fn substring(call: &Call) -> Expr {
    FIND.call(with_flags(call, 2, [lit(FIRST_GROUP_IF_ANY), lit(1_i64), lit(1_i64)]))
}

/// The arguments of a kernel: the text, the pattern, the flags that are at `flags_at` if anywhere, and `rest`.
fn with_flags<const N: usize>(call: &Call, flags_at: usize, rest: [Expr; N]) -> Vec<Expr> {
    let flags = call.arguments.get(flags_at).cloned().unwrap_or_else(|| lit(""));
    call.arguments[..2].iter().cloned().chain([flags]).map(as_text).chain(rest).collect()
}

fn number(call: &Call, at: usize, default: i64) -> Result<Expr> {
    match call.types.get(at) {
        None => Ok(lit(default)),
        Some(ty) if ty.is_integer() || ty.is_null() => Ok(call.arguments[at].clone()),
        Some(_) => plan_err!("argument {} of `{}` must be an integer", at + 1, call.name),
    }
}

fn full_match(mut call: Call) -> Result<Expr> {
    let parts = [lit(r"\A(?:"), as_text(call.arguments[1].clone()), lit(r")\z")];
    call.arguments[1] = parts.into_iter().fold(lit(""), |all, part| binary_expr(all, Operator::StringConcat, part));
    Ok(IS_MATCH.call(with_flags(&call, 2, [])))
}

/// Without a match it gives the empty text, as in DuckDB and Spark.
fn extract(call: Call) -> Result<Expr> {
    let found = FIND.call(with_flags(&call, 3, [number(&call, 2, 0)?, lit(1_i64), lit(1_i64)]));
    let has_arguments = call.arguments.into_iter().fold(lit(true), |all, argument| all.and(argument.is_not_null()));
    when(has_arguments, coalesce(vec![found, lit("")])).end()
}

fn substr(call: Call) -> Result<Expr> {
    // Snowflake's flag `e` asks for the first group.
    let wants_group = call.arguments.get(4).and_then(literal_text).is_some_and(|flags| flags.contains('e'));
    let group = number(&call, 5, if wants_group { FIRST_GROUP_IF_ANY } else { 0 })?;
    Ok(FIND.call(with_flags(&call, 4, [group, number(&call, 2, 1)?, number(&call, 3, 1)?])))
}

fn compile(pattern: &str, flags: &str) -> Result<Regex> {
    let mut builder = RegexBuilder::new(pattern);
    for flag in flags.chars() {
        match flag {
            'c' | 'i' => builder.case_insensitive(flag == 'i'),
            'm' => builder.multi_line(true),
            's' => builder.dot_matches_new_line(true),
            'e' => &mut builder,
            _ => {
                return exec_err!("`{flag}` is not a flag of regular expressions; choose from `c`, `e`, `i`, `m`, `s`");
            }
        };
    }
    builder.build().map_err(|error| exec_datafusion_err!("this is not a valid pattern: {error}"))
}

/// The regular expression of each row, from the second and third arguments. Rows with the same one share it.
fn regexes(arguments: &Arguments) -> Result<impl Iterator<Item = Result<Option<Rc<Regex>>>>> {
    /// A column may hold a different pattern in each row, and a compiled one can be large.
    const MOST_KEPT: usize = 256;
    let patterns = texts(arguments, 1)?;
    let flags = texts(arguments, 2)?;
    let mut compiled: HashMap<String, (String, Rc<Regex>)> = HashMap::new();
    Ok((0..arguments.rows).map(move |row| {
        if patterns.is_null(row) || flags.is_null(row) {
            return Ok(None);
        }
        if let Some((_, regex)) = compiled.get(patterns.value(row)).filter(|(known, _)| known == flags.value(row)) {
            return Ok(Some(regex.clone()));
        }
        if compiled.len() == MOST_KEPT {
            compiled.clear();
        }
        let regex = Rc::new(compile(patterns.value(row), flags.value(row))?);
        compiled.insert(patterns.value(row).into(), (flags.value(row).into(), regex.clone()));
        Ok(Some(regex))
    }))
}

fn group_index(regex: &Regex, group: i64) -> Result<usize> {
    let groups = regex.captures_len() - 1;
    match usize::try_from(group) {
        _ if group == FIRST_GROUP_IF_ANY => Ok(groups.min(1)),
        Ok(group) if group <= groups => Ok(group),
        Ok(_) | Err(_) => exec_err!("the pattern '{regex}' has no group {group}"),
    }
}

fn is_match(arguments: &Arguments) -> Result<ArrayRef> {
    let texts = texts(arguments, 0)?;
    let rows = texts.iter().zip(regexes(arguments)?);
    let matches = rows.map(|(text, regex)| Ok(text.zip(regex?).map(|(text, regex)| regex.is_match(text))));
    Ok(Arc::new(matches.collect::<Result<BooleanArray>>()?))
}

fn split(arguments: &Arguments) -> Result<ArrayRef> {
    text_list_array(texts(arguments, 0)?.iter().zip(regexes(arguments)?).map(|(text, regex)| {
        let Some((text, regex)) = text.zip(regex?) else { return Ok(None) };
        let mut parts = Vec::new();
        let mut start = 0;
        for separator in regex.find_iter(text) {
            // An empty match separates nothing at either end, or right after another match.
            if !separator.is_empty() || (start < separator.start() && separator.end() < text.len()) {
                parts.push(Some(&text[start..separator.start()]));
                start = separator.end();
            }
        }
        parts.push(Some(&text[start..]));
        Ok(Some(parts))
    }))
}

fn find_all(arguments: &Arguments) -> Result<ArrayRef> {
    let groups = integers(arguments, 3)?;
    text_list_array(texts(arguments, 0)?.iter().zip(regexes(arguments)?).zip(&groups).map(|((text, regex), group)| {
        let Some(((text, regex), group)) = text.zip(regex?).zip(group) else { return Ok(None) };
        let group = group_index(&regex, group)?;
        Ok(Some(regex.captures_iter(text).map(|found| found.get(group).map(|part| part.as_str())).collect()))
    }))
}

fn find(arguments: &Arguments) -> Result<ArrayRef> {
    let groups = integers(arguments, 3)?;
    let starts = integers(arguments, 4)?;
    let occurrences = integers(arguments, 5)?;
    let numbers =
        groups.iter().zip(&starts).zip(&occurrences).map(|((group, start), nth)| Some([group?, start?, nth?]));
    text_array(texts(arguments, 0)?.iter().zip(regexes(arguments)?).zip(numbers).map(|((text, regex), numbers)| {
        let Some(((text, regex), [group, start, nth])) = text.zip(regex?).zip(numbers) else { return Ok(None) };
        if start < 1 || nth < 1 {
            return exec_err!("the position and the occurrence of `regexp_substr` count from 1");
        }
        let mut offsets = text.char_indices().map(|(offset, _)| offset).chain([text.len()]);
        let Some(offset) = offsets.nth(start as usize - 1) else { return Ok(None) };
        let found = match group_index(&regex, group)? {
            0 => regex.find_iter(&text[offset..]).nth(nth as usize - 1),
            group => regex.captures_iter(&text[offset..]).nth(nth as usize - 1).and_then(|found| found.get(group)),
        };
        Ok(found.map(|part| part.as_str()))
    }))
}

#[cfg(test)]
mod tests {
    use crate::testing::{check, check_error, check_query};

    #[test]
    fn matches_are_extracted() {
        check("regexp_extract(s, 'a(b)')", "ab: Utf8View");
        check("regexp_extract(s, 'A(B)', 1, 'i')", "b: Utf8View");
        check("regexp_extract(s, 'x')", ": Utf8View");
        check("regexp_extract(null, 'x')", "null: Utf8View");
        check_query(
            "select regexp_extract_all('a1 b22', '[a-z]([0-9]+)', 1), regexp_extract_all('a', 'x')",
            "[1, 22],[]",
        );
        check_query("select regexp_substr('é1 22 333', '[0-9]+', 3, 2), regexp_substr('a', 'x')", "333,null");
        check("regexp_substr('k=v', 'k=(.)', 1, 1, 'e')", "v: Utf8View");
        check_query(
            "select substring(s from 'b.'), substring(s from 'b(.)'), substring('xabc' from s) from t",
            "bc,c,abc",
        );
        check_error("select regexp_extract(s, 'a', 1) from t", "has no group 1");
        check_error("select regexp_substr(s, 'a', 0) from t", "count from 1");
    }

    #[test]
    fn texts_are_tested_and_split() {
        check_query(
            "select regexp_matches(s, 'b'), regexp_full_match(s, 'a|b'), regexp_full_match(s, 'A.C', 'i') from t",
            "true,false,true",
        );
        check_query(
            "select regexp_split_to_array(',a;;b', '[,;]+'), regexp_split_to_array('ab', '')",
            "[, a, b],[a, b]",
        );
    }
}
