//! The states of an [`Aggregation`] for many groups.

use std::fmt::{self, Debug};
use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, BinaryViewArray};

use super::aggregation::Aggregation;
use super::datum::Datum;
use super::state_rules::{Adder, Group, encoded};
use crate::error::Result;
use crate::types::Kind;

pub(crate) struct States {
    aggregation: Arc<Aggregation>,
    pub(super) groups: Vec<Group>,
    /// Roughly.
    heap_bytes: usize,
}

/// What an allocation takes besides its contents.
const ALLOCATION_BYTES: usize = 8;

fn held_bytes(group: &Group) -> usize {
    group.as_deref().map_or(0, |state| size_of_val(state) + ALLOCATION_BYTES + state.heap_bytes())
}

impl States {
    pub fn new(aggregation: &Arc<Aggregation>, groups: usize) -> Self {
        let mut states = Self { aggregation: Arc::clone(aggregation), groups: vec![], heap_bytes: 0 };
        states.grow(groups);
        states
    }

    /// A group for each of `stored`.
    pub fn of(aggregation: &Arc<Aggregation>, stored: &ArrayRef) -> Result<Self> {
        let mut states = Self::new(aggregation, stored.len());
        states.merge(stored, (0..stored.len()).map(|row| (row, row))).map(|()| states)
    }

    pub fn groups(&self) -> usize {
        self.groups.len()
    }

    pub fn grow(&mut self, groups: usize) {
        self.groups.resize_with(groups.max(self.groups.len()), || None);
    }

    /// Takes out the first `groups`.
    pub fn split_off(&mut self, groups: usize) -> Self {
        let rest = self.groups.split_off(groups);
        let groups = std::mem::replace(&mut self.groups, rest);
        let left = self.groups.iter().map(held_bytes).sum();
        let heap_bytes = std::mem::replace(&mut self.heap_bytes, left).saturating_sub(left);
        Self { aggregation: Arc::clone(&self.aggregation), groups, heap_bytes }
    }

    pub fn size(&self) -> usize {
        self.groups.capacity() * size_of::<Group>() + self.heap_bytes
    }

    /// Adds each `(row, group)` once, in order, unless an argument of that row is NULL.
    pub fn add(&mut self, args: &[ArrayRef], rows: impl Iterator<Item = (usize, usize)>) -> Result<()> {
        self.feed((self.aggregation.rules.read)(args)?, rows)
    }

    /// As [`Self::add`], for stored states.
    pub fn merge(&mut self, stored: &ArrayRef, rows: impl Iterator<Item = (usize, usize)>) -> Result<()> {
        self.feed(self.aggregation.rules.read_states(stored)?, rows)
    }

    fn feed(&mut self, mut add: Adder, rows: impl Iterator<Item = (usize, usize)>) -> Result<()> {
        for (row, group) in rows {
            let group = &mut self.groups[group];
            let before = held_bytes(group);
            add(row, group).ok_or_else(|| self.aggregation.unfit())?;
            self.heap_bytes = (self.heap_bytes + held_bytes(group)).saturating_sub(before);
        }
        Ok(())
    }

    pub fn stored(&self) -> ArrayRef {
        Arc::new(BinaryViewArray::from_iter_values(self.groups.iter().map(encoded)))
    }

    /// With `or_null`, a group of no rows gives NULL, as in standard SQL.
    pub fn results(&self, or_null: bool) -> Result<ArrayRef> {
        let of = self.aggregation.result.or_null(or_null);
        let results = self.groups.iter().map(|group| self.aggregation.rules.finished(group, of.nullable));
        let results = results.collect::<Option<Vec<_>>>().ok_or_else(|| self.aggregation.unfit())?;
        Datum::build(&results.iter().collect::<Vec<_>>(), &of)
    }

    /// The first of [`Self::results`], if that is a `Float64` and not NULL. This is faster than an array of one.
    pub fn first_float(&self) -> Option<f64> {
        let group = self.groups.first().filter(|_| self.aggregation.result.kind == Kind::Float64)?;
        (self.aggregation.rules.finish)(group)?.as_float()
    }
}

impl Debug for States {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} states of {}", self.groups.len(), self.aggregation)
    }
}

#[cfg(test)]
mod tests {
    use datafusion::arrow::array::Int64Array;

    use super::*;
    use crate::types::Reducer;

    #[test]
    fn stored_states_never_change() -> Result<()> {
        let values: ArrayRef = Arc::new(Int64Array::from(vec![3, -1, 3]));
        for (name, golden) in [
            ("count", "0106"),
            ("sum", "010a"),
            ("avg", "0402010a0106"),
            ("varSamp", "0403010602aaaaaaaaaaaafa3f025555555555552540"),
            ("min", "0101"),
            ("anyLast", "0106"),
            ("argMax", "040201060106"),
            ("groupArray", "0403010601010106"),
            ("uniqExact", "040201010106"),
            ("uniq", "040201000310f36568a7d6800d07d3b544313a67b3b0"),
            ("quantile", "040602000000000000f0bf010202000000000000084001020200000000000008400102"),
        ] {
            let args = vec![Arc::clone(&values); if name == "argMax" { 2 } else { 1 }];
            let aggregation = Aggregation::new(
                Reducer::find(name).expect("a name"),
                vec![],
                &vec![Kind::INT64.into(); args.len()],
            )?;
            let mut states = States::new(&Arc::new(aggregation), 1);
            states.add(&args, (0..3).map(|row| (row, 0)))?;
            assert_eq!(
                encoded(&states.groups[0]).iter().map(|byte| format!("{byte:02x}")).collect::<String>(),
                golden,
                "{name}"
            );
        }
        Ok(())
    }
}
