//! The parser's generic dialect, with the precedence that the JSON operators, `||` and `IS DISTINCT FROM` need.
//!
//! The generic dialect reads `payload ->> 'a' = 'x'` as `payload ->> ('a' = 'x')`, and `'n' || a + 1` as `('n' || a) + 1`.

use std::any::TypeId;

use sqlparser::ast;
use sqlparser::dialect::{Dialect, GenericDialect, Precedence};
use sqlparser::keywords::Keyword;
use sqlparser::parser::{Parser, ParserError};
use sqlparser::tokenizer::Token;

/// The dialect that queries are parsed in.
#[derive(Debug)]
pub struct Grammar;

macro_rules! as_in_generic_dialect {
    ($($setting:ident)*) => {
        $(fn $setting(&self) -> bool {
            GenericDialect.$setting()
        })*
    };
}

impl Dialect for Grammar {
    fn dialect(&self) -> TypeId {
        GenericDialect.dialect()
    }

    fn get_next_precedence(&self, parser: &Parser) -> Option<Result<u8, ParserError>> {
        let below_cast = self.prec_value(Precedence::DoubleColon) - 1;
        match parser.peek_token_ref().token {
            Token::Arrow | Token::LongArrow | Token::HashArrow | Token::HashLongArrow => Some(Ok(below_cast)),
            Token::Colon if starts_json_path(parser) => Some(Ok(below_cast)),

            Token::StringConcat => Some(Ok(self.prec_value(Precedence::PlusMinus) - 1)),
            _ => None,
        }
    }

    fn parse_prefix(&self, parser: &mut Parser) -> Option<Result<ast::Expr, ParserError>> {
        let is = |at, keywords: &[Keyword]| matches!(&parser.peek_nth_token_ref(at).token, Token::Word(word) if keywords.contains(&word.keyword));
        let trims_spaces = is(0, &[Keyword::TRIM])
            && parser.peek_nth_token_ref(1).token == Token::LParen
            && is(2, &[Keyword::BOTH, Keyword::LEADING, Keyword::TRAILING])
            && is(3, &[Keyword::FROM]);
        trims_spaces.then(|| parse_trim_of_spaces(parser))
    }

    /// The parser would take all of `b or c` in `a is distinct from b or c` for the right side.
    fn parse_infix(
        &self,
        parser: &mut Parser,
        left: &ast::Expr,
        precedence: u8,
    ) -> Option<Result<ast::Expr, ParserError>> {
        let test = if parser.parse_keywords(&[Keyword::IS, Keyword::DISTINCT, Keyword::FROM]) {
            ast::Expr::IsDistinctFrom
        } else if parser.parse_keywords(&[Keyword::IS, Keyword::NOT, Keyword::DISTINCT, Keyword::FROM]) {
            ast::Expr::IsNotDistinctFrom
        } else {
            return None;
        };
        Some(parser.parse_subexpr(precedence).map(|right| test(Box::new(left.clone()), Box::new(right))))
    }

    /// Without this, `1_000` would be 1 with the alias `_000`.
    fn supports_numeric_literal_underscores(&self) -> bool {
        true
    }

    fn supports_order_by_all(&self) -> bool {
        true
    }

    fn is_delimited_identifier_start(&self, character: char) -> bool {
        GenericDialect.is_delimited_identifier_start(character)
    }

    fn is_identifier_start(&self, character: char) -> bool {
        GenericDialect.is_identifier_start(character)
    }

    fn is_identifier_part(&self, character: char) -> bool {
        GenericDialect.is_identifier_part(character)
    }

    // These are all the settings that `GenericDialect` overrides. Compare them when the parser is upgraded.
    as_in_generic_dialect! {
        allow_extract_custom allow_extract_single_quotes support_map_literal_syntax supports_array_join_syntax
        supports_array_typedef_with_brackets supports_asc_desc_in_column_definition supports_bitwise_shift_operators
        supports_comma_separated_set_assignments supports_comma_separated_trim supports_comment_on
        supports_comment_optimizer_hint supports_connect_by supports_constraint_keyword_without_name
        supports_create_index_with_clause supports_create_view_comment_syntax supports_cte_without_as
        supports_data_type_signed_suffix supports_detach supports_dictionary_syntax supports_empty_projections
        supports_explain_with_utility_options supports_extract_comma_syntax supports_filter_during_aggregation
        supports_from_first_select supports_group_by_expr supports_group_by_with_modifier supports_install
        supports_interpolate supports_interval_options supports_key_column_option
        supports_left_associative_joins_without_parens supports_limit_by supports_limit_comma
        supports_load_extension supports_match_against supports_match_recognize supports_multiline_comment_hints
        supports_named_fn_args_with_assignment_operator supports_nested_comments supports_optimize_table
        supports_parens_around_table_factor supports_parenthesized_set_variables
        supports_partition_by_after_order_by supports_pipe_operator supports_prewhere
        supports_projection_trailing_commas supports_quote_delimited_string supports_select_format
        supports_select_item_multi_column_alias supports_select_wildcard_except supports_select_wildcard_exclude
        supports_select_wildcard_ilike supports_select_wildcard_rename supports_select_wildcard_replace
        supports_set_names supports_settings supports_start_transaction_modifier supports_string_escape_constant
        supports_struct_literal supports_try_convert supports_unicode_string_literal supports_update_order_by
        supports_user_host_grantee supports_values_as_table_factor supports_window_clause_named_window_reference
        supports_window_function_null_treatment_arg supports_with_fill supports_xml_expressions
    }
}

/// Whether the next token, a colon, is that of `payload:key`, and not that of a slice `list[a:b]` or a map `{a: b}`.
fn starts_json_path(parser: &Parser) -> bool {
    if !matches!(parser.peek_nth_token_ref(1).token, Token::Word(_) | Token::LBracket) {
        return false;
    }
    let mut depth = 0;
    for at in (0..parser.index()).rev() {
        match &parser.token_at(at).token {
            Token::RParen | Token::RBracket | Token::RBrace => depth += 1,
            Token::LParen | Token::LBracket | Token::LBrace if depth > 0 => depth -= 1,
            Token::LParen => return true,
            Token::LBracket | Token::LBrace => return false,
            _ => {}
        }
    }
    true
}

/// Parses `trim(leading from x)`, where the parser would want characters before `from`.
fn parse_trim_of_spaces(parser: &mut Parser) -> Result<ast::Expr, ParserError> {
    parser.expect_keyword(Keyword::TRIM)?;
    parser.expect_token(&Token::LParen)?;
    let trim_where = Some(parser.parse_trim_where()?);
    parser.expect_keyword(Keyword::FROM)?;
    let expr = Box::new(parser.parse_expr()?);
    parser.expect_token(&Token::RParen)?;
    Ok(ast::Expr::Trim { expr, trim_where, trim_what: None, trim_characters: None })
}
