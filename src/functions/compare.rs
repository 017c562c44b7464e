//! Comparisons. A constant is moved into the other side's type, so that the pruner sees a bare column.

use std::ops::Range;
use std::sync::Arc;

use datafusion::arrow::array::{Array, AsArray, UInt8Array};
use datafusion::arrow::compute::binary;
use datafusion::arrow::datatypes::{DataType, Float64Type};
use datafusion::common::ScalarValue;
use datafusion::logical_expr::{Expr, Operator, binary_expr, lit};

use super::Nature::{Strict, TakesNulls};
use super::composite::elements;
use super::ordering::composites;
use super::{Call, Family, Kernel, Operand, apply, call};
use crate::error::{Result, error};
use crate::storage::Millis;
use crate::types::{AnyInt, ColumnType, Kind, Overflow, Value, common_type};

pub(super) const FUNCTIONS: &[Family] = &[
    (
        "equals notEquals less lessOrEquals greater greaterOrEquals(a, b): The comparison. Prunes.",
        Strict,
        comparison,
    ),
    ("isNotDistinctFrom(a, b): Whether they are equal, or both NULL.", TakesNulls, is_not_distinct),
    ("isDistinctFrom(a, b): The opposite of `isNotDistinctFrom`.", TakesNulls, |call| {
        apply("not", [&is_not_distinct(call)?])
    }),
];

fn comparison(call: &Call) -> Result<Operand> {
    let [a, b] = call.args()?;
    let op = match call.name {
        "equals" => Operator::Eq,
        "notEquals" => Operator::NotEq,
        "less" => Operator::Lt,
        "lessOrEquals" => Operator::LtEq,
        "greater" => Operator::Gt,
        _ => Operator::GtEq,
    };
    if let (Kind::Tuple(_), Kind::Tuple(_)) = (&a.of.kind, &b.of.kind) {
        let (a, b) = (elements(a)?, elements(b)?);
        call.require(a.len() == b.len() && !a.is_empty())?;
        return tuples(call.name, &a, &b);
    }
    let condition = match op.swap() {
        Some(swapped) if a.value().is_some() && b.value().is_none() => compare(b, swapped, a)?,
        _ => compare(a, op, b)?,
    };
    Ok(Operand::from_condition(condition, a.of.nullable || b.of.nullable))
}

fn tuples(name: &str, a: &[Operand], b: &[Operand]) -> Result<Operand> {
    let each = || a.iter().zip(b).map(|(a, b)| apply(name, [a, b])).collect::<Result<Vec<_>>>();
    match name {
        _ if a.len() == 1 => apply(name, [&a[0], &b[0]]),
        "equals" => call("and", each()?, Millis::default()),
        "notEquals" => call("or", each()?, Millis::default()),
        _ => {
            let decided = apply(name.trim_end_matches("OrEquals"), [&a[0], &b[0]])?;
            let tied = apply("and", [&apply("equals", [&a[0], &b[0]])?, &tuples(name, &a[1..], &b[1..])?])?;
            apply("or", [&decided, &tied])
        }
    }
}

/// Where a constant falls among the values of a type.
pub(super) enum Place {
    /// It equals these stored integers. Those before are less, and those after are greater.
    Integers(Range<AnyInt>),
    /// It is neither equal to any value, nor less, nor greater.
    Nowhere,
    Value(Operand),
}

