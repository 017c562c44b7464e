//! Arithmetic on [wide numbers](crate::types::wide). The results are exact, and then integers wrap around.

use std::cmp::Ordering;

use datafusion::arrow::array::{Array, ArrayRef};
use datafusion::arrow::datatypes::i256;
use datafusion::logical_expr::{Expr, Operator};
use num_traits::{Euclid, Signed, ToPrimitive, Zero};

use super::arithmetic::division_by_zero;
use super::{Call, Kernel, Operand, apply};
use crate::error::{Result, bail};
use crate::types::wide::{self, BigInt, ten_to};
use crate::types::{AnyInt, Kind, any_null, integers};

/// `combine` gets each pair without a NULL.
fn exactly(
    name: &str,
    [a, b]: [&Operand; 2],
    result: Kind,
    combine: impl Fn(BigInt, BigInt) -> Result<BigInt> + Send + Sync + 'static,
) -> Result<Operand> {
    let (kinds, all) = ([a.of.kind.clone(), b.of.kind.clone()], wide::range(&result));
    let kernel = Kernel::new(name, result.clone(), move |args| {
        let (nulls, pairs) = (
            any_null(args),
            wide::read(&args[0], &kinds[0])?.into_iter().zip(wide::read(&args[1], &kinds[1])?),
        );
        let one = |(row, (a, b))| match nulls.as_ref().is_some_and(|nulls| nulls.is_null(row)) {
            true => Ok(i256::ZERO),
            false => match combine(a, b)? {
                value if result.is_decimal() && !all.contains(&value) => {
                    bail!(Invalid, "the result overflows {result}")
                }
                value => Ok(wide::from_big(&value)),
            },
        };
        wide::make(&result, pairs.enumerate().map(one).collect::<Result<Vec<_>>>()?.into_iter(), nulls)
    });
    kernel.call([a, b])
}

fn divisor(b: BigInt) -> Result<BigInt> {
    if b.is_zero() { Err(division_by_zero()) } else { Ok(b) }
}

fn distance(bits: &BigInt) -> Result<u16> {
    if bits.is_negative() {
        bail!(Invalid, "cannot shift by {bits} bits")
    } else {
        Ok(bits.to_u16().unwrap_or(256).min(256))
    }
}

fn gcd(a: &BigInt, b: &BigInt) -> Result<BigInt> {
    let (mut common, mut rest) = (divisor(a.abs())?, divisor(b.abs())?);
    while !rest.is_zero() {
        common %= &rest;
        std::mem::swap(&mut common, &mut rest);
    }
    Ok(common)
}

/// Whether both are integers, and one is wide.
pub(super) fn are_integers(a: &Operand, b: &Operand) -> bool {
    let (x, y) = (&a.of.kind, &b.of.kind);
    x.as_any_int().and(y.as_any_int()).is_some() && (x.is_wide() || y.is_wide())
}

/// A function of two numbers, of which one is wide.
pub(super) fn operator(call: &Call, a: &Operand, b: &Operand) -> Result<Operand> {
    let (name, (x, y)) = (call.name, (&a.of.kind, &b.of.kind));
    call.require([x, y].iter().all(|kind| kind.is_number() || kind.is_wide()))?;
    let (Some(left), Some(right), false) = (x.as_any_int(), y.as_any_int(), name == "divide") else {
        call.require(!name.starts_with("bit"))?;
        let has_decimal = !x.is_float() && !y.is_float() && (x.is_decimal() || y.is_decimal());
        return if has_decimal {
            decimal(name, a, b)
        } else {
            apply(name, [&a.to(&Kind::Float64)?, &b.to(&Kind::Float64)?])
        };
    };
    let signed = left.signed || right.signed;
    let result = match name {
        "intDiv" => Kind::any_int(signed, left.bits),
        "positiveModulo" => Kind::any_int(false, right.bits),
        "modulo" => Kind::any_int(
            left.signed,
            if left.signed && right.bits < 64 { 2 * right.bits } else { right.bits },
        ),
        _ => Kind::any_int(signed || name == "minus", left.bits.max(right.bits)),
    };
    // These depend only on the lowest bits of their arguments.
    let wrapping: fn(i256, i256) -> i256 = match name {
        "plus" => i256::wrapping_add,
        "minus" => i256::wrapping_sub,
        "multiply" => i256::wrapping_mul,
        "bitAnd" => |a, b| a & b,
        "bitOr" => |a, b| a | b,
        "bitXor" => |a, b| a ^ b,
        "intDiv" => return exactly(name, [a, b], result, |a, b| Ok(a / divisor(b)?)),
        "modulo" => return exactly(name, [a, b], result, |a, b| Ok(a % divisor(b)?)),
        "positiveModulo" => return exactly(name, [a, b], result, |a, b| Ok(a.rem_euclid(&divisor(b)?))),
        "gcd" => return exactly(name, [a, b], result, |a, b| gcd(&a, &b)),
        "lcm" => return exactly(name, [a, b], result, |a, b| Ok((&a / gcd(&a, &b)? * b).abs())),
        "bitShiftLeft" => return exactly(name, [a, b], result, |a, b| Ok(a << distance(&b)?)),
        _ => return exactly(name, [a, b], result, |a, b| Ok(a >> distance(&b)?)),
    };
    let (x, y) = (x.clone(), y.clone());
    let kernel = Kernel::new(name, result.clone(), move |args| {
        let pairs = wide::bits(&args[0], &x)?.into_iter().zip(wide::bits(&args[1], &y)?);
        wide::make(&result, pairs.map(|(a, b)| wrapping(a, b)), any_null(args))
    });
    kernel.call([a, b])
}

