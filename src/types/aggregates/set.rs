//! `uniqExact`, `groupUniqArray` and `groupUniqArrayArray`. The state is the distinct items, in order.

use std::borrow::Cow;
use std::collections::BTreeSet;

use crate::error::Result;
use crate::types::aggregation::{Inputs, Reducer};
use crate::types::datum::Datum;
use crate::types::state_rules::{Rules, State, tree_bytes};
use crate::types::{AnyInt, Kind};

pub(super) const REDUCERS: &[Reducer] = &[
    Reducer::UNIQ_EXACT,
    Reducer::GROUP_UNIQ_ARRAY,
    Reducer { is_simple: true, ..Reducer::new("groupUniqArrayArray", of_arrays) },
];

impl Reducer {
    pub const UNIQ_EXACT: Self = Self::new("uniqExact", count);
    pub const GROUP_UNIQ_ARRAY: Self = Self::new("groupUniqArray", of_values);
}

fn count(inputs: &Inputs) -> Result<Rules> {
    inputs.require(!inputs.all_kinds()?.is_empty())?;
    let count = |set: &Set| Some(Datum::Integer(set.items.len() as AnyInt));
    Ok(Rules::new(Kind::UINT64.into(), Set::default(), count).of_no_rows(Datum::Integer(0)))
}

fn of_values(inputs: &Inputs) -> Result<Rules> {
    let [x] = inputs.kinds()?;
    Ok(Rules::of_state(Kind::array(x.clone().into()).into(), Set::default()))
}

fn of_arrays(inputs: &Inputs) -> Result<Rules> {
    let [x @ Kind::Array(_)] = inputs.kinds()? else { return Err(inputs.misuse()) };
    Ok(Rules::of_state(inputs.result(x), Set { takes_arrays: true, ..Set::default() }))
}

#[derive(Clone, Default)]
struct Set {
    items: BTreeSet<Datum>,
    takes_arrays: bool,
    /// Of the items' own contents.
    heap_bytes: usize,
}

impl Set {
    fn insert(&mut self, item: Datum) {
        let bytes = item.heap_bytes();
        if self.items.insert(item) {
            self.heap_bytes += bytes;
        }
    }
}

impl State for Set {
    fn add(&mut self, row: Datum) -> Option<()> {
        if self.takes_arrays {
            return self.merge(row);
        }
        self.insert(row);
        Some(())
    }

    fn merge(&mut self, stored: Datum) -> Option<()> {
        let Datum::List(items) = stored else { return None };
        if self.items.is_empty() {
            // Sorted items make a tree without a search for each.
            self.items = items.into_iter().collect();
            self.heap_bytes = self.items.iter().map(Datum::heap_bytes).sum();
        } else {
            items.into_iter().for_each(|item| self.insert(item));
        }
        Some(())
    }

    fn stored(&self) -> Cow<'_, Datum> {
        Cow::Owned(Datum::List(self.items.iter().cloned().collect()))
    }

    fn heap_bytes(&self) -> usize {
        tree_bytes::<Datum>(self.items.len()) + self.heap_bytes
    }
}
