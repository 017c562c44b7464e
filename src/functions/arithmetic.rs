//! The arithmetic operators, with ClickHouse's widening.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, Decimal128Array};
use datafusion::arrow::buffer::NullBuffer;
use datafusion::arrow::compute::kernels::numeric;
use datafusion::arrow::datatypes::Decimal128Type;

use super::Nature::Strict;
use super::{Call, Family, Kernel, Operand, apply};
use crate::error::{Error, Result, error};
use crate::types::{AnyInt, Int, Kind, integers};

pub(super) const FUNCTIONS: &[Family] = &[
    (
        "plus minus multiply(a, b): `a + b`, `a - b` and `a * b`. Arrays and tuples go item by item. Prunes.
         divide(a, b): `a / b`, which is a float unless one is a Decimal.
         modulo mod=modulo(a, b): `a % b`.",
        Strict,
        operator,
    ),
    ("intDiv(a, b): The quotient without its fraction. Prunes.", Strict, int_div),
    ("negate abs(x): `-x`, or `x` without its sign. Prunes.", Strict, sign_change),
    (
        "bitAnd bitOr bitXor(a, b): That operation on each pair of bits.
         bitShiftLeft bitShiftRight(n, bits): With its bits moved.",
        Strict,
        bitwise,
    ),
];

fn wider(bits: u8) -> u8 {
    (bits * 2).min(64)
}

pub(super) fn division_by_zero() -> Error {
    error!(Invalid, "division by zero")
}

/// The two arguments of an operator, in which an IP address is its number.
pub(super) fn operands(call: &Call) -> Result<[Operand; 2]> {
    let number = |x: &Operand| match x.of.kind {
        Kind::Ipv4 => x.to(&Kind::UINT32),
        Kind::Ipv6 => x.to(&Kind::any_int(false, 128)),
        _ => Ok(x.clone()),
    };
    let [a, b] = call.args()?;
    Ok([number(a)?, number(b)?])
}

fn operator(call: &Call) -> Result<Operand> {
    let [a, b] = &operands(call)?;
    let (x, y) = (&a.of.kind, &b.of.kind);
    if matches!(call.name, "plus" | "minus") && (x.is_time_of_day() || y.is_time_of_day()) {
        return super::time::sum_of_day(call, a, b);
    }
    if matches!(call.name, "plus" | "minus") && (x.is_time() || y.is_time()) {
        return super::time::sum(call, a, b);
    }
    if call.name == "modulo" && x.is_time() {
        return apply(call.name, [&count_of(a)?, b]);
    }
    if x.is_composite() || y.is_composite() {
        return super::elementwise::operator(call, a, b);
    }
    if x.is_wide() || y.is_wide() {
        return super::wide::operator(call, a, b);
    }
    call.require(x.is_number() && y.is_number())?;
    match (x.as_int(), y.as_int()) {
        (Some(x), Some(y)) if call.name == "modulo" => {
            let result =
                Kind::Int(Int { signed: x.signed, bits: if x.signed { wider(y.bits) } else { y.bits } });
            on_integers(call.name, result, |a, b| divide(a, b).map(|quotient| a - quotient * b)).call([a, b])
        }
        (Some(x), Some(y)) if call.name != "divide" => {
            let bits = x.bits.max(y.bits);
            let result =
                Kind::Int(Int { signed: x.signed || y.signed || call.name == "minus", bits: wider(bits) });
            let rises = match call.name {
                "plus" => true,
                "minus" => b.value().is_some(),
                _ => a.integer().or(b.integer()) >= Some(0),
            };
            let (name, operands, range) =
                (call.name, [a.integer(), b.integer()], result.range().unwrap_or(0..=0));
            let fits = move |value: AnyInt| {
                let [a, b] = operands.map(|constant| constant.unwrap_or(value));
                let exact = match name {
                    "plus" => a.checked_add(b),
                    "minus" => a.checked_sub(b),
                    _ => a.checked_mul(b),
                };
                exact.is_some_and(|exact| range.contains(&exact))
            };
            with_arrow(call.name, &result)
                .monotonic_if(rises && bits < 64)
                .steady(move |low, high| fits(low) && fits(high))
                .call([&a.to(&result)?, &b.to(&result)?])
        }
        _ if x.is_float() || y.is_float() || (x.as_int().is_some() && y.as_int().is_some()) => {
            let is_short =
                |kind: &Kind| *kind == Kind::BFloat16 || kind.as_int().is_some_and(|int| int.bits <= 16);
            let result = if is_short(x) && is_short(y) && !matches!(call.name, "divide" | "modulo") {
                Kind::Float32
            } else {
                Kind::Float64
            };
            with_arrow(call.name, &result).call([&a.to(&result)?, &b.to(&result)?])
        }
        _ => decimal(call.name, a, b),
    }
}

