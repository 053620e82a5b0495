//! Reads the text of SQL, so that the macros and the settings accept exactly what a run does.

mod asof;
mod grammar;

use sqlparser::ast::{Expr, Statement};
use sqlparser::parser::{Parser, ParserError};
use sqlparser::tokenizer::{Token, TokenWithSpan, Tokenizer};

pub use self::asof::{ASOF_INNER, ASOF_LEFT};
pub use self::grammar::Grammar;

/// Parses the statements of `sql`.
pub fn parse_statements(sql: &str) -> Result<Vec<Statement>, ParserError> {
    Parser::new(&Grammar).with_tokens_with_locations(tokenize(sql)?).parse_statements()
}

/// Parses `sql`, which must be one expression.
pub fn parse_expression(sql: &str) -> Result<Expr, ParserError> {
    let mut parser = Parser::new(&Grammar).with_tokens_with_locations(tokenize(sql)?);
    let expr = parser.parse_expr()?;
    match parser.peek_token() {
        end if end.token == Token::EOF => Ok(expr),
        extra => parser.expected("the end of the expression", extra),
    }
}

/// The tokens of `sql`, for a parser of the [`Grammar`].
pub fn tokenize(sql: &str) -> Result<Vec<TokenWithSpan>, ParserError> {
    let mut tokens = Tokenizer::new(&Grammar, sql).tokenize_with_location()?;
    for token in &mut tokens {
        if let Token::Number(digits, _) = &mut token.token {
            digits.retain(|c| c != '_');
        }
    }
    asof::respell_asof_joins(&mut tokens);
    Ok(tokens)
}
