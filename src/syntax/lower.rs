//! From the tree to an [`Expression`], for the statements that define or change a table.

use std::str::FromStr;

use super::cursor::{Cursor, Placeholders};
use super::expression::{Expression, Literal, is_membership};
use super::lambda::{Lambda, Lambdas};
use super::lexer::{Name, Token};
use super::tree::{Call, Choice, Form, Node};
use crate::error::{Error, Result, bail};

/// A subquery or a query parameter, which a mutation computes before it changes a row.
#[derive(Debug)]
pub(crate) struct Given {
    pub node: Node,
    /// Whether it stands after `IN`.
    pub is_set: bool,
}

struct Lowering<'a> {
    placeholders: &'a Placeholders,
    /// `None` where the expression may be stored.
    given: Option<&'a mut Vec<Given>>,
    /// Those of the lambdas that it is inside.
    variables: Vec<String>,
}

fn text(text: impl Into<String>) -> Expression {
    Expression::Literal(Literal::String(text.into()))
}

impl Lowering<'_> {
    fn lower(&mut self, node: &Node, is_set: bool) -> Result<Expression> {
        self.form(node, is_set).map_err(|error| node.span.mark(error))
    }

    fn form(&mut self, node: &Node, is_set: bool) -> Result<Expression> {
        Ok(match (node.form(), &mut self.given) {
            (Form::Literal(literal), _) => Expression::Literal(literal.clone()),
            (Form::Name(names), _) if self.variables.contains(&names[0].text) => {
                let element = |tuple, name: &Name| {
                    Expression::Call("tupleElement".into(), vec![tuple, text(&name.text)])
                };
                names[1..].iter().fold(Expression::Variable(names[0].text.clone()), element)
            }
            (Form::Name(names), _) => Expression::Column(Name::joined(names)),
            (Form::Subquery(_) | Form::Exists(_) | Form::Parameter { .. }, Some(given)) => {
                given.push(Given { node: node.clone(), is_set });
                Expression::Given(given.len() - 1)
            }
            (Form::Parameter { name, of }, None) => Expression::Call(
                "CAST".into(),
                vec![Expression::Literal(self.placeholders.text(name, of)?), text(of)],
            ),
            (Form::Call(call @ Call { filter: None, over: None, .. }), _) => self.call(call)?,
            (Form::Lambda(..), _) => {
                bail!(Invalid, "a lambda can only be the first argument of a function such as arrayMap")
            }
            _ => bail!(Unsupported, "only columns, literals and functions can stand here, not {node}"),
        })
    }

    fn call(&mut self, call: &Call) -> Result<Expression> {
        let mut args = vec![];
        for (position, arg) in call.args.iter().enumerate() {
            args.push(match arg.form() {
                Form::Matcher(star)
                    if star.choice == Choice::All && call.name.eq_ignore_ascii_case("count") =>
                {
                    continue;
                }
                Form::Lambda(names, body) if position == 0 => {
                    let (outer, names) =
                        (self.variables.len(), Vec::from_iter(names.iter().map(|name| name.text.clone())));
                    self.variables.extend(names.clone());
                    let body = self.lower(body, false)?;
                    self.variables.truncate(outer);
                    Expression::Lambda(names, Box::new(body))
                }
                _ => self.lower(arg, position == 1 && is_membership(&call.name))?,
            });
        }
        let name = format!("{}{}", call.name, if call.is_distinct { "Distinct" } else { "" });
        let Some(parameters) = &call.parameters else { return Ok(Expression::Call(name, args)) };
        Ok(Expression::Parametric(
            name,
            parameters.iter().map(|node| self.lower(node, false)).collect::<Result<_>>()?,
            args,
        ))
    }
}

impl Cursor {
    fn lowered(&self, node: &Node, given: Option<&mut Vec<Given>>) -> Result<Expression> {
        Lowering { placeholders: &self.placeholders, given, variables: vec![] }.lower(node, false)
    }

    pub fn expression(&mut self) -> Result<Expression> {
        self.node().and_then(|node| self.lowered(&node, None))
    }

    /// Each subquery and query parameter goes to `given`, and its position there stands for it.
    pub fn expression_with(&mut self, given: &mut Vec<Given>) -> Result<Expression> {
        self.node().and_then(|node| self.lowered(&node, Some(given)))
    }

    /// `name = value`, where the value is a literal or a bare word.
    pub fn setting(&mut self) -> Result<(String, Literal)> {
        let name = self.name()?;
        self.expect_token(Token::Eq)?;
        let node = self.node()?;
        let value = match node.form() {
            Form::Parameter { name, of } => self.placeholders.text(name, of),
            _ => self.lowered(&node, None)?.into_setting(&name),
        };
        Ok((name, value.map_err(|error| node.span.mark(error))?))
    }

    /// What follows the name in `CREATE FUNCTION`.
    pub fn function(&mut self) -> Result<Lambda> {
        self.expect("AS")?;
        let parameters = self.lambda_parameters()?.into_iter().map(|name| name.text).collect();
        // The functions that it calls may be replaced later.
        self.lambdas = Lambdas::default();
        // It is stored as text, which must be within the limits too.
        Ok(Lambda { parameters, body: self.expression()?.to_string().parse()? })
    }
}

impl FromStr for Expression {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        Cursor::parse(text, Cursor::expression)
    }
}