/// `None` if the values have to be converted too.
pub(super) fn place(constant: &Operand, among: &Kind) -> Result<Option<Place>> {
    let Some(value) = constant.value().filter(|value| !value.is_null()) else { return Ok(None) };
    let kind = &constant.of.kind;
    let float = if kind.is_float() { float_of(value) } else { None };
    let is_count = among.range().is_some() && !among.is_date() && kind.is_number();
    Ok(Some(match (constant.text(), among) {
        _ if float.is_some_and(f64::is_nan) && among.is_number() => Place::Nowhere,
        (Some(text), Kind::Enum(names)) if names.number(text).is_none() => Place::Nowhere,
        (Some(text), Kind::FixedString(width)) if text.len() > *width as usize => return Ok(None),
        (Some(text), _) if kind != among => {
            let of = ColumnType::from(among.wide_enough_for(text));
            let read = Operand::constant(of.value_of(&Value::Text(text.into()))?, of);
            return place(&read, among);
        }
        _ if kind == among && (*kind == Kind::Bool || kind.range().is_none()) => {
            Place::Value(constant.clone())
        }
        (_, Kind::Bool) => return Ok(None),
        (_, Kind::String | Kind::FixedString(_)) if *kind == Kind::Bytes => {
            return Ok(constant.to(among).ok().map(Place::Value));
        }
        _ if kind.is_wide() || among.is_wide() => {
            let same = constant.converted(&among.clone().into(), Overflow::Refuse).ok();
            let same = same.filter(|same| {
                same.converted(&constant.of, Overflow::Refuse).is_ok_and(|back| back.expr == constant.expr)
            });
            return same
                .filter(|_| kind.is_numeric() && among.is_numeric())
                .map_or(Ok(None), |same| place(&same, among));
        }
        (_, Kind::BFloat16 | Kind::Float32 | Kind::Float64) if kind.is_number() => {
            let (exact, rounded) = (constant.to(&Kind::Float64)?, constant.to(among)?);
            return Ok((rounded.to(&Kind::Float64)?.expr == exact.expr).then_some(Place::Value(rounded)));
        }
        (_, Kind::DateTime(zone) | Kind::DateTime64(_, zone)) if kind.is_date() => {
            return place(&constant.to(&Kind::DateTime64(0, zone.clone()))?, among);
        }
        _ if is_count && let Some(float) = float => Place::Integers(equal_to_float(float, among.unit())),
        _ if is_count
            || kind == among
            || (kind.is_time() && among.is_time() && kind.is_date() == among.is_date()) =>
        {
            let (value, from, to) = (constant.integer().unwrap_or(0), kind.unit(), among.unit());
            Place::Integers(if from <= to {
                let equal = value.saturating_mul(to / from).min(AnyInt::MAX - 1);
                equal..equal + 1
            } else {
                -(-value).div_euclid(from / to)..value.div_euclid(from / to) + 1
            })
        }
        _ => return Ok(None),
    }))
}

pub(super) fn float_of(value: &ScalarValue) -> Option<f64> {
    match value {
        ScalarValue::Float32(float) => float.map(f64::from),
        ScalarValue::Float64(float) => *float,
        _ => None,
    }
}

/// Integers compare with a float exactly, and decimals after they are made floats.
fn equal_to_float(float: f64, unit: AnyInt) -> Range<AnyInt> {
    const LIMIT: AnyInt = AnyInt::pow(10, 38);
    if unit == 1 {
        return (float.ceil() as AnyInt)..(float.floor() as AnyInt).saturating_add(1);
    }
    let first = |holds: fn(f64, f64) -> bool| {
        let (mut low, mut high) = (-LIMIT, LIMIT);
        while low < high {
            let middle = (low >> 1) + (high >> 1) + (low & high & 1);
            if holds(middle as f64 / unit as f64, float) { high = middle } else { low = middle + 1 }
        }
        low
    };
    first(|value, float| value >= float)..first(|value, float| value > float)
}

/// All that the Arrow form of an integer type can hold.
pub(super) fn storable(kind: &Kind) -> Range<AnyInt> {
    let all = match kind.data_type() {
        DataType::Date32 => Kind::int(32).range(),
        DataType::Timestamp(..) | DataType::Duration(_) => Kind::INT64.range(),
        _ => kind.range(),
    };
    all.map_or(0..0, |all| *all.start()..all.end() + 1)
}

/// The same answer for every value, and NULL for NULL.
pub(super) fn always(x: &Operand, answer: bool) -> Expr {
    match (x.of.nullable, answer) {
        (false, _) => lit(answer),
        (true, true) => x.expr.clone().is_not_null().or(lit(ScalarValue::Boolean(None))),
        (true, false) => x.expr.clone().is_null().and(lit(ScalarValue::Boolean(None))),
    }
}

fn compare(x: &Operand, op: Operator, other: &Operand) -> Result<Expr> {
    let is_equality = matches!(op, Operator::Eq | Operator::NotEq);
    match place(other, &x.of.kind)? {
        Some(Place::Nowhere) if is_equality || x.of.kind.is_number() => Ok(always(x, op == Operator::NotEq)),
        Some(Place::Nowhere) => {
            Err(error!(Invalid, "{} has no name '{}'", x.of, other.text().unwrap_or_default()))
        }
        Some(Place::Integers(equal)) => with_integers(x, op, equal),
        Some(Place::Value(value)) if x.of.kind.is_composite() => composites(x, op, &value),
        Some(Place::Value(value)) => {
            let plain = binary_expr(x.expr.clone(), op, value.expr);
            // DataFusion sorts NaN beyond the infinities.
            let infinity =
                |sign: f64| Operand::constant((sign * f64::INFINITY).into(), Kind::Float64).to(&x.of.kind);
            Ok(match op {
                _ if is_equality || !x.of.kind.is_float() => plain,
                Operator::Lt | Operator::LtEq => plain.and(x.expr.clone().gt_eq(infinity(-1.0)?.expr)),
                _ => plain.and(x.expr.clone().lt_eq(infinity(1.0)?.expr)),
            })
        }
        None if x.of.kind.as_any_int().and(other.of.kind.as_any_int()).is_some()
            && comparable(&x.of.kind, &other.of.kind).is_err() =>
        {
            super::wide::compare(x, op, other)
        }
        None => {
            let kind = comparable(&x.of.kind, &other.of.kind)?;
            if other.value().is_some_and(|value| !value.is_null()) && x.of.kind != kind {
                return compare(&x.to(&kind)?, op, other);
            }
            let (x, other) = (x.to(&kind)?, other.to(&kind)?);
            match kind {
                _ if kind.is_float() => floats(&x, op, &other),
                _ if kind.is_composite() => composites(&x, op, &other),
                _ => Ok(binary_expr(x.expr, op, other.expr)),
            }
        }
    }
}

