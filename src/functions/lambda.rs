//! Lambdas. Only the function that takes one knows the types of its parameters, so whatever uses them is bound late.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::Operand;
use crate::error::{Result, bail};
use crate::stack::with_stack;
use crate::storage::Millis;

/// An expression whose names have been resolved. All of it that uses no parameter of a lambda is a value.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Term<V = Operand> {
    Value(V),
    /// Its position among the parameters of all the lambdas around it, from the outermost.
    Parameter(usize),
    Call(String, Vec<Term<V>>),
    Lambda(Range<usize>, Box<Term<V>>),
}

/// The lambda of a call. The values in its body are further arguments, after the arrays.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Closure {
    pub parameters: Range<usize>,
    pub arrays: usize,
    body: Term<usize>,
}

impl Term {
    /// Applies the function now, unless an argument waits for a parameter.
    pub fn call(name: &str, args: Vec<Self>, now: Millis) -> Result<Self> {
        if args.iter().any(|arg| arg.uses_parameter_below(usize::MAX)) {
            return Ok(Self::Call(name.into(), args));
        }
        let mut args = args.into_iter().peekable();
        let lambda = args.next_if(|first| matches!(first, Self::Lambda(..)));
        let mut args = args.map(Self::into_value).collect::<Result<Vec<_>>>()?;
        let closure = match lambda {
            Some(Self::Lambda(parameters, body)) => {
                Some(Closure { parameters, arrays: args.len(), body: body.capturing(&mut args) })
            }
            _ => None,
        };
        super::call_with(name, closure, args, now).map(Self::Value)
    }

    pub fn into_value(self) -> Result<Operand> {
        match self {
            Self::Value(value) => Ok(value),
            Self::Lambda(..) => {
                bail!(Invalid, "a lambda can only be the first argument of a function such as arrayMap")
            }
            _ => bail!(Unsupported, "the parameter of a lambda cannot be used here"),
        }
    }

    pub fn size(&self) -> usize {
        match self {
            Self::Call(_, args) => 1 + args.iter().map(Self::size).sum::<usize>(),
            Self::Lambda(_, body) => 1 + body.size(),
            Self::Value(_) | Self::Parameter(_) => 1,
        }
    }

    fn uses_parameter_below(&self, end: usize) -> bool {
        match self {
            Self::Value(_) => false,
            Self::Parameter(position) => *position < end,
            Self::Call(_, args) => args.iter().any(|arg| arg.uses_parameter_below(end)),
            Self::Lambda(own, body) => body.uses_parameter_below(end.min(own.start)),
        }
    }

    /// With its values moved to `args`.
    fn capturing(self, args: &mut Vec<Operand>) -> Term<usize> {
        match self {
            Self::Value(value) => {
                args.push(value);
                Term::Value(args.len() - 1)
            }
            Self::Parameter(position) => Term::Parameter(position),
            Self::Call(name, inner) => {
                Term::Call(name, inner.into_iter().map(|arg| arg.capturing(args)).collect())
            }
            Self::Lambda(own, body) => Term::Lambda(own, Box::new(body.capturing(args))),
        }
    }
}

impl Closure {
    /// `x -> x`.
    pub fn identity() -> Self {
        Self { parameters: 0..1, arrays: 1, body: Term::Parameter(0) }
    }

    /// Its result, with `values` for its parameters and `args` for the arguments of its call.
    pub fn bind(&self, values: &[Operand], args: &[Operand], now: Millis) -> Result<Operand> {
        self.term(&self.body, values, args, now)?.into_value()
    }

    fn term(&self, term: &Term<usize>, values: &[Operand], args: &[Operand], now: Millis) -> Result<Term> {
        let inner = |term| with_stack(|| self.term(term, values, args, now));
        Ok(match term {
            Term::Value(position) => match args.get(*position) {
                Some(value) => Term::Value(value.clone()),
                None => bail!(Invalid, "a lambda lacks an argument"),
            },
            Term::Parameter(position) => {
                let own = position.checked_sub(self.parameters.start).and_then(|at| values.get(at));
                own.cloned().map_or(Term::Parameter(*position), Term::Value)
            }
            Term::Lambda(own, body) => Term::Lambda(own.clone(), Box::new(inner(body)?)),
            Term::Call(name, _) if !super::is_deterministic(name)? => {
                bail!(Unsupported, "{name} cannot take the parameter of a lambda")
            }
            Term::Call(name, terms) => {
                Term::call(name, terms.iter().map(inner).collect::<Result<_>>()?, now)?
            }
        })
    }
}
