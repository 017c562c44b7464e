//! `min` and `max`, whose state is the value, and `argMin` and `argMax`, whose state is the value and its rank.

use std::cmp::Ordering::{self, Greater, Less};

use super::value::Value;
use crate::error::Result;
use crate::types::aggregation::{Inputs, Reducer};
use crate::types::datum::Datum;
use crate::types::state_rules::{Rules, State};

pub(super) const REDUCERS: &[Reducer] = &[Reducer::MIN, Reducer::MAX, Reducer::ARG_MIN, Reducer::ARG_MAX];

impl Reducer {
    pub const MIN: Self = Self { is_simple: true, ..Self::new("min", "(x): The least value.", min) };
    pub const MAX: Self = Self { is_simple: true, ..Self::new("max", "(x): The greatest value.", max) };
    pub const ARG_MIN: Self =
        Self::new("argMin", "(x, by): The `x` of the row with the least `by`.", arg_min);
    pub const ARG_MAX: Self =
        Self::new("argMax", "(x, by): The `x` of the row with the greatest `by`.", arg_max);
}

fn min(inputs: &Inputs) -> Result<Rules> {
    by_value(inputs, Value::new(|old, new| replace_if(beats(&new, old, Less), old, new)))
}

fn max(inputs: &Inputs) -> Result<Rules> {
    by_value(inputs, Value::new(|old, new| replace_if(beats(&new, old, Greater), old, new)))
}

fn arg_min(inputs: &Inputs) -> Result<Rules> {
    by_rank(inputs, Value::new(|old, new| replace_if(beats(rank(&new)?, rank(old)?, Less), old, new)))
}

fn arg_max(inputs: &Inputs) -> Result<Rules> {
    by_rank(inputs, Value::new(|old, new| replace_if(beats(rank(&new)?, rank(old)?, Greater), old, new)))
}

fn by_value(inputs: &Inputs, state: Value) -> Result<Rules> {
    let [x] = inputs.kinds()?;
    inputs.require(inputs.args[0].has_order())?;
    Ok(Rules::of_state(inputs.result(x), state))
}

fn by_rank(inputs: &Inputs, state: Value) -> Result<Rules> {
    let [x, _] = inputs.kinds()?;
    inputs.require(inputs.args[1].has_order())?;
    Ok(Rules::new(inputs.result(x), state, |pair| pair.stored().items().first().cloned()))
}

fn rank(pair: &Datum) -> Option<&Datum> {
    pair.items().get(1)
}

/// NaN wins only against nothing.
fn beats(new: &Datum, old: &Datum, wanted: Ordering) -> bool {
    let is_nan = |value: &Datum| matches!(value, Datum::Float(float) if float.0.is_nan());
    !is_nan(new) && (is_nan(old) || new.cmp(old) == wanted)
}

fn replace_if(wins: bool, old: &mut Datum, new: Datum) -> Option<()> {
    if wins {
        *old = new;
    }
    Some(())
}
