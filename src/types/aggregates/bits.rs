//! `groupBitAnd`, `groupBitOr` and `groupBitXor`. The state is the result so far.

use super::value::Value;
use crate::error::Result;
use crate::types::aggregation::{Inputs, Reducer};
use crate::types::datum::Datum;
use crate::types::state_rules::Rules;
use crate::types::{AnyInt, Kind};

pub(super) const REDUCERS: &[Reducer] = &[
    Reducer { is_simple: true, ..Reducer::new("groupBitAnd", "(x): The bitwise AND.", and) },
    Reducer { is_simple: true, ..Reducer::new("groupBitOr", "(x): The bitwise OR.", or) },
    Reducer { is_simple: true, ..Reducer::new("groupBitXor", "(x): The bitwise XOR.", xor) },
];

fn and(inputs: &Inputs) -> Result<Rules> {
    let rules = bind(inputs, Value::new(|bits, more| combine(bits, &more, |a, b| a & b)))?;
    Ok(Rules { default: Datum::Integer(!0), ..rules })
}

fn or(inputs: &Inputs) -> Result<Rules> {
    bind(inputs, Value::new(|bits, more| combine(bits, &more, |a, b| a | b)))
}

fn xor(inputs: &Inputs) -> Result<Rules> {
    bind(inputs, Value::new(|bits, more| combine(bits, &more, |a, b| a ^ b)))
}

fn bind(inputs: &Inputs, state: Value) -> Result<Rules> {
    let [x @ Kind::Int(_)] = inputs.kinds()? else { return Err(inputs.misuse()) };
    Ok(Rules::of_state(inputs.result(x), state))
}

fn combine(bits: &mut Datum, more: &Datum, operator: fn(AnyInt, AnyInt) -> AnyInt) -> Option<()> {
    *bits = Datum::Integer(operator(bits.as_integer()?, more.as_integer()?));
    Some(())
}
