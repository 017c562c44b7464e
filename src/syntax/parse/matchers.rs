//! `*` and `COLUMNS(...)`, with `EXCEPT`, `REPLACE` and `APPLY`.

use crate::error::Result;
use crate::syntax::cursor::Cursor;
use crate::syntax::lexer::{Name, Token};
use crate::syntax::span::Span;
use crate::syntax::tree::{Call, Choice, Form, Matcher, Node, Transformer};

impl Cursor {
    pub(super) fn sees_matcher(&self) -> bool {
        self.peek(0) == &Token::Mul || (self.sees("COLUMNS") && self.peek(1) == &Token::LParen)
    }

    /// `table` has been read, with the dot after it.
    pub(super) fn matcher(&mut self, table: Vec<Name>, start: &Span) -> Result<Node> {
        let choice = if self.eat_token(Token::Mul) {
            Choice::All
        } else {
            self.expect("COLUMNS").and_then(|()| self.choice())?
        };
        let mut transformers = vec![];
        while let Some(transformer) = self.transformer()? {
            transformers.push(transformer);
        }
        Node::new(Form::Matcher(Matcher { table, choice, transformers }), self.since(start))
    }

    pub(super) fn column(&mut self) -> Result<Node> {
        let start = self.span();
        Ok(Node::leaf(Form::Name(self.separated(Token::Period, Self::word)?), self.since(&start)))
    }

    /// One item, or several in brackets.
    fn one_or_several<T>(&mut self, item: fn(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        if !self.eat_token(Token::LParen) {
            return Ok(vec![item(self)?]);
        }
        let items = self.list(item)?;
        self.expect_token(Token::RParen).map(|()| items)
    }

    fn choice(&mut self) -> Result<Choice> {
        if matches!((self.peek(0), self.peek(1)), (Token::String(_), _) | (Token::LParen, Token::String(_))) {
            Ok(Choice::Pattern(self.one_or_several(Self::string)?.join("|")))
        } else {
            self.one_or_several(Self::column).map(Choice::Names)
        }
    }

    fn transformer(&mut self) -> Result<Option<Transformer>> {
        let is_set_operation =
            self.is_query_at(1) || self.is_bracketed_query_at(1) || self.is_at(1, "ALL DISTINCT");
        Ok(Some(if !is_set_operation && self.eat("EXCEPT") {
            Transformer::Except(self.choice()?)
        } else if self.eat("REPLACE") {
            let replacement =
                |cursor: &mut Self| Ok((cursor.node()?, cursor.expect("AS").and_then(|()| cursor.word())?));
            Transformer::Replace(self.one_or_several(replacement)?)
        } else if self.eat("APPLY") {
            let is_bracketed = self.eat_token(Token::LParen);
            let function = self.applied()?;
            is_bracketed.then(|| self.expect_token(Token::RParen)).transpose()?;
            Transformer::Apply(function)
        } else {
            return Ok(None);
        }))
    }

    fn applied(&mut self) -> Result<Node> {
        if self.peek(1) == &Token::Arrow {
            return self.node();
        }
        let (start, name) = (self.span(), self.name()?);
        let parameters = (self.peek(0) == &Token::LParen).then(|| self.bracketed(Self::node)).transpose()?;
        Node::new(Form::Call(Call { name, parameters, ..Call::default() }), self.since(&start))
    }
}
