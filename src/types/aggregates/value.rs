//! A state that is one value, of the same form as a row.

use std::borrow::Cow;

use crate::types::datum::Datum;
use crate::types::state_rules::State;

/// Changes a value by a later one.
type Combine = fn(&mut Datum, Datum) -> Option<()>;

#[derive(Clone)]
pub(super) struct Value {
    value: Option<Datum>,
    combine: Combine,
}

impl Value {
    pub fn new(combine: Combine) -> Self {
        Self { value: None, combine }
    }
}

impl State for Value {
    fn add(&mut self, row: Datum) -> Option<()> {
        match &mut self.value {
            Some(value) => (self.combine)(value, row)?,
            None => self.value = Some(row),
        }
        Some(())
    }

    fn merge(&mut self, stored: Datum) -> Option<()> {
        self.add(stored)
    }

    fn stored(&self) -> Cow<'_, Datum> {
        self.value.as_ref().map_or_else(Cow::default, Cow::Borrowed)
    }

    fn heap_bytes(&self) -> usize {
        self.value.as_ref().map_or(0, estimated_bytes)
    }
}

/// It is asked for each row, so a long list is judged by its first items.
fn estimated_bytes(value: &Datum) -> usize {
    const SAMPLE: usize = 4;
    let Datum::List(items) = value else { return value.heap_bytes() };
    let sampled: usize = items.iter().take(SAMPLE).map(estimated_bytes).sum();
    size_of_val(&items[..]) + sampled * items.len().max(SAMPLE) / SAMPLE
}
