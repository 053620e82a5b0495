//! `SIMILAR TO`, `LIKE` with `ESCAPE` or `ANY`, and `RLIKE`.
//!
//! DataFusion takes the pattern of `SIMILAR TO` for a regular expression:
//! <https://github.com/apache/datafusion/issues/22263>.
//! Its `LIKE` escapes only with a backslash: <https://github.com/apache/datafusion/issues/13291>.

use datafusion::arrow::array::ArrayRef;
use datafusion::arrow::datatypes::DataType;
use datafusion::common::{DFSchema, Result, exec_err};
use datafusion::logical_expr::{Expr, Like, lit};
use datafusion::sql::sqlparser::ast;

use super::regexp::IS_MATCH;
use crate::define::texts::{text_array, texts};
use crate::define::{Arguments, Kernel, syntax};
use crate::dialect::Dialect;

/// Stands for `ESCAPE ''`, which DataFusion's planner refuses.
const NO_ESCAPE: char = '\0';

/// Both take a pattern and its escape character.
const SIMILAR_PATTERN: Kernel = Kernel {
    name: "kindling_similar_pattern",
    returns: |_| DataType::Utf8View,
    compute: |arguments| translate(arguments, similar_as_regex),
};
const LIKE_PATTERN: Kernel = Kernel {
    name: "kindling_like_pattern",
    returns: |_| DataType::Utf8View,
    compute: |arguments| translate(arguments, escaped_by_backslash),
};

pub(super) fn register(dialect: &mut Dialect) {
    dialect.functions.extend([SIMILAR_PATTERN, LIKE_PATTERN].map(Kernel::function));
    dialect.expression_syntax.extend([allow_empty_escape, expand_like_any, rewrite_rlike]);
    dialect.expr_rewrites.push(rewrite_pattern);
}

fn allow_empty_escape(expr: &mut ast::Expr) -> Result<()> {
    if let ast::Expr::Like { escape_char, .. }
    | ast::Expr::ILike { escape_char, .. }
    | ast::Expr::SimilarTo { escape_char, .. } = expr
        && let Some(ast::ValueWithSpan { value: ast::Value::SingleQuotedString(escape), .. }) = escape_char
        && escape.is_empty()
    {
        escape.push(NO_ESCAPE);
    }
    Ok(())
}

fn expand_like_any(expr: &mut ast::Expr) -> Result<()> {
    // Engines disagree on `NOT LIKE ANY`, so it stays an error.
    let (ast::Expr::Like { any: true, negated: false, pattern, .. }
    | ast::Expr::ILike { any: true, negated: false, pattern, .. }) = &*expr
    else {
        return Ok(());
    };
    let patterns = match &**pattern {
        ast::Expr::Tuple(patterns) => patterns.clone(),
        ast::Expr::Nested(inner) => match &**inner {
            ast::Expr::Array(patterns) => patterns.elem.clone(),
            only => vec![only.clone()],
        },
        _ => return Ok(()),
    };
    let tests = patterns.into_iter().map(|one| {
        let mut test = expr.clone();
        if let ast::Expr::Like { any, pattern, .. } | ast::Expr::ILike { any, pattern, .. } = &mut test {
            *any = false;
            **pattern = one;
        }
        test
    });
    if let Some(any) = tests.reduce(|any, test| syntax::binary(any, ast::BinaryOperator::Or, test)) {
        *expr = ast::Expr::Nested(Box::new(any));
    }
    Ok(())
}

fn rewrite_rlike(expr: &mut ast::Expr) -> Result<()> {
    if let ast::Expr::RLike { negated, expr: text, pattern, .. } = expr {
        let test = syntax::call("regexp_like", vec![syntax::take(text), syntax::take(pattern)]);
        *expr = if *negated { ast::Expr::UnaryOp { op: ast::UnaryOperator::Not, expr: Box::new(test) } } else { test };
    }
    Ok(())
}

fn rewrite_pattern(expr: &Expr, _: &DFSchema) -> Result<Option<Expr>> {
    let translated = |kernel: Kernel, like: &Like| {
        kernel.call(vec![Expr::clone(&like.pattern), lit(like.escape_char.unwrap_or('\\').to_string())])
    };
    Ok(match expr {
        Expr::SimilarTo(like) => {
            let flags = lit(if like.case_insensitive { "si" } else { "s" });
            let test = IS_MATCH.call(vec![Expr::clone(&like.expr), translated(SIMILAR_PATTERN, like), flags]);
            Some(if like.negated { !test } else { test })
        }
        Expr::Like(like) if like.escape_char.is_some_and(|escape| escape != '\\') => Some(Expr::Like(Like {
            pattern: Box::new(translated(LIKE_PATTERN, like)),
            escape_char: None,
            ..like.clone()
        })),
        _ => None,
    })
}

