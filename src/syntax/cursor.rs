//! A position in a statement's tokens, and the steps that every rule of the grammar is made of.

use std::fmt::{self, Debug};
use std::ops::Range;
use std::sync::Arc;

use super::expression::Literal;
use super::lambda::Lambdas;
use super::lexer::{Name, Token, syntax_error, tokenize};
use super::limits::{Growth, MAX_NESTING, check_length, too_deep};
use super::span::Span;
use crate::error::{Error, Result, error};
use crate::stack::with_stack;

type Lookup = dyn Fn(&str, &str) -> Result<Literal> + Send + Sync;

/// Gives the text of a query parameter from its name and its type, or NULL.
#[derive(Clone, Default)]
pub(crate) struct Placeholders(Option<Arc<Lookup>>);

impl Placeholders {
    pub fn new(lookup: impl Fn(&str, &str) -> Result<Literal> + Send + Sync + 'static) -> Self {
        Self(Some(Arc::new(lookup)))
    }

    pub(super) fn text(&self, name: &str, of: &str) -> Result<Literal> {
        let refused = || error!(Unsupported, "the query parameter {name} cannot stand here");
        self.0.as_ref().ok_or_else(refused)?(name, of)
    }
}

impl Debug for Placeholders {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Placeholders")
    }
}

pub(crate) struct Cursor {
    sql: Arc<str>,
    tokens: Vec<(Token, Range<usize>)>,
    position: usize,
    nesting: usize,
    pub lambdas: Lambdas,
    pub placeholders: Placeholders,
    /// How many query parameters it has read.
    pub parameters: usize,
    pub(super) selects: usize,
    pub(super) is_in_recursion: bool,
    pub(super) growth: Growth,
}

impl Cursor {
    /// Reads all of `sql` with `parse`.
    pub fn parse<T>(sql: &str, parse: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let mut cursor = Self::new(sql)?;
        let parsed = with_stack(|| parse(&mut cursor))?;
        if cursor.at_end() { Ok(parsed) } else { Err(cursor.expected("the end of the statement")) }
    }

    fn new(sql: &str) -> Result<Self> {
        check_length(sql)?;
        let sql = sql.into();
        Ok(Self {
            tokens: tokenize(&sql)?,
            sql,
            position: 0,
            nesting: 0,
            lambdas: Lambdas::default(),
            placeholders: Placeholders::default(),
            parameters: 0,
            selects: 0,
            is_in_recursion: false,
            growth: Growth::default(),
        })
    }

    /// For a rule that can come to call itself.
    pub(super) fn nested<T>(&mut self, parse: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        if self.nesting >= MAX_NESTING {
            return Err(too_deep());
        }
        self.nesting += 1;
        let parsed = with_stack(|| parse(self));
        self.nesting -= 1;
        parsed
    }

    /// Of the next token.
    pub fn span(&self) -> Span {
        Span::new(&self.sql, self.tokens[self.position].1.clone())
    }

    /// Of the token that has just been read.
    pub fn last_span(&self) -> Span {
        Span::new(&self.sql, self.tokens[self.position.saturating_sub(1)].1.clone())
    }

    /// From `start` to the token that has just been read.
    pub fn since(&self, start: &Span) -> Span {
        start.to(&self.last_span())
    }

    pub fn expected(&self, what: &str) -> Error {
        self.span().mark(syntax_error(format_args!("expected {what}, found {}", self.peek(0))))
    }

    /// An error for whichever of ClickHouse's `clauses` comes next.
    pub fn refuse(&mut self, clauses: &[&str]) -> Result<()> {
        let Some(clause) = clauses.iter().find(|clause| self.sees(clause)) else { return Ok(()) };
        let start = self.span();
        self.eat(clause);
        Err(self.since(&start).mark(error!(Unsupported, "{clause} is not supported here")))
    }

    pub fn at_end(&self) -> bool {
        self.peek(0) == &Token::End
    }

    pub fn peek(&self, ahead: usize) -> &Token {
        &self.tokens[(self.position + ahead).min(self.tokens.len() - 1)].0
    }

    pub(super) fn advance(&mut self, tokens: usize) {
        self.position = (self.position + tokens).min(self.tokens.len() - 1);
    }

    /// Whether one of `keywords`, which have spaces between, stands so many tokens ahead.
    pub fn is_at(&self, ahead: usize, keywords: &str) -> bool {
        matches!(self.peek(ahead), Token::Word(word) if word.is_among(keywords))
    }

    /// Whether the words of `phrase` come next, in any case.
    pub fn sees(&self, phrase: &str) -> bool {
        let is_next = |(ahead, wanted)| matches!(self.peek(ahead), Token::Word(word) if word.is(wanted));
        matches!(self.peek(0), Token::Word(_)) && phrase.split(' ').enumerate().all(is_next)
    }

