//! Aggregates whose state is a list that is cut back whenever it has doubled.

use std::borrow::Cow;

use crate::error::Result;
use crate::types::Kind;
use crate::types::aggregation::{Inputs, Reducer};
use crate::types::datum::Datum;
use crate::types::state_rules::{Rules, State};

pub(super) const REDUCERS: &[Reducer] = &[
    Reducer::new("groupArraySorted", "(n)(x): The `n` least values, in order.", |inputs| {
        inputs.require(inputs.args.iter().all(|of| of.has_order())).and_then(|()| list(inputs, least))
    })
    .with_parameters(),
    Reducer {
        follows_order: true,
        ..Reducer::new("groupArrayLast", "(n)(x): The last `n` values.", |inputs| list(inputs, last))
            .with_parameters()
    },
    Reducer::new(
        "histogram",
        "(n)(x): At most `n` bins that suit the values, each as its two ends and its height.",
        histogram,
    )
    .with_parameters(),
];

/// Leaves at most so many items.
type Cut = fn(&mut Vec<Datum>, usize);

#[derive(Clone)]
struct Bounded {
    items: Vec<Datum>,
    limit: usize,
    cut: Cut,
    heap_bytes: usize,
}

impl Bounded {
    fn new(inputs: &Inputs, cut: Cut) -> Result<Self> {
        inputs.require_parameters(1..=1)?;
        Ok(Self { items: vec![], limit: inputs.count(0)?.unwrap_or(1), cut, heap_bytes: 0 })
    }
}

impl State for Bounded {
    fn add(&mut self, row: Datum) -> Option<()> {
        self.heap_bytes += row.heap_bytes();
        self.items.push(row);
        if self.items.len() / 2 >= self.limit {
            (self.cut)(&mut self.items, self.limit);
            self.heap_bytes = self.items.iter().map(Datum::heap_bytes).sum();
        }
        Some(())
    }

    fn merge(&mut self, stored: Datum) -> Option<()> {
        let Datum::List(items) = stored else { return None };
        items.into_iter().try_for_each(|item| self.add(item))
    }

    fn stored(&self) -> Cow<'_, Datum> {
        let mut items = self.items.clone();
        (self.cut)(&mut items, self.limit);
        Cow::Owned(Datum::List(items))
    }

    fn heap_bytes(&self) -> usize {
        self.items.capacity() * size_of::<Datum>() + self.heap_bytes
    }
}

fn least(items: &mut Vec<Datum>, limit: usize) {
    items.sort();
    items.truncate(limit);
}

fn last(items: &mut Vec<Datum>, limit: usize) {
    items.drain(..items.len().saturating_sub(limit));
}

fn list(inputs: &Inputs, cut: Cut) -> Result<Rules> {
    let [x] = inputs.kinds()?;
    Ok(Rules::of_state(Kind::array(x.clone().into()).into(), Bounded::new(inputs, cut)?))
}

/// The mean, weight, least and greatest of some values. A value stands for itself.
fn bin(item: &Datum) -> Option<[f64; 4]> {
    match item.as_float() {
        Some(value) => value.is_finite().then_some([value, 1.0, value, value]),
        None => item.items().iter().map(Datum::as_float).collect::<Option<Vec<_>>>()?.try_into().ok(),
    }
}

/// Joins the bins whose means are nearest.
fn nearest(items: &mut Vec<Datum>, limit: usize) {
    let mut bins = Vec::from_iter(items.iter().filter_map(bin));
    bins.sort_by(|a, b| a[0].total_cmp(&b[0]));
    loop {
        let gaps = bins.windows(2).map(|pair| pair[1][0] - pair[0][0]).enumerate();
        let Some((at, _)) =
            gaps.min_by(|a, b| a.1.total_cmp(&b.1)).filter(|(_, gap)| bins.len() > limit || *gap == 0.0)
        else {
            break;
        };
        let (b, a) = (bins.remove(at + 1), bins[at]);
        bins[at] = [a[0] + b[1] * (b[0] - a[0]) / (a[1] + b[1]), a[1] + b[1], a[2].min(b[2]), a[3].max(b[3])];
    }
    *items = bins.into_iter().map(|bin| Datum::List(bin.map(Datum::float).into())).collect();
}

fn histogram(inputs: &Inputs) -> Result<Rules> {
    const MAX_BINS: usize = 250;
    let ([x], empty) = (inputs.kinds()?, Bounded::new(inputs, nearest)?);
    inputs.require((x.is_number() || x.is_wide()) && empty.limit <= MAX_BINS)?;
    let bars = |state: &Bounded| {
        let bins = Vec::from_iter(state.stored().items().iter().filter_map(bin));
        let bar = |(at, [mean, weight, least, greatest]): (usize, &[f64; 4])| {
            let (before, after) = (at.checked_sub(1).map(|at| bins[at]), bins.get(at + 1).copied());
            let end = |other: Option<[f64; 4]>, own: f64| other.map_or(own, |other| (mean + other[0]) / 2.0);
            let shared =
                |other: Option<[f64; 4]>| other.map_or(weight / 2.0, |other| (3.0 * weight + other[1]) / 8.0);
            Datum::List(
                [end(before, *least), end(after, *greatest), shared(before) + shared(after)]
                    .map(Datum::float)
                    .into(),
            )
        };
        Some(Datum::List(bins.iter().enumerate().map(bar).collect()))
    };
    Ok(Rules::new(Kind::array(Kind::tuple(vec![Kind::Float64.into(); 3]).into()).into(), empty, bars)
        .converting(inputs.args, &Kind::Float64))
}
