//! Operators, by precedence.

use crate::error::{Result, bail, error};
use crate::syntax::cursor::Cursor;
use crate::syntax::expression::Literal;
use crate::syntax::lexer::{Name, Token};
use crate::syntax::limits::MAX_OPERATORS;
use crate::syntax::tree::{Form, Node};

/// From the loosest.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub(super) enum Level {
    Any,
    Conditional,
    Or,
    And,
    Not,
    Is,
    Comparison,
    Concat,
    Sum,
    Product,
    Postfix,
}

#[derive(Clone, Copy, PartialEq)]
enum Operator {
    Binary(&'static str),
    /// However long it is, it makes one call.
    Chain(&'static str),
    In(&'static str),
    Between {
        is_negated: bool,
    },
    /// The opposite of a binary one.
    Negated(&'static str),
    Postfix(&'static str),
    /// `IS [NOT] TRUE` or `FALSE`.
    Truth {
        wanted: bool,
        is_negated: bool,
    },
    Conditional,
    Cast,
    Subscript,
    Element,
}

const PHRASES: [(&str, Level, Operator); 26] = {
    use Level::{Comparison, Is};
    use Operator::{Between, Binary, Chain, In, Negated, Postfix, Truth};
    [
        ("AND", Level::And, Chain("and")),
        ("OR", Level::Or, Chain("or")),
        ("IN", Comparison, In("in")),
        ("NOT IN", Comparison, In("notIn")),
        // On one machine `GLOBAL IN` is `IN`.
        ("GLOBAL IN", Comparison, In("in")),
        ("GLOBAL NOT IN", Comparison, In("notIn")),
        ("BETWEEN", Comparison, Between { is_negated: false }),
        ("NOT BETWEEN", Comparison, Between { is_negated: true }),
        ("LIKE", Comparison, Binary("like")),
        ("NOT LIKE", Comparison, Binary("notLike")),
        ("ILIKE", Comparison, Binary("ilike")),
        ("NOT ILIKE", Comparison, Binary("notILike")),
        ("REGEXP", Comparison, Binary("match")),
        ("NOT REGEXP", Comparison, Negated("match")),
        ("RLIKE", Comparison, Binary("match")),
        ("NOT RLIKE", Comparison, Negated("match")),
        ("IS NULL", Is, Postfix("isNull")),
        ("IS NOT NULL", Is, Postfix("isNotNull")),
        ("IS TRUE", Is, Truth { wanted: true, is_negated: false }),
        ("IS FALSE", Is, Truth { wanted: false, is_negated: false }),
        ("IS NOT TRUE", Is, Truth { wanted: true, is_negated: true }),
        ("IS NOT FALSE", Is, Truth { wanted: false, is_negated: true }),
        ("IS DISTINCT FROM", Is, Negated("isNotDistinctFrom")),
        ("IS NOT DISTINCT FROM", Is, Binary("isNotDistinctFrom")),
        ("DIV", Level::Product, Binary("intDiv")),
        ("MOD", Level::Product, Binary("modulo")),
    ]
};

impl Cursor {
    /// An expression.
    pub fn node(&mut self) -> Result<Node> {
        self.above(Level::Any)
    }

    /// An expression, and its `AS name` if it has one.
    pub(super) fn aliased(&mut self) -> Result<Node> {
        let node = self.node()?;
        if self.eat("AS") { self.named(node) } else { Ok(node) }
    }

    /// `node` under the alias that comes next.
    pub(super) fn named(&mut self, node: Node) -> Result<Node> {
        let (alias, span) = (self.alias()?, node.span.clone());
        if let Form::Alias(..) | Form::Matcher(_) = node.form() {
            let reason = if let Form::Matcher(_) = node.form() {
                "stands for several columns"
            } else {
                "has an alias"
            };
            return Err(self.last_span().mark(error!(
                Invalid,
                "{} {reason}, so it cannot be named {alias}",
                span.text()
            )));
        }
        Node::new(Form::Alias(node, alias), span)
    }

    pub(super) fn alias(&mut self) -> Result<Name> {
        match self.peek(0) {
            Token::String(text) if !text.is_empty() => {
                self.string().map(|text| Name { text, quote: Some(b'`') })
            }
            _ => self.word(),
        }
    }

    /// An expression whose operators bind more tightly than `level`.
    pub(super) fn above(&mut self, level: Level) -> Result<Node> {
        self.nested(|cursor| {
            let first = cursor.operand()?;
            cursor.operators(first, level)
        })
    }

    /// The operator that comes next, and its number of tokens.
    fn operator(&self) -> Option<(Level, Operator, usize)> {
        let (level, operator) = match self.peek(0) {
            Token::Plus => (Level::Sum, Operator::Binary("plus")),
            Token::Minus => (Level::Sum, Operator::Binary("minus")),
            Token::Mul => (Level::Product, Operator::Binary("multiply")),
            Token::Div => (Level::Product, Operator::Binary("divide")),
            Token::Mod => (Level::Product, Operator::Binary("modulo")),
            Token::Concat => (Level::Concat, Operator::Chain("concat")),
            Token::Eq => (Level::Comparison, Operator::Binary("equals")),
            Token::NotEq => (Level::Comparison, Operator::Binary("notEquals")),
            Token::Less => (Level::Comparison, Operator::Binary("less")),
            Token::LessOrEq => (Level::Comparison, Operator::Binary("lessOrEquals")),
            Token::Greater => (Level::Comparison, Operator::Binary("greater")),
            Token::GreaterOrEq => (Level::Comparison, Operator::Binary("greaterOrEquals")),
            Token::NotDistinct => (Level::Comparison, Operator::Binary("isNotDistinctFrom")),
            Token::Question => (Level::Conditional, Operator::Conditional),
            Token::DoubleColon => (Level::Postfix, Operator::Cast),
            Token::LBracket => (Level::Postfix, Operator::Subscript),
            Token::Period => (Level::Postfix, Operator::Element),
            // In `SET a = 0 IN PARTITION 1` the expression ends at the 0, and in `SELECT a mod FROM t` at the a.
            Token::Word(_)
                if self.sees("IN PARTITION") || (self.is_at(0, "DIV MOD") && !self.is_operand_at(1)) =>
            {
                return None;
            }
            Token::Word(_) => {
                let (phrase, level, operator) = PHRASES.iter().find(|(phrase, ..)| self.sees(phrase))?;
                return Some((*level, *operator, phrase.split(' ').count()));
            }
            _ => return None,
        };
        Some((level, operator, 1))
    }

    /// `left`, and the operators after it that bind more tightly than `least`.
    pub(super) fn operators(&mut self, mut left: Node, least: Level) -> Result<Node> {
        while let Some((level, operator, length)) = self.operator().filter(|(level, ..)| *level > least) {
            self.advance(length);
            left = self.operation(left, level, operator)?;
        }
        if least == Level::Any && self.is_at(0, "ESCAPE AT SIMILAR COLLATE XOR") {
            self.refuse(&["AT TIME ZONE", "SIMILAR TO"])?;
            if self.is_operand_at(1) {
                self.refuse(&["ESCAPE", "COLLATE", "XOR"])?;
            }
        }
        Ok(left)
    }

    /// What follows `left` and `operator`.
    fn operation(&mut self, left: Node, level: Level, operator: Operator) -> Result<Node> {
        let start = left.span.clone();
        let (name, args) = match operator {
            Operator::Binary(name) if self.is_at(0, "ANY ALL") && self.is_bracketed_query_at(1) => {
                let quantified = match (name, self.eat_any(&["ANY", "ALL"])) {
                    ("equals", Some("ANY")) => "in",
                    ("notEquals", Some("ALL")) => "notIn",
                    _ => {
                        let error =
                            error!(Unsupported, "of ANY and ALL, only = ANY and != ALL are supported");
                        return Err(self.last_span().mark(error));
                    }
                };
                (quantified, vec![left, self.operand()?])
            }
            Operator::Binary(name) => (name, vec![left, self.above(level)?]),
            Operator::Negated(name) => {
                let args = vec![left, self.above(level)?];
                ("not", vec![Node::call(name, args, self.since(&start))?])
            }
            Operator::Chain(name) => {
                let mut args = vec![left, self.above(level)?];
                while self.operator().is_some_and(|(_, next, _)| next == operator) {
                    if args.len() > MAX_OPERATORS {
                        bail!(
                            Limit,
                            "an expression has more than {MAX_OPERATORS} operators: use IN for a list of values"
                        );
                    }
                    self.advance(1);
                    args.push(self.above(level)?);
                }
                (name, args)
            }
            Operator::In(name) if self.peek(0) == &Token::LParen => {
                (name, vec![left, self.nested(Self::operand)?])
            }
            Operator::In(name) => (name, vec![left, self.above(Level::Product)?]),
            Operator::Between { is_negated } => {
                let [join, lower, upper] = if is_negated {
                    ["or", "less", "greater"]
                } else {
                    ["and", "greaterOrEquals", "lessOrEquals"]
                };
                let (low, high) = (self.above(level)?, self.expect("AND").and_then(|()| self.above(level))?);
                self.growth.add(left.size.terms)?;
                let test = |name, bound| Node::call(name, vec![left.clone(), bound], self.since(&start));
                (join, vec![test(lower, low)?, test(upper, high)?])
            }
            Operator::Postfix(name) => (name, vec![left]),
            Operator::Truth { wanted, is_negated } => {
                let args = vec![left, self.literal(Literal::Bool(wanted))];
                let test = Node::call("isNotDistinctFrom", args, self.since(&start))?;
                return if is_negated { Node::call("not", vec![test], self.since(&start)) } else { Ok(test) };
            }
            Operator::Conditional => {
                let then = self.node()?;
                self.expect_token(Token::Colon)?;
                ("if", vec![left, then, self.node()?])
            }
            Operator::Cast => {
                let to = self.type_text(false)?;
                return self.converted(left, to);
            }
            Operator::Subscript => {
                let index = self.node()?;
                self.expect_token(Token::RBracket)?;
                ("arrayElement", vec![left, index])
            }
            Operator::Element => {
                let element = match self.peek(0).clone() {
                    Token::Number(position) => Literal::Number(position),
                    Token::Word(Name { text, .. }) | Token::String(text) => Literal::String(text),
                    _ => return Err(self.expected("the name or the number of an element")),
                };
                self.advance(1);
                ("tupleElement", vec![left, Node::leaf(Form::Literal(element), self.last_span())])
            }
        };
        Node::call(name, args, self.since(&start))
    }

    /// `value::to`.
    fn converted(&mut self, value: Node, to: String) -> Result<Node> {
        let span = self.since(&value.span);
        let text = |text: String| Node::leaf(Form::Literal(Literal::String(text)), span.clone());
        match value.as_number().filter(|_| !value.span.text().starts_with('(')) {
            Some(digits) if to == "String" => Ok(text(digits.into())),
            // The minus would wrap around.
            Some(digits) if let Some(digits) = digits.strip_prefix('-').filter(|_| to.contains("UInt")) => {
                let number = Node::leaf(Form::Literal(Literal::Number(digits.into())), value.span.clone());
                Node::call("negate", vec![self.converted(number, to)?], span)
            }
            _ => self.plain_call("CAST", vec![value, text(to)], &span),
        }
    }
}
