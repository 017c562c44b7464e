//! Statistics of one or two numbers. The state is sums of their powers and products.

use std::borrow::Cow;

use crate::error::Result;
use crate::types::aggregation::{Inputs, Reducer};
use crate::types::datum::Datum;
use crate::types::state_rules::{Rules, State};
use crate::types::{ColumnType, Kind};

pub(super) const REDUCERS: &[Reducer] = &[
    Reducer::new("corr", "(x, y): Pearson's correlation.", |inputs| {
        of_pairs(inputs, |[n, x, y, xy, xx, yy]| {
            (xy - x * y / n) / ((xx - x * x / n) * (yy - y * y / n)).sqrt()
        })
    }),
    Reducer::new("covarPop", "(x, y): The covariance of a population.", |inputs| {
        of_pairs(inputs, |[n, x, y, xy, ..]| (xy - x * y / n) / n)
    }),
    Reducer::new("covarSamp", "(x, y): The covariance of a sample.", |inputs| {
        of_pairs(inputs, |[n, x, y, xy, ..]| (xy - x * y / n) / (n - 1.0))
    }),
    Reducer::new("skewPop", "(x): The skewness of a population.", |inputs| {
        of_shape(inputs, |_, [second, third, _]| third / second.powf(1.5))
    }),
    Reducer::new("skewSamp", "(x): The skewness of a sample.", |inputs| {
        of_shape(inputs, |n, [second, third, _]| third / (second * n / (n - 1.0)).powf(1.5))
    }),
    Reducer::new("kurtPop", "(x): The kurtosis of a population.", |inputs| {
        of_shape(inputs, |_, [second, _, fourth]| fourth / second.powi(2))
    }),
    Reducer::new("kurtSamp", "(x): The kurtosis of a sample.", |inputs| {
        of_shape(inputs, |n, [second, _, fourth]| fourth / (second * n / (n - 1.0)).powi(2))
    }),
    Reducer::new("avgWeighted", "(x, weight): The weighted mean.", |inputs| {
        rules(inputs, 2, inputs.result(&Kind::Float64), |[_, _, y, xy, ..]| Datum::float(xy / y))
    }),
    Reducer::new(
        "simpleLinearRegression",
        "(x, y): The slope `k` and the intercept `b` of the line of least squares.",
        regression,
    ),
];

/// Of two numbers: 1, x, y, xy, x² and y². Of one: 1 and its first five powers.
#[derive(Clone, Default)]
struct Sums([f64; 6]);

impl State for Sums {
    fn add(&mut self, row: Datum) -> Option<()> {
        let terms = match row.items() {
            [x, y] => x.as_float().zip(y.as_float()).map(|(x, y)| [1.0, x, y, x * y, x * x, y * y])?,
            _ => row.as_float().map(|x| std::array::from_fn(|power| x.powi(power as i32)))?,
        };
        self.0.iter_mut().zip(terms).for_each(|(sum, term)| *sum += term);
        Some(())
    }

    fn merge(&mut self, stored: Datum) -> Option<()> {
        let terms: &[Datum; 6] = stored.items().try_into().ok()?;
        self.0.iter_mut().zip(terms).try_for_each(|(sum, term)| term.as_float().map(|term| *sum += term))
    }

    fn stored(&self) -> Cow<'_, Datum> {
        Cow::Owned(Datum::List(self.0.map(Datum::float).into()))
    }
}

fn rules(
    inputs: &Inputs,
    args: usize,
    result: ColumnType,
    finish: impl Fn([f64; 6]) -> Datum + Send + Sync + 'static,
) -> Result<Rules> {
    inputs.require(
        inputs.args.len() == args
            && inputs.all_kinds()?.iter().all(|kind| kind.is_number() || kind.is_wide()),
    )?;
    Ok(Rules::new(result, Sums::default(), move |sums| Some(finish(sums.0)))
        .or_nan()
        .converting(inputs.args, &Kind::Float64))
}

fn float_result(inputs: &Inputs) -> ColumnType {
    inputs.result(if inputs.args.iter().all(|of| of.kind == Kind::Float32) {
        &Kind::Float32
    } else {
        &Kind::Float64
    })
}

fn of_pairs(inputs: &Inputs, finish: fn([f64; 6]) -> f64) -> Result<Rules> {
    rules(inputs, 2, float_result(inputs), move |sums| Datum::float(finish(sums)))
}

/// `finish` gets the count, and the second to the fourth central moments.
fn of_shape(inputs: &Inputs, finish: fn(f64, [f64; 3]) -> f64) -> Result<Rules> {
    rules(inputs, 1, float_result(inputs), move |sums| {
        let [_, mean, second, third, fourth, _] = sums.map(|sum| sum / sums[0]);
        let central = [
            second - mean.powi(2),
            third - 3.0 * second * mean + 2.0 * mean.powi(3),
            fourth - 4.0 * third * mean + 6.0 * second * mean.powi(2) - 3.0 * mean.powi(4),
        ];
        Datum::float(if central[0] > 0.0 { finish(sums[0], central) } else { f64::NAN })
    })
}

fn regression(inputs: &Inputs) -> Result<Rules> {
    let line = |[n, x, y, xy, xx, _]: [f64; 6]| {
        let slope = (xy * n - x * y) / (xx * n - x * x);
        Datum::List(vec![Datum::float(slope), Datum::float((y - slope * x) / n)])
    };
    Ok(rules(inputs, 2, "Tuple(k Float64, b Float64)".parse()?, line)?.of_no_rows(line([0.0; 6])))
}
