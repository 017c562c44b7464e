//! `sum` and `sumWithOverflow`, whose state is the sum, and `avg`, whose state is the sum and the count.

use std::borrow::Cow;

use super::value::Value;
use crate::error::Result;
use crate::types::aggregation::{Inputs, Reducer};
use crate::types::datum::Datum;
use crate::types::state_rules::{Rules, State};
use crate::types::{AnyInt, Int, Kind};

pub(super) const REDUCERS: &[Reducer] = &[Reducer::SUM, Reducer::SUM_WITH_OVERFLOW, Reducer::AVG];

impl Reducer {
    pub const SUM: Self = Self { is_simple: true, ..Self::new("sum", widened) };
    pub const SUM_WITH_OVERFLOW: Self = Self { is_simple: true, ..Self::new("sumWithOverflow", wrapping) };
    pub const AVG: Self = Self::new("avg", average);
}

fn number<'a>(inputs: &'a Inputs) -> Result<&'a Kind> {
    let [x] = inputs.kinds()?;
    inputs.require(x.is_number()).map(|()| x)
}

fn widened(inputs: &Inputs) -> Result<Rules> {
    let kind = match number(inputs)? {
        Kind::Decimal { scale, .. } => Kind::Decimal { precision: 38, scale: *scale },
        x => x.as_int().map_or(Kind::Float64, |int| Kind::Int(Int { bits: 64, ..int })),
    };
    Ok(Rules::of_state(inputs.result(&kind), Value::new(add)))
}

fn wrapping(inputs: &Inputs) -> Result<Rules> {
    Ok(Rules::of_state(inputs.result(number(inputs)?), Value::new(add)))
}

fn average(inputs: &Inputs) -> Result<Rules> {
    let unit = number(inputs)?.unit() as f64;
    let mean = move |Average { sum, count }: &Average| {
        Some(Datum::float(sum.stored().as_float()? / unit / *count as f64))
    };
    Ok(Rules::new(inputs.result(&Kind::Float64), Average { sum: Value::new(add), count: 0 }, mean).or_nan())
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
