//! `sum` and `sumWithOverflow`, whose state is the sum, and `avg`, whose state is the sum and the count.

use std::borrow::Cow;

use super::value::Value;
use crate::error::Result;
use crate::types::aggregation::{Inputs, Reducer};
use crate::types::datum::Datum;
use crate::types::state_rules::{Rules, State};
use crate::types::{AnyInt, Kind, wide};

pub(super) const REDUCERS: &[Reducer] = &[
    Reducer::SUM,
    Reducer::SUM_WITH_OVERFLOW,
    Reducer::AVG,
    Reducer::new("sumCount", "(x): The sum and the count, as a tuple.", with_count),
    Reducer::new(
        "sumKahan",
        "(x): The sum as a float, with less error from rounding. That of Decimals is exact.",
        compensated,
    ),
];

impl Reducer {
    pub const SUM: Self =
        Self { is_simple: true, ..Self::new("sum", "(x): The sum, in a wider type.", widened) };
    pub const SUM_WITH_OVERFLOW: Self = Self {
        is_simple: true,
        ..Self::new("sumWithOverflow", "(x): The sum in the type of `x`, which may wrap around.", wrapping)
    };
    pub const AVG: Self = Self::new("avg", "(x): The mean of numbers, dates or times.", average);
}

fn number<'a>(inputs: &'a Inputs) -> Result<&'a Kind> {
    let [x] = inputs.kinds()?;
    inputs.require(x.is_number() || x.is_wide()).map(|()| x)
}

pub(super) fn widened_kind(x: &Kind) -> Kind {
    match *x {
        Kind::Decimal { scale, .. } => Kind::Decimal { precision: 38, scale },
        Kind::WideDecimal { scale, .. } => Kind::WideDecimal { precision: 76, scale },
        _ => x.as_any_int().map_or(Kind::Float64, |int| Kind::any_int(int.signed, int.bits.max(64))),
    }
}

/// The state of a sum of `x`.
fn total(x: &Kind) -> Value {
    fn add_wide(total: &mut Datum, more: &Datum, kind: &Kind) -> Option<()> {
        let [a, b] = [&*total, more].map(|value| wide::from_ordered(value.as_bytes()?, kind));
        *total = Datum::bytes(wide::to_ordered(a?.wrapping_add(b?), kind));
        Some(())
    }
    match x {
        _ if *x == Kind::any_int(false, 256) => {
            Value::new(|total, more| add_wide(total, &more, &Kind::any_int(false, 256)))
        }
        _ if x.is_wide() => Value::new(|total, more| add_wide(total, &more, &Kind::any_int(true, 256))),
        _ => Value::new(add),
    }
}

fn widened(inputs: &Inputs) -> Result<Rules> {
    number(inputs).map(|x| Rules::of_state(inputs.result(&widened_kind(x)), total(x)))
}

fn wrapping(inputs: &Inputs) -> Result<Rules> {
    number(inputs).map(|x| Rules::of_state(inputs.result(x), total(x)))
}

/// The nearest time, and of two the even one.
fn average_time(inputs: &Inputs, x: &Kind) -> Rules {
    let step = match *x {
        Kind::DateTime64(digits, _) | Kind::Time64(digits) => x.unit() / AnyInt::pow(10, digits.into()),
        _ => 1,
    };
    let mean = move |Average { sum, count }: &Average| {
        let (sum, divisor) = (sum.stored().as_integer()?, count.checked_mul(step).filter(|n| *n > 0)?);
        let (down, rest) = (sum.div_euclid(divisor), sum.rem_euclid(divisor));
        let goes_up = rest > divisor - rest || (rest == divisor - rest && down % 2 != 0);
        Some(Datum::Integer((down + AnyInt::from(goes_up)).saturating_mul(step)))
    };
    Rules::new(inputs.result(x), Average { sum: total(x), count: 0 }, mean)
}

fn average(inputs: &Inputs) -> Result<Rules> {
    if let [x] = inputs.kinds()?
        && (x.is_time() || x.is_time_of_day())
    {
        return Ok(average_time(inputs, x));
    }
    let x = number(inputs)?.clone();
    let empty = Average { sum: total(&x), count: 0 };
    let mean = move |Average { sum, count }: &Average| {
        let sum = match &*sum.stored() {
            Datum::Bytes(bytes) => wide::to_float(&wide::to_big(wide::from_ordered(bytes, &x)?, &x), &x),
            narrow => narrow.as_float()? / x.unit() as f64,
        };
        Some(Datum::float(sum / *count as f64))
    };
    Ok(Rules::new(inputs.result(&Kind::Float64), empty, mean).or_nan())
}

fn with_count(inputs: &Inputs) -> Result<Rules> {
    let x = number(inputs)?;
    Ok(Rules::of_state(
        Kind::tuple([widened_kind(x).into(), Kind::UINT64.into()]).into(),
        Average { sum: total(x), count: 0 },
    ))
}

fn compensated(inputs: &Inputs) -> Result<Rules> {
    if number(inputs)?.is_decimal() {
        return widened(inputs);
    }
    Ok(Rules::new(inputs.result(&Kind::Float64), Kahan::default(), |sum| {
        Some(Datum::float(sum.total - sum.excess))
    })
    .converting(inputs.args, &Kind::Float64))
}

#[derive(Clone, Default)]
struct Kahan {
    total: f64,
    /// What rounding has added.
    excess: f64,
}

impl State for Kahan {
    fn add(&mut self, row: Datum) -> Option<()> {
        let more = row.as_float()? - self.excess;
        let total = self.total + more;
        (self.total, self.excess) = (total, if total.is_finite() { total - self.total - more } else { 0.0 });
        Some(())
    }

    fn merge(&mut self, stored: Datum) -> Option<()> {
        let [total, excess] = stored.items() else { return None };
        self.add(total.clone()).and_then(|()| self.add(Datum::float(-excess.as_float()?)))
    }

    fn stored(&self) -> Cow<'_, Datum> {
        Cow::Owned(Datum::List(vec![Datum::float(self.total), Datum::float(self.excess)]))
    }
}

fn add(total: &mut Datum, more: Datum) -> Option<()> {
    match (total, more) {
        (Datum::Integer(total), Datum::Integer(more)) => *total = total.wrapping_add(more),
        (Datum::Float(total), Datum::Float(more)) => total.0 += more.0,
        _ => return None,
    }
    Some(())
}

#[derive(Clone)]
struct Average {
    sum: Value,
    count: AnyInt,
}

impl State for Average {
    fn add(&mut self, row: Datum) -> Option<()> {
        self.count = self.count.wrapping_add(1);
        self.sum.add(row)
    }

    fn merge(&mut self, stored: Datum) -> Option<()> {
        let [sum, count] = stored.items() else { return None };
        self.count = self.count.wrapping_add(count.as_integer()?);
        self.sum.add(sum.clone())
    }

    fn stored(&self) -> Cow<'_, Datum> {
        Cow::Owned(Datum::List(vec![self.sum.stored().into_owned(), Datum::Integer(self.count)]))
    }
}
