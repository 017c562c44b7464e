//! A position in a statement's tokens, for the grammar that `sqlparser` does not have.

use std::fmt::Display;
use std::ops::ControlFlow;

use datafusion::sql::sqlparser::ast::{Expr, Ident, Query, VisitMut, VisitorMut};
use datafusion::sql::sqlparser::parser::{Parser, ParserError};
use datafusion::sql::sqlparser::tokenizer::{Location, Token, Word};

use super::closure::close;
use super::desugar::{call, desugar, plain_call};
use super::dialect::{ClickHouse, tokenize};
use super::lambda::{Lambdas, expand};
use super::limits;
use super::{Expression, Literal};
use crate::error::{Error, Result, error};
use crate::stack::with_stack;

pub(crate) fn syntax_error(cause: impl Display) -> Error {
    error!(Invalid, "Syntax error: {cause}").named("SYNTAX_ERROR")
}

impl From<ParserError> for Error {
    fn from(error: ParserError) -> Self {
        match error {
            ParserError::TokenizerError(cause) | ParserError::ParserError(cause) => syntax_error(cause),
            ParserError::RecursionLimitExceeded => limits::too_deep(),
        }
    }
}

pub(crate) struct Cursor {
    parser: Parser<'static>,
    sql: String,
    pub lambdas: Lambdas,
}

impl Cursor {
    /// Reads all of `sql` with `parse`.
    pub fn parse<T>(sql: &str, parse: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let (tokens, height) = tokenize(sql)?;
        let mut cursor = Self {
            parser: Parser::new(&ClickHouse)
                .with_recursion_limit(4 * limits::MAX_DEPTH)
                .with_tokens_with_locations(tokens),
            sql: sql.into(),
            lambdas: Lambdas::default(),
        };
        let stack = (height + 16) * limits::LEVEL_BYTES;
        let parsed = stacker::maybe_grow(stack, 2 * stack, || with_stack(|| parse(&mut cursor)))?;
        if cursor.at_end() { Ok(parsed) } else { Err(cursor.expected("the end of the statement")) }
    }

    pub fn expected(&self, what: &str) -> Error {
        let found = self.parser.peek_token_ref();
        match found.token {
            Token::EOF => syntax_error(format_args!("expected {what}, found the end of the statement")),
            _ => syntax_error(format_args!("expected {what}, found {found}{}", found.span.start)),
        }
    }

    pub fn at_end(&self) -> bool {
        self.peek(0) == &Token::EOF
    }

    pub fn peek(&self, ahead: usize) -> &Token {
        &self.parser.peek_nth_token_ref(ahead).token
    }

    /// Whether the words of `phrase` come next, in any case.
    pub fn sees(&self, phrase: &str) -> bool {
        phrase.split(' ').enumerate().all(|(ahead, wanted)| {
            matches!(self.peek(ahead), Token::Word(word)
                if word.quote_style.is_none() && word.value.eq_ignore_ascii_case(wanted))
        })
    }

    /// Whether another command of an `ALTER` starts so many tokens ahead.
    pub fn sees_command(&self, ahead: usize) -> bool {
        const STARTS: [&str; 11] = [
            "ADD",
            "ALTER",
            "CLEAR",
            "COMMENT",
            "DELETE",
            "DROP",
            "MATERIALIZE",
            "MODIFY",
            "REMOVE",
            "RENAME",
            "UPDATE",
        ];
        const AFTER_COLUMN: [&str; 6] = ["DELETE", "GROUP", "RECOMPRESS", "SET", "TO", "SETTINGS"];
        let is_among = |word: &Word, all: &[&str]| {
            word.quote_style.is_none() && all.iter().any(|known| word.value.eq_ignore_ascii_case(known))
        };
        matches!((self.peek(ahead), self.peek(ahead + 1)), (Token::Word(first), Token::Word(second)) if is_among(first, &STARTS) && !is_among(second, &AFTER_COLUMN))
    }

    pub fn eat(&mut self, phrase: &str) -> bool {
        let seen = self.sees(phrase);
        if seen {
            phrase.split(' ').for_each(|_| self.parser.advance_token());
        }
        seen
    }

