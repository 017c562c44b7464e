//! What `sqlparser`'s ClickHouse dialect lacks.

use std::any::TypeId;
use std::borrow::Cow;

use datafusion::sql::sqlparser::ast::{Expr, Value};
use datafusion::sql::sqlparser::dialect::{ClickHouseDialect, Dialect};
use datafusion::sql::sqlparser::keywords::{Keyword, RESERVED_FOR_TABLE_ALIAS};
use datafusion::sql::sqlparser::parser::{Parser, ParserError};
use datafusion::sql::sqlparser::tokenizer::{Token, TokenWithSpan, Tokenizer};

use super::limits;
use super::scanner::{Lexeme, Scanner};
use super::{call, quote, syntax_error, text};
use crate::error::Result;

/// Of `c ? a : b`, which binds less tightly than `OR`.
const CONDITIONAL_PRECEDENCE: u8 = 3;

type Parsed<T = Expr> = Result<T, ParserError>;

#[derive(Debug)]
pub(super) struct ClickHouse;

macro_rules! supports {
    ($($feature:ident)+) => {$(
        fn $feature(&self) -> bool {
            true
        }
    )+};
}

impl Dialect for ClickHouse {
    fn dialect(&self) -> TypeId {
        TypeId::of::<ClickHouseDialect>()
    }

    fn is_identifier_start(&self, c: char) -> bool {
        c.is_alphabetic() || c == '_'
    }

    fn is_identifier_part(&self, c: char) -> bool {
        c.is_alphanumeric() || c == '_'
    }

    supports! {
        require_interval_qualifier supports_array_join_syntax supports_comma_separated_trim
        supports_filter_during_aggregation supports_group_by_expr supports_group_by_with_modifier
        supports_in_empty_list supports_interpolate supports_lambda_functions supports_limit_by
        supports_limit_comma supports_nested_comments supports_numeric_literal_underscores
        supports_order_by_all supports_prewhere supports_projection_trailing_commas
        supports_select_wildcard_except supports_select_wildcard_replace supports_settings
        supports_select_format supports_string_literal_backslash_escape supports_with_fill
    }

    fn is_table_alias(&self, keyword: &Keyword, _: &mut Parser) -> bool {
        *keyword != Keyword::FINAL && !RESERVED_FOR_TABLE_ALIAS.contains(keyword)
    }

    fn get_next_precedence(&self, parser: &Parser) -> Option<Parsed<u8>> {
        match &parser.peek_token_ref().token {
            Token::Question => return Some(Ok(CONDITIONAL_PRECEDENCE)),
            Token::Colon => return Some(Ok(0)),
            _ => {}
        }
        // In `DEFAULT 0 NOT NULL` the expression ends at the 0.
        let is = |ahead, keyword| matches!(&parser.peek_nth_token_ref(ahead).token, Token::Word(word) if word.keyword == keyword);
        // And so it does in `SET a = 0 IN PARTITION 1`.
        ((is(0, Keyword::NOT) && is(1, Keyword::NULL)) || (is(0, Keyword::IN) && is(1, Keyword::PARTITION)))
            .then_some(Ok(0))
    }

    fn parse_prefix(&self, parser: &mut Parser) -> Option<Parsed> {
        let parse: fn(&mut Parser) -> Parsed = match parser.peek_tokens_ref().map(|found| &found.token) {
            [Token::LBrace, _] => map,
            [Token::LParen, Token::RParen] => |parser| {
                parser.next_token();
                parser.next_token();
                Ok(Expr::Tuple(vec![]))
            },
            [Token::Word(word), Token::LParen] if word.keyword == Keyword::CAST => cast,
            // `sqlparser` would read these as syntax of other dialects.
            [Token::Word(word), Token::LParen]
                if matches!(word.keyword, Keyword::ARRAY | Keyword::CEIL | Keyword::FLOOR)
                    || (word.keyword == Keyword::EXTRACT
                        && !matches!(&parser.peek_nth_token_ref(3).token, Token::Word(word) if word.keyword == Keyword::FROM)) =>
            {
                |parser| {
                    let name = parser.parse_identifier()?;
                    parser.parse_function(vec![name].into())
                }
            }
            [Token::Word(word), next] if word.quote_style.is_none() && *next != Token::LParen => {
                let number = ["inf", "nan"].into_iter().find(|name| word.value.eq_ignore_ascii_case(name))?;
                parser.next_token();
                return Some(Ok(Expr::value(Value::Number(number.into(), false))));
            }
            _ => return None,
        };
        Some(parse(parser))
    }

