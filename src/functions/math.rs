//! Rounding, and functions of floats.

use std::sync::Arc;

use datafusion::arrow::array::{AsArray, Float64Array, UInt8Array};
use datafusion::arrow::compute::binary;
use datafusion::arrow::datatypes::Float64Type;

use super::Nature::Strict;
use super::{Call, Family, Kernel, Operand, apply};
use crate::error::Result;
use crate::types::{AnyInt, Kind, integers};

pub(super) const FUNCTIONS: &[Family] = &[
    ("round floor ceil ceiling=ceil trunc truncate=trunc", Strict, round),
    ("sqrt cbrt exp exp2 log ln=log log2 log10 sin cos tan asin acos atan", Strict, elementary),
    ("pow power=pow", Strict, pow),
    ("pi", Strict, |call| {
        call.args::<0>().map(|_| Operand::constant(std::f64::consts::PI.into(), Kind::Float64))
    }),
    ("sign", Strict, sign),
    ("isNaN isFinite isInfinite", Strict, classify),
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

fn round(call: &Call) -> Result<Operand> {
    let ([x], digits) = call.args_and_optional()?;
    call.require(x.of.kind.is_number())?;
    let digits = digits.map_or(Ok(0), |digits| call.constant_integer(digits))?.clamp(-300, 300) as i32;
    let (mode, name) = (call.name, format!("{}<{digits}>", call.name));
    if x.of.kind.is_float() {
        let whole = match mode {
            "round" => f64::round_ties_even,
            "floor" => f64::floor,
            "ceil" => f64::ceil,
            _ => f64::trunc,
        };
        let unit = 10_f64.powi(digits.abs());
        let change = move |x: f64| match digits {
            ..0 => whole(x / unit) * unit,
            _ if (x * unit).is_finite() => whole(x * unit) / unit,
            _ => x,
        };
        return on_floats(name, x, change)?.to(&x.of.kind);
    }
    let step = AnyInt::pow(10, (i32::from(x.of.kind.scale()) - digits).clamp(0, 38) as u32);
    let data_type = x.of.data_type();
    let change = move |value: AnyInt| {
        let steps = match mode {
            "round" => value.saturating_add(value.signum() * (step / 2)) / step,
            "floor" => value.div_euclid(step),
            "ceil" => -(-value).div_euclid(step),
            _ => value / step,
        };
        Ok(steps.saturating_mul(step))
    };
    Kernel::new(name, x.of.kind.clone(), move |args| integers::map(&args[0], &data_type, change)).call([x])
}

fn elementary(call: &Call) -> Result<Operand> {
    let [x] = call.args()?;
    call.require(x.of.kind.is_number())?;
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
        _ => f64::atan,
    };
    on_floats(call.name, x, function)
}

fn pow(call: &Call) -> Result<Operand> {
    let [base, exponent] = call.args()?;
    call.require(base.of.kind.is_number() && exponent.of.kind.is_number())?;
    let kernel = Kernel::new(call.name, Kind::Float64, |args| {
        let [base, exponent] = [&args[0], &args[1]].map(AsArray::as_primitive::<Float64Type>);
        let powers: Float64Array = binary(base, exponent, f64::powf)?;
        Ok(Arc::new(powers))
    });
    kernel.call([&base.to(&Kind::Float64)?, &exponent.to(&Kind::Float64)?])
}

fn sign(call: &Call) -> Result<Operand> {
    let ([x], zero) = (call.args()?, Operand::stored(0, Kind::UINT8)?);
    call.require(x.of.kind.is_number())?;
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