fn translate(arguments: &Arguments, translation: fn(&[Symbol]) -> String) -> Result<ArrayRef> {
    text_array(texts(arguments, 0)?.iter().zip(&texts(arguments, 1)?).map(|(pattern, escape)| {
        let escape = escape.and_then(|escape| escape.chars().next()).filter(|escape| *escape != NO_ESCAPE);
        pattern.map(|pattern| Ok(translation(&symbols(pattern, escape)?))).transpose()
    }))
}

/// A character of a pattern.
#[derive(Clone, Copy, PartialEq)]
enum Symbol {
    Plain(char),
    Escaped(char),
}

fn symbols(pattern: &str, escape: Option<char>) -> Result<Vec<Symbol>> {
    let mut characters = pattern.chars();
    let mut symbols = Vec::new();
    while let Some(character) = characters.next() {
        if Some(character) != escape {
            symbols.push(Symbol::Plain(character));
        } else if let Some(escaped) = characters.next() {
            symbols.push(Symbol::Escaped(escaped));
        } else {
            return exec_err!("the pattern '{pattern}' ends with its escape character; write that twice to match it");
        }
    }
    Ok(symbols)
}

fn escaped_by_backslash(symbols: &[Symbol]) -> String {
    let mut pattern = String::new();
    for &symbol in symbols {
        match symbol {
            Symbol::Plain(character @ '\\') | Symbol::Escaped(character @ ('\\' | '%' | '_')) => {
                pattern.extend(['\\', character])
            }
            Symbol::Plain(character) | Symbol::Escaped(character) => pattern.push(character),
        }
    }
    pattern
}

fn similar_as_regex(symbols: &[Symbol]) -> String {
    let mut regex = String::from("^(?:");
    // It is 1 within `[a-z]`, and 2 within the name in `[[:alpha:]]`.
    let mut brackets = 0;
    for (at, &symbol) in symbols.iter().enumerate() {
        let is_first_in_class = brackets == 1
            && matches!(&symbols[..at], [.., Symbol::Plain('[')] | [.., Symbol::Plain('['), Symbol::Plain('^')])
            && !regex.ends_with("\\[");
        match symbol {
            // PostgreSQL hands an escaped letter to its regular expressions, so `\d` is a digit.
            Symbol::Escaped(letter) if letter.is_ascii_alphabetic() => regex.extend(['\\', letter]),
            Symbol::Plain('[') if brackets == 0 || symbols.get(at + 1) == Some(&Symbol::Plain(':')) => {
                brackets += 1;
                regex.push('[');
            }
            Symbol::Plain(']') if brackets > 0 && !is_first_in_class => {
                brackets -= 1;
                regex.push(']');
            }
            Symbol::Plain(operator @ ('^' | '-')) if brackets > 0 => regex.push(operator),
            Symbol::Plain('%') if brackets == 0 => regex.push_str(".*"),
            Symbol::Plain('_') if brackets == 0 => regex.push('.'),
            Symbol::Plain(operator @ ('|' | '*' | '+' | '?' | '(' | ')' | '{' | '}')) => regex.push(operator),
            Symbol::Plain(character) | Symbol::Escaped(character) => {
                regex.push_str(&regex::escape(character.encode_utf8(&mut [0; 4])))
            }
        }
    }
    regex + ")$"
}

#[cfg(test)]
mod tests {
    use crate::testing::{check, check_error, check_query};

    #[track_caller]
    fn check_test(test: &str, expected: bool) {
        check(test, &format!("{expected}: Boolean"));
    }

    #[test]
    fn similar_to_matches_all_of_the_text() {
        check_test("s similar to 'b'", false);
        check_test("s similar to 'a|abc'", true);
        check_test("s similar to 'a|c'", false);
        check_test("s similar to '_(b|d)%'", true);
        check_test("s similar to 'a.c'", false);
        check_test("s not similar to '[[:alpha:]]{3}'", false);
        check_test("s similar to '[^%_]+'", true);
        check_test("']' similar to '[]a]'", true);
        check_test("'a' || chr(10) similar to 'a_'", true);
        check_test(r"'7%' similar to '\d\%'", true);
        check_test(r"'\_' similar to '\#_' escape '#'", true);
        check_test("'abcd' similar to s || '_'", true);
        check("s similar to null", "null: Boolean");
        check_error("select s similar to '(' from t", "not a valid pattern");
    }

    #[test]
    fn like_takes_any_escape() {
        check_test("'5%' like '_!%' escape '!'", true);
        check_test("'55' like '_!%' escape '!'", false);
        check_test(r"'A\!' ilike 'a\!!' escape '!'", true);
        check_test(r"'a\b' like 'a\b' escape ''", true);
        check_test("'abc_' not like s || '#_' escape '#'", false);
        check_error("select s like 'a#' escape '#' from t", "ends with its escape character");
    }

    #[test]
    fn like_any_and_rlike() {
        check_query("select s like any ('x%', '%c'), s ilike any (array['X', 'Y']) from t", "true,false");
        check_query("select s rlike 'b', s not regexp '^b', s rlike n::text from t", "true,true,null");
    }
}
