//! The functions of `CREATE FUNCTION`, whose calls are replaced by their bodies.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::ControlFlow;
use std::sync::Arc;

use datafusion::sql::sqlparser::ast::Visit;
use datafusion::sql::sqlparser::ast::{Expr, Ident, VisitMut, VisitorMut};
use datafusion::sql::sqlparser::tokenizer::Token;

use super::cursor::Cursor;
use super::desugar::{call, plain_call};
use super::expression::Expression;
use super::limits::{Copies, check_shape};
use crate::error::{Error, Result, bail};

/// Calls that lead to more than this many others are taken to call themselves.
const MAX_EXPANSIONS: usize = 1000;
const MAX_DEPTH: usize = 16;

#[derive(Clone, Debug)]
pub(crate) struct Lambda {
    pub parameters: Vec<String>,
    pub body: Expression,
}

impl Lambda {
    /// What follows a function's name.
    pub fn parse(cursor: &mut Cursor) -> Result<Self> {
        cursor.expect("AS")?;
        let parameters = if cursor.peek(0) == &Token::LParen {
            cursor.bracketed(Cursor::name)?
        } else {
            vec![cursor.name()?]
        };
        if BTreeSet::from_iter(&parameters).len() < parameters.len() {
            bail!(Invalid, "a function's parameters need names of their own");
        }
        cursor.expect_token(Token::Arrow)?;
        // The functions that it calls may be replaced later.
        cursor.lambdas = Lambdas::default();
        // It is stored as text, which must be within the limits too.
        Ok(Self { parameters, body: cursor.expression()?.to_string().parse()? })
    }
}

pub(crate) type Lambdas = Arc<BTreeMap<String, Lambda>>;

struct Expand<'a> {
    lambdas: &'a Lambdas,
    expansions: usize,
    copies: Copies,
}

impl Expand<'_> {
    /// `expression` with `values` for its parameters.
    fn body(&mut self, expression: &Expression, values: &[(&String, &Expr)], depth: usize) -> Result<Expr> {
        match expression {
            Expression::Column(name) => match values.iter().find(|(parameter, _)| *parameter == name) {
                Some((_, value)) => check_shape(*value).and_then(|_| self.copies.of(*value)),
                None => Ok(Expr::Identifier(Ident::new(name))),
            },
            Expression::Literal(literal) => Cursor::parse(&literal.to_string(), Cursor::desugared),
            Expression::Call(name, args) => {
                let args =
                    args.iter().map(|arg| self.body(arg, values, depth)).collect::<Result<Vec<_>>>()?;
                Ok(self.called(name, &Vec::from_iter(&args), depth)?.unwrap_or_else(|| call(name, args)))
            }
        }
    }

    fn called(&mut self, name: &str, args: &[&Expr], depth: usize) -> Result<Option<Expr>> {
        let Some(Lambda { parameters, body }) = self.lambdas.get(name) else { return Ok(None) };
        self.expansions += 1;
        if depth > MAX_DEPTH || self.expansions > MAX_EXPANSIONS {
            bail!(Limit, "the function {name} calls itself, or too many others");
        }
        if args.len() != parameters.len() {
            bail!(
                Invalid,
                "the function {name} takes {} arguments, and is given {}",
                parameters.len(),
                args.len()
            );
        }
        self.body(body, &parameters.iter().zip(args.iter().copied()).collect::<Vec<_>>(), depth + 1).map(Some)
    }
}

impl VisitorMut for Expand<'_> {
    type Break = Error;

    fn post_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<Error> {
        match plain_call(expr).map(|(name, args)| self.called(name, &args, 0)) {
            Some(Ok(Some(body))) => *expr = body,
            Some(Err(error)) => return ControlFlow::Break(error),
            _ => {}
        }
        ControlFlow::Continue(())
    }
}

pub(super) fn expand(node: &mut (impl Visit + VisitMut), lambdas: &Lambdas) -> Result<()> {
    if lambdas.is_empty() {
        return Ok(());
    }
    node.visit(&mut Expand { lambdas, expansions: 0, copies: Copies::default() })
        .break_value()
        .map_or(Ok(()), Err)?;
    check_shape(node).map(drop)
}
