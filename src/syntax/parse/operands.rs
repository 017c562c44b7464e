//! What operators join: literals, names, brackets, lambdas and `CASE`.

use std::collections::BTreeSet;

use super::operators::Level;
use crate::error::{Result, error};
use crate::syntax::cursor::Cursor;
use crate::syntax::expression::Literal;
use crate::syntax::lexer::{Name, Token, syntax_error};
use crate::syntax::quote;
use crate::syntax::span::Span;
use crate::syntax::tree::{Form, Node};

/// These go on from an expression, so none is likely to start one.
const AFTER_OPERANDS: &str = "AND OR AS ASC DESC BETWEEN ELSE END EXCEPT FORMAT FROM GROUP HAVING ILIKE IN INTERSECT \
    INTO IS LIKE LIMIT ORDER SETTINGS THEN UNION WHEN WHERE";
const UNITS: &str = "Nanosecond Microsecond Millisecond Second Minute Hour Day Week Month Quarter Year";
/// Those that can stand before a string, as in `DATE '2025-03-01'`.
const STRING_TYPES: &str = "BIGINT BOOL BOOLEAN CHAR CHARACTER DATE DATE32 DATETIME DATETIME64 DEC DECIMAL DOUBLE FLOAT \
    FLOAT32 FLOAT64 INT INT16 INT32 INT64 INT8 INTEGER NUMERIC REAL SMALLINT STRING TEXT TIMESTAMP TINYINT UINT16 UINT32 \
    UINT64 UINT8 UUID VARCHAR";

/// The unit of time that `word` names, as the names of functions spell it.
pub(super) fn unit(word: &str) -> Option<&'static str> {
    let singular = word.strip_suffix(['s', 'S']).unwrap_or(word);
    UNITS.split(' ').find(|unit| unit.eq_ignore_ascii_case(singular))
}

impl Cursor {
    /// Whether an expression is likely to start so many tokens ahead.
    pub(super) fn is_operand_at(&self, ahead: usize) -> bool {
        match self.peek(ahead) {
            Token::Word(word) => !word.is_among(AFTER_OPERANDS),
            Token::Number(_)
            | Token::String(_)
            | Token::Bytes(_)
            | Token::LParen
            | Token::LBrace
            | Token::Minus => true,
            _ => false,
        }
    }

    pub(super) fn literal(&self, literal: Literal) -> Node {
        Node::leaf(Form::Literal(literal), self.last_span())
    }

    pub(super) fn operand(&mut self) -> Result<Node> {
        let start = self.span();
        if self.sees_lambda() {
            return self.lambda();
        }
        let literal = match self.peek(0) {
            Token::Number(digits) => Literal::Number(digits.clone()),
            Token::String(text) => Literal::String(text.clone()),
            Token::Bytes(bytes) => {
                let digits = Literal::String(bytes.iter().map(|byte| format!("{byte:02X}")).collect());
                self.advance(1);
                return Node::call("unhex", vec![self.literal(digits)], start);
            }
            Token::Word(word) if word.is("NULL") => Literal::Null,
            Token::Word(word) if word.is_among("true false") => Literal::Bool(word.is("true")),
            Token::Word(word) if word.is_among("inf nan") && self.peek(1) != &Token::LParen => {
                Literal::Number(word.text.to_ascii_lowercase())
            }
            Token::Word(_) => return self.keyword_or_name(&start),
            Token::LBrace if self.is_name_at(0) => return self.name_or_call(&start),
            Token::LBrace => return self.braces(&start),
            Token::LParen => return self.brackets(&start),
            Token::LBracket => return self.array(&start),
            Token::Mul => return self.matcher(vec![], &start),
            Token::Minus => return self.negated(&start),
            Token::Plus => {
                self.advance(1);
                return self.above(Level::Product);
            }
            _ => return Err(self.expected("an expression")),
        };
        self.advance(1);
        Ok(self.literal(literal))
    }