fn with_integers(x: &Operand, op: Operator, equal: Range<AnyInt>) -> Result<Expr> {
    let all = storable(&x.of.kind);
    let [start, end] = [equal.start, equal.end].map(|bound| bound.clamp(all.start, all.end));
    let test = |op, value| -> Result<Expr> {
        Ok(binary_expr(x.expr.clone(), op, Operand::stored(value, x.of.kind.clone())?.expr))
    };
    let wanted = match op {
        Operator::Lt => all.start..start,
        Operator::LtEq => all.start..end,
        Operator::Gt => end..all.end,
        Operator::GtEq => start..all.end,
        _ if end - 1 == start => return test(op, start),
        Operator::NotEq => return Ok(!with_integers(x, Operator::Eq, equal)?),
        _ => start..end,
    };
    match (wanted.start == all.start, wanted.end == all.end) {
        _ if wanted.is_empty() => Ok(always(x, false)),
        (true, true) => Ok(always(x, true)),
        (true, false) => test(Operator::LtEq, wanted.end - 1),
        (false, true) => test(Operator::GtEq, wanted.start),
        (false, false) => Ok(test(Operator::GtEq, wanted.start)?.and(test(Operator::LtEq, wanted.end - 1)?)),
    }
}

/// The type in which values of `a` and `b` compare.
pub(super) fn comparable(a: &Kind, b: &Kind) -> Result<Kind> {
    let is_count = |kind: &Kind| kind.range().is_some() && !kind.is_date();
    match common_type([&a.clone().into(), &b.clone().into()]) {
        Ok(common) => Ok(common.kind),
        _ if (a.is_wide() && b.is_float()) || (a.is_float() && b.is_wide()) => Ok(Kind::Float64),
        _ if (a.is_wide() && b.is_decimal()) || (a.is_decimal() && b.is_wide()) => {
            Kind::decimal(76, a.scale().max(b.scale()).into())
        }
        _ if is_count(a) && is_count(b) && (a.is_number() || b.is_number()) => {
            Ok(Kind::Decimal { precision: 38, scale: a.scale().max(b.scale()) })
        }
        _ if let (Kind::Array(a), Kind::Array(b)) = (a, b)
            && let Ok(item) = comparable(&a.kind, &b.kind) =>
        {
            Ok(Kind::array(item.nullable_if(a.nullable || b.nullable)))
        }
        _ => Err(error!(Invalid, "cannot compare {a} with {b}: convert one of them")),
    }
}

fn floats(a: &Operand, op: Operator, b: &Operand) -> Result<Expr> {
    if op == Operator::Eq && !a.of.nullable && !b.of.nullable {
        // A join needs DataFusion's own `=`.
        return Ok(a.expr.clone().eq(b.expr.clone()).and(!apply("isNaN", [a])?.condition()?));
    }
    let holds: fn(&f64, &f64) -> bool = match op {
        Operator::Eq => f64::eq,
        Operator::NotEq => f64::ne,
        Operator::Lt => f64::lt,
        Operator::LtEq => f64::le,
        Operator::Gt => f64::gt,
        _ => f64::ge,
    };
    let kernel = Kernel::new(format!("floats{op}"), Kind::UINT8, move |args| {
        let [a, b] = [&args[0], &args[1]].map(AsArray::as_primitive::<Float64Type>);
        let results: UInt8Array = binary(a, b, |a, b| holds(&a, &b).into())?;
        Ok(Arc::new(results) as Arc<dyn Array>)
    });
    kernel.call([&a.to(&Kind::Float64)?, &b.to(&Kind::Float64)?])?.condition()
}

fn is_not_distinct(call: &Call) -> Result<Operand> {
    let [a, b] = call.args()?;
    let kind = comparable(&a.of.kind, &b.of.kind)?;
    Ok(Operand::from_condition(
        binary_expr(a.to(&kind)?.expr, Operator::IsNotDistinctFrom, b.to(&kind)?.expr),
        false,
    ))
}
