//! `x -> body` as an argument.
//!
//! Only the function that takes it knows the types of its parameters. So it travels as a string, and what it uses of
//! the query around it becomes further arguments: `arrayMap(x -> x + a, xs)` is `arrayMap('#...', xs, a)`.

use std::ops::ControlFlow;

use datafusion::sql::sqlparser::ast::{Expr, Ident, LambdaFunction, VisitMut, VisitorMut, visit_expressions};

use super::{Expression, Literal, call, is_or_is_in, plain_call, quote, text};
use crate::error::{Error, Result, bail};

const MARK: &str = "#lambda";

#[derive(Clone, Debug)]
pub(crate) struct Closure {
    pub parameters: Vec<String>,
    /// Its columns are the parameters, and the [captured](Self::captured) arguments.
    pub body: Expression,
}

impl Closure {
    /// The name in the body of the argument at this position after the arrays.
    pub fn captured(position: usize) -> String {
        format!("#{position}")
    }

    /// `None` for any other string.
    pub fn read(text: &str) -> Option<Self> {
        let mut elements = text.strip_prefix(MARK)?.parse::<Expression>().ok()?.into_elements();
        let body = elements.pop()?;
        let name = |element| if let Expression::Column(name) = element { Some(name) } else { None };
        Some(Self { parameters: elements.into_iter().map(name).collect::<Option<_>>()?, body })
    }

    pub fn text(self) -> String {
        let elements = self.parameters.into_iter().map(Expression::Column).chain([self.body]);
        format!("{MARK}{}", Expression::Call("tuple".into(), elements.collect()))
    }

    /// `args` as they were written, if the first is a closure.
    pub(super) fn spell(args: &[Expression]) -> Option<String> {
        fn fill(body: &mut Expression, captured: &[Expression]) {
            match body {
                Expression::Column(name)
                    if let Some(at) = (0..captured.len()).find(|at| Closure::captured(*at) == *name) =>
                {
                    *body = captured[at].clone()
                }
                Expression::Call(_, args) => args.iter_mut().for_each(|arg| fill(arg, captured)),
                _ => {}
            }
        }
        let (Expression::Literal(Literal::String(text)), rest) = args.split_first()? else { return None };
        let Self { mut parameters, mut body } = Self::read(text)?;
        let (arrays, captured) = rest.split_at_checked(parameters.len())?;
        // A column may have been renamed to a parameter's name.
        while let Some(at) = parameters.iter().position(|name| {
            captured.iter().flat_map(Expression::columns).any(|used| is_or_is_in(used, name))
        }) {
            let fresh = format!("{}_{at}", parameters.concat());
            body.rename(&parameters[at], &fresh);
            parameters[at] = fresh;
        }
        fill(&mut body, captured);
        let names = parameters.iter().map(|name| quote::identifier(name)).collect::<Vec<_>>().join(", ");
        let names = if parameters.len() == 1 { names } else { format!("({names})") };
        Some(format!("{names} -> {body}, {}", Expression::list(arrays)))
    }
}

/// `expr` as a body, with its largest parts that use no parameter moved to `captured`. `None` if that is all of it.
fn body(expr: &Expr, parameters: &[String], captured: &mut Vec<Expr>) -> Result<Option<Expression>> {
    let is_parameter = |name: &Ident| parameters.contains(&name.value);
    match expr {
        Expr::Identifier(name) if is_parameter(name) => Ok(Some(Expression::Column(name.value.clone()))),
        Expr::CompoundIdentifier(names) if is_parameter(&names[0]) => {
            let element = |tuple, name: &Ident| call("tupleElement", vec![tuple, text(&name.value)]);
            body(&names[1..].iter().fold(Expr::Identifier(names[0].clone()), element), parameters, captured)
        }
        _ if let Some((name, args)) = plain_call(expr) => {
            let bodies =
                args.iter().map(|arg| body(arg, parameters, captured)).collect::<Result<Vec<_>>>()?;
            if bodies.iter().all(Option::is_none) {
                return Ok(None);
            }
            let args = bodies
                .into_iter()
                .zip(args)
                .map(|(body, arg)| body.map_or_else(|| capture(arg, captured), Ok));
            Ok(Some(Expression::Call(name.into(), args.collect::<Result<_>>()?)))
        }
        _ => {
            if contains(expr, |inner| matches!(inner, Expr::Identifier(name) if is_parameter(name))) {
                bail!(Unsupported, "{expr} cannot use the parameter of a lambda");
            }
            Ok(None)
        }
    }
}

fn contains(expr: &Expr, test: impl Fn(&Expr) -> bool) -> bool {
    visit_expressions(
        expr,
        |inner| if test(inner) { ControlFlow::Break(()) } else { ControlFlow::Continue(()) },
    )
    .is_break()
}

fn capture(expr: &Expr, captured: &mut Vec<Expr>) -> Result<Expression> {
    if let Expr::Value(_) = expr {
        return expr.try_into();
    }
    captured.push(expr.clone());
    Ok(Expression::Column(Closure::captured(captured.len() - 1)))
}

fn closed(name: &str, lambda: &LambdaFunction, arrays: &[&Expr]) -> Result<Expr> {
    let (parameters, mut captured): (Vec<_>, _) =
        (lambda.params.iter().map(|parameter| parameter.name.value.clone()).collect(), vec![]);
    if parameters.len() != arrays.len()
        || (1..parameters.len()).any(|at| parameters[..at].contains(&parameters[at]))
    {
        bail!(
            Invalid,
            "the lambda of {name} needs one parameter, with a name of its own, for each array after it"
        );
    }
    // A subquery stands for a set only right inside its IN.
    let is_lost = |inner: &Expr| matches!(plain_call(inner), Some(("in" | "notIn", args)) if matches!(args[..], [_, Expr::Subquery(_)]));
    if contains(&lambda.body, is_lost) {
        bail!(
            Unsupported,
            "IN with a subquery is not supported in a lambda: use has((SELECT groupArray(...) ...), x)"
        );
    }
    let body = body(&lambda.body, &parameters, &mut captured)?
        .map_or_else(|| capture(&lambda.body, &mut captured), Ok)?;
    let args = [text(Closure { parameters, body }.text())]
        .into_iter()
        .chain(arrays.iter().copied().cloned())
        .chain(captured);
    Ok(call(name, args.collect()))
}

#[derive(Default)]
struct Close {
    /// The lambdas that have been seen, and that no call has taken yet.
    open: usize,
}

impl VisitorMut for Close {
    type Break = Error;

    fn post_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<Error> {
        self.open += usize::from(matches!(expr, Expr::Lambda(_)));
        if self.open > 0
            && let Some((name, args)) = plain_call(expr)
            && let [Expr::Lambda(lambda), arrays @ ..] = &args[..]
        {
            self.open -= 1;
            match closed(name, lambda, arrays) {
                Ok(closed) => *expr = closed,
                Err(error) => return ControlFlow::Break(error),
            }
        }
        ControlFlow::Continue(())
    }
}

/// `node` has been desugared.
pub(super) fn close(node: &mut impl VisitMut) -> Result<()> {
    let mut close = Close::default();
    node.visit(&mut close).break_value().map_or(Ok(()), Err)?;
    if close.open > 0 {
        bail!(Invalid, "a lambda can only be the first argument of a function such as arrayMap");
    }
    Ok(())
}
