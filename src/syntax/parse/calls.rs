//! Calls, and the functions that have a grammar of their own.

use super::operands::unit;
use super::operators::Level;
use crate::error::Result;
use crate::syntax::cursor::Cursor;
use crate::syntax::expression::Literal;
use crate::syntax::inline::inline;
use crate::syntax::lexer::{Name, Token};
use crate::syntax::span::Span;
use crate::syntax::tree::{Call, Form, Node};

fn text(text: impl Into<String>, span: &Span) -> Node {
    Node::leaf(Form::Literal(Literal::String(text.into())), span.clone())
}

/// Numbers, NULLs and arrays of them, with each number as a string of its digits.
fn as_digits(node: &Node) -> Option<Node> {
    match (node.form(), node.as_call()) {
        (_, Some(("array", items))) => {
            Node::call("array", items.iter().map(as_digits).collect::<Option<_>>()?, node.span.clone()).ok()
        }
        (Form::Literal(Literal::Number(digits)), _) => {
            digits.parse::<f64>().is_ok_and(f64::is_finite).then(|| text(digits, &node.span))
        }
        (Form::Literal(Literal::Null), _) => Some(node.clone()),
        _ => None,
    }
}

/// A string in place of a first argument that counts as it is written.
fn verbatim(name: &str, args: &[Node]) -> Option<Node> {
    let is_named = |known: &str| known.eq_ignore_ascii_case(name);
    let is_decimal =
        |to: &str| ["decimal", "numeric"].iter().any(|word| to.to_ascii_lowercase().contains(word));
    match args {
        // By way of a float, 19.99 would become 19.98.
        [value, to]
            if is_named("CAST")
                && matches!(to.form(), Form::Literal(Literal::String(to)) if is_decimal(to)) =>
        {
            as_digits(value)
        }
        [first, _, _, ..] if Name::bare(name).is_among("dateDiff date_diff timestampDiff dateAdd date_add dateSub date_sub timestampAdd timestamp_add timestampSub timestamp_sub") => {
            let word = first.as_name().filter(|word| unit(&word.text).is_some_and(|unit| word.is(unit)))?;
            Some(text(word.text.to_ascii_lowercase(), &first.span))
        }
        _ => None,
    }
}

impl Cursor {
    /// A call without further clauses, or the body of the user's function of that name.
    pub(super) fn plain_call(&mut self, name: &str, mut args: Vec<Node>, start: &Span) -> Result<Node> {
        let span = self.since(start);
        if let Some(first) = verbatim(name, &args) {
            args[0] = first;
        }
        let name = match name {
            "globalIn" => "in",
            "globalNotIn" => "notIn",
            _ => name,
        };
        inline(name, args, &span, &self.lambdas, &mut self.growth).map_err(|error| span.mark(error))
    }

    /// What follows a function's name.
    pub(super) fn call(&mut self, name: &Name, start: &Span) -> Result<Node> {
        self.expect_token(Token::LParen)?;
        if let Some((name, args)) = self.special_arguments(name)? {
            return self.plain_call(&name, args, start);
        }
        let mut call = Call { name: name.text.clone(), ..Call::default() };
        (call.is_distinct, call.args) = self.call_arguments()?;
        if !call.is_distinct && self.eat_token(Token::LParen) {
            call.parameters = Some(call.args);
            (call.is_distinct, call.args) = self.call_arguments()?;
        }
        if self.sees("FILTER") && self.peek(1) == &Token::LParen {
            self.advance(2);
            call.filter = Some(self.expect("WHERE").and_then(|()| self.node())?);
            self.expect_token(Token::RParen)?;
        }
        self.refuse(&["RESPECT NULLS", "IGNORE NULLS", "WITHIN GROUP"])?;
        if self.sees("OVER") && self.is_operand_at(1) {
            self.advance(1);
            call.over = Some(Box::new(self.window()?));
        }
        match call {
            Call { name, args, parameters: None, is_distinct: false, filter: None, over: None } => {
                self.plain_call(&name, args, start)
            }
            call => Node::new(Form::Call(call), self.since(start)),
        }
    }

    /// Whether they are `DISTINCT`, and they up to the closing bracket.
    fn call_arguments(&mut self) -> Result<(bool, Vec<Node>)> {
        let start = self.span();
        if self.is_query_at(0) {
            let query = self.query().and_then(|query| self.rest_of_subquery(query))?;
            return Ok((false, vec![Node::new(Form::Subquery(query), self.since(&start))?]));
        }
        let is_before_operand = self.is_operand_at(1) || matches!(self.peek(1), Token::LBracket | Token::Mul);
        let is_distinct = is_before_operand && self.eat_any(&["DISTINCT", "ALL"]) == Some("DISTINCT");
        let argument = |cursor: &mut Self| {
            let argument = cursor.aliased()?;
            cursor.refuse(&["ORDER BY", "LIMIT", "RESPECT NULLS", "IGNORE NULLS"]).map(|()| argument)
        };
        Ok((is_distinct, self.until(Token::RParen, argument)?))
    }

    /// For a function whose arguments have keywords between them: what it is called, and they.
    fn special_arguments(&mut self, name: &Name) -> Result<Option<(String, Vec<Node>)>> {
        let (name, mut args) = if name.is("CAST") {
            ("CAST".into(), self.cast()?)
        } else if name.is("EXTRACT") && self.is_at(1, "FROM") {
            let field = self.name()?.to_ascii_lowercase();
            let (first, rest) = field.split_at_checked(1).unwrap_or(("", &field));
            let unit = if field == "day" { "DayOfMonth".into() } else { first.to_ascii_uppercase() + rest };
            self.advance(1);
            (format!("to{unit}"), vec![self.node()?])
        } else if name.is("POSITION") && self.peek(0) != &Token::RParen {
            let first = self.above(Level::Comparison)?;
            match self.eat("IN") {
                true => ("position".into(), vec![self.node()?, first]),
                false => (name.text.clone(), vec![self.operators(first, Level::Any)?]),
            }
        } else if name.is_among("SUBSTRING SUBSTR") {
            let mut args = vec![self.aliased()?];
            for word in ["FROM", "FOR"] {
                if self.eat(word) || self.eat_token(Token::Comma) {
                    args.push(self.aliased()?);
                }
            }
            ("substring".into(), args)
        } else if name.is("TRIM") {
            self.trim()?
        } else {
            return Ok(None);
        };
        while self.eat_token(Token::Comma) {
            args.push(self.aliased()?);
        }
        self.expect_token(Token::RParen).map(|()| Some((name, args)))
    }

    fn cast(&mut self) -> Result<Vec<Node>> {
        let mut value = self.node()?;
        if self.sees("AS") && (self.peek(2) == &Token::Comma || self.is_at(2, "AS")) {
            self.advance(1);
            value = self.named(value)?;
        }
        if self.peek(0) == &Token::Comma {
            return Ok(vec![value]);
        }
        let start = self.expect("AS").map(|()| self.span())?;
        Ok(vec![value, text(self.type_text(true)?, &self.since(&start))])
    }

    fn trim(&mut self) -> Result<(String, Vec<Node>)> {
        let name = match self.eat_any(&["LEADING", "TRAILING", "BOTH"]) {
            Some("LEADING") => "trimLeft",
            Some("TRAILING") => "trimRight",
            _ => "trimBoth",
        };
        self.eat("FROM");
        let first = self.aliased()?;
        Ok((name.into(), if self.eat("FROM") { vec![self.aliased()?, first] } else { vec![first] }))
    }
}