    fn negated(&mut self, start: &Span) -> Result<Node> {
        self.advance(1);
        let digits = match self.peek(0) {
            Token::Number(digits) => digits.clone(),
            Token::Word(word) if word.is_among("inf nan") && self.peek(1) != &Token::LParen => {
                word.text.to_ascii_lowercase()
            }
            _ => return Node::call("negate", vec![self.above(Level::Product)?], self.since(start)),
        };
        self.advance(1);
        Ok(Node::leaf(Form::Literal(Literal::Number(format!("-{digits}"))), self.since(start)))
    }

    fn array(&mut self, start: &Span) -> Result<Node> {
        self.expect_token(Token::LBracket)?;
        Node::call("array", self.until(Token::RBracket, Self::aliased)?, self.since(start))
    }

    /// A subquery, a tuple, or one expression.
    fn brackets(&mut self, start: &Span) -> Result<Node> {
        self.advance(1);
        if self.eat_token(Token::RParen) {
            return Node::call("tuple", vec![], self.since(start));
        }
        let first = match self.is_query_at(0) || (self.sees("VALUES") && self.peek(1) == &Token::LParen) {
            true => Node::new(Form::Subquery(self.query()?), self.since(start))?,
            false => self.aliased()?,
        };
        if self.eat_token(Token::Comma) {
            let elements = [first].into_iter().chain(self.until(Token::RParen, Self::aliased)?).collect();
            return Node::call("tuple", elements, self.since(start));
        }
        if let Form::Subquery(query) = first.form() {
            let query = self.rest_of_subquery(query.clone())?;
            return Node::new(Form::Subquery(query), self.since(start));
        }
        self.expect_token(Token::RParen)?;
        let mut inner = first;
        inner.span = self.since(start);
        Ok(inner)
    }

    /// A query parameter, or a map.
    fn braces(&mut self, start: &Span) -> Result<Node> {
        self.advance(1);
        let is_parameter = matches!(self.peek(0), Token::Word(_))
            && self.peek(1) == &Token::Colon
            && matches!(self.peek(2), Token::Word(word) if is_type_name(word));
        if is_parameter {
            let name = self.name()?;
            self.advance(1);
            let of = self.type_text(true)?;
            self.expect_token(Token::RBrace)?;
            self.parameters += 1;
            return Ok(Node::leaf(Form::Parameter { name, of }, self.since(start)));
        }
        let entries = self.until(Token::RBrace, |cursor| {
            let key = cursor.above(Level::Conditional)?;
            cursor.expect_token(Token::Colon)?;
            Ok([key, cursor.node()?])
        })?;
        Node::call("map", entries.into_iter().flatten().collect(), self.since(start))
    }

    fn sees_lambda(&self) -> bool {
        let is_word = |ahead| matches!(self.peek(ahead), Token::Word(_));
        if self.peek(0) != &Token::LParen {
            return is_word(0) && self.peek(1) == &Token::Arrow;
        }
        let last =
            (1..).step_by(2).find(|at| !is_word(*at) || self.peek(at + 1) != &Token::Comma).unwrap_or(1);
        is_word(last) && self.peek(last + 1) == &Token::RParen && self.peek(last + 2) == &Token::Arrow
    }

    /// What stands before the arrow of a lambda, and the arrow.
    pub(in crate::syntax) fn lambda_parameters(&mut self) -> Result<Vec<Name>> {
        let start = self.span();
        let names =
            if self.peek(0) == &Token::LParen { self.bracketed(Self::word)? } else { vec![self.word()?] };
        if BTreeSet::from_iter(names.iter().map(|name| &name.text)).len() < names.len() {
            return Err(self
                .since(&start)
                .mark(error!(Invalid, "a function's parameters need names of their own")));
        }
        self.expect_token(Token::Arrow).map(|()| names)
    }

    fn lambda(&mut self) -> Result<Node> {
        let start = self.span();
        Node::new(Form::Lambda(self.lambda_parameters()?, self.node()?), self.since(&start))
    }

