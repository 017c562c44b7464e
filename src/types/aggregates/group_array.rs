//! `groupArray` and what is made of its items. The state is the list of items.

use std::borrow::Cow;

use crate::error::Result;
use crate::types::Kind;
use crate::types::aggregation::{Inputs, Reducer};
use crate::types::datum::Datum;
use crate::types::state_rules::{Rules, State};

pub(super) const REDUCERS: &[Reducer] = &[
    Reducer::GROUP_ARRAY,
    Reducer {
        is_simple: true,
        follows_order: true,
        takes_parameters: true,
        ..Reducer::new("groupArrayArray", "[(n)](array): The items of all the arrays.", of_arrays)
    },
    Reducer {
        follows_order: true,
        takes_parameters: true,
        ..Reducer::new("groupConcat", "[(separator[, n])](x): The values as one string.", concatenated)
    },
    Reducer {
        follows_order: true,
        takes_parameters: true,
        ..Reducer::new("groupArrayMovingSum", "[(n)](x): For each row, the sum of the last `n`.", |inputs| {
            moving(inputs, false)
        })
    },
    Reducer {
        follows_order: true,
        takes_parameters: true,
        ..Reducer::new(
            "groupArrayMovingAvg",
            "[(n)](x): For each row, the sum of the last `n` divided by `n`.",
            |inputs| moving(inputs, true),
        )
    },
];

impl Reducer {
    pub const GROUP_ARRAY: Self = Self {
        follows_order: true,
        takes_parameters: true,
        ..Self::new("groupArray", "[(n)](x): The values as an array, or the first `n`.", of_values)
    };
}

fn of_values(inputs: &Inputs) -> Result<Rules> {
    let [x] = inputs.kinds()?;
    Ok(Rules::of_state(Kind::array(x.clone().into()).into(), Items::new(false, inputs)?))
}

fn of_arrays(inputs: &Inputs) -> Result<Rules> {
    let [x @ Kind::Array(_)] = inputs.kinds()? else { return Err(inputs.misuse()) };
    Ok(Rules::of_state(inputs.result(x), Items::new(true, inputs)?))
}

fn concatenated(inputs: &Inputs) -> Result<Rules> {
    let ([x], separator) = (inputs.kinds()?, inputs.text(0)?.unwrap_or_default());
    inputs.require_parameters(0..=2)?;
    let text = if *x == Kind::Bytes { Kind::Bytes } else { Kind::String };
    let join = move |all: &Items| {
        Some(Datum::bytes(
            all.items().iter().map(Datum::as_bytes).collect::<Option<Vec<_>>>()?.join(separator.as_bytes()),
        ))
    };
    let empty = Items { limit: inputs.count(1)?.unwrap_or(usize::MAX), ..Items::all() };
    Ok(Rules::new(inputs.result(&text), empty, join).converting(inputs.args, &text))
}

fn moving(inputs: &Inputs, is_mean: bool) -> Result<Rules> {
    let ([x], window) = (inputs.kinds()?, inputs.count(0)?);
    inputs
        .require(x.is_number() || (is_mean && x.as_any_int().is_some()))
        .and_then(|()| inputs.require_parameters(0..=1))?;
    let kind = if is_mean && !x.is_decimal() { Kind::Float64 } else { super::sum::widened_kind(x) };
    let finish = move |all: &Items| {
        let (items, mut integer, mut float) = (all.items(), 0_i128, 0.0);
        let window = window.unwrap_or(items.len());
        let (divisor, zero) = (if is_mean { window } else { 1 }, Datum::Integer(0));
        let each = items.iter().enumerate().map(|(at, item)| {
            let left = at.checked_sub(window).map_or(&zero, |at| &items[at]);
            Some(if let Datum::Integer(item) = item {
                integer = integer.wrapping_add(*item).wrapping_sub(left.as_integer()?);
                Datum::Integer(integer / divisor as i128)
            } else {
                float += item.as_float()? - left.as_float()?;
                Datum::float(float / divisor as f64)
            })
        });
        each.collect::<Option<_>>().map(Datum::List)
    };
    Ok(Rules::new(Kind::array(kind.clone().into()).into(), Items::all(), finish)
        .converting(inputs.args, &kind))
}

#[derive(Clone)]
pub(super) struct Items {
    list: Datum,
    takes_arrays: bool,
    limit: usize,
    /// Of the items' own contents.
    heap_bytes: usize,
}

impl Items {
    fn new(takes_arrays: bool, inputs: &Inputs) -> Result<Self> {
        inputs.require_parameters(0..=1)?;
        Ok(Self { limit: inputs.count(0)?.unwrap_or(usize::MAX), takes_arrays, ..Self::all() })
    }

    /// It keeps every row.
    pub fn all() -> Self {
        Self { list: Datum::List(vec![]), takes_arrays: false, limit: usize::MAX, heap_bytes: 0 }
    }

    pub fn items(&self) -> &[Datum] {
        self.list.items()
    }

    fn push(&mut self, item: Datum) -> Option<()> {
        let Datum::List(items) = &mut self.list else { return None };
        if items.len() < self.limit {
            self.heap_bytes += item.heap_bytes();
            items.push(item);
        }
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
