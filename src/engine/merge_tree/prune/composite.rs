//! Where the arrays, tuples and maps that compare in some way with a constant lie in a key's order.
//!
//! A comparison goes item by item, as a key does, but may differ from it in three things. DataFusion's puts
//! NULL first. The dialect's takes both zeros for one value, and all NaNs for another.

use std::cmp::Ordering;
use std::ops::Range;

use super::value_set::Value;

/// Each item of a constant adds a range that repeats the items before it. Later ones than this are not looked at.
const MAX_ITEMS: usize = 32;

/// Each zero in a constant doubles the ways to spell it. Past so many, later items are not looked at.
const MAX_SPELLINGS: usize = 16;

/// The ways to spell the items of a constant that have been looked at.
struct Spellings(Vec<Vec<Value>>);

impl Spellings {
    fn new() -> Self {
        Self(vec![vec![]])
    }

    /// Goes on by `item`. If its spellings are too many for that, it gives them instead.
    fn push(&mut self, item: &Value) -> Option<Vec<Range<Value>>> {
        if Value::zeros().contains(item) && self.0.len() < MAX_SPELLINGS {
            let both =
                |prefix: &Vec<Value>| [-0.0, 0.0].map(|zero| [prefix, &[Value::float(zero)][..]].concat());
            self.0 = self.0.iter().flat_map(both).collect();
            return None;
        }
        twins(item).or_else(|| {
            self.0.iter_mut().for_each(|prefix| prefix.push(item.clone()));
            None
        })
    }

    /// The lists that end with them.
    fn alone(&self) -> Vec<Range<Value>> {
        self.0.iter().map(|prefix| Value::List(prefix[..].into()).alone()).collect()
    }

    /// The lists that go on with an item in one of `ranges`.
    fn then(&self, ranges: &[Range<Value>]) -> Vec<Range<Value>> {
        let list =
            |prefix: &[Value], item: &Value| Value::List(prefix.iter().chain([item]).cloned().collect());
        let pairs = self.0.iter().flat_map(|prefix| ranges.iter().map(move |range| (prefix, range)));
        pairs.map(|(prefix, range)| list(prefix, &range.start)..list(prefix, &range.end)).collect()
    }
}

const ANY: Range<Value> = Value::Least..Value::Greatest;

/// The NaNs with a sign, which a key puts first, and the others.
fn nans() -> [Range<Value>; 2] {
    [Value::Least..Value::float(f64::NEG_INFINITY), Value::float(f64::INFINITY).next()..Value::Null]
}

/// The values that may count as equal to `value`, unless it is the only one.
pub(super) fn twins(value: &Value) -> Option<Vec<Range<Value>>> {
    match value {
        Value::Float(_) if Value::zeros().contains(value) => Some(vec![Value::zeros()]),
        Value::Float(_) if nans().iter().any(|nans| nans.contains(value)) => Some(nans().into()),
        Value::List(items) => {
            let mut prefixes = Spellings::new();
            match items.iter().find_map(|item| prefixes.push(item)) {
                Some(twins) => Some(prefixes.then(&twins)),
                None => Some(prefixes.alone()).filter(|spellings| spellings.len() > 1),
            }
        }
        _ => None,
    }
}

/// The values that may count as equal to `value`.
pub(super) fn equal(value: &Value) -> Vec<Range<Value>> {
    twins(value).unwrap_or_else(|| vec![value.clone().alone()])
}

/// The values, other than NULL, that may lie on one `side` of `value`.
pub(super) fn beyond(value: &Value, side: Ordering, nulls_first: bool) -> Vec<Range<Value>> {
    let items = match value {
        Value::List(items) => items,
        // Its sign puts it first for DataFusion, and last for the dialect.
        Value::Float(_) if nans()[0].contains(value) => return vec![Value::Least..Value::Null],
        _ if side.is_lt() => return vec![Value::Least..value.clone()],
        Value::Float(_) => return [value.next()..Value::Null].into_iter().chain(nans()).collect(),
        _ => return vec![value.next()..Value::Null],
    };
    let (mut ranges, mut prefixes, is_side_of_null) = (vec![], Spellings::new(), side.is_lt() == nulls_first);
    for (at, item) in items.iter().enumerate() {
        if side.is_lt() {
            ranges.extend(prefixes.alone());
        }
        let deciding = match item {
            Value::Null => Vec::from_iter((!is_side_of_null).then_some(Value::Least..Value::Null)),
            _ => {
                let null = is_side_of_null.then(|| Value::Null.alone());
                beyond(item, side, nulls_first).into_iter().chain(null).collect()
            }
        };
        ranges.extend(prefixes.then(&deciding));
        if let Some(undecided) = if at == MAX_ITEMS { Some(vec![ANY]) } else { prefixes.push(item) } {
            return [ranges, prefixes.then(&undecided)].concat();
        }
    }
    if side.is_gt() {
        ranges.extend(prefixes.then(&[ANY]));
    }
    ranges
}

#[cfg(test)]
mod tests {
    use super::super::value_set::{Overlap, ValueSet};
    use super::*;

    type Item = Option<f64>;

    /// `None` is NULL.
    fn dialect(a: &Item, b: &Item) -> Ordering {
        let rank = |item: &Item| item.map_or(2, |float| u8::from(float.is_nan()));
        rank(a).cmp(&rank(b)).then(a.partial_cmp(b).unwrap_or(Ordering::Equal))
    }

    fn datafusion(a: &Item, b: &Item) -> Ordering {
        a.zip(*b).map_or(a.is_some().cmp(&b.is_some()), |(a, b)| a.total_cmp(&b))
    }

    fn value(items: &[Item]) -> Value {
        Value::List(items.iter().map(|item| item.map_or(Value::Null, Value::float)).collect())
    }

    #[test]
    fn every_list_is_among_those_on_its_side_of_every_other() {
        let items = [None, Some(-f64::NAN), Some(-1.0), Some(-0.0), Some(0.0), Some(1.0), Some(f64::NAN)];
        let mut lists = vec![vec![]];
        for start in [vec![], vec![Some(0.0); 4], vec![Some(-0.0); 4], vec![Some(1.0); MAX_ITEMS - 1]] {
            lists.extend(items.map(|a| [&start[..], &[a]].concat()));
            lists.extend(items.iter().flat_map(|a| items.map(|b| [&start[..], &[*a, b]].concat())));
        }
        for (order, nulls_first) in [(dialect as fn(&Item, &Item) -> _, false), (datafusion, true)] {
            for constant in &lists {
                let [less, greater] = [Ordering::Less, Ordering::Greater]
                    .map(|side| beyond(&value(constant), side, nulls_first));
                let sets = [less, equal(&value(constant)), greater].map(ValueSet::from_iter);
                for list in &lists {
                    let first = list.iter().zip(constant).map(|(a, b)| order(a, b)).find(|side| side.is_ne());
                    let side = first.unwrap_or(list.len().cmp(&constant.len()));
                    let found = sets[(side as i8 + 1) as usize].overlap(&value(list).alone());
                    assert_ne!(found, Overlap::None, "{list:?} is {side:?} beside {constant:?}");
                }
            }
        }
    }
}
