//! Arrays as vectors and as series of numbers.

use std::ops::Range;

use datafusion::arrow::array::{Array, AsArray, Float64Array};
use datafusion::arrow::buffer::NullBuffer;
use datafusion::arrow::datatypes::{DataType, Float64Type};

use super::Nature::Strict;
use super::rows::shaped;
use super::{Call, Family, Kernel, Operand};
use crate::error::Result;

use super::array::rows;
use super::rows::Row;
use crate::error::bail;
use crate::types::{ColumnType, Datum, Kind, cast, common_type, disassemble};

pub(super) const FUNCTIONS: &[Family] = &[
    (
        "L1Distance distanceL1=L1Distance L2Distance distanceL2=L2Distance cosineDistance(a, b): The distance of two vectors.",
        Strict,
        distance,
    ),
    ("L1Norm normL1=L1Norm L2Norm normL2=L2Norm(a): The length of a vector.", Strict, |call| {
        let [x] = call.args()?;
        distance(&call.with(vec![x.clone(), x.clone()]))
    }),
    (
        "dotProduct arrayDotProduct=dotProduct scalarProduct=dotProduct(a, b): The sum of the products of their items.",
        Strict,
        dot_product,
    ),
    ("arrayProduct(array): The product of its items, as a float.", Strict, |call| {
        let floats = numbers(call, &call.args::<1>()?[0], |_| Kind::Float64)?;
        let product = |row: &Row| {
            Ok(row.items(0).iter().filter_map(Datum::as_float).reduce(|a, b| a * b).unwrap_or(0.0))
        };
        Kernel::measuring(call.name, product).call([&floats])
    }),
    (
        "arrayCumSum(array): For each item, the sum up to it.
      arrayDifference(array): For each item, how much it exceeds the one before.",
        Strict,
        running,
    ),
];

/// An array of numbers without NULL, in the type that `kind` gives for its own.
fn numbers(call: &Call, array: &Operand, kind: impl Fn(&Kind) -> Kind) -> Result<Operand> {
    match &array.of.kind {
        Kind::Array(of) if of.kind.is_number() && !of.nullable => {
            array.to(&Kind::array(kind(&of.kind).into()))
        }
        _ => Err(call.misuse()),
    }
}

fn running(call: &Call) -> Result<Operand> {
    let is_sum = call.name == "arrayCumSum";
    let [array] = call.args()?;
    let array = &match array.of.children()[..] {
        [of] if !is_sum && of.kind == Kind::Date => array.to(&Kind::array(Kind::UINT16.into()))?,
        [of] if !is_sum && matches!(of.kind, Kind::Date32 | Kind::DateTime(_)) => {
            array.to(&Kind::array(Kind::INT64.into()))?
        }
        [&ColumnType { kind: Kind::DateTime64(scale, _), .. }] if !is_sum => {
            array.to(&Kind::array(Kind::Decimal { precision: 18, scale }.into()))?
        }
        _ => array.clone(),
    };
    let array = numbers(call, array, |kind| match (kind.as_int(), kind) {
        (Some(int), _) if is_sum => Kind::any_int(int.signed, 64),
        (Some(int), _) => Kind::int((2 * int.bits).min(64)),
        (_, &Kind::Decimal { scale, .. }) if is_sum => Kind::Decimal { precision: 38, scale },
        _ if kind.is_float() => Kind::Float64,
        _ => kind.clone(),
    })?;
    let make = move |row: &Row| {
        let (items, mut results) = (row.items(0), Vec::<Datum>::new());
        for (at, item) in items.iter().enumerate() {
            let other = if is_sum {
                results.last().unwrap_or(&Datum::Integer(0))
            } else {
                &items[at.saturating_sub(1)]
            };
            let (floats, sign) =
                (item.as_float().zip(other.as_float()).unwrap_or_default(), if is_sum { 1 } else { -1 });
            results.push(match (item, other) {
                _ if at == 0 && !is_sum => Datum::Integer(0),
                (Datum::Integer(a), Datum::Integer(b)) => {
                    Datum::Integer(a.wrapping_add(b.wrapping_mul(sign)))
                }
                _ => Datum::float(floats.0 + sign as f64 * floats.1),
            });
        }
        Ok(Datum::List(results))
    };
    Kernel::making(call.name, array.of.kind.clone().into(), make).call([&array])
}

