//! The state of a window's frame whose start moves.
//!
//! A row that leaves is never subtracted: that cannot undo a NaN or a rounding, and most functions have no inverse.
//! The state is merged again from the states of the rows that stay.

use std::collections::VecDeque;
use std::sync::Arc;

use super::aggregation::Aggregation;
use super::datum::Datum;
use super::state::States;
use super::state_rules::Group;
use crate::error::Result;

/// A frame of at most so many rows is merged in their order, so that floats round as they do in ClickHouse.
const SHORT_FRAME_ROWS: usize = 16;

/// A state that is larger than this is not kept for each row, which could take the square of a frame's memory.
const MAX_SUFFIX_BYTES: usize = 1024;

/// `None` for no rows.
type Stored = Option<Datum>;

fn stored(group: &Group) -> Stored {
    group.as_ref().map(|state| state.stored().into_owned())
}

/// A queue of two stacks. While states are small, each row is merged a fixed number of times.
#[derive(Debug)]
pub(crate) struct SlidingState {
    aggregation: Arc<Aggregation>,
    /// For each of the older rows, the state of it and of the older rows after it. The oldest row is last.
    suffixes: Vec<Stored>,
    /// The state of each of the newer rows.
    newer: VecDeque<Stored>,
    /// One group, of all the newer rows.
    total: States,
}

impl SlidingState {
    pub fn new(aggregation: &Arc<Aggregation>) -> Self {
        Self {
            aggregation: Arc::clone(aggregation),
            suffixes: vec![],
            newer: VecDeque::new(),
            total: States::new(aggregation, 1),
        }
    }

    /// `rows` has a group for each row that enters.
    pub fn push(&mut self, rows: &States) -> Result<()> {
        for row in rows.groups.iter().map(stored) {
            merge(&self.aggregation, &mut self.total.groups[0], &row)?;
            self.newer.push_back(row);
        }
        Ok(())
    }

    /// Takes out the oldest `rows`.
    pub fn pop(&mut self, rows: usize) -> Result<()> {
        let older = rows.min(self.suffixes.len());
        self.suffixes.truncate(self.suffixes.len() - older);
        if older == rows {
            return Ok(());
        }
        self.newer.drain(..rows - older);
        if self.newer.len() > SHORT_FRAME_ROWS
            && let Some(suffixes) = self.suffixes_of_newer()?
        {
            self.suffixes = suffixes;
            self.newer.clear();
        }
        self.total.groups[0] = self.merged(&mut self.newer.iter())?;
        Ok(())
    }

    /// `finish` gets one group, of the whole frame.
    pub fn read<T>(&self, finish: impl FnOnce(&States) -> Result<T>) -> Result<T> {
        let Some(older) = self.suffixes.last() else { return finish(&self.total) };
        let mut whole = States::new(&self.aggregation, 1);
        whole.groups[0] = self.merged(&mut [older, &stored(&self.total.groups[0])].into_iter())?;
        finish(&whole)
    }

    /// Roughly.
    pub fn size(&self) -> usize {
        (self.suffixes.capacity() + self.newer.capacity()) * size_of::<Stored>()
    }

    /// `None` if they are too large.
    fn suffixes_of_newer(&self) -> Result<Option<Vec<Stored>>> {
        let mut suffixes = vec![];
        for row in self.newer.iter().rev() {
            let suffix = stored(&self.merged(&mut std::iter::once(row).chain(suffixes.last()))?);
            if suffix.as_ref().is_some_and(|suffix| suffix.heap_bytes() > MAX_SUFFIX_BYTES) {
                return Ok(None);
            }
            suffixes.push(suffix);
        }
        Ok(Some(suffixes))
    }

    fn merged(&self, states: &mut dyn Iterator<Item = &Stored>) -> Result<Group> {
        let mut group = None;
        for state in states {
            merge(&self.aggregation, &mut group, state)?;
        }
        Ok(group)
    }
}

fn merge(aggregation: &Aggregation, group: &mut Group, state: &Stored) -> Result<()> {
    let Some(state) = state else { return Ok(()) };
    aggregation.rules.merge(group, state.clone()).ok_or_else(|| aggregation.unfit())
}

#[cfg(test)]
mod tests {
    use datafusion::arrow::array::{ArrayRef, Int64Array};
    use rand::rngs::StdRng;
    use rand::{Rng, SeedableRng};

    use super::*;
    use crate::types::Kind;

    #[test]
    fn a_frame_has_the_state_of_the_rows_that_are_in_it() -> Result<()> {
        let mut random = StdRng::seed_from_u64(1);
        let values: Int64Array =
            (0..600).map(|_| random.random_bool(0.8).then(|| random.random_range(-50..50))).collect();
        let values: ArrayRef = Arc::new(values);
        for name in ["sum", "avg", "min", "any", "anyLast", "groupArray", "uniq", "quantile", "anyDistinct"] {
            let aggregation = Arc::new(Aggregation::named(name, vec![], &[Kind::INT64.nullable_if(true)])?);
            let (mut frame, mut start, mut end) = (SlidingState::new(&aggregation), 0, 0);
            while end < values.len() {
                let entering = random.random_range(0..8).min(values.len() - end);
                let mut rows = States::new(&aggregation, entering);
                rows.add(&[values.slice(end, entering)], (0..entering).map(|row| (row, row)))?;
                frame.push(&rows)?;
                end += entering;
                let most = if random.random_bool(0.04) { end - start } else { 3.min(end - start) };
                let leaving = random.random_range(0..=most);
                frame.pop(leaving)?;
                start += leaving;

                let mut expected = States::new(&aggregation, 1);
                expected.add(std::slice::from_ref(&values), (start..end).map(|row| (row, 0)))?;
                let found = frame.read(|states| Ok(states.stored()))?;
                assert_eq!(&found, &expected.stored(), "{name} of {start}..{end}");
            }
        }
        Ok(())
    }
}
