//! Quantiles that are not estimates. The state is every value, or a [`Tally`] of them.

use super::group_array::Items;
use super::quantile::levels;
use super::tally::Tally;
use crate::error::{Result, bail};
use crate::types::Kind;
use crate::types::aggregation::{Inputs, Reducer};
use crate::types::datum::Datum;
use crate::types::state_rules::{Rules, State};

pub(super) const REDUCERS: &[Reducer] = &[
    Reducer {
        aliases: &["medianExact"],
        ..Reducer::new(
            "quantileExact",
            "[(level)](x): The value at a level, by default the median.",
            |inputs| exact(inputs, false),
        )
        .with_parameters()
    },
    Reducer::new("quantilesExact", "(level, ...)(x): `quantileExact` for several levels.", |inputs| {
        exact(inputs, true)
    })
    .with_parameters(),
    Reducer {
        aliases: &["medianExactLow"],
        ..Reducer::new(
            "quantileExactLow",
            "[(level)](x): As `quantileExact`, with the lower of two medians.",
            |inputs| low(inputs, false),
        )
        .with_parameters()
    },
    Reducer::new("quantilesExactLow", "(level, ...)(x): `quantileExactLow` for several levels.", |inputs| {
        low(inputs, true)
    })
    .with_parameters(),
    Reducer {
        aliases: &["medianExactHigh"],
        ..Reducer::new(
            "quantileExactHigh",
            "[(level)](x): As `quantileExact`, with the higher of two medians.",
            |inputs| exact(inputs, false),
        )
        .with_parameters()
    },
    Reducer::new(
        "quantilesExactHigh",
        "(level, ...)(x): `quantileExactHigh` for several levels.",
        |inputs| exact(inputs, true),
    )
    .with_parameters(),
    Reducer {
        aliases: &["medianExactInclusive"],
        ..Reducer::new(
            "quantileExactInclusive",
            "[(level)](x): The quantile between two values, as Excel's `PERCENTILE.INC`.",
            |inputs| inclusive(inputs, false),
        )
        .with_parameters()
    },
    Reducer::new(
        "quantilesExactInclusive",
        "(level, ...)(x): `quantileExactInclusive` for several levels.",
        |inputs| inclusive(inputs, true),
    )
    .with_parameters(),
    Reducer {
        aliases: &["medianExactExclusive"],
        ..Reducer::new(
            "quantileExactExclusive",
            "[(level)](x): The quantile between two values, as Excel's `PERCENTILE.EXC`.",
            |inputs| exclusive(inputs, false),
        )
        .with_parameters()
    },
    Reducer::new(
        "quantilesExactExclusive",
        "(level, ...)(x): `quantileExactExclusive` for several levels.",
        |inputs| exclusive(inputs, true),
    )
    .with_parameters(),
    Reducer {
        aliases: &["medianExactWeighted"],
        ..Reducer::new(
            "quantileExactWeighted",
            "[(level)](x, weight): As `quantileExact`, where a row counts `weight` times.",
            |inputs| weighted(inputs, false),
        )
        .with_parameters()
    },
    Reducer::new(
        "quantilesExactWeighted",
        "(level, ...)(x, weight): `quantileExactWeighted` for several levels.",
        |inputs| weighted(inputs, true),
    )
    .with_parameters(),
    Reducer {
        aliases: &["medianTiming"],
        ..Reducer::new(
            "quantileTiming",
            "[(level)](x): The quantile of whole milliseconds, up to 30,000.",
            |inputs| timing(inputs, false),
        )
        .with_parameters()
    },
    Reducer::new("quantilesTiming", "(level, ...)(x): `quantileTiming` for several levels.", |inputs| {
        timing(inputs, true)
    })
    .with_parameters(),
];

fn is_nan(value: &Datum) -> bool {
    matches!(value, Datum::Float(float) if float.0.is_nan())
}

/// `points` gives NULL for a level where there is no value.
fn rules<S: State + Clone>(
    inputs: &Inputs,
    is_plural: bool,
    kind: &Kind,
    empty: S,
    points: impl Fn(&S, &[f64]) -> Option<Vec<Datum>> + Send + Sync + 'static,
) -> Result<Rules> {
    let mut levels =
        levels(inputs, if is_plural { !inputs.parameters.is_empty() } else { inputs.parameters.len() <= 1 })?;
    levels.extend(levels.is_empty().then_some(0.5));
    let nothing = if kind.is_float() { Datum::float(f64::NAN) } else { Datum::Null };
    let of_no_rows = Datum::List(vec![nothing.clone(); levels.len()]);
    let all = move |state: &S| {
        Some(Vec::from_iter(
            points(state, &levels)?
                .into_iter()
                .map(|point| if point == Datum::Null { nothing.clone() } else { point }),
        ))
    };
    Ok(match is_plural {
        true => Rules::new(Kind::array(kind.clone().into()).into(), empty, move |state| {
            all(state).map(Datum::List)
        })
        .of_no_rows(of_no_rows),
        false => Rules::new(inputs.result(kind), empty, move |state| all(state)?.pop()).or_nan(),
    })
}