    /// The first of `phrases` that comes next.
    pub fn eat_any<'a>(&mut self, phrases: &[&'a str]) -> Option<&'a str> {
        phrases.iter().copied().find(|phrase| self.eat(phrase))
    }

    pub fn expect(&mut self, phrase: &str) -> Result<()> {
        if self.eat(phrase) { Ok(()) } else { Err(self.expected(phrase)) }
    }

    pub fn eat_token(&mut self, token: Token) -> bool {
        self.parser.consume_token(&token)
    }

    pub fn expect_token(&mut self, token: Token) -> Result<()> {
        if self.parser.consume_token(&token) { Ok(()) } else { Err(self.expected(&token.to_string())) }
    }

    pub fn name(&mut self) -> Result<String> {
        let Token::Word(word) = self.peek(0) else { return Err(self.expected("a name")) };
        let name = word.value.clone();
        if name.is_empty() {
            return Err(self.expected("a name that is not empty"));
        }
        self.parser.advance_token();
        Ok(name)
    }

    /// A column's name, which has a dot if it is a field of a Nested.
    pub fn dotted_name(&mut self) -> Result<String> {
        Ok(self.separated(Token::Period, Self::name)?.join("."))
    }

    pub fn string(&mut self) -> Result<String> {
        let Token::SingleQuotedString(text) = self.peek(0).clone() else {
            return Err(self.expected("a string in single quotes"));
        };
        self.parser.advance_token();
        Ok(text)
    }

    pub fn integer(&mut self) -> Result<i64> {
        let sign = if self.eat_token(Token::Minus) { -1 } else { 1 };
        if let Token::Number(digits, _) = self.peek(0)
            && let Ok(number) = digits.parse::<i64>()
        {
            self.parser.advance_token();
            return Ok(sign * number);
        }
        Err(self.expected("a whole number"))
    }

    fn separated<T>(&mut self, by: Token, mut item: impl FnMut(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        let mut items = vec![item(self)?];
        while self.parser.consume_token(&by) {
            items.push(item(self)?);
        }
        Ok(items)
    }

    /// One or more items, with commas between.
    pub fn list<T>(&mut self, item: impl FnMut(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        self.separated(Token::Comma, item)
    }

    /// A list in brackets, which may be empty or end in a comma.
    pub fn bracketed<T>(&mut self, mut item: impl FnMut(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        self.expect_token(Token::LParen)?;
        let mut items = vec![];
        while !self.eat_token(Token::RParen) {
            items.push(item(self)?);
            if !self.eat_token(Token::Comma) && self.peek(0) != &Token::RParen {
                return Err(self.expected("a comma or a closing bracket"));
            }
        }
        Ok(items)
    }

    /// As [`Self::bracketed`], but the brackets may be left out with the items.
    pub fn arguments<T>(&mut self, item: impl FnMut(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        if self.peek(0) == &Token::LParen { self.bracketed(item) } else { Ok(vec![]) }
    }

    pub(super) fn desugared(&mut self) -> Result<Expr> {
        let mut expr = self.parser.parse_expr()?;
        desugar(&mut expr)?;
        expand(&mut expr, &self.lambdas)?;
        close(&mut expr).map(|()| expr)
    }

    pub fn expression(&mut self) -> Result<Expression> {
        Expression::try_from(&self.desugared()?)
    }

    /// Each subquery goes to `subqueries`, with whether it is a set, and a column `#position` stands for it.
    pub fn expression_with(&mut self, subqueries: &mut Vec<(Box<Query>, bool)>) -> Result<Expression> {
        let mut expr = self.desugared()?;
        _ = expr.visit(&mut Lift { subqueries });
        Expression::try_from(&expr)
    }

    /// What `parse` gives, and the text that it has read.
    pub fn with_text<T>(&mut self, parse: impl FnOnce(&mut Self) -> Result<T>) -> Result<(T, String)> {
        let start = self.offset(self.parser.peek_token_ref().span.start);
        let parsed = parse(self)?;
        let end = self.offset(self.parser.token_at(self.parser.index().saturating_sub(1)).span.end);
        Ok((parsed, self.sql.get(start..end).unwrap_or_default().into()))
    }

    fn offset(&self, Location { line, column }: Location) -> usize {
        let start: usize =
            self.sql.split_inclusive('\n').take(line.saturating_sub(1) as usize).map(str::len).sum();
        start
            + self.sql[start..]
                .chars()
                .take(column.saturating_sub(1) as usize)
                .map(char::len_utf8)
                .sum::<usize>()
    }

    /// `name = value`, where the value is a literal or a bare word.
    pub fn setting(&mut self) -> Result<(String, Literal)> {
        let name = self.name()?;
        self.expect_token(Token::Eq)?;
        let value = self.expression()?;
        Ok((name.clone(), value.into_setting(&name)?))
    }

    /// A `SELECT`, with its operators turned into calls.
    pub fn query(&mut self) -> Result<Box<Query>> {
        let mut query = self.parser.parse_query()?;
        desugar(&mut query)?;
        expand(&mut query, &self.lambdas)?;
        close(&mut query).map(|()| query)
    }
}

struct Lift<'a> {
    subqueries: &'a mut Vec<(Box<Query>, bool)>,
}

impl VisitorMut for Lift<'_> {
    type Break = ();

    fn pre_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<()> {
        let mut lift = |expr: &mut Expr, is_set| {
            if let Expr::Subquery(query) = expr {
                self.subqueries.push((query.clone(), is_set));
                *expr = Expr::Identifier(Ident::new(format!("#{}", self.subqueries.len() - 1)));
            }
        };
        if let Some((name @ ("in" | "notIn"), args)) = plain_call(expr)
            && let [x, set] = args[..]
        {
            let mut set = set.clone();
            lift(&mut set, true);
            *expr = call(name, vec![x.clone(), set]);
        }
        lift(expr, false);
        ControlFlow::Continue(())
    }
}