    fn parse_infix(&self, parser: &mut Parser, left: &Expr, _: u8) -> Option<Parsed> {
        if parser.consume_token(&Token::DoubleColon) {
            return Some(type_text(parser, false).map(|to| match left {
                Expr::Value(value)
                    if let (Value::Number(digits, _), "String") = (&value.value, to.as_str()) =>
                {
                    text(digits)
                }
                _ => call("CAST", vec![left.clone(), text(to)]),
            }));
        }
        if parser.consume_token(&Token::Question) {
            return Some(conditional(parser, left));
        }
        let negated = parser.peek_keyword(Keyword::NOT);
        let keyword = &parser.peek_nth_token_ref(usize::from(negated)).token;
        if !matches!(keyword, Token::Word(word) if word.keyword == Keyword::IN)
            || parser.peek_nth_token_ref(usize::from(negated) + 1).token == Token::LParen
        {
            return None;
        }
        (0..=usize::from(negated)).for_each(|_| parser.advance_token());
        let set = parser.parse_subexpr(u8::MAX);
        Some(set.map(|set| Expr::InList { expr: Box::new(left.clone()), list: vec![set], negated }))
    }
}

fn conditional(parser: &mut Parser, condition: &Expr) -> Parsed {
    let then = parser.parse_expr()?;
    parser.expect_token(&Token::Colon)?;
    Ok(call("if", vec![condition.clone(), then, parser.parse_expr()?]))
}

fn map(parser: &mut Parser) -> Parsed {
    parser.expect_token(&Token::LBrace)?;
    let entry = |parser: &mut Parser| {
        let key = parser.parse_prefix()?;
        parser.expect_token(&Token::Colon)?;
        Ok([key, parser.parse_expr()?])
    };
    let entries = parser.parse_comma_separated0(entry, Token::RBrace)?;
    parser.expect_token(&Token::RBrace)?;
    Ok(call("map", entries.into_iter().flatten().collect()))
}

fn cast(parser: &mut Parser) -> Parsed {
    parser.expect_keyword(Keyword::CAST)?;
    parser.expect_token(&Token::LParen)?;
    let value = parser.parse_expr()?;
    let to = if parser.consume_token(&Token::Comma) {
        parser.parse_expr()?
    } else {
        parser.expect_keyword(Keyword::AS)?;
        text(type_text(parser, true)?)
    };
    parser.expect_token(&Token::RParen)?;
    Ok(call("CAST", vec![value, to]))
}

/// A type, left as text for those who know types. Only inside brackets can it be several words.
fn type_text(parser: &mut Parser, in_brackets: bool) -> Parsed<String> {
    let (mut spelled, mut depth) = (parser.parse_identifier()?.value, 0);
    loop {
        let token = parser.peek_token();
        match token.token {
            Token::LParen => depth += 1,
            Token::RParen if depth > 0 => depth -= 1,
            Token::EOF if depth > 0 => return parser.expected(")", token),
            Token::Word(_) if in_brackets => {}
            _ if depth == 0 => return Ok(spelled),
            _ => {}
        }
        if matches!(token.token, Token::Word(_)) && !spelled.ends_with('(') {
            spelled.push(' ');
        }
        spelled += &match parser.next_token().token {
            Token::SingleQuotedString(text) => quote::string(&text),
            Token::Word(word) if word.quote_style.is_some() => quote::backquoted(&word.value),
            other => other.to_string(),
        };
    }
}

/// `sqlparser` knows no backslash before a quote in a name. Doubling the quote keeps every position.
fn with_doubled_quotes(sql: &str) -> Cow<'_, str> {
    let mut doubled = Cow::Borrowed(sql);
    for (lexeme, place) in Scanner::new(sql) {
        let Lexeme::Quoted(name) = lexeme else { continue };
        let (quote, mut letters) = (&name[..1], name.char_indices());
        while quote != "'"
            && let Some((at, _)) = letters.find(|(_, letter)| *letter == '\\')
        {
            if letters.next().is_some_and(|(_, escaped)| quote.starts_with(escaped)) {
                doubled.to_mut().replace_range(place.start + at..=place.start + at, quote);
            }
        }
    }
    doubled
}