/// A date as its days, or a time as its seconds.
fn count_of(time: &Operand) -> Result<Operand> {
    time.to(&match time.of.kind {
        Kind::Date => Kind::UINT16,
        Kind::Date32 => Kind::int(32),
        Kind::DateTime(_) => Kind::UINT32,
        _ => Kind::INT64,
    })
}

fn with_arrow(name: &'static str, result: &Kind) -> Kernel {
    let run = match name {
        "plus" => numeric::add_wrapping,
        "minus" => numeric::sub_wrapping,
        "multiply" => numeric::mul_wrapping,
        "divide" => numeric::div,
        _ => numeric::rem,
    };
    Kernel::new(name, result.clone(), move |args| Ok(run(&args[0], &args[1])?))
}

pub(super) fn on_integers(
    name: impl Into<String>,
    result: Kind,
    combine: impl Fn(AnyInt, AnyInt) -> Result<AnyInt> + Send + Sync + 'static,
) -> Kernel {
    let data_type = result.data_type();
    Kernel::new(name, result, move |args| integers::zip([&args[0], &args[1]], &data_type, &combine))
}

fn divide(a: AnyInt, b: AnyInt) -> Result<AnyInt> {
    // Dividing 64 bits is several times faster.
    let quotient = match (u64::try_from(a), u64::try_from(b)) {
        (Ok(a), Ok(b)) => a.checked_div(b).map(AnyInt::from),
        _ => a.checked_div(b),
    };
    quotient.ok_or_else(division_by_zero)
}

fn decimal(name: &'static str, a: &Operand, b: &Operand) -> Result<Operand> {
    let digits =
        |operand: &Operand| if let Kind::Decimal { precision, .. } = operand.of.kind { precision } else { 0 };
    let precision = [9, 18].into_iter().find(|class| *class >= digits(a).max(digits(b))).unwrap_or(38);
    let (x, y) = (a.of.kind.scale(), b.of.kind.scale());
    let scale = match name {
        "multiply" => x + y,
        "divide" if digits(a) > 0 => x,
        _ => x.max(y),
    };
    let result = Kind::decimal(precision.into(), scale.into()).map_err(|error| error.at(name))?;
    let lift = |digits: u8| AnyInt::saturating_pow(10, digits.into());
    let (lift_a, lift_b, lift_dividend) =
        (lift(scale - x), lift(scale.saturating_sub(y)), lift(scale + y - x));
    let kind = result.clone();
    let short_lifts = i64::try_from(lift_a).ok().zip(i64::try_from(lift_b).ok());
    let run = move |args: &[ArrayRef]| match name {
        "plus" | "minus"
            if let Some((x, y)) = short_lifts
                && let y = if name == "plus" { y } else { -y }
                && let Some(sums) = short_decimals(args, &kind, |a, b| product(a, x) + product(b, y)) =>
        {
            Ok(sums)
        }
        "multiply" if let Some(products) = short_decimals(args, &kind, product) => Ok(products),
        "plus" => decimals(args, &kind, |a, b| times(a, lift_a)?.checked_add(times(b, lift_b)?)),
        "minus" => decimals(args, &kind, |a, b| times(a, lift_a)?.checked_sub(times(b, lift_b)?)),
        "multiply" => decimals(args, &kind, times),
        "divide" => decimals(args, &kind, |a, b| times(a, lift_dividend)?.checked_div(b)),
        _ => decimals(args, &kind, |a, b| times(a, lift_a)?.checked_rem(times(b, lift_b)?)),
    };
    let whole = Kind::Decimal { precision: 38, scale: 0 };
    let as_decimal =
        |operand: &Operand| operand.to(if digits(operand) > 0 { &operand.of.kind } else { &whole });
    Kernel::new(name, result, run).call([&as_decimal(a)?, &as_decimal(b)?])
}

fn product(a: i64, b: i64) -> i128 {
    i128::from(a) * i128::from(b)
}

/// Without a check of each row. `None` unless the largest arguments prove that none is needed.
fn short_decimals(args: &[ArrayRef], result: &Kind, combine: impl Fn(i64, i64) -> i128) -> Option<ArrayRef> {
    let [a, b] = [&args[0], &args[1]].map(AsArray::as_primitive::<Decimal128Type>);
    let bound = |values: &[i128]| {
        i64::try_from(values.iter().fold(0, |bits, value| bits | (value ^ (value >> 127))))
            .ok()?
            .checked_add(1)
    };
    let (x, y, range) = (bound(a.values())?, bound(b.values())?, result.range()?);
    (range.contains(&combine(x, y)) && range.contains(&combine(x, -y))).then(|| {
        let values = a.values().iter().zip(b.values()).map(|(a, b)| combine(*a as i64, *b as i64));
        let nulls = NullBuffer::union(a.nulls(), b.nulls());
        Arc::new(
            Decimal128Array::new(values.collect::<Vec<_>>().into(), nulls).with_data_type(result.data_type()),
        ) as _
    })
}

