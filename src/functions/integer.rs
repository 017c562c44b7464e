//! Functions of integers and their bits.

use super::Nature::Strict;
use super::rows::shaped;
use super::{Call, Family, Kernel, Operand};
use crate::error::Result;

use super::apply;
use super::arithmetic::{division_by_zero, on_integers, operands};
use super::rows::Row;
use crate::error::bail;
use crate::types::{AnyInt, Kind, native};

pub(super) const FUNCTIONS: &[Family] = &[
    ("intDivOrZero moduloOrZero(a, b): `intDiv` or `modulo`, or 0 if `b` is 0.", Strict, or_zero),
    (
        "positiveModulo pmod=positiveModulo(a, b): The remainder that is not negative.",
        Strict,
        positive_modulo,
    ),
    ("gcd lcm(a, b): The greatest common divisor, or the least common multiple.", Strict, common),
    ("intExp2 intExp10(n): 2 or 10 to the `n`, as a UInt64.", Strict, |call| {
        let base: u64 = if call.name == "intExp2" { 2 } else { 10 };
        let power = move |row: &Row| {
            Ok(if row.float(0) < 0.0 { 0 } else { base.saturating_pow(row.float(0) as u32).into() })
        };
        Kernel::counting(call.name, Kind::UINT64, power).call(&shaped(call, "f")?)
    }),
    ("bitNot(n): Each bit flipped.", Strict, |call| {
        let [x] = call.args()?;
        let int = x.of.kind.as_any_int().ok_or_else(|| call.misuse())?;
        apply("bitXor", [x, &Operand::stored(-1, Kind::int(8))?.to(&Kind::any_int(int.signed, int.bits))?])
    }),
    ("bitCount(x): How many of its bits are set.", Strict, bit_count),
    ("bitTest(n, position): The bit at a position, from 0.", Strict, bit_test),
];

fn or_zero(call: &Call) -> Result<Operand> {
    let ([a, b], [zero, one]) = (&operands(call)?, [0, 1].map(|n| Operand::stored(n, Kind::UINT8)));
    let (zero, one) = (zero?, one?);
    let is_zero = apply("equals", [b, &zero])?;
    let result = apply(
        &call.name[..call.name.len() - "OrZero".len()],
        [a, &apply("if", [&is_zero, &one.to(&b.of.kind)?, b])?],
    )?;
    apply("if", [&apply("and", [&is_zero, &apply("isNotNull", [a])?])?, &zero.to(&result.of.kind)?, &result])
}

fn positive_modulo(call: &Call) -> Result<Operand> {
    let [a, b] = &operands(call)?;
    if super::wide::are_integers(a, b) {
        return super::wide::operator(call, a, b);
    }
    let Some(divisor) = a.of.kind.as_int().and(b.of.kind.as_int()) else {
        let rest = apply("modulo", [a, b])?;
        let is_negative = apply("less", [&rest, &Operand::stored(0, Kind::UINT8)?])?;
        return apply(
            "if",
            [&is_negative, &apply("plus", [&rest, &apply("abs", [b])?])?.to(&rest.of.kind)?, &rest],
        );
    };
    on_integers(call.name, Kind::uint(divisor.bits), |a, b| {
        a.checked_rem_euclid(b).ok_or_else(division_by_zero)
    })
    .call([a, b])
}

fn common(call: &Call) -> Result<Operand> {
    if let [a, b] = &call.args[..]
        && super::wide::are_integers(a, b)
    {
        return super::wide::operator(call, a, b);
    }
    let (args, is_divisor) = (shaped(call, "ii")?, call.name == "gcd");
    let common = move |a: AnyInt, b: AnyInt| {
        if a == 0 || b == 0 {
            return Err(division_by_zero());
        }
        let (mut divisor, mut rest) = (a.abs(), b.abs());
        while rest != 0 {
            (divisor, rest) = (rest, divisor % rest);
        }
        Ok(if is_divisor { divisor } else { (a.abs() / divisor).wrapping_mul(b.abs()) })
    };
    on_integers(call.name, apply("plus", [&args[0], &args[1]])?.of.kind, common).call(&args)
}

fn bit_count(call: &Call) -> Result<Operand> {
    let [x] = call.args()?;
    call.require(x.of.kind.is_text() || x.of.kind.is_numeric())?;
    let result = match native::width(&x.of.kind) {
        _ if matches!(x.of.kind, Kind::FixedString(..8192)) => Kind::UINT16,
        _ if x.of.kind.is_text() => Kind::UINT64,
        Some(32) => Kind::UINT16,
        _ => Kind::UINT8,
    };
    let count = |row: &Row| Ok(row.bytes(0).iter().map(|byte| AnyInt::from(byte.count_ones())).sum());
    Kernel::counting(call.name, result, count).call([&super::bytes::in_memory(x)?])
}

fn bit_test(call: &Call) -> Result<Operand> {
    let args = shaped(call, "ii")?;
    let bits = args[0].of.kind.as_int().map_or(0, |int| int.bits.into());
    let test = move |n: AnyInt, at: AnyInt| {
        if (0..bits).contains(&at) {
            Ok(n >> at & 1)
        } else {
            bail!(Invalid, "a number of {bits} bits has no bit {at}")
        }
    };
    on_integers(call.name, Kind::UINT8, test).call(&args)
}
