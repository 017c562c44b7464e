//! Float32 and Float64.

use std::fmt::{Display, LowerExp};
use std::str::FromStr;

use datafusion::arrow::array::AsArray;
use datafusion::arrow::datatypes::{DataType, Float32Type, Float64Type};

use super::buffers::{Buffers, Given};
use super::definition::{Argument, Scalar, Style, Values};
use super::digits::put;
use crate::error::Result;
use crate::types::column_type::{Int, Kind};

#[inline]
fn push_float(read: Option<f64>, given: Given, out: &mut Buffers) -> Result<()> {
    let float = read.ok_or_else(|| given.unreadable())?;
    if float.is_infinite() && given.trimmed().ends_with(|c: char| c.is_ascii_digit()) {
        return Err(given.out_of_range());
    }
    out.floats.push(float);
    Ok(())
}

fn spell_float<F: Display + LowerExp + Into<f64> + FromStr + Copy>(
    value: F,
    style: Style,
    out: &mut Vec<u8>,
) {
    let wide: f64 = value.into();
    match wide.abs() {
        size if !size.is_finite() && style == Style::Json => put(out, "null"),
        size if size.is_nan() => put(out, "nan"),
        // Only so short a fraction can be halfway between two shortest texts.
        size if size >= 9.9999999e-7 && size.fract() != 0.0 && (size * f64::from(1 << 30)).fract() == 0.0 => {
            spell_even(value, out)
        }
        size if size == 0.0 || size.is_infinite() || (9.9999999e-7..1e21).contains(&size) => put(out, value),
        _ => put(out, format_args!("{value:e}")),
    }
}

/// Its shortest text. Of two that are equally near, ClickHouse takes the even one.
fn spell_even<F: Display + Into<f64> + FromStr + Copy>(value: F, out: &mut Vec<u8>) {
    let (start, wide) = (out.len(), value.into());
    put(out, value);
    let digits = out[start..].iter().rev().position(|byte| *byte == b'.').unwrap_or(0);
    // A binary fraction has as many decimal digits as bits.
    if (wide * 2_f64.powi(digits as i32)).fract().abs() == 0.5 {
        let even = format!("{value:.digits$}");
        if even.parse::<F>().is_ok_and(|same| same.into() == wide) {
            out.truncate(start);
            put(out, even);
        }
    }
}

pub(crate) struct Float32;

impl Scalar for Float32 {
    fn named(name: &str, arguments: &[Argument]) -> Result<Option<Kind>> {
        Ok(matches!((name, arguments), ("float32" | "float" | "real" | "single", []))
            .then_some(Kind::Float32))
    }

    fn name(&self) -> String {
        "Float32".into()
    }

    fn data_type(&self) -> DataType {
        DataType::Float32
    }

    fn of_arrow(data_type: &DataType) -> Option<Kind> {
        matches!(data_type, DataType::Float16 | DataType::Float32).then_some(Kind::Float32)
    }

    fn push_default(&self, out: &mut Buffers) {
        out.floats.push(0.0);
    }

    #[inline]
    fn push(&self, given: Given, out: &mut Buffers) -> Result<()> {
        push_float(given.trimmed().parse::<f32>().ok().map(f64::from), given, out)
    }

    fn spell(&self, values: &Values, row: usize, style: Style, out: &mut Vec<u8>) {
        spell_float(values.array.as_primitive::<Float32Type>().value(row), style, out);
    }

    fn is_widening(from: &Kind, to: &Kind) -> bool {
        matches!((from, to), (Kind::Int(Int { bits: ..=16, .. }), Kind::Float32))
    }

    fn common(&self, other: &Kind) -> Option<Kind> {
        let is_small = *other == Kind::BFloat16 || other.as_int().is_some_and(|int| int.bits <= 16);
        if is_small { Some(Kind::Float32) } else { Float64.common(other) }
    }
}

pub(crate) struct Float64;

impl Scalar for Float64 {
    fn named(name: &str, arguments: &[Argument]) -> Result<Option<Kind>> {
        Ok(matches!((name, arguments), ("float64" | "double", [])).then_some(Kind::Float64))
    }

    fn name(&self) -> String {
        "Float64".into()
    }

    fn data_type(&self) -> DataType {
        DataType::Float64
    }

    fn of_arrow(data_type: &DataType) -> Option<Kind> {
        matches!(data_type, DataType::Float64).then_some(Kind::Float64)
    }

    fn push_default(&self, out: &mut Buffers) {
        out.floats.push(0.0);
    }

    #[inline]
    fn push(&self, given: Given, out: &mut Buffers) -> Result<()> {
        push_float(given.trimmed().parse().ok(), given, out)
    }

    fn spell(&self, values: &Values, row: usize, style: Style, out: &mut Vec<u8>) {
        spell_float(values.array.as_primitive::<Float64Type>().value(row), style, out);
    }

    fn is_lossless(from: &Kind, to: &Kind) -> bool {
        matches!((from, to), (Kind::Int(Int { bits: ..=32, .. }) | Kind::Float32, Kind::Float64))
    }

    fn common(&self, other: &Kind) -> Option<Kind> {
        other.is_number().then_some(Kind::Float64)
    }
}