fn times(a: i128, b: i128) -> Option<i128> {
    // Two 64-bit factors cannot overflow, and need no check.
    match (i64::try_from(a), i64::try_from(b)) {
        (Ok(a), Ok(b)) => Some(product(a, b)),
        _ => a.checked_mul(b),
    }
}

fn decimals(
    args: &[ArrayRef],
    result: &Kind,
    combine: impl Fn(i128, i128) -> Option<i128>,
) -> Result<ArrayRef> {
    let limit = result.range().map_or(0, |range| range.end().unsigned_abs());
    let checked = |a, b| combine(a, b).filter(|value| value.unsigned_abs() <= limit);
    let [a, b] = [&args[0], &args[1]].map(AsArray::as_primitive::<Decimal128Type>);
    // A flag keeps errors out of the loop. It may be raised by what lies under a NULL.
    let mut may_have_failed = false;
    let values = a.values().iter().zip(b.values()).map(|(a, b)| {
        checked(*a, *b).unwrap_or_else(|| {
            may_have_failed = true;
            0
        })
    });
    let values =
        Decimal128Array::new(values.collect::<Vec<_>>().into(), NullBuffer::union(a.nulls(), b.nulls()));
    let mut pairs = a.iter().zip(b).filter_map(|(a, b)| a.zip(b));
    match may_have_failed.then(|| pairs.find(|(a, b)| checked(*a, *b).is_none())).flatten() {
        Some((_, 0)) => Err(division_by_zero()),
        Some(_) => {
            Err(error!(Invalid, "the result overflows {result}: convert an argument to a wider Decimal"))
        }
        None => Ok(Arc::new(values.with_data_type(result.data_type()))),
    }
}

fn int_div(call: &Call) -> Result<Operand> {
    let [a, b] = &operands(call)?;
    if a.of.kind.is_composite() || b.of.kind.is_composite() {
        return super::elementwise::operator(call, a, b);
    }
    if a.of.kind.is_time() {
        return apply(call.name, [&count_of(a)?, b]);
    }
    if a.of.kind.is_wide() || b.of.kind.is_wide() {
        return super::wide::operator(call, a, b);
    }
    call.require(a.of.kind.is_number() && b.of.kind.is_number())?;
    let (Some(x), Some(y)) = (a.of.kind.as_int(), b.of.kind.as_int()) else {
        let bits = a.of.kind.as_int().map_or(64, |int| int.bits);
        return apply("divide", [a, b])?.to(&Kind::int(bits));
    };
    let result = Kind::Int(Int { signed: x.signed || y.signed, bits: x.bits });
    on_integers(call.name, result, divide)
        .monotonic_if(b.integer() > Some(0) && (x.signed || !y.signed))
        .call([a, b])
}

fn sign_change(call: &Call) -> Result<Operand> {
    let [x] = call.args()?;
    let is_abs = call.name == "abs";
    if x.of.kind.is_wide() {
        return super::wide::sign_change(call, x);
    }
    let result = match x.of.kind.as_int() {
        Some(int) if is_abs => Kind::uint(int.bits),
        Some(int) => Kind::int(if int.signed { int.bits } else { wider(int.bits) }),
        None if x.of.kind.is_float() => {
            return super::math::on_floats(call.name, x, if is_abs { f64::abs } else { |x: f64| -x })?
                .to(&x.of.kind);
        }
        None => call.require(x.of.kind.is_numeric()).map(|()| x.of.kind.clone())?,
    };
    let data_type = result.data_type();
    let change = move |value: AnyInt| Ok(if is_abs { value.abs() } else { -value });
    let range = result.range().unwrap_or(0..=0);
    let is_steady = move |low: AnyInt, high: AnyInt| {
        if is_abs { low >= 0 || high <= 0 } else { range.contains(&-low) && range.contains(&-high) }
    };
    Kernel::new(call.name, result, move |args| integers::map(&args[0], &data_type, change))
        .steady(is_steady)
        .call([x])
}

fn bitwise(call: &Call) -> Result<Operand> {
    let [a, b] = call.args()?;
    if a.of.kind.is_wide() || b.of.kind.is_wide() {
        return super::wide::operator(call, a, b);
    }
    let (x, y) = a.of.kind.as_int().zip(b.of.kind.as_int()).ok_or_else(|| call.misuse())?;
    let result = Kind::Int(Int { signed: x.signed || y.signed, bits: x.bits.max(y.bits) });
    fn distance(bits: AnyInt) -> Result<AnyInt> {
        if bits < 0 { Err(error!(Invalid, "cannot shift by {bits} bits")) } else { Ok(bits.min(64)) }
    }
    let combine: fn(AnyInt, AnyInt) -> Result<AnyInt> = match call.name {
        "bitAnd" => |a, b| Ok(a & b),
        "bitOr" => |a, b| Ok(a | b),
        "bitXor" => |a, b| Ok(a ^ b),
        "bitShiftLeft" => |a, b| Ok(a << distance(b)?),
        _ => |a, b| Ok(a >> distance(b)?),
    };
    on_integers(call.name, result, combine).call([a, b])
}