/// `point` gets the values in no order, of which there is at least one.
fn of_values(
    inputs: &Inputs,
    is_plural: bool,
    kind: Option<Kind>,
    point: fn(&mut [&Datum], f64) -> Option<Datum>,
) -> Result<Rules> {
    let [x] = inputs.kinds()?;
    inputs.require(x.is_number() || x.is_wide() || x.is_time())?;
    let points = move |all: &Items, levels: &[f64]| {
        let mut values = Vec::from_iter(all.items().iter().filter(|value| !is_nan(value)));
        levels
            .iter()
            .map(|level| if values.is_empty() { Some(Datum::Null) } else { point(&mut values, *level) })
            .collect()
    };
    let kind = kind.as_ref().unwrap_or(x);
    Ok(rules(inputs, is_plural, kind, Items::all(), points)?.converting(inputs.args, kind))
}

fn nth(values: &mut [&Datum], position: usize) -> Datum {
    (*values.select_nth_unstable(position.min(values.len() - 1)).1).clone()
}

/// At a position that may lie between two.
fn between(values: &mut [&Datum], position: f64) -> Option<Datum> {
    let (low, high) =
        (nth(values, position as usize).as_float()?, nth(values, position.ceil() as usize).as_float()?);
    Some(Datum::float(if low == high { low } else { low + position.fract() * (high - low) }))
}

fn exact(inputs: &Inputs, is_plural: bool) -> Result<Rules> {
    of_values(inputs, is_plural, None, |values, level| {
        Some(nth(values, (level * values.len() as f64) as usize))
    })
}

fn low(inputs: &Inputs, is_plural: bool) -> Result<Rules> {
    of_values(inputs, is_plural, None, |values, level| {
        Some(nth(
            values,
            if level == 0.5 { (values.len() - 1) / 2 } else { (level * values.len() as f64) as usize },
        ))
    })
}

fn inclusive(inputs: &Inputs, is_plural: bool) -> Result<Rules> {
    of_values(inputs, is_plural, Some(Kind::Float64), |values, level| {
        between(values, level * (values.len() - 1) as f64)
    })
}

fn exclusive(inputs: &Inputs, is_plural: bool) -> Result<Rules> {
    if levels(inputs, true)?.iter().any(|level| *level == 0.0 || *level == 1.0) {
        bail!(Invalid, "an exclusive quantile has no level 0 or 1");
    }
    of_values(inputs, is_plural, Some(Kind::Float64), |values, level| {
        between(values, (level * (values.len() + 1) as f64 - 1.0).max(0.0))
    })
}

/// The first value by which the weights reach `needed` of their total.
fn reached(tally: &Tally, needed: impl Fn(f64) -> f64) -> Datum {
    let pairs = || tally.weights.iter().filter(|(value, _)| !is_nan(value));
    let (needed, mut so_far) = (needed(pairs().map(|(_, weight)| *weight as f64).sum()), 0.0);
    let found = pairs().find(|(_, weight)| {
        so_far += **weight as f64;
        so_far >= needed
    });
    found.or(pairs().next_back()).map(|(value, _)| value.clone()).unwrap_or_default()
}

fn weighted(inputs: &Inputs, is_plural: bool) -> Result<Rules> {
    let [x, Kind::Int(_)] = inputs.kinds()? else { return Err(inputs.misuse()) };
    inputs.require(x.is_number() || x.is_wide() || x.is_time())?;
    rules(inputs, is_plural, x, Tally::new(true, None), |tally, levels| {
        Some(levels.iter().map(|level| reached(tally, |total| (total * level).ceil())).collect())
    })
}

fn timing(inputs: &Inputs, is_plural: bool) -> Result<Rules> {
    let [x] = inputs.kinds()?;
    inputs.require(x.is_number() || x.is_time())?;
    let points = |Timings(tally): &Timings, levels: &[f64]| {
        Some(levels.iter().map(|level| reached(tally, |total| (total * level).floor() + 1.0)).collect())
    };
    Ok(rules(inputs, is_plural, &Kind::Float32, Timings(Tally::default()), points)?
        .converting(inputs.args, &Kind::Float64))
}

/// A tally of whole numbers from 0 to 30,000.
#[derive(Clone)]
struct Timings(Tally);

impl State for Timings {
    fn add(&mut self, row: Datum) -> Option<()> {
        match row.as_float()? {
            time @ 0.0.. => self.0.add(Datum::Integer((time as i128).min(30_000))),
            _ => Some(()),
        }
    }

    fn merge(&mut self, stored: Datum) -> Option<()> {
        self.0.merge(stored)
    }

    fn stored(&self) -> std::borrow::Cow<'_, Datum> {
        self.0.stored()
    }

    fn heap_bytes(&self) -> usize {
        self.0.heap_bytes()
    }
}
