//! Replaces each call of a user's function by its body.

use super::expression::{Expression, Literal};
use super::lambda::{Lambda, Lambdas};
use super::lexer::Name;
use super::limits::Growth;
use super::span::Span;
use super::tree::{Call, Form, Node};
use crate::error::{Result, bail};
use crate::stack::with_stack;

/// A call that leads this far is taken to call itself.
const MAX_DEPTH: usize = 16;

/// The call of `name`, or its body if it is one of `lambdas`. Errors in a body point at the call.
pub(super) fn inline(
    name: &str,
    args: Vec<Node>,
    span: &Span,
    lambdas: &Lambdas,
    growth: &mut Growth,
) -> Result<Node> {
    Inline { lambdas, span, growth }.called(name, args, 0)
}

struct Inline<'a> {
    lambdas: &'a Lambdas,
    span: &'a Span,
    growth: &'a mut Growth,
}

/// What the names in a body stand for. A later one hides an earlier.
type Values<'a> = Vec<(&'a str, Node)>;

impl Inline<'_> {
    fn called(&mut self, name: &str, args: Vec<Node>, depth: usize) -> Result<Node> {
        let Some(Lambda { parameters, body }) = self.lambdas.get(name) else {
            return Node::call(name, args, self.span.clone());
        };
        if depth > MAX_DEPTH {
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
        self.body(body, &parameters.iter().map(String::as_str).zip(args).collect(), depth + 1)
    }

    fn leaf(&self, form: Form) -> Node {
        Node::leaf(form, self.span.clone())
    }

    fn body<'e>(&mut self, expression: &'e Expression, values: &Values<'e>, depth: usize) -> Result<Node> {
        self.growth.add(1)?;
        let mut each = |all: &'e [Expression]| -> Result<Vec<Node>> {
            all.iter().map(|inner| with_stack(|| self.body(inner, values, depth))).collect()
        };
        match expression {
            Expression::Literal(literal) => Ok(self.leaf(Form::Literal(literal.clone()))),
            Expression::Column(name) | Expression::Variable(name) => self.named(name, values),
            Expression::Call(name, args) => each(args).and_then(|args| self.called(name, args, depth)),
            Expression::Parametric(name, parameters, args) => {
                let call = Call {
                    name: name.clone(),
                    parameters: Some(each(parameters)?),
                    args: each(args)?,
                    ..Call::default()
                };
                Node::new(Form::Call(call), self.span.clone())
            }
            Expression::Lambda(variables, body) => {
                let (mut inner, mut names) = (values.clone(), vec![]);
                for variable in variables {
                    // The caller's arguments may use a column of this name.
                    let mut name = Name::bare(variable);
                    while inner.iter().any(|(_, value)| value.has(&|node| starts_with(node, &name))) {
                        name.text.push('_');
                    }
                    inner.push((variable, self.leaf(Form::Name(vec![name.clone()]))));
                    names.push(name);
                }
                Node::new(Form::Lambda(names, self.body(body, &inner, depth)?), self.span.clone())
            }
            Expression::Given(_) => bail!(Unsupported, "a function cannot hold a subquery"),
        }
    }

    fn named(&mut self, name: &str, values: &Values) -> Result<Node> {
        let find = |name: &str| values.iter().rfind(|(known, _)| *known == name).map(|(_, value)| value);
        match (find(name), name.split_once('.')) {
            (Some(value), _) => self.growth.add(value.size.terms).map(|()| value.clone()),
            (None, Some((whole, elements))) if find(whole).is_some() => {
                elements.split('.').try_fold(self.named(whole, values)?, |tuple, element| {
                    let element = self.leaf(Form::Literal(Literal::String(element.into())));
                    Node::call("tupleElement", vec![tuple, element], self.span.clone())
                })
            }
            _ => Ok(self.leaf(Form::Name(vec![Name::bare(name)]))),
        }
    }
}

fn starts_with(node: &Node, name: &Name) -> bool {
    matches!(node.form(), Form::Name(names) if names[0].text == name.text)
}