    fn keyword_or_name(&mut self, start: &Span) -> Result<Node> {
        let is_before_operand =
            self.is_operand_at(1) || matches!(self.peek(1), Token::LBracket | Token::Plus);
        if self.sees("NOT") && (is_before_operand || matches!(self.peek(1), Token::Word(_))) {
            self.advance(1);
            Node::call("not", vec![self.above(Level::Not)?], self.since(start))
        } else if self.sees("CASE")
            && (is_before_operand
                || self.is_at(1, "WHEN")
                || self.is_at(2, "WHEN")
                || self.peek(2) == &Token::Period)
        {
            self.case(start)
        } else if self.sees("INTERVAL") && (self.is_operand_at(1) || self.peek(1) == &Token::Plus) {
            self.interval(start)
        } else if self.sees("EXISTS") && self.peek(1) == &Token::LParen {
            self.advance(1);
            Node::new(Form::Exists(self.subquery()?), self.since(start))
        } else if self.sees("ARRAY") && self.peek(1) == &Token::LBracket {
            self.advance(1);
            self.array(start)
        } else if let Some(length) = self.type_before_string() {
            self.typed_string(length, start)
        } else if self.is_at(0, "CURRENT_DATE CURRENT_TIMESTAMP") && self.peek(1) != &Token::LParen {
            Node::call(&self.name()?, vec![], self.since(start))
        } else {
            self.name_or_call(start)
        }
    }

    /// The number of tokens in a type that comes next, if a string follows it.
    fn type_before_string(&self) -> Option<usize> {
        let is_in_brackets = |at: &usize| matches!(self.peek(*at), Token::Number(_) | Token::Comma);
        let length = match self.peek(1) {
            Token::String(_) => 1,
            Token::LParen => {
                (2..).find(|at| !is_in_brackets(at)).filter(|at| self.peek(*at) == &Token::RParen)? + 1
            }
            _ if self.sees("DOUBLE PRECISION") => 2,
            _ if self.sees("TIMESTAMP WITH TIME ZONE") || self.sees("TIMESTAMP WITHOUT TIME ZONE") => 4,
            _ => return None,
        };
        (matches!(self.peek(length), Token::String(_)) && self.is_at(0, STRING_TYPES)).then_some(length)
    }

    fn typed_string(&mut self, length: usize, start: &Span) -> Result<Node> {
        if self.is_at(0, "DATE TIMESTAMP") && self.peek(1) != &Token::LParen {
            let name = if self.sees("DATE") { "toDate" } else { "toDateTime" };
            self.advance(length);
            return Node::call(name, vec![self.operand()?], self.since(start));
        }
        // SQL's names are in capitals, and ClickHouse's end in a size.
        let is_sized =
            matches!(self.peek(0), Token::Word(word) if word.text.ends_with(|c: char| c.is_ascii_digit()));
        let to = self.type_text(true).map(|to| if is_sized { to } else { to.to_ascii_uppercase() })?;
        let to = self.literal(Literal::String(to));
        Node::call("CAST", vec![self.operand()?, to], self.since(start))
    }

    fn name_or_call(&mut self, start: &Span) -> Result<Node> {
        let mut names = vec![];
        while !self.sees_matcher() {
            names.push(self.word()?);
            if let ([name], Token::LParen) = (&names[..], self.peek(0)) {
                return self.call(name, start);
            }
            self.json_steps(&mut names)?;
            if self.peek(0) != &Token::Period || !(self.is_name_at(1) || self.peek(1) == &Token::Mul) {
                return Ok(Node::leaf(Form::Name(names), self.since(start)));
            }
            self.advance(1);
        }
        self.matcher(names, start)
    }