/// With a bound on the height of their tree.
pub(super) fn tokenize(sql: &str) -> Result<(Vec<TokenWithSpan>, usize)> {
    limits::check_length(sql)?;
    let raw =
        Tokenizer::new(&ClickHouse, &with_doubled_quotes(sql)).with_unescape(false).tokenize_with_location();
    let mut tokens: Vec<TokenWithSpan> = vec![];
    let mut follows_value = false;
    for TokenWithSpan { mut token, span } in raw.map_err(syntax_error)? {
        match &mut token {
            Token::Whitespace(_) => {
                follows_value = false;
                continue;
            }
            // `SELECT TOP 3` is not supported, and `top` is a likely name.
            Token::Word(word) if word.keyword == Keyword::TOP => word.keyword = Keyword::NoKeyword,
            Token::SingleQuotedString(text) => *text = quote::unescape(text, Some(b'\''))?.into_owned(),
            Token::Word(word) if let Some(mark) = word.quote_style => {
                word.value = quote::unescape(&word.value, Some(mark as u8))?.into_owned();
            }
            // `t.1` is an element of a tuple. `sqlparser` takes a string after a dot, and no number.
            Token::Number(digits, _) if follows_value && digits.starts_with('.') => {
                let step = |position: &str| [Token::Period, Token::SingleQuotedString(position.into())];
                tokens.extend(
                    digits.split('.').skip(1).flat_map(step).map(|token| TokenWithSpan::new(token, span)),
                );
                continue;
            }
            Token::Placeholder(text) if text == "?" => token = Token::Question,
            Token::Placeholder(text) if let Some(digits) = text.strip_prefix('?') => {
                tokens.push(TokenWithSpan::new(Token::Question, span));
                token = Token::Number(digits.into(), false);
            }
            Token::HexStringLiteral(digits) if let Ok(number) = u64::from_str_radix(digits, 16) => {
                token = Token::Number(number.to_string(), false);
            }
            _ => {}
        }
        // `INTERVAL 1 DAY TO DISK` does not go on as `INTERVAL 1 DAY TO SECOND` does.
        if let (Token::Word(word), Some(TokenWithSpan { token: Token::Word(before), .. })) =
            (&token, tokens.last_mut())
            && before.keyword == Keyword::TO
            && ["disk", "volume"].iter().any(|place| word.value.eq_ignore_ascii_case(place))
        {
            before.keyword = Keyword::NoKeyword;
        }
        follows_value = matches!(token, Token::Word(_) | Token::RParen | Token::RBracket);
        tokens.push(TokenWithSpan::new(token, span));
    }
    // On one machine `GLOBAL IN` is `IN`.
    let is = |at: usize, keyword| matches!(tokens.get(at).map(|found| &found.token), Some(Token::Word(word)) if word.keyword == keyword);
    let is_in = |at| is(at, Keyword::IN) || (is(at, Keyword::NOT) && is(at + 1, Keyword::IN));
    let ends_value = |at: usize| {
        matches!(
            tokens[at].token,
            Token::RParen | Token::RBracket | Token::Number(..) | Token::SingleQuotedString(_)
        ) || (matches!(tokens[at].token, Token::Word(_))
            && ![Keyword::WHERE, Keyword::AND, Keyword::OR, Keyword::NOT, Keyword::SELECT]
                .into_iter()
                .any(|word| is(at, word)))
    };
    let mut is_global = Vec::from_iter(
        (0..tokens.len()).map(|at| at > 0 && is(at, Keyword::GLOBAL) && is_in(at + 1) && ends_value(at - 1)),
    )
    .into_iter();
    tokens.retain(|_| is_global.next() == Some(false));
    let height = limits::height(&tokens)?;
    super::with::as_queries(&mut tokens);
    super::modifiers::as_hints(&mut tokens);
    super::clauses::rewrite(&mut tokens);
    Ok((tokens, height))
}
