//! The parser knows only Snowflake's `ASOF JOIN`, so DuckDB's is given a `MATCH_CONDITION` that says its kind.

use sqlparser::keywords::Keyword;
use sqlparser::tokenizer::{Token, TokenWithSpan};

/// The text that is the match condition of DuckDB's `ASOF JOIN … ON`, once it is parsed.
pub const ASOF_INNER: &str = "inner";
/// The same for `ASOF LEFT JOIN … ON`.
pub const ASOF_LEFT: &str = "left";

pub(super) fn respell_asof_joins(tokens: &mut Vec<TokenWithSpan>) {
    // Going backwards, a change moves no token that is still to be looked at.
    for at in (0..tokens.len()).rev() {
        if tokens.get(at).is_some_and(|token| keyword(token) == Keyword::JOIN) {
            respell_asof_join(tokens, at);
        }
    }
}

fn keyword(token: &TokenWithSpan) -> Keyword {
    if let Token::Word(word) = &token.token { word.keyword } else { Keyword::NoKeyword }
}

/// Rewrites the join whose word `JOIN` is at `join`, if it is an `ASOF` join of DuckDB's.
fn respell_asof_join(tokens: &mut Vec<TokenWithSpan>, join: usize) {
    let mut modifiers = Vec::new();
    for at in (0..join).rev() {
        match (&tokens[at].token, keyword(&tokens[at])) {
            (Token::Whitespace(_), _) => {}
            (_, Keyword::ASOF | Keyword::LEFT | Keyword::OUTER | Keyword::INNER) => modifiers.push(at),
            // The word after one of these is a name, even if it is `asof`.
            (Token::Period | Token::Comma | Token::LParen | Token::Eq, _)
            | (_, Keyword::FROM | Keyword::JOIN | Keyword::AS) => {
                modifiers.pop();
                break;
            }
            _ => break,
        }
    }
    let has = |word| modifiers.iter().any(|at| keyword(&tokens[*at]) == word);
    if !has(Keyword::ASOF) {
        return;
    }
    let kind = if has(Keyword::LEFT) { ASOF_LEFT } else { ASOF_INNER };
    let Some(constraint) = constraint_after(tokens, join) else { return };
    let span = tokens[constraint].span;
    let condition =
        [Token::make_keyword("MATCH_CONDITION"), Token::LParen, Token::SingleQuotedString(kind.into()), Token::RParen];
    tokens.splice(constraint..constraint, condition.map(|token| TokenWithSpan::new(token, span)));
    for at in modifiers {
        if keyword(&tokens[at]) != Keyword::ASOF {
            tokens.remove(at);
        }
    }
}

/// Where the `ON` or `USING` of a join is, unless it has a match condition already.
fn constraint_after(tokens: &[TokenWithSpan], join: usize) -> Option<usize> {
    let mut depth = 0_usize;
    for (at, token) in tokens.iter().enumerate().skip(join + 1) {
        match (&token.token, keyword(token)) {
            (Token::LParen, _) => depth += 1,
            (Token::RParen, _) => depth = depth.checked_sub(1)?,
            (_, Keyword::ON | Keyword::USING) if depth == 0 => return Some(at),
            (_, Keyword::MATCH_CONDITION | Keyword::JOIN) if depth == 0 => return None,
            _ => {}
        }
    }
    None
}
