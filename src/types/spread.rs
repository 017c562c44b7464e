//! The state of a variance or a standard deviation.

use super::aggregation::Reducer;
use super::datum::Datum;

/// Unlike sums of squares, these lose no digits to a mean that is far from 0.
#[derive(Clone, Copy, Debug)]
pub(super) struct Spread {
    count: u64,
    mean: f64,
    /// The sum of the squared distances from the mean.
    squares: f64,
}

impl Spread {
    pub fn of(value: f64) -> Self {
        Self { count: 1, mean: value, squares: if value.is_finite() { 0.0 } else { f64::NAN } }
    }

    pub fn merge(&mut self, other: Self) {
        let (count, distance) = (self.count.saturating_add(other.count), other.mean - self.mean);
        let share = other.count as f64 / count as f64;
        self.squares += other.squares + distance * distance * self.count as f64 * share;
        (self.count, self.mean) = (count, self.mean + distance * share);
    }

    /// `None` for a sample of one.
    pub fn result(self, reducer: Reducer) -> Option<f64> {
        let freedom = self.count - u64::from(matches!(reducer, Reducer::VarSamp | Reducer::StddevSamp));
        let variance = (freedom > 0).then(|| self.squares / freedom as f64)?;
        Some(if matches!(reducer, Reducer::StddevPop | Reducer::StddevSamp) {
            variance.sqrt()
        } else {
            variance
        })
    }

    pub fn to_datum(self) -> Datum {
        Datum::List(vec![
            Datum::Integer(self.count.into()),
            Datum::float(self.mean),
            Datum::float(self.squares),
        ])
    }

    pub fn from_datum(stored: &Datum) -> Option<Self> {
        let [count, mean, squares] = stored.items() else { return None };
        let count = u64::try_from(count.as_integer()?).ok().filter(|count| *count > 0)?;
        Some(Self { count, mean: mean.as_float()?, squares: squares.as_float()? })
    }
}
