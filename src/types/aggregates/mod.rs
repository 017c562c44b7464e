//! The aggregate functions. Each file has the types, the state and the result of a few that are alike.

mod any;
mod bits;
mod bounded;
mod converting;
mod count;
mod events;
mod exact_quantile;
mod extreme;
mod frequent;
mod group_array;
mod keyed;
mod moments;
mod quantile;
mod sequence;
mod set;
mod sum;
mod tally;
mod uniq;
mod value;
mod variance;

use super::aggregation::Reducer;

const REDUCERS: &[&[Reducer]] = &[
    any::REDUCERS,
    bits::REDUCERS,
    bounded::REDUCERS,
    count::REDUCERS,
    events::REDUCERS,
    exact_quantile::REDUCERS,
    frequent::REDUCERS,
    keyed::REDUCERS,
    moments::REDUCERS,
    sequence::REDUCERS,
    extreme::REDUCERS,
    group_array::REDUCERS,
    quantile::REDUCERS,
    set::REDUCERS,
    sum::REDUCERS,
    uniq::REDUCERS,
    variance::REDUCERS,
];

impl Reducer {
    pub fn all() -> impl Iterator<Item = Self> {
        REDUCERS.iter().copied().flatten().copied()
    }

    pub fn find(name: &str) -> Option<Self> {
        Self::all().find(|reducer| reducer.spellings().any(|known| known.eq_ignore_ascii_case(name)))
    }
}
