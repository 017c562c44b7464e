//! `any` and `anyLast`. The state is the value.

use super::value::Value;
use crate::error::Result;
use crate::types::aggregation::{Inputs, Reducer};
use crate::types::state_rules::Rules;

pub(super) const REDUCERS: &[Reducer] = &[Reducer::ANY, Reducer::ANY_LAST];

impl Reducer {
    pub const ANY: Self =
        Self { is_simple: true, follows_order: true, ..Self::new("any", "(x): The first value.", first) };
    pub const ANY_LAST: Self =
        Self { is_simple: true, follows_order: true, ..Self::new("anyLast", "(x): The last value.", last) };
}

fn first(inputs: &Inputs) -> Result<Rules> {
    let [x] = inputs.kinds()?;
    Ok(Rules::of_state(inputs.result(x), Value::new(|_, _| Some(()))))
}

fn last(inputs: &Inputs) -> Result<Rules> {
    let [x] = inputs.kinds()?;
    let state = Value::new(|old, new| {
        *old = new;
        Some(())
    });
    Ok(Rules::of_state(inputs.result(x), state))
}
