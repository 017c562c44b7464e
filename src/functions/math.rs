//! Rounding, and functions of floats.

use std::sync::Arc;

use datafusion::arrow::array::{AsArray, Float64Array, UInt8Array};
use datafusion::arrow::compute::binary;
use datafusion::arrow::datatypes::Float64Type;

use super::Nature::Strict;
use super::arithmetic::on_integers;
use super::{Call, Family, Kernel, Operand, apply};
use crate::error::Result;
use crate::types::{AnyInt, Datum, Kind, common_type, integers};

pub(super) const FUNCTIONS: &[Family] = &[
    ("round floor ceil ceiling=ceil trunc truncate=trunc(x[, digits]): To the nearest, down, up, or towards zero.
         roundBankers(x[, digits]): To the nearest, and a half to the even one.", Strict, round),
    ("sqrt cbrt exp exp2 exp10 log ln=log log2 log10 log1p(x): That root, power or logarithm.
         sin cos tan asin acos atan sinh cosh tanh(x): That function of an angle in radians.
         erf erfc lgamma tgamma(x): That function of C's library.
         radians degrees(angle): In that unit, from the other.", Strict, elementary),
    ("pow power=pow(x, y): `x` to the `y`.
         atan2 hypot(y, x): The angle or the length of a vector.", Strict, pow),
("e(): The base of the natural logarithm.", Strict, |call| call.args::<0>().map(|_| Operand::constant(std::f64::consts::E.into(), Kind::Float64))),
("roundDown(x, [bound, ...]): The greatest bound that is not above `x`, or else the least. Prunes.", Strict, round_down),
    ("pi(): The number π.", Strict, |call| {
        call.args::<0>().map(|_| Operand::constant(std::f64::consts::PI.into(), Kind::Float64))
    }),
    ("sign(x): -1, 0 or 1.", Strict, sign),
    ("isNaN isFinite isInfinite(x): Whether a float is that.", Strict, classify),
];

pub(super) fn on_floats(
    name: impl Into<String>,
    x: &Operand,
    change: impl Fn(f64) -> f64 + Send + Sync + 'static,
) -> Result<Operand> {
    let kernel = Kernel::new(name, Kind::Float64, move |args| {
        Ok(Arc::new(args[0].as_primitive::<Float64Type>().unary::<_, Float64Type>(&change)))
    });
    kernel.call([&x.to(&Kind::Float64)?])
}

/// `mode` is the name of the function.
fn float_rounder(mode: &str, digits: AnyInt) -> impl Fn(f64) -> f64 + use<> {
    let whole = match mode {
        "round" | "roundBankers" => f64::round_ties_even,
        "floor" => f64::floor,
        "ceil" => f64::ceil,
        _ => f64::trunc,
    };
    let unit = 10_f64.powi(digits.abs().min(300) as i32);
    move |x| match digits {
        ..0 => whole(x / unit) * unit,
        _ if (x * unit).is_finite() => whole(x * unit) / unit,
        _ => x,
    }
}

/// For the stored integers of a type with `scale` digits after its point.
fn integer_rounder(
    mode: &'static str,
    scale: u8,
    digits: AnyInt,
) -> impl Fn(AnyInt) -> Result<AnyInt> + Copy {
    let step = AnyInt::pow(10, (AnyInt::from(scale) - digits).clamp(0, 38) as u32);
    move |value| {
        let steps = match mode {
            "round" => value.saturating_add(value.signum() * (step / 2)) / step,
            "roundBankers" => {
                let (down, rest) = (value.div_euclid(step), value.rem_euclid(step));
                down + AnyInt::from(rest > step - rest || (rest == step - rest && down % 2 != 0))
            }
            "floor" => value.div_euclid(step),
            "ceil" => -(-value).div_euclid(step),
            _ => value / step,
        };
        Ok(steps.saturating_mul(step))
    }
}

fn round(call: &Call) -> Result<Operand> {
    let ([x], digits) = call.args_and_optional()?;
    let (mode, kind) = (call.name, &x.of.kind);
    let digits = digits.cloned().map_or_else(|| Operand::stored(0, Kind::UINT8), Ok)?;
    call.require((kind.is_number() || kind.is_wide()) && digits.of.kind.as_int().is_some())?;
    let (scale, data_type) = (kind.scale(), kind.data_type());
    match digits.integer().map(|digits| digits.clamp(-300, 300)) {
        _ if kind.is_wide() => super::wide::round(mode, x, &digits),
        Some(digits) if kind.is_float() => {
            on_floats(format!("{mode}<{digits}>"), x, float_rounder(mode, digits))?.to(kind)
        }
        Some(digits) => {
            let change = integer_rounder(mode, scale, digits);
            Kernel::new(format!("{mode}<{digits}>"), kind.clone(), move |args| {
                integers::map(&args[0], &data_type, change)
            })
            .call([x])
        }
        None if kind.is_float() => {
            Kernel::measuring(mode, move |row| Ok(float_rounder(mode, row.integer(1))(row.float(0))))
                .call([&x.to(&Kind::Float64)?, &digits])?
                .to(kind)
        }
        None => {
            on_integers(mode, kind.clone(), move |value, digits| integer_rounder(mode, scale, digits)(value))
                .call([x, &digits])
        }
    }
}

fn elementary(call: &Call) -> Result<Operand> {
    let [x] = call.args()?;
    call.require(x.of.kind.is_number() || x.of.kind.is_wide())?;
    let function = match call.name {
        "sqrt" => f64::sqrt,
        "cbrt" => f64::cbrt,
        "exp" => f64::exp,
        "exp2" => f64::exp2,
        "log" => f64::ln,
        "log2" => f64::log2,
        "log10" => f64::log10,
        "sin" => f64::sin,
        "cos" => f64::cos,
        "tan" => f64::tan,
        "asin" => f64::asin,
        "acos" => f64::acos,
        "exp10" => libm::exp10,
        "log1p" => f64::ln_1p,
        "sinh" => f64::sinh,
        "cosh" => f64::cosh,
        "tanh" => f64::tanh,
        "erf" => libm::erf,
        "erfc" => libm::erfc,
        "lgamma" => libm::lgamma,
        "tgamma" => libm::tgamma,
        "radians" => f64::to_radians,
        "degrees" => f64::to_degrees,
        _ => f64::atan,
    };
    on_floats(call.name, x, function)
}

fn pow(call: &Call) -> Result<Operand> {
    let [base, exponent] = call.args()?;
    super::rows::shaped(call, "ff")?;
    let function = match call.name {
        "pow" => f64::powf,
        "atan2" => f64::atan2,
        _ => f64::hypot,
    };
    let kernel = Kernel::new(call.name, Kind::Float64, move |args| {
        let [base, exponent] = [&args[0], &args[1]].map(AsArray::as_primitive::<Float64Type>);
        let powers: Float64Array = binary(base, exponent, function)?;
        Ok(Arc::new(powers))
    });
    kernel.call([&base.to(&Kind::Float64)?, &exponent.to(&Kind::Float64)?])
}

fn round_down(call: &Call) -> Result<Operand> {
    let [x, bounds] = call.args()?;
    call.require(
        x.of.kind.is_number()
            && matches!(&bounds.of.kind, Kind::Array(of) if of.kind.is_number() && !of.nullable),
    )?;
    let kind = common_type([&x.of, bounds.of.children()[0]])?.kind;
    let mut all = Datum::read(
        &bounds.to(&Kind::array(kind.clone().into()))?.value().ok_or_else(|| call.misuse())?.to_array()?,
    )?[0]
        .items()
        .to_vec();
    all.sort();
    call.require(!all.is_empty())?;
    let (name, of) = (format!("roundDown<{all:?}>"), kind.clone().nullable_if(true));
    let kernel = Kernel::new(name, kind.clone(), move |args| {
        let nan = Datum::float(f64::NAN);
        let below = |value: &Datum| {
            if *value == Datum::Null {
                &Datum::Null
            } else if *value == nan {
                &nan
            } else {
                &all[all.partition_point(|bound| bound <= value).saturating_sub(1)]
            }
        };
        Datum::build(&Vec::from_iter(Datum::read(&args[0])?.iter().map(below)), &of)
    });
    kernel.monotonic_if(!kind.is_float()).call([&x.to(&kind)?])
}

fn sign(call: &Call) -> Result<Operand> {
    let ([x], zero) = (call.args()?, Operand::stored(0, Kind::UINT8)?);
    call.require(x.of.kind.is_number() || x.of.kind.is_wide())?;
    apply("minus", [&apply("greater", [x, &zero])?, &apply("less", [x, &zero])?])?.to(&Kind::int(8))
}

fn classify(call: &Call) -> Result<Operand> {
    let [x] = call.args()?;
    call.require(x.of.kind.is_number())?;
    let test = match call.name {
        "isNaN" => f64::is_nan,
        "isFinite" => f64::is_finite,
        _ => f64::is_infinite,
    };
    let kernel = Kernel::new(call.name, Kind::UINT8, move |args| {
        Ok(Arc::new(UInt8Array::from_unary(args[0].as_primitive::<Float64Type>(), |x| test(x).into())))
    });
    kernel.call([&x.to(&Kind::Float64)?])
}
