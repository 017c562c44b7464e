//! `groupBitAnd`, `groupBitOr` and `groupBitXor`. The state is the result so far.

use std::ops::{BitAnd, BitOr, BitXor};

use datafusion::arrow::datatypes::i256;

use super::value::Value;
use crate::error::Result;
use crate::types::aggregation::{Inputs, Reducer};
use crate::types::datum::Datum;
use crate::types::state_rules::Rules;
use crate::types::{Kind, wide};

pub(super) const REDUCERS: &[Reducer] = &[
    Reducer { is_simple: true, ..Reducer::new("groupBitAnd", "(x): The bitwise AND.", and) },
    Reducer { is_simple: true, ..Reducer::new("groupBitOr", "(x): The bitwise OR.", bind::<'|'>) },
    Reducer { is_simple: true, ..Reducer::new("groupBitXor", "(x): The bitwise XOR.", bind::<'^'>) },
];

fn and(inputs: &Inputs) -> Result<Rules> {
    let rules = bind::<'&'>(inputs)?;
    let ones = match &rules.result.kind {
        kind if kind.is_wide() => Datum::bytes(wide::to_ordered(i256::MINUS_ONE, kind)),
        _ => Datum::Integer(!0),
    };
    Ok(Rules { default: ones, ..rules })
}

fn bind<const OPERATOR: char>(inputs: &Inputs) -> Result<Rules> {
    let [x] = inputs.kinds()?;
    let int = x.as_any_int().ok_or_else(|| inputs.misuse())?;
    let state = match (int.signed, int.bits) {
        (_, ..=64) => Value::new(|bits, more| {
            *bits = Datum::Integer(combined(OPERATOR, bits.as_integer()?, more.as_integer()?));
            Some(())
        }),
        (false, 256) => {
            Value::new(|bits, more| combine_wide(OPERATOR, bits, &more, &Kind::any_int(false, 256)))
        }
        _ => Value::new(|bits, more| combine_wide(OPERATOR, bits, &more, &Kind::any_int(true, 256))),
    };
    Ok(Rules::of_state(inputs.result(&Kind::any_int(int.signed, int.bits)), state))
}

fn combined<T: BitAnd<Output = T> + BitOr<Output = T> + BitXor<Output = T>>(operator: char, a: T, b: T) -> T {
    match operator {
        '&' => a & b,
        '|' => a | b,
        _ => a ^ b,
    }
}

fn combine_wide(operator: char, bits: &mut Datum, more: &Datum, kind: &Kind) -> Option<()> {
    let [a, b] = [&*bits, more].map(|value| wide::from_ordered(value.as_bytes()?, kind));
    *bits = Datum::bytes(wide::to_ordered(combined(operator, a?, b?), kind));
    Some(())
}