    /// Reads `[]`, `.^name` and `.:Type`, which go into a JSON. The marks stay in the names.
    fn json_steps(&mut self, names: &mut Vec<Name>) -> Result<()> {
        loop {
            let text = match (self.peek(0), self.peek(1), names.len()) {
                (Token::LBracket, Token::RBracket, 2..) => {
                    self.advance(2);
                    names.pop().map(|name| name.text + "[]").unwrap_or_default()
                }
                (Token::Period, Token::Caret, _) => {
                    self.advance(2);
                    format!("^{}", self.name()?)
                }
                (Token::Period, Token::Colon, _) => {
                    self.advance(2);
                    format!(":{}", self.type_text(false)?)
                }
                _ => return Ok(()),
            };
            names.push(Name { text, quote: Some(b'`') });
        }
    }

    fn case(&mut self, start: &Span) -> Result<Node> {
        self.advance(1);
        let (subject, mut args) = ((!self.sees("WHEN")).then(|| self.node()).transpose()?, vec![]);
        self.expect("WHEN")?;
        loop {
            let when = self.node()?;
            args.push(match &subject {
                None => when,
                Some(subject) => {
                    self.growth.add(subject.size.terms)?;
                    Node::call("equals", vec![subject.clone(), when.clone()], when.span)?
                }
            });
            args.push(self.expect("THEN").and_then(|()| self.node())?);
            if !self.eat("WHEN") {
                break;
            }
        }
        args.push(if self.eat("ELSE") { self.node()? } else { self.literal(Literal::Null) });
        self.expect("END")?;
        Node::call("multiIf", args, self.since(start))
    }

    /// `INTERVAL 3 DAY` or `INTERVAL '3 days'`.
    fn interval(&mut self, start: &Span) -> Result<Node> {
        self.advance(1);
        let mut count = self.node()?;
        let unit = match (self.peek(0), count.form()) {
            (Token::Word(word), _) if let Some(unit) = unit(&word.text) => {
                self.advance(1);
                // Standard SQL lets the number of digits follow.
                if matches!(
                    [0, 1, 2].map(|ahead| self.peek(ahead)),
                    [Token::LParen, Token::Number(_), Token::RParen]
                ) {
                    self.advance(3);
                }
                unit
            }
            (_, Form::Literal(Literal::String(text))) => {
                let parts = text.trim().split_once(' ').filter(|(digits, _)| digits.parse::<i64>().is_ok());
                let Some((digits, unit)) =
                    parts.and_then(|(digits, word)| Some((digits, unit(word.trim())?)))
                else {
                    return Err(count
                        .span
                        .mark(syntax_error("an INTERVAL is one whole number and its unit")));
                };
                count = self.literal(Literal::Number(digits.trim_start_matches('+').into()));
                unit
            }
            _ => return Err(self.expected("a unit of time, such as DAY")),
        };
        Node::call(&format!("toInterval{unit}"), vec![count], self.since(start))
    }

    /// A type, left as text for those who know types. Only inside brackets can it be several words.
    pub(super) fn type_text(&mut self, in_brackets: bool) -> Result<String> {
        let (mut spelled, mut depth) = (self.alias()?.text, 0);
        loop {
            match self.peek(0) {
                Token::LParen => depth += 1,
                Token::RParen if depth > 0 => depth -= 1,
                Token::End if depth > 0 => return Err(self.expected(")")),
                Token::Word(_) if in_brackets => {}
                _ if depth == 0 => return Ok(spelled),
                _ => {}
            }
            if matches!(self.peek(0), Token::Word(_)) && !spelled.ends_with('(') {
                spelled.push(' ');
            }
            spelled += &match self.peek(0) {
                Token::String(text) => quote::string(text),
                Token::Word(word) if word.quote.is_some() => quote::backquoted(&word.text),
                other => other.to_string(),
            };
            self.advance(1);
        }
    }
}

/// `{a:UInt8}` is a parameter, and `{a:b}` a map of two columns.
fn is_type_name(word: &Name) -> bool {
    word.quote.is_none()
        && word.text.starts_with(char::is_uppercase)
        && !word.is_among("NULL TRUE FALSE CASE NOT CAST")
}
