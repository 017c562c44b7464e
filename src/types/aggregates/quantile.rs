//! `quantile` and `quantiles`. The state is a t-digest.

use std::borrow::Cow;

use crate::error::{Result, bail};
use crate::types::aggregation::{Inputs, Reducer};
use crate::types::datum::Datum;
use crate::types::sketch::Digest;
use crate::types::state_rules::{Rules, State};
use crate::types::{AnyInt, Kind};

pub(super) const REDUCERS: &[Reducer] = &[
    QUANTILE,
    Reducer {
        aliases: &["quantilesTDigest"],
        family: Some(&QUANTILE),
        takes_parameters: true,
        ..Reducer::new("quantiles", "(level, ...)(x): Estimates of several quantiles.", several)
    },
];

/// Estimates differ from ClickHouse's anyway, so one kind of sketch serves all its variants.
const QUANTILE: Reducer = Reducer {
    aliases: &["median", "quantileTDigest"],
    takes_parameters: true,
    ..Reducer::new("quantile", "[(level)](x): An estimate of a quantile, by default the median.", one)
};

fn one(inputs: &Inputs) -> Result<Rules> {
    let level = levels(inputs, inputs.parameters.len() <= 1)?.pop().unwrap_or(0.5);
    let kind = point_kind(inputs)?;
    let (result, is_float) = (inputs.result(&kind), kind.is_float());
    let rules = Rules::new(result, Quantiles::default(), move |state| Some(state.point(level, is_float)));
    Ok(rules.or_nan().converting(inputs.args, &kind))
}

fn several(inputs: &Inputs) -> Result<Rules> {
    let (levels, kind) = (levels(inputs, !inputs.parameters.is_empty())?, point_kind(inputs)?);
    let is_float = kind.is_float();
    let points = move |state: &Quantiles| {
        Datum::List(levels.iter().map(|level| state.point(*level, is_float)).collect())
    };
    let of_no_rows = points(&Quantiles::default());
    let rules = Rules::new(Kind::array(kind.clone().into()).into(), Quantiles::default(), move |state| {
        Some(points(state))
    });
    Ok(rules.of_no_rows(of_no_rows).converting(inputs.args, &kind))
}

pub(super) fn levels(inputs: &Inputs, has_right_count: bool) -> Result<Vec<f64>> {
    let level = |text: &String| text.parse().ok().filter(|level| (0.0..=1.0).contains(level));
    match inputs.parameters.iter().map(level).collect() {
        Some(levels) if has_right_count => Ok(levels),
        _ => bail!(Invalid, "write quantile(level) or quantiles(level, ...), with levels from 0 to 1"),
    }
}

fn point_kind(inputs: &Inputs) -> Result<Kind> {
    match inputs.kinds()? {
        [x] if x.is_time() || matches!(x, Kind::Decimal { .. }) => Ok(x.clone()),
        [x] => inputs.require(x.is_number() || x.as_any_int().is_some()).map(|()| Kind::Float64),
    }
}

/// As in ClickHouse, it is exact up to this size.
#[derive(Clone, Default)]
struct Quantiles(Digest<8192>);

impl Quantiles {
    fn point(&self, level: f64, is_float: bool) -> Datum {
        let point = self.0.quantile(level).unwrap_or(f64::NAN);
        if is_float { Datum::float(point) } else { Datum::Integer(point as AnyInt) }
    }
}

impl State for Quantiles {
    fn add(&mut self, row: Datum) -> Option<()> {
        row.as_float().map(|value| self.0.add(value, 1.0))
    }

    fn merge(&mut self, stored: Datum) -> Option<()> {
        self.0.merge(&stored)
    }

    fn stored(&self) -> Cow<'_, Datum> {
        Cow::Owned(self.0.to_datum())
    }

    fn heap_bytes(&self) -> usize {
        self.0.heap_bytes()
    }
}
