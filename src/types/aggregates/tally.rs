//! A state that is each distinct value with its weight.

use std::borrow::Cow;
use std::cmp::Reverse;
use std::collections::BTreeMap;

use crate::types::AnyInt;
use crate::types::datum::Datum;
use crate::types::state_rules::{State, tree_bytes};

#[derive(Clone, Default)]
pub(super) struct Tally {
    pub weights: BTreeMap<Datum, AnyInt>,
    /// Whether a row is a value and its weight.
    is_weighted: bool,
    /// At twice so many values, all but so many of the heaviest are forgotten.
    capacity: Option<usize>,
    /// Of the values' own contents.
    heap_bytes: usize,
}

impl Tally {
    pub fn new(is_weighted: bool, capacity: Option<usize>) -> Self {
        Self { is_weighted, capacity, ..Self::default() }
    }

    /// From the heaviest.
    pub fn ranked(&self) -> Vec<(&Datum, &AnyInt)> {
        let mut all = Vec::from_iter(&self.weights);
        all.sort_by_key(|(_, weight)| Reverse(**weight));
        all
    }

    fn count(&mut self, value: Datum, weight: AnyInt) {
        let bytes = value.heap_bytes();
        let total = self.weights.entry(value).or_insert_with(|| {
            self.heap_bytes += bytes;
            0
        });
        *total = total.saturating_add(weight.clamp(0, u64::MAX.into()));
        if let Some(capacity) = self.capacity.filter(|capacity| self.weights.len() / 2 >= *capacity) {
            self.weights = self
                .ranked()
                .into_iter()
                .take(capacity)
                .map(|(value, weight)| (value.clone(), *weight))
                .collect();
            self.heap_bytes = self.weights.keys().map(Datum::heap_bytes).sum();
        }
    }

    fn count_pair(&mut self, pair: Datum) -> Option<()> {
        let Datum::List(pair) = pair else { return None };
        let [value, weight] = <[Datum; 2]>::try_from(pair).ok()?;
        weight.as_integer().map(|weight| self.count(value, weight))
    }
}

impl State for Tally {
    fn add(&mut self, row: Datum) -> Option<()> {
        if self.is_weighted {
            return self.count_pair(row);
        }
        self.count(row, 1);
        Some(())
    }

    fn merge(&mut self, stored: Datum) -> Option<()> {
        let Datum::List(pairs) = stored else { return None };
        pairs.into_iter().try_for_each(|pair| self.count_pair(pair))
    }

    fn stored(&self) -> Cow<'_, Datum> {
        let pair =
            |(value, weight): (&Datum, &AnyInt)| Datum::List(vec![value.clone(), Datum::Integer(*weight)]);
        Cow::Owned(Datum::List(self.weights.iter().map(pair).collect()))
    }

    fn heap_bytes(&self) -> usize {
        tree_bytes::<(Datum, AnyInt)>(self.weights.len()) + self.heap_bytes
    }
}