    /// Whether another command of an `ALTER` starts so many tokens ahead.
    pub fn sees_command(&self, ahead: usize) -> bool {
        self.is_at(ahead, "ADD ALTER CLEAR COMMENT DELETE DROP MATERIALIZE MODIFY REMOVE RENAME UPDATE")
            && matches!(self.peek(ahead + 1), Token::Word(_))
            && !self.is_at(ahead + 1, "DELETE GROUP RECOMPRESS SET TO SETTINGS")
    }

    pub fn eat(&mut self, phrase: &str) -> bool {
        let seen = self.sees(phrase);
        if seen {
            self.advance(phrase.split(' ').count());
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
        let seen = *self.peek(0) == token;
        self.advance(usize::from(seen));
        seen
    }

    pub fn expect_token(&mut self, token: Token) -> Result<()> {
        if self.eat_token(token.clone()) { Ok(()) } else { Err(self.expected(&token.to_string())) }
    }

    /// Whether a word stands so many tokens ahead, or `{name:Identifier}`.
    pub(super) fn is_name_at(&self, ahead: usize) -> bool {
        match self.peek(ahead) {
            Token::LBrace => self.peek(ahead + 2) == &Token::Colon && self.is_at(ahead + 3, "Identifier"),
            token => matches!(token, Token::Word(_)),
        }
    }

    pub(super) fn word(&mut self) -> Result<Name> {
        let (start, (name, length)) = (
            self.span(),
            match (self.peek(0), self.peek(1), self.peek(4)) {
                (Token::Word(word), ..) => (word.clone(), 1),
                (Token::LBrace, Token::Word(parameter), Token::RBrace) if self.is_name_at(0) => {
                    let given = self.placeholders.text(&parameter.text, "String");
                    let text = given.map_err(|error| self.span().mark(error))?.plain();
                    self.parameters += 1;
                    (Name { quote: (super::quote::identifier(&text) != text).then_some(b'`'), text }, 5)
                }
                _ => return Err(self.expected("a name")),
            },
        );
        self.advance(length);
        if name.text.is_empty() {
            return Err(self.since(&start).mark(syntax_error("expected a name that is not empty")));
        }
        Ok(name)
    }

    pub fn name(&mut self) -> Result<String> {
        self.word().map(|word| word.text)
    }

    /// A column's name, which has a dot if it is a field of a Nested.
    pub fn dotted_name(&mut self) -> Result<String> {
        Ok(self.separated(Token::Period, Self::name)?.join("."))
    }

    pub fn string(&mut self) -> Result<String> {
        let Token::String(text) = self.peek(0).clone() else {
            return Err(self.expected("a string in single quotes"));
        };
        self.advance(1);
        Ok(text)
    }

    pub fn integer(&mut self) -> Result<i64> {
        let sign = if self.eat_token(Token::Minus) { -1 } else { 1 };
        if let Token::Number(digits) = self.peek(0)
            && let Ok(number) = digits.parse::<i64>()
        {
            self.advance(1);
            return Ok(sign * number);
        }
        Err(self.expected("a whole number"))
    }

    pub(super) fn separated<T>(
        &mut self,
        by: Token,
        mut item: impl FnMut(&mut Self) -> Result<T>,
    ) -> Result<Vec<T>> {
        let mut items = vec![item(self)?];
        while self.eat_token(by.clone()) {
            items.push(item(self)?);
        }
        Ok(items)
    }

    /// One or more items, with commas between.
    pub fn list<T>(&mut self, item: impl FnMut(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        self.separated(Token::Comma, item)
    }

    /// A list and the `closing` bracket after it. It may be empty or end in a comma.
    pub(super) fn until<T>(
        &mut self,
        closing: Token,
        mut item: impl FnMut(&mut Self) -> Result<T>,
    ) -> Result<Vec<T>> {
        let mut items = vec![];
        while !self.eat_token(closing.clone()) {
            items.push(item(self)?);
            if !self.eat_token(Token::Comma) && *self.peek(0) != closing {
                return Err(self.expected("a comma or a closing bracket"));
            }
        }
        Ok(items)
    }

    /// A list in round brackets, which may be empty or end in a comma.
    pub fn bracketed<T>(&mut self, item: impl FnMut(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        self.expect_token(Token::LParen)?;
        self.until(Token::RParen, item)
    }

    /// As [`Self::bracketed`], but the brackets may be left out with the items.
    pub fn arguments<T>(&mut self, item: impl FnMut(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        if self.peek(0) == &Token::LParen { self.bracketed(item) } else { Ok(vec![]) }
    }

    /// What `parse` gives, and the text that it has read.
    pub fn with_text<T>(&mut self, parse: impl FnOnce(&mut Self) -> Result<T>) -> Result<(T, String)> {
        let start = self.span();
        let parsed = parse(self)?;
        Ok((parsed, self.since(&start).text().into()))
    }
}
