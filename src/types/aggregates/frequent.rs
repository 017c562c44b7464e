//! What is read off how often each value comes. The state is a [`Tally`].

use super::tally::Tally;
use crate::error::Result;
use crate::types::Kind;
use crate::types::aggregation::{Inputs, Reducer};
use crate::types::datum::Datum;
use crate::types::state_rules::Rules;

pub(super) const REDUCERS: &[Reducer] = &[
    Reducer::new(
        "topK",
        "[(n)](x): The `n` commonest values, by default 10. Among thousands of values it is an estimate.",
        |inputs| top(inputs, false),
    )
    .with_parameters(),
    Reducer::new("topKWeighted", "[(n)](x, weight): As `topK`, by the sum of the weights.", |inputs| {
        top(inputs, true)
    })
    .with_parameters(),
    Reducer::new("anyHeavy", "(x): The value of more than half the rows, if there is one.", heavy),
    Reducer::new("entropy", "(x, ...): Shannon's entropy of the values, in bits.", entropy),
];

const MIN_CAPACITY: usize = 4096;

fn top(inputs: &Inputs, is_weighted: bool) -> Result<Rules> {
    let x = match inputs.all_kinds()?[..] {
        [x] if !is_weighted => x,
        [x, Kind::Int(_)] if is_weighted => x,
        _ => return Err(inputs.misuse()),
    };
    inputs.require_parameters(0..=2)?;
    let count = inputs.count(0)?.unwrap_or(10);
    let capacity = count.saturating_mul(inputs.count(1)?.unwrap_or(3)).max(MIN_CAPACITY);
    let top = move |tally: &Tally| {
        Some(Datum::List(tally.ranked().into_iter().take(count).map(|(value, _)| value.clone()).collect()))
    };
    Ok(Rules::new(Kind::array(x.clone().into()).into(), Tally::new(is_weighted, Some(capacity)), top))
}

fn heavy(inputs: &Inputs) -> Result<Rules> {
    let [x] = inputs.kinds()?;
    Ok(Rules::new(inputs.result(x), Tally::new(false, Some(MIN_CAPACITY)), |tally| {
        Some(tally.ranked().first()?.0.clone())
    }))
}

fn entropy(inputs: &Inputs) -> Result<Rules> {
    inputs.require(!inputs.all_kinds()?.is_empty())?;
    let bits = |tally: &Tally| {
        let weights = || tally.weights.values().map(|weight| *weight as f64);
        let total: f64 = weights().sum();
        Some(Datum::float(
            weights().fold(0.0, |bits, weight| bits - weight / total * (weight / total).log2()),
        ))
    };
    Ok(Rules::new(inputs.result(&Kind::Float64), Tally::default(), bits))
}
