//! `groupArray` and `groupArrayArray`. The state is the list of items.

use std::borrow::Cow;

use crate::error::Result;
use crate::types::Kind;
use crate::types::aggregation::{Inputs, Reducer};
use crate::types::datum::Datum;
use crate::types::state_rules::{Rules, State};

pub(super) const REDUCERS: &[Reducer] = &[
    Reducer::GROUP_ARRAY,
    Reducer { is_simple: true, follows_order: true, ..Reducer::new("groupArrayArray", of_arrays) },
];

impl Reducer {
    pub const GROUP_ARRAY: Self = Self { follows_order: true, ..Self::new("groupArray", of_values) };
}

fn of_values(inputs: &Inputs) -> Result<Rules> {
    let [x] = inputs.kinds()?;
    Ok(Rules::of_state(Kind::array(x.clone().into()).into(), Items::new(false)))
}

fn of_arrays(inputs: &Inputs) -> Result<Rules> {
    let [x @ Kind::Array(_)] = inputs.kinds()? else { return Err(inputs.misuse()) };
    Ok(Rules::of_state(inputs.result(x), Items::new(true)))
}

#[derive(Clone)]
struct Items {
    list: Datum,
    takes_arrays: bool,
    /// Of the items' own contents.
    heap_bytes: usize,
}

impl Items {
    fn new(takes_arrays: bool) -> Self {
        Self { list: Datum::List(vec![]), takes_arrays, heap_bytes: 0 }
    }

    fn push(&mut self, item: Datum) -> Option<()> {
        let Datum::List(items) = &mut self.list else { return None };
        self.heap_bytes += item.heap_bytes();
        items.push(item);
        Some(())
    }
}

impl State for Items {
    fn add(&mut self, row: Datum) -> Option<()> {
        if self.takes_arrays { self.merge(row) } else { self.push(row) }
    }

    fn merge(&mut self, stored: Datum) -> Option<()> {
        let Datum::List(items) = stored else { return None };
        items.into_iter().try_for_each(|item| self.push(item))
    }

    fn stored(&self) -> Cow<'_, Datum> {
        Cow::Borrowed(&self.list)
    }

    fn heap_bytes(&self) -> usize {
        let Datum::List(items) = &self.list else { return 0 };
        items.capacity() * size_of::<Datum>() + self.heap_bytes
    }
}
