//! Conversions among floats and the types that are stored as integers.

use datafusion::arrow::array::{Array, ArrayRef, AsArray, Float64Array};
use datafusion::arrow::datatypes::{DataType, Float64Type};

use super::cast::cast;
use super::column_type::Kind;
use super::integers::{self, AnyInt};
use super::overflow::Overflow;
use super::scalar::bfloat16::truncated;
use super::scalar::{Scalar, with_scalar};
use super::time::{SECONDS_PER_DAY, Zone, split_days};
use crate::error::{Error, Result, error};

/// NULLs pass through.
pub(super) fn convert_numbers(
    array: &ArrayRef,
    from: &Kind,
    to: &Kind,
    overflow: Overflow,
) -> Result<ArrayRef> {
    match (from.is_float(), to.is_float()) {
        (_, true) if *to == Kind::BFloat16 => {
            Ok(truncated(&convert_numbers(array, from, &Kind::Float32, overflow)?))
        }
        (is_float, true) if is_float || from.as_int().is_some() => cast(array, &to.data_type()),
        (_, true) => {
            let unit = from.unit() as f64;
            let floats = integers::read(array)?.into_iter().map(|value| value as f64 / unit);
            cast(&Float64Array::new(floats.collect(), array.nulls().cloned()), &to.data_type())
        }
        (true, false) => from_floats(array, to, overflow),
        (false, false) => {
            let (step, fit) = (rescale(from, to), fit(to, overflow));
            integers::map(array, &to.data_type(), |value| {
                fit(step(value)).ok_or_else(|| out_of_range(value, from, to))
            })
        }
    }
}

pub(super) fn out_of_range(value: AnyInt, from: &Kind, to: &Kind) -> Error {
    let mut text = vec![];
    with_scalar!(from, scalar => scalar.spell_integer(value, &mut text), ());
    error!(Invalid, "{} is out of range for {to}", String::from_utf8_lossy(&text))
}

fn from_floats(array: &ArrayRef, to: &Kind, overflow: Overflow) -> Result<ArrayRef> {
    let floats = cast(array, &DataType::Float64)?;
    let source = if to.is_date() { &Kind::INT64 } else { to };
    let (unit, step, fit) = (to.unit() as f64, rescale(source, to), fit(to, overflow));
    // A float is the nearest to the decimal that was meant, so data is rounded where functions cut.
    let is_rounded = overflow == Overflow::Refuse && to.scale() > 0;
    let integer = |float: f64| {
        if *to == Kind::Bool && overflow == Overflow::Wrap {
            return Ok(AnyInt::from(float != 0.0));
        }
        let whole = if is_rounded { (float * unit).round() } else { (float * unit).trunc() };
        let is_kept = overflow == Overflow::Wrap || to.as_int().is_none() || whole == float;
        let fitted = fit(step(whole as AnyInt)).filter(|_| float.is_finite() && is_kept);
        fitted.ok_or_else(|| error!(Invalid, "cannot convert {float} to {to}"))
    };
    let values = floats.as_primitive::<Float64Type>().iter().map(|float| float.map_or(Ok(0), integer));
    integers::make(&to.data_type(), &values.collect::<Result<Vec<_>>>()?, array.nulls().cloned())
}

/// From the stored integers of one type to those of another, whatever their ranges.
fn rescale<'a>(from: &'a Kind, to: &'a Kind) -> impl Fn(AnyInt) -> AnyInt + 'a {
    let (from_unit, to_unit) = (from.unit(), to.unit());
    let last_day = to.range().map_or(0, |range| *range.end());
    let ratio = from_unit / to_unit;
    move |value| match (from.zone(), to.zone()) {
        (Some(zone), _) if to.is_date() => split_days(zone.local(floor_divide(value, from_unit))).0,
        (_, Some(zone)) if from.is_date() => Zone::instant(zone, value * SECONDS_PER_DAY) * to_unit,
        // A number too large for a day counts seconds.
        _ if to.is_date() && !from.is_date() && value / from_unit > last_day => {
            value / from_unit / SECONDS_PER_DAY
        }
        _ if from_unit == to_unit || *to == Kind::Bool => to.round_down(value),
        _ if from_unit < to_unit => to.round_down(value.saturating_mul(to_unit / from_unit)),
        (Some(_), Some(_)) => to.round_down(floor_divide(value, ratio)),
        _ => to.round_down(value / ratio),
    }
}

/// Times fit in 64 bits, which divide several times faster.
fn floor_divide(time: AnyInt, unit: AnyInt) -> AnyInt {
    (time as i64).div_euclid(unit as i64).into()
}

pub(super) fn fit(to: &Kind, overflow: Overflow) -> impl Fn(AnyInt) -> Option<AnyInt> + '_ {
    let range = to.range().unwrap_or(0..=0);
    move |value| match (to, overflow) {
        (Kind::Enum(names), _) => names.name(value).map(|_| value),
        _ if range.contains(&value) => Some(value),
        (Kind::Decimal { .. }, _) | (_, Overflow::Refuse) => None,
        _ if to.is_time() || to.is_time_of_day() => {
            Some(to.round_down(value.clamp(*range.start(), *range.end())))
        }
        _ => Some(value),
    }
}