fn dot_product(call: &Call) -> Result<Operand> {
    let args = shaped(call, "aa")?;
    let (Some(x), Some(y)) = (args[0].of.children()[0].kind.as_int(), args[1].of.children()[0].kind.as_int())
    else {
        return distance(call);
    };
    let sum = |row: &Row| {
        let (a, b) = (row.items(0), row.items(1));
        if a.len() != b.len() {
            bail!(Invalid, "dotProduct needs vectors of one length, and has {} and {}", a.len(), b.len());
        }
        Ok(a.iter()
            .zip(b)
            .filter_map(|(a, b)| Some(a.as_integer()?.wrapping_mul(b.as_integer()?)))
            .fold(0, i128::wrapping_add))
    };
    Kernel::counting(
        call.name,
        Kind::any_int(x.signed || y.signed, (2 * x.bits.max(y.bits)).min(64).into()),
        sum,
    )
    .call(&args)
}

fn distance(call: &Call) -> Result<Operand> {
    let item = |arg: &Operand| {
        arg.of
            .children()
            .first()
            .map(|of| of.kind.clone())
            .filter(|kind| kind.is_number() && matches!(arg.of.kind, Kind::Array(_)))
    };
    let [a, b] = call.args()?;
    let (x, y) = item(a).zip(item(b)).ok_or_else(|| call.misuse())?;
    let has_floats = x.is_float() && y.is_float();
    let is_narrow = common_type([&x.into(), &y.into(), &Kind::Float32.into()])
        .is_ok_and(|of| of.kind == Kind::Float32)
        && (has_floats || matches!(call.name, "L2Distance" | "cosineDistance"));
    let (name, result) = (call.name, if is_narrow { Kind::Float32 } else { Kind::Float64 });
    let data_type = result.data_type();
    let kernel = Kernel::new(name, result, move |args| {
        let ((a, a_offsets), (b, b_offsets)) = (disassemble(&args[0]), disassemble(&args[1]));
        let (a, b, nulls) = (
            cast(&a[0], &DataType::Float64)?,
            cast(&b[0], &DataType::Float64)?,
            NullBuffer::union(args[0].nulls(), args[1].nulls()),
        );
        if a.null_count() + b.null_count() > 0 {
            bail!(Invalid, "{name} takes no NULL in a vector");
        }
        let [a, b] = [&a, &b].map(|items| items.as_primitive::<Float64Type>().values());
        let measure = |(row, (x, y)): (usize, (Range<usize>, Range<usize>))| {
            if x.len() != y.len() && nulls.as_ref().is_none_or(|nulls| nulls.is_valid(row)) {
                bail!(Invalid, "{name} needs vectors of one length, and has {} and {}", x.len(), y.len());
            }
            let sum = |term: fn(f64, f64) -> f64| {
                a[x.clone()].iter().zip(&b[y.clone()]).fold(0.0, |sum, (a, b)| sum + term(*a, *b))
            };
            Ok(match name {
                "L1Distance" => sum(|a, b| (a - b).abs()),
                "L2Distance" => sum(|a, b| (a - b) * (a - b)).sqrt(),
                "L1Norm" => sum(|a, _| a.abs()),
                "L2Norm" => sum(|a, _| a * a).sqrt(),
                "dotProduct" => sum(|a, b| a * b),
                _ => 1.0 - sum(|a, b| a * b) / (sum(|a, _| a * a) * sum(|_, b| b * b)).sqrt(),
            })
        };
        let distances =
            rows(&a_offsets).zip(rows(&b_offsets)).enumerate().map(measure).collect::<Result<Vec<_>>>()?;
        cast(&Float64Array::new(distances.into(), nulls), &data_type)
    });
    kernel.call([a, b])
}
