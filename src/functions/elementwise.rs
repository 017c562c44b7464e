//! Arithmetic on arrays and tuples, item by item.

use super::{Call, Operand, Term, apply, elements};
use crate::error::Result;
use crate::types::Kind;

/// `a` or `b` is an array or a tuple. Two of those add and subtract, and one multiplies or divides with a number.
pub(super) fn operator(call: &Call, a: &Operand, b: &Operand) -> Result<Operand> {
    let is_sum = matches!(call.name, "plus" | "minus");
    let of_arrays = |terms: [Term; 2], arrays: &[&Operand]| {
        let lambda = Term::Lambda(0..arrays.len(), Box::new(Term::Call(call.name.into(), terms.into())));
        let arrays = arrays.iter().map(|array| Term::Value((*array).clone()));
        Term::call("arrayMap", [lambda].into_iter().chain(arrays).collect(), call.now)?.into_value()
    };
    let of_tuples = |left: Vec<Operand>, right: Vec<Operand>| {
        let each = left.iter().zip(&right).map(|(a, b)| apply(call.name, [a, b]));
        super::call("tuple", each.collect::<Result<_>>()?, call.now)
    };
    match (&a.of.kind, &b.of.kind) {
        (Kind::Array(_), Kind::Array(_)) if is_sum => {
            of_arrays([Term::Parameter(0), Term::Parameter(1)], &[a, b])
        }
        (Kind::Array(_), y) if !is_sum && y.is_numeric() => {
            of_arrays([Term::Parameter(0), Term::Value(b.clone())], &[a])
        }
        (x, Kind::Array(_)) if !is_sum && x.is_numeric() => {
            of_arrays([Term::Value(a.clone()), Term::Parameter(0)], &[b])
        }
        (Kind::Tuple(x), Kind::Tuple(y)) if is_sum && x.len() == y.len() => {
            of_tuples(elements(a)?, elements(b)?)
        }
        (Kind::Tuple(x), y) if !is_sum && y.is_numeric() => of_tuples(elements(a)?, vec![b.clone(); x.len()]),
        (x, Kind::Tuple(y)) if call.name == "multiply" && x.is_numeric() => {
            of_tuples(vec![a.clone(); y.len()], elements(b)?)
        }
        _ => Err(call.misuse()),
    }
}