fn decimal(name: &'static str, a: &Operand, b: &Operand) -> Result<Operand> {
    let (x, y) = (a.of.kind.scale(), b.of.kind.scale());
    let scale = match name {
        "multiply" => x + y,
        "divide" if a.of.kind.is_decimal() => x,
        _ => x.max(y),
    };
    let (lift_a, lift_b, lift_dividend) =
        (ten_to(scale - x), ten_to(scale.saturating_sub(y)), ten_to(scale + y - x));
    let result = if name == "intDiv" {
        Kind::any_int(true, 256)
    } else {
        Kind::decimal(76, scale.into()).map_err(|error| error.at(name))?
    };
    exactly(name, [a, b], result, move |a, b| {
        Ok(match name {
            "plus" => a * &lift_a + b * &lift_b,
            "minus" => a * &lift_a - b * &lift_b,
            "multiply" => a * b,
            "divide" => a * &lift_dividend / divisor(b)?,
            "intDiv" => a * &lift_a / divisor(b * &lift_b)?,
            _ => a * &lift_a % divisor(b * &lift_b)?,
        })
    })
}

fn each(
    name: String,
    x: &Operand,
    result: Kind,
    change: impl Fn(BigInt) -> BigInt + Send + Sync + 'static,
) -> Result<Operand> {
    let kind = x.of.kind.clone();
    let kernel = Kernel::new(name, result.clone(), move |args: &[ArrayRef]| {
        wide::make(
            &result,
            wide::read(&args[0], &kind)?.into_iter().map(|value| wide::from_big(&change(value))),
            args[0].nulls().cloned(),
        )
    });
    kernel.call([x])
}

pub(super) fn sign_change(call: &Call, x: &Operand) -> Result<Operand> {
    let is_abs = call.name == "abs";
    let result = x.of.kind.as_any_int().map_or(x.of.kind.clone(), |int| Kind::any_int(!is_abs, int.bits));
    each(call.name.into(), x, result, move |value| if is_abs { value.abs() } else { -value })
}

/// `mode` is the name of the function.
pub(super) fn round(mode: &'static str, x: &Operand, digits: &Operand) -> Result<Operand> {
    let (scale, steps) = (AnyInt::from(x.of.kind.scale()), Vec::from_iter((0..=80).map(ten_to)));
    let result = x.of.kind.clone();
    let kernel = Kernel::new(mode, result.clone(), move |args| {
        let pairs = wide::read(&args[0], &result)?.into_iter().zip(integers::read(&args[1])?);
        let each = pairs.map(|(value, digits)| {
            wide::from_big(&rounded(mode, &value, &steps[(scale - digits).clamp(0, 80) as usize]))
        });
        wide::make(&result, each, any_null(args))
    });
    kernel.call([x, digits])
}

fn rounded(mode: &str, value: &BigInt, step: &BigInt) -> BigInt {
    let (down, rest) = value.div_rem_euclid(step);
    let goes_up = match (mode, (&rest + &rest).cmp(step)) {
        _ if rest.is_zero() => false,
        ("floor", _) => false,
        ("ceil", _) => true,
        ("trunc", _) => value.is_negative(),
        ("round", Ordering::Equal) => value.is_positive(),
        (_, Ordering::Equal) => down.bit(0),
        (_, order) => order.is_gt(),
    };
    (down + u8::from(goes_up)) * step
}

/// For integers that have no common type.
pub(super) fn compare(a: &Operand, op: Operator, b: &Operand) -> Result<Expr> {
    let holds = super::ordering::holds(op);
    exactly(&format!("wide{op}"), [a, b], Kind::UINT8, move |a, b| Ok(u8::from(holds(a.cmp(&b))).into()))?
        .condition()
}
