//! Conversions to and from the [wide](super::wide) numbers.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, Float64Array, Int64Array};
use datafusion::arrow::datatypes::{DataType, Float64Type};
use num_traits::{FromPrimitive, Signed, ToPrimitive};

use super::cast::cast;
use super::column_type::Kind;
use super::numbers::convert_numbers;
use super::overflow::Overflow;
use super::wide::{BigInt, bits, from_big, make, parse, range, read, spelled, ten_to, to_float};
use crate::error::{Result, bail, error};

/// Between two numbers, of which one is wide.
pub(super) fn convert_wide(array: &ArrayRef, from: &Kind, to: &Kind, overflow: Overflow) -> Result<ArrayRef> {
    if to.is_time() || to.is_time_of_day() {
        return to_time(array, from, to, overflow);
    }
    let (nulls, is_decimal) =
        (array.nulls().cloned(), matches!(to, Kind::Decimal { .. } | Kind::WideDecimal { .. }));
    if to.is_float() {
        let floats = read(array, from)?.into_iter().map(|value| to_float(&value, from));
        let floats: ArrayRef = Arc::new(Float64Array::new(floats.collect(), nulls));
        return convert_numbers(&floats, &Kind::Float64, to, overflow);
    }
    let wraps = overflow == Overflow::Wrap && !is_decimal;
    if wraps && !from.is_float() && from.scale() == 0 && *to != Kind::Bool {
        return make(to, bits(array, from)?.into_iter(), nulls);
    }
    let values = if from.is_float() {
        let whole = |float: f64| {
            let scaled = float * 10_f64.powi(to.scale().into());
            let whole = BigInt::from_f64(scaled).filter(|_| wraps || is_decimal || float.fract() == 0.0);
            // The shortest text of a float is the decimal that was meant.
            let meant = parse(&float.to_string(), to.scale()).filter(|_| is_decimal).map(|(value, _)| value);
            meant.or(whole).ok_or_else(|| error!(Invalid, "cannot convert {float} to {to}"))
        };
        let floats = cast(array, &DataType::Float64)?;
        floats
            .as_primitive::<Float64Type>()
            .iter()
            .map(|float| whole(float.unwrap_or(0.0)))
            .collect::<Result<_>>()?
    } else {
        let (up, down) = (ten_to(to.scale()), ten_to(from.scale()));
        Vec::from_iter(read(array, from)?.into_iter().map(|value| value * &up / &down))
    };
    let all = range(to);
    if let Some(row) =
        (0..values.len()).find(|row| !wraps && array.is_valid(*row) && !all.contains(&values[*row]))
    {
        bail!(Invalid, "{} is out of range for {to}", spelled(&values[row], to.scale()));
    }
    make(to, values.iter().map(from_big), nulls)
}

/// An integer converts to a date or a time as the nearest Int64 does.
fn to_time(array: &ArrayRef, from: &Kind, to: &Kind, overflow: Overflow) -> Result<ArrayRef> {
    let nearest =
        |value: BigInt| value.to_i64().unwrap_or(if value.is_negative() { i64::MIN } else { i64::MAX });
    let counts =
        Int64Array::new(read(array, from)?.into_iter().map(nearest).collect(), array.nulls().cloned());
    convert_numbers(&(Arc::new(counts) as ArrayRef), &Kind::INT64, to, overflow)
}
