//! Variances and standard deviations. The state is the count, the mean, and the squared distances from it.

use std::borrow::Cow;

use crate::error::Result;
use crate::types::Kind;
use crate::types::aggregation::{Inputs, Reducer};
use crate::types::datum::Datum;
use crate::types::state_rules::{Rules, State};

pub(super) const REDUCERS: &[Reducer] =
    &[Reducer::VAR_POP, Reducer::VAR_SAMP, Reducer::STDDEV_POP, Reducer::STDDEV_SAMP];

impl Reducer {
    pub const VAR_POP: Self = Self::new("varPop", "(x): The variance of a population.", |inputs| {
        bind(inputs, Spread::of_population)
    });
    pub const VAR_SAMP: Self =
        like_var_pop("varSamp", "(x): The variance of a sample.", |inputs| bind(inputs, Spread::of_sample));
    pub const STDDEV_POP: Self =
        like_var_pop("stddevPop", "(x): The standard deviation of a population.", |inputs| {
            bind(inputs, |spread| spread.of_population().map(f64::sqrt))
        });
    pub const STDDEV_SAMP: Self =
        like_var_pop("stddevSamp", "(x): The standard deviation of a sample.", |inputs| {
            bind(inputs, |spread| spread.of_sample().map(f64::sqrt))
        });
}

const fn like_var_pop(
    name: &'static str,
    description: &'static str,
    bind: fn(&Inputs) -> Result<Rules>,
) -> Reducer {
    Reducer { family: Some(&Reducer::VAR_POP), ..Reducer::new(name, description, bind) }
}

fn bind(inputs: &Inputs, result: fn(&Spread) -> Option<f64>) -> Result<Rules> {
    let [x] = inputs.kinds()?;
    inputs.require(x.is_number() || x.is_wide())?;
    let finish = move |spread: &Spread| Some(result(spread).map_or(Datum::Null, Datum::float));
    Ok(Rules::new(inputs.result(&Kind::Float64), Spread::default(), finish)
        .or_nan()
        .converting(inputs.args, &Kind::Float64))
}

/// Unlike sums of squares, these lose no digits to a mean that is far from 0.
#[derive(Clone, Copy, Default)]
struct Spread {
    count: u64,
    mean: f64,
    /// The sum of the squared distances from the mean.
    squares: f64,
}

impl Spread {
    fn join(&mut self, other: Self) {
        if self.count == 0 {
            *self = other;
            return;
        }
        let (count, distance) = (self.count.saturating_add(other.count), other.mean - self.mean);
        let share = other.count as f64 / count as f64;
        self.squares += other.squares + distance * distance * self.count as f64 * share;
        (self.count, self.mean) = (count, self.mean + distance * share);
    }

    fn of_population(&self) -> Option<f64> {
        Some(self.squares / self.count as f64)
    }

    /// `None` for a sample of one.
    fn of_sample(&self) -> Option<f64> {
        (self.count > 1).then(|| self.squares / (self.count - 1) as f64)
    }
}

impl State for Spread {
    fn add(&mut self, row: Datum) -> Option<()> {
        let mean = row.as_float()?;
        self.join(Self { count: 1, mean, squares: if mean.is_finite() { 0.0 } else { f64::NAN } });
        Some(())
    }

    fn merge(&mut self, stored: Datum) -> Option<()> {
        let [count, mean, squares] = stored.items() else { return None };
        let count = u64::try_from(count.as_integer()?).ok().filter(|count| *count > 0)?;
        self.join(Self { count, mean: mean.as_float()?, squares: squares.as_float()? });
        Some(())
    }

    fn stored(&self) -> Cow<'_, Datum> {
        let count = Datum::Integer(self.count.into());
        Cow::Owned(Datum::List(vec![count, Datum::float(self.mean), Datum::float(self.squares)]))
    }
}
